//! A request that the device has been sent, and that has no outcome yet.

use std::time::Duration;

use protocols::UnitId;
use shared::conversation::Answer;

use crate::device::job::{Job, Report};
use crate::request::HmiId;

/// The device has at least this long for a request, however soon its HMI gives up.
const SHORTEST_TURN: Duration = Duration::from_millis(250);

/// News of an HMI's old connection may come this long after the first request on its new one.
const REORDERING: Duration = Duration::from_millis(20);

/// A request that is at the device.
pub(in crate::device) struct Flight {
    pub(in crate::device) job: Job,
    /// Identical reads that get the same answer.
    pub(super) followers: Vec<Job>,
    /// The unit, as the device knows it.
    pub(super) unit: UnitId,
    pub(in crate::device) sent: Duration,
    /// How many bytes the connection had been given with the last of this request.
    pub(super) bytes_through: u64,
    /// When the gateway stops waiting.
    pub(super) deadline: Duration,
    /// When the device's `timeout` ends. That is after the deadline if the flight was cut short.
    pub(super) reply_due: Duration,
    /// When its HMI closed its connection, if it did.
    pub(in crate::device) hmi_left_at: Option<Duration>,
}

/// A flight that was cut short, and that the device may still be working on.
#[derive(Clone, Copy)]
pub(in crate::device) struct Unfinished {
    hmi: HmiId,
    /// When that HMI closed its connection, if it did.
    left_at: Option<Duration>,
    until: Duration,
}

impl Unfinished {
    /// Whether a job may be sent meanwhile. A busy device may drop it. A read can bear that, and a
    /// cable would have done the same to the HMI that gave up, but another HMI's command must wait.
    /// One that came after the HMI had left may be that HMI's, on its next connection.
    pub(in crate::device) fn admits(self, job: &Job, now: Duration) -> bool {
        let may_be_its_own = job.hmi() == self.hmi
            || self.left_at.is_some_and(|left| job.ticket().arrived + REORDERING >= left);
        job.is_read() || may_be_its_own || now >= self.until
    }
}

impl Flight {
    /// Returns what would be left of the flight if it were cut short.
    pub(in crate::device) fn unfinished(&self) -> Unfinished {
        Unfinished { hmi: self.job.hmi(), left_at: self.hmi_left_at, until: self.reply_due }
    }

    pub(in crate::device) fn jobs_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        std::iter::once(&mut self.job).chain(&mut self.followers)
    }

    /// Brings the deadline forward if no HMI waits any more. The device keeps as much time as it
    /// would have had on a cable.
    pub(in crate::device) fn cut_short(&mut self, now: Duration) {
        let mut turn = SHORTEST_TURN;
        for job in self.jobs_mut() {
            let Some(waited) = job.hmi_waited else { return };
            turn = turn.max(waited);
        }
        self.deadline = self.deadline.min(now.max(self.sent + turn));
    }

    /// Reports the same outcome for each of its jobs.
    pub(super) fn conclude(self, answer: Answer, reports: &mut Vec<Report>) {
        for follower in self.followers {
            reports.push(Report::Sent(follower, answer.clone()));
        }
        reports.push(Report::Sent(self.job, answer));
    }
}
