//! The keys that a log is checked with, and what the check sums up.

use files::Name;
use keys::PublicKey;

/// The keys, current and retired, that records may be signed with.
pub struct Trust {
    /// The server's keys.
    pub servers: Vec<PublicKey>,
    /// The clients' keys, each with its owner's name.
    pub clients: Vec<(Name, PublicKey)>,
}

/// What a log that has passed was found to hold.
#[derive(Default)]
pub struct Summary {
    /// How many records were checked.
    pub records: u64,
    /// How many requests have a client's signature for exactly the readable command.
    pub signed_requests: u64,
    /// What is no sign of tampering, but limits what the log proves.
    pub remarks: Vec<String>,
}
