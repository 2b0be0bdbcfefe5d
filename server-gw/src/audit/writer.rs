//! Appends to the audit log, and takes up its chain after a restart, a rotation or a failed write.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use keys::PrivateKey;
use serde::{Deserialize, Serialize};
use shared::config::open_log;
use shared::event::wall_clock;

use super::AuditSettings;
use super::record::{Body, FORMAT, Hash, MAX_LINE, MAX_UNSIGNED, Outcome, Record, RequestRecord};

/// More than can be outstanding, in case outcomes were lost to a stalled disk.
const MAX_OPEN_REQUESTS: usize = 65_536;

/// Each has the request's number with the gateway, and the time.
pub(super) enum Entry {
    Request(u64, String, Box<RequestRecord>),
    Outcome(u64, String, Outcome, Option<u16>),
}

pub(super) struct Batch {
    pub(super) settings: AuditSettings,
    pub(super) entries: Vec<Entry>,
    pub(super) unrecorded: u64,
    pub(super) reopen: bool,
    pub(super) checkpoint: bool,
    pub(super) close: bool,
}

#[derive(Default)]
pub(super) struct Writer {
    log: Option<Log>,
    /// The last record that reached the disk, and in which log.
    head: Head,
    path: Option<PathBuf>,
    /// Records of a failed write, which may be in the file or not.
    unconfirmed: Vec<Head>,
    /// The file was found other than it was left.
    pub(super) found_altered: bool,
    /// The `seq` of each request that has no outcome yet.
    open_requests: BTreeMap<u64, u64>,
    /// `Some` if a gap record is owed.
    unrecorded: Option<u64>,
}

/// The end of the chain. A copy beside the log carries it over a rotation while the gateway is down.
#[derive(Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
struct Head {
    seq: u64,
    hash: Hash,
}

struct Log {
    path: PathBuf,
    key: PrivateKey,
    file: File,
    length: u64,
    head: Head,
    unsigned: u64,
    staged: Vec<u8>,
    staged_heads: Vec<Head>,
}

/// What a file ends with.
struct Tail {
    last: Option<Head>,
    torn: Option<Hash>,
}

impl Writer {
    /// All of the batch is on the disk afterwards, or none of it.
    pub(super) fn write(&mut self, batch: Batch) -> io::Result<()> {
        if batch.unrecorded > 0 {
            *self.unrecorded.get_or_insert(0) += batch.unrecorded;
        }
        let has_entries = !batch.entries.is_empty();
        let result = self.try_write(batch);
        match result {
            Ok(()) => self.unrecorded = None,
            Err(_) if has_entries => drop(self.unrecorded.get_or_insert(0)),
            Err(_) => {}
        }
        result
    }

    fn try_write(&mut self, batch: Batch) -> io::Result<()> {
        if let Some(mut old) = self.log.take_if(|log| batch.reopen || !log.is_intact()) {
            if old.is_intact() {
                // If this fails, the next file's first record vouches for the old one's end instead.
                drop(old.checkpoint(false).and_then(|()| self.commit(&mut old)));
            } else {
                self.found_altered = true;
            }
        }
        let mut log = self.log.take().map_or_else(|| self.open(&batch.settings), Ok)?;
        if let Some(unrecorded_requests) = self.unrecorded {
            log.stage(wall_clock(), Body::Gap { unrecorded_requests })?;
        }
        let mut recorded = BTreeMap::new();
        for entry in batch.entries {
            match entry {
                Entry::Request(number, time, request) => {
                    recorded.insert(number, log.stage(time, Body::Request(request))?);
                }
                Entry::Outcome(number, time, outcome, code) => {
                    if let Some(request) =
                        recorded.remove(&number).or_else(|| self.open_requests.remove(&number))
                    {
                        log.stage(time, Body::Outcome { request, outcome, code })?;
                    }
                }
            }
        }
        if batch.checkpoint || batch.close || self.unrecorded.is_some() {
            log.checkpoint(batch.close)?;
        }
        self.commit(&mut log)?;
        self.open_requests.extend(recorded);
        while self.open_requests.len() > MAX_OPEN_REQUESTS {
            self.open_requests.pop_first();
        }
        self.log = (!batch.close).then_some(log);
        Ok(())
    }

