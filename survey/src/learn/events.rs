//! What monitor mode let through.

use std::io::BufRead;

use super::{Lessons, Sighting};
use crate::events::{self, Event};

impl Lessons {
    /// Learns from the requests that monitor mode let through. Those that were refused teach nothing, because they
    /// may be an attacker's.
    pub fn study_events(&mut self, log: impl BufRead) -> Result<(), String> {
        self.has_events = true;
        let others =
            events::read(log, |event| if event.forwarded { self.study_event(event) } else { Ok(()) })?;
        self.unusable = self.unusable.saturating_add(others);
        Ok(())
    }

    fn study_event(&mut self, event: &Event) -> Result<(), String> {
        let (Some(client), Some(device), Some(shape)) = (&event.client, &event.device, event.shape()) else {
            self.unusable = self.unusable.saturating_add(event.count());
            return Ok(());
        };
        // The event does not hold the data in which the other request stood.
        if event.code.as_deref() == Some("embedded") {
            self.unusable = self.unusable.saturating_add(event.count());
        }
        self.note(Sighting {
            client: client.to_string(),
            level: event.level,
            source: event.source(),
            device: device.to_string(),
            shape: &shape,
            requests: event.count(),
            exceptions: 0,
            written: None,
        })
    }
}
