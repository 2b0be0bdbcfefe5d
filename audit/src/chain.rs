//! Whether records follow one another, and which of the server's keys vouches for each.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, SystemTime};

use keys::PublicKey;

use crate::record::{Body, FORMAT, Handover, Hash, MAX_UNSIGNED, Open, Record};

/// More records than a busy gateway writes before its head is on the disk too.
const MAX_UNNOTED: u64 = 1024;
/// The links of a replaced key bring no commands for longer than this.
const LAST_COMMANDS: Duration = Duration::from_secs(120);

/// A run of records that one key vouches for.
pub(crate) struct Reign {
    pub(crate) key: String,
    pub(crate) first: u64,
    pub(crate) last: u64,
}

/// A key that was replaced when it could no longer sign. Its links may still have brought commands.
struct LostKey {
    fingerprint: String,
    /// The time that the client signed in the first of those.
    first_command: Option<SystemTime>,
}

#[derive(Default)]
pub(crate) struct Chain {
    /// `None` if signatures are not checked.
    pub(crate) keys: Option<Vec<PublicKey>>,
    pub(crate) head: Option<(u64, Hash)>,
    /// The records before this one are in files that were not given.
    pub(crate) first_seq: u64,
    pub(crate) reigns: Vec<Reign>,
    /// Format 1: records that await a checkpoint.
    pub(crate) unsigned: usize,
    pub(crate) remarks: Vec<String>,
    pub(crate) format: u32,
    /// Format 2: the contents that the last signed record announces.
    covered: VecDeque<Hash>,
    /// Where the latest writes began. The head beside the log may be one of these after a crash.
    write_starts: VecDeque<(u64, Hash)>,
    /// The latest `open` records, by their contents: anyone can turn an ECDSA signature into another.
    opens: VecDeque<(u64, Hash)>,
    last_request: u64,
    signer: String,
    /// The keys that are known to have been in force so far.
    past_keys: BTreeSet<String>,
    /// The keys that a command may be signed for: the signer, and those that handed over to it in this run.
    link_keys: BTreeSet<String>,
    /// The key before the signer, if it could not hand over.
    lost_key: Option<LostKey>,
    /// The pairs of keys between which a consent without a place in the log has been used.
    placeless_handovers: BTreeSet<(String, String)>,
    /// Format 1 has no handover, so a file that begins in a running gateway may name any earlier key.
    has_unknown_past: bool,
    is_running: bool,
}

impl Chain {
    pub(crate) fn key(&self, fingerprint: &str) -> Result<Option<&PublicKey>, String> {
        let missing = || {
            format!(
                "server key {fingerprint} was not given; name each key that the server has had with --server-key"
            )
        };
        let found = self.keys.as_ref().map(|keys| keys.iter().find(|key| key.fingerprint() == fingerprint));
        found.map(|key| key.ok_or_else(missing)).transpose()
    }

    /// A client signs for the server's key of its time. So a retired key cannot vouch for later commands.
    pub(crate) fn check_link_key(
        &mut self,
        fingerprint: &str,
        is_extended: bool,
        client_time: Option<&str>,
    ) -> Result<(), String> {
        if is_extended && self.format == 1 {
            return Err("no gateway that wrote format 1 took such a frame: the log was rewritten".to_owned());
        }
        if self.has_unknown_past && self.link_keys.insert(fingerprint.to_owned()) {
            self.remark(format!("a client signed for server key {fingerprint}, which opens none of these files: if that is the later key, the log was rewritten"));
        }
        if self.link_keys.contains(fingerprint) {
            return Ok(());
        }
        if let Some(lost) = self.lost_key.as_mut().filter(|lost| lost.fingerprint == fingerprint) {
            let signed = client_time
                .and_then(|time| humantime::parse_rfc3339(time).ok())
                .unwrap_or(SystemTime::UNIX_EPOCH);
            let first = *lost.first_command.get_or_insert(signed);
            if signed.duration_since(first).unwrap_or_else(|early| early.duration()) <= LAST_COMMANDS {
                return Ok(());
            }
        }
        Err(format!(
            "the client signed this for server key {fingerprint}, which was not in force: the log was rewritten with another key"
        ))
    }

