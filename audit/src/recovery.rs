//! What `modbus-s recover` needs to take up the log of a gateway that has died.

use std::io;
use std::path::Path;

use shared::event::Checkpoint;

use crate::log_file::Head;
pub use crate::log_file::head_path;
use crate::record::{Body, Hash, Open, Record};
use crate::verify::Verifier;
pub use crate::witness::read_events;

/// Returns the last record that a verifier has read, and the key that signs there.
pub fn end_of(verifier: &Verifier) -> Option<Checkpoint> {
    let (seq, hash) = verifier.chain.head?;
    Some(Checkpoint { seq, hash: hex::encode(hash.0), server_key: verifier.chain.keys.signer.clone() })
}

/// Returns the number of the first record that a verifier has read.
pub fn first_seq(verifier: &Verifier) -> u64 {
    verifier.chain.first_seq
}

/// Whether the last write that a verifier has read lacks records.
pub fn is_torn(verifier: &Verifier) -> bool {
    verifier.chain.missing_at_end() > 0
}

/// Whether a record is the first of a gateway's run.
pub fn is_start(record: &Record) -> bool {
    matches!(record.body, Body::Open(Open { start: true, .. }))
}

/// Returns the record that the file beside a log names as the last. That file names no key.
pub fn head_beside(log: &Path) -> Option<Checkpoint> {
    let Head { seq, hash } = Head::beside(log)?;
    Some(Checkpoint { seq, hash: hex::encode(hash.0), server_key: String::new() })
}

/// Returns the text of that file with which a new log goes on after this record.
pub fn head_text(last: &Checkpoint) -> io::Result<String> {
    let mut hash = Hash::default();
    hex::decode_to_slice(&last.hash, &mut hash.0).map_err(io::Error::other)?;
    Head { seq: last.seq, hash }.text()
}
