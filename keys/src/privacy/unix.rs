//! Who can read a file, by its mode.

use std::fs::File;
use std::io;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

pub(crate) fn create(path: &Path, mode: u32) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(mode).open(path)
}

/// Lets anyone read a file. A file system without modes may refuse, and has no need of it.
pub(crate) fn publish(file: &File) {
    drop(file.set_permissions(PermissionsExt::from_mode(0o644)));
}

/// Returns why a file is no secret, with the cure, or `None` if it is one.
pub(crate) fn exposure(file: &File, path: &Path) -> io::Result<Option<String>> {
    let mode = file.metadata()?.permissions().mode() & 0o777;
    if mode & 0o077 == 0 {
        return Ok(None);
    }
    Ok(Some(format!("others can use this secret (mode {mode:o}); run: chmod 600 {}", path.display())))
}
