//! One HMI connection, and the deadlines of its requests.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use protocols::{Malformed, Piece, Refusal, Transport, UnitId};
use shared::conversation::{Answer, Conversation, GivenUp, MAX_UNANSWERED, Pipelining, Request};
use shared::event::{Code, Event, Kind, Stage};
use shared::host::{Handle, Host};
use shared::status::{Traffic, Verdict};
use shared::timers::earliest;

use crate::bus::Bus;
use crate::config::Route;

/// UDP has no goodbye, so a sender is forgotten after this.
const UDP_IDLE: Duration = Duration::from_secs(60);

/// Some HMIs give a request up soon after this.
const LONG_HOLD: Duration = Duration::from_millis(400);

/// Whether an HMI still sends. One that is not `Here` is closed when it has its answers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Presence {
    /// It may send more.
    Here,
    /// It sends no more, and all that it asked is still carried.
    HalfClosed,
    /// It sends no more, and what has not reached the device is withdrawn.
    Leaving,
}

/// An HMI that is connected to a route.
pub(crate) struct Hmi {
    /// Its address, or `None` on a serial port.
    pub(crate) peer: Option<SocketAddr>,
    /// Its number in its channel's TIDs.
    pub(crate) number: u16,
    pub(crate) conversation: Conversation,
    pub(crate) presence: Presence,
    /// Whether the server has heard of it and must be told when it goes.
    pub(crate) known_to_server: bool,
    pub(crate) last_heard: Duration,
    bus: Option<Box<Bus>>,
}

impl Hmi {
    pub(crate) fn new(peer: Option<SocketAddr>, number: u16, route: &Route, now: Duration) -> Self {
        Self {
            peer,
            number,
            conversation: Conversation::new(route.protocol),
            presence: Presence::Here,
            known_to_server: false,
            last_heard: now,
            bus: if route.protocol.is_serial_line() { Some(Box::new(Bus::new(route))) } else { None },
        }
    }

    /// Applies a route's settings. `reachable` are the units that the server last said the route may ask.
    pub(crate) fn configure(&mut self, route: &Route, reachable: Option<&BTreeSet<UnitId>>) {
        self.conversation.on_failure = route.on_failure;
        self.conversation.set_pipelining(route.pipelining);
        if let Some(bus) = &mut self.bus {
            bus.assign_units(route, reachable);
            self.conversation.set_own_units(bus.own_units().cloned().unwrap_or_default());
        }
        self.pass_over_others();
    }

    /// Adds to an event which HMI it is about.
    pub(crate) fn about(&self, event: Event, route: &Route) -> Event {
        let peer = self.peer.map_or_else(|| route.listen.to_string(), |peer| peer.to_string());
        Event { peer: Some(peer), ..route.about(event) }
    }

    /// Takes bytes from the HMI.
    pub(crate) fn receive(
        &mut self,
        host: &mut dyn Host,
        route: &Route,
        traffic: &mut Traffic,
        bytes: &[u8],
    ) {
        if self.presence != Presence::Here {
            return;
        }
        self.last_heard = host.now();
        let Some(bus) = &mut self.bus else {
            let received = self.conversation.receive(bytes, self.last_heard, route.timeout);
            return self.take(host, route, traffic, received);
        };
        bus.hear(bytes, self.last_heard);
        while let Some(piece) = self.bus.as_mut().and_then(|bus| bus.echo.next_piece()) {
            self.take_piece(host, route, traffic, piece);
        }
    }

    /// Takes one part of what was heard on a serial line.
    fn take_piece(&mut self, host: &mut dyn Host, route: &Route, traffic: &mut Traffic, piece: Piece) {
        let Some(bus) = &mut self.bus else { return };
        let reason = match piece {
            Piece::Others(bytes) => {
                bus.heard_others(&bytes);
                let received = self.conversation.receive(&bytes, host.now(), route.timeout);
                return self.take(host, route, traffic, received);
            }
            Piece::FirstEcho => {
                // A request that has crossed the "busy" takes that for its answer, and must get no second.
                if bus.is_testing() {
                    for request in self.conversation.unanswered() {
                        request.suppress_reply();
                    }
                }
                "the adapter echoes what is sent; the echo is stripped from now on, and echo = true says so from the start"
            }
            Piece::Doubt(frame) => {
                if self.conversation.is_idle() {
                    bus.dropped_in_doubt(frame, host.now());
                }
                "a command was dropped that may have been the echo of its own reply; say which with echo = true or echo = false"
            }
            _ => return self.conversation.discard_partial(),
        };
        self.conversation.discard_partial();
        host.emit(self.about(Event::new(Kind::Warning, Code::Echo, reason), route));
    }

