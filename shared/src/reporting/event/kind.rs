//! The kinds of event, and the checks that an alert can name.

use std::fmt;

use serde::Serialize;

/// The `event` field of an event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Kind {
    /// A check was not passed.
    #[default]
    Alert,
    /// The gateway has started.
    Start,
    /// The gateway has stopped.
    Stop,
    /// New settings are in force.
    Reload,
    /// New settings were refused, and the old ones stay in force.
    ReloadFailed,
    /// A link has been made.
    LinkUp,
    /// A link has ended, or cannot be made.
    LinkDown,
    /// A device is reached.
    DeviceUp,
    /// A device cannot be reached.
    DeviceDown,
    /// A device misbehaves.
    Device,
    /// A stated limit was reached.
    Limit,
    /// Something needs a look, and is no attack.
    Warning,
    /// The audit log has reached a record. The event is for a copy off the host.
    Checkpoint,
    /// A role that is held for a time begins or ends.
    Access,
}

impl Kind {
    /// Whether an operator should look at it.
    pub fn is_trouble(self) -> bool {
        !matches!(
            self,
            Self::Start
                | Self::Stop
                | Self::Reload
                | Self::LinkUp
                | Self::DeviceUp
                | Self::Checkpoint
                | Self::Access
        )
    }

    /// Returns the kind as the `event` field spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Alert => "alert",
            Self::Start => "start",
            Self::Stop => "stop",
            Self::Reload => "reload",
            Self::ReloadFailed => "reload_failed",
            Self::LinkUp => "link_up",
            Self::LinkDown => "link_down",
            Self::DeviceUp => "device_up",
            Self::DeviceDown => "device_down",
            Self::Device => "device",
            Self::Limit => "limit",
            Self::Warning => "warning",
            Self::Checkpoint => "checkpoint",
            Self::Access => "access",
        }
    }

    /// Returns what a line of text begins with.
    pub(super) fn words(self) -> &'static str {
        match self {
            Self::Alert => "ALERT",
            Self::Start => "started",
            Self::Stop => "stopped",
            Self::Reload => "reloaded",
            Self::ReloadFailed => "RELOAD FAILED",
            Self::LinkUp => "link up",
            Self::LinkDown => "link down",
            Self::DeviceUp => "device up",
            Self::DeviceDown => "device down",
            Self::Device => "device trouble",
            Self::Limit => "limit reached",
            Self::Warning => "WARNING",
            Self::Checkpoint => "checkpoint",
            Self::Access => "timed access",
        }
    }
}

impl Serialize for Kind {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// The check that a request or a peer did not pass.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The peer has not proved that it is pinned.
    Handshake,
    /// A frame does not bear the next Syn.
    Sync,
    /// The bytes are no frame, or none that is expected.
    Frame,
    /// A signature is wrong or missing.
    Signature,
    /// The sender may not act in that role, or reach that unit.
    Coarse,
    /// The seal does not open.
    Decrypt,
    /// The request is past its deadline.
    Expired,
    /// The role does not allow what the request does.
    Fine,
    /// The request cannot be recorded.
    Audit,
}

impl Stage {
    /// Every stage, in the order of the checks.
    pub const ALL: [Self; 9] = [
        Self::Handshake,
        Self::Sync,
        Self::Frame,
        Self::Signature,
        Self::Coarse,
        Self::Decrypt,
        Self::Expired,
        Self::Fine,
        Self::Audit,
    ];
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
