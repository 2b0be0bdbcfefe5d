//! Turns a file into clean text, however the editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use zeroize::Zeroizing;

use crate::FileError;

/// Reads a UTF-8 or UTF-16 file of at most `limit` bytes, and turns its line ends into line feeds.
///
/// The text is wiped on drop, because it may be a private key.
pub fn read_text(path: &Path, limit: usize) -> Result<Zeroizing<String>, FileError> {
    read_text_from(open(path)?, path, limit)
}

pub(crate) fn open(path: &Path) -> Result<File, FileError> {
    File::open(path).map_err(|error| FileError::new(path, format!("cannot open: {error}")))
}

/// Reads an open file as [`read_text`] does. Errors name `path`.
pub fn read_text_from(file: impl Read, path: &Path, limit: usize) -> Result<Zeroizing<String>, FileError> {
    let text = decode(&read_bytes(file, path, limit)?)
        .map_err(|line| FileError::at(path, line, "not UTF-8 or UTF-16 text; save the file as UTF-8"))?;
    Ok(with_line_feeds(&text))
}

/// Decodes UTF-8 or UTF-16, or else Windows-1252, in which spreadsheets save CSV.
pub(crate) fn table_text(path: &Path, bytes: &[u8]) -> Result<Zeroizing<String>, FileError> {
    let text =
        decode(bytes).unwrap_or_else(|_| Zeroizing::new(bytes.iter().copied().map(windows_1252).collect()));
    match text.lines().position(|line| line.contains('\0')) {
        Some(index) => Err(FileError::at(path, index + 1, "not text; save the table as CSV")),
        None => Ok(with_line_feeds(&text)),
    }
}

/// Decodes one byte of Windows-1252. That is Latin-1, but for the 32 characters from 0x80 on.
fn windows_1252(byte: u8) -> char {
    const FROM_0X80: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";
    byte.checked_sub(0x80).and_then(|index| FROM_0X80.chars().nth(index.into())).unwrap_or(byte.into())
}

pub(crate) fn read_bytes(
    file: impl Read,
    path: &Path,
    limit: usize,
) -> Result<Zeroizing<Vec<u8>>, FileError> {
    // The buffer has room for any key file, so that growing it leaves no stray copy of a key.
    let mut bytes = Zeroizing::new(Vec::with_capacity(16 * 1024));
    file.take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| FileError::new(path, format!("cannot read: {error}")))?;
    if bytes.len() > limit {
        return Err(FileError::new(path, format!("larger than the limit of {} KiB", limit / 1024)));
    }
    Ok(bytes)
}

/// Drops a byte-order mark, and turns every kind of line end into a line feed.
fn with_line_feeds(text: &str) -> Zeroizing<String> {
    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    let mut characters = text.trim_start_matches('\u{feff}').chars().peekable();
    let has_line_feeds = text.contains('\n');
    while let Some(character) = characters.next() {
        match character {
            '\r' if has_line_feeds && matches!(characters.peek(), Some('\n' | '\r')) => {}
            '\r' => clean.push('\n'),
            _ => clean.push(character),
        }
    }
    clean
}

/// Decodes UTF-8 or UTF-16. The error is the line of the first byte that is not text.
fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, usize> {
    let word: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => {
            return std::str::from_utf8(bytes).map(|text| Zeroizing::new(text.to_owned())).map_err(|error| {
                bytes.iter().take(error.valid_up_to()).filter(|&&byte| byte == b'\n').count() + 1
            });
        }
    };
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = Zeroizing::new(String::with_capacity(bytes.len()));
    for character in char::decode_utf16(pairs.iter().copied().map(word)) {
        let character = character.map_err(|_| text.matches('\n').count() + 1)?;
        text.push(character);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(text.matches('\n').count() + 1) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String, String> {
        read_text_from(bytes, Path::new("f"), 1024).map(|text| text.to_string()).map_err(|e| e.to_string())
    }

    #[test]
    fn every_windows_encoding_reads_like_the_clean_file() {
        for text in ["# é\r\na = 1\r\n", "\u{feff}# é\r\na = 1\r\n", "# é\ra = 1\r", "# é\r\r\na = 1\r\r\n"]
        {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(read(bytes).unwrap(), "# é\na = 1\n");
            }
        }
    }

    #[test]
    fn a_code_page_and_an_oversized_file_are_named() {
        assert_eq!(
            read(b"a\n# \xe9\n").unwrap_err(),
            "f:2: not UTF-8 or UTF-16 text; save the file as UTF-8"
        );
        assert_eq!(read(&[b' '; 1025]).unwrap_err(), "f: larger than the limit of 1 KiB");
    }
}
