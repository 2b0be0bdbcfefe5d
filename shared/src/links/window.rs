//! Keeps the queue on a slow line short, so that channels can take turns.
//!
//! What has been written cannot be overtaken. So a side has only a window of bytes under way, and learns from
//! receipts what has arrived. The window grows while receipts come quickly, and shrinks when they come late.

use std::collections::VecDeque;
use std::time::Duration;

use crate::patience::Patience;

/// The smallest window with a longer `timeout` than the default. A radio of 9600 bit/s carries it in 4 s.
const SMALLEST_ON_SLOW_LINE: usize = 4 * 1024;
const SMALLEST: usize = 32 * 1024;
const LARGEST: usize = 512 * 1024;

/// The bytes that one side has under way.
pub(super) struct Window {
    patience: Patience,
    size: usize,
    unconfirmed: usize,
    /// The part of `unconfirmed` that no mark follows yet.
    unmarked: usize,
    marks: VecDeque<Mark>,
}

/// A request for a receipt that has had no answer.
struct Mark {
    /// The bytes between the mark before it and this one.
    bytes: usize,
    sent: Duration,
    /// The window's size at that time.
    size: usize,
}

fn smallest(patience: Patience) -> usize {
    if patience == Patience::USUAL { SMALLEST } else { SMALLEST_ON_SLOW_LINE }
}

impl Window {
    pub(super) fn new(patience: Patience) -> Self {
        Self { patience, size: smallest(patience), unconfirmed: 0, unmarked: 0, marks: VecDeque::new() }
    }

    pub(super) fn has_room(&self) -> bool {
        self.unconfirmed < self.size
    }

    pub(super) fn count(&mut self, bytes: usize) {
        self.unconfirmed += bytes;
        self.unmarked += bytes;
    }

    /// Says whether a mark is to be sent now, which is after each half of the window.
    pub(super) fn take_mark(&mut self, now: Duration) -> bool {
        let is_due = self.unmarked >= self.size / 2;
        if is_due {
            self.marks.push_back(Mark {
                bytes: std::mem::take(&mut self.unmarked),
                sent: now,
                size: self.size,
            });
        }
        is_due
    }

    /// Takes a receipt. `is_needed` says whether frames are waiting for room.
    pub(super) fn confirm(&mut self, now: Duration, is_needed: bool) {
        let Some(Mark { bytes, sent, size }) = self.marks.pop_front() else { return };
        self.unconfirmed -= bytes;
        // A mark from before the last change tells nothing of the present size.
        if size != self.size {
            return;
        }
        let round_trip = now.saturating_sub(sent);
        if round_trip > self.patience.keep_alive() {
            self.size = smallest(self.patience).max(size / 2);
        } else if is_needed && round_trip < self.patience.keep_alive() / 2 {
            self.size = LARGEST.min(size * 2);
        }
    }
}
