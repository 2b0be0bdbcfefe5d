//! One open connection to a device: what is in flight on it, and which reply answers what.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocols::{Decoder, Message, Misfit, Refusal, Tag, Transport, UnitId};
use shared::conversation::Answer;
use shared::event::{Event, Kind};
use shared::host::{Handle, Host};
use shared::timers::earliest;

use super::units::{RECENT, Units};
use super::{Job, Report};
use crate::config::{Device, MatchBy, Relax};
use crate::request::Asker;

/// With `in_flight`, fewer than the 256 tags of the smallest protocol, so that one is always free.
const MAX_ABANDONED: usize = 120;
/// A serial line is quiet after this: USB adapters hold bytes back for up to 16 ms. It is also the
/// specification's shortest pause after a broadcast.
const SERIAL_QUIET: Duration = Duration::from_millis(100);

pub(super) struct Turn<'a> {
    pub(super) host: &'a mut dyn Host,
    pub(super) device: &'a Device,
    pub(super) units: &'a mut Units,
    pub(super) reports: &'a mut Vec<Report>,
    pub(super) now: Duration,
}

/// The connection can no longer be trusted to keep replies apart.
pub(super) struct Reset;

pub(super) struct Channel {
    pub(super) connection: Handle,
    pub(super) opened: Duration,
    owner: Option<Asker>,
    decoder: Decoder,
    wire: Vec<u8>,
    flights: BTreeMap<Tag, Flight>,
    /// Tags of requests that timed out. None is used again while its reply may still come.
    abandoned: BTreeSet<Tag>,
    last_serial: u16,
    not_before: Duration,
    last_byte: Duration,
    last_message: Option<Duration>,
    /// Nothing new is sent, and when the flights have ended the connection is reset.
    doubt: Option<Doubt>,
}

#[derive(PartialEq)]
enum Doubt {
    /// Any message lifts it.
    Silence,
    Confusion,
}

struct Flight {
    job: Job,
    /// As the device knows it.
    unit: UnitId,
    sent: Duration,
    deadline: Duration,
}

impl Turn<'_> {
    fn complain(&mut self, code: &'static str, reason: impl std::fmt::Display, job: Option<&Job>) {
        let event = Event::new(Kind::Device, code, reason).device(&self.device.name);
        self.host.emit(match job.map(|job| &job.approved) {
            Some(approved) => {
                event.unit(approved.request().ticket.header.unit).function(approved.account().function)
            }
            None => event,
        });
    }

    /// On a serial line the true reply may still come, and nothing but its unit would tell it apart.
    fn give_up(&mut self, flight: Flight) {
        if self.device.protocol.is_serial_line() {
            let until =
                if self.now < flight.deadline { flight.deadline } else { self.now + self.device.timeout };
            self.units.quarantine(flight.unit, until);
        }
        self.reports.push(Report::Sent(flight.job, Answer::Refused(Refusal::NoReply)));
    }
}

