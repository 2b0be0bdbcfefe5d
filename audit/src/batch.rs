//! What a gateway hands to the writer, and what it gets back.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use files::Name;
use keys::{PrivateKey, PublicKey};
use shared::event::{Checkpoint, TimedRole};

use crate::record::Outcome;
use crate::request::RequestRecord;

/// Where the log is, and which key signs it.
#[derive(Clone)]
pub struct Settings {
    /// The log's file.
    pub path: PathBuf,
    /// The server's key.
    pub key: PrivateKey,
    /// The key that `key` has replaced in the running gateway. Links that it made may still bring commands.
    pub predecessor: Option<PrivateKey>,
}

/// A policy as it is in force.
#[derive(PartialEq)]
pub struct Rules {
    /// The text of the policy's file.
    pub text: String,
    /// The clients' keys, each with its owner's name.
    pub clients: Vec<(Name, PublicKey)>,
}

/// A policy together with its maps.
#[derive(Clone, PartialEq)]
pub struct InForce {
    /// The policy and its clients' keys.
    pub rules: Arc<Rules>,
    /// The text of each device's map.
    pub maps: Arc<[(Name, String)]>,
}

/// Something that is to be recorded. Each `String` is its time, and each `u64` of a request its number with the
/// gateway.
pub enum Entry {
    /// A command is about to be sent.
    Request(u64, String, Box<RequestRecord>),
    /// A command has ended, with the device's error code if there is one.
    Outcome(u64, String, Outcome, Option<u16>),
    /// A policy without maps has come into force.
    Rules(String, Arc<Rules>),
    /// A policy has come into force, with its maps.
    Policy(String, InForce),
    /// A client's timed role was `granted`, has `expired`, or was `revoked`.
    Access(String, &'static str, Name, Box<TimedRole>),
    /// Entries were lost here, and so many requests went on without a record.
    Gap(u64),
}

impl Entry {
    /// Returns the policy that the entry puts in force, if it does, and its time.
    pub(crate) fn policy(&self) -> Option<(&str, InForce)> {
        match self {
            Self::Rules(time, rules) => Some((time, InForce { rules: rules.clone(), maps: Arc::default() })),
            Self::Policy(time, policy) => Some((time, policy.clone())),
            Self::Request(..) | Self::Outcome(..) | Self::Access(..) | Self::Gap(_) => None,
        }
    }
}

/// All that one write takes to the disk.
pub struct Batch {
    /// The settings in force.
    pub settings: Settings,
    /// What is to be recorded, in order.
    pub entries: Vec<Entry>,
    /// How many requests went on without a record, if entries were lost before these.
    pub gap: Option<u64>,
    /// Whether the file is to be opened anew first, as after a rotation.
    pub reopen: bool,
    /// Whether the log is to end with this write.
    pub close: bool,
}

/// The result of one write.
pub struct Written {
    /// The log's end. After an error, none of the batch counts as written.
    pub result: io::Result<Checkpoint>,
    /// Whether the log was found other than it was left.
    pub found_altered: bool,
}
