//! Keys: making, storing and loading them, and signing and verifying with them.

mod backend;
mod error;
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
pub use error::KeyError;
pub use generate::KeyType;
pub use private::PrivateKey;
pub use public::PublicKey;
pub use store::{create_file, read_secret};
pub use token::{Trouble, has_rejected_pin, may_be_locked_out};

/// Fills `bytes` from the system's source of randomness.
pub fn fill_random(bytes: &mut [u8]) -> Result<(), KeyError> {
    getrandom::fill(bytes).map_err(KeyError::new)
}