    fn open(&mut self, settings: &AuditSettings) -> io::Result<Log> {
        let (mut log, Tail { last, torn }) = Log::open(settings)?;
        let start = self.path.as_ref() != Some(&settings.path);
        if start {
            let beside = std::fs::read(head_path(&settings.path)).ok();
            let beside = beside.and_then(|text| serde_json::from_slice(&text).ok());
            // The furthest wins: if records were cut off meanwhile, the chain is to show it.
            let heads = [Some(self.head), beside, last].into_iter().flatten();
            log.head = heads.max_by_key(|head| head.seq).unwrap_or_default();
        } else {
            // The next signature vouches for all before it, so it must follow only what was written here.
            self.head = last.filter(|last| self.unconfirmed.contains(last)).unwrap_or(self.head);
            self.found_altered |= last.is_some_and(|last| last != self.head);
            log.head = self.head;
        }
        let (first_in_file, server_key) = (last.is_none(), settings.key.public().fingerprint());
        log.stage(wall_clock(), Body::Open { format: FORMAT, first_in_file, start, torn, server_key })?;
        Ok(log)
    }

    fn commit(&mut self, log: &mut Log) -> io::Result<()> {
        self.unconfirmed = std::mem::take(&mut log.staged_heads);
        log.commit()?;
        self.unconfirmed.clear();
        (self.head, self.path) = (log.head, Some(log.path.clone()));
        Ok(())
    }
}

impl Log {
    fn open(settings: &AuditSettings) -> io::Result<(Self, Tail)> {
        let mut file = open_log(&settings.path)?;
        file.try_lock().map_err(|_| io::Error::other("another gateway writes to this file"))?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let length = file.metadata()?.len();
        let mut tail = Vec::new();
        file.seek(SeekFrom::Start(length.saturating_sub(2 * MAX_LINE as u64)))?;
        file.read_to_end(&mut tail)?;
        let staged = if tail.last().is_some_and(|last| *last != b'\n') { vec![b'\n'] } else { Vec::new() };
        tail.extend(&staged);
        let (last, torn) = last_record(&tail);
        let (path, key, head) = (settings.path.clone(), settings.key.clone(), Head::default());
        let log = Self { path, key, file, length, head, unsigned: 0, staged, staged_heads: Vec::new() };
        // A new file is not on the disk until its folder is.
        drop(
            log.path.parent().map(|folder| File::open(folder.join(".")).and_then(|folder| folder.sync_all())),
        );
        Ok((log, Tail { last, torn: (!torn.is_empty()).then(|| Hash::of(torn)) }))
    }

    /// False once the file has been truncated or deleted under us.
    fn is_intact(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| {
            #[cfg(unix)]
            if std::os::unix::fs::MetadataExt::nlink(&metadata) == 0 {
                return false;
            }
            metadata.len() == self.length
        })
    }

    /// Returns the record's `seq`.
    fn stage(&mut self, time: String, body: Body) -> io::Result<u64> {
        let seq = self.head.seq.saturating_add(1);
        let mut record = Record { seq, time, body, prev: self.head.hash, signature: Vec::new() };
        self.unsigned += 1;
        if record.signer().is_some() {
            record.signature = self.key.sign(&record.message()).map_err(io::Error::other)?;
            self.unsigned = 0;
        }
        let line = record.line();
        self.head = Head { seq, hash: Hash::of(&line) };
        self.staged.extend(line.into_iter().chain([b'\n']));
        self.staged_heads.push(self.head);
        if self.unsigned >= MAX_UNSIGNED {
            self.checkpoint(false)?;
        }
        Ok(seq)
    }

    fn checkpoint(&mut self, stop: bool) -> io::Result<()> {
        if self.unsigned > 0 || stop {
            self.stage(wall_clock(), Body::Checkpoint { stop, server_key: self.key.public().fingerprint() })?;
        }
        Ok(())
    }

    /// After a failure the log must be opened anew.
    fn commit(&mut self) -> io::Result<()> {
        let staged = std::mem::take(&mut self.staged);
        self.file
            .write_all(&staged)
            .and_then(|()| self.file.sync_data())
            .inspect_err(|_| drop(self.file.set_len(self.length)))?;
        self.length += staged.len() as u64;
        // Overwritten in place, with padding, because truncating would cost a second wait for the disk.
        let head = format!("{:<120}\n", serde_json::to_string(&self.head)?);
        let beside = File::options().write(true).create(true).truncate(false).open(head_path(&self.path));
        drop(beside.and_then(|mut beside| beside.write_all(head.as_bytes())));
        Ok(())
    }
}

fn head_path(log: &Path) -> PathBuf {
    log.with_added_extension("head")
}

/// The last whole record, and the bytes after it.
fn last_record(tail: &[u8]) -> (Option<Head>, &[u8]) {
    let mut torn_at = tail.len();
    for line in tail.split_inclusive(|byte| *byte == b'\n').rev() {
        let text = line.strip_suffix(b"\n").unwrap_or(line);
        if let Some(record) = Record::parse(text) {
            return (
                Some(Head { seq: record.seq, hash: Hash::of(text) }),
                tail.get(torn_at..).unwrap_or_default(),
            );
        }
        torn_at -= line.len();
    }
    (None, tail)
}
