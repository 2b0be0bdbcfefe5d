//! Listens for HMIs, hands each to its route's uplink, and applies new settings.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use files::{FileError, Source};
use protocols::Transport;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::Tid;
use shared::gateway::{Gateway, Loaded};
use shared::host::{Handle, Host, Input};
use shared::listeners::{Census, Listeners, Port, cannot_listen};
use shared::status::Status;
use shared::timers::{Timers, earliest};

use crate::config::{self, Entrance, Route};
use crate::serial_ports::SerialPorts;
use crate::uplink::{self, Totals, Uplink};

const MAX_HMIS: usize = 4000;
const MAX_HMIS_FROM_ONE_SOURCE: usize = 2000;
const _: () = assert!(MAX_HMIS <= Tid::MAX_HMI as usize);
/// HMIs must leave this many descriptors for logs, the resolver and the console.
const SPARE_DESCRIPTORS: usize = 32;

/// The pause before a port that could not be opened again is tried once more.
const LISTEN_RETRY: Duration = Duration::from_secs(1);

type UplinkId = u64;

/// The state machine of `client-gw`.
#[derive(Default)]
pub struct ClientGateway {
    listeners: Listeners,
    /// The ports that take no connection during an outage.
    refusing: Vec<Port>,
    serial_ports: SerialPorts,
    /// The uplink that each route's next HMI joins.
    routes: BTreeMap<Entrance, UplinkId>,
    uplinks: BTreeMap<UplinkId, Uplink>,
    last_id: UplinkId,
    /// The uplink of every HMI and link connection.
    owners: BTreeMap<Handle, UplinkId>,
    hmis: Census,
    pending: Vec<UplinkId>,
    timers: Timers<UplinkId>,
    totals: Totals,
}

impl ClientGateway {
    fn start_uplink(&mut self, route: Arc<Route>, now: Duration) {
        self.last_id += 1;
        self.routes.insert(route.listen.clone(), self.last_id);
        self.uplinks.insert(self.last_id, Uplink::new(route, now));
        self.pending.push(self.last_id);
    }

    fn accept(&mut self, host: &mut dyn Host, listener: Handle, connection: Handle, peer: SocketAddr) {
        // HMIs may not take the descriptors that links and listeners need.
        let room = host.descriptor_limit().saturating_sub(SPARE_DESCRIPTORS + 2 * self.uplinks.len()).max(1);
        let id =
            self.listeners.port(listener).and_then(|port| self.routes.get(&Entrance::Socket(port))).copied();
        let Some((id, route)) = id.and_then(|id| Some((id, self.uplinks.get(&id)?.route.clone()))) else {
            host.close(connection);
            return;
        };
        let refusal = if route.admits(peer.ip()) {
            let refusal =
                |hmis: &Census| hmis.refusal(peer.ip(), MAX_HMIS.min(room), MAX_HMIS_FROM_ONE_SOURCE);
            if route.protocol.transport() == Transport::Udp && refusal(&self.hmis).is_some() {
                let source =
                    Some(peer.ip()).filter(|source| self.hmis.of(*source) >= MAX_HMIS_FROM_ONE_SOURCE);
                self.with_uplink(host, id, |uplink, host, totals| uplink.evict_idle(host, totals, source));
            }
            refusal(&self.hmis).map(|reason| Event::new(Kind::Limit, Code::Connections, reason))
        } else {
            Some(Event::alert(
                Stage::Coarse,
                Code::Source,
                format!("the HMI is not in `allow_from` of route {}", route.listen),
            ))
        };
        if let Some(event) = refusal {
            host.emit(event.peer(peer).device(&route.device));
            host.close(connection);
            return;
        }
        self.hmis.add(peer.ip());
        self.admit(host, id, connection, Some(peer));
    }

    fn admit(&mut self, host: &mut dyn Host, id: UplinkId, connection: Handle, peer: Option<SocketAddr>) {
        let Some(uplink) = self.uplinks.get_mut(&id) else { return };
        let route = uplink.route.clone();
        uplink.admit(connection, peer, host.now());
        self.owners.insert(connection, id);
        self.pending.push(id);
        // A connection with state gets the ready link for itself, and the route opens the next.
        if route.protocol.dialect().is_stateful() {
            uplink.is_closed_to_hmis = true;
            self.start_uplink(route, host.now());
        }
    }

    /// Runs `action` on an uplink, and keeps track of the connections that it opens and closes.
    fn with_uplink<T>(
        &mut self,
        host: &mut dyn Host,
        id: UplinkId,
        action: impl FnOnce(&mut Uplink, &mut dyn Host, &mut Totals) -> T,
    ) -> Option<T> {
        let uplink = self.uplinks.get_mut(&id)?;
        let before = uplink.connection();
        let result = action(uplink, host, &mut self.totals);
        if uplink.connection() != before {
            if let Some(connection) = before {
                self.owners.remove(&connection);
            }
            self.owners.extend(uplink.connection().map(|connection| (connection, id)));
        }
        for (connection, peer) in self.totals.departed.drain(..) {
            self.owners.remove(&connection);
            match peer {
                Some(peer) => self.hmis.remove(peer.ip()),
                None => self.serial_ports.closed(connection, host.now()),
            }
        }
        Some(result)
    }

