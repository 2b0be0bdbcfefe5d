//! Requests and replies on a channel that is open, and the checks on every reply.

use std::collections::BTreeMap;
use std::time::Duration;

use protocols::{Misfit, Refusal, Variant};
use shared::advisory::Advisory;
use shared::channel::Channel;
use shared::control::Control;
use shared::conversation::Answer;
use shared::event::{Code, Event, Kind, Stage};
use shared::facts::Facts;
use shared::frame::{CONTROL_PID, Fault, Header, Opened, SignMode, Tid};
use shared::host::{Handle, Host};
use shared::link::{MAX_OUTSTANDING, is_full};
use shared::provenance::Provenance;
use shared::signal::short_reason;
use shared::status::DeviceState;

use super::state::{Hmis, Totals};
use crate::config::Route;
use crate::established::Established;
use crate::hmi::{Hmi, Presence};

/// How often the server is asked to try a device, while the route refuses its HMIs.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// All that an exchange works with.
pub(super) struct Context<'a> {
    pub(super) host: &'a mut dyn Host,
    pub(super) totals: &'a mut Totals,
    pub(super) route: &'a Route,
    pub(super) up: &'a mut Established,
}

/// A channel that is open, and the requests on it.
pub(super) struct Exchange {
    pub(super) channel: Channel,
    pub(super) facts: Facts,
    /// A TID is free again only when the server has answered it, however long ago its HMI gave up.
    /// So a late reply can never be taken for another request's.
    sent: BTreeMap<Tid, Sent>,
    /// New requests wait for the next channel.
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

impl Context<'_> {
    fn emit(&mut self, event: Event) {
        self.host.emit(self.up.about(self.route.about(event)));
    }
}

