//! What every discipline works with: the open connection, and the ways in which a request ends.

use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use protocols::{Malformed, Message, Misfit, Refusal, Tag, Transport, UnitId};
use shared::conversation::Answer;
use shared::event::{Code, Event, Kind};
use shared::host::Host;
use shared::serial::Pace;

use super::flight::{Flight, Unfinished};
use super::wire::Wire;
use crate::config::{Device, Relax};
use crate::device::addresses::Addresses;
use crate::device::job::{Job, Report};
use crate::device::queue::Queue;
use crate::device::sharing;
use crate::device::units::{RECENT, Units};

/// The serial line specification's shortest pause after a broadcast.
pub(super) const TURNAROUND: Duration = Duration::from_millis(100);

/// A station gives a frame up after this silence at the latest; libmodbus waits for 500 ms.
const STATION_PATIENCE: Duration = Duration::from_millis(600);
/// The speed that is assumed for a serial line whose own is not known.
const USUAL_PACE: Pace = Pace(Some(9600));

/// The connection can no longer be trusted to keep replies apart, and must be replaced.
pub(in crate::device) struct Reset;

/// All that a discipline may look at and change.
pub(in crate::device) struct Context<'a> {
    pub(in crate::device) host: &'a mut dyn Host,
    pub(in crate::device) device: &'a Device,
    pub(in crate::device) wire: &'a mut Wire,
    pub(in crate::device) units: &'a mut Units,
    pub(in crate::device) addresses: &'a mut Addresses,
    pub(in crate::device) queue: &'a mut Queue,
    pub(in crate::device) unfinished: &'a mut Option<Unfinished>,
    pub(in crate::device) reports: &'a mut Vec<Report>,
    pub(in crate::device) now: Duration,
}

