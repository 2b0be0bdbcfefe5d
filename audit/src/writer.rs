//! Appends to the audit log, and takes up its chain after a restart, a rotation or a failed write.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use keys::PrivateKey;
use shared::event::{Checkpoint, TimedRole, wall_clock};

use crate::batch::{Batch, Entry, InForce, Settings, Written};
use crate::log_file::{Fate, Head, LogFile, Tail, Trace};
use crate::record::{Body, FORMAT, Hash, MAX_LINE, MAX_UNSIGNED, Open, Record};
use crate::succession::Succession;

/// At most this many requests await their outcome. More than can be outstanding fit, in case outcomes were lost to a
/// stalled disk.
const MAX_OPEN_REQUESTS: usize = 65_536;
/// A policy is recorded in parts of this many bytes. Escaping makes a byte six at most, so each part fits in a line.
const POLICY_PART: usize = MAX_LINE / 8;

/// Writes a log. Its calls wait for the disk, so a gateway makes them on another thread.
#[derive(Default)]
pub struct Writer {
    log: Option<LogFile>,
    trace: Option<Trace>,
    /// The last record that reached the disk.
    head: Head,
    /// The log that holds that record.
    path: Option<PathBuf>,
    /// Records of a failed write, which may be in the file or not.
    unconfirmed: Vec<Head>,
    /// The `seq` of each request that has no outcome yet.
    open_requests: BTreeMap<u64, u64>,
    in_force: Option<InForce>,
    /// Whether the rules in force are on the disk. A failed write may have held new ones.
    is_rules_on_disk: bool,
    succession: Succession,
    /// What went wrong without failing a write, until it is taken.
    warning: Option<String>,
    has_head_failed: bool,
    /// What the next `open` record must tell.
    owed: Findings,
}

/// What was found amiss in the file.
#[derive(Default)]
struct Findings {
    altered: bool,
    dropped_bytes: u64,
}

/// The records of one write.
struct Draft {
    /// The record that the first of them follows.
    after: Head,
    records: Vec<Record>,
}

impl Draft {
    /// Adds a record, and returns its `seq`.
    fn add(&mut self, time: String, body: Body) -> u64 {
        let seq = self.after.seq.saturating_add(self.records.len() as u64 + 1);
        self.records.push(Record {
            seq,
            time,
            body,
            prev: Hash::default(),
            covers: Vec::new(),
            signature: Vec::new(),
            is_verified: false,
        });
        seq
    }

    fn add_rules(&mut self, time: &str, InForce { rules, maps }: &InForce) {
        let sha256 = Hash::of(rules.text.as_bytes());
        self.add_text(time, &rules.text, |part, parts, text| Body::Policy { sha256, part, parts, text });
        for (device, text) in maps.iter() {
            self.add_text(time, text, |part, parts, text| Body::Map {
                device: device.clone(),
                part,
                parts,
                text,
            });
        }
        for (client, key) in &rules.clients {
            self.add(time.to_owned(), Body::ClientKey { client: client.clone(), key: key.spki().to_vec() });
        }
    }

    /// Adds a file's text in parts. `body` is given a part's number, the count of parts, and its text.
    fn add_text(&mut self, time: &str, mut rest: &str, body: impl Fn(usize, usize, String) -> Body) {
        let mut texts = Vec::new();
        while !rest.is_empty() {
            let (text, after) = rest.split_at(rest.floor_char_boundary(POLICY_PART));
            texts.push(text.to_owned());
            rest = after;
        }
        let parts = texts.len();
        for (part, text) in (1..).zip(texts) {
            self.add(time.to_owned(), body(part, parts, text));
        }
    }

    /// Signs the records. Returns their lines, and the head after each.
    ///
    /// The signature comes first, so that whatever part of a write reaches the disk is vouched for.
    fn sign(mut self, key: &PrivateKey) -> io::Result<(Vec<u8>, Vec<Head>)> {
        let mut lines = Vec::new();
        let mut heads = Vec::new();
        let mut head = self.after;
        for group in self.records.chunks_mut(MAX_UNSIGNED + 1) {
            let Some((first, rest)) = group.split_first_mut() else { continue };
            first.prev = head.hash;
            first.covers = rest.iter().map(|record| Hash::of_content(&record.line())).collect();
            first.signature = key.sign(&first.message()).map_err(io::Error::other)?;
            for record in group {
                record.prev = head.hash;
                let line = record.line();
                head = Head { seq: record.seq, hash: Hash::of(&line) };
                heads.push(head);
                lines.extend(line);
                lines.push(b'\n');
            }
        }
        Ok((lines, heads))
    }
}

