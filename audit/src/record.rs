//! The lines of an audit log. Stored logs must verify for ever, so these fields and their order are fixed.

use std::ops::Not;

use files::Name;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::request::RequestRecord;

pub(crate) const FORMAT: u32 = 3;
/// No line is longer than this, which is several times the record of the largest request.
pub(crate) const MAX_LINE: usize = 512 * 1024;
/// A signature comes at least this often.
pub(crate) const MAX_UNSIGNED: usize = 256;
const SIGNATURE_LABEL: &[u8] = b"modbus-s audit";
const HANDOVER_LABEL: &[u8] = b"modbus-s handover";
/// These bytes stand once in a line, because quotes inside a text are escaped.
const BEFORE_PREV: &[u8] = b",\"prev\":";

/// A SHA-256 hash, written in hex.
#[derive(Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Hash(#[serde(with = "hex")] pub(crate) [u8; 32]);

impl Hash {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// Hashes a line up to its `prev`, which is left out because it depends on the line that covers this one.
    pub(crate) fn of_content(line: &[u8]) -> Self {
        let end = line.windows(BEFORE_PREV.len()).rposition(|window| window == BEFORE_PREV);
        Self::of(end.and_then(|end| line.get(..end)).unwrap_or(line))
    }
}

/// One line of the log.
#[derive(Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// The record's number, counted from 1 through all files of the log.
    pub seq: u64,
    /// When it was made, in RFC 3339 by the server's clock.
    pub time: String,
    /// What it records.
    #[serde(flatten)]
    pub body: Body,
    /// The hash of the line before, without its line feed.
    pub(crate) prev: Hash,
    /// In a signed record of format 2, the hash of the content of each record that was written with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) covers: Vec<Hash>,
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "hex")]
    pub(crate) signature: Vec<u8>,
    /// Whether the server's signature holds for it, and the log is sound up to there. A reader sets this.
    #[serde(skip)]
    pub(crate) is_verified: bool,
}

/// What a record is about.
#[derive(Serialize, Deserialize)]
#[serde(tag = "record", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Body {
    /// The gateway has opened the log.
    Open(Open),
    /// A command is about to be sent to a device.
    Request(Box<RequestRecord>),
    /// A command has ended.
    Outcome {
        /// The number of the command's record.
        request: u64,
        /// What became of the command.
        outcome: Outcome,
        /// The device's error code, if it rejected the command.
        #[serde(skip_serializing_if = "Option::is_none")]
        code: Option<u16>,
    },
    /// Records were lost here, because the log could not be written.
    Gap {
        /// How many commands went on without a record.
        unrecorded_requests: u64,
    },
    /// The server signs for the log up to here.
    Checkpoint {
        /// The gateway has finished with the log, and owes it nothing.
        #[serde(default, skip_serializing_if = "Not::not")]
        stop: bool,
        /// The fingerprint of the key that signs.
        server_key: String,
    },
    /// One part of the text of the policy that is in force from here on. Parts count from 1.
    Policy {
        /// The hash of the whole text.
        sha256: Hash,
        /// This part's number.
        part: usize,
        /// How many parts there are.
        parts: usize,
        /// This part of the text.
        text: String,
    },
    /// One part of the text of a device's map. The maps follow the policy that names them.
    Map {
        /// The device.
        device: Name,
        /// This part's number, counted from 1.
        part: usize,
        /// How many parts there are.
        parts: usize,
        /// This part of the text.
        text: String,
    },
    /// A role that is held for a time was `granted`, has `expired`, or was `revoked`.
    Access {
        /// The change, as one of those three words.
        change: String,
        /// The client that holds the role.
        client: Name,
        /// The role's name.
        role: String,
        /// When the role ends.
        until: String,
        /// The reason that was given for it.
        purpose: String,
    },
    /// A key that the policy gives a client, as its SubjectPublicKeyInfo.
    ClientKey {
        /// The client's name.
        client: Name,
        /// The key, in DER.
        #[serde(with = "hex")]
        key: Vec<u8>,
    },
}

/// The record that begins a file, a run of the gateway, or a key's span.
#[derive(Serialize, Deserialize)]
pub struct Open {
    pub(crate) format: u32,
    pub(crate) first_in_file: bool,
    /// Whether the gateway knew the chain's end only from the disk, as at its start.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) start: bool,
    /// In format 1, the hash of what a crash left after the last whole record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) torn: Option<Hash>,
    /// In format 2, how much of an unfinished line the gateway cut off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) dropped_bytes: Option<u64>,
    /// The gateway found the log other than it had left it.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) altered: bool,
    pub(crate) server_key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) handover: Option<Handover>,
    /// The key that was in force before, if it could not sign a handover.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) lost_key: Option<String>,
}

/// The previous key's signed consent to being replaced by the key of the `open` record.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Handover {
    pub(crate) from: String,
    #[serde(with = "hex")]
    pub(crate) consent: Vec<u8>,
    /// The log's last record when the consent was given, so that it cannot be used again. Older gateways left it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) after: Option<u64>,
}

impl Handover {
    /// Returns what the old key signs.
    pub(crate) fn message(to: &str, after: Option<u64>) -> Vec<u8> {
        let place = after.map(|seq| format!(" after {seq}")).unwrap_or_default();
        [HANDOVER_LABEL, to.as_bytes(), place.as_bytes()].concat()
    }
}

/// What became of a command.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The device has confirmed it.
    Done,
    /// The device has answered with an error code.
    Rejected,
    /// It was sent, and is one that no device answers, such as a broadcast.
    NoReplyDue,
    /// It was sent, and no fitting reply came. It may have been executed.
    Unknown,
    /// It never left the gateway.
    NotSent,
}

impl Record {
    pub(crate) fn line(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Parses a line, but only in the one spelling that the gateway writes, so that no line can read two ways.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        let record: Self = serde_json::from_slice(line).ok()?;
        if record.line() == line { Some(record) } else { None }
    }

    /// Returns what is signed: the line while it has no signature.
    pub(crate) fn message(&self) -> Vec<u8> {
        [SIGNATURE_LABEL, &self.line()].concat()
    }
}
