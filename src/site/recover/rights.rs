//! Brings a backup's policy up to what the dead gateway last ran with.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use files::{FileError, Name, Source};
use keys::PublicKey;
use policy::Policy;
use server_gw::Whitelist;
use shared::event::PolicyStamp;

use super::trail::{Identity, Recorded, hash_of};
use crate::site::access::{edit_client, mark_revoked};
use crate::site::change::Change;
use crate::site::draft::{Draft, as_list};
use crate::site::edit::Site;

/// A policy with its maps and its clients' keys, as it is or as it is to be.
pub(super) struct Rights {
    pub(super) draft: Draft,
    pub(super) policy: Policy,
    /// The key that each of the clients' key files holds.
    keys: BTreeMap<String, PublicKey>,
}

/// Returns the hash of a policy's text and its maps.
pub(super) fn hash_with_maps(text: &str, policy: &Policy) -> String {
    hash_of(text, policy.maps().iter().map(|(_, map)| map.source().text()))
}

fn parse(draft: &Draft, maps: &BTreeMap<Name, String>) -> Result<Policy, FileError> {
    let policy = Policy::parse_with(&draft.source(), |device, path| {
        maps.get(device)
            .map(|text| Source::new(path, text))
            .ok_or(FileError::new(path, "it is not in the log"))
    })?;
    Ok(policy.at(SystemTime::now()))
}

impl Rights {
    /// Reads the site's files as they are.
    pub(super) fn of(site: &Site) -> anyhow::Result<Self> {
        let draft = site.policy()?;
        let source = draft.source();
        let policy = Whitelist::load(&source)?.policy.at(SystemTime::now());
        let mut keys = BTreeMap::new();
        for file in policy.clients().flat_map(|client| client.key_files.get_ref().iter()) {
            keys.insert(file.clone(), PublicKey::load(&source.resolve(file))?);
        }
        Ok(Self { draft, policy, keys })
    }

    pub(super) fn identity(&self) -> Identity {
        let keys = self.keys.values().map(PolicyStamp::mark_of).collect();
        Identity { hash: hash_with_maps(&self.draft.text, &self.policy), keys: Some(keys) }
    }

    /// Returns the rights that the audit log holds, in the place of these.
    pub(super) fn replaced_by(&self, site: &Site, recorded: &Recorded) -> anyhow::Result<Self> {
        let draft = Draft { text: recorded.policy.clone(), ..self.draft.clone() };
        let policy = parse(&draft, &recorded.maps)?;
        let (_, devices) = server_gw::load_devices(&Source::read(&site.server()?.path)?)?;
        server_gw::check_against_devices(&policy, &devices)?;
        let mut keys = BTreeMap::new();
        for client in policy.clients() {
            let own = recorded.keys.iter().filter(|(name, _)| *name == client.name);
            let mut unplaced: Vec<&PublicKey> = own.map(|(_, key)| key).collect();
            // The log does not say which file held which key. A file that has one of them keeps it.
            let mut other_files = Vec::new();
            for file in client.key_files.get_ref().iter() {
                let present = PublicKey::load(&draft.source().resolve(file)).ok();
                match unplaced.iter().position(|key| Some(*key) == present.as_ref()) {
                    Some(index) => drop(keys.insert(file.clone(), unplaced.remove(index).clone())),
                    None => other_files.push(file),
                }
            }
            for file in other_files {
                let key =
                    unplaced.pop().with_context(|| format!("it lacks a key of client {}", client.name))?;
                keys.insert(file.clone(), key.clone());
            }
        }
        let later = Self { draft, policy, keys };
        later.files_to_write(self)?;
        Ok(later)
    }

