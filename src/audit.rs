//! `modbus-s audit verify`.

use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;

use anyhow::Context;
use files::{Name, Source};
use keys::PublicKey;
use server_gw::Whitelist;
use server_gw::audit::{Trust, Verifier};

#[derive(clap::Args)]
pub struct Arguments {
    /// The log; after rotation, all its files, oldest first
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The policy, which tells whose each key is
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// The server's public key; repeat it for earlier ones
    #[arg(long, required = true, value_name = "FILE")]
    server_key: Vec<PathBuf>,
    /// A public key that a client had before a rotation or revocation
    #[arg(long, value_name = "CLIENT=FILE", value_parser = old_key)]
    client_key: Vec<(Name, PathBuf)>,
}

fn old_key(text: &str) -> Result<(Name, PathBuf), &'static str> {
    let (client, file) = text.split_once('=').ok_or("expected CLIENT=FILE")?;
    Ok((client.parse()?, file.into()))
}

pub fn run(arguments: &Arguments) -> crate::Verdict {
    let mut clients: Vec<_> = Whitelist::load(&Source::read(&arguments.policy)?)?.keys().cloned().collect();
    for (client, path) in &arguments.client_key {
        clients.push((client.clone(), PublicKey::load(path)?));
    }
    let servers = arguments.server_key.iter().map(|path| PublicKey::load(path)).collect::<Result<_, _>>()?;
    let mut verifier = Verifier::new(Trust { servers, clients });
    for path in &arguments.files {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        if let Err(finding) = verifier.read(path, BufReader::new(file)) {
            say!("FAILED: {finding}");
            return Ok(false);
        }
    }
    let summary = verifier.finish();
    say!(
        "OK: {} records form one chain; {} request(s) are exactly what their clients signed.",
        summary.records,
        summary.signed_requests
    );
    for remark in summary.remarks {
        say!("note: {remark}");
    }
    say!("This cannot prove that no tail was cut off, nor the time of day of a record.");
    Ok(true)
}
