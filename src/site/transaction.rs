//! Writes several files as one: all of them, or none.
//!
//! Everything is first written under other names, and then renamed into place. A journal lists the
//! renames meanwhile, so that the next command can finish them after a kill or a power cut.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

const JOURNAL: &str = ".modbus-s-change";
const STAGING_PREFIX: &str = ".modbus-s-new-";
/// What has been staged for longer than this is left over from a command that was killed.
const STALE_AFTER: Duration = Duration::from_secs(600);

/// One rename.
#[derive(Serialize, Deserialize)]
struct Step {
    from: PathBuf,
    to: PathBuf,
    /// The bytes that `to` must still hold, in hex. With `None` it must not exist.
    expected: Option<String>,
}

/// Renames that have been prepared. Dropping it removes all that was staged.
#[derive(Default)]
pub(super) struct Transaction {
    steps: Vec<Step>,
    stages: Vec<tempfile::TempDir>,
}

impl Step {
    fn is_possible(&self) -> bool {
        match &self.expected {
            Some(expected) => std::fs::read(&self.to).is_ok_and(|bytes| hex::encode(bytes) == *expected),
            None => self.to.symlink_metadata().is_err(),
        }
    }

    fn take(&self) -> anyhow::Result<()> {
        std::fs::rename(&self.from, &self.to)
            .with_context(|| format!("cannot write {}", self.to.display()))?;
        sync_folder(&self.to);
        Ok(())
    }
}

impl Transaction {
    /// Returns a free path on the same disk as `path`.
    fn stage_beside(&mut self, path: &Path) -> std::io::Result<PathBuf> {
        let folder = path.with_file_name(".");
        remove_stale(&folder);
        let stage = tempfile::Builder::new().prefix(STAGING_PREFIX).tempdir_in(folder)?;
        let staged = stage.path().join("new");
        self.stages.push(stage);
        Ok(staged)
    }

    /// Prepares to put `bytes` in the place of `expected`. The file keeps its owner and its mode.
    pub(super) fn replace(&mut self, path: &Path, expected: &[u8], bytes: &[u8]) -> anyhow::Result<()> {
        let mut prepare = || -> std::io::Result<Step> {
            let to = path.canonicalize()?;
            let from = self.stage_beside(&to)?;
            write_like(&to, &from, bytes)?;
            Ok(Step { from, to, expected: Some(hex::encode(expected)) })
        };
        let step = prepare().with_context(|| format!("cannot write {}", path.display()))?;
        self.steps.push(step);
        Ok(())
    }

    /// Prepares a new file or folder, which `write` makes at the path that it is given.
    pub(super) fn create(
        &mut self,
        path: &Path,
        write: impl FnOnce(&Path) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let cannot = || format!("cannot create {}", path.display());
        let to = std::path::absolute(path).with_context(cannot)?;
        std::fs::create_dir_all(to.parent().unwrap_or(&to)).with_context(cannot)?;
        let from = self.stage_beside(&to).with_context(cannot)?;
        write(&from)?;
        self.steps.push(Step { from, to, expected: None });
        Ok(())
    }

    /// Returns where a new file lies until the commit.
    pub(super) fn staged(&self, path: &Path) -> Option<&Path> {
        let to = std::path::absolute(path).ok()?;
        self.steps.iter().find(|step| step.to == to).map(|step| step.from.as_path())
    }

    /// Prepares to remove a file or a folder.
    pub(super) fn remove(&mut self, path: &Path) -> anyhow::Result<()> {
        let from = std::path::absolute(path)?;
        let to = self.stage_beside(&from).with_context(|| format!("cannot remove {}", path.display()))?;
        self.steps.push(Step { from, to, expected: None });
        Ok(())
    }

    /// Takes all steps in order, unless one of the files has been changed meanwhile. `folder` holds the journal.
    pub(super) fn commit(mut self, folder: &Path) -> anyhow::Result<()> {
        // One rename needs no journal, and a revocation then leaves another command's alone.
        if let [step] = &self.steps[..] {
            expect_possible(&self.steps)?;
            return step.take();
        }
        let journal = folder.join(JOURNAL);
        let mut record = tempfile::NamedTempFile::with_prefix_in(STAGING_PREFIX, folder)?;
        record.write_all(&serde_json::to_vec(&self.steps)?)?;
        record.as_file().sync_all()?;
        // This is as late as can be, since an editor takes no lock.
        expect_possible(&self.steps)?;
        record.persist(&journal)?;
        sync_folder(&journal);
        if let Err(error) = self.steps.iter().try_for_each(Step::take) {
            for stage in &mut self.stages {
                stage.disable_cleanup(true);
            }
            return Err(
                error.context("the change is half written; mend the cause, and the next command finishes it")
            );
        }
        std::fs::remove_file(&journal).with_context(|| format!("cannot remove {}", journal.display()))
    }
}

