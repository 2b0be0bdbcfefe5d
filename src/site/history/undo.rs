//! `modbus-s undo`: brings back the files as they were before the latest change.

use std::time::SystemTime;

use anyhow::{Context, ensure};
use policy::Policy;

use super::store::{self, Files, Version};
use super::{Snapshot, account, heading, keep, meaning, note_found};
use crate::site::change::{Applied, Change, Unconfirmed};
use crate::site::edit::Site;
use crate::site::{Config, Location};

#[derive(clap::Args)]
#[command(after_help = "Run it again to go further back. Exit status: 1 if you said no.")]
pub(crate) struct Arguments {
    /// Do not ask. It then refuses to let a revoked or removed client in again
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    location: Location,
}

/// One gateway's step back.
struct Step<'a> {
    config: &'a Config,
    /// The change that is undone.
    change: Version,
    now: Files,
    before: Version,
}

/// Returns a gateway's latest change that has not been undone, if there is one.
fn step_back(config: &Config) -> anyhow::Result<Option<Step<'_>>> {
    let versions = store::load(config)?;
    // An undo stands for the version that it has brought back.
    let original = |mut index: usize| loop {
        let Some(time) = &versions.get(index)?.restores else { return Some(index) };
        index = versions.get(..index)?.iter().position(|version| version.time == *time)?;
    };
    let Some(change) = versions.len().checked_sub(1).and_then(original) else { return Ok(None) };
    let before = change.checked_sub(1).and_then(original);
    let step = before.and_then(|before| Some((versions.get(change)?.clone(), versions.get(before)?.clone())));
    let now = Files::of(config)?;
    Ok(step.map(|(change, before)| Step { config, change, now, before }))
}

/// Returns the clients that have no way in now, or another key, and would have their old way in again.
fn let_in(now: &Files, before: &Files) -> Vec<String> {
    let Some(before) = before.policy().map(|policy| policy.at(SystemTime::now())) else { return Vec::new() };
    let now: Option<Policy> = now.policy();
    let is_in = |client: &&policy::Client| {
        let present = now.as_ref().and_then(|policy| policy.client(&client.name));
        present.is_some_and(|present| {
            client.key_files.get_ref().iter().all(|key| present.key_files.get_ref().contains(key))
        })
    };
    before.clients().filter(|client| !is_in(client)).map(|client| client.name.to_string()).collect()
}

pub(crate) fn run(Arguments { yes, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let configs: Vec<Config> = site.server.iter().chain(&site.clients).cloned().collect();
    note_found(Snapshot::take(&configs));
    let mut steps = Vec::new();
    for config in &configs {
        steps.extend(step_back(config)?);
    }
    let latest = steps
        .iter()
        .map(|step| step.change.time.clone())
        .max()
        .context("the history holds no change to undo")?;
    steps.retain(|step| step.change.time == latest);
    let mut change = Change::new(&site);
    for Step { config, change: undone, now, before } in &steps {
        say!("This undoes: {}  [{}]", heading(undone), config.path.display());
        for line in meaning(now, &before.files, config) {
            say!("    {line}");
        }
        for client in let_in(now, &before.files) {
            ensure!(
                !yes,
                "that would let client {client} in again, with a key that is shut out now; run it without --yes"
            );
            if !crate::confirm::ask(&format!("Client {client} is shut out now. Let it IN AGAIN?"))? {
                say!("Nothing was changed.");
                return Ok(false);
            }
        }
        for (path, text) in
            before.files.texts.iter().filter(|(path, text)| now.texts.get(*path) != Some(text))
        {
            let is_in_use = now.texts.contains_key(path);
            change.restore(config, &config.path.with_file_name("").join(path), text, is_in_use)?;
        }
    }
    if !yes && !crate::confirm::ask("Undo it?")? {
        say!("Nothing was changed.");
        return Ok(false);
    }
    let applied = change.apply_unrecorded(Unconfirmed::TakeBack)?;
    if let Applied::Confirmed { .. } = applied {
        let restored = |config: &Config| {
            steps.iter().find(|step| step.config.path == config.path).map(|step| step.before.time.clone())
        };
        keep(Snapshot::take(&configs), &account(), "modbus-s undo", &restored);
    }
    applied.report(|| {
        say!("It is undone.");
        Ok(())
    })
}
