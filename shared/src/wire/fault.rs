//! The ways in which a frame can break the link's rules.

use crate::event::{Event, Stage};

/// A breach of the link's rules. Each closes the link.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Fault {
    /// The frame does not begin with the expected Syn.
    #[error("wrong Syn: a frame was replayed, lost, reordered or forged")]
    Sync,
    /// Its length fields fit no frame.
    #[error("the frame's lengths are impossible")]
    Lengths,
    /// Its end never came.
    #[error("a frame was begun and never completed")]
    Incomplete,
    /// It is genuine, and has no place on this link.
    #[error("the frame is not one that the link expects: {0}")]
    Unexpected(&'static str),
    /// Its signature is wrong.
    #[error("the signature does not verify: the frame was altered or forged")]
    BadSignature,
    /// Its signature is missing.
    #[error("the frame needs a signature and has none")]
    Unsigned,
    /// Its encryption's tag is wrong.
    #[error("the seal does not open: the frame was altered or forged")]
    Seal,
}

impl Fault {
    /// Returns the `stage` and `code` fields of its alert.
    pub fn stage_and_code(self) -> (Stage, &'static str) {
        match self {
            Self::Sync => (Stage::Sync, "syn"),
            Self::Lengths => (Stage::Frame, "lengths"),
            Self::Incomplete => (Stage::Frame, "incomplete"),
            Self::Unexpected(_) => (Stage::Frame, "unexpected"),
            Self::BadSignature => (Stage::Signature, "invalid"),
            Self::Unsigned => (Stage::Signature, "missing"),
            Self::Seal => (Stage::Decrypt, "seal"),
        }
    }
}

impl From<Fault> for Event {
    fn from(fault: Fault) -> Self {
        let (stage, code) = fault.stage_and_code();
        Self::alert(stage, code, fault)
    }
}
