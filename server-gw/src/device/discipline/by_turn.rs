//! A serial bus. One request is out at a time, and only its unit and its shape tell a reply from
//! noise, from a late reply and from the adapter's echo.

use shared::event::Code;
use std::collections::BTreeMap;
use std::time::Duration;

use protocols::{EchoFilter, Function, Malformed, Message, Piece, Refusal, Tag, UnitId};
use shared::timers::earliest;

use super::Discipline;
use super::context::{Context, Reset, TURNAROUND};
use super::flight::Flight;
use crate::checks::Sendable;
use crate::config::Device;
use crate::device::job::Job;

/// After this a piece of a frame will not be finished, and a line that was just opened is free.
const IDLE_SILENCE: Duration = Duration::from_millis(100);
/// A probe speaks for the line this long. After that the line may have come alive since.
const PROBE_LIFETIME: Duration = Duration::from_millis(500);

/// The discipline of a serial bus.
pub(super) struct ByTurn {
    flight: Option<Flight>,
    echo: EchoFilter,
    /// Units from which a reply to an earlier request may still come. They are not asked meanwhile.
    quarantine: BTreeMap<UnitId, Quarantine>,
    /// Until when a reply to an embedded request may come. Only a request with its unit and function could take it for its own.
    embedded: BTreeMap<(UnitId, Function), Duration>,
    /// When the bytes heard last will have been followed by silence.
    burst_ends: Option<Duration>,
    /// Whether a copy of the last request was dropped, which may have been its reply.
    has_dropped_copy: bool,
    /// Until when the last probe speaks for the next request.
    probe_holds_until: Option<Duration>,
}

/// The time for which a unit is not asked, because its late reply may still come.
struct Quarantine {
    until: Duration,
    /// A reply that fits this ends it early.
    request: Option<Vec<u8>>,
}

impl ByTurn {
    pub(super) fn new(device: &Device) -> Self {
        Self {
            flight: None,
            echo: EchoFilter::new(device.protocol, device.echo),
            quarantine: BTreeMap::new(),
            embedded: BTreeMap::new(),
            burst_ends: None,
            has_dropped_copy: false,
            probe_holds_until: None,
        }
    }

    /// Puts a unit in quarantine, because its reply to `request` may still come.
    fn isolate(&mut self, unit: UnitId, until: Duration, request: &[u8], now: Duration) {
        // With two replies outstanding, the first does not end it.
        let earlier = self.quarantine.get(&unit).map(|old| old.until).filter(|until| now < *until);
        let request = if earlier.is_none() { Some(request.to_vec()) } else { None };
        self.quarantine.insert(unit, Quarantine { until: until.max(earlier.unwrap_or_default()), request });
    }

    fn isolate_flight(&mut self, context: &Context<'_>, flight: &Flight) {
        let until = context.now.max(flight.reply_due) + context.device.timeout;
        self.isolate(flight.unit, until, flight.job.pdu(), context.now);
    }

    /// Sends a frame that no station obeys. If the line echoes, it comes back before the next request does.
    fn probe(&mut self, context: &mut Context<'_>) {
        let idle = context.device.protocol.dialect().idle_broadcast();
        context.transmit(Tag::default(), UnitId::BROADCAST, idle);
        context.wire.not_before += TURNAROUND;
        self.probe_holds_until = Some(context.wire.not_before + PROBE_LIFETIME);
        self.echo.sent(&context.wire.frame, true);
    }

    fn take_piece(&mut self, context: &mut Context<'_>, piece: Piece) {
        let Piece::Others(bytes) = piece else {
            context.wire.decoder.discard();
            if piece == Piece::FirstEcho {
                let reason = "the adapter echoes what is sent; the echo is stripped from now on, and echo = true says so from the start";
                context.warn(Code::Echo, reason, None);
            }
            self.has_dropped_copy |= matches!(piece, Piece::Doubt(_));
            return;
        };
        context.wire.decoder.push(&bytes);
        while let Some(decoded) = context.wire.decoder.next_message().transpose() {
            self.take(context, decoded);
        }
    }

    fn take(&mut self, context: &mut Context<'_>, decoded: Result<Message, Malformed>) {
        let reply = match decoded {
            Ok(reply) => reply,
            Err(malformed) => return self.take_garbage(context, malformed),
        };
        context.heard_message();
        match &self.flight {
            Some(flight) if flight.unit == reply.unit => self.take_reply(context, reply),
            _ if self.quarantine.get(&reply.unit).is_some_and(|old| context.now < old.until) => {
                self.take_late_reply(context, &reply);
            }
            Some(_) => context.warn(Code::Stray, "a frame of another unit was dropped", None),
            None => context.warn_of_stray_reply(),
        }
    }

    fn take_garbage(&mut self, context: &mut Context<'_>, malformed: Malformed) {
        context.warn_of_garbage(malformed);
        if malformed == Malformed::DAMAGED_REPLY && !self.echo.is_echo_due() {
            self.give_up_early(context);
        }
    }

    /// Gives the request in flight up. Its unit stays in quarantine for the rest of its time to answer in.
    fn give_up_early(&mut self, context: &mut Context<'_>) {
        if let Some(flight) = self.flight.take() {
            self.isolate(flight.unit, flight.reply_due, flight.job.pdu(), context.now);
            context.give_up(flight);
        }
    }

    fn take_late_reply(&mut self, context: &mut Context<'_>, reply: &Message) {
        context.warn_of_late_reply(reply.unit);
        let Some(quarantine) = self.quarantine.get_mut(&reply.unit) else { return };
        let is_its_reply = |request: &Vec<u8>| {
            let may_be_echo = self.echo.is_echo_due() && context.device.echo_fits(reply.unit, request);
            context.device.check_reply(request, &reply.pdu).is_ok() && !may_be_echo
        };
        if context.device.protocol.dialect().is_provisional(&reply.pdu) {
            quarantine.until = quarantine.until.max(context.now + context.device.timeout);
        } else if quarantine.request.as_ref().is_some_and(is_its_reply) {
            self.quarantine.remove(&reply.unit);
        }
    }

