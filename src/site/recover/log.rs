//! Prepares the audit log, so that what the new gateway writes verifies.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use audit::recovery;
use shared::event::Checkpoint;

use super::evidence::Evidence;

/// How the new gateway takes up the log.
pub(super) enum Continuation {
    /// Nothing is left of the log, so it begins at record 1.
    Afresh,
    /// The copy holds all that is known to have been written, and the gateway appends to it.
    Append { last: u64 },
    /// A new file begins after the last record that is known of. To append would give two records one number.
    NewFile { after: Checkpoint, end_of_copy: Option<u64> },
}

impl Continuation {
    /// Decides how a gateway with this key goes on.
    pub(super) fn choose(log: &Path, evidence: &Evidence, own_key: &str) -> Self {
        let copy = evidence.end_of_copy.as_ref();
        let known = [recovery::head_beside(log), evidence.last_witnessed.clone(), copy.cloned()];
        let Some(after) = known.into_iter().flatten().max_by_key(|record| record.seq) else {
            return Self::Afresh;
        };
        // A retired key may not sign in the same chain again.
        if copy.is_some_and(|copy| copy.seq == after.seq && copy.server_key == own_key)
            && !evidence.is_copy_disputed
        {
            return Self::Append { last: after.seq };
        }
        Self::NewFile { after, end_of_copy: copy.map(|copy| copy.seq) }
    }

    /// Says what will happen to the log.
    pub(super) fn describe(&self) -> String {
        match self {
            Self::Afresh => "Nothing is left of the audit log, so it begins anew. It will not agree with a witness of the old one.".to_owned(),
            Self::Append { last } => format!("The audit log goes on after record {last}."),
            Self::NewFile { after, end_of_copy: None } => {
                format!("The audit log is not here. A new file goes on after record {}.", after.seq)
            }
            Self::NewFile { after, end_of_copy: Some(end) } if *end < after.seq => format!(
                "The copy of the audit log LACKS records {} to {}. It is set aside, and a new file goes on after them.",
                end + 1,
                after.seq
            ),
            Self::NewFile { after, end_of_copy: Some(_) } => format!(
                "The copy of the audit log differs from the witness, or ends under another key. It is set aside, and a new file goes on after record {}.",
                after.seq
            ),
        }
    }

    /// Does that. Returns the folder that now holds the old files, if any were moved.
    pub(super) fn prepare(&self, log: &Path) -> anyhow::Result<Option<PathBuf>> {
        let Self::NewFile { after, .. } = self else { return Ok(None) };
        // The head comes first. If this is cut off, running it again then still finds the last record.
        write_head(log, after)
            .with_context(|| format!("cannot write {}", recovery::head_path(log).display()))?;
        let old = old_files(log)?;
        if old.is_empty() {
            return Ok(None);
        }
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let folder = log.with_file_name(format!("before-{}", time.replace(['-', ':'], "")));
        std::fs::create_dir(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        for path in old {
            let moved = folder.join(path.file_name().unwrap_or_default());
            std::fs::rename(&path, moved).with_context(|| format!("cannot move {}", path.display()))?;
        }
        Ok(Some(folder))
    }
}

/// Returns the log's rotated files, such as `audit.jsonl-20270301` or `audit.jsonl.1`, and last the log itself.
pub(super) fn old_files(log: &Path) -> std::io::Result<Vec<PathBuf>> {
    let name = log.file_name().unwrap_or_default().to_string_lossy();
    let mut files = Vec::new();
    for entry in log.with_file_name(".").read_dir()? {
        let entry_name = entry?.file_name();
        let text = entry_name.to_string_lossy();
        let suffix = text.strip_prefix(&*name).and_then(|suffix| suffix.strip_prefix(['-', '.']));
        if suffix.is_some_and(|suffix| suffix.starts_with(|first: char| first.is_ascii_digit())) {
            files.push(log.with_file_name(&entry_name));
        }
    }
    if log.exists() {
        files.push(log.to_owned());
    }
    Ok(files)
}

/// Writes the file that carries the chain. It gets its folder's owner, because the gateway must overwrite it.
fn write_head(log: &Path, after: &Checkpoint) -> std::io::Result<()> {
    let folder = log.with_file_name(".");
    let mut file = tempfile::NamedTempFile::new_in(&folder)?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        let owner = folder.metadata()?;
        drop(fchown(file.as_file(), Some(owner.uid()), Some(owner.gid())));
    }
    file.write_all(recovery::head_text(after)?.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(recovery::head_path(log))?;
    File::open(folder)?.sync_all()
}
