//! Leads each connection from the lobby to a session, and each input to its owner.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use files::{FileError, Name, Source};
use protocols::Transport;
use shared::event::{Code, Event, Kind, Stage, rfc3339};
use shared::gateway::{Gateway, Loaded};
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::listeners::{Census, Listeners};
use shared::signer::Signer;
use shared::status::{ClientStatus, LinkStatus, Status};
use shared::timers::{Timers, earliest};

use crate::checks;
use crate::config::{self, Settings};
use crate::dispatch::Dispatch;
use crate::grants::Grants;
use crate::lobby::{Arrival, Lobby};
use crate::request::Sender;
use crate::session::{LinkSession, Session, TlsSession};

const MAX_SESSIONS: usize = 4096;
const MAX_FROM_ONE_SOURCE: usize = 2048;
/// This many sessions may come from outside their client's `from` or `mac`, or have a certificate without a role.
/// They can only be refused, so a stolen key gets few.
const MAX_MISPLACED: usize = 64;
/// Sessions must leave this many descriptors for logs, the resolver and the console.
const SPARE_DESCRIPTORS: usize = 24;

/// The state machine of `server-gw`.
#[derive(Default)]
pub struct ServerGateway {
    listeners: Listeners,
    running: Option<Running>,
}

/// A gateway that has settings.
struct Running {
    dispatch: Dispatch,
    lobby: Lobby,
    signer: Signer,
    sessions: BTreeMap<Handle, Box<dyn Session>>,
    counts: Census,
    pending: Vec<Handle>,
    timers: Timers<Handle>,
    grants: Grants,
    /// When each client's latest link ended.
    departures: BTreeMap<Name, String>,
    last_poll: Duration,
    is_stopping: bool,
}

impl Running {
    fn new(settings: Settings) -> Self {
        Self {
            dispatch: Dispatch::new(settings),
            lobby: Lobby::default(),
            signer: Signer::default(),
            sessions: BTreeMap::new(),
            counts: Census::default(),
            pending: Vec::new(),
            timers: Timers::default(),
            grants: Grants::default(),
            departures: BTreeMap::new(),
            last_poll: Duration::ZERO,
            is_stopping: false,
        }
    }

    fn accept(&mut self, host: &mut dyn Host, connection: Handle, peer: SocketAddr, port: SocketAddr) {
        let settings = &self.dispatch.settings;
        let tls = settings.tls_ports.get(&port).map_or(&settings.link_tls, |port| &port.config);
        self.lobby.admit(host, connection, peer, port, tls.clone());
    }

    fn open_session(&mut self, host: &mut dyn Host, mut arrival: Arrival) {
        let Arrival { connection, peer, .. } = arrival;
        let ended = arrival.ended.take();
        let settings = &self.dispatch.settings;
        let reserved = Lobby::capacity(host) + SPARE_DESCRIPTORS + self.dispatch.devices.connections();
        let room = host.descriptor_limit().saturating_sub(reserved).clamp(1, MAX_SESSIONS);
        let crowding = self
            .counts
            .refusal(peer.ip(), room, MAX_FROM_ONE_SOURCE)
            .map(|reason| Event::new(Kind::Limit, Code::Links, reason));
        let no_room = |new: &Sender| self.refuse_link(new, crowding);
        let session: Result<Box<dyn Session>, _> = match arrival.agreed.tls.alpn_protocol() {
            Some(_) => {
                LinkSession::open(host, settings, arrival, no_room).map(|session| Box::new(session) as _)
            }
            None => TlsSession::open(host, settings, arrival, no_room).map(|session| Box::new(session) as _),
        };
        let session = match session {
            Ok(session) => session,
            Err(event) => {
                host.emit(event.peer(peer));
                return host.close(connection);
            }
        };
        self.end_predecessors(host, session.sender());
        host.emit(session.sender().about(Event::new(Kind::LinkUp, Code::None, &session.sender().credential)));
        self.sessions.insert(connection, session);
        self.counts.add(peer.ip());
        // Requests may have come in one piece with the handshake's end.
        self.handle(host, connection, Input::Data(&[]));
        if let Some(error) = ended {
            self.handle(host, connection, Input::Ended(&error.to_string()));
        }
    }

    /// Returns why a new session is refused, if it is. `crowding` is the event for a limit that is reached.
    fn refuse_link(&self, new: &Sender, crowding: Option<Event>) -> Option<Event> {
        let senders = || self.sessions.values().map(|session| session.sender());
        let refusal = match &new.misplaced {
            Some(denial) if senders().filter(|old| old.misplaced.is_some()).count() >= MAX_MISPLACED => {
                checks::alert(denial)
            }
            _ => crowding?,
        };
        // A link takes the place of the one that it replaces.
        let takes_over =
            |old: &Sender| new.replaces(old) && new.misplaced.is_some() == old.misplaced.is_some();
        if senders().any(takes_over) { None } else { Some(refusal) }
    }

