//! The lines of an audit log. Stored logs must verify for ever, so these fields and their order are fixed.

use std::ops::Not;

use files::Name;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::request::RequestRecord;

pub(crate) const FORMAT: u32 = 2;
/// Several times the record of the largest request.
pub(crate) const MAX_LINE: usize = 512 * 1024;
/// A signature comes at least this often.
pub(crate) const MAX_UNSIGNED: usize = 256;
const SIGNATURE_LABEL: &[u8] = b"modbus-s audit";
const HANDOVER_LABEL: &[u8] = b"modbus-s handover";
/// Quotes inside a text are escaped, so this stands once in a line.
const BEFORE_PREV: &[u8] = b",\"prev\":";

#[derive(Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Hash(#[serde(with = "hex")] pub(crate) [u8; 32]);

impl Hash {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// Of a line up to its `prev`, which depends on the line that covers it.
    pub(crate) fn of_content(line: &[u8]) -> Self {
        let end = line.windows(BEFORE_PREV.len()).rposition(|window| window == BEFORE_PREV);
        Self::of(end.and_then(|end| line.get(..end)).unwrap_or(line))
    }
}

#[derive(Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    pub seq: u64,
    pub time: String,
    #[serde(flatten)]
    pub body: Body,
    /// Of the line before, without its line feed.
    pub(crate) prev: Hash,
    /// In a signed record of format 2: the content of each that was written with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) covers: Vec<Hash>,
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "hex")]
    pub(crate) signature: Vec<u8>,
    /// Set by a reader: the server's signature holds for it, and the log is sound up to there.
    #[serde(skip)]
    pub(crate) is_verified: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "record", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Body {
    Open(Open),
    Request(Box<RequestRecord>),
    Outcome {
        request: u64,
        outcome: Outcome,
        #[serde(skip_serializing_if = "Option::is_none")]
        code: Option<u16>,
    },
    Gap {
        unrecorded_requests: u64,
    },
    Checkpoint {
        /// The gateway has finished with the log, and owes it nothing.
        #[serde(default, skip_serializing_if = "Not::not")]
        stop: bool,
        server_key: String,
    },
    /// One part of the text of the policy that is in force from here on. Parts count from 1.
    Policy {
        sha256: Hash,
        part: usize,
        parts: usize,
        text: String,
    },
    /// A role that is held for a time was `granted`, has `expired`, or was `revoked`.
    Access {
        change: String,
        client: Name,
        role: String,
        until: String,
        purpose: String,
    },
    /// A key that the policy gives a client, as its SubjectPublicKeyInfo.
    ClientKey {
        client: Name,
        #[serde(with = "hex")]
        key: Vec<u8>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Open {
    pub(crate) format: u32,
    pub(crate) first_in_file: bool,
    /// The gateway knew the chain's end only from the disk.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(crate) start: bool,
    /// Format 1: of what a crash left after the last whole record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) torn: Option<Hash>,
    /// Format 2: how much of an unfinished line the gateway cut off.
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

/// The word of the key before, that it was replaced by the `open` record's.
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
    /// What the old key signs.
    pub(crate) fn message(to: &str, after: Option<u64>) -> Vec<u8> {
        let place = after.map(|seq| format!(" after {seq}")).unwrap_or_default();
        [HANDOVER_LABEL, to.as_bytes(), place.as_bytes()].concat()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    /// By the device, with an error code.
    Rejected,
    NoReplyDue,
    Unknown,
    NotSent,
}

impl Record {
    pub(crate) fn line(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Only the one spelling that the gateway writes, so that no line can read two ways.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        serde_json::from_slice(line).ok().filter(|record: &Self| record.line() == line)
    }

    /// What is signed: the line while it has no signature.
    pub(crate) fn message(&self) -> Vec<u8> {
        [SIGNATURE_LABEL, &self.line()].concat()
    }
}
