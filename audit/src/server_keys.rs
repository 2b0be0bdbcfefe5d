//! Follows the server's keys through a log: which is in force, and whether it took over in good order.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use keys::PublicKey;

use crate::record::{Handover, Open, Record};
use crate::remarks::Remarks;

/// The links of a replaced key bring no commands for longer than this.
const LAST_COMMANDS: Duration = Duration::from_secs(120);

/// A run of records that one key vouches for.
pub(crate) struct KeySpan {
    pub(crate) key: String,
    pub(crate) first: u64,
    pub(crate) last: u64,
}

/// A key that was replaced when it could no longer sign. Its links may still have brought commands.
struct LostKey {
    fingerprint: String,
    /// The time that the client signed in the first of those commands.
    first_command: Option<SystemTime>,
}

/// The server's keys, as far as the log has been read. Each is named by its fingerprint.
#[derive(Default)]
pub(crate) struct ServerKeys {
    /// The keys that the reader was given, or `None` if signatures are not checked.
    pub(crate) given: Option<Vec<PublicKey>>,
    pub(crate) spans: Vec<KeySpan>,
    /// The key in force.
    pub(crate) signer: String,
    /// The keys that are known to have been in force so far.
    past_keys: BTreeSet<String>,
    /// The keys that a command may be signed for: the signer, and those that handed over to it in this run.
    link_keys: BTreeSet<String>,
    /// The key before the signer, if it could not hand over.
    lost_key: Option<LostKey>,
    /// The pairs of keys between which a consent without a place in the log has been used.
    placeless_handovers: BTreeSet<(String, String)>,
    /// Whether commands may name any earlier key. Format 1 has no handover, so that is so in a file which begins
    /// in a running gateway.
    has_unknown_past: bool,
}

impl ServerKeys {
    /// Finds a key among those that were given. Returns `None` if signatures are not checked.
    pub(crate) fn find(&self, fingerprint: &str) -> Result<Option<&PublicKey>, String> {
        let Some(given) = &self.given else { return Ok(None) };
        match given.iter().find(|key| key.fingerprint() == fingerprint) {
            Some(key) => Ok(Some(key)),
            None => Err(format!(
                "server key {fingerprint} was not given; name each key that the server has had with --server-key"
            )),
        }
    }

    /// Takes a record's signature out of it, and checks that `signer` made it.
    pub(crate) fn check_signature(&self, signer: &str, record: &mut Record) -> Result<(), String> {
        let signature = std::mem::take(&mut record.signature);
        if let Some(key) = self.find(signer)?
            && !key.verify(&record.message(), &signature)
        {
            return Err(
                "the server's signature does not verify: this record or an earlier one was edited".to_owned()
            );
        }
        Ok(())
    }

    /// Checks that a key was in force when a client signed a command for it.
    ///
    /// A client signs for the server's key of its time, so a retired key cannot vouch for later commands.
    pub(crate) fn check_link_key(
        &mut self,
        fingerprint: &str,
        client_time: Option<&str>,
        remarks: &mut Remarks,
    ) -> Result<(), String> {
        if self.has_unknown_past && self.link_keys.insert(fingerprint.to_owned()) {
            remarks.add(format!("a client signed for server key {fingerprint}, which opens none of these files: if that is the later key, the log was rewritten"));
        }
        if self.link_keys.contains(fingerprint) {
            return Ok(());
        }
        if let Some(lost) = &mut self.lost_key
            && lost.fingerprint == fingerprint
        {
            let signed = client_time.and_then(|time| humantime::parse_rfc3339(time).ok());
            let signed = signed.unwrap_or(SystemTime::UNIX_EPOCH);
            let first = *lost.first_command.get_or_insert(signed);
            if signed.duration_since(first).unwrap_or_else(|early| early.duration()) <= LAST_COMMANDS {
                return Ok(());
            }
        }
        Err(format!(
            "the client signed this for server key {fingerprint}, which was not in force: the log was rewritten with another key"
        ))
    }

    /// Puts the key of an `open` record in force. `last_format` is 0 if it is the first such record.
    pub(crate) fn take_open(
        &mut self,
        seq: u64,
        open: &Open,
        last_format: u32,
        remarks: &mut Remarks,
    ) -> Result<(), String> {
        let has_consent = match &open.handover {
            Some(handover) => self.check_handover(seq, handover, &open.server_key, remarks)?,
            None => false,
        };
        let is_new_key = open.server_key != self.signer;
        self.note_lost_key(seq, open, remarks);
        if is_new_key && self.past_keys.contains(&open.server_key) && !has_consent {
            let finding = format!(
                "the retired key {} signs again from record {seq} on, and its successor did not hand over to it",
                open.server_key
            );
            if open.format > 1 {
                return Err(finding);
            }
            remarks.add(finding);
        }
        let is_same_run = !open.start && open.format == last_format && (!is_new_key || has_consent);
        if open.format > 1 && !is_same_run {
            self.link_keys.clear();
        }
        if let Some(handover) = &open.handover {
            self.link_keys.insert(handover.from.clone());
        }
        self.link_keys.insert(open.server_key.clone());
        self.past_keys.extend(self.link_keys.iter().cloned());
        self.signer.clone_from(&open.server_key);
        let begins_mid_run = last_format == 0 && !open.start && seq > 1;
        self.has_unknown_past = open.format == 1 && (self.has_unknown_past || begins_mid_run);
        Ok(())
    }

    fn note_lost_key(&mut self, seq: u64, open: &Open, remarks: &mut Remarks) {
        if open.server_key != self.signer || open.start {
            self.lost_key = None;
        }
        if let Some(lost) = &open.lost_key
            && !open.start
            && (*lost == self.signer || self.signer.is_empty())
        {
            remarks.add(format!(
                "server key {lost} could not hand over before record {seq}, as when its token has failed: only its successor vouches for the last commands that were signed for it"
            ));
            self.lost_key = Some(LostKey { fingerprint: lost.clone(), first_command: None });
        }
    }

    /// Returns whether the signer so far has consented to `successor`, and did so since it last took over.
    fn check_handover(
        &mut self,
        seq: u64,
        handover: &Handover,
        successor: &str,
        remarks: &mut Remarks,
    ) -> Result<bool, String> {
        let Handover { from, consent, after } = handover;
        // A key that was not given can be named by no command that verifies.
        let old = self.find(from).unwrap_or_default();
        if old.is_some_and(|old| !old.verify(&Handover::message(successor, *after), consent)) {
            return Err(format!("server key {from} did not hand over to this record's key"));
        }
        if *from != self.signer {
            return Ok(false);
        }
        let Some(after) = after else {
            if !self.placeless_handovers.insert((from.clone(), successor.to_owned())) {
                remarks.add(format!(
                    "the handover in record {seq} repeats an earlier one, and may be a copy of it"
                ));
            }
            return Ok(true);
        };
        // The first span may have begun in a file that was not given.
        Ok(self.spans.len() < 2 || self.spans.last().is_some_and(|span| span.first <= *after))
    }

    /// Notes that the signer vouches for the records from `first` to `last`.
    pub(crate) fn vouch(&mut self, first: u64, last: u64) {
        match self.spans.last_mut() {
            Some(span) if span.key == self.signer && span.last.saturating_add(1) == first => span.last = last,
            _ => self.spans.push(KeySpan { key: self.signer.clone(), first, last }),
        }
    }

    /// Whether a checked signature vouches for a record that has just passed, or that awaited a checkpoint.
    pub(crate) fn vouches_for(&self, seq: u64) -> bool {
        self.given.is_some() && self.spans.last().is_some_and(|span| (span.first..=span.last).contains(&seq))
    }
}