    /// Ends the links that a new one replaces. A write held back on one of them must not overtake the writes after
    /// it.
    fn end_predecessors(&mut self, host: &mut dyn Host, new: &Sender) {
        let older = self.sessions.iter().filter(|(_, session)| new.replaces(session.sender()));
        for old in older.map(|(old, _)| *old).collect::<Vec<_>>() {
            self.end(host, old, &Ending::Other("the client has replaced the link".to_owned()));
        }
    }

    fn handle(&mut self, host: &mut dyn Host, handle: Handle, input: Input<'_>) {
        self.end_grants(host);
        if let Some(session) = self.sessions.get_mut(&handle) {
            match session.receive(host, &mut self.dispatch, input) {
                Ok(()) => self.pending.push(handle),
                Err(ending) => {
                    // What passed every check before the link failed is as good as ever.
                    self.dispatch.devices.poll(host);
                    self.end(host, handle, &ending);
                }
            }
        } else if self.dispatch.devices.owns(handle) {
            self.dispatch.devices.handle(host, handle, input);
        } else if handle == Handle::SIGNER {
            self.signer.handle(input);
        } else if handle == Handle::NONE {
            self.dispatch.audit.finish_write(host);
        } else if let Some(arrival) =
            self.lobby.handle(host, &self.dispatch.settings.whitelist, handle, input)
        {
            self.open_session(host, arrival);
        }
    }

    fn end(&mut self, host: &mut dyn Host, connection: Handle, ending: &Ending) {
        let Some(session) = self.sessions.remove(&connection) else { return };
        let sender = session.sender();
        for event in Event::link_ended(ending) {
            host.emit(sender.about(event));
        }
        host.close(connection);
        self.counts.remove(sender.peer.ip());
        if self.dispatch.settings.whitelist.policy.client(&sender.name).is_some() {
            self.departures.insert(sender.name.clone(), rfc3339(host.time_of_day()));
        }
        self.timers.cancel(connection);
        self.dispatch.devices.forget(&sender.device, connection);
    }

    fn apply_settings(&mut self, host: &mut dyn Host) {
        self.signer.watch(&self.dispatch.settings.key);
        let Dispatch { settings, audit, .. } = &mut self.dispatch;
        audit.configure(settings.audit.take(), host.time_of_day());
        self.departures.retain(|name, _| settings.whitelist.policy.client(name).is_some());
        let events = self.grants.adopt(&mut settings.whitelist.policy, host.time_of_day(), host.now());
        self.enforce(host, events);
        self.dispatch.devices.configure(&self.dispatch.settings.devices);
    }

    /// Withdraws the timed roles that have ended. It is called before every input and every send, so that no request
    /// outlives its role.
    fn end_grants(&mut self, host: &mut dyn Host) {
        if self.grants.is_idle() {
            return;
        }
        let events =
            self.grants.expire(&mut self.dispatch.settings.whitelist.policy, host.time_of_day(), host.now());
        if !events.is_empty() {
            self.enforce(host, events);
        }
    }

    /// Holds open links and queued requests to the policy as it now is.
    fn enforce(&mut self, host: &mut dyn Host, access_events: Vec<Event>) {
        for event in access_events {
            self.dispatch.audit.record_access(&event, host.time_of_day());
            host.emit(event);
        }
        let mut revoked = Vec::new();
        for (connection, session) in &mut self.sessions {
            self.pending.push(*connection);
            if let Err(reason) = session.review(host, &self.dispatch.settings) {
                host.emit(session.sender().about(Event::alert(Stage::Handshake, Code::Revoked, &reason)));
                revoked.push((*connection, Ending::Other(reason)));
            }
        }
        for (connection, ending) in revoked {
            self.end(host, connection, &ending);
        }
        self.dispatch.judge_queues(host);
    }

    fn poll(&mut self, host: &mut dyn Host) -> Option<Duration> {
        self.end_grants(host);
        let now = host.now();
        self.last_poll = now;
        self.pending.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
        loop {
            if self.is_stopping && self.sessions.is_empty() && self.dispatch.outstanding == 0 {
                self.dispatch.audit.configure(None, host.time_of_day());
            }
            let before = (self.sessions.len(), self.dispatch.outstanding > 0 && self.is_stopping);
            let due = self.dispatch.poll(host);
            for (connection, delivery) in self.dispatch.deliveries.drain(..) {
                if let Some(session) = self.sessions.get_mut(&connection) {
                    session.deliver(host, delivery);
                    self.pending.push(connection);
                }
            }
            self.poll_and_sign(host);
            // A session's end makes work for its device, and the last request's end for the audit log.
            if before == (self.sessions.len(), self.dispatch.outstanding > 0 && self.is_stopping) {
                return earliest([
                    due,
                    self.timers.next(),
                    self.grants.next_look(now),
                    self.lobby.poll(host, &self.dispatch.settings.whitelist),
                ]);
            }
        }
    }

    fn poll_and_sign(&mut self, host: &mut dyn Host) {
        loop {
            self.poll_sessions(host);
            let signed = self.signer.poll(host, self.dispatch.outstanding == 0);
            if signed.is_empty() {
                return;
            }
            for (connection, signature) in signed {
                self.handle(host, connection, Input::Done(signature));
            }
        }
    }

