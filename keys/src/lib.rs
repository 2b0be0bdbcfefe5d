//! Keys: making, storing and loading them, and signing and verifying with them.

mod backend;
mod generate;
mod mistakes;
#[cfg_attr(unix, path = "privacy/unix.rs")]
#[cfg_attr(windows, path = "privacy/windows.rs")]
mod privacy;
mod private;
mod public;
mod store;
mod token;

pub use backend::tls_provider;
pub use generate::KeyType;
pub use private::PrivateKey;
pub use public::PublicKey;
pub use store::{create_file, read_secret};
pub use token::{Trouble, has_rejected_pin, may_be_locked_out};

/// Fills `bytes` from the system's source of randomness.
pub fn fill_random(bytes: &mut [u8]) -> Result<(), KeyError> {
    getrandom::fill(bytes).map_err(KeyError::new)
}

/// Why a key cannot be made or used. It never quotes key material.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyError(String);

impl KeyError {
    fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

impl std::fmt::Display for KeyError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for KeyError {}
