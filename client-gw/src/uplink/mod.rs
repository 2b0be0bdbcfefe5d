//! A route's channel and the HMIs that share it, through outages and reconnections.

mod channel;
mod exchange;
mod state;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use protocols::UnitId;
use shared::channel::Channel;
use shared::frame::Tid;
use shared::host::{Handle, Host, Input};
use shared::signal::Signal;
use shared::timers::{Timers, earliest};

use self::exchange::{Context, Exchange};
use self::state::Hmis;
pub(crate) use self::state::Totals;
pub(crate) use self::status::{Carried, report};
use crate::config::Route;
use crate::established::{Established, UplinkId};
use crate::hmi::{Hmi, Presence};

/// All uplinks, and which of them have something to do.
#[derive(Default)]
pub(crate) struct Uplinks {
    pub(crate) all: BTreeMap<UplinkId, Uplink>,
    pub(crate) pending: Vec<UplinkId>,
    pub(crate) totals: Totals,
}

/// How far an uplink's channel has come.
enum State {
    /// It has none, and asks for one when there is a link and this time has come.
    Waiting {
        not_before: Duration,
    },
    Opening(Channel),
    Open(Box<Exchange>),
}

/// Whom a link takes on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sharing {
    /// It takes all uplinks of its site.
    Shared,
    /// Its server is too old for channels, so it has one uplink until that is upgraded.
    OneDevice,
    /// It has one uplink, whose device the site's first server lacks.
    Apart,
}

/// One way from HMIs to a device: a route, or one S7 or FINS/TCP session of a route.
pub(crate) struct Uplink {
    id: UplinkId,
    pub(crate) route: Arc<Route>,
    state: State,
    /// Since when it has been in an outage. That is `None` while nothing has failed: at first, and when a channel is
    /// replaced in good order. Requests then wait for the channel.
    pub(crate) down_since: Option<Duration>,
    /// Why a link that is up has given it no channel, until it has one.
    refusal: Option<String>,
    /// The kind of link that it is to go to, as soon as it has no channel.
    pub(crate) transfer: Option<Sharing>,
    /// Until then, a request that was lost with its channel may still reach the device.
    pub(crate) unsettled_until: Duration,
    hmis: Hmis,
    hmi_timers: Timers<Handle>,
    numbers_in_use: BTreeSet<u16>,
    last_number: u16,
    /// The units that the route may ask, as the last channel told.
    reachable: Option<BTreeSet<UnitId>>,
    /// It takes no more HMIs, and ends with its last.
    pub(crate) is_closed_to_hmis: bool,
    /// Its first channel is still to open, because a session has just taken the route's ready one. That is no outage.
    pub(crate) is_spare: bool,
}

impl Uplink {
    pub(crate) fn new(id: UplinkId, route: Arc<Route>) -> Self {
        Self {
            id,
            route,
            state: State::Waiting { not_before: Duration::ZERO },
            down_since: None,
            refusal: None,
            transfer: Some(Sharing::Shared),
            unsettled_until: Duration::ZERO,
            hmis: Hmis::default(),
            hmi_timers: Timers::default(),
            numbers_in_use: BTreeSet::new(),
            last_number: 0,
            reachable: None,
            is_closed_to_hmis: false,
            is_spare: false,
        }
    }

    pub(crate) fn channel(&self) -> Option<Channel> {
        match &self.state {
            State::Waiting { .. } => None,
            State::Opening(channel) => Some(*channel),
            State::Open(exchange) => Some(exchange.channel),
        }
    }

    /// Whether its channel is open, or is a spare one that nothing has kept from opening.
    pub(crate) fn is_in_service(&self) -> bool {
        matches!(self.state, State::Open(_)) || (self.is_spare && self.down_since.is_none())
    }

    /// Sets when it next asks for a channel, if it has none.
    pub(crate) fn ask_at(&mut self, time: Duration) {
        if let State::Waiting { not_before } = &mut self.state {
            *not_before = time;
        }
    }

    /// Whether an HMI would lose its session with the channel.
    pub(crate) fn holds_state(&self) -> bool {
        self.route.protocol.dialect().is_stateful() && !self.hmis.all.is_empty()
    }

    /// Takes an HMI. The gateway's limit on HMIs is below the count of numbers, so one is free.
    pub(crate) fn admit(&mut self, connection: Handle, peer: Option<SocketAddr>, now: Duration) {
        // Numbers go round, so that a new HMI does not wait for the TIDs of one that just left.
        let mut numbers = (self.last_number + 1..=Tid::MAX_HMI).chain(1..=self.last_number);
        self.last_number = numbers.find(|number| self.numbers_in_use.insert(*number)).unwrap_or(1);
        let mut hmi = Hmi::new(peer, self.last_number, &self.route, now);
        hmi.configure(&self.route, self.reachable.as_ref());
        self.hmis.all.insert(connection, hmi);
        self.hmis.pending.push(connection);
    }