    fn poll_uplinks(&mut self, host: &mut dyn Host) {
        // Oldest first, so that the server hears of an HMI's old connection ending before its new one.
        self.pending.sort_unstable_by(|a, b| b.cmp(a));
        self.pending.dedup();
        while let Some(id) = self.pending.pop() {
            match self.with_uplink(host, id, |uplink, host, totals| uplink.poll(host, totals)).flatten() {
                Some(next) => self.timers.wake_by(id, next),
                None => {
                    self.timers.cancel(id);
                    if let Some(connection) = self.uplinks.remove(&id).and_then(|uplink| uplink.connection())
                    {
                        self.owners.remove(&connection);
                    }
                }
            }
        }
    }

    /// Closes or opens each port with `on_failure = "refuse"`. Says when to try again if one stays shut.
    fn follow_outages(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let mut retry = None;
        for &port in &self.refusing {
            let id = self.routes.get(&Entrance::Socket(port));
            let Some(uplink) = id.and_then(|id| self.uplinks.get(id)) else { continue };
            let warning =
                |code, reason: String| Event::new(Kind::Warning, code, reason).device(&uplink.route.device);
            if uplink.is_in_outage() {
                if self.listeners.close(host, port) {
                    let reason = format!("route {} takes no connection until its device is back", port.0);
                    host.emit(warning(Code::Refusing, reason));
                }
            } else if let Err(error) = self.listeners.open(host, port) {
                host.emit(warning(Code::Listen, cannot_listen(port.0, &error)));
                retry = Some(host.now() + LISTEN_RETRY);
            }
        }
        retry
    }

    fn apply(&mut self, host: &mut dyn Host, routes: Vec<Arc<Route>>) {
        self.refusing.clear();
        for route in routes.iter().filter(|route| route.refuses_in_outage) {
            if let Entrance::Socket(port) = route.listen {
                self.refusing.push(port);
            }
        }
        let routes: BTreeMap<Entrance, Arc<Route>> =
            routes.into_iter().map(|route| (route.listen.clone(), route)).collect();
        self.serial_ports.configure(host, &routes);
        let now = host.now();
        for id in self.uplinks.keys().copied().collect::<Vec<_>>() {
            self.with_uplink(host, id, |uplink, host, totals| match routes.get(&uplink.route.listen) {
                // An HMI must not find another device behind a connection that it already has.
                Some(route) if uplink.route.is_continued_by(route) => {
                    uplink.reconfigure(host, totals, route.clone());
                }
                _ => uplink.close(now, totals),
            });
            self.pending.push(id);
        }
        self.routes.retain(|_, id| self.uplinks.get(id).is_some_and(|uplink| !uplink.is_closed_to_hmis));
        for (port, route) in routes {
            if !self.routes.contains_key(&port) {
                self.start_uplink(route, now);
            }
        }
    }
}

impl Gateway for ClientGateway {
    const NAME: &'static str = "client-gw";
    const ABOUT: &'static str = "The Modbus-S gateway on the HMI side";
    type Settings = Vec<Arc<Route>>;

    fn load(source: &Source) -> Result<Loaded<Self::Settings>, FileError> {
        config::load(source)
    }

    fn configure(&mut self, host: &mut dyn Host, routes: Self::Settings) -> Result<(), FileError> {
        let ports = routes.iter().filter_map(|route| match route.listen {
            Entrance::Socket(port) => Some((port, &route.place)),
            Entrance::Serial(_) => None,
        });
        self.listeners.update(host, &ports.collect::<Vec<_>>())?;
        if let Some(route) = routes.first() {
            self.totals.signer.watch(&route.key);
        }
        self.apply(host, routes);
        Ok(())
    }

    fn handle(&mut self, host: &mut dyn Host, handle: Handle, input: Input<'_>) {
        if let Input::Accepted { listener, peer } = input {
            self.accept(host, listener, handle, peer);
        } else if handle == Handle::SIGNER {
            self.totals.signer.handle(input);
        } else if let Some(&id) = self.owners.get(&handle) {
            self.with_uplink(host, id, |uplink, host, totals| uplink.handle(host, totals, handle, input));
            self.pending.push(id);
        } else if let Some(entrance) = self.serial_ports.handle(host, handle, &input)
            && let Some(&id) = self.routes.get(&entrance)
        {
            self.admit(host, id, handle, None);
        }
    }

    fn settle(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let now = host.now();
        self.pending.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
        loop {
            self.poll_uplinks(host);
            let signed = self.totals.signer.poll(host, self.totals.outstanding <= 1);
            if signed.is_empty() {
                break;
            }
            for (connection, signature) in signed {
                self.handle(host, connection, Input::Done(signature));
            }
        }
        earliest([self.timers.next(), self.serial_ports.poll(host), self.follow_outages(host)])
    }

    fn stop(&mut self, host: &mut dyn Host) {
        self.listeners.close_all(host);
        self.apply(host, Vec::new());
    }

    fn has_stopped(&self) -> bool {
        self.uplinks.is_empty()
    }

    fn status(&self) -> Status {
        let mut status = self.totals.traffic.status();
        status.refusals = self.totals.board.refusals();
        status.key_failure = self.totals.signer.failure();
        uplink::report(self.uplinks.values(), &mut status);
        status
    }
}
