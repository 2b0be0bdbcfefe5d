//! One HMI connection, and the deadlines of its requests.

use std::net::SocketAddr;
use std::time::Duration;

use protocols::{Malformed, Protocol, Refusal, Transport};
use shared::conversation::{Answer, Conversation, MAX_UNANSWERED, Request};
use shared::event::{Event, Kind, Stage};
use shared::host::{Handle, Host};
use shared::status::{Traffic, Verdict};
use shared::timers::earliest;

use crate::config::Route;

/// Long enough to bridge a reconnection, short enough to be a prompt refusal.
const WAIT_FOR_LINK: Duration = Duration::from_secs(1);
/// UDP has no goodbye, so a sender is forgotten after this.
const UDP_IDLE: Duration = Duration::from_secs(60);

pub(crate) struct Hmi {
    pub(crate) peer: SocketAddr,
    /// Its number in the link's TIDs.
    pub(crate) number: u16,
    pub(crate) conversation: Conversation,
    /// It sends no more, and is closed when it has its answers. It may only have half closed.
    pub(crate) leaving: bool,
    /// Whether the server has heard of it and must be told when it goes.
    pub(crate) known_to_server: bool,
    last_heard: Duration,
}

impl Hmi {
    pub(crate) fn new(peer: SocketAddr, number: u16, protocol: Protocol, now: Duration) -> Self {
        let conversation = Conversation::new(protocol);
        Self { peer, number, conversation, leaving: false, known_to_server: false, last_heard: now }
    }

    pub(crate) fn receive(
        &mut self,
        host: &mut dyn Host,
        route: &Route,
        traffic: &mut Traffic,
        bytes: &[u8],
    ) {
        if self.leaving {
            return;
        }
        self.last_heard = host.now();
        match self.conversation.receive(bytes, self.last_heard, route.timeout) {
            Ok(0) => {}
            Ok(turned_away) => {
                (0..turned_away).for_each(|_| traffic.count(Verdict::Busy, None));
                let reason = format!("an HMI has more than {MAX_UNANSWERED} requests unanswered");
                host.emit(Event::new(Kind::Limit, "pipeline", reason).peer(self.peer).device(&route.device));
            }
            Err(malformed) => self.expel(host, route, malformed),
        }
    }

    fn expel(&mut self, host: &mut dyn Host, route: &Route, malformed: Malformed) {
        let reason = format!("closed an HMI's connection: {malformed}");
        host.emit(Event::alert(Stage::Frame, "hmi", reason).peer(self.peer).device(&route.device));
        self.leaving = true;
    }

    pub(crate) fn answer(&mut self, traffic: &mut Traffic, number: u64, answer: Answer, now: Duration) {
        let (verdict, is_reply) = (Verdict::of(&answer), matches!(answer, Answer::Reply(_)));
        if let Some(arrived) = self.conversation.answer(number, answer) {
            traffic.count(verdict, None);
            if is_reply {
                traffic.time(now.saturating_sub(arrived));
            }
        }
    }

    /// Refuses the chosen requests, telling truthfully whether each may have been executed.
    pub(crate) fn give_up(
        &mut self,
        traffic: &mut Traffic,
        now: Duration,
        chosen: impl Fn(&Request) -> bool,
    ) {
        let given_up: Vec<(u64, bool)> = self
            .conversation
            .unanswered()
            .filter(|request| chosen(request))
            .map(|r| (r.number, r.sent))
            .collect();
        for (number, sent) in given_up {
            let why = if sent { Refusal::NoReply } else { Refusal::Unreachable };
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
        let deadline = |request: &Request| {
            let patience = down_since.map(|since| since.max(request.arrived) + WAIT_FOR_LINK);
            patience.unwrap_or(Duration::MAX).min(request.deadline)
        };
        self.give_up(traffic, now, |request| deadline(request) <= now);
        let partial = self.conversation.partial_deadline(now).unwrap_or_else(|malformed| {
            if !self.leaving {
                self.expel(host, route, malformed);
            }
            None
        });
        let idle = (route.protocol.transport() == Transport::Udp)
            .then(|| self.last_heard + route.timeout + UDP_IDLE);
        self.leaving |= idle.is_some_and(|idle| idle <= now);
        let next_request = self.conversation.unanswered().map(|request| deadline(request)).min();
        earliest([next_request, partial, idle.filter(|idle| *idle > now)])
    }

    /// One write for each answer: some HMIs cannot join segments or split them.
    pub(crate) fn deliver(&mut self, host: &mut dyn Host, connection: Handle) {
        self.conversation.deliver(|wire| {
            host.send(connection, wire);
            host.flush(connection);
        });
    }
}
