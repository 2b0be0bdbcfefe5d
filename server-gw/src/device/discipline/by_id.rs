//! A connection that HMIs share. The gateway numbers each request, and the reply repeats the number.
//!
//! With `transaction_id = "keep"` the connection is one HMI's own, and the numbers are that HMI's.

use shared::event::Code;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use protocols::{Message, Tag, Transport, UnitId};
use shared::timers::earliest;

use super::Discipline;
use super::context::{Context, Reset, TURNAROUND};
use super::flight::Flight;
use crate::checks::Sendable;
use crate::device::job::Job;

/// This many abandoned tags are remembered. With `in_flight`, that is fewer than the 256 tags of the smallest
/// protocol, so one is always free.
const MAX_ABANDONED: usize = 120;
/// A device that answers unit 0 at all does so well within this.
const WAIT_FOR_UNIT_ZERO: Duration = Duration::from_secs(1);

/// The discipline that pairs replies by their ids.
#[derive(Default)]
pub(super) struct ById {
    flights: BTreeMap<Tag, Flight>,
    /// Tags whose reply may still come, oldest first. None of them is used again.
    abandoned: VecDeque<Tag>,
    last_serial: u16,
    /// Whether the connection is to be replaced when its flights have ended, because the next request's own id may
    /// still get a late reply.
    is_spent: bool,
    unit_zero: UnitZero,
}

/// What the device does with a command to unit 0. To a PLC that unit is itself. To a bridge it is a broadcast, which
/// gets no reply.
#[derive(Default, Clone, Copy, PartialEq)]
enum UnitZero {
    #[default]
    Unknown,
    Answers,
    Silent,
}

fn has_datagrams(context: &Context<'_>) -> bool {
    context.device.protocol.transport() == Transport::Udp
}

impl ById {
    /// Returns a tag that no reply is due for, or `None` if the request gets no reply.
    ///
    /// Serial number 0 is left out, or a device that always answers with it would now and then be right by chance.
    fn free_tag(&mut self, context: &Context<'_>, unit: UnitId, pdu: &[u8]) -> Option<Tag> {
        let mut tag = None;
        for _ in 0..=u8::MAX {
            self.last_serial = self.last_serial.checked_add(1).unwrap_or(1);
            tag = context.wire.decoder.codec.reply_tag(self.last_serial, unit, pdu);
            // Requests that want no reply go out with the default tag, and a device may answer them all the same.
            let is_free = |tag| {
                tag != Tag::default() && !self.flights.contains_key(&tag) && !self.abandoned.contains(&tag)
            };
            if tag.is_none_or(is_free) {
                break;
            }
        }
        tag
    }

    /// Returns when a flight that may be a broadcast stops counting towards `in_flight`.
    fn makes_room_at(&self, context: &Context<'_>, flight: &Flight) -> Option<Duration> {
        let wait = match self.unit_zero {
            UnitZero::Answers => return None,
            UnitZero::Unknown => WAIT_FOR_UNIT_ZERO,
            UnitZero::Silent => TURNAROUND,
        };
        if context.may_be_broadcast(flight.unit, &flight.job) { Some(flight.sent + wait) } else { None }
    }

    /// Remembers a tag whose reply may still come. The oldest is forgotten, and comes round again only after all others.
    fn abandon(&mut self, tag: Tag) {
        self.abandoned.push_back(tag);
        if self.abandoned.len() >= MAX_ABANDONED {
            self.abandoned.pop_front();
        }
    }

    fn take(&mut self, context: &mut Context<'_>, reply: Message) {
        let dialect = context.device.protocol.dialect();
        if let Some(index) = self.abandoned.iter().position(|tag| *tag == reply.tag) {
            // A datagram may come twice.
            if !has_datagrams(context) && !dialect.is_provisional(&reply.pdu) {
                self.abandoned.remove(index);
            }
            if dialect.is_broadcast(reply.unit) && dialect.error_code(&reply.pdu).is_none() {
                self.unit_zero = UnitZero::Answers;
            }
            return context.warn_of_late_reply(reply.unit);
        }
        let Some(flight) = self.flights.remove(&reply.tag) else {
            if self.flights.is_empty() || !context.device.can_match_by_order() {
                return context.warn_of_stray_reply();
            }
            let reason = "a reply has a transaction id that was not asked; if the device never echoes it, set match_by = \"order\"";
            return context.warn(Code::TransactionId, reason, None);
        };
        if context.may_be_broadcast(flight.unit, &flight.job) && dialect.error_code(&reply.pdu).is_none() {
            self.unit_zero = UnitZero::Answers;
        }
        let is_accepted = context.accepts(&flight, &reply);
        if dialect.is_provisional(&reply.pdu) || (!is_accepted && has_datagrams(context)) {
            self.abandon(reply.tag);
        }
        if is_accepted {
            context.answer(flight, reply.pdu);
        } else {
            context.give_up(flight);
        }
    }

