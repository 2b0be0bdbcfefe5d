//! Leads a connection through the lobby, and makes a session of it.

use std::net::SocketAddr;

use shared::event::{Code, Event, Kind};
use shared::handshake::{HandshakeError, LINKED_ALREADY, Opening};
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::lobby::{self, Arrival, Progress, Visit};

use super::Running;
use crate::request::{Door, Identity};
use crate::session::{LinkSession, Session, TlsSession};

const MAX_SESSIONS: usize = 4096;
const MAX_FROM_ONE_SOURCE: usize = 2048;
/// This many sessions may come from outside their client's `from` or `mac`, or have a certificate without a role.
/// They can only be refused, so a stolen key gets few.
const MAX_MISPLACED: usize = 64;
/// Sessions must leave this many descriptors for logs, the resolver and the console.
const SPARE_DESCRIPTORS: usize = 24;

impl Running {
    pub(super) fn accept(
        &mut self,
        host: &mut dyn Host,
        connection: Handle,
        peer: SocketAddr,
        port: SocketAddr,
    ) {
        let settings = &self.dispatch.settings;
        let tls = settings.tls_ports.get(&port).map_or(&settings.link_tls, |port| &port.config);
        let Ok(opening) = Opening::accept(connection, tls.clone()) else { return host.close(connection) };
        let visit = Visit { connection, peer, began: host.now(), purpose: Door::Port(port) };
        self.lobby.admit(host, visit, Some(opening));
    }

    pub(super) fn handle_guest(&mut self, host: &mut dyn Host, connection: Handle, input: Input<'_>) {
        match self.lobby.handle(host, connection, input) {
            Progress::Waiting | Progress::Called(_) => {}
            Progress::Arrived(visit, arrival) => self.open_session(host, &visit, *arrival),
            Progress::Failed(visit, error) => {
                self.turn_away(host, &visit, &error, self.dispatch.settings.whitelist.explain(&error))
            }
        }
    }

    /// Closes the connections whose handshakes have taken too long.
    pub(super) fn expel_overdue(&mut self, host: &mut dyn Host) {
        while let Some(visit) =
            self.lobby.next_overdue(host, |notice| self.dispatch.settings.whitelist.honours(notice))
        {
            self.turn_away(host, &visit, &HandshakeError::TimedOut, (&HandshakeError::TimedOut).into());
        }
    }

    /// Gives up the handshakes that are under way.
    pub(super) fn clear_lobby(&mut self, host: &mut dyn Host) {
        for visit in self.lobby.close_all(host) {
            self.calls.lost(host, visit.connection, "the handshake was given up", None);
        }
    }

    /// Reports a connection that has been closed before it became a session.
    fn turn_away(&mut self, host: &mut dyn Host, visit: &Visit<Door>, error: &HandshakeError, event: Event) {
        match visit.purpose {
            Door::Port(_) => host.emit(event.peer(visit.peer)),
            Door::Call => self.calls.failed(host, visit.connection, error, event),
        }
    }

    fn open_session(&mut self, host: &mut dyn Host, visit: &Visit<Door>, Arrival { agreed, ended }: Arrival) {
        let &Visit { connection, peer, .. } = visit;
        let settings = &self.dispatch.settings;
        let reserved = lobby::capacity(host) + SPARE_DESCRIPTORS + self.dispatch.devices.connections();
        let room = host.descriptor_limit().saturating_sub(reserved).clamp(1, MAX_SESSIONS);
        let crowding = self.counts.refusal(peer.ip(), room, MAX_FROM_ONE_SOURCE);
        let crowding = crowding.map(|reason| Event::new(Kind::Limit, Code::Links, reason));
        let twin = std::cell::Cell::new(None);
        let no_room = |new: &Identity| {
            twin.set(if visit.purpose == Door::Call { self.link_to(new) } else { None });
            match twin.get() {
                Some(_) => Some(Event::new(Kind::Limit, Code::Links, LINKED_ALREADY)),
                None => self.refuse_link(new, crowding),
            }
        };
        let session: Result<Box<dyn Session>, _> = if agreed.tls.alpn_protocol().is_some() {
            LinkSession::open(host, settings, self.instance, visit, agreed, no_room)
                .map(|session| Box::new(session) as _)
        } else {
            TlsSession::open(host, settings, visit, agreed, no_room).map(|session| Box::new(session) as _)
        };
        let session = match session {
            Ok(session) => session,
            Err(_) if let Some(twin) = twin.get() => {
                host.close(connection);
                return self.calls.lost(host, connection, LINKED_ALREADY, Some(twin));
            }
            Err(event) => {
                host.close(connection);
                return self.turn_away(host, visit, &HandshakeError::Refused(event.reason.clone()), *event);
            }
        };
        self.end_predecessors(host, session.identity(), connection);
        if visit.purpose == Door::Call {
            self.calls.linked(connection, session.patience());
            let reason = format!("the client gateway has answered, with {}", session.identity().credential);
            host.emit(session.identity().about(Event::new(Kind::LinkUp, Code::Call, reason)));
        }
        for channel in session.channels() {
            self.dispatch.open_channel(host, &channel.sender);
        }
        self.sessions.insert(connection, session);
        self.counts.add(peer.ip());
        // Requests may have come in one piece with the handshake's end.
        self.handle(host, connection, Input::Data(&[]));
        if let Some(error) = ended {
            self.handle(host, connection, Input::Ended(&error.to_string()));
        }
    }

    /// Finds the link that this server has to the same client gateway by another way. That one is kept until it ends,
    /// because a new link would cost the requests that are under way on it.
    fn link_to(&self, new: &Identity) -> Option<Handle> {
        let is_same = |old: &Identity| new.replaces(old) || old.replaces(new);
        self.sessions
            .iter()
            .find(|(_, session)| is_same(session.identity()))
            .map(|(connection, _)| *connection)
    }

    /// Returns why a new session is refused, if it is. `crowding` is the event for a limit that is reached.
    fn refuse_link(&self, new: &Identity, crowding: Option<Event>) -> Option<Event> {
        let peers = || self.sessions.values().map(|session| session.identity());
        let refusal = match &new.misplaced {
            Some(denial) if peers().filter(|old| old.misplaced.is_some()).count() >= MAX_MISPLACED => {
                crate::alerts::alert(&denial.clone().into())
            }
            _ => crowding?,
        };
        // A link takes the place of the one that it replaces.
        let takes_over =
            |old: &Identity| new.replaces(old) && new.misplaced.is_some() == old.misplaced.is_some();
        if peers().any(takes_over) { None } else { Some(refusal) }
    }

    /// Ends the links that a new one replaces. A write held back on one of them must not overtake the writes after
    /// it.
    fn end_predecessors(&mut self, host: &mut dyn Host, new: &Identity, successor: Handle) {
        const CAUSE: &str = "the client has replaced the link";
        let older = self.sessions.iter().filter(|(_, session)| new.replaces(session.identity()));
        for old in older.map(|(old, _)| *old).collect::<Vec<_>>() {
            self.calls.lost(host, old, CAUSE, Some(successor));
            self.end(host, old, &Ending::Other(CAUSE.to_owned()));
        }
    }
}
