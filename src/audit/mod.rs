//! `modbus-s audit`.

pub(crate) mod changes;
mod output;
mod points;
mod show;

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use audit::{Record, Summary, Trust, Verifier};
use files::{Name, Source};
use keys::PublicKey;
use server_gw::Whitelist;

pub(crate) use self::show::{ShowArguments, show};
use crate::reading;

/// A log, and what to check it with.
#[derive(clap::Args)]
struct Log {
    /// The log; after rotation, all its files, oldest first
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The server's public key; repeat it for earlier ones
    #[arg(long, value_name = "FILE")]
    server_key: Vec<PathBuf>,
    /// The policy, which pins whose each key is
    #[arg(long, value_name = "FILE", requires = "server_key")]
    policy: Option<PathBuf>,
    /// Pin a public key that a client had before a rotation or revocation
    #[arg(long, value_name = "CLIENT=FILE", value_parser = old_key, requires = "server_key")]
    client_key: Vec<(Name, PathBuf)>,
    /// Fail for a client's key that only the log itself names
    #[arg(long, requires = "server_key")]
    pinned_only: bool,
    /// The gateway's events as another host has them, to find a tail that was cut off; may be repeated
    #[arg(long, value_name = "FILE", requires = "server_key")]
    witness: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(mut_arg("server_key", |argument| argument.required(true)))]
pub(crate) struct VerifyArguments {
    #[command(flatten)]
    log: Log,
}

#[derive(clap::Args)]
pub(crate) struct PolicyArguments {
    #[command(flatten)]
    log: Log,
    /// The record's `seq` [default: the last]
    #[arg(long, value_name = "SEQ")]
    record: Option<u64>,
    /// A time by the server's clock, such as 2027-03-01T16:00:00Z; a day or a minute stands for its end
    #[arg(long, value_name = "TIME", value_parser = show::moment, conflicts_with = "record")]
    at: Option<(SystemTime, Duration)>,
    /// Print this device's map, and not the policy
    #[arg(long, value_name = "DEVICE")]
    map: Option<Name>,
}

fn old_key(text: &str) -> Result<(Name, PathBuf), &'static str> {
    let (client, file) = text.split_once('=').ok_or("expected CLIENT=FILE")?;
    Ok((client.parse()?, file.into()))
}

/// The result of checking a log.
struct Verdict {
    /// Why it does not hold, if it does not.
    finding: Option<String>,
    has_keys: bool,
    /// The result in words. The first line says it all, and the others give the details.
    lines: Vec<String>,
}

impl Log {
    fn verifier(&self) -> anyhow::Result<Verifier> {
        if self.server_key.is_empty() {
            return Ok(Verifier::default());
        }
        let mut clients = Vec::new();
        if let Some(policy) = &self.policy {
            clients.extend(Whitelist::load(&Source::read(policy)?)?.keys().cloned());
        }
        for (client, path) in &self.client_key {
            clients.push((client.clone(), PublicKey::load(path)?));
        }
        let servers = self.server_key.iter().map(|path| PublicKey::load(path)).collect::<Result<_, _>>()?;
        let mut verifier = Verifier::new(Trust { servers, clients });
        if !self.pinned_only {
            verifier.believe_recorded_keys();
        }
        for path in &self.witness {
            verifier.hear_witness(path, reading::open(path)?)?;
        }
        Ok(verifier)
    }

