//! A link and the HMIs that share it, through outages and reconnections.

mod exchange;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shared::event::{Event, Kind};
use shared::frame::{SignMode, Tid};
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::status::{LinkStatus, Traffic};
use shared::timers::{Timers, earliest};

use self::exchange::Exchange;
use crate::config::Route;
use crate::connector::{Connector, Pacer, Progress, about_link};
use crate::hmi::Hmi;

/// Keeps a link that breaks as soon as it is up from becoming a busy loop.
const PAUSE_AFTER_LOSS: Duration = Duration::from_millis(50);

/// What all uplinks of a gateway share.
#[derive(Default)]
pub(crate) struct Commons {
    pub(crate) pacer: Pacer,
    pub(crate) traffic: Traffic,
    /// Requests on all links.
    pub(crate) outstanding: usize,
    /// HMI connections that have been closed, for the gateway to forget.
    pub(crate) departed: Vec<(Handle, SocketAddr)>,
}

/// HMIs by connection, and which of them have something to do.
#[derive(Default)]
struct Hmis {
    all: BTreeMap<Handle, Hmi>,
    stirred: Vec<Handle>,
}

enum State {
    Down { since: Duration, connector: Connector },
    Up(Box<Exchange>),
}

pub(crate) struct Uplink {
    pub(crate) route: Arc<Route>,
    state: State,
    /// Lets the server end a link that this side has given up. It is no secret.
    lineage: u64,
    hmis: Hmis,
    hmi_timers: Timers<Handle>,
    numbers_in_use: BTreeSet<u16>,
    last_number: u16,
    /// It takes no more HMIs, and ends with its last.
    pub(crate) is_sealed: bool,
}

impl Uplink {
    pub(crate) fn new(route: Arc<Route>, now: Duration) -> Self {
        let lineage = RandomState::new().hash_one(now);
        Self {
            route,
            lineage,
            state: State::Down { since: now, connector: Connector::new(now, lineage) },
            hmis: Hmis::default(),
            hmi_timers: Timers::default(),
            numbers_in_use: BTreeSet::new(),
            last_number: 0,
            is_sealed: false,
        }
    }

    pub(crate) fn connection(&self) -> Option<Handle> {
        match &self.state {
            State::Down { connector, .. } => connector.connection(),
            State::Up(exchange) => Some(exchange.up.connection),
        }
    }

