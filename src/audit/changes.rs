//! `modbus-s audit changes`: who could do what, and from when.

use std::collections::BTreeSet;

use audit::{Body, Record};
use files::{Name, printable};

use super::Log;
use super::points::Policies;

#[derive(clap::Args)]
#[command(
    after_help = "With --server-key the log is verified as it is read. Exit status: 1 if it was tampered with."
)]
pub(crate) struct Arguments {
    #[command(flatten)]
    log: Log,
}

/// The clients' keys under one policy, each as the start of its fingerprint.
type Keys = BTreeSet<(Name, String)>;

/// The policies of a log, as far as it has been read.
#[derive(Default)]
struct Reader {
    policies: Policies,
    /// Where the policy began whose records are still coming.
    began: Option<String>,
    keys: Keys,
    earlier_keys: Keys,
}

impl Reader {
    fn take(&mut self, record: &Record) -> anyhow::Result<()> {
        let Record { seq, time, body, .. } = record;
        let goes_on =
            matches!(body, Body::Policy { part: 2.., .. } | Body::Map { .. } | Body::ClientKey { .. });
        if !goes_on {
            self.finish_policy()?;
        }
        self.policies.take(record);
        match body {
            Body::Policy { part: 1, .. } => self.began = Some(format!("{time}  record {seq}")),
            Body::ClientKey { client, key } => {
                let fingerprint =
                    keys::PublicKey::from_spki(key).map(|key| key.fingerprint()).unwrap_or_default();
                self.keys.insert((client.clone(), fingerprint));
            }
            Body::Access { change, client, role, until, purpose } => {
                let line = format!(
                    "{time}  record {seq}: {change}: client {client}, role {role} until {until}: {purpose}"
                );
                say!("{}", printable(&line));
            }
            _ => {}
        }
        Ok(())
    }

    /// Prints what the policy changes whose records have all come. A policy that is only repeated prints nothing.
    fn finish_policy(&mut self) -> anyhow::Result<()> {
        let Some(began) = self.began.take() else { return Ok(()) };
        let mut lines = match self.policies.latest_two() {
            (Some(old), Some(new)) => {
                old.diff(new).iter().map(|change| format!("{}: {change}", change.who)).collect()
            }
            (None, Some(new)) => rights(new),
            (_, None) => vec!["the policy cannot be read here; `audit policy` prints it".to_owned()],
        };
        let key_line =
            |word: &str, (client, key): &(Name, String)| format!("client {client}: {word} key {key}");
        lines.extend(self.keys.difference(&self.earlier_keys).map(|key| key_line("+ now has", key)));
        lines.extend(self.earlier_keys.difference(&self.keys).map(|key| key_line("- no longer has", key)));
        self.earlier_keys = std::mem::take(&mut self.keys);
        if !lines.is_empty() {
            say!("{}: a policy came into force", printable(&began));
        }
        for line in lines {
            say!("    {}", printable(&line));
        }
        Ok(())
    }
}

/// Says what each client may do.
fn rights(policy: &policy::Policy) -> Vec<String> {
    let mut lines = Vec::new();
    for client in policy.clients() {
        for role in client.roles.values().filter_map(|role| policy.role(role)) {
            let end = policy
                .grant(&client.name, role.level)
                .map(|grant| format!(" until {}", grant.until))
                .unwrap_or_default();
            lines.extend(
                role.in_words()
                    .iter()
                    .map(|line| format!("client {}, role {}{end}: {line}", client.name, role.name)),
            );
        }
    }
    lines.extend(policy.common_limits_in_words().iter().map(|line| format!("every role: {line}")));
    lines
}

pub(crate) fn run(Arguments { log }: &Arguments) -> crate::Verdict {
    let mut reader = Reader::default();
    let verdict = log.read(log.verifier()?, |record| match record {
        Some(record) => reader.take(&record),
        None => {
            reader.finish_policy()?;
            say!("The log fails its check here. What follows is NOT VERIFIED.");
            Ok(())
        }
    })?;
    reader.finish_policy()?;
    say!("\n{}", verdict.text());
    Ok(verdict.finding.is_none())
}
