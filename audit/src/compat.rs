//! Public items that are superseded, and kept for programs written against an earlier release.

use std::io::BufRead;
use std::path::Path;

use files::FileError;

use crate::verify::Verifier;

impl Verifier {
    /// Checks one file of a log, and drops its records.
    #[deprecated(note = "use `read_each`")]
    pub fn read(&mut self, path: &Path, file: impl BufRead) -> Result<(), FileError> {
        self.read_each(path, file, |_| true)
    }
}
