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

const MAX_MARKS: u8 = 3;

/// Escapes whatever could start a new line, steer a terminal or hide text.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    // How many more marks may follow the last letter. Thai and Hindi need a few; a pile of them covers other lines.
    let mut room_for_marks = 0;
    for character in text.chars() {
        if room_for_marks > 0 && is_visible_mark(character) {
            room_for_marks -= 1;
            shown.push(character);
            continue;
        }
        room_for_marks =
            if character.is_alphabetic() && character.escape_debug().len() == 1 { MAX_MARKS } else { 0 };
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
