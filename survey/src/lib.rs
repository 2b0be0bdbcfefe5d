//! From a capture to what happened in the plant, and from that to a policy.
//!
//! Packets stream through `capture`, `flows` and `tally`. Every table on the way has a cap.

mod capture;
mod flows;
mod learn;
mod packet;
mod report;
mod series;
mod stream;
mod tally;

use std::io::Read;

pub use self::capture::is_capture;
use self::flows::Flows;
pub use self::learn::Lessons;
pub use self::report::{Cell, Exchange, Report};
pub use self::series::Trend;

/// Reads a pcap or pcapng. `ports` are servers' ports besides the usual ones.
pub fn survey(capture: impl Read + Send, ports: &[u16]) -> Result<Report, String> {
    let mut flows = Flows::new(ports);
    let ending = capture::read(capture, |frame| flows.take(&frame))?;
    Ok(Report::new(flows.finish(), ending))
}