/// A log that is ready for a write.
struct Prepared {
    log: LogFile,
    draft: Draft,
    /// The rules that the file holds, with the draft.
    rules: Option<InForce>,
}

impl Writer {
    /// Writes a batch. Afterwards all of it is on the disk, or none of it.
    pub fn write(&mut self, batch: Batch) -> Written {
        let latest_rules = batch.entries.iter().rev().find_map(Entry::policy).map(|(_, policy)| policy);
        let was_owed = self.owed.altered;
        let server_key = batch.settings.key.public().fingerprint();
        let key = batch.settings.key.clone();
        if let Some(old) = &batch.settings.predecessor {
            self.succession.hand_over(old, key.public(), self.head.seq);
        }
        let result = self.try_write(batch);
        if result.is_ok() {
            self.succession.prepare_way_back(&key, self.head.seq);
        }
        self.in_force = latest_rules.or(self.in_force.take());
        self.is_rules_on_disk = result.is_ok();
        let found_altered = self.owed.altered && !was_owed;
        if result.is_ok() {
            self.owed = Findings::default();
        }
        let checkpoint =
            |()| Checkpoint { seq: self.head.seq, hash: hex::encode(self.head.hash.0), server_key };
        Written { result: result.map(checkpoint), found_altered }
    }

    fn try_write(&mut self, Batch { settings, entries, gap, reopen, close }: Batch) -> io::Result<()> {
        self.look_for_alterations();
        let is_awaited = entries.iter().any(|entry| matches!(entry, Entry::Request(..)));
        // A log that was moved with its head is not being rotated. Until new settings name its place, it stays open.
        let has_new_settings = entries.iter().any(|entry| entry.policy().is_some());
        let is_on_the_move = !has_new_settings
            && reopen
            && self.log.as_ref().is_some_and(|log| log.path == settings.path && log.is_moved());
        if (reopen && !is_on_the_move) || self.owed.altered {
            self.log = None;
        }
        let Prepared { mut log, mut draft, rules } = match self.log.take() {
            Some(log) => {
                let draft = Draft { after: self.head, records: Vec::new() };
                Prepared { log, draft, rules: self.in_force.clone() }
            }
            None => self.open(&settings, entries.first().and_then(Entry::policy).is_some())?,
        };
        // The `open` record is written by itself, so that a crash can strand it or a command beyond the head, but
        // never both.
        if is_awaited && !draft.records.is_empty() {
            self.append(&mut log, draft, &settings.key, false)?;
            self.path = Some(log.path.clone());
            draft = Draft { after: self.head, records: Vec::new() };
        }
        if let Some(unrecorded_requests) = gap {
            draft.add(wall_clock(), Body::Gap { unrecorded_requests });
        }
        let requests = self.add_entries(&mut draft, entries, rules);
        if close {
            draft.add(
                wall_clock(),
                Body::Checkpoint { stop: true, server_key: settings.key.public().fingerprint() },
            );
        }
        self.append(&mut log, draft, &settings.key, is_awaited)?;
        self.open_requests.extend(requests);
        while self.open_requests.len() > MAX_OPEN_REQUESTS {
            self.open_requests.pop_first();
        }
        self.path = Some(log.path.clone());
        if close {
            self.trace = None;
        } else {
            self.trace = Some(log.trace());
            self.log = Some(log);
        }
        Ok(())
    }

    /// Notes whether something else has changed the file since the last write.
    fn look_for_alterations(&mut self) {
        self.owed.altered |= self.log.as_ref().is_some_and(|log| !log.is_intact());
        match self.trace.as_ref().map(Trace::fate) {
            // A deleted file is let go of, or it would keep the disk full.
            Some(Fate::Deleted) => self.trace = None,
            Some(Fate::Cut) => self.owed.altered = true,
            Some(Fate::Kept) | None => {}
        }
    }

