//! Which of a device's addresses a line uses, and when silence is reason to leave it.
//!
//! This is the rule for failover in every protocol. A line, which is a queue with its connection, stays with one address until that fails.

use std::time::Duration;

use protocols::Transport;
use shared::host::Endpoint;

use crate::config::Device;

/// A standby is tried after this many silences on UDP, where a datagram or two may simply be lost.
const SILENCES_BEFORE_UDP_FAILOVER: u8 = 3;
/// A lone address is dialled again after this many silences. Closing is a risk, because some devices then take no
/// connection for minutes.
const SILENCES_BEFORE_REDIAL: u8 = 4;

/// Which address is in use, and how long it has been silent. A line hands this on to the next one.
#[derive(Clone, Copy, PartialEq, Default)]
pub(super) struct Failover {
    /// The position of the address in use.
    pub(super) address_index: usize,
    /// How many times in a row the device has said nothing for a whole `timeout`.
    pub(super) silences: u8,
}

/// A line's way through its device's addresses.
#[derive(Default)]
pub(super) struct Addresses {
    pub(super) failover: Failover,
    /// Attempts to connect that have failed in a row, within this round of the list.
    failures: usize,
    /// When the present silence began. It is `None` until a reply is due.
    quiet_since: Option<Duration>,
}

impl Failover {
    pub(super) fn starting_at(address_index: usize) -> Self {
        Self { address_index, silences: 0 }
    }
}

impl Addresses {
    pub(super) fn new(failover: Failover) -> Self {
        Self { failover, ..Self::default() }
    }

    pub(super) fn endpoint<'a>(&self, device: &'a Device) -> Option<&'a Endpoint> {
        device.endpoints.get(self.failover.address_index).or(device.endpoints.first())
    }

    pub(super) fn name(&self, device: &Device) -> String {
        self.endpoint(device).map(Endpoint::to_string).unwrap_or_default()
    }

    pub(super) fn connected(&mut self) {
        self.failures = 0;
    }

    /// Notes that a request was sent to which a reply is due.
    pub(super) fn asked(&mut self, now: Duration) {
        self.quiet_since.get_or_insert(now);
    }

    /// Notes that the device has sent a whole message.
    pub(super) fn heard(&mut self) {
        self.failover.silences = 0;
        self.quiet_since = None;
    }

    /// Notes that a request has ended without a reply. Requests that overlap, or that were cut
    /// short, count as one silence for each `timeout` that passes.
    pub(super) fn note_timeout(&mut self, device: &Device, now: Duration) {
        if self.quiet_since.is_some_and(|since| now >= since + device.timeout) {
            self.count_silence(now);
        }
    }

    pub(super) fn count_silence(&mut self, now: Duration) {
        self.failover.silences = self.failover.silences.saturating_add(1);
        self.quiet_since = Some(now);
    }

    /// Whether the connection has been silent for so long that it is to be replaced.
    pub(super) fn must_leave(&self, device: &Device) -> bool {
        let has_standby = device.endpoints.len() > 1;
        let limit = match device.protocol.transport() {
            Transport::Udp if has_standby => SILENCES_BEFORE_UDP_FAILOVER,
            _ if has_standby => 1,
            Transport::Serial => return false,
            // A new socket for datagrams costs nothing.
            Transport::Udp => 1,
            Transport::Tcp => SILENCES_BEFORE_REDIAL,
        };
        self.failover.silences >= limit
    }

    /// Whether new requests wait until the connection is replaced. Without that, polls that overlap
    /// would put it off for ever. But with no standby, one lost datagram must not hold up the next.
    pub(super) fn holds_requests(&self, device: &Device) -> bool {
        self.must_leave(device)
            && (device.endpoints.len() > 1 || device.protocol.transport() != Transport::Udp)
    }

    pub(super) fn advance(&mut self, device: &Device) {
        self.failover =
            Failover::starting_at((self.failover.address_index + 1) % device.endpoints.len().max(1));
        self.quiet_since = None;
    }

    /// Notes that an attempt has failed, and goes on to the next address. Returns whether this round has one left to try.
    pub(super) fn try_next(&mut self, device: &Device) -> bool {
        self.advance(device);
        self.failures = (self.failures + 1) % device.endpoints.len().max(1);
        self.failures > 0
    }
}
