//! A link and the HMIs that share it, through outages and reconnections.

mod exchange;
mod state;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use protocols::{Level, UnitId};
use shared::event::{Code, Event, Kind};
use shared::frame::Tid;
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::timers::{Timers, earliest};

use self::exchange::Exchange;
use self::state::Hmis;
pub(crate) use self::state::Totals;
pub(crate) use self::status::report;
use crate::config::Route;
use crate::connector::{Connector, Progress, about_link};
use crate::hmi::{Hmi, Presence};

/// Keeps a link that breaks as soon as it is up from becoming a busy loop.
const PAUSE_AFTER_LOSS: Duration = Duration::from_millis(50);

enum State {
    /// `since` is `None` while nothing has failed: at first, and when a link is replaced in good order.
    /// Requests then wait for the link.
    Down {
        since: Option<Duration>,
        connector: Connector,
    },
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
    /// What the last link told of the device and of the route's Level.
    reachable: BTreeMap<Level, BTreeSet<UnitId>>,
    levels: Vec<Level>,
    /// It takes no more HMIs, and ends with its last.
    pub(crate) is_closed_to_hmis: bool,
}

impl Uplink {
    pub(crate) fn new(route: Arc<Route>, now: Duration) -> Self {
        let lineage = RandomState::new().hash_one(now);
        Self {
            route,
            lineage,
            state: State::Down { since: None, connector: Connector::new(now, lineage) },
            hmis: Hmis::default(),
            hmi_timers: Timers::default(),
            numbers_in_use: BTreeSet::new(),
            last_number: 0,
            reachable: BTreeMap::new(),
            levels: Vec::new(),
            is_closed_to_hmis: false,
        }
    }

    pub(crate) fn connection(&self) -> Option<Handle> {
        match &self.state {
            State::Down { connector, .. } => connector.connection(),
            State::Up(exchange) => Some(exchange.up.connection),
        }
    }

    /// The gateway's limit on HMIs is below the count of numbers, so one is free.
    pub(crate) fn admit(&mut self, connection: Handle, peer: Option<SocketAddr>, now: Duration) {
        // Numbers go round, so that a new HMI does not wait for the TIDs of one that just left.
        let mut numbers = (self.last_number + 1..=Tid::MAX_HMI).chain(1..=self.last_number);
        self.last_number = numbers.find(|number| self.numbers_in_use.insert(*number)).unwrap_or(1);
        let mut hmi = Hmi::new(peer, self.last_number, &self.route, now);
        hmi.configure(&self.route, self.reachable());
        self.hmis.all.insert(connection, hmi);
        self.hmis.pending.push(connection);
    }

    fn configure_hmis(&mut self) {
        let reachable = self.reachable().cloned();
        for hmi in self.hmis.all.values_mut() {
            hmi.configure(&self.route, reachable.as_ref());
        }
    }