    /// Adds a record for each entry. Returns the `seq` of each new request that has no outcome yet.
    fn add_entries(
        &mut self,
        draft: &mut Draft,
        entries: Vec<Entry>,
        mut recorded_rules: Option<InForce>,
    ) -> BTreeMap<u64, u64> {
        let mut requests = BTreeMap::new();
        for entry in entries {
            match entry {
                Entry::Request(number, time, request) => {
                    requests.insert(number, draft.add(time, Body::Request(request)));
                }
                Entry::Outcome(number, time, outcome, code) => {
                    if let Some(request) =
                        requests.remove(&number).or_else(|| self.open_requests.remove(&number))
                    {
                        draft.add(time, Body::Outcome { request, outcome, code });
                    }
                }
                Entry::Access(time, change, client, timed_role) => {
                    let TimedRole { role, until, purpose } = *timed_role;
                    draft.add(time, Body::Access { change: change.to_owned(), client, role, until, purpose });
                }
                Entry::Gap(unrecorded_requests) => {
                    draft.add(wall_clock(), Body::Gap { unrecorded_requests });
                }
                Entry::Rules(..) | Entry::Policy(..) => {
                    if let Some((time, policy)) = entry.policy()
                        && recorded_rules.as_ref() != Some(&policy)
                    {
                        draft.add_rules(time, &policy);
                        recorded_rules = Some(policy);
                    }
                }
            }
        }
        requests
    }

    fn append(
        &mut self,
        log: &mut LogFile,
        draft: Draft,
        key: &PrivateKey,
        is_awaited: bool,
    ) -> io::Result<()> {
        let (lines, heads) = draft.sign(key)?;
        if let Some(&head) = heads.last() {
            self.unconfirmed = heads;
            log.append(&lines)?;
            let noted = log.note_head(head, is_awaited);
            if let Err(error) = &noted
                && !self.has_head_failed
            {
                self.warning = Some(format!(
                    "the .head file beside the audit log cannot be written: {error}; until it can, do not rotate the log while the gateway is stopped"
                ));
            }
            self.has_head_failed = noted.is_err();
            self.unconfirmed.clear();
            self.head = head;
            self.trace = Some(log.trace());
        }
        Ok(())
    }

    /// Opens the log, and drafts its `open` record. The rules follow that unless `rules_follow` anyway, so that each
    /// file can be read alone.
    fn open(&mut self, settings: &Settings, rules_follow: bool) -> io::Result<Prepared> {
        let (log, Tail { last, dropped_bytes, is_foreign }) = LogFile::open(&settings.path)?;
        let is_same_path = self.path.as_ref() == Some(&settings.path);
        // A write that failed, and could not be taken back, leaves some of its lines or a piece of one.
        let has_failed = !self.unconfirmed.is_empty();
        self.head = last.filter(|last| self.unconfirmed.contains(last)).unwrap_or(self.head);
        // The furthest wins: if records were cut off meanwhile, the chain is to show it.
        let found = [Head::beside(&log.path), last].into_iter().flatten().max_by_key(|head| head.seq);
        let found = found.filter(|found| !is_same_path && found.seq > self.head.seq);
        let after = found.unwrap_or(self.head);
        let start = self.path.is_none() || found.is_some();
        if start {
            self.open_requests.clear();
        } else if last.is_some_and(|last| last != after) {
            if !is_same_path {
                return Err(io::Error::other("it holds older records than the log so far; rename it"));
            }
            self.owed.altered = true;
        }
        self.owed.altered |= is_foreign || (is_same_path && dropped_bytes > 0 && !has_failed);
        self.owed.dropped_bytes += dropped_bytes;
        let server_key = settings.key.public().fingerprint();
        let open = Open {
            format: FORMAT,
            first_in_file: last.is_none(),
            start,
            torn: None,
            dropped_bytes: Some(self.owed.dropped_bytes).filter(|count| *count > 0),
            altered: self.owed.altered,
            handover: self.succession.handover_to(&server_key),
            lost_key: self.succession.lost_before(&server_key),
            server_key,
        };
        let mut draft = Draft { after, records: Vec::new() };
        draft.add(wall_clock(), Body::Open(open));
        let has_rules = last.is_some() && !start && self.is_rules_on_disk;
        if !has_rules && rules_follow {
            return Ok(Prepared { log, draft, rules: None });
        }
        if !has_rules && let Some(rules) = &self.in_force {
            draft.add_rules(&wall_clock(), rules);
        }
        Ok(Prepared { log, draft, rules: self.in_force.clone() })
    }

    /// Returns what has gone wrong since the last call without failing a write.
    pub fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }
}
