//! A PKCS#11 URI, RFC 7512. No error quotes a value, since someone may have put a PIN there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::KeyError;

const SCHEME: &str = "pkcs11:";
const PATH_ATTRIBUTES: &[&str] = &[
    "token",
    "serial",
    "manufacturer",
    "model",
    "slot-id",
    "slot-description",
    "slot-manufacturer",
    "library-description",
    "library-manufacturer",
    "library-version",
    "object",
    "id",
    "type",
];

/// A parsed PKCS#11 URI.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Uri {
    pub(super) module: PathBuf,
    pub(super) pin_file: Option<PathBuf>,
    /// The values that the token and the object must have, by attribute.
    wanted: BTreeMap<String, Vec<u8>>,
}

/// Whether a setting is meant as a URI. One with a mistyped scheme counts too, because an error would otherwise quote
/// it as a file's name.
pub(crate) fn is_uri(text: &str) -> bool {
    has_scheme(text)
        || ["pin-value=", "pin-source=", "module-path=", "module-name="]
            .iter()
            .any(|part| text.contains(part))
}

fn has_scheme(text: &str) -> bool {
    text.trim_start().get(..SCHEME.len()).is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
}

fn unescape(text: &str) -> Result<Vec<u8>, KeyError> {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let escape =
            piece.split_at_checked(2).and_then(|(digits, rest)| Some((hex::decode(digits).ok()?, rest)));
        let (byte, rest) =
            escape.ok_or_else(|| KeyError::new("in the URI, a `%` must be followed by two hex digits"))?;
        bytes.extend(byte.into_iter().chain(rest.bytes()));
    }
    Ok(bytes)
}

fn attributes(text: &str, separator: char, known: &[&str]) -> Result<BTreeMap<String, Vec<u8>>, KeyError> {
    let mut found = BTreeMap::new();
    for attribute in text.split(separator).filter(|attribute| !attribute.is_empty()) {
        let (name, value) =
            attribute.split_once('=').filter(|(name, _)| known.contains(name)).ok_or_else(|| {
                KeyError::new(format!(
                    "between `{separator}` the URI may have only these: {}",
                    known.join(", ")
                ))
            })?;
        if found.insert(name.to_owned(), unescape(value)?).is_some() {
            return Err(KeyError::new(format!("the URI has `{name}` twice")));
        }
    }
    Ok(found)
}

/// Returns the path in a `file:` URI of this host.
fn without_file_scheme(source: &str) -> &str {
    let path = source.strip_prefix("file://localhost").filter(|path| path.starts_with('/'));
    path.or(source.strip_prefix("file://")).or(source.strip_prefix("file:")).unwrap_or(source)
}

/// Finds a library by its name, in the folders where distributions put them.
fn find_module(name: &str) -> Result<PathBuf, KeyError> {
    let own = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    for root in [&own, "/usr/lib64", "/usr/lib", "/usr/local/lib"] {
        for folder in ["pkcs11", "softhsm", ""] {
            let files = [format!("{name}.so"), format!("lib{name}.so"), format!("lib{name}.so.1")];
            let mut paths = files.into_iter().map(|file| Path::new(root).join(folder).join(file));
            if let Some(path) = paths.find(|path| path.is_file() && !name.contains('/')) {
                return Ok(path);
            }
        }
    }
    Err(KeyError::new(
        "no library in the usual folders has the URI's `module-name`; give its file with module-path=",
    ))
}

impl Uri {
    pub(super) fn parse(text: &str, folder: &Path) -> Result<Self, KeyError> {
        let text = match text.trim().get(SCHEME.len()..) {
            Some(rest) if has_scheme(text) => rest,
            _ => return Err(KeyError::new("a PKCS#11 URI starts with `pkcs11:`")),
        };
        if text.contains("pin-value") {
            return Err(KeyError::new(
                "a PIN does not belong in the URI; put it in a file, and name that with pin-source=file:PATH",
            ));
        }
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let wanted = attributes(path, ';', PATH_ATTRIBUTES)?;
        let query = attributes(query, '&', &["module-path", "module-name", "pin-source"])?;
        let text_of = |name| query.get(name).map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let module = match (text_of("module-path"), text_of("module-name")) {
            // A bare name would be looked for along the loader's path.
            (Some(path), _) => Path::new(".").join(folder).join(path),
            (None, Some(name)) => find_module(&name)?,
            (None, None) => return Err(KeyError::new("the URI needs ?module-path=, the token's library")),
        };
        let pin_file = text_of("pin-source").map(|source| folder.join(without_file_scheme(&source)));
        Ok(Self { module, pin_file, wanted })
    }

    pub(super) fn get(&self, attribute: &str) -> Option<&[u8]> {
        self.wanted.get(attribute).map(Vec::as_slice)
    }

    /// Whether the URI leaves an attribute open, or wants this value.
    pub(super) fn admits(&self, attribute: &str, value: &str) -> bool {
        self.get(attribute).is_none_or(|wanted| wanted == value.as_bytes())
    }
}
