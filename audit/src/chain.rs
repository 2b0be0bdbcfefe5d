//! Checks that records follow one another, and that the server's signature covers each.

use std::collections::VecDeque;

use crate::record::{Body, FORMAT, Hash, MAX_UNSIGNED, Open, Record};
use crate::remarks::Remarks;
use crate::server_keys::ServerKeys;

/// A busy gateway writes fewer records than this before its head is on the disk too.
const MAX_UNNOTED: u64 = 1024;

/// What the records that were read so far have established.
#[derive(Default)]
pub(crate) struct Chain {
    pub(crate) keys: ServerKeys,
    /// The number and the hash of the last record.
    pub(crate) head: Option<(u64, Hash)>,
    /// The records before this one are in files that were not given.
    pub(crate) first_seq: u64,
    /// In format 1, how many records await a checkpoint.
    pub(crate) unsigned: usize,
    pub(crate) remarks: Remarks,
    pub(crate) format: u32,
    /// In format 2, the hashes of the contents that the last signed record announces.
    covered: VecDeque<Hash>,
    /// Where the latest writes began. The head beside the log may be one of these after a crash.
    write_starts: VecDeque<(u64, Hash)>,
    /// The latest `open` records, by their contents: anyone can turn an ECDSA signature into another.
    opens: VecDeque<(u64, Hash)>,
    last_request: u64,
    is_running: bool,
}

impl Chain {
    /// Checks that a client may have signed a command for this server key. `is_extended` says whether the frame
    /// used an extension.
    pub(crate) fn check_link_key(
        &mut self,
        fingerprint: &str,
        is_extended: bool,
        client_time: Option<&str>,
    ) -> Result<(), String> {
        if is_extended && self.format == 1 {
            return Err("no gateway that wrote format 1 took such a frame: the log was rewritten".to_owned());
        }
        self.keys.check_link_key(fingerprint, client_time, &mut self.remarks)
    }

    /// Whether the server wrote this line, wherever it stands. It is for the records after a finding.
    pub(crate) fn is_genuine(&mut self, record: &mut Record, line: &[u8]) -> bool {
        if record.signature.is_empty() {
            let index = self.covered.iter().position(|content| *content == Hash::of_content(line));
            return index.and_then(|index| self.covered.remove(index)).is_some();
        }
        let signer = match &record.body {
            Body::Open(open) => open.server_key.clone(),
            _ => self.keys.signer.clone(),
        };
        if self.keys.check_signature(&signer, record).is_err() {
            return false;
        }
        self.keys.signer = signer;
        self.covered = std::mem::take(&mut record.covers).into();
        true
    }

    /// Checks the next record of the log. `line` is its text, without the line feed.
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

    /// Whether a file that begins with this record may leave the last file's end behind, as after a crash. What is
    /// left behind must not be a copy of this record, nor hold both an `open` and a later command.
    fn may_go_back(&self, record: &Record, content: Hash) -> bool {
        let Body::Open(Open { start: true, .. }) = &record.body else { return false };
        let mut left_behind = self.opens.iter().filter(|(seq, _)| *seq >= record.seq);
        self.is_running
            && self.write_starts.contains(&(record.seq.saturating_sub(1), record.prev))
            && left_behind.all(|(seq, open)| *open != content && *seq > self.last_request)
    }

    /// Checks a record's number and its hash of the line before.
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
            self.remarks.add(format!("the gateway crashed, and the log was rotated before it started again: numbers from {seq} on stand twice"));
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
                    self.remarks.add(format!(
                        "the log starts at record {seq}; name the older files too, oldest first"
                    ));
                }
                Ok(())
            }
        }
    }

    /// Checks an `open` record, which begins a file, a run or a key's span.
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
            self.remarks.add(format!("no clean stop before record {seq}: records may be missing there"));
        }
        if self.unsigned > 0 && open.start {
            let count = self.unsigned;
            self.remarks.add(format!("the {count} record(s) before record {seq} had no checkpoint: only their clients' signatures vouch for them"));
        }
        if open.start || open.format > 1 {
            self.unsigned = 0;
        }
        if !std::mem::take(&mut self.covered).is_empty() || open.dropped_bytes.is_some() {
            self.remarks.add(format!(
                "a write was torn before record {seq}, as by a crash; what is whole of it is vouched for"
            ));
        }
        self.keys.take_open(seq, open, self.format, &mut self.remarks)?;
        self.format = open.format;
        Ok(())
    }

    /// Checks a record of format 1, where `open` and `checkpoint` records are signed and vouch for those before them.
    fn check_format_1(&mut self, record: &mut Record) -> Result<(), String> {
        match &record.body {
            _ if !record.covers.is_empty() => return Err("the record was edited".to_owned()),
            Body::Policy { .. } | Body::Map { .. } | Body::ClientKey { .. } | Body::Access { .. } => {
                return Err("format 1 has no such record".to_owned());
            }
            Body::Checkpoint { server_key, .. } if *server_key != self.keys.signer => {
                return Err("the checkpoint is not by the key that opened the log".to_owned());
            }
            Body::Open(_) | Body::Checkpoint { .. } => {
                self.keys.check_signature(&self.keys.signer, record)?;
                let covered = std::mem::take(&mut self.unsigned) as u64;
                self.keys.vouch(record.seq.saturating_sub(covered), record.seq);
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

    /// Checks a record of format 2, where a signed record announces the hashes of those that follow it.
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
                self.keys.check_signature(&self.keys.signer, record)?;
                self.covered = std::mem::take(&mut record.covers).into();
            }
        }
        self.keys.vouch(record.seq, record.seq);
        Ok(())
    }

    /// Whether a later file may still begin before record `seq`.
    pub(crate) fn may_number_again(&self, seq: u64) -> bool {
        self.is_running && self.write_starts.front().is_some_and(|(start, _)| *start < seq)
    }

    /// Returns how many records the last signature announces that are not there.
    pub(crate) fn missing_at_end(&self) -> usize {
        self.covered.len()
    }
}
