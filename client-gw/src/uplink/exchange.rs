//! Requests and replies on a link that is up, and the checks on every reply.

use std::collections::BTreeMap;
use std::time::Duration;

use protocols::{Misfit, Refusal, Variant};
use shared::advisory::Advisory;
use shared::control::Control;
use shared::conversation::Answer;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::{CONTROL_PID, Fault, Header, Opened, SignMode, Tid};
use shared::host::{Handle, Host, Input};
use shared::link::{Ending, MAX_OUTSTANDING};
use shared::provenance::Provenance;
use shared::status::DeviceState;

use super::state::{Hmis, Totals};
use crate::config::Route;
use crate::connector::{Established, about_link};
use crate::hmi::{Hmi, Presence};

/// How often the server is asked to try a device, while the route refuses its HMIs.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// A link that is up, and the requests on it.
pub(super) struct Exchange {
    pub(super) up: Established,
    /// A TID is free again only when the server has answered it, however long ago its HMI gave up.
    /// So a late reply can never be taken for another request's.
    sent: BTreeMap<Tid, Sent>,
    /// New requests wait for the next link.
    pub(super) is_retiring: bool,
    pub(super) device_state: DeviceState,
    next_probe: Duration,
}

/// A request that the server has not answered.
struct Sent {
    hmi: Handle,
    number: u64,
    header: Header,
    signed: bool,
}

impl Exchange {
    pub(super) fn new(up: Established) -> Self {
        Self {
            up,
            sent: BTreeMap::new(),
            is_retiring: false,
            device_state: DeviceState::Unknown,
            next_probe: Duration::ZERO,
        }
    }

    pub(super) fn outstanding(&self) -> usize {
        self.sent.len()
    }

    /// Sends an HMI's waiting requests in order, as far as it has TIDs free.
    pub(super) fn forward(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        route: &Route,
        connection: Handle,
        hmi: &mut Hmi,
    ) {
        let dialect = route.protocol.dialect();
        let (server_clock, seen_at) = self.up.clocks;
        let mut overflow = Vec::new();
        for request in hmi.conversation.unanswered().filter(|request| !request.sent && !self.is_retiring) {
            let mut tids = (0..Tid::PER_HMI).map(|number| Tid::new(hmi.number, number));
            let Some(tid) = tids.find(|tid| !self.sent.contains_key(tid)) else { break };
            if self.sent.len() >= MAX_OUTSTANDING {
                overflow.push(request.number);
                continue;
            }
            let unit = request.message.unit;
            let pdu = &request.message.pdu;
            let header = Header { level: route.level.among(&self.up.levels), tid, pid: dialect.pid(), unit };
            // An older server wants a signature for all that it does not know as a read.
            let is_read = |variant: &Variant| {
                dialect.parse(variant, unit, pdu).is_ok_and(|account| account.is_pure_read())
            };
            let signed = self.up.link.mode() == SignMode::All
                || !(is_read(&Variant::STRICT) && is_read(&Variant::FIRST_RELEASE));
            // The clock was read before it was seen, so the server gives up no later than the HMI is told.
            let deadline = (server_clock + request.deadline).saturating_sub(seen_at);
            if self.up.facts.keeps_ids {
                self.up.link.send_advisory(
                    tid,
                    Duration::ZERO,
                    Advisory::TransactionId(request.message.tag.0 as u16),
                );
            }
            let has_origin = signed && self.up.takes_origin;
            let with_origin = if has_origin {
                Provenance::at(host.time_of_day(), hmi.peer).attach(header, pdu)
            } else {
                None
            };
            match with_origin {
                Some((flagged, contents)) => self.up.link.send(flagged, deadline, &contents, signed),
                None => self.up.link.send(header, deadline, pdu, signed),
            }
            self.sent.insert(tid, Sent { hmi: connection, number: request.number, header, signed });
            totals.outstanding += 1;
            request.sent = true;
            hmi.known_to_server = true;
        }
        for number in overflow {
            hmi.answer(&mut totals.traffic, number, Answer::Refused(Refusal::Busy), host.now());
            let reason = format!("the link has {MAX_OUTSTANDING} requests outstanding");
            host.emit(hmi.about(Event::new(Kind::Limit, Code::Link, reason), route));
        }
        // These follow the new requests, so that the HMI keeps its turn in the device's queue.
        self.tell_given_up(host, route, connection, hmi);
        if hmi.presence == Presence::Leaving && hmi.known_to_server {
            hmi.known_to_server = false;
            self.up.link.send_control(Tid::new(hmi.number, 0), Duration::ZERO, Control::Cancel);
        }
    }

