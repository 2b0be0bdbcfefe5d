//! From a capture to what happened in the plant, and from that to a policy.
//!
//! Packets stream through `capture`, `flows` and `tally`. Every table on the way has a cap.

mod capture;
mod events;
mod flows;
mod learn;
mod packet;
mod replay;
mod report;
mod request;
mod series;
mod stream;
mod tally;

use std::io::Read;

pub use self::capture::is_capture;
use self::flows::Flows;
pub use self::learn::{LearnedClient, LearnedDevice, Lessons, learned_name};
pub use self::replay::{replay_capture, replay_events};
pub use self::report::{Cell, Exchange, Report};
pub use self::request::Request;
pub use self::series::Trend;

/// Reads a pcap or pcapng. `ports` are servers' ports besides the usual ones.
pub fn survey(capture: impl Read + Send, ports: &[u16]) -> Result<Report, String> {
    let mut survey = Survey::new(ports);
    survey.read(capture)?;
    Ok(survey.finish())
}

/// A survey of a ring of files, whose connections run on from one into the next.
pub struct Survey {
    flows: Flows,
    ending: Option<&'static str>,
}

impl Survey {
    /// Begins a survey. `ports` are servers' ports besides the usual ones.
    pub fn new(ports: &[u16]) -> Self {
        Self { flows: Flows::new(ports), ending: None }
    }

    /// Reads the next file.
    pub fn read(&mut self, capture: impl Read + Send) -> Result<(), String> {
        self.ending = capture::read(capture, |frame| self.flows.take(&frame))?.or(self.ending);
        Ok(())
    }

    /// Ends the survey, and returns its result.
    pub fn finish(self) -> Report {
        Report::new(self.flows.finish(), self.ending)
    }
}