    fn take_reply(&mut self, context: &mut Context<'_>, reply: Message) {
        // The framing may forgive damage that kept the filter from knowing an echo.
        if self.echo.is_due(&context.wire.frame)
            && self.flight.as_ref().is_some_and(|flight| flight.job.pdu() == reply.pdu)
        {
            self.has_dropped_copy = true;
            return;
        }
        let Some(flight) = self.flight.take_if(|flight| context.accepts(flight, &reply)) else { return };
        if self.echo.answered() {
            context.warn(Code::Echo, "what was sent did not come back as it was; see `echo`", None);
        }
        if context.device.protocol.dialect().is_provisional(&reply.pdu) {
            self.isolate_flight(context, &flight);
        }
        context.answer(flight, reply.pdu);
    }

    fn end_burst(&mut self, context: &mut Context<'_>) {
        if let Some(piece) = self.echo.piece_at_silence() {
            self.take_piece(context, piece);
        }
        // What is held back may be the end of the frame, which would be cut short without it.
        if self.echo.is_holding() {
            return;
        }
        while let Some(decoded) = context.wire.decoder.message_at_silence().transpose() {
            self.take(context, decoded);
        }
    }
}

impl Discipline for ByTurn {
    fn connected(&mut self, context: &mut Context<'_>) {
        self.echo = EchoFilter::new(context.device.protocol, context.device.echo);
        self.probe_holds_until = None;
        context.wire.not_before = context.wire.not_before.max(context.now + IDLE_SILENCE);
    }

    fn flights(&mut self) -> Box<dyn Iterator<Item = &mut Flight> + '_> {
        Box::new(self.flight.iter_mut())
    }

    fn in_flight(&self) -> usize {
        self.flight.iter().len()
    }

    fn has_room(&self, context: &Context<'_>) -> bool {
        self.flight.is_none() && !context.wire.decoder.is_mid_message()
    }

    fn holds_back(&self, context: &Context<'_>, unit: UnitId, job: &Job) -> bool {
        let embedded = self.embedded.get(&(unit, job.approved.account().function));
        embedded.is_some_and(|until| context.now < *until)
            || self.quarantine.get(&unit).is_some_and(|quarantine| context.now < quarantine.until)
    }

    fn send(&mut self, context: &mut Context<'_>, unit: UnitId, job: Job, _: Sendable) -> Option<Job> {
        let device = context.device;
        let dialect = device.protocol.dialect();
        let is_broadcast = dialect.is_broadcast(unit);
        if is_broadcast && job.is_read() {
            let reason = "unit 0 is the broadcast address, which cannot be read; see `unit_map`";
            context.warn(Code::Broadcast, reason, Some(&job));
            context.reports.push(job.refused(Refusal::Unreachable));
            return None;
        }
        let is_telling = is_broadcast || !device.echo_fits(unit, job.pdu());
        let follows_probe = self.probe_holds_until.take().is_some_and(|until| context.now <= until);
        if !follows_probe {
            self.echo.begin_request();
            if !is_telling && self.echo.needs_probe() {
                self.probe(context);
                return Some(job);
            }
        }
        self.has_dropped_copy = false;
        // A station that obeys an embedded request answers it too. The request's own unit takes it whole.
        for embedded in job.approved.embedded().iter().filter(|inner| inner.is_whole && inner.unit != unit) {
            let until = context.now + device.time_to_send(job.pdu().len()) + 2 * device.timeout;
            self.embedded.retain(|_, until| context.now < *until);
            self.embedded.insert((embedded.unit, embedded.account.function), until);
        }
        if is_broadcast {
            context.send_unanswered(Tag::default(), unit, job);
        } else {
            self.flight = Some(context.launch(Tag::default(), unit, job));
        }
        self.echo.sent(&context.wire.frame, is_telling);
        None
    }

    fn receive(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Result<(), Reset> {
        self.burst_ends = Some(context.now + context.device.pace.frame_end());
        self.echo.push(bytes);
        while let Some(piece) = self.echo.next_piece() {
            self.take_piece(context, piece);
        }
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), Reset> {
        let now = context.now;
        if self.burst_ends.is_some_and(|time| time <= now) {
            self.burst_ends = None;
            self.end_burst(context);
        }
        if let Some(flight) = self.flight.take_if(|flight| flight.deadline <= now) {
            if self.has_dropped_copy {
                let reason = "a copy of the request was dropped that may have been its reply; say which with echo = true or echo = false";
                context.warn(Code::Echo, reason, Some(&flight.job));
            }
            self.isolate_flight(context, &flight);
            context.time_out(flight);
        }
        if self.flight.is_none() && self.burst_ends.is_none() && now >= context.wire.last_byte + IDLE_SILENCE
        {
            context.wire.decoder.discard();
        }
        Ok(())
    }

    fn next_timeout(&self, context: &Context<'_>) -> Option<Duration> {
        let Context { wire, .. } = context;
        let next = match &self.flight {
            Some(flight) => Some(flight.deadline),
            None if self.burst_ends.is_some() => None,
            None if wire.decoder.is_mid_message() => Some(wire.last_byte + IDLE_SILENCE),
            None => None,
        };
        earliest([next, self.burst_ends])
    }

    fn disconnected(&mut self, context: &mut Context<'_>) {
        self.burst_ends = None;
        self.give_up_early(context);
    }
}
