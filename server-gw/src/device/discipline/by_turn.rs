//! A serial bus. One request is out at a time, and only its unit and its shape tell a reply from
//! noise, from a late reply and from the adapter's echo.

use std::collections::BTreeMap;
use std::time::Duration;

use protocols::{Echo, Function, Malformed, Message, Refusal, Tag, Transport, UnitId, Witness};
use shared::timers::earliest;

use super::Discipline;
use super::context::{Context, Reset, STATION_PATIENCE, TURNAROUND};
use super::flight::Flight;
use crate::device::job::Job;

/// After this a piece of a frame will not be finished, and a line that was just opened is free.
const IDLE_SILENCE: Duration = Duration::from_millis(100);
/// Nearly every station has answered by then, so that a probe does not collide with the reply.
const WAIT_BEFORE_PROBE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct ByTurn {
    awaited: Option<Awaited>,
    echo: Echo,
    /// Units from which a reply to an earlier request may still come. They are not asked meanwhile.
    quarantine: BTreeMap<UnitId, Quarantine>,
    /// Until when a reply to an embedded request may come. Only a request with its unit and function could take it for its own.
    embedded: BTreeMap<(UnitId, Function), Duration>,
    /// When the bytes heard last will have been followed by silence.
    burst_ends: Option<Duration>,
    /// Until then, a probe that has not come back speaks for a clean line.
    probe_holds_until: Duration,
}

struct Awaited {
    flight: Flight,
    copy: Option<Copy>,
}

/// A reply that looks like its request, on a line that may echo. A probe will tell.
struct Copy {
    pdu: Vec<u8>,
    /// How long after the request it came.
    delay: Duration,
    step: Step,
}

#[derive(Clone, Copy)]
enum Step {
    ProbeAt(Duration),
    BelieveAt(Duration),
}

struct Quarantine {
    until: Duration,
    /// A reply that fits this ends it early.
    request: Option<Vec<u8>>,
}

/// Behind a converter no wait is long enough to prove that an echo is not on its way.
fn is_local(context: &Context<'_>) -> bool {
    context.device.protocol.transport() == Transport::Serial
}

impl ByTurn {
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

    /// Sends a frame that nobody answers, to see whether it comes back.
    fn probe(&mut self, context: &mut Context<'_>) {
        let idle = context.device.protocol.dialect().idle_broadcast();
        context.transmit(Tag::default(), UnitId::BROADCAST, idle);
        context.wire.not_before += TURNAROUND;
        self.probe_holds_until = context.wire.not_before + IDLE_SILENCE;
        self.echo.sent(&context.wire.frame, true);
    }

    fn take_all(&mut self, context: &mut Context<'_>) {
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
        match &self.awaited {
            Some(awaited) if awaited.flight.unit == reply.unit => self.take_reply(context, reply),
            _ if self.quarantine.get(&reply.unit).is_some_and(|old| context.now < old.until) => {
                self.take_late_reply(context, &reply);
            }
            Some(_) => {
                self.echo.discount(&context.device.frame(reply.unit, &reply.pdu));
                context.complain("stray", "a frame of another unit was dropped", None);
            }
            None => context.complain_of_stray_reply(),
        }
    }

    fn take_garbage(&mut self, context: &mut Context<'_>, malformed: Malformed) {
        context.complain_of_garbage(malformed);
        if malformed == Malformed::DAMAGED_REPLY && self.echo.is_past() {
            self.give_up_early(context);
        }
    }

    /// The unit still has the rest of its time to answer in.
    fn give_up_early(&mut self, context: &mut Context<'_>) {
        if let Some(Awaited { flight, .. }) = self.awaited.take() {
            self.isolate(flight.unit, flight.reply_due, flight.job.pdu(), context.now);
            context.give_up(flight);
        }
    }

