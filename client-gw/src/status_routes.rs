//! The gateway's own state as Modbus registers, so that an HMI can show its alarms.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use protocols::{Decoder, Message, Protocol};
use shared::event::{Code, Event, Stage};
use shared::host::{Handle, Host, Input};
use shared::listeners::Port;
use shared::status::{Status, Verdict};

use crate::config::StatusRoute;

/// This many HMIs may be connected. A further one takes the place of the one that has been silent longest.
pub(crate) const MAX_HMIS: usize = 16;
/// The registers are made anew at most this often, because that looks at every route.
const REFRESH: Duration = Duration::from_millis(100);
/// The registers from this one on are routes, each at the number of its port.
const FIRST_ROUTE: u16 = 100;

const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_ADDRESS: u8 = 2;
const ILLEGAL_VALUE: u8 = 3;

/// The value of a route's register. Of several uplinks, the highest value counts.
#[derive(Clone, Copy)]
enum RouteState {
    Well = 1,
    DeviceDown = 2,
    NoRole = 3,
    NoLink = 4,
}

/// The routes with `status = true`, and their HMIs.
#[derive(Default)]
pub(crate) struct StatusRoutes {
    routes: Vec<StatusRoute>,
    hmis: BTreeMap<Handle, Hmi>,
    /// The registers that are not 0.
    registers: BTreeMap<u16, u16>,
    fresh_until: Duration,
}

struct Hmi {
    port: Port,
    peer: SocketAddr,
    decoder: Decoder,
    last_heard: Duration,
}

impl StatusRoutes {
    /// Puts new routes in force, and ends the connections that they do not admit.
    pub(crate) fn configure(&mut self, host: &mut dyn Host, routes: Vec<StatusRoute>) {
        let is_admitted =
            |hmi: &Hmi| routes.iter().any(|route| route.port == hmi.port && route.admits(hmi.peer.ip()));
        for (connection, _) in self.hmis.extract_if(.., |_, hmi| !is_admitted(hmi)) {
            host.close(connection);
        }
        self.routes = routes;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    pub(crate) fn listens_on(&self, port: Port) -> bool {
        self.routes.iter().any(|route| route.port == port)
    }

    pub(crate) fn owns(&self, connection: Handle) -> bool {
        self.hmis.contains_key(&connection)
    }

    pub(crate) fn accept(&mut self, host: &mut dyn Host, port: Port, connection: Handle, peer: SocketAddr) {
        if !self.routes.iter().any(|route| route.port == port && route.admits(peer.ip())) {
            let reason = format!("the HMI is not in `allow_from` of route {}", port.0);
            host.emit(Event::alert(Stage::Coarse, Code::Source, reason).peer(peer));
            return host.close(connection);
        }
        if self.hmis.len() >= MAX_HMIS
            && let Some((&idle, _)) = self.hmis.iter().min_by_key(|(_, hmi)| hmi.last_heard)
        {
            self.close(host, idle);
        }
        self.hmis.insert(
            connection,
            Hmi { port, peer, decoder: Protocol::Modbus.decoder(), last_heard: host.now() },
        );
    }

    fn close(&mut self, host: &mut dyn Host, connection: Handle) {
        self.hmis.remove(&connection);
        host.close(connection);
    }

    /// Whether the registers must be made anew before they are read.
    pub(crate) fn is_stale(&self, now: Duration) -> bool {
        now >= self.fresh_until
    }

    pub(crate) fn refresh(&mut self, status: &Status, now: Duration) {
        self.registers = registers(status, now);
        self.fresh_until = now + REFRESH;
    }

    /// Answers an HMI's requests.
    pub(crate) fn handle(&mut self, host: &mut dyn Host, connection: Handle, input: Input<'_>) {
        let Some(hmi) = self.hmis.get_mut(&connection) else { return };
        let Input::Data(bytes) = input else { return self.close(host, connection) };
        hmi.last_heard = host.now();
        hmi.decoder.push(bytes);
        let mut wire = Vec::new();
        let is_sound = loop {
            match hmi.decoder.next_message() {
                Ok(Some(Message { tag, unit, pdu })) => {
                    hmi.decoder.codec.encode(tag, unit, &reply(&self.registers, &pdu), &mut wire)
                }
                Ok(None) => break true,
                Err(_) => break false,
            }
        };
        host.send(connection, &wire);
        host.flush(connection);
        if !is_sound {
            self.close(host, connection);
        }
    }
}

fn reply(registers: &BTreeMap<u16, u16>, request: &[u8]) -> Vec<u8> {
    let function = request.first().copied().unwrap_or_default();
    let exception = |code: u8| vec![function | 0x80, code];
    let (first, count) = match *request {
        [3 | 4, high, low, 0, count @ 1..=125] => (u16::from_be_bytes([high, low]), count),
        [3 | 4, ..] => return exception(ILLEGAL_VALUE),
        _ => return exception(ILLEGAL_FUNCTION),
    };
    let Some(last) = first.checked_add(u16::from(count) - 1) else { return exception(ILLEGAL_ADDRESS) };
    let values =
        (first..=last).flat_map(|address| registers.get(&address).copied().unwrap_or_default().to_be_bytes());
    [function, 2 * count].into_iter().chain(values).collect()
}

fn registers(status: &Status, now: Duration) -> BTreeMap<u16, u16> {
    let count = |count: usize| u16::try_from(count).unwrap_or(u16::MAX);
    let down: Vec<_> = status.devices.iter().filter(|device| device.up == Some(false)).collect();
    let without_role: Vec<&String> =
        status.routes.iter().filter(|route| !route.level_held).map(|route| &route.name).collect();
    let mut registers = BTreeMap::new();
    for link in &status.links {
        let state = match link.up {
            false => RouteState::NoLink,
            true if without_role.contains(&&link.name) => RouteState::NoRole,
            true if down.iter().any(|device| device.name == link.device && device.site == link.site) => {
                RouteState::DeviceDown
            }
            true => RouteState::Well,
        };
        let port = link.name.trim_end_matches("/udp").parse().map(|address: SocketAddr| address.port());
        if let Ok(port @ FIRST_ROUTE..) = port {
            let register: &mut u16 = registers.entry(port).or_default();
            *register = (state as u16).max(*register);
        }
    }
    let refused = status.requests.iter().filter(|requests| requests.verdict == Verdict::Denied.name());
    let sites_away = status.sites.iter().filter(|site| !site.up).count();
    // A route has a link of its own for each S7 or FINS/TCP session.
    let without_link =
        BTreeSet::from_iter(status.links.iter().filter(|link| !link.up).map(|link| &link.name)).len();
    let has_key_failed = status.key_failure.is_some();
    let is_well = sites_away + down.len() + without_link + without_role.len() == 0 && !has_key_failed;
    // The two counters wrap round, as a PLC's do.
    let summary = [
        u16::from(is_well),
        now.as_secs() as u16,
        count(sites_away),
        count(down.len()),
        refused.map(|requests| requests.count).sum::<u64>() as u16,
        count(without_link),
        count(without_role.len()),
        u16::from(has_key_failed),
    ];
    registers.extend((0..).zip(summary));
    registers
}
