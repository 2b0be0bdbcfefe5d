//! An open connection to a device, and what has passed on it.

use std::time::Duration;

use protocols::Decoder;
use shared::host::Handle;

use crate::config::Device;

/// The state of one open connection. A new connection starts afresh.
pub(in crate::device) struct Wire {
    pub(in crate::device) connection: Handle,
    pub(in crate::device) opened: Duration,
    /// Nothing is sent before this.
    pub(in crate::device) not_before: Duration,
    /// When the device last sent a byte.
    pub(in crate::device) last_byte: Duration,
    /// When the device last sent a whole message.
    pub(in crate::device) last_message: Option<Duration>,
    pub(super) bytes_sent: u64,
    pub(in crate::device) requests_sent: u64,
    pub(in crate::device) requests_answered: u64,
    pub(in crate::device) requests_given_up: u64,
    /// Whether a command that has timed out may still be in the send buffer, from where it must not reach the device.
    pub(in crate::device) holds_stale_command: bool,
    /// Whether the device has answered a command, which may have been a login.
    pub(in crate::device) has_taken_command: bool,
    /// Whether it is sent one request at a time until it has answered two, since the device may close after each.
    pub(in crate::device) is_on_trial: bool,
    /// When the queue is next searched for reads that could be shared.
    pub(in crate::device) next_sharing_advice: Duration,
    pub(super) decoder: Decoder,
    /// The last frame that was sent.
    pub(super) frame: Vec<u8>,
}

impl Wire {
    pub(in crate::device) fn new(connection: Handle, device: &Device, now: Duration) -> Self {
        Self {
            connection,
            opened: now,
            not_before: now + device.connect_delay,
            last_byte: now,
            last_message: None,
            bytes_sent: 0,
            requests_sent: 0,
            requests_answered: 0,
            requests_given_up: 0,
            holds_stale_command: false,
            has_taken_command: false,
            is_on_trial: false,
            next_sharing_advice: now,
            decoder: device.decoder(),
            frame: Vec::new(),
        }
    }
}
