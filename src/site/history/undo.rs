//! `modbus-s undo`: brings back the files as they were before the latest change.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::SystemTime;

use super::trust::trusted_again;
use anyhow::{Context, ensure};
use files::Name;
use policy::{Client, Policy};
use protocols::{Level, LevelChoice};

use super::store::{self, Files, Version};
use super::{Snapshot, account, catch_up, heading, keep, meaning, note_found};
use crate::confirm::ask_in_person;
use crate::site::change::{Applied, Change, Unconfirmed};
use crate::site::edit::Site;
use crate::site::{Config, Location, tls_roles};

#[derive(clap::Args)]
#[command(after_help = "Run it again to go further back. Exit status: 1 if you said no.")]
pub(crate) struct Arguments {
    /// Do not ask. It then refuses to take back a revocation, or an edit that is not in force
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
    /// The latest files whose policy loads, which tell who is shut out.
    sound: Option<Files>,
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
    let sound =
        versions.iter().rev().map(|version| &version.files).find(|files| files.policy().is_some()).cloned();
    Ok(step.map(|(change, before)| Step { config, change, now, sound, before }))
}

fn key_paths(policy: &Policy, client: &Client) -> BTreeSet<PathBuf> {
    client.key_files.get_ref().iter().map(|file| policy.path().with_file_name("").join(file)).collect()
}

/// A client that stays revoked counts too, because it would have those rights when it is reinstated.
fn regained_now_or_when_reinstated(now: Option<&Files>, before: &Files) -> Vec<String> {
    let compare = |now: Option<&Files>, before: &Files| {
        let policy = now.and_then(Files::policy).map(|policy| policy.at(SystemTime::now()));
        regained(policy.as_ref(), before)
    };
    let mut deeds = BTreeSet::from_iter(compare(now, before));
    deeds.extend(compare(now.map(Files::with_all_reinstated).as_ref(), &before.with_all_reinstated()));
    deeds.into_iter().collect()
}

/// Says which clients would come in again, or would have a key or a role again that they have lost.
fn regained(now: Option<&Policy>, before: &Files) -> Vec<String> {
    let Some(before) = before.policy().map(|policy| policy.at(SystemTime::now())) else {
        let doubt = "bring back a policy that cannot be read here, and that may let anyone in".to_owned();
        return before.policy.iter().map(|_| doubt.clone()).collect();
    };
    let mut regained = Vec::new();
    for client in before.clients() {
        let name = &client.name;
        let has_its_keys = |present: &&Client| {
            now.is_some_and(|now| key_paths(&before, client).is_subset(&key_paths(now, present)))
        };
        let Some(present) = now.and_then(|policy| policy.client(name)).filter(has_its_keys) else {
            regained.push(format!("let client {name} in again, with a key that is shut out now"));
            continue;
        };
        let is_bound = present.from.is_some() || present.macs.is_some();
        if is_bound && present.origin_in_words() != client.origin_in_words() {
            regained.push(format!("let client {name} in {}", client.origin_in_words()));
        }
        for (level, role) in &client.roles {
            let end = |policy: &Policy| policy.grant(name, *level).map(|grant| grant.until);
            let is_shorter =
                now.and_then(end).is_some_and(|present| end(&before).is_none_or(|earlier| present < earlier));
            // A copy that `allow` has made holds all that its original does.
            let is_replaced = present.roles.get(level) != Some(role)
                && now.is_none_or(|now| gains(now, &before, name, *level));
            if is_shorter || is_replaced || !present.roles.contains_key(level) {
                regained.push(format!("give client {name} role {role} again"));
            }
        }
    }
    regained
}

/// Whether `next` changes a client's rights at a Level in any other way than by taking some away.
fn gains(present: &Policy, next: &Policy, client: &Name, level: Level) -> bool {
    let changes = present.diff_for_route(next, client, LevelChoice::Fixed(level));
    changes.iter().any(|change| !change.to_string().starts_with('-'))
}

/// Says which roles the holders of certificates would have again.
fn regained_by_certificates(config: &Config, now: &Files, before: &Files) -> Vec<String> {
    let present = tls_roles(now.configuration(config));
    let mut earlier = tls_roles(before.configuration(config));
    earlier.retain(|entry| !present.contains(entry));
    earlier.iter().map(|(port, role)| format!("let certificates name role {role} on {port} again")).collect()
}

/// Whether a gateway's files have an edit that no running gateway has, and that the history does not know.
fn has_pending_edit(config: &Config) -> anyhow::Result<bool> {
    let is_known = store::latest(config)?
        .is_none_or(|latest| Files::of(config).is_ok_and(|files| files == latest.files));
    Ok(!is_known && (config.overviews()?.is_empty() || !config.runs_with_its_files()?))
}

pub(crate) fn run(Arguments { yes, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let configs: Vec<Config> = site.server.iter().chain(&site.clients).cloned().collect();
    catch_up(&configs);
    for config in &configs {
        let deed = format!(
            "discard an edit by hand to the files of {}, which is not in force",
            config.path.display()
        );
        if has_pending_edit(config)? && !ask_in_person(*yes, &deed)? {
            say!("Nothing was changed.");
            return Ok(false);
        }
    }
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
    for Step { config, change: undone, now, sound, before } in &steps {
        say!("This undoes: {}  [{}]", heading(undone), config.path.display());
        for line in meaning(now, &before.files, config) {
            say!("    {line}");
        }
        let deeds = [
            regained_now_or_when_reinstated(sound.as_ref(), &before.files),
            regained_by_certificates(config, now, &before.files),
            trusted_again(now.configuration(config), before.files.configuration(config)),
        ];
        for deed in deeds.concat() {
            if !ask_in_person(*yes, &deed)? {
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
    // A revocation does not wait for an open question, and neither does an editor.
    for Step { config, now, .. } in &steps {
        let path = config.path.display();
        ensure!(Files::of(config)? == *now, "the files of {path} were changed meanwhile; run this again");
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