impl Channel {
    pub(super) fn new(connection: Handle, device: &Device, owner: Option<Asker>, now: Duration) -> Self {
        Self {
            connection,
            opened: now,
            owner,
            decoder: device.protocol.decoder(),
            wire: Vec::new(),
            flights: BTreeMap::new(),
            abandoned: BTreeSet::new(),
            last_serial: 0,
            not_before: now + device.connect_delay,
            last_byte: now,
            last_message: None,
            doubt: None,
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.flights.len()
    }

    pub(super) fn has_answered(&self) -> bool {
        self.last_message.is_some() && self.last_serial != 0
    }

    pub(super) fn is_silent(&self) -> bool {
        self.doubt == Some(Doubt::Silence)
    }

    pub(super) fn has_room(&self, turn: &Turn<'_>) -> bool {
        let line_is_busy = turn.device.protocol.is_serial_line() && self.decoder.is_mid_message();
        self.flights.len() < turn.device.in_flight
            && turn.now >= self.not_before
            && self.doubt.is_none()
            && !line_is_busy
    }

    pub(super) fn can_take(&self, turn: &Turn<'_>, job: &Job) -> bool {
        let request = job.approved.request();
        let Some(unit) = turn.device.wire_unit(request.ticket.header.unit) else { return true };
        // Where the HMI chooses the tag, a second request with it waits for the first.
        let is_taken = || {
            self.decoder
                .codec
                .reply_tag(0, unit, &request.pdu)
                .is_some_and(|tag| self.flights.contains_key(&tag))
        };
        let must_wait = turn.units.is_quarantined(unit, turn.now)
            || (turn.device.protocol.dialect().is_stateful() && is_taken());
        !must_wait || turn.units.is_skipped(unit, turn.now, turn.device.timeout)
    }

    pub(super) fn send(&mut self, turn: &mut Turn<'_>, job: Job) {
        let (device, now, request) = (turn.device, turn.now, job.approved.request());
        let Some(unit) = device.wire_unit(request.ticket.header.unit) else {
            turn.complain("unit_map", "the unit is not in the device's `unit_map`", Some(&job));
            return turn.reports.push(job.refused(Refusal::Unreachable));
        };
        if turn.units.is_skipped(unit, now, device.timeout) {
            turn.units.asked(unit, now, None);
            return turn.reports.push(job.refused(Refusal::NoReply));
        }
        let tag = self.free_tag(unit, &request.pdu);
        if tag.is_none() && device.protocol.is_serial_line() && job.approved.account().is_pure_read() {
            turn.complain(
                "broadcast",
                "unit 0 is the broadcast address, which cannot be read; see `unit_map`",
                Some(&job),
            );
            return turn.reports.push(job.refused(Refusal::Unreachable));
        }
        self.wire.clear();
        self.decoder.codec.encode(tag.unwrap_or_default(), unit, &request.pdu, &mut self.wire);
        turn.host.send(self.connection, &self.wire);
        let sent = now + device.time_to_send(self.wire.len());
        self.not_before = sent + device.gap;
        match tag {
            Some(tag) => {
                turn.units.asked(unit, now, Some(sent + device.timeout));
                self.flights.insert(tag, Flight { job, unit, sent: now, deadline: sent + device.timeout });
            }
            None => {
                self.not_before +=
                    if device.protocol.is_serial_line() { SERIAL_QUIET } else { Duration::ZERO };
                turn.reports.push(Report::Sent(job, Answer::Silence));
            }
        }
    }

    /// `None` if no reply will come. Serial number 0 is left out, or a device that always answers
    /// with it would now and then be right by chance.
    fn free_tag(&mut self, unit: UnitId, pdu: &[u8]) -> Option<Tag> {
        let mut tag = None;
        for _ in 0..=u8::MAX {
            self.last_serial = self.last_serial.checked_add(1).unwrap_or(1);
            tag = self.decoder.codec.reply_tag(self.last_serial, unit, pdu);
            if tag.is_none_or(|tag| !self.flights.contains_key(&tag) && !self.abandoned.contains(&tag)) {
                break;
            }
        }
        tag
    }

    pub(super) fn receive(&mut self, turn: &mut Turn<'_>, bytes: &[u8]) -> Result<(), Reset> {
        self.last_byte = turn.now;
        self.not_before = self.not_before.max(turn.now + turn.device.gap);
        self.decoder.push(bytes);
        loop {
            match self.decoder.next_message() {
                Ok(None) => return Ok(()),
                Ok(Some(message)) => self.take(turn, message),
                Err(malformed) => {
                    turn.complain(
                        "garbage",
                        format!("the device sent something unreadable: {malformed}; check `protocol`"),
                        None,
                    );
                    if !turn.device.protocol.is_serial_line() {
                        return Err(Reset);
                    }
                    self.decoder.discard();
                    self.not_before = self.not_before.max(turn.now + SERIAL_QUIET);
                    std::mem::take(&mut self.flights).into_values().for_each(|flight| turn.give_up(flight));
                    return Ok(());
                }
            }
        }
    }

    fn take(&mut self, turn: &mut Turn<'_>, Message { tag, unit, pdu }: Message) {
        let (device, now) = (turn.device, turn.now);
        self.last_message = Some(now);
        self.doubt.take_if(|doubt| *doubt == Doubt::Silence);
        if turn.units.release(unit, now) || self.abandoned.remove(&tag) {
            turn.units.answered(unit, now);
            return turn.complain(
                "late",
                "a reply came after its request was given up, and was dropped; see `timeout`",
                None,
            );
        }
        let flight = if device.match_by == MatchBy::Order {
            self.flights.pop_first().map(|(_, flight)| flight)
        } else {
            self.flights.remove(&tag)
        };
        let Some(flight) = flight else {
            return match self.owner.filter(|_| device.protocol.dialect().is_stateful()) {
                Some(owner) => turn.reports.push(Report::Unsolicited(owner.connection, pdu)),
                None if device.protocol == protocols::Protocol::Modbus && !self.flights.is_empty() => {
                    let reason = "a reply has a transaction id that was not asked; if the device never echoes it, set match_by = \"order\"";
                    turn.complain("transaction_id", reason, None);
                }
                None => turn.complain("stray", "a reply answers no request, and was dropped", None),
            };
        };
        let fit = device.protocol.dialect().check_reply(&flight.job.approved.request().pdu, &pdu);
        let is_other_unit = unit != flight.unit
            && !device.relax.contains(&Relax::Unit)
            && device.protocol.hmi_side() == protocols::Protocol::Modbus;
        let (misfit, remedy) = match fit {
            _ if is_other_unit && device.protocol.is_serial_line() => (Misfit::Unit, ""),
            _ if is_other_unit => (Misfit::Unit, "; if the device always does so, set relax = [\"unit\"]"),
            Err(Misfit::Echo) if !device.relax.contains(&Relax::Echo) => {
                (Misfit::Echo, "; if the device always does so, set relax = [\"echo\"]")
            }
            Ok(()) | Err(Misfit::Echo) => {
                turn.units.answered(flight.unit, now);
                return turn.reports.push(Report::Sent(flight.job, Answer::Reply(pdu)));
            }
            Err(misfit) => (misfit, ""),
        };
        turn.complain("misfit", format!("a reply was dropped because {misfit}{remedy}"), Some(&flight.job));
        if device.match_by == MatchBy::Order || device.protocol.dialect().is_stateful() {
            self.doubt = Some(Doubt::Confusion);
        }
        turn.give_up(flight);
    }

    pub(super) fn expire(&mut self, turn: &mut Turn<'_>) -> Result<(), Reset> {
        let now = turn.now;
        let overdue: Vec<_> = self.flights.extract_if(.., |_, flight| flight.deadline <= now).collect();
        overdue.into_iter().for_each(|(tag, flight)| self.time_out(turn, tag, flight));
        if self.flights.is_empty() && self.decoder.is_mid_message() {
            if turn.device.protocol.is_serial_line() {
                if now >= self.last_byte + SERIAL_QUIET {
                    self.decoder.discard();
                }
            } else if now >= self.last_byte + turn.device.timeout
                || (self.abandoned.is_empty() && !turn.device.protocol.dialect().is_stateful())
            {
                turn.complain("garbage", "the device sent a piece of a frame that answers nothing", None);
                return Err(Reset);
            }
        }
        if self.flights.is_empty() && self.doubt.is_some() { Err(Reset) } else { Ok(()) }
    }

    fn time_out(&mut self, turn: &mut Turn<'_>, tag: Tag, flight: Flight) {
        let (device, now) = (turn.device, turn.now);
        let remedy = if self.last_message.is_none() {
            "see `timeout`, and `connect_delay` if it needs a pause after connecting"
        } else {
            "see `timeout`, and `gap` if it needs a pause between requests"
        };
        turn.complain(
            "timeout",
            format!("no reply within {:?}; {remedy}", device.timeout),
            Some(&flight.job),
        );
        // A unit that is known to be silent says nothing about a connection on which others answer.
        let is_excused =
            turn.units.is_suspect(flight.unit) && self.last_message.is_some_and(|heard| now < heard + RECENT);
        let is_silent = self.last_message.is_none_or(|heard| heard <= flight.sent)
            && (!is_excused || self.decoder.is_mid_message());
        if turn.units.timed_out(flight.unit, flight.sent, now) {
            turn.complain(
                "dead_unit",
                "the unit does not answer while others do; until it does, most of its requests fail at once",
                Some(&flight.job),
            );
        }
        if !device.protocol.is_serial_line() {
            self.abandoned.insert(tag);
        }
        if device.match_by == MatchBy::Order
            || device.protocol.dialect().is_stateful()
            || self.abandoned.len() >= MAX_ABANDONED
        {
            self.doubt = Some(Doubt::Confusion);
        } else if is_silent && device.protocol.transport() != Transport::Serial {
            self.doubt.get_or_insert(Doubt::Silence);
        }
        turn.give_up(flight);
    }

    pub(super) fn due(&self, device: &Device, now: Duration, has_jobs: bool) -> Option<Duration> {
        let patience = if device.protocol.is_serial_line() { SERIAL_QUIET } else { device.timeout };
        earliest([
            self.flights.values().map(|flight| flight.deadline).min(),
            (has_jobs && self.not_before > now).then_some(self.not_before),
            (self.flights.is_empty() && self.decoder.is_mid_message()).then_some(self.last_byte + patience),
        ])
    }

    /// Says whether it cost a request. Closing an idle connection is a device's right.
    pub(super) fn report_loss(&self, turn: &mut Turn<'_>, cause: &str) -> bool {
        let remedy = if self.flights.len() > 1 {
            "; if it cannot take several at once, set in_flight = 1"
        } else {
            ""
        };
        if let Some(flight) = self.flights.values().next() {
            turn.complain(
                "closed",
                format!("the connection ended during a request: {cause}{remedy}"),
                Some(&flight.job),
            );
        }
        !self.flights.is_empty() && self.last_message.is_none()
    }

    pub(super) fn close(self, turn: &mut Turn<'_>) {
        // A request that was given up must not reach the device later from a send buffer.
        if self.flights.is_empty() && self.abandoned.is_empty() && self.doubt.is_none() {
            turn.host.close(self.connection);
        } else {
            turn.host.abort(self.connection);
        }
        self.flights.into_values().for_each(|flight| turn.give_up(flight));
    }
}
