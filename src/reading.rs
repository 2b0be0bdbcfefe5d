//! Opens a large input, and tells on standard error how far it has been read once that takes a while.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use files::FileError;
use flate2::read::MultiGzDecoder;

const INTERVAL: Duration = Duration::from_secs(1);
const MEGABYTE: u64 = 1_000_000;
const BUFFER: usize = 64 * 1024;

pub(crate) type Input = BufReader<Box<dyn Read + Send>>;

/// Opens a file, or standard input for `-`, and unpacks gzip. The first `fill_buf` gives enough to tell the format.
pub(crate) fn open(path: &Path) -> Result<Input, FileError> {
    let (file, size): (Box<dyn Read + Send>, _) = if path == "-" {
        (Box::new(io::stdin()), 0)
    } else {
        let file = File::open(path).map_err(|error| FileError::new(path, format!("cannot open: {error}")))?;
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        (Box::new(file), size)
    };
    let unpack = || {
        let mut input =
            with_start(Progress { file, size, read: 0, next: Instant::now() + INTERVAL, has_spoken: false })?;
        if input.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            with_start(MultiGzDecoder::new(input))
        } else {
            Ok(input)
        }
    };
    unpack().map_err(|error: io::Error| FileError::new(path, format!("cannot read: {error}")))
}

/// Buffers a source so that its first read has four bytes. A pipe may bring them one by one.
fn with_start(mut source: impl Read + Send + 'static) -> io::Result<Input> {
    let mut start = Vec::new();
    (&mut source).take(4).read_to_end(&mut start)?;
    Ok(BufReader::with_capacity(BUFFER, Box::new(io::Cursor::new(start).chain(source))))
}

/// A reader that tells how far it has come.
struct Progress {
    file: Box<dyn Read + Send>,
    /// The file's size, or 0 for a pipe.
    size: u64,
    read: u64,
    next: Instant,
    has_spoken: bool,
}

impl Read for Progress {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.read += count as u64;
        if Instant::now() >= self.next {
            self.next = Instant::now() + INTERVAL;
            self.has_spoken = true;
            let share = (self.read * 100).checked_div(self.size).map(|share| format!(", {share}%"));
            crate::progress(&format!("read {} MB{}", self.read / MEGABYTE, share.unwrap_or_default()));
        }
        Ok(count)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.has_spoken {
            crate::progress("done\n");
        }
    }
}