    /// Acts on what the conversation has made of some bytes.
    fn take(
        &mut self,
        host: &mut dyn Host,
        route: &Route,
        traffic: &mut Traffic,
        received: Result<usize, Malformed>,
    ) {
        match received {
            Ok(0) => {}
            Ok(turned_away) => {
                for _ in 0..turned_away {
                    traffic.count(Verdict::Busy, None);
                }
                let reason = format!("an HMI has more than {MAX_UNANSWERED} requests unanswered");
                host.emit(self.about(Event::new(Kind::Limit, Code::Pipeline, reason), route));
            }
            Err(malformed) if self.conversation.is_forgiving() => self.drop_garbage(host, route, malformed),
            Err(malformed) => self.expel(host, route, Kind::Alert, malformed),
        }
        self.pass_over_others();
    }

    /// Reports bytes that were dropped. Noise on a serial line is nobody's fault, so there it is no alert.
    fn drop_garbage(&mut self, host: &mut dyn Host, route: &Route, malformed: Malformed) {
        let kind = if self.bus.is_some() { Kind::Warning } else { Kind::Alert };
        let event = Event::new(kind, Code::Hmi, format!("dropped what an HMI sent: {malformed}"));
        host.emit(self.about(event.stage(Stage::Frame), route));
    }

    /// Drops the requests for other stations of a bus, and sees that no broadcast is answered.
    fn pass_over_others(&mut self) {
        let Some(bus) = &self.bus else { return };
        let mut foreign = Vec::new();
        for request in self.conversation.unanswered().filter(|request| !request.sent) {
            if bus.is_foreign(request.message.unit) {
                foreign.push(request.number);
            } else if request.message.unit == UnitId::BROADCAST {
                request.suppress_reply();
            }
        }
        for number in foreign {
            self.conversation.answer_at(self.last_heard, number, Answer::Silence);
        }
    }

    /// Ends the frame that silence ends, if the serial line has fallen silent by `now`.
    fn hear_silence(&mut self, host: &mut dyn Host, route: &Route, traffic: &mut Traffic, now: Duration) {
        let Some(bus) = &mut self.bus else { return };
        if !bus.has_fallen_silent(now) || self.presence != Presence::Here {
            return;
        }
        if let Some(piece) = bus.echo.piece_at_silence() {
            self.take_piece(host, route, traffic, piece);
        }
        // What is held back may be the end of the frame, which would be cut short without it.
        if self.bus.as_ref().is_some_and(|bus| bus.echo.is_holding()) {
            return;
        }
        let received = self.conversation.receive_silence(host.now(), route.timeout);
        self.take(host, route, traffic, received);
    }

    /// Notes that the HMI has closed its connection, or its half of it.
    pub(crate) fn end(&mut self, host: &mut dyn Host, route: &Route, traffic: &mut Traffic) {
        let now = host.now();
        self.hear_silence(host, route, traffic, Duration::MAX);
        // The server spares a lone request, and a PLC with few connections must learn of the end at once.
        let is_urgent =
            route.protocol.dialect().is_stateful() && self.conversation.unanswered().nth(1).is_none();
        let is_lone_and_sent = is_urgent && self.conversation.unanswered().all(|request| request.sent);
        let is_waiting = self.presence == Presence::Here && self.conversation.is_half_closing(now);
        self.presence =
            if is_waiting && !is_lone_and_sent { Presence::HalfClosed } else { Presence::Leaving };
    }

    /// Closes the connection once all is answered, because the HMI's own device connection has ended.
    /// The HMI then logs in again, as it would on a cable.
    pub(crate) fn follow_device(&mut self) {
        let has_connection = !self.conversation.is_forgiving();
        if has_connection && self.presence == Presence::Here {
            let is_waiting = self.conversation.unanswered().next().is_some();
            self.presence = if is_waiting { Presence::HalfClosed } else { Presence::Leaving };
        }
    }

    /// Returns the event which tells that the HMI has given a request up, and which settings bear on that.
    pub(crate) fn given_up_event(&self, route: &Route, request: &GivenUp) -> Event {
        const TOO_SOON: &str = "it waits less than the device's `timeout`, and is not given that answer";
        let meaning = match route.pipelining {
            _ if request.is_doubtful => {
                "it is still given the reply to that command; if it has given up, set pipelining = false for the route".to_owned()
            }
            Pipelining::Detect if self.bus.is_none() => format!("{TOO_SOON}; if it does still wait, set pipelining = true for the route"),
            _ => TOO_SOON.to_owned(),
        };
        let reason = format!(
            "an HMI asked again after {} ms without an answer: {meaning}",
            request.waited.as_millis()
        );
        self.about(Event::new(Kind::Warning, Code::GaveUp, reason), route)
    }

