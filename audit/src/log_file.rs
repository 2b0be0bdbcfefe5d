//! An open log: what it ended with, and appending to it so that a write is whole or absent.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use shared::config::open_log;

use crate::lines::{is_unfinished, without_zeros};
use crate::record::{Hash, MAX_LINE, Record};

/// The end of the chain. A copy beside the log carries it over a rotation while the gateway is down.
#[derive(Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) seq: u64,
    pub(crate) hash: Hash,
}

impl Head {
    /// Reads the chain's end from the file beside a log.
    pub(crate) fn beside(log: &Path) -> Option<Self> {
        let beside = File::open(head_path(log)).ok()?;
        serde_json::from_reader(io::BufReader::new(beside.take(1024))).ok()
    }

    /// Returns the text of that file. It has padding, and is overwritten in place, because truncating would cost a
    /// second wait for the disk.
    pub(crate) fn text(self) -> io::Result<String> {
        Ok(format!("{:<120}\n", serde_json::to_string(&self)?))
    }
}

/// A log that is open and locked.
pub(crate) struct LogFile {
    pub(crate) path: PathBuf,
    file: Arc<File>,
    length: u64,
    /// Whether its last line lacks the line feed.
    is_open_ended: bool,
}

/// The file as the last good write left it. It outlives a failure, after which the log is opened anew.
pub(crate) struct Trace {
    file: Arc<File>,
    length: u64,
}

/// What a file was found to end with.
pub(crate) struct Tail {
    /// The last whole record.
    pub(crate) last: Option<Head>,
    /// The length of an unfinished line, which has been cut off.
    pub(crate) dropped_bytes: u64,
    /// Whether it ends in something that no gateway wrote. That stays, as evidence.
    pub(crate) is_foreign: bool,
}

/// What has become of a file since its last good write.
#[derive(PartialEq)]
pub(crate) enum Fate {
    Kept,
    Cut,
    Deleted,
}

impl LogFile {
    /// Opens and locks a log, and cuts off a line that a crash left unfinished.
    pub(crate) fn open(path: &Path) -> io::Result<(Self, Tail)> {
        let mut file = open_log(path)?;
        file.try_lock().map_err(|_| io::Error::other("another gateway writes to this file"))?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut length = file.metadata()?.len();
        let mut end = Vec::new();
        let start = file.seek(SeekFrom::Start(length.saturating_sub(2 * MAX_LINE as u64)))?;
        (&mut file).take(length - start).read_to_end(&mut end)?;
        let (last, after) = last_record(without_zeros(&end));
        let is_torn = is_unfinished(after) && (last.is_some() || start == 0);
        let kept = if is_torn { without_zeros(&end).len() - after.len() } else { end.len() };
        let dropped_bytes = (end.len() - kept) as u64;
        if dropped_bytes > 0 {
            length -= dropped_bytes;
            file.set_len(length)?;
            end.truncate(kept);
        }
        // A new file is not on the disk until its folder is.
        if let Some(folder) = path.parent() {
            drop(File::open(folder.join(".")).and_then(|folder| folder.sync_all()));
        }
        let is_open_ended = end.last().is_some_and(|last| *last != b'\n');
        let log = Self { path: path.to_owned(), file: Arc::new(file), length, is_open_ended };
        Ok((log, Tail { last, dropped_bytes, is_foreign: !is_torn }))
    }

    pub(crate) fn trace(&self) -> Trace {
        Trace { file: self.file.clone(), length: self.length }
    }

    /// Whether the file still exists, with the length that the last write left.
    pub(crate) fn is_intact(&self) -> bool {
        length_of(&self.file) == Some(self.length)
    }

    /// Whether neither the log nor its head is at its path any more.
    pub(crate) fn is_moved(&self) -> bool {
        !self.path.exists() && !head_path(&self.path).exists()
    }

    /// Appends lines, and waits until they are on the disk. After a failure the log must be opened anew.
    pub(crate) fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let line_feed: &[u8] = if std::mem::take(&mut self.is_open_ended) { b"\n" } else { b"" };
        let bytes = [line_feed, lines].concat();
        if let Err(error) = self.file.write_all(&bytes).and_then(|()| self.file.sync_data()) {
            drop(self.file.set_len(self.length));
            return Err(error);
        }
        self.length += bytes.len() as u64;
        Ok(())
    }

    /// Writes the chain's end beside the log. While a command `is_awaited`, it does not wait for the disk.
    pub(crate) fn note_head(&self, head: Head, is_awaited: bool) -> io::Result<()> {
        if self.is_moved() {
            return Ok(());
        }
        let mut beside =
            File::options().write(true).create(true).truncate(false).open(head_path(&self.path))?;
        beside.write_all(head.text()?.as_bytes())?;
        if is_awaited { Ok(()) } else { beside.sync_data() }
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        // A trace keeps the file open, so closing would not release the lock.
        drop(self.file.unlock());
    }
}

impl Trace {
    pub(crate) fn fate(&self) -> Fate {
        match length_of(&self.file) {
            None => Fate::Deleted,
            Some(length) if length < self.length => Fate::Cut,
            Some(_) => Fate::Kept,
        }
    }
}

/// Returns a file's length, or `None` if it has been deleted.
fn length_of(file: &File) -> Option<u64> {
    let metadata = file.metadata().ok()?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::nlink(&metadata) == 0 {
        return None;
    }
    Some(metadata.len())
}

/// Returns the path of the file that carries a log's chain over a rotation.
pub fn head_path(log: &Path) -> PathBuf {
    log.with_added_extension("head")
}

/// Returns the last whole record, and the bytes after it.
fn last_record(end: &[u8]) -> (Option<Head>, &[u8]) {
    let mut after = end.len();
    for line in end.split_inclusive(|byte| *byte == b'\n').rev() {
        let text = line.strip_suffix(b"\n").unwrap_or(line);
        if let Some(record) = Record::parse(text) {
            return (
                Some(Head { seq: record.seq, hash: Hash::of(text) }),
                end.get(after..).unwrap_or_default(),
            );
        }
        after -= line.len();
    }
    (None, end)
}
