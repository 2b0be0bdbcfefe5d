//! When a line dials again, hangs up, and dares to send a connection its second request.

use std::time::Duration;

/// The pause between attempts while HMIs ask. It is well within the 2 s in which service must be back.
pub(super) const RETRY: Duration = Duration::from_millis(250);
/// While nobody asks, the pause doubles up to this.
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);
/// With `connect = "on-demand"`, a connection is closed when it has been idle for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(2);
/// Some devices close after each reply. Most of them do so within this.
const USUAL_CLOSE: Duration = Duration::from_millis(50);
/// A close that comes later than this is not one that follows each reply.
const LATEST_CLOSE: Duration = Duration::from_millis(250);

/// What a line has learnt about when to dial and when to send.
pub(super) struct Pacing {
    /// What is added to the pause before the next attempt, unless somebody asks.
    pub(super) back_off: Duration,
    /// When a request was last queued or in flight.
    last_busy: Duration,
    /// How long a connection's first reply is followed by a pause, in which the device may close.
    /// A request that crossed the close would be lost, and could not safely be sent again.
    pub(super) wait_for_close: Duration,
    /// Whether a request has been lost to such a close, and no connection has answered twice since.
    pub(super) closes_after_reply: bool,
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            back_off: Duration::ZERO,
            last_busy: Duration::ZERO,
            wait_for_close: USUAL_CLOSE,
            closes_after_reply: false,
        }
    }
}

impl Pacing {
    /// Notes that somebody wants the device.
    pub(super) fn busy(&mut self, now: Duration) {
        self.back_off = Duration::ZERO;
        self.last_busy = now;
    }

    /// Notes that an attempt or a connection has ended without answering anything.
    pub(super) fn fruitless(&mut self) {
        self.back_off = (self.back_off * 2).clamp(RETRY, LONGEST_BACK_OFF);
    }

    /// Returns when an on-demand connection is closed, unless a request comes first.
    pub(super) fn idle_at(&self) -> Duration {
        self.last_busy + IDLE_LIMIT
    }

    /// Notes that a connection has answered more than one request.
    pub(super) fn stayed_open(&mut self) {
        self.wait_for_close = Duration::ZERO;
        self.closes_after_reply = false;
    }

    /// Notes that a request was lost because the device closed this long after its connection's only reply.
    pub(super) fn closed_after_reply(&mut self, delay: Duration) {
        if delay < LATEST_CLOSE {
            self.closes_after_reply = true;
            self.wait_for_close = self.wait_for_close.max(USUAL_CLOSE).max(2 * delay);
        }
    }
}
