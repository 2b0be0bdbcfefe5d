//! A mistake in a file, and the escaping that keeps foreign text harmless.

use std::fmt;
use std::path::{Path, PathBuf};

/// A mistake in a file. It prints as `path:line: cause`, with control characters escaped.
#[derive(Debug, Clone)]
pub struct FileError {
    /// The file that holds the mistake.
    pub path: PathBuf,
    /// The line, counted from 1, unless the mistake concerns the whole file.
    pub line: Option<usize>,
    /// What is wrong, in words for the operator.
    pub cause: String,
}

impl FileError {
    /// Makes an error about the whole file.
    pub fn new(path: &Path, cause: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), line: None, cause: cause.to_string() }
    }

    /// Makes an error about one line.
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

/// The file and line of a setting. It locates mistakes that show only when the setting is used.
#[derive(Debug, Clone)]
pub struct Place {
    pub(crate) path: PathBuf,
    pub(crate) line: usize,
}

impl Place {
    /// Makes an error that points at this place.
    pub fn error(&self, cause: impl fmt::Display) -> FileError {
        FileError::at(&self.path, self.line, cause)
    }
}

/// A letter may carry this many combining marks. Thai and Hindi need a few, and a pile of them covers other lines.
const MAX_MARKS: u8 = 3;

/// Escapes whatever could start a new line, steer a terminal or hide text.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    // This counts how many more marks may follow the last letter.
    let mut room_for_marks = 0;
    for character in text.chars() {
        if room_for_marks > 0 && is_visible_mark(character) {
            room_for_marks -= 1;
            shown.push(character);
            continue;
        }
        let is_plain_letter = character.is_alphabetic() && character.escape_debug().len() == 1;
        room_for_marks = if is_plain_letter { MAX_MARKS } else { 0 };
        match character {
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

/// Whether a character is a mark that combines with the letter before it, and can be seen.
fn is_visible_mark(character: char) -> bool {
    let is_invisible = matches!(
        character,
        '\u{34f}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}' | '\u{fe00}'..='\u{fe0f}' | '\u{e0000}'..
    );
    // The standard library escapes such a mark when it stands alone, and not after a letter.
    let is_mark = character.escape_debug().len() > 1 && format!("a{character}").escape_debug().count() == 2;
    is_mark && !is_invisible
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