    fn poll_sessions(&mut self, host: &mut dyn Host) {
        self.pending.sort_unstable_by(|a, b| b.cmp(a));
        self.pending.dedup();
        while let Some(connection) = self.pending.pop() {
            let nothing_else_to_do = self.dispatch.outstanding == 0 && self.pending.is_empty();
            match self.sessions.get_mut(&connection).map(|session| {
                session.tell_device_state(host.now(), &self.dispatch.devices);
                session.poll(host, &mut self.signer, nothing_else_to_do)
            }) {
                Some(Ok(Some(next))) => self.timers.wake_by(connection, next),
                Some(Err(ending)) => self.end(host, connection, &ending),
                Some(Ok(None)) | None => {}
            }
        }
    }
}

impl Gateway for ServerGateway {
    const NAME: &'static str = "server-gw";
    const ABOUT: &'static str = "The Modbus-S gateway on the PLC side";
    type Settings = Settings;

    fn load(source: &Source) -> Result<Loaded<Settings>, FileError> {
        config::load(source)
    }

    fn take_sources(settings: &mut Settings) -> Vec<Source> {
        std::mem::take(&mut settings.sources)
    }

    fn configure(&mut self, host: &mut dyn Host, mut settings: Settings) -> Result<(), FileError> {
        let tls_ports = settings.tls_ports.values().map(|port| (port.listen, &port.place));
        let ports = tls_ports
            .chain([(settings.listen, &settings.place)])
            .map(|(address, place)| ((address, Transport::Tcp), place));
        self.listeners.update(host, &ports.collect::<Vec<_>>())?;
        match &mut self.running {
            Some(running) => {
                // A handshake that has begun is bound to the old key. All else is checked when it ends.
                if running.dispatch.settings.key != settings.key {
                    running.lobby.close_all(host);
                    if let Some(audit) = &mut settings.audit {
                        audit.log.predecessor = Some(running.dispatch.settings.key.clone());
                    }
                }
                settings.whitelist.remember(&running.dispatch.settings.whitelist);
                running.dispatch.settings = settings;
            }
            None => self.running = Some(Running::new(settings)),
        }
        if let Some(running) = &mut self.running {
            running.apply_settings(host);
        }
        Ok(())
    }

    fn handle(&mut self, host: &mut dyn Host, handle: Handle, input: Input<'_>) {
        let Some(running) = &mut self.running else { return };
        match input {
            Input::Accepted { listener, peer } => match self.listeners.port(listener) {
                Some((port, _)) => running.accept(host, handle, peer, port),
                None => host.close(handle),
            },
            input => running.handle(host, handle, input),
        }
    }

    fn settle(&mut self, host: &mut dyn Host) -> Option<Duration> {
        self.running.as_mut()?.poll(host)
    }

    fn reopen(&mut self) {
        if let Some(running) = &mut self.running {
            running.dispatch.audit.reopen();
        }
    }

    fn stop(&mut self, host: &mut dyn Host) {
        self.listeners.close_all(host);
        let Some(running) = &mut self.running else { return };
        running.is_stopping = true;
        running.lobby.close_all(host);
        for (connection, session) in &mut running.sessions {
            session.wind_down(host.now());
            running.pending.push(*connection);
        }
    }

    fn has_stopped(&self) -> bool {
        let is_done = |running: &Running| {
            running.sessions.is_empty()
                && running.dispatch.outstanding == 0
                && running.dispatch.audit.is_closed()
        };
        self.running.as_ref().is_none_or(is_done)
    }

    fn status(&self) -> Status {
        let Some(Running { dispatch, sessions, signer, grants, departures, last_poll, .. }) = &self.running
        else {
            return Status::default();
        };
        let links = sessions.values().map(|session| LinkStatus {
            name: session.sender().name.to_string(),
            peer: session.sender().peer.to_string(),
            device: session.sender().device.to_string(),
            up: true,
            outstanding: session.outstanding(),
        });
        let mut counts = BTreeMap::<&Name, usize>::new();
        for session in sessions.values() {
            *counts.entry(&session.sender().name).or_default() += 1;
        }
        let clients = dispatch.settings.whitelist.policy.clients().map(|client| {
            let links = counts.get(&client.name).copied().unwrap_or_default();
            ClientStatus {
                name: client.name.to_string(),
                links,
                gone_since: if links == 0 { departures.get(&client.name).cloned() } else { None },
            }
        });
        Status {
            clients: clients.collect(),
            access: grants.status(*last_poll),
            sign: Some(dispatch.settings.sign),
            monitored_roles: dispatch.settings.monitored_roles(),
            audit_ok: if dispatch.audit.is_on() { Some(dispatch.audit.is_healthy()) } else { None },
            key_failure: signer.failure(),
            links: links.collect(),
            devices: dispatch.devices.status(),
            ..dispatch.traffic.status()
        }
    }
}
