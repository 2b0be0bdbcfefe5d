//! `modbus-s history`: every change that was put in force, and what it meant.

mod by_hand;
mod store;
mod trust;
pub(crate) mod undo;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::SystemTime;

use files::printable;

use self::store::{Files, Version};
use super::{Config, Location};

/// At most this many lines tell what one change means.
const MAX_LINES: usize = 30;
const FIRST: &str = "the files as they were first seen";
const UNKNOWN_ACCOUNT: &str = "unknown";
const BY_HAND: &str = "an edit by hand, found at this time";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    location: Location,
}

/// Returns who runs this command, and not root where that is someone under `sudo`.
fn account() -> String {
    let named =
        ["SUDO_USER", "USER", "USERNAME", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    #[cfg(target_os = "linux")]
    let named = named.or(Some(format!("uid {}", rustix::process::getuid().as_raw())));
    named.unwrap_or(UNKNOWN_ACCOUNT.to_owned())
}

/// The files of some gateways at one moment.
pub(super) struct Snapshot(Vec<(Config, Files)>);

impl Snapshot {
    /// Reads the gateways' files. A gateway whose files cannot be read is left out.
    pub(super) fn take(configs: &[Config]) -> Self {
        Self(configs.iter().filter_map(|config| Some((config.clone(), Files::of(config).ok()?))).collect())
    }
}

/// Spells a time in RFC 3339, so that times sort as text.
fn time_text(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}

/// Adds what these gateways have loaded without a command.
fn catch_up(configs: &[Config]) {
    for config in configs {
        if let Err(error) = by_hand::catch_up(config) {
            crate::warn(format_args!(
                "the history of {} may lack edits by hand: {error:#}",
                config.path.display()
            ));
        }
    }
}

/// Keeps the files of each gateway, where they differ from its latest version. Returns the paths of those gateways.
///
/// A failure is only a warning. The change itself is in force, and a revocation must not hang on a full disk.
fn keep(
    Snapshot(snapshot): Snapshot,
    account: &str,
    cause: &str,
    restores: &dyn Fn(&Config) -> Option<String>,
) -> Vec<PathBuf> {
    let mut changed = Vec::new();
    let time = time_text(SystemTime::now());
    for (config, files) in snapshot {
        let config = &config;
        let keep_one = || -> anyhow::Result<()> {
            by_hand::catch_up(config)?;
            let latest = store::latest(config)?;
            if latest.as_ref().is_some_and(|latest| latest.files == files) {
                return Ok(());
            }
            if latest.is_some() {
                changed.push(config.path.clone());
            }
            let cause = if latest.is_none() && cause == BY_HAND { FIRST } else { cause }.to_owned();
            store::add(
                config,
                &Version {
                    time: time.clone(),
                    account: account.to_owned(),
                    cause,
                    restores: restores(config),
                    files,
                },
            )
        };
        let result = keep_one();
        // Under systemd, `systemctl reload` may not write here. The gateway then remembers the files for a later command.
        let is_remembered =
            || daemon::control::keep_load(&config.path).is_ok_and(|gateways| !gateways.is_empty());
        if let Err(error) = result {
            let until = if is_remembered() {
                "; the gateway remembers this change for the next command that can"
            } else {
                ""
            };
            crate::warn(format_args!(
                "the history of {} cannot be written: {error:#}{until}",
                config.path.display()
            ));
        }
    }
    changed
}

/// Keeps the files as a command finds them, so that its change can be told from an earlier edit by hand. Returns the
/// configurations that had such an edit.
pub(super) fn note_found(found: Snapshot) -> Vec<PathBuf> {
    keep(found, UNKNOWN_ACCOUNT, BY_HAND, &|_| None)
}

/// Keeps the files as this command has put them in force.
pub(super) fn note_change(configs: &[Config]) {
    let arguments: Vec<String> =
        std::env::args_os().skip(1).map(|word| without_pin(&word.to_string_lossy()).to_owned()).collect();
    keep(Snapshot::take(configs), &account(), &format!("modbus-s {}", arguments.join(" ")), &|_| None);
}

/// A policy that a server has had.
pub(super) struct PastPolicy {
    /// When it was noted, in RFC 3339.
    pub(super) time: String,
    pub(super) text: String,
    pub(super) policy: policy::Policy,
    /// Whether the files are still those of that time.
    pub(super) is_current: bool,
    /// Whether `recover` has written it.
    pub(super) is_recovered: bool,
}

/// Returns the policies in a server's history, oldest first.
pub(super) fn past_policies(config: &Config) -> anyhow::Result<Vec<PastPolicy>> {
    let present = Files::of(config)?;
    let past = |Version { time, files, cause, .. }: Version| {
        let text = files.texts.get(files.policy.as_ref()?)?.clone();
        Some(PastPolicy {
            time,
            text,
            policy: files.policy()?,
            is_current: files == present,
            is_recovered: cause.starts_with("modbus-s recover"),
        })
    };
    Ok(store::load(config)?.into_iter().filter_map(past).collect())
}

/// Returns the texts that a gateway's configuration has had, as far as its history and the running gateway tell.
pub(super) fn past_configurations(config: &Config) -> Vec<String> {
    let stored = store::load(config).unwrap_or_default().into_iter().map(|version| version.files);
    let loads = daemon::control::loads(&config.path).unwrap_or_default().into_iter().flatten();
    let loaded = loads.map(|load| Files { policy: load.policy, texts: load.texts });
    stored.chain(loaded).map(|files| files.configuration(config).to_owned()).collect()
}

/// Says what one version of a gateway's files changes from another: the policy in meaning, and the others by line.
fn meaning(old: &Files, new: &Files, config: &Config) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some((old, new)) = old.policy().zip(new.policy()) {
        lines.extend(old.diff(&new).iter().map(|change| format!("{}: {change}", change.who)));
        for client in new.clients() {
            if old
                .client(&client.name)
                .is_some_and(|before| **before.key_files.get_ref() != **client.key_files.get_ref())
            {
                lines.push(format!(
                    "client {}: ~ changed: its key is {}",
                    client.name,
                    client.key_files.get_ref().join(", ")
                ));
            }
        }
        let mut roles = |from: &policy::Policy, to: &policy::Policy, word: &str| {
            lines.extend(
                to.roles()
                    .filter(|role| from.role(&role.name).is_none())
                    .map(|role| format!("role {} is {word}", role.name)),
            );
        };
        roles(&old, &new, "added");
        roles(&new, &old, "removed");
    }
    // A map can matter to no role yet, and still bind every later one.
    for (path, text) in &new.texts {
        let is_map = new.policy.as_ref() != Some(path) && Some(path.as_os_str()) != config.path.file_name();
        if is_map && old.texts.get(path) != Some(text) {
            lines.push(format!("the map {} is new or changed", path.display()));
        }
    }
    if [old, new].iter().any(|files| files.policy.is_some() && files.policy().is_none()) {
        lines.push("one of the two policies does not load, so they cannot be compared".to_owned());
    }
    let [before, after] = [old, new].map(|files| settings(files.configuration(config)));
    lines.extend(before.difference(&after).map(|setting| format!("- {setting}")));
    lines.extend(after.difference(&before).map(|setting| format!("+ {setting}")));
    shortened(lines)
}

