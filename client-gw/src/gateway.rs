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
use shared::lobby;
use shared::status::Status;
use shared::timers::{Timers, earliest};

use crate::config::{self, Entrance, Route, Settings, Site};
use crate::established::UplinkId;
use crate::serial_ports::SerialPorts;
use crate::sites::Sites;
use crate::status_routes::{self, StatusRoutes};
use crate::uplink::{self, Uplink, Uplinks};

const MAX_HMIS: usize = 4000;
const MAX_HMIS_FROM_ONE_SOURCE: usize = 2000;
const _: () = assert!(MAX_HMIS <= Tid::MAX_HMI as usize);
/// HMIs must leave this many descriptors for logs, the resolver and the console.
const SPARE_DESCRIPTORS: usize = 32;

/// The pause before a port that could not be opened again is tried once more.
const LISTEN_RETRY: Duration = Duration::from_secs(1);

/// The state machine of `client-gw`.
#[derive(Default)]
pub struct ClientGateway {
    name: Option<String>,
    listeners: Listeners,
    /// The ports that take no connection during an outage.
    refusing: Vec<Port>,
    serial_ports: SerialPorts,
    status_routes: StatusRoutes,
    /// The uplink that each route's next HMI joins.
    routes: BTreeMap<Entrance, UplinkId>,
    uplinks: Uplinks,
    last_id: UplinkId,
    sites: Sites,
    port_for_sites: Option<Port>,
    /// The uplink of every HMI.
    owners: BTreeMap<Handle, UplinkId>,
    hmis: Census,
    timers: Timers<UplinkId>,
}

impl ClientGateway {
    fn start_uplink(&mut self, route: Arc<Route>) -> &mut Uplink {
        self.last_id += 1;
        self.routes.insert(route.listen.clone(), self.last_id);
        self.uplinks.pending.push(self.last_id);
        self.uplinks.all.entry(self.last_id).or_insert(Uplink::new(self.last_id, route))
    }

    /// Returns how many HMIs there is room for. They may not take the descriptors that links and listeners need.
    fn room_for_hmis(&self, host: &dyn Host) -> usize {
        let strangers = if self.port_for_sites.is_some() { lobby::capacity(host) } else { 0 };
        let readers = if self.status_routes.is_empty() { 0 } else { status_routes::MAX_HMIS };
        let reserved = SPARE_DESCRIPTORS + self.routes.len() + self.sites.len() + strangers + readers;
        host.descriptor_limit().saturating_sub(reserved).clamp(1, MAX_HMIS)
    }

    fn accept(&mut self, host: &mut dyn Host, listener: Handle, connection: Handle, peer: SocketAddr) {
        let port = self.listeners.port(listener);
        if port.is_some() && port == self.port_for_sites {
            return self.sites.accept(host, connection, peer);
        }
        if let Some(port) = port.filter(|port| self.status_routes.listens_on(*port)) {
            return self.status_routes.accept(host, port, connection, peer);
        }
        let id = port.and_then(|port| self.routes.get(&Entrance::Socket(port))).copied();
        let Some((id, route)) = id.and_then(|id| Some((id, self.uplinks.all.get(&id)?.route.clone()))) else {
            return host.close(connection);
        };
        let refusal = if route.admits(peer.ip()) {
            let room = self.room_for_hmis(host);
            let refusal = |hmis: &Census| hmis.refusal(peer.ip(), room, MAX_HMIS_FROM_ONE_SOURCE);
            if route.protocol.transport() == Transport::Udp
                && refusal(&self.hmis).is_some()
                && let Some(uplink) = self.uplinks.all.get_mut(&id)
            {
                uplink.evict_idle(
                    Some(peer.ip()).filter(|source| self.hmis.of(*source) >= MAX_HMIS_FROM_ONE_SOURCE),
                );
                self.poll_uplink(host, id);
            }
            refusal(&self.hmis).map(|reason| Event::new(Kind::Limit, Code::Connections, reason))
        } else {
            let reason = format!("the HMI is not in `allow_from` of route {}", route.listen);
            Some(Event::alert(Stage::Coarse, Code::Source, reason))
        };
        if let Some(event) = refusal {
            host.emit(route.about(event.peer(peer)));
            return host.close(connection);
        }
        self.hmis.add(peer.ip());
        self.admit(host, id, connection, Some(peer));
    }

