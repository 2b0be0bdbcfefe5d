//! Appends to the audit log, and takes up its chain after a restart, a rotation or a failed write.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use files::Name;
use keys::{PrivateKey, PublicKey};
use shared::event::{Checkpoint, Term, wall_clock};

use crate::log_file::{Head, LogFile, Tail, Trace};
use crate::record::{Body, FORMAT, Hash, MAX_LINE, MAX_UNSIGNED, Open, Outcome, Record};
use crate::request::RequestRecord;
use crate::succession::Succession;

/// More than can be outstanding, in case outcomes were lost to a stalled disk.
const MAX_OPEN_REQUESTS: usize = 65_536;
/// Escaping makes a byte six at most.
const POLICY_PART: usize = MAX_LINE / 8;

#[derive(Clone)]
pub struct Settings {
    pub path: PathBuf,
    pub key: PrivateKey,
    /// The key that `key` has replaced in the running gateway. Links that it made may still bring commands.
    pub predecessor: Option<PrivateKey>,
}

/// A policy as it is in force.
#[derive(PartialEq)]
pub struct Rules {
    pub text: String,
    pub clients: Vec<(Name, PublicKey)>,
}

/// Each has its time, and a request's number with the gateway.
pub enum Entry {
    Request(u64, String, Box<RequestRecord>),
    Outcome(u64, String, Outcome, Option<u16>),
    Rules(String, Arc<Rules>),
    Access(String, &'static str, Name, Box<Term>),
    /// Entries were lost here, and so many requests went on without a record.
    Gap(u64),
}

pub struct Batch {
    pub settings: Settings,
    pub entries: Vec<Entry>,
    /// `Some` if entries were lost: how many requests went on without a record.
    pub gap: Option<u64>,
    pub reopen: bool,
    pub close: bool,
}

pub struct Written {
    /// The log's end. After an error, none of the batch counts as written.
    pub result: io::Result<Checkpoint>,
    /// The log was found other than it was left.
    pub found_altered: bool,
}

#[derive(Default)]
pub struct Writer {
    log: Option<LogFile>,
    trace: Option<Trace>,
    /// The last record that reached the disk, and in which log.
    head: Head,
    path: Option<PathBuf>,
    /// Records of a failed write, which may be in the file or not.
    unconfirmed: Vec<Head>,
    /// The `seq` of each request that has no outcome yet.
    open_requests: BTreeMap<u64, u64>,
    in_force: Option<Arc<Rules>>,
    /// False after a failed write, which may have held new rules.
    is_rules_on_disk: bool,
    succession: Succession,
    /// What went wrong without failing a write, until it is taken.
    warning: Option<String>,
    has_head_failed: bool,
    /// What the next `open` record must tell.
    owed: Findings,
}

#[derive(Default)]
struct Findings {
    altered: bool,
    dropped_bytes: u64,
}

/// The records of one write.
struct Draft {
    after: Head,
    records: Vec<Record>,
}

impl Draft {
    /// Returns the record's `seq`.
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

    fn add_rules(&mut self, time: &str, rules: &Rules) {
        let (sha256, mut rest, mut texts) =
            (Hash::of(rules.text.as_bytes()), rules.text.as_str(), Vec::new());
        while !rest.is_empty() {
            let (text, after) = rest.split_at(rest.floor_char_boundary(POLICY_PART));
            texts.push(text.to_owned());
            rest = after;
        }
        let parts = texts.len();
        for (part, text) in (1..).zip(texts) {
            self.add(time.to_owned(), Body::Policy { sha256, part, parts, text });
        }
        for (client, key) in &rules.clients {
            self.add(time.to_owned(), Body::ClientKey { client: client.clone(), key: key.spki().to_vec() });
        }
    }

    /// The lines, and the head after each. The signature comes first, so that whatever part of a
    /// write reaches the disk is vouched for.
    fn sign(mut self, key: &PrivateKey) -> io::Result<(Vec<u8>, Vec<Head>)> {
        let (mut lines, mut heads, mut head) = (Vec::new(), Vec::new(), self.after);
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
                lines.extend(line.into_iter().chain([b'\n']));
            }
        }
        Ok((lines, heads))
    }
}