    /// Takes out the keys that are not among `admitted`. A client that has no other is revoked.
    pub(super) fn keep_only(&mut self, admitted: &BTreeSet<String>) -> anyhow::Result<()> {
        let is_admitted =
            |file: &str| self.keys.get(file).is_some_and(|key| admitted.contains(&PolicyStamp::mark_of(key)));
        for client in self.policy.clients() {
            let files = client.key_files.get_ref();
            if !files.iter().any(|file| is_admitted(file)) {
                mark_revoked(&mut self.draft, &client.name)?;
            } else if !files.iter().all(|file| is_admitted(file)) {
                edit_client(&mut self.draft, &client.name, |table| {
                    let list = as_list(table.get_mut("key")?.as_value_mut()?)?;
                    list.retain(|file| file.as_str().is_some_and(is_admitted));
                    Some(())
                })?;
            }
        }
        let maps =
            self.policy.maps().iter().map(|(device, map)| (device.clone(), map.source().text().to_owned()));
        self.policy = parse(&self.draft, &maps.collect())?;
        self.keys.retain(|_, key| admitted.contains(&PolicyStamp::mark_of(key)));
        Ok(())
    }

    /// Returns each client with the fingerprint of each of its keys.
    fn fingerprints(&self) -> BTreeSet<(&Name, String)> {
        let mut fingerprints = BTreeSet::new();
        for client in self.policy.clients() {
            let keys = client.key_files.get_ref().iter().filter_map(|file| self.keys.get(file));
            fingerprints.extend(keys.map(|key| (&client.name, key.fingerprint())));
        }
        fingerprints
    }

    /// Says what these rights change from the backup's.
    pub(super) fn changes_from(&self, backup: &Self) -> Vec<String> {
        let changes = backup.policy.diff(&self.policy);
        let mut lines: Vec<String> =
            changes.iter().map(|change| format!("{}: {change}", change.who)).collect();
        let old = backup.fingerprints();
        let new = self.fingerprints();
        lines.extend(
            old.difference(&new).map(|(client, key)| format!("client {client}: - shut out: key {key}")),
        );
        lines.extend(
            new.difference(&old).map(|(client, key)| format!("client {client}: + let in: key {key}")),
        );
        lines
    }

    /// Returns the maps and the keys that differ from the files.
    ///
    /// The log names their paths, and must not have any other file overwritten, or one made outside the policy's folder.
    fn files_to_write(&self, backup: &Self) -> anyhow::Result<BTreeMap<PathBuf, String>> {
        let source = self.draft.source();
        let mut wanted = BTreeMap::new();
        for (_, map) in self.policy.maps().iter() {
            let map = map.source();
            if !Source::read_table(map.path()).is_ok_and(|present| present.text() == map.text()) {
                wanted.insert(map.path().to_owned(), map.text().to_owned());
            }
        }
        for (file, key) in &self.keys {
            let path = source.resolve(file);
            if !PublicKey::load(&path).is_ok_and(|present| present == *key) {
                wanted.insert(path, key.to_pem()?);
            }
        }
        let maps = backup.policy.maps().iter().map(|(_, map)| map.source().path().to_owned());
        let in_use: BTreeSet<PathBuf> =
            maps.chain(backup.keys.keys().map(|file| source.resolve(file))).collect();
        let folder = source.resolve("");
        let is_inside = |path: &Path| {
            let inner = path.strip_prefix(&folder);
            inner.is_ok_and(|inner| inner.components().all(|part| matches!(part, Component::Normal(_))))
        };
        for path in wanted.keys().filter(|path| !in_use.contains(*path)) {
            ensure!(
                path.symlink_metadata().is_err(),
                "it needs {}, where another file stands; move that away",
                path.display()
            );
            ensure!(
                is_inside(path),
                "it needs {}, outside the policy's folder; put that file back",
                path.display()
            );
        }
        Ok(wanted)
    }

    /// Adds to a change all that makes the backup's files hold these rights.
    pub(super) fn write(&self, backup: &Self, site: &Site, change: &mut Change<'_>) -> anyhow::Result<()> {
        let server = site.server()?;
        for (path, text) in self.files_to_write(backup)? {
            change.restore(server, &path, &text, true)?;
        }
        change.restore(server, &self.draft.path, &self.draft.text, true)
    }
}
