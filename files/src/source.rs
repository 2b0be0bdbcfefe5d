//! A TOML file in memory, which can point at its own lines.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::text::{open, read_bytes, table_text};
use crate::{FileError, Place, Spanned, hints, read_text};

/// The largest file that is read. It is ten times the size of a policy with 10,000 long rules.
const MAX_BYTES: usize = 16 * 1024 * 1024;

/// The path and text of a TOML file. It turns the position of a value into a line number.
#[derive(Clone)]
pub struct Source {
    path: PathBuf,
    text: String,
    line_starts: Vec<usize>,
}

impl Source {
    /// Reads a file, in any encoding that [`read_text`] takes.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Ok(Self::new(path, &read_text(path, MAX_BYTES)?))
    }

    /// Reads a table that a spreadsheet has saved. What is neither UTF-8 nor UTF-16 is taken for Windows-1252.
    pub fn read_table(path: &Path) -> Result<Self, FileError> {
        Self::table(path, &read_bytes(open(path)?, path, MAX_BYTES)?)
    }

    /// Decodes the bytes of a table, as [`Self::read_table`] does. Errors name `path`.
    pub fn table(path: &Path, bytes: &[u8]) -> Result<Self, FileError> {
        Ok(Self::new(path, &table_text(path, bytes)?))
    }

    /// Wraps text that is already in memory. Errors name `path`.
    pub fn new(path: &Path, text: &str) -> Self {
        let line_starts = text.match_indices('\n').map(|(offset, _)| offset + 1).collect();
        Self { path: path.to_owned(), text: text.to_owned(), line_starts }
    }

    /// Returns the file's path, as it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the file's text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Parses the file. An error names the line, and adds a hint where one applies.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|error| self.explain(&error))
    }

    /// Rewords the parser's error. Only its message is kept, because the parser's own rendering quotes the file,
    /// which may be a key.
    fn explain(&self, error: &toml::de::Error) -> FileError {
        let number = self.line_at(error.span().map_or(0, |span| span.start));
        let line = self.text.lines().nth(number - 1).unwrap_or_default();
        let is_syntax_error = toml::de::DeTable::parse(&self.text).is_err();
        let cause =
            error.message().replace("unknown field", "unknown key").replace("missing field", "missing key");
        match hints::for_line(line, is_syntax_error) {
            Some(hint) => FileError::at(&self.path, number, format!("{cause} ({hint})")),
            None => FileError::at(&self.path, number, cause),
        }
    }

    /// Returns the line on which a value begins, counted from 1.
    pub fn line<T>(&self, value: &Spanned<T>) -> usize {
        self.line_at(value.span().start)
    }

    /// Returns the line that holds a byte of the text, counted from 1.
    pub fn line_at(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset) + 1
    }

    /// Makes an error that points at a value's line.
    pub fn error<T>(&self, value: &Spanned<T>, cause: impl Display) -> FileError {
        FileError::at(&self.path, self.line(value), cause)
    }

    /// Returns a value's file and line, for an error that may arise later.
    pub fn place<T>(&self, value: &Spanned<T>) -> Place {
        Place { path: self.path.clone(), line: self.line(value) }
    }

    /// Resolves a path that this file names. Such paths are relative to the file's folder.
    pub fn resolve(&self, relative: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(relative)
    }

    /// Loads the file named by `name`; a failure also points at the line that names it.
    pub fn follow<T>(
        &self,
        name: &Spanned<String>,
        load: impl FnOnce(&Path) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        load(&self.resolve(name.get_ref())).map_err(|error| self.error(name, explain_path(error)))
    }

    /// Loads each file of a list, as [`Self::follow`] does. An empty list is an error.
    pub fn follow_all<T>(
        &self,
        names: &Spanned<crate::List<String>>,
        load: impl Fn(&Path) -> Result<T, FileError>,
    ) -> Result<Vec<T>, FileError> {
        if names.get_ref().is_empty() {
            return Err(self.error(names, "the list names no file"));
        }
        let load =
            |name: &String| load(&self.resolve(name)).map_err(|error| self.error(names, explain_path(error)));
        names.get_ref().iter().map(load).collect()
    }
}

/// Adds a hint if the path holds control characters. `"C:\new\test.key"` is sound TOML, with a line feed and a tab in
/// it.
fn explain_path(error: FileError) -> String {
    let has_escapes = error.path.to_string_lossy().contains(char::is_control);
    if has_escapes { format!("{error} ({})", hints::BACKSLASH) } else { error.to_string() }
}
