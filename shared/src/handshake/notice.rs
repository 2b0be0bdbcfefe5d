//! How a client on a slow line asks for time to finish its handshake, before it can prove who it is.
//!
//! It puts a hash of its public key and its `timeout` into TLS' server name. That proves nothing
//! and grants nothing but the time; a stranger who does not know the hash gets none.

use std::time::Duration;

use keys::PublicKey;
use sha2::{Digest, Sha256};

use crate::patience::Patience;

const MARK_BYTES: usize = 16;
const SUFFIX: &str = "ms.invalid";

/// A client's request for more time for its handshake.
pub struct Notice {
    /// The hash of the client's key, as `mark_of` gives it.
    pub mark: String,
    /// How long the client is prepared to wait.
    pub patience: Patience,
}

impl Notice {
    /// Returns the hash by which a notice names a key. It is not the key's fingerprint, which stands in logs.
    pub fn mark_of(key: &PublicKey) -> String {
        let hash = Sha256::new().chain_update("modbus-s patience").chain_update(key.spki()).finalize();
        hash.iter().take(MARK_BYTES).map(|byte| format!("{byte:02x}")).collect()
    }

    pub(super) fn server_name(&self) -> String {
        format!("{}.{}{SUFFIX}", self.mark, self.patience.milliseconds())
    }

    /// Looks for a notice in a client's first bytes. On a slow line they may not be a whole record yet, so TLS has
    /// not read them.
    pub(super) fn find(first_flight: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(first_flight);
        let (before, milliseconds) = text.split_once(SUFFIX)?.0.rsplit_once('.')?;
        let mark = before.get(before.len().checked_sub(2 * MARK_BYTES)?..)?.to_owned();
        Some(Self { mark, patience: Patience::of(Duration::from_millis(milliseconds.parse().ok()?)) })
    }
}