impl Context<'_> {
    /// Reports that the device misbehaves. `job` is the request that it concerns, if any.
    pub(in crate::device) fn warn(&mut self, code: Code, reason: impl Display, job: Option<&Job>) {
        let event = Event::new(Kind::Device, code, reason).device(&self.device.name);
        self.host.emit(match job.map(|job| &job.approved) {
            Some(approved) => {
                event.unit(approved.request().ticket.header.unit).function(approved.account().function)
            }
            None => event,
        });
    }

    /// Returns how much of a stay in the queue was spent waiting for a turn, and not for the connection.
    pub(in crate::device) fn time_queued(&self, stay: Range<Duration>) -> Duration {
        let ready = self.wire.opened + self.device.connect_delay;
        stay.end.saturating_sub(stay.start.max(ready))
    }

    /// Returns when a piece of a frame that has come is given up, if there is one.
    pub(super) fn piece_deadline(&self) -> Option<Duration> {
        if self.wire.decoder.is_mid_message() {
            Some(self.wire.last_byte + self.device.timeout)
        } else {
            None
        }
    }

    /// Frames and sends a PDU. Returns when its last byte will have left.
    pub(super) fn transmit(&mut self, tag: Tag, unit: UnitId, pdu: &[u8]) -> Duration {
        let wire = &mut *self.wire;
        wire.frame.clear();
        wire.decoder.codec.encode(tag, unit, pdu, &mut wire.frame);
        self.host.send(wire.connection, &wire.frame);
        let sent = self.now + self.device.time_to_send(wire.frame.len());
        wire.not_before = sent + self.device.gap;
        wire.bytes_sent += wire.frame.len() as u64;
        wire.requests_sent += 1;
        sent
    }

    /// Sends a request to which a reply is due.
    pub(super) fn launch(&mut self, tag: Tag, unit: UnitId, job: Job) -> Flight {
        let deadline = self.transmit(tag, unit, job.pdu()) + self.device.timeout;
        self.units.asked(unit, self.now, Some(deadline));
        if job.needs_silence() {
            self.wire.not_before = self.wire.not_before.max(deadline + STATION_PATIENCE);
        }
        if !self.may_be_broadcast(unit, &job) {
            self.addresses.asked(self.now);
        }
        let followers = sharing::take_followers(self, &job);
        Flight {
            job,
            followers,
            unit,
            sent: self.now,
            deadline,
            reply_due: deadline,
            bytes_through: self.wire.bytes_sent,
            hmi_left_at: None,
        }
    }

    /// Sends a request to which no reply comes.
    pub(super) fn send_unanswered(&mut self, tag: Tag, unit: UnitId, job: Job) {
        self.transmit(tag, unit, job.pdu());
        if self.device.protocol.dialect().is_broadcast(unit) {
            let is_remote = self.device.pace.0.is_none();
            let rest = if job.needs_silence() { STATION_PATIENCE } else { TURNAROUND };
            self.wire.not_before +=
                rest + USUAL_PACE.time_to_send(if is_remote { self.wire.frame.len() } else { 0 });
        }
        self.reports.push(Report::Sent(job, Answer::Silence));
    }

    /// Whether a bridge would take this for a broadcast, and not answer.
    pub(super) fn may_be_broadcast(&self, unit: UnitId, job: &Job) -> bool {
        self.device.may_broadcast && self.device.protocol.dialect().is_broadcast(unit) && !job.is_read()
    }

    /// Notes that the device has sent a whole message.
    pub(super) fn heard_message(&mut self) {
        self.wire.last_message = Some(self.now);
        self.addresses.heard();
        *self.unfinished = None;
    }

    /// Returns the next message on a connection whose framing cannot find its way back after an error.
    pub(super) fn next_message(&mut self) -> Result<Option<Message>, Reset> {
        match self.wire.decoder.next_message() {
            Ok(None) => Ok(None),
            Ok(message) => {
                self.heard_message();
                Ok(message)
            }
            Err(malformed) => {
                self.warn_of_garbage(malformed);
                Err(Reset)
            }
        }
    }

    pub(super) fn warn_of_garbage(&mut self, malformed: Malformed) {
        let reason = format!(
            "the device sent something unreadable: {malformed}; check `protocol`{}",
            self.framing_advice()
        );
        self.warn(Code::Garbage, reason, None);
    }

    pub(super) fn warn_of_late_reply(&mut self, unit: UnitId) {
        self.units.answered(unit, self.now);
        let reason = "a reply came after its request was given up, and was dropped; see `timeout`";
        self.warn(Code::Late, reason, None);
    }

    pub(super) fn warn_of_stray_reply(&mut self) {
        self.warn(Code::Stray, "a reply answers no request, and was dropped", None);
    }

    /// Reports bytes that begin no awaited reply. They would spoil the next one, so the connection must be replaced.
    pub(super) fn warn_of_piece(&mut self) -> Reset {
        let reason =
            format!("the device sent a piece of a frame that answers nothing{}", self.framing_advice());
        self.warn(Code::Garbage, reason, None);
        Reset
    }

    fn framing_advice(&self) -> String {
        let advice = |cure| format!("; if its header states a wrong length, set {cure}");
        self.device.cure_for_framing().map(advice).unwrap_or_default()
    }

    /// Whether `reply` answers the flight. If not, an event says why.
    pub(super) fn accepts(&mut self, flight: &Flight, reply: &Message) -> bool {
        let device = self.device;
        let is_other_unit = reply.unit != flight.unit && device.protocol.dialect().repeats_unit();
        let (misfit, cure) = match device.check_reply(flight.job.pdu(), &reply.pdu) {
            _ if is_other_unit && !device.relax.contains(&Relax::Unit) => {
                let cure = if device.can_relax_unit() { Some("relax = [\"unit\"]".to_owned()) } else { None };
                (Misfit::Unit, cure)
            }
            Ok(()) => return true,
            Err(misfit) => (misfit, device.cure(misfit, flight.job.pdu(), &reply.pdu)),
        };
        let cure = cure.map(|cure| format!("; if the device always does so, set {cure}")).unwrap_or_default();
        self.warn(Code::Misfit, format!("a reply was dropped because {misfit}{cure}"), Some(&flight.job));
        false
    }

    /// Ends a flight with the device's reply.
    pub(super) fn answer(&mut self, flight: Flight, mut reply: Vec<u8>) {
        let dialect = self.device.protocol.dialect();
        dialect.trim_reply(&self.device.variant, flight.job.pdu(), &mut reply);
        if flight.job.needs_silence() {
            self.wire.not_before = self.now + STATION_PATIENCE.max(self.device.gap);
        }
        self.units.answered(flight.unit, self.now);
        self.wire.requests_answered += 1;
        self.wire.has_taken_command |= !flight.job.is_read();
        flight.conclude(Answer::Reply(reply), self.reports);
    }

    /// Ends a flight without a reply. The request may have been executed.
    pub(super) fn give_up(&mut self, flight: Flight) {
        self.wire.requests_given_up += 1;
        flight.conclude(Answer::Refused(Refusal::NoReply), self.reports);
    }

    /// Whether a time-out says nothing about the connection, because the unit is known to be silent while others answer.
    fn is_excused(&self, flight: &Flight) -> bool {
        let others_answer = self.wire.last_message.is_some_and(|heard| self.now < heard + RECENT);
        self.units.is_suspect(flight.unit) && others_answer && !self.wire.decoder.is_mid_message()
    }

    /// Ends a flight whose deadline has passed.
    pub(super) fn time_out(&mut self, flight: Flight) {
        let is_cut_short = self.now < flight.reply_due;
        if is_cut_short {
            *self.unfinished = Some(flight.unfinished());
        } else if self.may_be_stuck_in_buffer(&flight) {
            self.wire.holds_stale_command = true;
        }
        let reason = self.explain_timeout(&flight, is_cut_short);
        self.warn(Code::Timeout, reason, Some(&flight.job));
        if !self.may_be_broadcast(flight.unit, &flight.job) {
            self.count_timeout(&flight, is_cut_short);
        }
        self.give_up(flight);
    }

    /// Whether a command may still be in the send buffer, from where it could reach the device late.
    fn may_be_stuck_in_buffer(&mut self, flight: &Flight) -> bool {
        if flight.job.is_read() || self.device.protocol.transport() != Transport::Tcp {
            return false;
        }
        let sent_since = self.wire.bytes_sent - flight.bytes_through;
        match self.host.unacknowledged(self.wire.connection) {
            Some(count) => count > sent_since,
            None => self.wire.last_message.is_none_or(|heard| heard <= flight.sent),
        }
    }

    /// Returns the reason for a `timeout` event, with the settings that may help.
    fn explain_timeout(&self, flight: &Flight, is_cut_short: bool) -> String {
        let timeout = self.device.timeout;
        let limit = if is_cut_short {
            format!("before the HMI gave up, which waits less than the device's {timeout:?}")
        } else {
            format!("within {timeout:?}")
        };
        let cure = match self.wire.last_message {
            _ if self.may_be_broadcast(flight.unit, &flight.job) => {
                "if the device is a bridge to a serial line, set broadcast = true"
            }
            None if self.device.protocol.has_source_nodes() => {
                "if the PLC answers to port 9600, or to the address that the source node stands for, set `bind`"
            }
            None if self.device.can_match_by_order() && !self.device.keeps_ids => {
                "see `timeout`, `connect_delay` if it needs a pause after connecting, and `transaction_id` if it takes only certain ids"
            }
            None => "see `timeout`, and `connect_delay` if it needs a pause after connecting",
            Some(_) => "see `timeout`, and `gap` if it needs a pause between requests",
        };
        let advice = if self.wire.decoder.is_mid_message() { self.framing_advice() } else { String::new() };
        format!("no reply {limit}; {cure}{advice}")
    }

    /// Counts a time-out against the address in use, and against the unit.
    fn count_timeout(&mut self, flight: &Flight, is_cut_short: bool) {
        if !self.is_excused(flight) {
            self.addresses.note_timeout(self.device, self.now);
        }
        // A unit that is only slow clears itself by its late reply, unless that is lost with the connection.
        let may_be_slow = is_cut_short && self.device.redials_after_loss();
        let has_died = !may_be_slow && self.units.timed_out(flight.unit, flight.sent, self.now);
        if has_died {
            let reason =
                "the unit does not answer while others do; until it does, most of its requests fail at once";
            self.warn(Code::DeadUnit, reason, Some(&flight.job));
        }
    }
}
