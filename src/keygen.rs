//! `modbus-s keygen`.

use std::path::PathBuf;

use anyhow::Context;
use files::Name;
use keys::KeyType;

#[derive(clap::Args)]
pub struct Arguments {
    /// Writes NAME.key and NAME.pub; never overwrites
    name: Name,
    /// rsa2048, rsa3072, rsa4096 or ed25519
    #[arg(long = "type", value_name = "TYPE", default_value = "rsa2048")]
    key_type: KeyType,
    /// Where to put them
    #[arg(long, default_value = ".")]
    dir: PathBuf,
}

pub fn run(Arguments { name, key_type, dir }: &Arguments) -> crate::Verdict {
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let key = key_type.generate()?;
    let [private, public] = key.save(dir, name)?;
    say!("{}  stays on this host", private.display());
    say!("{}  goes to the other gateway; {}", public.display(), key.public().fingerprint());
    Ok(true)
}
