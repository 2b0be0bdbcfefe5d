//! Key files: PEM, permissions, and never overwriting.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use files::FileError;
use rsa::pkcs8::der::pem;
use zeroize::Zeroizing;

use crate::error::{KeyError, damaged};
use crate::privacy;

/// The largest key file that is read. It is ten times the size of an RSA-8192 key saved as UTF-16.
pub(crate) const MAX_KEY_FILE: usize = 128 * 1024;

/// Reads a file that only its owner may be able to read.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>, FileError> {
    let unreadable = |error| FileError::new(path, format!("cannot open: {error}"));
    let file = File::open(path).map_err(unreadable)?;
    if let Some(cause) = privacy::exposure(&file, path).map_err(unreadable)? {
        return Err(FileError::new(path, cause));
    }
    files::read_text_from(file, path, MAX_KEY_FILE)
}

/// Writes a new file; an existing one is never touched.
pub fn create_file(path: &Path, text: &str, mode: u32) -> Result<(), FileError> {
    create(path, text, mode).map(drop)
}

/// Writes a new file that anyone can read, whatever the umask. A key that the gateway cannot read would fail every
/// reload.
pub(crate) fn create_public(path: &Path, text: &str) -> Result<(), FileError> {
    privacy::publish(&create(path, text, 0o644)?);
    Ok(())
}

fn create(path: &Path, text: &str, mode: u32) -> Result<File, FileError> {
    let mut file = privacy::create(path, mode).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => FileError::new(path, "already exists, and is never overwritten"),
        _ => FileError::new(path, format!("cannot create: {error}")),
    })?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        drop(std::fs::remove_file(path));
        FileError::new(path, format!("cannot write: {error}"))
    })?;
    Ok(file)
}

/// Returns the label and the bytes of a file's one PEM block, which may have been indented or commented on its way.
pub(crate) fn decode_pem(text: &str) -> Result<(String, Zeroizing<Vec<u8>>), KeyError> {
    match text.matches("-----BEGIN ").count() {
        0 => return Err(KeyError::new("not a PEM key: there is no -----BEGIN line")),
        1 => {}
        _ => return Err(KeyError::new("more than one PEM block; keep one key in a file")),
    }
    let mut block = Zeroizing::new(String::with_capacity(text.len() + 1));
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    for line in lines.skip_while(|line| !line.starts_with("-----BEGIN ")) {
        block.push_str(line);
        block.push('\n');
        if line.starts_with("-----END ") {
            break;
        }
    }
    let mut der = Zeroizing::new(Vec::new());
    let mut decoder = pem::Decoder::new_detect_wrap(block.as_bytes()).map_err(|_| damaged())?;
    decoder.decode_to_end(&mut der).map_err(|_| damaged())?;
    Ok((decoder.type_label().to_owned(), der))
}

pub(crate) fn encode_pem(label: &str, der: &[u8]) -> Result<String, KeyError> {
    pem::encode_string(label, pem::LineEnding::LF, der).map_err(KeyError::new)
}