    fn configure_hmis(&mut self, up: Option<&Established>) {
        if let (State::Open(exchange), Some(up)) = (&self.state, up) {
            // A channel is told only its own units. A link without channels is told those of every Level.
            let units = &exchange.facts.units;
            let own = if up.link.has_channels() {
                units.values().next()
            } else {
                units.get(&up.level_for(self.route.level))
            };
            self.reachable = own.cloned();
        }
        for hmi in self.hmis.all.values_mut() {
            hmi.configure(&self.route, self.reachable.as_ref());
        }
    }

    /// Makes room for a new UDP sender. UDP has no goodbye, so the one from `source` that has been idle longest goes.
    pub(crate) fn evict_idle(&mut self, source: Option<IpAddr>) {
        let is_idle = |hmi: &Hmi| {
            hmi.conversation.is_idle()
                && source.is_none_or(|source| hmi.peer.map(|peer| peer.ip()) == Some(source))
        };
        let idle = self.hmis.all.iter_mut().filter(|(_, hmi)| is_idle(hmi));
        if let Some((&connection, hmi)) = idle.min_by_key(|(_, hmi)| hmi.last_heard) {
            hmi.presence = Presence::Leaving;
            self.hmis.pending.push(connection);
        }
    }

    /// Takes what has happened on an HMI's connection.
    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        connection: Handle,
        input: Input<'_>,
    ) {
        let Some(hmi) = self.hmis.all.get_mut(&connection) else { return };
        match input {
            Input::Data(bytes) => hmi.receive(host, &self.route, &mut totals.traffic, bytes),
            _ => hmi.end(host, &self.route, &mut totals.traffic),
        }
        self.hmis.pending.push(connection);
    }

    /// Notes that no channel is to be had for now, and refuses the requests that wait for one.
    pub(crate) fn note_outage(&mut self, now: Duration, totals: &mut Totals) {
        self.down_since.get_or_insert(now);
        self.give_up_all(now, totals, |_| true);
    }

    fn give_up_all(&mut self, now: Duration, totals: &mut Totals, chosen: impl Fn(bool) -> bool) {
        for (connection, hmi) in &mut self.hmis.all {
            hmi.give_up(&mut totals.traffic, now, |request| chosen(request.sent));
            self.hmis.pending.push(*connection);
        }
    }

    /// Takes over changed settings for the same port, device and protocol.
    pub(crate) fn reconfigure(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        mut up: Option<&mut Established>,
        route: Arc<Route>,
    ) {
        let old = std::mem::replace(&mut self.route, route.clone());
        if let (Some(channel), Some(up)) = (self.channel(), &mut up)
            && old.level != route.level
        {
            self.warn_of_old_server(host, up);
            if up.link.has_channels() {
                up.tell(channel, Tid::NONE, &Signal::Choose(route.level).encode());
            }
        }
        self.ask_at(Duration::ZERO);
        self.configure_hmis(up.as_deref());
        self.dismiss(host.now(), totals, |hmi| hmi.peer.is_some_and(|peer| !route.admits(peer.ip())));
    }

    /// Takes no more requests, finishes those on the channel, and then ends.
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
            State::Waiting { .. } | State::Opening(_) => self.down_since.is_some(),
            State::Open(exchange) => exchange.is_device_away(),
        }
    }

    /// Whether it will never have another request.
    pub(crate) fn is_deserted(&self) -> bool {
        self.is_closed_to_hmis && self.hmis.all.values().all(|hmi| hmi.presence == Presence::Leaving)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_closed_to_hmis && self.hmis.all.is_empty()
    }

    /// Does all that is due, and says when more will be. `up` is its site's link, if there is one.
    pub(crate) fn poll(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        mut up: Option<&mut Established>,
    ) -> Option<Duration> {
        let now = host.now();
        if let Some(up) = &mut up {
            self.ask_for_channel(host, totals, up);
        }
        self.hmis.pending.extend(std::iter::from_fn(|| self.hmi_timers.pop_due(now)));
        let mut pending = std::mem::take(&mut self.hmis.pending);
        for connection in pending.drain(..) {
            self.serve(host, totals, up.as_deref_mut(), connection);
        }
        self.hmis.pending = pending;
        let is_finished = self.is_finished();
        let next = match (&mut self.state, up) {
            (State::Opening(_) | State::Open(_), Some(up)) if is_finished => {
                self.close_channel(host, totals, up, "the route has ended");
                None
            }
            (State::Open(exchange), Some(up)) if exchange.is_retiring && exchange.outstanding() == 0 => {
                self.close_channel(host, totals, up, "the channel is replaced by a new one");
                return self.poll(host, totals, Some(up));
            }
            (State::Open(exchange), Some(up)) => {
                exchange.probe(&mut Context { host, totals, route: &self.route, up })
            }
            (&mut State::Waiting { not_before }, _) if not_before > now => Some(not_before),
            _ => None,
        };
        earliest([next, self.hmi_timers.next()])
    }

    fn serve(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        up: Option<&mut Established>,
        connection: Handle,
    ) {
        let Some(hmi) = self.hmis.all.get_mut(&connection) else { return };
        let deadline = hmi.expire(host, &self.route, &mut totals.traffic, self.down_since);
        if let (State::Open(exchange), Some(up)) = (&mut self.state, up) {
            exchange.forward(&mut Context { host, totals, route: &self.route, up }, connection, hmi);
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
