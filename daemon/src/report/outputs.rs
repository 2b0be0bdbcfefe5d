//! The local destinations of events: standard error, and a file of JSON lines.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::config::open_log;
use shared::event::Stamped;

use super::sink::{Output, Writing, blocking};

/// The process's standard error. For a Windows service, which has none, the Event Log stands in.
pub(super) struct StandardError;

impl Output for StandardError {
    fn write(&mut self, event: Arc<Stamped>) -> Writing<'_> {
        Box::pin(blocking(move || {
            #[cfg(windows)]
            if let Some(result) = super::event_log::log_event(&event.event) {
                return result;
            }
            match io::stderr().write_all(format!("{} {}\n", event.time, event.event).as_bytes()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
                result => result,
            }
        }))
    }
}

/// The file that `events` names.
pub(super) struct EventFile {
    path: PathBuf,
    file: Option<File>,
}

impl EventFile {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, file: None }
    }
}

/// Opens the file, and ends a line that a crash or a full disk cut short, so that it does not spoil the next.
fn open(path: &Path) -> io::Result<File> {
    let mut file = open_log(path)?;
    let mut last = [0];
    let has_last = file.metadata()?.is_file()
        && file.seek(SeekFrom::End(-1)).is_ok()
        && file.read_exact(&mut last).is_ok();
    if has_last && last != *b"\n" {
        file.write_all(b"\n")?;
    }
    Ok(file)
}

impl Output for EventFile {
    fn write(&mut self, event: Arc<Stamped>) -> Writing<'_> {
        let file = self.file.take();
        let path = self.path.clone();
        let write = move || {
            let mut line = serde_json::to_vec(&*event)?;
            line.push(b'\n');
            let mut file = match file {
                Some(file) => file,
                None => open(&path)?,
            };
            file.write_all(&line)?;
            Ok(file)
        };
        Box::pin(async {
            self.file = Some(blocking(write).await?);
            Ok(())
        })
    }

    /// Closes the file on another thread, because closing can hang as writing can.
    fn reopen(&mut self) {
        if let (Some(file), Ok(background)) = (self.file.take(), console::background()) {
            background.spawn_blocking(move || drop(file));
        }
    }
}

impl Drop for EventFile {
    fn drop(&mut self) {
        self.reopen();
    }
}