    fn admit(&mut self, host: &mut dyn Host, id: UplinkId, connection: Handle, peer: Option<SocketAddr>) {
        let Some(uplink) = self.uplinks.all.get_mut(&id) else { return };
        let route = uplink.route.clone();
        uplink.admit(connection, peer, host.now());
        self.owners.insert(connection, id);
        self.uplinks.pending.push(id);
        // A connection with state gets the ready channel for itself, and the route opens the next.
        if route.protocol.dialect().is_stateful() {
            uplink.is_closed_to_hmis = true;
            let is_spare = uplink.is_in_service();
            self.start_uplink(route).is_spare = is_spare;
        }
    }

    fn poll_uplink(&mut self, host: &mut dyn Host, id: UplinkId) {
        let Uplinks { all, totals, pending } = &mut self.uplinks;
        let Some(uplink) = all.get_mut(&id) else { return };
        self.sites.place(id, uplink, host.now());
        let next = uplink.poll(host, totals, self.sites.use_link_of(id));
        for (connection, peer) in totals.departed.drain(..) {
            self.owners.remove(&connection);
            match peer {
                Some(peer) => self.hmis.remove(peer.ip()),
                None => self.serial_ports.closed(connection, host.now()),
            }
        }
        if uplink.is_finished() {
            all.remove(&id);
            self.timers.cancel(id);
            return self.sites.release(id);
        }
        if uplink.transfer.is_some() && uplink.channel().is_none() {
            pending.push(id);
        }
        if let Some(next) = next {
            self.timers.wake_by(id, next);
        }
    }

    /// Lets uplinks and links work until neither has more for the other. Says when the links have more.
    fn poll_all(&mut self, host: &mut dyn Host) -> Option<Duration> {
        loop {
            // Oldest first, so that the server hears of an HMI's old connection ending before its new one.
            self.uplinks.pending.sort_unstable_by(|a, b| b.cmp(a));
            self.uplinks.pending.dedup();
            while let Some(id) = self.uplinks.pending.pop() {
                self.poll_uplink(host, id);
            }
            let next = self.sites.poll(host, &mut self.uplinks);
            if self.uplinks.pending.is_empty() {
                return next;
            }
        }
    }

