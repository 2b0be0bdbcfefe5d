//! A request that the device has been sent, and that has no outcome yet.

use std::time::Duration;

use protocols::UnitId;
use shared::conversation::Answer;

use crate::device::job::{Job, Report};

/// The device has at least this long for a request, however soon its HMI gives up.
const SHORTEST_TURN: Duration = Duration::from_millis(250);

pub(in crate::device) struct Flight {
    pub(in crate::device) job: Job,
    /// Identical reads that get the same answer.
    pub(super) followers: Vec<Job>,
    /// As the device knows it.
    pub(super) unit: UnitId,
    pub(in crate::device) sent: Duration,
    /// When the gateway stops waiting.
    pub(super) deadline: Duration,
    /// When the device's `timeout` ends. That is after the deadline if the flight was cut short.
    pub(super) reply_due: Duration,
}

impl Flight {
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