fn expect_possible(steps: &[Step]) -> anyhow::Result<()> {
    match steps.iter().find(|step| !step.is_possible()) {
        Some(step) => {
            bail!("{} was changed meanwhile, so nothing was written; run this again", step.to.display())
        }
        None => Ok(()),
    }
}

/// Finishes a transaction that was cut off. Returns the files that it has written.
pub(super) fn recover(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let journal = folder.join(JOURNAL);
    let unclear = || {
        format!(
            "{} tells of a change that was cut off; check the site's files, and remove it",
            journal.display()
        )
    };
    let file = match File::open(&journal) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened.with_context(unclear)?,
    };
    // Whoever wrote the journal chooses what is renamed, and must not gain another user's rights by that.
    if !is_own(&file, folder) {
        bail!(unclear());
    }
    let mut steps: Vec<Step> =
        serde_json::from_reader(std::io::BufReader::new(file)).with_context(unclear)?;
    let stages: Vec<_> =
        steps.iter().flat_map(|step| [&step.from, &step.to]).filter_map(|path| stage_of(path)).collect();
    steps.retain(|step| step.from.symlink_metadata().is_ok());
    if !steps.iter().all(Step::is_possible) {
        bail!(unclear());
    }
    steps.iter().try_for_each(Step::take)?;
    std::fs::remove_file(&journal).with_context(unclear)?;
    for stage in stages {
        drop(std::fs::remove_dir_all(stage));
    }
    Ok(steps.into_iter().map(|step| step.to).filter(|path| stage_of(path).is_none()).collect())
}

/// Returns the staging folder that holds `path`, if one does.
fn stage_of(path: &Path) -> Option<PathBuf> {
    let folder = path.parent()?;
    let is_stage = folder.file_name()?.to_string_lossy().starts_with(STAGING_PREFIX);
    if is_stage { Some(folder.to_owned()) } else { None }
}

/// Whether a file has the owner that a new one in `folder` would have.
#[cfg(unix)]
fn is_own(file: &File, folder: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let owner = |file: &File| file.metadata().map(|metadata| metadata.uid()).ok();
    tempfile::tempfile_in(folder).is_ok_and(|own| owner(&own).is_some() && owner(&own) == owner(file))
}

#[cfg(not(unix))]
fn is_own(_: &File, _: &Path) -> bool {
    true
}

/// Writes a new file with the owner and the mode of `model`.
pub(super) fn write_like(model: &Path, path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let old = model.metadata()?;
    let mut options = File::options();
    // Nobody else may open it before it has its mode, because it may be for a private key.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(path)?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        if old.nlink() > 1 {
            crate::warn(format_args!("{} has other hard links, which keep the old text", model.display()));
        }
        fchown(&file, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(&file, None, Some(old.gid())))?;
    }
    file.set_permissions(old.permissions())?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Makes the last rename in a file's folder survive a power cut.
fn sync_folder(file: &Path) {
    drop(File::open(file.with_file_name(".")).and_then(|folder| folder.sync_all()));
}

/// Removes what killed commands have left, which may hold a private key that was never used.
fn remove_stale(folder: &Path) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let age = entry
            .metadata()
            .and_then(|metadata| metadata.modified())
            .ok()
            .and_then(|time| time.elapsed().ok());
        if entry.file_name().to_string_lossy().starts_with(STAGING_PREFIX)
            && age.is_some_and(|age| age > STALE_AFTER)
        {
            drop(std::fs::remove_dir_all(entry.path()).or_else(|_| std::fs::remove_file(entry.path())));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prepared(folder: &Path) -> Transaction {
        let mut transaction = Transaction::default();
        transaction.create(&folder.join("c"), |path| Ok(std::fs::write(path, "new")?)).unwrap();
        for name in ["a", "b"] {
            std::fs::write(folder.join(name), "old").unwrap();
            transaction.replace(&folder.join(name), b"old", b"new").unwrap();
        }
        transaction
    }

    fn contents(folder: &Path) -> Vec<String> {
        let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| std::fs::read_to_string(path).unwrap()).collect()
    }

    #[test]
    fn nothing_is_written_if_one_file_was_changed_meanwhile() {
        let folder = tempfile::tempdir().unwrap();
        let transaction = prepared(folder.path());
        std::fs::write(folder.path().join("b"), "another's").unwrap();
        assert!(transaction.commit(folder.path()).unwrap_err().to_string().contains("changed meanwhile"));
        assert_eq!(contents(folder.path()), ["old", "another's"]);
    }

    #[test]
    fn a_change_that_is_cut_off_after_any_step_is_finished() {
        for done in 0..=3 {
            let folder = tempfile::tempdir().unwrap();
            let transaction = std::mem::ManuallyDrop::new(prepared(folder.path()));
            std::fs::write(folder.path().join(JOURNAL), serde_json::to_vec(&transaction.steps).unwrap())
                .unwrap();
            transaction.steps.iter().take(done).try_for_each(Step::take).unwrap();
            assert_eq!(recover(folder.path()).unwrap().len(), 3 - done);
            assert_eq!(contents(folder.path()), ["new"; 3]);
        }
    }
}