    /// Checks the log, and hands `take` each record that has passed. After a finding `take` gets `None`, and then
    /// what the server signed of the rest.
    fn read(
        &self,
        mut verifier: Verifier,
        mut take: impl FnMut(Option<Record>) -> anyhow::Result<()>,
    ) -> anyhow::Result<Verdict> {
        let has_keys = !self.server_key.is_empty();
        let failed = |finding: String| Verdict {
            lines: vec![format!("FAILED: {finding}")],
            finding: Some(finding),
            has_keys,
        };
        let mut finding = None;
        for path in &self.files {
            let mut file = reading::open(path)?;
            let mut failure = None;
            let mut hand_over = |record| {
                if failure.is_none() {
                    failure = take(record).err();
                }
                failure.is_none()
            };
            if finding.is_none() {
                finding = verifier.read_each(path, &mut file, |record| hand_over(Some(record))).err();
            }
            if finding.is_some() && hand_over(None) {
                verifier.read_on(file, |record| hand_over(Some(record)))?;
            }
            if let Some(error) = failure {
                return Err(error);
            }
        }
        if let Some(finding) = finding {
            return Ok(failed(finding.to_string()));
        }
        for record in verifier.release() {
            take(Some(record))?;
        }
        let seen = match verifier.check_end() {
            Ok(seen) => seen,
            Err(finding) => return Ok(failed(finding)),
        };
        let vouchers = verifier.vouchers();
        let Summary { records, signed_requests, remarks } = verifier.finish();
        let mut lines = Vec::new();
        if has_keys {
            lines.push(format!("OK: {records} records form one chain; {signed_requests} request(s) are exactly what their clients signed."));
            lines.extend(vouchers);
        } else {
            lines.push(format!("NOT VERIFIED: {records} records form one chain, but no signature was checked; give --server-key."));
        }
        lines.extend(remarks.iter().map(|remark| format!("note: {remark}")));
        if has_keys {
            lines.push(match seen {
                Some(seen) => format!("The witness confirms the log up to record {seen}."),
                None => "This cannot prove that no tail was cut off; for that, give --witness.".to_owned(),
            });
        }
        Ok(Verdict { finding: None, has_keys, lines })
    }
}

impl Verdict {
    fn is_verified(&self) -> bool {
        self.has_keys && self.finding.is_none()
    }

    /// Returns the lines, escaped, because a log's own text can be part of a finding.
    fn text(&self) -> String {
        self.lines.iter().map(|line| files::printable(line)).collect::<Vec<_>>().join("\n")
    }

    fn tell_on_standard_error(&self) {
        use std::io::Write;
        drop(writeln!(std::io::stderr(), "{}", self.text()));
    }
}

pub(crate) fn verify(VerifyArguments { log }: &VerifyArguments) -> crate::Verdict {
    let verdict = log.read(log.verifier()?, |_| Ok(()))?;
    say!("{}", verdict.text());
    Ok(verdict.is_verified())
}

pub(crate) fn policy(PolicyArguments { log, record: wanted, at, map }: &PolicyArguments) -> crate::Verdict {
    let mut policies = points::Policies::default();
    let mut last = 0;
    let mut is_past = false;
    let verdict = log.read(log.verifier()?, |record| {
        let Some(record) = record else { return Ok(()) };
        last = record.seq;
        let time = humantime::parse_rfc3339(&record.time).ok();
        is_past |= matches!(record.body, audit::Body::Policy { part: 1, .. })
            && at.is_some_and(|(start, length)| time >= Some(start + length));
        if !is_past && wanted.is_none_or(|wanted| record.seq <= wanted) {
            policies.take(&record);
        }
        Ok(())
    })?;
    verdict.tell_on_standard_error();
    if verdict.finding.is_some() {
        return Ok(false);
    }
    ensure!(wanted.is_none_or(|wanted| wanted <= last), "the log ends at record {last}");
    let text = match map {
        Some(device) => policies
            .latest()
            .and_then(|latest| latest.maps.get(device))
            .context("the log holds no such map for that record")?,
        None => policies
            .latest()
            .and_then(|latest| latest.policy.as_ref())
            .context("the log holds no policy for that record or time: it begins later, or is in format 1")?,
    };
    if map.is_none()
        && let Some(latest) = policies.latest()
    {
        for device in latest.maps.keys() {
            let device = files::printable(device);
            writeln!(
                std::io::stderr(),
                "note: the policy names a map for {device}; `--map {device}` prints it"
            )?;
        }
    }
    // TOML allows no other control character, so only a forged log loses any here.
    let tame: String = text
        .chars()
        .filter(|character| !character.is_ascii_control() || "\t\r\n".contains(*character))
        .collect();
    std::io::Write::write_all(&mut std::io::stdout(), tame.as_bytes())?;
    Ok(true)
}
