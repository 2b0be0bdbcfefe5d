//! What a station on a serial line must mind: the silences, its own echo, and which units it is.

use std::collections::BTreeSet;
use std::time::Duration;

use protocols::{EchoFilter, Protocol, Refusal, UnitId};
use shared::serial::Pace;

use crate::config::Route;

/// Nearly every echo is back this soon after its frame has left.
const PROMPT_ECHO: Duration = Duration::from_millis(150);

/// The state of the serial line that an HMI is on.
pub(crate) struct Bus {
    pace: Pace,
    protocol: Protocol,
    pub(crate) echo: EchoFilter,
    /// When the last reply had left.
    last_reply: Duration,
    test: EchoTest,
    last_byte: Duration,
    /// When the bytes heard last will have been followed by silence.
    burst_ends: Option<Duration>,
    /// The units that the gateway answers for, or `None` until the settings or a server have told.
    own_units: Option<BTreeSet<UnitId>>,
}

/// The test of whether the line echoes, which a frame that was dropped in doubt sets off.
#[derive(Default)]
struct EchoTest {
    /// The frame that was last dropped in doubt, until the next reply.
    dropped: Option<Vec<u8>>,
    /// The "busy" that answers that frame, until the line is free for it.
    busy_answer: Option<Vec<u8>>,
    last_sent: LastSent,
}

/// What the gateway's last frame was.
#[derive(Default, PartialEq)]
enum LastSent {
    #[default]
    Reply,
    /// It was the reply to a frame that had been dropped in doubt, and that the master then sent again.
    ReplyToRetry,
    /// It was a "busy", whose coming back would show an echo.
    Busy,
}

impl Bus {
    pub(crate) fn new(route: &Route) -> Self {
        Self {
            pace: route.serial_port.as_ref().map(|(endpoint, _)| Pace::of(endpoint)).unwrap_or_default(),
            protocol: route.protocol,
            echo: EchoFilter::new(route.protocol, route.echo),
            last_reply: Duration::ZERO,
            test: EchoTest::default(),
            last_byte: Duration::ZERO,
            burst_ends: None,
            own_units: None,
        }
    }

    /// Settles which units the gateway answers for. `reachable` is what the server last said. A master on TCP usually
    /// has the gateway to itself.
    pub(crate) fn assign_units(&mut self, route: &Route, reachable: Option<&BTreeSet<UnitId>>) {
        self.own_units = match (&route.units, &route.serial_port) {
            (Some(named), _) => Some(named.clone()),
            (None, Some(_)) => reachable.cloned(),
            (None, None) => Some((0..=u8::MAX).map(UnitId).collect()),
        };
    }

    /// Whether a unit is known to be another station's.
    pub(crate) fn is_foreign(&self, unit: UnitId) -> bool {
        self.own_units.as_ref().is_some_and(|units| !units.contains(&unit))
    }

    /// Whether the last frame that was sent is the answer to one that was dropped in doubt.
    pub(crate) fn is_testing(&self) -> bool {
        self.test.last_sent == LastSent::Busy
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
        let has_retried = self.test.last_sent == LastSent::ReplyToRetry;
        let is_likely_a_request = self.echo.is_clean() || has_retried || now > self.last_reply + PROMPT_ECHO;
        let mut decoder = self.protocol.station_decoder();
        decoder.push(&frame);
        self.test.dropped = Some(frame);
        if is_likely_a_request
            && !self.echo.echoes()
            && let Ok(Some(request)) = decoder.next_message()
            && let Some(busy) = self.protocol.dialect().refusal(&request.pdu, Refusal::Busy)
        {
            let mut frame = Vec::new();
            decoder.codec.encode(request.tag, request.unit, &busy, &mut frame);
            self.test.busy_answer = Some(frame);
        }
    }

    /// Notes bytes that others have sent. A master that has gone on takes no answer to an earlier frame.
    pub(crate) fn heard_others(&mut self, bytes: &[u8]) {
        if bytes.iter().any(|byte| !matches!(byte, 0 | 0xff)) {
            self.test.busy_answer = None;
        }
    }

    /// Takes the answer to a frame that was dropped in doubt, which is to be sent now.
    pub(crate) fn take_busy_answer(&mut self, now: Duration) -> Option<Vec<u8>> {
        // If the frame was an echo after all, the master's next request may be right behind it.
        if self.burst_ends.is_some() {
            return None;
        }
        let frame = self.test.busy_answer.take()?;
        self.last_reply = now + self.pace.time_to_send(frame.len());
        self.test.last_sent = LastSent::Busy;
        self.test.dropped = None;
        self.echo.sent_test(&frame);
        Some(frame)
    }

    pub(crate) fn burst_ends(&self) -> Option<Duration> {
        self.burst_ends
    }

    /// Whether the line has fallen silent. It says so once for each burst.
    pub(crate) fn has_fallen_silent(&mut self, now: Duration) -> bool {
        self.burst_ends.take_if(|time| *time <= now).is_some()
    }

    /// Returns when the gateway may send. The master needs a moment to let go of the line, and what it is sending may
    /// be its next request.
    pub(crate) fn is_free_at(&self, is_mid_request: bool) -> Duration {
        match self.burst_ends {
            Some(end) if is_mid_request || self.echo.is_holding() => end,
            _ => self.last_byte + self.pace.gap(),
        }
    }

    /// Notes a reply that is being sent.
    pub(crate) fn sent(&mut self, frame: &[u8], now: Duration) {
        self.last_reply = now + self.pace.time_to_send(frame.len());
        let was_dropped = self.test.dropped.take().is_some_and(|dropped| dropped == frame);
        self.test.last_sent = if was_dropped { LastSent::ReplyToRetry } else { LastSent::Reply };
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