    fn take_late_reply(&mut self, context: &mut Context<'_>, reply: &Message) {
        context.complain_of_late_reply(reply.unit);
        let Some(quarantine) = self.quarantine.get_mut(&reply.unit) else { return };
        let fits = |request: &Vec<u8>| context.device.check_reply(request, &reply.pdu).is_ok();
        if context.device.protocol.dialect().is_provisional(&reply.pdu) {
            quarantine.until = quarantine.until.max(context.now + context.device.timeout);
        } else if self.echo.is_past() && quarantine.request.as_ref().is_some_and(fits) {
            self.quarantine.remove(&reply.unit);
        }
    }

    fn take_reply(&mut self, context: &mut Context<'_>, reply: Message) {
        let Some(awaited) = &mut self.awaited else { return };
        if !context.accepts(&awaited.flight, &reply) {
            return;
        }
        // It is the second to fit, so the first was an echo, and the probe's is still to come.
        if let Some(Copy { step: Step::BelieveAt(_), .. }) = awaited.copy {
            return self.conclude(context, reply.pdu);
        }
        match self.echo.examine(|| context.device.frame(reply.unit, &reply.pdu)) {
            Witness::Genuine => self.conclude(context, reply.pdu),
            Witness::AfterEcho => {
                announce_echo(context);
                self.conclude(context, reply.pdu);
            }
            Witness::MayBeEcho if is_local(context) && awaited.copy.is_none() => {
                let Flight { sent, deadline, .. } = awaited.flight;
                let step = Step::ProbeAt(match awaited.flight.job.needs_silence() {
                    true => context.now + STATION_PATIENCE,
                    false => deadline.min(context.now + WAIT_BEFORE_PROBE),
                });
                // More than the time-out is a pause of this host, and must not hold the bus for twice as long.
                let delay = context.now.min(deadline).saturating_sub(sent);
                awaited.copy = Some(Copy { pdu: reply.pdu, delay, step });
            }
            Witness::MayBeEcho => {}
        }
    }

    fn conclude(&mut self, context: &mut Context<'_>, reply: Vec<u8>) {
        let Some(Awaited { flight, .. }) = self.awaited.take() else { return };
        if context.device.protocol.dialect().is_provisional(&reply) {
            self.isolate_flight(context, &flight);
        }
        context.answer(flight, reply);
    }

    fn end_burst(&mut self, context: &mut Context<'_>) {
        if let Some(bytes) = self.echo.give_up_waiting() {
            context.complain("echo", "what was sent did not come back as it was; see `echo`", None);
            context.wire.decoder.push(&bytes);
            self.take_all(context);
        }
        while let Some(decoded) = context.wire.decoder.message_at_silence().transpose() {
            self.take(context, decoded);
        }
    }

    fn test_copy(&mut self, context: &mut Context<'_>) {
        let Some(Awaited { copy: slot @ Some(_), .. }) = &mut self.awaited else { return };
        let Some(copy) = slot else { return };
        match copy.step {
            Step::ProbeAt(time) if time <= context.now => {
                let probe_time = context.device.time_to_send(context.wire.frame.len());
                copy.step = Step::BelieveAt(context.now + probe_time + IDLE_SILENCE + 2 * copy.delay);
                self.probe(context);
            }
            Step::BelieveAt(time) if time <= context.now => {
                let pdu = std::mem::take(&mut copy.pdu);
                *slot = None;
                let is_clean = self.echo.end_probe();
                if is_clean {
                    self.conclude(context, pdu);
                }
            }
            Step::ProbeAt(_) | Step::BelieveAt(_) => {}
        }
    }
}

fn announce_echo(context: &mut Context<'_>) {
    let reason = "the adapter echoes what is sent; the echo is stripped from now on, and echo = true says so from the start";
    context.complain("echo", reason, None);
}

impl Discipline for ByTurn {
    fn connected(&mut self, context: &mut Context<'_>) {
        self.echo = Echo::new(context.device.echo);
        context.wire.not_before = context.wire.not_before.max(context.now + IDLE_SILENCE);
    }

