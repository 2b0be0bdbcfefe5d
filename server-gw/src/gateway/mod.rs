//! Hands each input to its owner, and holds sessions and queues to the settings.

mod admission;
mod status;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use files::{FileError, Name, Source};
use protocols::Transport;
use shared::config::HostPort;
use shared::event::{Code, Event, Kind, PolicyStamp, Stage, rfc3339};
use shared::gateway::{Gateway, Loaded};
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::listeners::{Census, Listeners};
use shared::lobby::Lobby;
use shared::signer::Signer;
use shared::status::Status;
use shared::timers::{Timers, earliest};

use crate::calls::Calls;
use crate::config::{self, Settings};
use crate::dispatch::Dispatch;
use crate::grants::Grants;
use crate::request::Door;
use crate::session::Session;

/// The state machine of `server-gw`.
#[derive(Default)]
pub struct ServerGateway {
    listeners: Listeners,
    running: Option<Running>,
}

/// A gateway that has settings.
struct Running {
    dispatch: Dispatch,
    /// The number by which clients tell this run from another server's. It is no secret.
    instance: u64,
    calls: Calls,
    lobby: Lobby<Door>,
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
            instance: RandomState::new().hash_one(()),
            calls: Calls::default(),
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
        } else if self.lobby.owns(handle) {
            self.handle_guest(host, handle, input);
        } else {
            self.calls.handle(host, &mut self.lobby, &self.dispatch.settings, handle, &input);
        }
    }

    fn end(&mut self, host: &mut dyn Host, connection: Handle, ending: &Ending) {
        let Some(session) = self.sessions.remove(&connection) else { return };
        let identity = session.identity();
        let cause = ending.to_string();
        if let Some(alert) = ending.alert() {
            host.emit(about(&*session, alert));
        }
        for channel in session.channels() {
            self.dispatch.close_channel(host, channel.id, &channel.sender, &cause);
        }
        if self.calls.owns(connection) {
            host.emit(identity.about(Event::new(Kind::LinkDown, Code::Call, &cause)));
        }
        self.calls.lost(host, connection, &cause, None);
        host.close(connection);
        self.counts.remove(identity.peer.ip());
        if self.dispatch.settings.whitelist.policy.client(&identity.name).is_some() {
            self.departures.insert(identity.name.clone(), rfc3339(host.time_of_day()));
        }
        self.timers.cancel(connection);
    }

    /// Dials these client gateways from now on, and lets go of the others.
    fn set_calls(&mut self, host: &mut dyn Host, addresses: &[HostPort]) {
        for connection in self.calls.configure(host, addresses) {
            self.lobby.close(host, connection);
            if let Some(session) = self.sessions.get_mut(&connection) {
                session.wind_down(host.now());
                self.pending.push(connection);
            }
        }
    }

    fn apply_settings(&mut self, host: &mut dyn Host) {
        self.set_calls(host, &self.dispatch.settings.connect_to.clone());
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
            if let Err(reason) = session.review(host, &mut self.dispatch) {
                host.emit(about(&**session, Event::alert(Stage::Handshake, Code::Revoked, &reason)));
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
            for (channel, delivery) in self.dispatch.deliveries.drain(..) {
                if let Some(session) = self.sessions.get_mut(&channel.connection) {
                    session.deliver(host, channel, delivery);
                    self.pending.push(channel.connection);
                }
            }
            self.poll_and_sign(host);
            // A session's end makes work for its device, and the last request's end for the audit log.
            if before == (self.sessions.len(), self.dispatch.outstanding > 0 && self.is_stopping) {
                self.expel_overdue(host);
                let next_call = self.calls.poll(host);
                return earliest([
                    due,
                    self.timers.next(),
                    self.grants.next_look(now),
                    self.lobby.next_deadline(),
                    next_call,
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
                session.tell_news(host, &self.dispatch);
                session.poll(host, &mut self.signer, nothing_else_to_do)
            }) {
                Some(Ok(Some(next))) => self.timers.wake_by(connection, next),
                Some(Err(ending)) => self.end(host, connection, &ending),
                Some(Ok(None)) | None => {}
            }
        }
    }
}

/// Adds to an event which session it is about, and which device if the session leads to only one.
fn about(session: &dyn Session, event: Event) -> Event {
    match session.channels().as_slice() {
        [only] => only.sender.about(event),
        _ => session.identity().about(event),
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
            .chain(settings.listen.as_ref().map(|(address, place)| (*address, place)))
            .map(|(address, place)| ((address, Transport::Tcp), place));
        self.listeners.update(host, &ports.collect::<Vec<_>>())?;
        match &mut self.running {
            Some(running) => {
                // A handshake that has begun is bound to the old key. All else is checked when it ends.
                if running.dispatch.settings.key != settings.key {
                    running.clear_lobby(host);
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

    fn site(&self) -> Option<String> {
        self.running.as_ref()?.dispatch.settings.name.as_ref().map(ToString::to_string)
    }

    fn policy_stamp(&self) -> Option<PolicyStamp> {
        Some(self.running.as_ref()?.dispatch.settings.policy_stamp())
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
        running.clear_lobby(host);
        running.set_calls(host, &[]);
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
        self.running.as_ref().map(Running::status).unwrap_or_default()
    }
}