    /// After a finding: whether the server wrote this line, wherever it stands.
    pub(crate) fn is_genuine(&mut self, record: &mut Record, line: &[u8]) -> bool {
        if record.signature.is_empty() {
            let index = self.covered.iter().position(|content| *content == Hash::of_content(line));
            return index.and_then(|index| self.covered.remove(index)).is_some();
        }
        let signer =
            if let Body::Open(open) = &record.body { &open.server_key } else { &self.signer }.clone();
        let before = std::mem::replace(&mut self.signer, signer);
        let is_signed = self.check_signature(record).is_ok();
        if is_signed {
            self.covered = std::mem::take(&mut record.covers).into();
        } else {
            self.signer = before;
        }
        is_signed
    }

    /// For a record that has just passed, or that awaited a checkpoint.
    pub(crate) fn vouches_for(&self, seq: u64) -> bool {
        self.keys.is_some()
            && self.reigns.last().is_some_and(|reign| (reign.first..=reign.last).contains(&seq))
    }

    pub(crate) fn remark(&mut self, remark: String) {
        const MOST: usize = 1000;
        match self.remarks.len() {
            ..MOST => self.remarks.push(remark),
            MOST => self.remarks.push("there are more such notes".to_owned()),
            _ => {}
        }
    }

    pub(crate) fn check(
        &mut self,
        record: &mut Record,
        line: &[u8],
        is_first_in_file: bool,
    ) -> Result<(), String> {
        let seq = record.seq;
        if is_first_in_file && !matches!(record.body, Body::Open(Open { first_in_file: true, .. })) {
            return Err(format!(
                "the file starts with record {seq}, which did not start it: records were removed"
            ));
        }
        self.check_link(record, line, is_first_in_file)?;
        let is_open = matches!(record.body, Body::Open(_));
        if let Body::Open(open) = &record.body {
            self.open(seq, open)?;
        }
        if self.format == 1 {
            self.check_format_1(record)?;
        } else {
            self.check_format_2(record, line, is_open)?;
        }
        self.is_running = !matches!(record.body, Body::Checkpoint { stop: true, .. });
        match record.body {
            Body::Open(Open { altered: true, .. }) => Err(format!(
                "before record {seq} the gateway found the log emptied, cut, added to or deleted"
            )),
            _ => Ok(()),
        }
    }

    /// Whether a file that begins with this may leave the last file's end behind. What is left must
    /// not be a copy of it, nor hold both an `open` and a later command.
    fn may_go_back(&self, record: &Record, content: Hash) -> bool {
        let Body::Open(Open { start: true, .. }) = &record.body else { return false };
        let mut left_behind = self.opens.iter().filter(|(seq, _)| *seq >= record.seq);
        self.is_running
            && self.write_starts.contains(&(record.seq.saturating_sub(1), record.prev))
            && left_behind.all(|(seq, open)| *open != content && *seq > self.last_request)
    }

