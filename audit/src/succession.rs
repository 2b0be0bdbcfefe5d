//! What a writer can show of how its key came to follow another.

use keys::{PrivateKey, PublicKey};

use crate::record::Handover;

/// The evidence of how the key in force took over from the one before.
#[derive(Default)]
pub(crate) struct Succession {
    /// The fingerprint of the key that has taken over.
    key: String,
    handover: Option<Handover>,
    lost_key: Option<String>,
    /// The key before the one in force, until the way back to it is prepared.
    earlier: Option<String>,
    /// A token's consent to going back to the earlier key, in case that the token dies. It is
    /// never written before it is needed, so whoever holds that earlier key cannot use it.
    way_back: Option<(String, Handover)>,
}

fn consent(from: &PrivateKey, to: &str, after: u64) -> Option<Handover> {
    let consent = from.sign(&Handover::message(to, Some(after))).ok()?;
    Some(Handover { from: from.public().fingerprint(), consent, after: Some(after) })
}

impl Succession {
    /// Has `old` consent to `new` as its successor, at the log's record `seq`.
    pub(crate) fn hand_over(&mut self, old: &PrivateKey, new: &PublicKey, seq: u64) {
        let from = old.public().fingerprint();
        let key = new.fingerprint();
        let prepared = self.way_back.take().filter(|(to, handover)| *to == key && handover.from == from);
        let handover = consent(old, &key, seq).or(prepared.map(|(_, handover)| handover));
        let lost_key = if handover.is_none() { Some(from.clone()) } else { None };
        *self = Self { key, handover, lost_key, earlier: Some(from), way_back: None };
    }

    /// Has a token that has just taken over consent to going back, while it still works.
    pub(crate) fn prepare_way_back(&mut self, key: &PrivateKey, seq: u64) {
        if let Some(earlier) = self.earlier.take()
            && key.is_in_token()
        {
            self.way_back = consent(key, &earlier, seq).map(|handover| (earlier, handover));
        }
    }

    /// Returns the handover to a key, if there was one.
    pub(crate) fn handover_to(&self, key: &str) -> Option<Handover> {
        if self.key == key { self.handover.clone() } else { None }
    }

    /// Returns the predecessor of `key`, if that predecessor could not sign a handover.
    pub(crate) fn lost_before(&self, key: &str) -> Option<String> {
        if self.key == key { self.lost_key.clone() } else { None }
    }
}
