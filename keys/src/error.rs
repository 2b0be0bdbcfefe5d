//! Why a key cannot be made or used.

/// Why a key cannot be made or used. It never quotes key material.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyError(String);

impl KeyError {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

impl std::fmt::Display for KeyError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for KeyError {}

pub(crate) fn damaged() -> KeyError {
    KeyError::new("the key is damaged; copy the file again")
}

pub(crate) fn unsupported() -> KeyError {
    KeyError::new("only plain RSA, Ed25519 and P-256 keys are supported; make one with `modbus-s keygen`")
}