    fn flights(&mut self) -> Box<dyn Iterator<Item = &mut Flight> + '_> {
        Box::new(self.awaited.iter_mut().map(|awaited| &mut awaited.flight))
    }

    fn in_flight(&self) -> usize {
        self.awaited.iter().len()
    }

    fn has_room(&self, context: &Context<'_>) -> bool {
        self.awaited.is_none() && !context.wire.decoder.is_mid_message()
    }

    fn holds_back(&self, context: &Context<'_>, unit: UnitId, job: &Job) -> bool {
        let embedded = self.embedded.get(&(unit, job.approved.account().function));
        embedded.is_some_and(|until| context.now < *until)
            || self.quarantine.get(&unit).is_some_and(|quarantine| context.now < quarantine.until)
    }

    fn send(&mut self, context: &mut Context<'_>, unit: UnitId, job: Job) -> Option<Job> {
        let (device, dialect) = (context.device, context.device.protocol.dialect());
        let is_broadcast = dialect.is_broadcast(unit);
        if is_broadcast && job.is_read() {
            let reason = "unit 0 is the broadcast address, which cannot be read; see `unit_map`";
            context.complain("broadcast", reason, Some(&job));
            context.reports.push(job.refused(Refusal::Unreachable));
            return None;
        }
        if context.now > self.probe_holds_until {
            self.echo.forget_old_evidence();
        }
        let is_telling = is_broadcast || !device.echo_fits(unit, job.pdu());
        if !is_telling && !is_local(context) && self.echo.needs_probe() {
            self.probe(context);
            return Some(job);
        }
        // A station that obeys an embedded request answers it too. The request's own unit takes it whole.
        for embedded in job.approved.embedded().iter().filter(|inner| inner.is_whole && inner.unit != unit) {
            let until = context.now + device.time_to_send(job.pdu().len()) + 2 * device.timeout;
            self.embedded.retain(|_, until| context.now < *until);
            self.embedded.insert((embedded.unit, embedded.account.function), until);
        }
        if is_broadcast {
            context.send_unanswered(Tag::default(), unit, job);
        } else {
            self.awaited = Some(Awaited { flight: context.launch(Tag::default(), unit, job), copy: None });
        }
        self.echo.sent(&context.wire.frame, is_telling);
        None
    }

    fn receive(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Result<(), Reset> {
        self.burst_ends = Some(context.now + context.device.pace.frame_end());
        let heard = self.echo.hear(bytes);
        if heard.is_discovery {
            announce_echo(context);
            context.wire.decoder.discard();
            if let Some(awaited) = &mut self.awaited {
                awaited.copy = None;
            }
        }
        context.wire.decoder.push(&heard.bytes);
        self.take_all(context);
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), Reset> {
        let now = context.now;
        let is_overdue = |awaited: &Awaited| awaited.copy.is_none() && awaited.flight.deadline <= now;
        if self.burst_ends.is_some_and(|time| time <= now) {
            self.burst_ends = None;
            self.end_burst(context);
        }
        self.test_copy(context);
        if let Some(Awaited { flight, .. }) = self.awaited.take_if(|awaited| is_overdue(awaited)) {
            self.isolate_flight(context, &flight);
            context.time_out(flight);
        }
        if self.awaited.is_none() && self.burst_ends.is_none() && now >= context.wire.last_byte + IDLE_SILENCE
        {
            context.wire.decoder.discard();
        }
        Ok(())
    }

    fn next_timeout(&self, context: &Context<'_>) -> Option<Duration> {
        let Context { wire, .. } = context;
        let next = match &self.awaited {
            Some(Awaited { copy: Some(copy), .. }) => {
                let (Step::ProbeAt(time) | Step::BelieveAt(time)) = copy.step;
                Some(time)
            }
            Some(Awaited { flight, .. }) => Some(flight.deadline),
            None if self.burst_ends.is_some() => None,
            None => wire.decoder.is_mid_message().then_some(wire.last_byte + IDLE_SILENCE),
        };
        earliest([next, self.burst_ends])
    }

    fn disconnected(&mut self, context: &mut Context<'_>) {
        self.burst_ends = None;
        self.give_up_early(context);
    }
}
