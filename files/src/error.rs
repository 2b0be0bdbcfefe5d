//! A mistake in a file, and the escaping that keeps foreign text harmless.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone)]
pub struct FileError {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl FileError {
    pub fn new(path: &Path, cause: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), line: None, cause: cause.to_string() }
    }

    pub fn at(path: &Path, line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), ..Self::new(path, cause) }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        f.write_str(&printable(&format!("{}{line}: {}", self.path.display(), self.cause)))
    }
}

impl std::error::Error for FileError {}

/// Where a setting stands, for mistakes that show only when it is put to use.
#[derive(Debug, Clone)]
pub struct Place {
    pub(crate) path: PathBuf,
    pub(crate) line: usize,
}

impl Place {
    pub fn error(&self, cause: impl fmt::Display) -> FileError {
        FileError::at(&self.path, self.line, cause)
    }
}

/// Escapes whatever could start a new line, steer a terminal or hide text.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

/// Makes text safe in HTML and SVG, within elements and quoted attributes alike.
pub fn escape_markup(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_and_direction_characters_are_escaped() {
        assert_eq!(super::printable("a\n\x1b[2J\u{202e}é\"\\"), "a\\n\\u{1b}[2J\\u{202e}é\"\\");
    }
}
