//! `modbus-s keygen`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use files::Name;
use keys::{KeyType, PrivateKey};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Writes NAME.key and NAME.pub; never overwrites
    name: Name,
    /// rsa2048, rsa3072, rsa4096, ed25519 or p256
    #[arg(long = "type", value_name = "TYPE", default_value = "rsa2048")]
    key_type: KeyType,
    /// Make no key: write only NAME.pub, for the key in a token that this PKCS#11 URI names
    #[arg(long, value_name = "URI", conflicts_with = "key_type")]
    from: Option<String>,
    /// Give the private key to this user, under whom the gateway runs
    #[arg(long, value_name = "USER", conflicts_with = "from")]
    owner: Option<String>,
    /// Where to put them
    #[arg(long, default_value = ".")]
    dir: PathBuf,
}

pub(crate) fn run(Arguments { name, key_type, from, owner, dir }: &Arguments) -> crate::Verdict {
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let public = dir.join(format!("{name}.pub"));
    let key = match from {
        Some(uri) => PrivateKey::in_token(uri, Path::new(""))?,
        None => key_type.generate()?,
    };
    if key.is_in_token() {
        key.public().save(&public)?;
    } else {
        let [private, _] = key.save(dir, name)?;
        if let Some(user) = owner {
            crate::owner::hand_over(&private, user)?;
        }
        say!("{}  stays on this host", private.display());
    }
    say!("{}  goes to the other gateway; {}", public.display(), key.public().fingerprint());
    Ok(true)
}