    /// The gateway's limit on HMIs is below the count of numbers, so one is free.
    pub(crate) fn admit(&mut self, connection: Handle, peer: SocketAddr, now: Duration) {
        // Numbers go round, so that a new HMI does not wait for the TIDs of one that just left.
        let mut numbers = (self.last_number + 1..=Tid::MAX_HMI).chain(1..=self.last_number);
        self.last_number = numbers.find(|number| self.numbers_in_use.insert(*number)).unwrap_or(1);
        self.hmis.all.insert(connection, Hmi::new(peer, self.last_number, self.route.protocol, now));
        self.hmis.stirred.push(connection);
    }

    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        commons: &mut Commons,
        handle: Handle,
        input: Input<'_>,
    ) {
        if let Some(hmi) = self.hmis.all.get_mut(&handle) {
            match input {
                Input::Data(bytes) => hmi.receive(host, &self.route, &mut commons.traffic, bytes),
                _ => hmi.leaving = true,
            }
            return self.hmis.stirred.push(handle);
        }
        if self.connection() != Some(handle) {
            return;
        }
        match &mut self.state {
            State::Down { connector, .. } => {
                let progress = connector.handle(host, &self.route, input);
                self.progress(host, commons, progress);
            }
            State::Up(exchange) => {
                if let Err(ending) = exchange.handle(host, commons, &self.route, &mut self.hmis, input) {
                    self.lose_link(host, commons, &ending);
                }
            }
        }
    }

    fn progress(&mut self, host: &mut dyn Host, commons: &mut Commons, progress: Progress) {
        match progress {
            Progress::Trying => {}
            Progress::Exhausted => self.give_up_all(host.now(), commons, |_| true),
            Progress::Up(up) => {
                let (connection, reason) = (up.connection, format!("route {} is served", self.route.listen));
                host.emit(about_link(Event::new(Kind::LinkUp, "", reason), &self.route, &up.server));
                self.state = State::Up(Box::new(Exchange::new(*up)));
                self.hmis.stirred.extend(self.hmis.all.keys());
                // Frames may have come in one piece with the server's hello.
                self.handle(host, commons, connection, Input::Data(&[]));
            }
        }
    }

    fn give_up_all(&mut self, now: Duration, commons: &mut Commons, chosen: impl Fn(bool) -> bool) {
        for (connection, hmi) in &mut self.hmis.all {
            hmi.give_up(&mut commons.traffic, now, |request| chosen(request.sent));
            self.hmis.stirred.push(*connection);
        }
    }

    /// What was on the link may have been executed, so it is never sent again.
    fn lose_link(&mut self, host: &mut dyn Host, commons: &mut Commons, ending: &Ending) {
        let State::Up(exchange) = &self.state else { return };
        let now = host.now();
        host.close(exchange.up.connection);
        commons.outstanding -= exchange.outstanding();
        if !self.is_finished() || matches!(ending, Ending::Fault(_)) {
            Event::link_ended(ending)
                .for_each(|event| host.emit(about_link(event, &self.route, &exchange.up.server)));
        }
        let pause = if exchange.is_retiring { Duration::ZERO } else { PAUSE_AFTER_LOSS };
        self.state = State::Down { since: now, connector: Connector::new(now + pause, self.lineage) };
        self.give_up_all(now, commons, |sent| sent);
        for hmi in self.hmis.all.values_mut() {
            // The device connection went with the link, and the HMI's state with it.
            hmi.leaving |=
                std::mem::take(&mut hmi.known_to_server) && self.route.protocol.dialect().is_stateful();
        }
    }

    /// Takes over changed settings for the same port, device and protocol.
    pub(crate) fn reconfigure(&mut self, host: &mut dyn Host, commons: &mut Commons, route: Arc<Route>) {
        let old = std::mem::replace(&mut self.route, route.clone());
        let same_source = old.key == route.key && old.bind == route.bind;
        match &mut self.state {
            State::Down { .. }
                if same_source && old.servers == route.servers && old.server_keys == route.server_keys => {}
            State::Down { connector, .. } => {
                connector.connection().into_iter().for_each(|connection| host.close(connection));
                *connector = Connector::new(host.now(), self.lineage);
            }
            State::Up(exchange) if !route.server_keys.contains(exchange.up.link.peer_key()) => {
                self.lose_link(
                    host,
                    commons,
                    &Ending::Other("the server's key is no longer pinned".to_owned()),
                );
            }
            State::Up(exchange) => {
                exchange.is_retiring |= !same_source || !route.servers.contains(&exchange.up.server)
            }
        }
        self.dismiss(host.now(), commons, |hmi| !route.admits(hmi.peer.ip()));
    }

    /// Takes no more requests, finishes those on the link, and then ends.
    pub(crate) fn close(&mut self, now: Duration, commons: &mut Commons) {
        self.is_sealed = true;
        for hmi in self.hmis.all.values_mut() {
            // The server is not told to cancel: what it has been sent is to be finished.
            hmi.known_to_server = false;
        }
        self.dismiss(now, commons, |_| true);
    }

    fn dismiss(&mut self, now: Duration, commons: &mut Commons, chosen: impl Fn(&Hmi) -> bool) {
        for (connection, hmi) in self.hmis.all.iter_mut().filter(|(_, hmi)| chosen(hmi)) {
            hmi.give_up(&mut commons.traffic, now, |request| !request.sent);
            hmi.leaving = true;
            self.hmis.stirred.push(*connection);
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_sealed && self.hmis.all.is_empty()
    }

    /// Does all that is due, and says when more will be.
    pub(crate) fn settle(&mut self, host: &mut dyn Host, commons: &mut Commons) -> Option<Duration> {
        let now = host.now();
        self.hmis.stirred.extend(std::iter::from_fn(|| self.hmi_timers.pop_due(now)));
        if let (false, State::Down { connector, .. }) = (self.is_finished(), &mut self.state) {
            let progress = connector.tend(host, &self.route, &mut commons.pacer);
            self.progress(host, commons, progress);
        }
        let mut stirred = std::mem::take(&mut self.hmis.stirred);
        stirred.drain(..).for_each(|connection| self.serve(host, commons, connection));
        self.hmis.stirred = stirred;
        let is_finished = self.is_finished();
        let next = match &mut self.state {
            State::Down { connector, .. } if is_finished => {
                connector.connection().into_iter().for_each(|connection| host.close(connection));
                return None;
            }
            State::Down { connector, .. } => Ok(connector.deadline()),
            State::Up(_) if is_finished => Err(Ending::Other("the route has ended".to_owned())),
            State::Up(exchange) => exchange.settle(host, commons),
        };
        match next {
            Ok(next) => earliest([Some(next), self.hmi_timers.next()]),
            Err(ending) => {
                self.lose_link(host, commons, &ending);
                self.settle(host, commons)
            }
        }
    }

    fn serve(&mut self, host: &mut dyn Host, commons: &mut Commons, connection: Handle) {
        let Some(hmi) = self.hmis.all.get_mut(&connection) else { return };
        let down_since = if let State::Down { since, .. } = self.state { Some(since) } else { None };
        let deadline = hmi.expire(host, &self.route, &mut commons.traffic, down_since);
        if let State::Up(exchange) = &mut self.state {
            exchange.forward(host, commons, &self.route, connection, hmi);
        }
        if hmi.leaving {
            hmi.give_up(&mut commons.traffic, host.now(), |request| !request.sent);
        }
        hmi.deliver(host, connection);
        if hmi.leaving && hmi.conversation.is_idle() {
            host.close(connection);
            commons.departed.push((connection, hmi.peer));
            self.numbers_in_use.remove(&hmi.number);
            self.hmi_timers.cancel(connection);
            self.hmis.all.remove(&connection);
        } else if let Some(deadline) = deadline {
            self.hmi_timers.wake_by(connection, deadline);
        }
    }

    pub(crate) fn status(&self) -> (LinkStatus, Option<SignMode>) {
        let exchange = if let State::Up(exchange) = &self.state { Some(exchange) } else { None };
        let server = exchange.map(|exchange| &exchange.up.server).or(self.route.servers.first());
        let status = LinkStatus {
            name: self.route.listen.to_string(),
            peer: server.map(ToString::to_string).unwrap_or_default(),
            device: self.route.device.to_string(),
            up: exchange.is_some(),
            outstanding: exchange.map_or(0, |exchange| exchange.outstanding()),
        };
        (status, exchange.map(|exchange| exchange.up.link.mode()))
    }
}