    /// Warns if later answers have waited long for a request's, which an HMI that goes by ids has no use for.
    pub(crate) fn warn_of_held_answers(
        &self,
        host: &mut dyn Host,
        route: &Route,
        number: u64,
        waited: Duration,
    ) {
        if waited >= LONG_HOLD && self.conversation.is_holding_back(number) {
            let reason = format!(
                "an HMI's later answers waited behind a request that took {} ms; if it gives up sooner, lower the device's `timeout`",
                waited.as_millis()
            );
            host.emit(self.about(Event::new(Kind::Warning, Code::HeldBack, reason), route));
        }
    }

    fn expel(&mut self, host: &mut dyn Host, route: &Route, kind: Kind, malformed: Malformed) {
        let reason = format!("closed an HMI's connection: {malformed}");
        host.emit(self.about(Event::new(kind, Code::Hmi, reason).stage(Stage::Frame), route));
        self.presence = Presence::Leaving;
    }

    /// Gives a request its answer, and counts it.
    pub(crate) fn answer(&mut self, traffic: &mut Traffic, number: u64, answer: Answer, now: Duration) {
        let verdict = Verdict::of(&answer);
        let is_reply = matches!(answer, Answer::Reply(_));
        // A refusal for a unit that turns out to be another station's would collide with its reply.
        if !is_reply
            && self.bus.as_ref().is_some_and(|bus| bus.own_units().is_none())
            && let Some(request) = self.conversation.request(number)
        {
            request.suppress_reply();
        }
        if let Some(arrived) = self.conversation.answer_at(now, number, answer) {
            traffic.count(verdict, None);
            if is_reply {
                traffic.time(now.saturating_sub(arrived));
            }
        }
        let has_finished =
            self.presence == Presence::HalfClosed && self.conversation.unanswered().next().is_none();
        if has_finished || self.conversation.must_close() {
            self.presence = Presence::Leaving;
        }
    }

    /// Refuses the chosen requests, telling truthfully whether each may have been executed.
    pub(crate) fn give_up(
        &mut self,
        traffic: &mut Traffic,
        now: Duration,
        chosen: impl Fn(&Request) -> bool,
    ) {
        let mut refusals = Vec::new();
        for request in self.conversation.unanswered().filter(|request| chosen(request)) {
            let why = if request.sent { Refusal::NoReply } else { Refusal::Unreachable };
            refusals.push((request.number, why));
        }
        for (number, why) in refusals {
            self.answer(traffic, number, Answer::Refused(why), now);
        }
    }

    /// Gives up what is overdue, and says when something next will be.
    pub(crate) fn expire(
        &mut self,
        host: &mut dyn Host,
        route: &Route,
        traffic: &mut Traffic,
        down_since: Option<Duration>,
    ) -> Option<Duration> {
        let now = host.now();
        self.hear_silence(host, route, traffic, now);
        let deadline = |request: &Request| {
            let patience =
                down_since.map(|since| since.max(request.arrived) + route.site.patience.for_link());
            patience.unwrap_or(Duration::MAX).min(request.deadline)
        };
        self.give_up(traffic, now, |request| deadline(request) <= now);
        let partial = self.conversation.partial_deadline(now);
        match (partial, self.presence) {
            (Err(_), _) if self.bus.is_some() => self.conversation.discard_partial(),
            // A line that fails cuts a request off too, so this is no alert.
            (Err(malformed), Presence::Here) => self.expel(host, route, Kind::Warning, malformed),
            _ => {}
        }
        let mut idle = None;
        if route.protocol.transport() == Transport::Udp {
            match self.last_heard + route.timeout + UDP_IDLE {
                limit if limit <= now => self.presence = Presence::Leaving,
                limit => idle = Some(limit),
            }
        }
        let next_request = self.conversation.unanswered().map(|request| deadline(request)).min();
        let silence = self.bus.as_ref().and_then(|bus| bus.burst_ends());
        earliest([next_request, partial.unwrap_or_default(), idle, silence])
    }

    /// Sends the answers that may go out. Returns when to try again if the line is not free yet.
    ///
    /// Each answer is one write, because some HMIs cannot join segments or split them.
    pub(crate) fn deliver(&mut self, host: &mut dyn Host, connection: Handle) -> Option<Duration> {
        if let Some(bus) = &mut self.bus {
            let free_at = bus.is_free_at(self.conversation.is_mid_request());
            if free_at > host.now() {
                return Some(free_at);
            }
            if let Some(busy) = bus.take_busy_answer(host.now()) {
                host.send(connection, &busy);
                host.flush(connection);
            }
        }
        self.conversation.deliver(|wire| {
            host.send(connection, wire);
            host.flush(connection);
            if let Some(bus) = &mut self.bus {
                bus.sent(wire, host.now());
            }
        });
        None
    }
}
