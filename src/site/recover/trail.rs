//! The policies that a dead gateway was seen to run with, in its audit log or by a witness.

use std::collections::{BTreeMap, BTreeSet};

use audit::{Body, Record};
use files::Name;
use keys::PublicKey;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use shared::event::PolicyStamp;

/// The texts of this many of a log's policies are kept. Only the latest that differs from the backup's is needed.
const TEXTS_KEPT: usize = 4;

/// What tells one policy from another.
#[derive(Clone)]
pub(super) struct Identity {
    /// The hash of the policy and its maps.
    pub(super) hash: String,
    /// The marks of the keys that it lets in, if they are known.
    pub(super) keys: Option<BTreeSet<String>>,
}

/// A policy in full, as the audit log holds it.
#[derive(Clone, Default)]
pub(super) struct Recorded {
    pub(super) policy: String,
    pub(super) maps: BTreeMap<Name, String>,
    pub(super) keys: Vec<(Name, PublicKey)>,
}

/// A policy that has come into force.
#[derive(Clone)]
pub(super) struct Sighting {
    /// When it did, in RFC 3339.
    pub(super) time: String,
    /// Whether it came with a start of the gateway, and not with a reload.
    pub(super) is_start: bool,
    pub(super) identity: Identity,
    pub(super) recorded: Option<Recorded>,
}

/// Returns the hash of a policy and its maps, as a gateway tells it. The maps come in the order of their devices.
pub(super) fn hash_of<'a>(policy: &'a str, maps: impl Iterator<Item = &'a str>) -> String {
    hex::encode(maps.fold(Sha256::new_with_prefix(policy), Sha256::chain_update).finalize())
}

impl Identity {
    pub(super) fn is(&self, other: &Self) -> bool {
        let keys_differ = self.keys.is_some() && other.keys.is_some() && self.keys != other.keys;
        self.hash == other.hash && !keys_differ
    }
}

/// Policies in the order in which they came into force. One that only stays in force stands once.
#[derive(Default)]
pub(super) struct Trail(Vec<Sighting>);

impl Trail {
    pub(super) fn push(&mut self, sighting: Sighting) {
        match self.0.last_mut() {
            Some(last) if last.identity.is(&sighting.identity) => {
                last.recorded = last.recorded.take().or(sighting.recorded);
            }
            _ => self.0.push(sighting),
        }
    }

    /// Joins two trails by time. Each keeps its own order, since a clock may have been set back.
    pub(super) fn merge(self, other: Self) -> Self {
        let mut merged = Self::default();
        let mut others = other.0.into_iter().peekable();
        for sighting in self.0 {
            while let Some(earlier) = others.next_if(|other| other.time < sighting.time) {
                merged.push(earlier);
            }
            merged.push(sighting);
        }
        for later in others {
            merged.push(later);
        }
        merged
    }

    /// Takes out a start with the backup's policy at the very end, and says whether there was one.
    pub(super) fn drop_last_start(&mut self, backup: &Identity) -> bool {
        self.0.pop_if(|last| last.is_start && last.identity.is(backup)).is_some()
    }

    /// Returns the policies since the last time that the backup's was in force, and whether that time was seen.
    pub(super) fn since(mut self, backup: &Identity) -> (Vec<Sighting>, bool) {
        match self.0.iter().rposition(|sighting| sighting.identity.is(backup)) {
            Some(index) => (self.0.split_off(index + 1), true),
            None => (self.0, false),
        }
    }

    /// Whether a policy with this hash was seen.
    pub(super) fn holds(&self, hash: &str) -> bool {
        self.0.iter().any(|sighting| sighting.identity.hash == hash)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A `start` or `reload` event of a server gateway.
#[derive(Deserialize)]
pub(super) struct Announcement {
    pub(super) time: String,
    event: String,
    #[serde(flatten)]
    pub(super) stamp: PolicyStamp,
}

impl From<Announcement> for Sighting {
    fn from(Announcement { time, event, stamp }: Announcement) -> Self {
        let identity = Identity { hash: stamp.policy, keys: stamp.client_keys };
        Self { time, is_start: event == "start", identity, recorded: None }
    }
}

/// A policy of the log whose records are still coming.
struct Unfinished {
    time: String,
    is_start: bool,
    recorded: Recorded,
}

/// Gathers the policies of an audit log.
#[derive(Default)]
pub(super) struct LogReader {
    trail: Trail,
    unfinished: Option<Unfinished>,
    follows_start: bool,
}

impl LogReader {
    /// Takes the next record of the log.
    pub(super) fn take(&mut self, record: &Record) {
        if !matches!(record.body, Body::Policy { part: 2.., .. } | Body::Map { .. } | Body::ClientKey { .. })
        {
            self.finish_policy();
        }
        if let Body::Policy { part: 1, .. } = record.body {
            let is_start = std::mem::take(&mut self.follows_start);
            self.unfinished =
                Some(Unfinished { time: record.time.clone(), is_start, recorded: Recorded::default() });
        }
        self.follows_start |= audit::recovery::is_start(record);
        let Some(Unfinished { recorded, .. }) = &mut self.unfinished else { return };
        match &record.body {
            Body::Policy { text, .. } => recorded.policy += text,
            Body::Map { device, text, .. } => *recorded.maps.entry(device.clone()).or_default() += text,
            Body::ClientKey { client, key } => {
                recorded.keys.extend(PublicKey::from_spki(key).map(|key| (client.clone(), key)));
            }
            _ => {}
        }
    }

    fn finish_policy(&mut self) {
        let Some(Unfinished { time, is_start, recorded }) = self.unfinished.take() else { return };
        let identity = Identity {
            hash: hash_of(&recorded.policy, recorded.maps.values().map(String::as_str)),
            keys: Some(recorded.keys.iter().map(|(_, key)| PolicyStamp::mark_of(key)).collect()),
        };
        self.trail.push(Sighting { time, is_start, identity, recorded: Some(recorded) });
        if let Some(old) = self.trail.0.iter_mut().rev().nth(TEXTS_KEPT) {
            old.recorded = None;
        }
    }

    /// Returns the log's policies. If its last write `is_torn`, a policy in that write may lack a part, and is left out.
    pub(super) fn finish(mut self, is_torn: bool) -> Trail {
        if !is_torn {
            self.finish_policy();
        }
        self.trail
    }
}