impl Exchange {
    pub(super) fn new(channel: Channel, facts: Facts) -> Self {
        Self {
            channel,
            facts,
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
    pub(super) fn forward(&mut self, context: &mut Context<'_>, connection: Handle, hmi: &mut Hmi) {
        let Context { host, totals, route, up } = context;
        let dialect = route.protocol.dialect();
        let (server_clock, seen_at) = up.clocks;
        let is_retiring = self.is_retiring || up.is_retiring;
        let mut overflow = Vec::new();
        for request in hmi.conversation.unanswered().filter(|request| !request.sent && !is_retiring) {
            let mut tids = (0..Tid::PER_HMI).map(|number| Tid::new(hmi.number, number));
            let Some(tid) = tids.find(|tid| !self.sent.contains_key(tid)) else { break };
            if is_full(up.outstanding, self.sent.len()) {
                overflow.push(request.number);
                continue;
            }
            let unit = request.message.unit;
            let pdu = &request.message.pdu;
            let header =
                Header { level: up.level_for(route.level), tid, pid: self.channel.pid(dialect.pid()), unit };
            // An older server wants a signature for all that it does not know as a read.
            let is_read = |variant: &Variant| {
                dialect.parse(variant, unit, pdu).is_ok_and(|account| account.is_pure_read())
            };
            let signed = up.link.mode() == SignMode::All
                || !(is_read(&Variant::STRICT) && is_read(&Variant::FIRST_RELEASE));
            // The clock was read before it was seen, so the server gives up no later than the HMI is told.
            let deadline = (server_clock + request.deadline).saturating_sub(seen_at);
            if self.facts.keeps_ids {
                up.tell(self.channel, tid, &Advisory::TransactionId(request.message.tag.0 as u16).encode());
            }
            let has_origin = signed && up.takes_origin;
            let with_origin = if has_origin {
                Provenance::at(host.time_of_day(), hmi.peer).attach(header, pdu)
            } else {
                None
            };
            match with_origin {
                Some((flagged, contents)) => up.link.send(flagged, deadline, &contents, signed),
                None => up.link.send(header, deadline, pdu, signed),
            }
            self.sent.insert(tid, Sent { hmi: connection, number: request.number, header, signed });
            up.outstanding += 1;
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
        self.tell_given_up(context, connection, hmi);
        if hmi.presence == Presence::Leaving && hmi.known_to_server {
            hmi.known_to_server = false;
            context.up.tell(self.channel, Tid::new(hmi.number, 0), Control::Cancel.encode());
        }
    }

    /// Tells the server which requests the HMI has given up, so that the device is not kept idle for them.
    fn tell_given_up(&mut self, context: &mut Context<'_>, connection: Handle, hmi: &mut Hmi) {
        for given_up in hmi.conversation.take_given_up() {
            context.host.emit(hmi.given_up_event(context.route, &given_up));
            if given_up.is_doubtful {
                continue;
            }
            let is_that_request = |sent: &Sent| sent.hmi == connection && sent.number == given_up.number;
            let mut tids = (0..Tid::PER_HMI).map(|number| Tid::new(hmi.number, number));
            if let Some(tid) = tids.find(|tid| self.sent.get(tid).is_some_and(is_that_request)) {
                context.up.tell(self.channel, tid, &Advisory::GivenUp.encode());
            }
        }
    }

    /// Whether the device is down, and the server will find out when it is back though no HMI asks.
    pub(super) fn is_device_away(&self) -> bool {
        self.device_state == DeviceState::Down && self.facts.takes_probes
    }

    /// Asks the server to try a device that is away, if that is due. Says when it next will be.
    pub(super) fn probe(&mut self, context: &mut Context<'_>) -> Option<Duration> {
        if !context.route.refuses_in_outage || !self.is_device_away() {
            return None;
        }
        let now = context.host.now();
        if self.next_probe <= now {
            context.up.tell(self.channel, Tid::NONE, &Advisory::Probe.encode());
            self.next_probe = now + PROBE_INTERVAL;
        }
        Some(self.next_probe)
    }

    fn take_sent(&mut self, context: &mut Context<'_>, tid: Tid) -> Option<Sent> {
        let sent = self.sent.remove(&tid)?;
        context.up.outstanding -= 1;
        context.totals.outstanding -= 1;
        Some(sent)
    }

    /// Refuses a request that was never sent, because the token did not sign it.
    pub(super) fn refuse_unsigned(&mut self, context: &mut Context<'_>, hmis: &mut Hmis, tid: Tid) {
        if let Some(sent) = self.take_sent(context, tid)
            && let Some(hmi) = hmis.all.get_mut(&sent.hmi)
        {
            let answer = Answer::Refused(Refusal::Unreachable);
            hmi.answer(&mut context.totals.traffic, sent.number, answer, context.host.now());
            hmis.pending.push(sent.hmi);
        }
    }

    /// Takes a frame of this channel that has passed the link's checks.
    pub(super) fn take(
        &mut self,
        context: &mut Context<'_>,
        hmis: &mut Hmis,
        frame: Opened,
    ) -> Result<(), Fault> {
        let header = frame.header();
        if header.pid != CONTROL_PID {
            let is_unsolicited = header.tid == Tid::NONE && context.route.protocol.dialect().is_stateful();
            if is_unsolicited {
                return pass_unsolicited(context.host, hmis, &frame);
            }
            let sent = self.sent.get(&header.tid).ok_or(Fault::Unexpected("it answers no request"))?;
            if header != sent.header {
                return Err(Fault::Unexpected("its header is not the request's"));
            }
            if sent.signed && !frame.is_signed() {
                return Err(Fault::Unsigned);
            }
            return self.conclude(context, hmis, header.tid, Answer::Reply(frame.into_pdu()), None);
        }
        if Advisory::decode(frame.pdu()) == Some(Advisory::Disconnected)
            && let Some((connection, hmi)) =
                hmis.all.iter_mut().find(|(_, hmi)| hmi.number == header.tid.hmi())
        {
            hmi.follow_device();
            hmis.pending.push(*connection);
        }
        match Control::decode(frame.pdu()) {
            Control::Outcome(refusal) => {
                let reason = frame.pdu().get(2..).filter(|reason| !reason.is_empty()).map(short_reason);
                return self.conclude(
                    context,
                    hmis,
                    header.tid,
                    refusal.map_or(Answer::Silence, Answer::Refused),
                    reason,
                );
            }
            Control::Device(state) => {
                self.device_state = DeviceState::from_flag(state);
                if let Some(event) =
                    state.and_then(|is_up| context.totals.board.device_event(context.route, is_up))
                {
                    context.emit(event);
                }
            }
            Control::Retire => self.is_retiring = true,
            Control::KeepAlive | Control::Cancel => {}
        }
        Ok(())
    }

    /// Ends a request with the server's answer. `reason` is the server's word on a refusal.
    fn conclude(
        &mut self,
        context: &mut Context<'_>,
        hmis: &mut Hmis,
        tid: Tid,
        mut answer: Answer,
        reason: Option<String>,
    ) -> Result<(), Fault> {
        let Sent { hmi: connection, number, header, .. } =
            self.take_sent(context, tid).ok_or(Fault::Unexpected("it answers no request"))?;
        // An HMI that took over the number of one that left may be waiting for this TID.
        let Some(hmi) = hmis.all.get_mut(&connection) else {
            let heirs = hmis.all.iter().filter(|(_, hmi)| hmi.number == tid.hmi());
            hmis.pending.extend(heirs.map(|(handle, _)| *handle));
            return Ok(());
        };
        hmis.pending.push(connection);
        let peer = hmi.peer;
        let Some(request) = hmi.conversation.request(number) else { return Ok(()) };
        let now = context.host.now();
        let waited = now.saturating_sub(request.arrived);
        let dialect = context.route.protocol.dialect();
        match &answer {
            Answer::Refused(Refusal::Denied | Refusal::Malformed) => {
                let account = dialect.parse(&self.facts.variant, header.unit, &request.message.pdu).ok();
                if let Some(reason) = &reason {
                    let event = Event::new(
                        Kind::Warning,
                        Code::Denied,
                        format!("the server has refused a request: {reason}"),
                    );
                    let event = Event { hmi: peer.map(|peer| peer.to_string()), ..event.unit(header.unit) };
                    context.emit(account.iter().fold(event, Event::request));
                }
                let time = context.host.time_of_day();
                context.totals.board.refused(
                    time,
                    peer.map(|peer| peer.ip()),
                    context.route,
                    account.as_ref(),
                    reason,
                );
            }
            Answer::Reply(reply) => {
                match dialect.check_reply_as(&self.facts.variant, &request.message.pdu, reply) {
                    // Whether a wrong echo is tolerated is a setting of the device, which the server knows.
                    Ok(()) | Err(Misfit::Echo) => {}
                    // A channel is retired when the device's settings change, and the last replies follow the new ones.
                    Err(Misfit::Size) if self.is_retiring || context.up.is_retiring => {}
                    Err(misfit) => {
                        let reason = format!("a reply does not fit its request: {misfit}");
                        context.emit(Event::alert(Stage::Fine, Code::Reply, reason).unit(header.unit));
                        answer = Answer::Refused(Refusal::NoReply);
                    }
                }
            }
            Answer::Refused(_) | Answer::Silence => {}
        }
        hmi.warn_of_held_answers(context.host, context.route, number, waited);
        hmi.answer(&mut context.totals.traffic, number, answer, now);
        Ok(())
    }
}

/// Passes on what a device sent of its own accord. Such a channel has one HMI.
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