/// Returns the lines that tell of one change, cut to a length that can be read, and safe to print.
pub(super) fn shortened(mut lines: Vec<String>) -> Vec<String> {
    if lines.is_empty() {
        lines.push("no right and no setting changes".to_owned());
    }
    if lines.len() > MAX_LINES {
        let more = lines.split_off(MAX_LINES).len();
        lines.push(format!("... and {more} more"));
    }
    lines.iter().map(|line| printable(line)).collect()
}

/// Returns a value, unless it is a token's address, which may hold a PIN.
fn without_pin(value: &str) -> &str {
    if value.to_lowercase().contains("pkcs11:") { "(a token)" } else { value }
}

/// Returns a configuration's settings, each with its table's name.
fn settings(text: &str) -> BTreeSet<String> {
    fn collect(prefix: &str, table: &toml_edit::Table, found: &mut BTreeSet<String>) {
        for (key, item) in table {
            if let Some(value) = item.as_value().map(super::routes::written) {
                let value = without_pin(&value);
                found.insert(format!("{prefix}{key} = {value}"));
            }
            if let Some(inner) = item.as_table() {
                collect(&format!("{prefix}{key}."), inner, found);
            }
            for inner in item.as_array_of_tables().into_iter().flatten() {
                let port = inner.get("listen").and_then(toml_edit::Item::as_str).unwrap_or_default();
                collect(&format!("{prefix}{key} {port}: "), inner, found);
            }
        }
    }
    let mut found = BTreeSet::new();
    collect("", &text.parse::<toml_edit::DocumentMut>().unwrap_or_default(), &mut found);
    found
}

/// Returns a version's heading: when, who and by which command.
fn heading(version: &Version) -> String {
    let second = version.time.split('.').next().unwrap_or_default();
    printable(&format!("{second}Z  {}  {}", version.account, version.cause))
}

pub(crate) fn run(Arguments { location }: &Arguments) -> crate::Verdict {
    let mut entries = Vec::new();
    let configs = location.widened().configs()?;
    catch_up(&configs);
    for config in configs {
        let versions = store::load(&config)?;
        let mut before: Option<&Version> = None;
        for version in &versions {
            let lines =
                before.map(|before| meaning(&before.files, &version.files, &config)).unwrap_or_default();
            entries.push((
                version.time.clone(),
                format!("{}  [{}]", heading(version), config.path.display()),
                lines,
            ));
            before = Some(version);
        }
        if before.is_some_and(|latest| Files::of(&config).is_ok_and(|files| files != latest.files)) {
            crate::warn(format_args!("the files of {} have been edited since", config.path.display()));
        }
    }
    entries.sort();
    for (_, heading, lines) in &entries {
        say!("{heading}");
        for line in lines {
            say!("    {line}");
        }
    }
    if entries.is_empty() {
        say!("No change has been put in force here.");
    }
    Ok(true)
}
