//! A policy together with its clients' keys.

use std::collections::{BTreeMap, BTreeSet};

use files::{FileError, Name, Source};
use keys::PublicKey;
use policy::Policy;
use shared::event::Event;
use shared::handshake::{HandshakeError, Notice};

/// This many keys are remembered that are not let in, and yet have a name.
const MAX_FORMER_KEYS: usize = 4096;

/// A policy, and the keys of its clients.
pub struct Whitelist {
    /// The policy.
    pub policy: Policy,
    /// What is valid in it, and probably not meant.
    pub warnings: Vec<FileError>,
    /// The clients' keys, by SubjectPublicKeyInfo.
    keys: BTreeMap<Vec<u8>, (Name, PublicKey)>,
    /// The hashes by which a client's notice names its key.
    marks: BTreeSet<String>,
    /// The owners of revoked keys, by fingerprint.
    former: BTreeMap<String, Name>,
    /// The names of other key files beside the policy, by fingerprint.
    strays: BTreeMap<String, Name>,
}

impl Whitelist {
    /// Parses a policy, and reads the key files that it names.
    pub fn load(source: &Source) -> Result<Self, FileError> {
        let policy = Policy::parse(source)?;
        let mut warnings = policy.warnings();
        let mut keys = BTreeMap::new();
        for client in policy.clients() {
            for key in source.follow_all(&client.key_files, PublicKey::load)? {
                match keys.insert(key.spki().to_vec(), (client.name.clone(), key)) {
                    None => {}
                    Some((other, _)) if other == client.name => {
                        warnings.push(
                            source
                                .error(&client.key_files, format!("client {other} lists the same key twice")),
                        );
                    }
                    Some((other, _)) => {
                        let cause = format!(
                            "duplicate key: clients {other} and {} could not be told apart",
                            client.name
                        );
                        return Err(source.error(&client.key_files, cause));
                    }
                }
            }
        }
        let marks = keys.values().map(|(_, key)| Notice::mark_of(key)).collect();
        let mut former = BTreeMap::new();
        for client in policy.revoked_clients() {
            let keys = client
                .key_files
                .get_ref()
                .iter()
                .filter_map(|name| PublicKey::load(&source.resolve(name)).ok());
            former.extend(keys.map(|key| (key.fingerprint(), client.name.clone())));
        }
        Ok(Self { policy, warnings, keys, marks, former, strays: BTreeMap::new() })
    }

    /// Reads the other `.pub` files beside the policy, so that an alert can name them. The key of a client whose
    /// table was deleted is most often still there.
    pub(crate) fn name_stray_keys(&mut self) {
        let folder = self.policy.path().with_file_name(".");
        let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let is_key =
            |path: &std::path::PathBuf| path.extension().is_some_and(|end| end == "pub") && path.is_file();
        for path in paths.filter(is_key).take(MAX_FORMER_KEYS) {
            let name = path.file_stem().and_then(|stem| stem.to_str()?.parse::<Name>().ok());
            if let Some((key, name)) = PublicKey::load(&path).ok().zip(name) {
                self.strays.insert(key.fingerprint(), name);
            }
        }
    }

    /// Keeps the names of the keys that `old` knew.
    pub(crate) fn remember(&mut self, old: &Self) {
        let removed = old.keys().filter(|(_, key)| self.owner(key.spki()).is_none());
        let removed: Vec<_> = removed.map(|(name, key)| (key.fingerprint(), name.clone())).collect();
        for (fingerprint, name) in removed.into_iter().chain(old.former.clone()).take(MAX_FORMER_KEYS) {
            self.former.entry(fingerprint).or_insert(name);
        }
    }

    /// Returns the event for a failed handshake, with the key's former owner if there is one. The peer has only shown
    /// that key, and not yet proved that it holds it.
    pub(crate) fn explain(&self, error: &HandshakeError) -> Event {
        let event = Event::from(error);
        let HandshakeError::UnknownKey(key) = error else { return event };
        let (name, note) = match (self.former.get(key), self.strays.get(key)) {
            (Some(name), _) => (name, format!("it was client {name}'s, and is revoked")),
            (None, Some(name)) => (name, format!("it is {name}.pub, which is revoked or was never enrolled")),
            (None, None) => return event,
        };
        Event { reason: format!("{}: {note}", event.reason), ..event.client(name) }
    }

    /// Returns the clients' keys, each with its owner's name.
    pub fn keys(&self) -> impl Iterator<Item = &(Name, PublicKey)> {
        self.keys.values()
    }

    /// Whether a notice bears the mark of a client's key.
    pub(crate) fn honours(&self, notice: &Notice) -> bool {
        self.marks.contains(&notice.mark)
    }

    pub(crate) fn owner(&self, spki: &[u8]) -> Option<&(Name, PublicKey)> {
        self.keys.get(spki)
    }
}