impl Writer {
    /// All of the batch is on the disk afterwards, or none of it.
    pub fn write(&mut self, batch: Batch) -> Written {
        let is_rules =
            |entry: &Entry| if let Entry::Rules(_, rules) = entry { Some(rules.clone()) } else { None };
        let (latest, was_owed) = (batch.entries.iter().rev().find_map(is_rules), self.owed.altered);
        let server_key = batch.settings.key.public().fingerprint();
        let key = batch.settings.key.clone();
        if let Some(old) = &batch.settings.predecessor {
            self.succession.hand_over(old, key.public(), self.head.seq);
        }
        let result = self.try_write(batch);
        if result.is_ok() {
            self.succession.prepare_way_back(&key, self.head.seq);
        }
        self.in_force = latest.or(self.in_force.take());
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
        self.owed.altered |= self.log.as_ref().is_some_and(|log| !log.is_intact());
        // A deleted file is let go of, or it would keep the disk full.
        self.trace.take_if(|trace| trace.was_cut().is_none());
        self.owed.altered |= self.trace.as_ref().and_then(Trace::was_cut) == Some(true);
        let is_awaited = entries.iter().any(|entry| matches!(entry, Entry::Request(..)));
        // A log that was moved with its head is not being rotated. Until new settings name its place, it stays open.
        let has_new_settings = entries.iter().any(|entry| matches!(entry, Entry::Rules(..)));
        let is_on_the_move = !has_new_settings
            && reopen
            && self.log.as_ref().is_some_and(|log| log.path == settings.path && log.is_moved());
        if (reopen && !is_on_the_move) || self.owed.altered {
            self.log = None;
        }
        let (mut log, mut draft, mut recorded_rules) = match self.log.take() {
            Some(log) => (log, Draft { after: self.head, records: Vec::new() }, self.in_force.clone()),
            None => self.open(&settings, matches!(entries.first(), Some(Entry::Rules(..))))?,
        };
        // So a crash can strand an `open` record or a command beyond the head, but never both.
        if is_awaited && !draft.records.is_empty() {
            self.append(&mut log, draft, &settings.key, false)?;
            self.path = Some(log.path.clone());
            draft = Draft { after: self.head, records: Vec::new() };
        }
        if let Some(unrecorded_requests) = gap {
            draft.add(wall_clock(), Body::Gap { unrecorded_requests });
        }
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
                Entry::Access(time, change, client, term) => {
                    let Term { role, until, purpose } = *term;
                    draft.add(time, Body::Access { change: change.to_owned(), client, role, until, purpose });
                }
                Entry::Gap(unrecorded_requests) => {
                    _ = draft.add(wall_clock(), Body::Gap { unrecorded_requests })
                }
                Entry::Rules(_, rules) if recorded_rules.as_ref() == Some(&rules) => {}
                Entry::Rules(time, rules) => draft.add_rules(&time, recorded_rules.insert(rules)),
            }
        }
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
        self.trace = (!close).then(|| log.trace());
        (self.path, self.log) = (Some(log.path.clone()), (!close).then_some(log));
        Ok(())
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
            if let (Err(error), false) = (&noted, self.has_head_failed) {
                self.warning = Some(format!(
                    "the .head file beside the audit log cannot be written: {error}; until it can, do not rotate the log while the gateway is stopped"
                ));
            }
            self.has_head_failed = noted.is_err();
            self.unconfirmed.clear();
            (self.head, self.trace) = (head, Some(log.trace()));
        }
        Ok(())
    }

    /// Also gives the rules that the file will hold so far. Each file has them, so that it can be read alone.
    fn open(
        &mut self,
        settings: &Settings,
        rules_follow: bool,
    ) -> io::Result<(LogFile, Draft, Option<Arc<Rules>>)> {
        let (log, Tail { last, dropped_bytes, is_foreign }) = LogFile::open(&settings.path)?;
        let is_same_path = self.path.as_ref() == Some(&settings.path);
        // A write that failed, and could not be taken back, leaves some of its lines or a piece of one.
        let has_failed = !self.unconfirmed.is_empty();
        self.head = last.filter(|last| self.unconfirmed.contains(last)).unwrap_or(self.head);
        // The furthest wins: if records were cut off meanwhile, the chain is to show it.
        let found = [log.head_beside(), last].into_iter().flatten().max_by_key(|head| head.seq);
        let found = found.filter(|found| !is_same_path && found.seq > self.head.seq);
        let (after, start) = (found.unwrap_or(self.head), self.path.is_none() || found.is_some());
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
        let is_recorded = last.is_some() && !start && self.is_rules_on_disk;
        let rules = self.in_force.clone().filter(|_| is_recorded || !rules_follow);
        if let Some(rules) = rules.as_ref().filter(|_| !is_recorded) {
            draft.add_rules(&wall_clock(), rules);
        }
        Ok((log, draft, rules))
    }

    /// Returns what has gone wrong since the last call without failing a write.
    pub fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }
}
