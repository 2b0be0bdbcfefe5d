//! A file's new text, in the encoding that the file had, and the pieces of TOML that go into it.

use std::path::{Path, PathBuf};

use anyhow::Context;
use files::Source;
use toml_edit::{Array, DocumentMut, Value};

/// A file with its changes so far.
#[derive(Clone)]
pub(super) struct Draft {
    pub(super) path: PathBuf,
    pub(super) text: String,
    pub(super) original: Vec<u8>,
}

impl Draft {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        // This bounds the size and words the errors. The text must come from the bytes that are compared before it is written.
        Source::read(path)?;
        let original = std::fs::read(path)?;
        let text = files::read_text_from(&original[..], path, original.len())?.to_string();
        Ok(Self { path: path.to_owned(), text, original })
    }

    pub(super) fn source(&self) -> Source {
        Source::new(&self.path, &self.text)
    }

    pub(super) fn document(&self) -> anyhow::Result<DocumentMut> {
        // The project's own reader words the error, and never quotes the file.
        self.source().parse::<serde::de::IgnoredAny>()?;
        self.text.parse().ok().with_context(|| format!("{} cannot be edited", self.path.display()))
    }

    /// Adds a table at the end, after a blank line.
    pub(super) fn append(&mut self, table: &str) {
        let gap = if self.text.ends_with("\n\n") {
            ""
        } else if self.text.ends_with('\n') {
            "\n"
        } else {
            "\n\n"
        };
        self.text = [&self.text, gap, table].concat();
    }

    /// Returns the new text in the encoding and with the line ends that the file had.
    pub(super) fn encoded(&self) -> Vec<u8> {
        let text =
            if self.original.contains(&b'\r') { self.text.replace('\n', "\r\n") } else { self.text.clone() };
        let wide =
            |word: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(word).collect();
        match self.original[..] {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::to_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::to_be_bytes),
            [0xef, 0xbb, 0xbf, ..] => format!("\u{feff}{text}").into_bytes(),
            _ => text.into_bytes(),
        }
    }
}

/// Returns a value as a list. One that stands alone is put in brackets first.
pub(super) fn as_list(value: &mut Value) -> Option<&mut Array> {
    if !value.is_array() {
        let decor = value.decor().clone();
        *value = Array::from_iter([value.clone().decorated("", "")]).into();
        *value.decor_mut() = decor;
    }
    value.as_array_mut()
}

/// Quotes a text as TOML writes a string.
pub(super) fn quoted(text: impl std::fmt::Display) -> String {
    toml_edit::Value::from(text.to_string()).to_string()
}

pub(super) fn quoted_list(items: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    format!("[{}]", items.into_iter().map(quoted).collect::<Vec<_>>().join(", "))
}

/// Returns a table's heading, such as `[device.tank]`, with its line end.
pub(super) fn heading(kind: &str, name: &str) -> String {
    format!("[{kind}.{}]\n", toml_edit::Key::new(name))
}