    /// Closes or opens each port with `on_failure = "refuse"`. Says when to try again if one stays shut.
    fn follow_outages(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let mut retry = None;
        for &port in &self.refusing {
            let id = self.routes.get(&Entrance::Socket(port));
            let Some(uplink) = id.and_then(|id| self.uplinks.all.get(id)) else { continue };
            let warning = |code, reason: String| uplink.route.about(Event::new(Kind::Warning, code, reason));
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

    fn apply(&mut self, host: &mut dyn Host, routes: Vec<Arc<Route>>, sites: &[Arc<Site>]) {
        self.refusing.clear();
        for route in routes.iter().filter(|route| route.refuses_in_outage) {
            if let Entrance::Socket(port) = route.listen {
                self.refusing.push(port);
            }
        }
        let routes: BTreeMap<Entrance, Arc<Route>> =
            routes.into_iter().map(|route| (route.listen.clone(), route)).collect();
        self.serial_ports.configure(host, &routes);
        let Uplinks { all, totals, pending } = &mut self.uplinks;
        for (id, uplink) in all.iter_mut() {
            match routes.get(&uplink.route.listen) {
                // An HMI must not find another device behind a connection that it already has.
                Some(route) if uplink.route.is_continued_by(route) => {
                    uplink.reconfigure(host, totals, self.sites.use_link_of(*id), route.clone());
                }
                _ => uplink.close(host.now(), totals),
            }
            pending.push(*id);
        }
        self.routes.retain(|_, id| all.get(id).is_some_and(|uplink| !uplink.is_closed_to_hmis));
        self.sites.configure(host, &mut self.uplinks, sites);
        for (port, route) in routes {
            if !self.routes.contains_key(&port) {
                self.start_uplink(route);
            }
        }
    }
}

impl Gateway for ClientGateway {
    const NAME: &'static str = "client-gw";
    const ABOUT: &'static str = "The Modbus-S gateway on the HMI side";
    type Settings = Settings;

    fn load(source: &Source) -> Result<Loaded<Self::Settings>, FileError> {
        config::load(source)
    }

    fn configure(&mut self, host: &mut dyn Host, settings: Settings) -> Result<(), FileError> {
        let Settings { key, name, port_for_sites, sites, routes, status_routes } = settings;
        let for_sites = port_for_sites.as_ref().map(|(address, place)| ((*address, Transport::Tcp), place));
        let ports = routes.iter().filter_map(|route| match route.listen {
            Entrance::Socket(port) => Some((port, &route.place)),
            Entrance::Serial(_) => None,
        });
        let ports = ports.chain(status_routes.iter().map(|route| (route.port, &route.place)));
        self.listeners.update(host, &ports.chain(for_sites).collect::<Vec<_>>())?;
        self.status_routes.configure(host, status_routes);
        self.port_for_sites = for_sites.map(|(port, _)| port);
        self.uplinks.totals.signer.watch(&key);
        self.sites.key = Some(key);
        self.name = name;
        self.apply(host, routes, &sites);
        Ok(())
    }

    fn handle(&mut self, host: &mut dyn Host, handle: Handle, input: Input<'_>) {
        if let Input::Accepted { listener, peer } = input {
            self.accept(host, listener, handle, peer);
        } else if handle == Handle::SIGNER {
            self.uplinks.totals.signer.handle(input);
        } else if let Some(&id) = self.owners.get(&handle)
            && let Some(uplink) = self.uplinks.all.get_mut(&id)
        {
            uplink.handle(host, &mut self.uplinks.totals, handle, input);
            self.uplinks.pending.push(id);
        } else if self.status_routes.owns(handle) {
            if self.status_routes.is_stale(host.now()) {
                self.status_routes.refresh(&self.status(), host.now());
            }
            self.status_routes.handle(host, handle, input);
        } else if self.sites.owns(handle) {
            self.sites.handle(host, &mut self.uplinks, handle, input);
        } else if let Some(entrance) = self.serial_ports.handle(host, handle, &input)
            && let Some(&id) = self.routes.get(&entrance)
        {
            self.admit(host, id, handle, None);
        }
    }

    fn settle(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let now = host.now();
        self.uplinks.pending.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
        loop {
            let next = self.poll_all(host);
            let totals = &mut self.uplinks.totals;
            let signed = totals.signer.poll(host, totals.outstanding <= 1);
            if signed.is_empty() {
                return earliest([
                    next,
                    self.timers.next(),
                    self.serial_ports.poll(host),
                    self.follow_outages(host),
                ]);
            }
            for (connection, signature) in signed {
                self.handle(host, connection, Input::Done(signature));
            }
        }
    }

    fn stop(&mut self, host: &mut dyn Host) {
        self.listeners.close_all(host);
        self.status_routes.configure(host, Vec::new());
        self.apply(host, Vec::new(), &[]);
    }

    fn has_stopped(&self) -> bool {
        self.uplinks.all.is_empty()
    }

    fn status(&self) -> Status {
        let Uplinks { all, totals, .. } = &self.uplinks;
        let mut status = totals.traffic.status();
        status.name.clone_from(&self.name);
        status.refusals = totals.board.refusals();
        status.key_failure = totals.signer.failure();
        status.sites = self.sites.status();
        let carried = |(&id, uplink)| uplink::Carried {
            uplink,
            up: self.sites.link_of(id),
            outage: self.sites.outage_of(id),
        };
        let uplinks: Vec<_> = all.iter().map(carried).collect();
        uplink::report(&uplinks, &mut status);
        status
    }
}