    /// Tells the server which requests the HMI has given up, so that the device is not kept idle for them.
    fn tell_given_up(&mut self, host: &mut dyn Host, route: &Route, connection: Handle, hmi: &mut Hmi) {
        for given_up in hmi.conversation.take_given_up() {
            host.emit(hmi.given_up_event(route, &given_up));
            if given_up.is_doubtful {
                continue;
            }
            let is_that_request = |sent: &Sent| sent.hmi == connection && sent.number == given_up.number;
            let mut tids = (0..Tid::PER_HMI).map(|number| Tid::new(hmi.number, number));
            if let Some(tid) = tids.find(|tid| self.sent.get(tid).is_some_and(is_that_request)) {
                self.up.link.send_advisory(tid, Duration::ZERO, Advisory::GivenUp);
            }
        }
    }

    /// Whether the device is down, and the server will find out when it is back though no HMI asks.
    pub(super) fn is_device_away(&self) -> bool {
        self.device_state == DeviceState::Down && self.up.facts.takes_probes
    }

    pub(super) fn handle(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        route: &Route,
        hmis: &mut Hmis,
        input: Input<'_>,
    ) -> Result<(), Ending> {
        match input {
            Input::Data(bytes) => self.up.link.receive(bytes),
            Input::Done(_) => self.up.link.collect_signatures(),
            Input::Ended(cause) => return Err(self.up.link.lost(cause)),
            Input::Accepted { .. } | Input::Connected => {}
        }
        let now = host.now();
        for request in self.up.link.take_unsigned() {
            let Some(sent) = self.sent.remove(&request.tid) else { continue };
            totals.outstanding -= 1;
            if let Some(hmi) = hmis.all.get_mut(&sent.hmi) {
                hmi.answer(&mut totals.traffic, sent.number, Answer::Refused(Refusal::Unreachable), now);
                hmis.pending.push(sent.hmi);
            }
        }
        while let Some(synced) = self.up.link.next_frame(now)? {
            let frame = self.up.link.verify(synced)?.open()?;
            self.up.clocks = (frame.time(), now);
            self.take(host, totals, route, hmis, frame)?;
        }
        Ok(())
    }