    /// UDP has no goodbye, so the sender from `source` that has been idle longest makes room for a new one.
    pub(crate) fn evict_idle(&mut self, host: &mut dyn Host, totals: &mut Totals, source: Option<IpAddr>) {
        let is_idle = |hmi: &Hmi| {
            hmi.conversation.is_idle()
                && source.is_none_or(|source| hmi.peer.map(|peer| peer.ip()) == Some(source))
        };
        let idle = self.hmis.all.iter_mut().filter(|(_, hmi)| is_idle(hmi));
        if let Some((&connection, hmi)) = idle.min_by_key(|(_, hmi)| hmi.last_heard) {
            hmi.presence = Presence::Leaving;
            self.serve(host, totals, connection);
        }
    }

    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        handle: Handle,
        input: Input<'_>,
    ) {
        if let Some(hmi) = self.hmis.all.get_mut(&handle) {
            match input {
                Input::Data(bytes) => hmi.receive(host, &self.route, &mut totals.traffic, bytes),
                _ => hmi.end(host, &self.route, &mut totals.traffic),
            }
            self.hmis.pending.push(handle);
            return;
        }
        if self.connection() != Some(handle) {
            return;
        }
        match &mut self.state {
            State::Down { connector, .. } => {
                let progress = connector.handle(host, &self.route, input);
                self.progress(host, totals, progress);
            }
            State::Up(exchange) => {
                if let Err(ending) = exchange.handle(host, totals, &self.route, &mut self.hmis, input) {
                    self.lose_link(host, totals, &ending);
                }
            }
        }
    }

    fn progress(&mut self, host: &mut dyn Host, totals: &mut Totals, progress: Progress) {
        match progress {
            Progress::Trying => {}
            Progress::Exhausted => {
                if let State::Down { since, .. } = &mut self.state {
                    since.get_or_insert(host.now());
                }
                self.give_up_all(host.now(), totals, |_| true);
            }
            Progress::Up(up) => {
                let connection = up.connection;
                let reason = format!("route {} is served", self.route.listen);
                host.emit(about_link(Event::new(Kind::LinkUp, Code::None, reason), &self.route, &up.server));
                self.reachable = up.facts.units.clone();
                self.levels = up.levels.clone();
                self.configure_hmis();
                self.warn_of_claiming_all_units(host);
                self.state = State::Up(Box::new(Exchange::new(*up)));
                self.hmis.pending.extend(self.hmis.all.keys());
                // Frames may have come in one piece with the server's hello.
                self.handle(host, totals, connection, Input::Data(&[]));
            }
        }
    }

    fn warn_of_claiming_all_units(&self, host: &mut dyn Host) {
        let is_narrowed = self.reachable().is_some_and(|units| units.len() <= u8::MAX.into());
        if self.route.serial_port.is_some() && self.route.units.is_none() && !is_narrowed {
            let reason = format!(
                "route {} takes requests for every unit; if its line has other stations, set `units`",
                self.route.listen
            );
            host.emit(Event::new(Kind::Warning, Code::Units, reason).device(&self.route.device));
        }
    }

    fn reachable(&self) -> Option<&BTreeSet<UnitId>> {
        self.reachable.get(&self.route.level.among(&self.levels))
    }

    fn give_up_all(&mut self, now: Duration, totals: &mut Totals, chosen: impl Fn(bool) -> bool) {
        for (connection, hmi) in &mut self.hmis.all {
            hmi.give_up(&mut totals.traffic, now, |request| chosen(request.sent));
            self.hmis.pending.push(*connection);
        }
    }

    /// What was on the link may have been executed, so it is never sent again.
    fn lose_link(&mut self, host: &mut dyn Host, totals: &mut Totals, ending: &Ending) {
        let State::Up(exchange) = &self.state else { return };
        let now = host.now();
        host.close(exchange.up.connection);
        totals.outstanding -= exchange.outstanding();
        if !self.is_finished() || matches!(ending, Ending::Fault(_)) {
            for event in Event::link_ended(ending) {
                host.emit(about_link(event, &self.route, &exchange.up.server));
            }
        }
        let (since, pause) =
            if exchange.is_retiring { (None, Duration::ZERO) } else { (Some(now), PAUSE_AFTER_LOSS) };
        let is_per_hmi = exchange.up.facts.is_per_hmi;
        self.state = State::Down { since, connector: Connector::new(now + pause, self.lineage) };
        self.give_up_all(now, totals, |sent| sent);
        for hmi in self.hmis.all.values_mut() {
            // The device connection went with the link, and the HMI's state with it.
            if hmi.known_to_server && self.route.protocol.dialect().is_stateful() {
                hmi.presence = Presence::Leaving;
            } else if hmi.known_to_server && is_per_hmi {
                hmi.follow_device();
            }
            hmi.known_to_server = false;
        }
    }

    /// Takes over changed settings for the same port, device and protocol.
    pub(crate) fn reconfigure(&mut self, host: &mut dyn Host, totals: &mut Totals, route: Arc<Route>) {
        let old = std::mem::replace(&mut self.route, route.clone());
        let same_source = old.key == route.key && old.bind == route.bind;
        // An HMI whose connection has state would lose it with the link.
        let has_state = route.protocol.dialect().is_stateful() && !self.hmis.all.is_empty();
        let same_patience = old.patience() == route.patience() || has_state;
        self.configure_hmis();
        match &mut self.state {
            State::Down { .. }
                if same_source
                    && same_patience
                    && old.servers == route.servers
                    && old.server_keys == route.server_keys => {}
            State::Down { connector, .. } => {
                connector.hang_up(host);
                *connector = Connector::new(host.now(), self.lineage);
            }
            State::Up(exchange) if !route.server_keys.contains(exchange.up.link.peer_key()) => {
                self.lose_link(
                    host,
                    totals,
                    &Ending::Other("the server's key is no longer pinned".to_owned()),
                );
            }
            State::Up(exchange) => {
                exchange.is_retiring |=
                    !same_source || !same_patience || !route.servers.contains(&exchange.up.server)
            }
        }
        self.dismiss(host.now(), totals, |hmi| hmi.peer.is_some_and(|peer| !route.admits(peer.ip())));
    }

    /// Takes no more requests, finishes those on the link, and then ends.
    pub(crate) fn close(&mut self, now: Duration, totals: &mut Totals) {
        self.is_closed_to_hmis = true;
        for hmi in self.hmis.all.values_mut() {
            // The server is not told to cancel: what it has been sent is to be finished.
            hmi.known_to_server = false;
        }
        self.dismiss(now, totals, |_| true);
    }

    fn dismiss(&mut self, now: Duration, totals: &mut Totals, chosen: impl Fn(&Hmi) -> bool) {
        for (connection, hmi) in self.hmis.all.iter_mut().filter(|(_, hmi)| chosen(hmi)) {
            hmi.give_up(&mut totals.traffic, now, |request| !request.sent);
            hmi.presence = Presence::Leaving;
            self.hmis.pending.push(*connection);
        }
    }

    /// Whether the site or the device is known to be out of reach.
    pub(crate) fn is_in_outage(&self) -> bool {
        match &self.state {
            State::Down { since, .. } => since.is_some(),
            State::Up(exchange) => exchange.is_device_away(),
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_closed_to_hmis && self.hmis.all.is_empty()
    }

    /// Does all that is due, and says when more will be.
    pub(crate) fn poll(&mut self, host: &mut dyn Host, totals: &mut Totals) -> Option<Duration> {
        let now = host.now();
        self.hmis.pending.extend(std::iter::from_fn(|| self.hmi_timers.pop_due(now)));
        let is_deserted =
            self.is_closed_to_hmis && self.hmis.all.values().all(|hmi| hmi.presence == Presence::Leaving);
        if let (false, State::Down { connector, .. }) = (is_deserted, &mut self.state) {
            let progress = connector.handle_timeout(host, &self.route, &mut totals.pacer);
            self.progress(host, totals, progress);
        }
        let mut pending = std::mem::take(&mut self.hmis.pending);
        for connection in pending.drain(..) {
            self.serve(host, totals, connection);
        }
        self.hmis.pending = pending;
        let is_finished = self.is_finished();
        let next = match &mut self.state {
            State::Down { connector, .. } if is_finished => {
                connector.hang_up(host);
                return None;
            }
            State::Down { connector, .. } => Ok(connector.deadline()),
            State::Up(_) if is_finished => Err(Ending::Other("the route has ended".to_owned())),
            State::Up(exchange) => exchange.poll(host, totals, &self.route),
        };
        match next {
            Ok(next) => earliest([Some(next), self.hmi_timers.next()]),
            Err(ending) => {
                self.lose_link(host, totals, &ending);
                self.poll(host, totals)
            }
        }
    }

    fn serve(&mut self, host: &mut dyn Host, totals: &mut Totals, connection: Handle) {
        let Some(hmi) = self.hmis.all.get_mut(&connection) else { return };
        let down_since = if let State::Down { since, .. } = self.state { since } else { None };
        let deadline = hmi.expire(host, &self.route, &mut totals.traffic, down_since);
        if let State::Up(exchange) = &mut self.state {
            exchange.forward(host, totals, &self.route, connection, hmi);
        }
        if hmi.presence == Presence::Leaving {
            hmi.give_up(&mut totals.traffic, host.now(), |request| !request.sent);
        }
        let deadline = earliest([deadline, hmi.deliver(host, connection)]);
        if hmi.presence == Presence::Leaving && hmi.conversation.is_idle() {
            host.close(connection);
            totals.departed.push((connection, hmi.peer));
            self.numbers_in_use.remove(&hmi.number);
            self.hmi_timers.cancel(connection);
            self.hmis.all.remove(&connection);
        } else if let Some(deadline) = deadline {
            self.hmi_timers.wake_by(connection, deadline);
        }
    }
}