    fn check_link(&mut self, record: &Record, line: &[u8], is_first_in_file: bool) -> Result<(), String> {
        let seq = record.seq;
        let hash = Hash::of(line);
        let before = self.head.replace((seq, hash));
        let after = (seq.saturating_sub(1), record.prev);
        let goes_back =
            is_first_in_file && before != Some(after) && self.may_go_back(record, Hash::of_content(line));
        if let Body::Open(_) = record.body {
            self.opens.retain(|(open, _)| (seq.saturating_sub(MAX_UNNOTED + 1)..seq).contains(open));
            self.opens.push_back((seq, Hash::of_content(line)));
        }
        if let Body::Request(_) = record.body {
            self.last_request = seq;
        }
        if goes_back {
            self.last_request = self.last_request.min(after.0);
            self.remark(format!("the gateway crashed, and the log was rotated before it started again: numbers from {seq} on stand twice"));
            self.write_starts.retain(|(start, _)| *start < seq);
            return Ok(());
        }
        if self.format > 1 && !record.signature.is_empty() {
            self.write_starts.push_back(after);
            self.write_starts.pop_front_if(|(start, _)| start.saturating_add(MAX_UNNOTED) < seq);
        }
        match before {
            Some((last, _)) if last.checked_add(1) != Some(seq) => {
                Err(format!("record {seq} follows record {last}: records were removed, doubled or moved"))
            }
            Some((last, hash)) if hash != record.prev => {
                Err(format!("the chain breaks: record {last} or {seq} was edited"))
            }
            Some(_) => Ok(()),
            None => {
                self.first_seq = seq;
                if seq > 1 {
                    self.remark(format!(
                        "the log starts at record {seq}; name the older files too, oldest first"
                    ));
                }
                Ok(())
            }
        }
    }

    fn open(&mut self, seq: u64, open: &Open) -> Result<(), String> {
        if !(1..=FORMAT).contains(&open.format) {
            return Err(format!("format {} needs a newer modbus-s", open.format));
        }
        if open.format < self.format {
            return Err(
                "the log goes back to an older format: it was edited, or continued by an older gateway"
                    .to_owned(),
            );
        }
        if self.is_running && open.start {
            self.remark(format!("no clean stop before record {seq}: records may be missing there"));
        }
        if self.unsigned > 0 && open.start {
            let count = self.unsigned;
            self.remark(format!("the {count} record(s) before record {seq} had no checkpoint: only their clients' signatures vouch for them"));
        }
        if open.start || open.format > 1 {
            self.unsigned = 0;
        }
        if !std::mem::take(&mut self.covered).is_empty() || open.dropped_bytes.is_some() {
            self.remark(format!(
                "a write was torn before record {seq}, as by a crash; what is whole of it is vouched for"
            ));
        }
        self.check_succession(seq, open)?;
        self.has_unknown_past =
            open.format == 1 && (self.has_unknown_past || (self.format == 0 && !open.start && seq > 1));
        self.format = open.format;
        Ok(())
    }

    fn check_succession(&mut self, seq: u64, open: &Open) -> Result<(), String> {
        let Open { server_key, handover, format, start, .. } = open;
        let has_consent = match handover {
            Some(handover) => self.check_handover(seq, handover, server_key)?,
            None => false,
        };
        if *server_key != self.signer || *start {
            self.lost_key = None;
        }
        if let Some(lost) = &open.lost_key
            && !start
            && (*lost == self.signer || self.signer.is_empty())
        {
            self.remark(format!(
                "server key {lost} could not hand over before record {seq}, as when its token has failed: only its successor vouches for the last commands that were signed for it"
            ));
            self.lost_key = Some(LostKey { fingerprint: lost.clone(), first_command: None });
        }
        if *server_key != self.signer && self.past_keys.contains(server_key) && !has_consent {
            let finding = format!(
                "the retired key {server_key} signs again from record {seq} on, and its successor did not hand over to it"
            );
            if *format > 1 {
                return Err(finding);
            }
            self.remark(finding);
        }
        let is_same_run = !start && *format == self.format && (*server_key == self.signer || has_consent);
        if *format > 1 && !is_same_run {
            self.link_keys.clear();
        }
        self.link_keys
            .extend(handover.iter().map(|handover| handover.from.clone()).chain([server_key.clone()]));
        self.past_keys.extend(self.link_keys.iter().cloned());
        self.signer.clone_from(server_key);
        Ok(())
    }

