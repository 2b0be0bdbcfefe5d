//! What a station on a serial line must mind: the silences, its own echo, and which units it is.

use std::collections::BTreeSet;
use std::time::Duration;

use protocols::{EchoFilter, Protocol, Refusal, UnitId};
use shared::serial::Pace;

use crate::config::Route;

/// Nearly every echo is back this soon after its frame has left.
const PROMPT_ECHO: Duration = Duration::from_millis(150);

pub(crate) struct Bus {
    pace: Pace,
    protocol: Protocol,
    pub(crate) echo: EchoFilter,
    /// When the last reply had left.
    last_reply: Duration,
    /// The frame that was last dropped in doubt, until the next reply.
    dropped: Option<Vec<u8>>,
    /// The master has sent again what was dropped in doubt.
    has_retried: bool,
    /// The last frame that was sent is the answer to one that was dropped in doubt.
    pub(crate) is_testing: bool,
    /// The answer to a frame that was dropped in doubt, until the line is free for it.
    busy_answer: Option<Vec<u8>>,
    last_byte: Duration,
    /// When the bytes heard last will have been followed by silence.
    burst_ends: Option<Duration>,
    /// `None` until the settings or a server have told.
    own_units: Option<BTreeSet<UnitId>>,
}

impl Bus {
    pub(crate) fn new(route: &Route) -> Self {
        Self {
            pace: route.serial_port.as_ref().map(|(endpoint, _)| Pace::of(endpoint)).unwrap_or_default(),
            protocol: route.protocol,
            echo: EchoFilter::new(route.protocol, route.echo),
            last_reply: Duration::ZERO,
            dropped: None,
            has_retried: false,
            is_testing: false,
            busy_answer: None,
            last_byte: Duration::ZERO,
            burst_ends: None,

            own_units: None,
        }
    }

    /// `reachable` is what the server last said. A master on TCP has the gateway to itself, as a rule.
    pub(crate) fn assign_units(&mut self, route: &Route, reachable: Option<&BTreeSet<UnitId>>) {
        self.own_units = match (&route.units, &route.serial_port) {
            (Some(named), _) => Some(named.clone()),
            (None, Some(_)) => reachable.cloned(),
            (None, None) => Some((0..=u8::MAX).map(UnitId).collect()),
        };
    }

    pub(crate) fn owns(&self, unit: UnitId) -> Option<bool> {
        self.own_units.as_ref().map(|units| units.contains(&unit))
    }

    pub(crate) fn own_units(&self) -> Option<&BTreeSet<UnitId>> {
        self.own_units.as_ref()
    }

    pub(crate) fn hear(&mut self, bytes: &[u8], now: Duration) {
        self.last_byte = now;
        self.burst_ends = Some(now + self.pace.frame_end());
        self.echo.push(bytes);
    }

    /// Notes a frame that was dropped as a possible echo.
    ///
    /// If it is probably the master's, it is answered "busy", which is true. Whether that answer
    /// comes back then settles what the line does.
    pub(crate) fn dropped_in_doubt(&mut self, frame: Vec<u8>, now: Duration) {
        let is_likely_a_request =
            self.echo.is_clean() || self.has_retried || now > self.last_reply + PROMPT_ECHO;
        let mut decoder = self.protocol.station_decoder();
        decoder.push(&frame);
        self.dropped = Some(frame);
        if is_likely_a_request
            && !self.echo.echoes()
            && let Ok(Some(request)) = decoder.next_message()
            && let Some(busy) = self.protocol.dialect().refusal(&request.pdu, Refusal::Busy)
        {
            let mut frame = Vec::new();
            decoder.codec.encode(request.tag, request.unit, &busy, &mut frame);
            self.busy_answer = Some(frame);
        }
    }

    /// Notes bytes that others have sent. A master that has gone on takes no answer to an earlier frame.
    pub(crate) fn heard_others(&mut self, bytes: &[u8]) {
        if bytes.iter().any(|byte| !matches!(byte, 0 | 0xff)) {
            self.busy_answer = None;
        }
    }

    /// Takes the answer to a frame that was dropped in doubt, which is to be sent now.
    pub(crate) fn take_busy_answer(&mut self, now: Duration) -> Option<Vec<u8>> {
        // If the frame was an echo after all, the master's next request may be right behind it.
        if self.burst_ends.is_some() {
            return None;
        }
        let frame = self.busy_answer.take()?;
        self.is_testing = true;
        self.last_reply = now + self.pace.time_to_send(frame.len());
        self.has_retried = false;
        self.dropped = None;
        self.echo.sent_test(&frame);
        Some(frame)
    }

    pub(crate) fn burst_ends(&self) -> Option<Duration> {
        self.burst_ends
    }

    /// Says once that the line has fallen silent.
    pub(crate) fn has_fallen_silent(&mut self, now: Duration) -> bool {
        self.burst_ends.take_if(|time| *time <= now).is_some()
    }

    /// The master needs a moment to let go of the line. And what it is sending may be its next request.
    pub(crate) fn is_free_at(&self, is_mid_request: bool) -> Duration {
        match self.burst_ends {
            Some(end) if is_mid_request || self.echo.is_holding() => end,
            _ => self.last_byte + self.pace.gap(),
        }
    }

    pub(crate) fn sent(&mut self, frame: &[u8], now: Duration) {
        self.last_reply = now + self.pace.time_to_send(frame.len());
        self.is_testing = false;
        self.has_retried = self.dropped.take().is_some_and(|dropped| dropped == frame);
        self.echo.sent(frame, self.is_telling(frame));
    }

    /// Whether a reply is an exception, or the data of a plain read. No request looks like those.
    fn is_telling(&self, frame: &[u8]) -> bool {
        let function = match *frame {
            [_, _, _, high, low, ..] if self.protocol.is_text() => {
                str::from_utf8(&[high, low]).ok().and_then(|digits| u8::from_str_radix(digits, 16).ok())
            }
            _ => frame.get(1).copied(),
        };
        matches!(function, Some(1..=4 | 0x80..))
    }
}