    fn take(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        route: &Route,
        hmis: &mut Hmis,
        frame: Opened,
    ) -> Result<(), Fault> {
        let header = frame.header();
        let dialect = route.protocol.dialect();
        if header.pid == CONTROL_PID && Advisory::decode(frame.pdu()) == Some(Advisory::Disconnected) {
            if let Some((connection, hmi)) =
                hmis.all.iter_mut().find(|(_, hmi)| hmi.number == header.tid.hmi())
            {
                hmi.follow_device();
                hmis.pending.push(*connection);
            }
            return Ok(());
        }
        let control = if header.pid == CONTROL_PID { Some(Control::decode(frame.pdu())) } else { None };
        let outcome = match control {
            Some(Control::Outcome(outcome)) => Some(outcome),
            Some(Control::Device(state)) => {
                self.device_state = DeviceState::from_flag(state);
                if let Some(event) = state.and_then(|is_up| totals.board.device_event(&route.device, is_up)) {
                    host.emit(about_link(event, route, &self.up.server));
                }
                return Ok(());
            }
            Some(control) => {
                self.is_retiring |= control == Control::Retire;
                return Ok(());
            }
            None if header.tid == Tid::NONE && dialect.is_stateful() => {
                return pass_unsolicited(host, hmis, &frame);
            }
            None => None,
        };
        let sent = self.sent.get(&header.tid).ok_or(Fault::Unexpected("it answers no request"))?;
        if outcome.is_none() && header != sent.header {
            return Err(Fault::Unexpected("its header is not the request's"));
        }
        if outcome.is_none() && sent.signed && !frame.is_signed() {
            return Err(Fault::Unsigned);
        }
        let Sent { hmi: connection, number, .. } = *sent;
        self.sent.remove(&header.tid);
        totals.outstanding -= 1;
        // An HMI that took over the number of one that left may be waiting for this TID.
        let Some(hmi) = hmis.all.get_mut(&connection) else {
            hmis.pending.extend(
                hmis.all.iter().filter(|(_, hmi)| hmi.number == header.tid.hmi()).map(|(handle, _)| *handle),
            );
            return Ok(());
        };
        hmis.pending.push(connection);
        let Some(request) = hmi.conversation.request(number) else { return Ok(()) };
        let waited = host.now().saturating_sub(request.arrived);
        if let Some(Some(Refusal::Denied | Refusal::Malformed)) = outcome {
            let account = dialect.parse(&self.up.facts.variant, request.message.unit, &request.message.pdu);
            totals.board.refused(
                host.time_of_day(),
                hmi.peer.map(|peer| peer.ip()),
                &route.device,
                account.as_ref().ok(),
            );
        }
        let answer = match outcome {
            Some(refusal) => refusal.map_or(Answer::Silence, Answer::Refused),
            // Whether a wrong echo is tolerated is a setting of the device, which the server knows.
            None => match dialect.check_reply_as(&self.up.facts.variant, &request.message.pdu, frame.pdu()) {
                Ok(()) | Err(Misfit::Echo) => Answer::Reply(frame.into_pdu()),
                // A link is retired when the device's settings change, and the last replies follow the new ones.
                Err(Misfit::Size) if self.is_retiring => Answer::Reply(frame.into_pdu()),
                Err(misfit) => {
                    let alert = Event::alert(
                        Stage::Fine,
                        Code::Reply,
                        format!("a reply does not fit its request: {misfit}"),
                    );
                    host.emit(about_link(alert.unit(header.unit), route, &self.up.server));
                    Answer::Refused(Refusal::NoReply)
                }
            },
        };
        hmi.warn_of_held_answers(host, route, number, waited);
        hmi.answer(&mut totals.traffic, number, answer, host.now());
        Ok(())
    }

    pub(super) fn poll(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        route: &Route,
    ) -> Result<Duration, Ending> {
        let now = host.now();
        let mut next = self.up.link.tend(now, Duration::ZERO)?;
        if route.refuses_in_outage && self.is_device_away() {
            if self.next_probe <= now {
                self.up.link.send_advisory(Tid::NONE, Duration::ZERO, Advisory::Probe);
                self.next_probe = now + PROBE_INTERVAL;
            }
            next = next.min(self.next_probe);
        }
        self.up.link.flush_to(host, &mut totals.signer, totals.outstanding <= 1)?;
        if self.is_retiring && self.sent.is_empty() {
            return Err(Ending::Other("the link is replaced by a new one".to_owned()));
        }
        Ok(next)
    }
}

/// Passes on what a device sent of its own accord. Such a link has one HMI.
fn pass_unsolicited(host: &mut dyn Host, hmis: &mut Hmis, frame: &Opened) -> Result<(), Fault> {
    if !frame.is_signed() {
        return Err(Fault::Unsigned);
    }
    if let Some((connection, hmi)) = hmis.all.iter_mut().next() {
        hmi.deliver(host, *connection);
        host.send(*connection, &hmi.conversation.unsolicited(frame.pdu()));
        host.flush(*connection);
    }
    Ok(())
}