    fn time_out(&mut self, context: &mut Context<'_>, tag: Tag, flight: Flight) {
        if self.makes_room_at(context, &flight).is_some() {
            // Broadcasts are normal traffic, and must not wear the connection out.
            if self.unit_zero == UnitZero::Unknown {
                self.abandon(tag);
            }
            self.unit_zero = UnitZero::Silent;
        } else {
            self.abandon(tag);
        }
        context.time_out(flight);
    }
}

impl Discipline for ById {
    fn flights(&mut self) -> Box<dyn Iterator<Item = &mut Flight> + '_> {
        Box::new(self.flights.values_mut())
    }

    fn in_flight(&self) -> usize {
        self.flights.len()
    }

    fn has_room(&self, context: &Context<'_>) -> bool {
        let has_made_room =
            |flight: &&Flight| self.makes_room_at(context, flight).is_some_and(|time| time <= context.now);
        let limit = context.device.in_flight;
        let is_free = self.flights.len() < limit
            || self.flights.len() - self.flights.values().filter(has_made_room).count() < limit;
        // A reply that has stopped halfway would spoil the next.
        let is_stuck = self.flights.is_empty() && context.wire.decoder.is_mid_message();
        is_free && !self.is_spent && !is_stuck
    }

    /// Holds back a second request with an HMI's own id until the first has ended.
    fn holds_back(&self, context: &Context<'_>, _: UnitId, job: &Job) -> bool {
        context.device.keeps_ids && self.flights.contains_key(&Tag(job.transaction_id.into()))
    }

    fn send(&mut self, context: &mut Context<'_>, unit: UnitId, job: Job, _: Sendable) -> Option<Job> {
        let is_broadcast = context.device.is_bridge && context.may_be_broadcast(unit, &job);
        let tag = if context.device.keeps_ids {
            let tag = Tag(job.transaction_id.into());
            if self.abandoned.contains(&tag) {
                self.is_spent = true;
                return Some(job);
            }
            Some(tag)
        } else {
            self.free_tag(context, unit, job.pdu())
        };
        match tag {
            Some(tag) if !is_broadcast => {
                self.flights.insert(tag, context.launch(tag, unit, job));
            }
            tag => context.send_unanswered(tag.unwrap_or_default(), unit, job),
        }
        None
    }

    fn receive(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Result<(), Reset> {
        context.wire.decoder.push(bytes);
        loop {
            match context.next_message() {
                Ok(Some(reply)) => self.take(context, reply),
                Ok(None) => return Ok(()),
                // The next datagram begins afresh.
                Err(_) if has_datagrams(context) => {
                    context.wire.decoder.discard();
                    return Ok(());
                }
                Err(reset) => return Err(reset),
            }
        }
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), Reset> {
        let now = context.now;
        let overdue: Vec<_> = self.flights.extract_if(.., |_, flight| flight.deadline <= now).collect();
        for (tag, flight) in overdue {
            self.time_out(context, tag, flight);
        }
        if !self.flights.is_empty() {
            return Ok(());
        }
        let may_be_late_reply =
            !self.abandoned.is_empty() && now < context.wire.last_byte + context.device.timeout;
        if context.wire.decoder.is_mid_message() && !may_be_late_reply {
            return Err(context.warn_of_piece());
        }
        if self.is_spent { Err(Reset) } else { Ok(()) }
    }

    fn next_timeout(&self, context: &Context<'_>) -> Option<Duration> {
        let now = &context.now;
        if self.flights.is_empty() && self.is_spent {
            return Some(*now);
        }
        if self.flights.is_empty() {
            return context.piece_deadline();
        }
        earliest(self.flights.values().map(|flight| {
            let room = self.makes_room_at(context, flight).filter(|time| time > now);
            earliest([room, Some(flight.deadline)])
        }))
    }

    fn disconnected(&mut self, context: &mut Context<'_>) {
        for (tag, flight) in std::mem::take(&mut self.flights) {
            self.abandon(tag);
            context.give_up(flight);
        }
        // An HMI's own socket never has a fixed port, so no old datagram reaches the next.
        if !has_datagrams(context) || context.device.keeps_ids {
            self.abandoned.clear();
        }
        // Another device may take its place.
        if self.unit_zero == UnitZero::Answers {
            self.unit_zero = UnitZero::Unknown;
        }
        self.is_spent = false;
    }
}