    /// Returns whether the signer so far has consented to `successor`, and did so since it last took over.
    fn check_handover(&mut self, seq: u64, handover: &Handover, successor: &str) -> Result<bool, String> {
        let Handover { from, consent, after } = handover;
        // A key that was not given can be named by no command that verifies.
        let old = self.key(from).unwrap_or_default();
        if old.is_some_and(|old| !old.verify(&Handover::message(successor, *after), consent)) {
            return Err(format!("server key {from} did not hand over to this record's key"));
        }
        if *from != self.signer {
            return Ok(false);
        }
        let Some(after) = after else {
            if !self.placeless_handovers.insert((from.clone(), successor.to_owned())) {
                self.remark(format!(
                    "the handover in record {seq} repeats an earlier one, and may be a copy of it"
                ));
            }
            return Ok(true);
        };
        // The first reign may have begun in a file that was not given.
        Ok(self.reigns.len() < 2 || self.reigns.last().is_some_and(|reign| reign.first <= *after))
    }

    /// `open` and `checkpoint` records are signed, and vouch for those before them.
    fn check_format_1(&mut self, record: &mut Record) -> Result<(), String> {
        match &record.body {
            _ if !record.covers.is_empty() => return Err("the record was edited".to_owned()),
            Body::Policy { .. } | Body::ClientKey { .. } | Body::Access { .. } => {
                return Err("format 1 has no such record".to_owned());
            }
            Body::Checkpoint { server_key, .. } if *server_key != self.signer => {
                return Err("the checkpoint is not by the key that opened the log".to_owned());
            }
            Body::Open(_) | Body::Checkpoint { .. } => {
                self.check_signature(record)?;
                let covered = std::mem::take(&mut self.unsigned) as u64;
                self.vouch(record.seq.saturating_sub(covered), record.seq);
            }
            _ if !record.signature.is_empty() => return Err("the record was edited".to_owned()),
            _ if !self.is_running => {
                return Err("a record was added after the gateway had stopped".to_owned());
            }
            _ if self.unsigned >= MAX_UNSIGNED => return Err("checkpoints were removed".to_owned()),
            _ => self.unsigned += 1,
        }
        Ok(())
    }

    fn check_format_2(&mut self, record: &mut Record, line: &[u8], is_open: bool) -> Result<(), String> {
        match self.covered.pop_front() {
            Some(content)
                if content == Hash::of_content(line)
                    && record.covers.is_empty()
                    && record.signature.is_empty() => {}
            Some(_) => {
                return Err("the record is not the one that the server signed for: it was edited".to_owned());
            }
            None if record.signature.is_empty() => {
                return Err("no signature covers this record: it was added or edited".to_owned());
            }
            None if !is_open && !self.is_running => {
                return Err("a record was added after the gateway had stopped".to_owned());
            }
            None => {
                self.check_signature(record)?;
                self.covered = std::mem::take(&mut record.covers).into();
            }
        }
        self.vouch(record.seq, record.seq);
        Ok(())
    }

    fn check_signature(&self, record: &mut Record) -> Result<(), String> {
        let signature = std::mem::take(&mut record.signature);
        match self.key(&self.signer)? {
            Some(key) if !key.verify(&record.message(), &signature) => {
                Err("the server's signature does not verify: this record or an earlier one was edited"
                    .to_owned())
            }
            _ => Ok(()),
        }
    }

    fn vouch(&mut self, first: u64, last: u64) {
        match self.reigns.last_mut() {
            Some(reign) if reign.key == self.signer && reign.last.saturating_add(1) == first => {
                reign.last = last
            }
            _ => self.reigns.push(Reign { key: self.signer.clone(), first, last }),
        }
    }

    /// Whether a later file may still begin before record `seq`.
    pub(crate) fn may_number_again(&self, seq: u64) -> bool {
        self.is_running && self.write_starts.front().is_some_and(|(start, _)| *start < seq)
    }

    /// How many records the last signature announces that are not there.
    pub(crate) fn missing_at_end(&self) -> usize {
        self.covered.len()
    }
}
