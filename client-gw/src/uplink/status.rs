//! The uplinks' part of the gateway's status.

use std::collections::{BTreeMap, BTreeSet};

use protocols::Transport;
use shared::status::{DeviceStatus, HmiStatus, LinkStatus, RouteStatus, Status};

use super::{State, Uplink};
use crate::board::{SiteDevice, hmi_name};
use crate::config::Entrance;
use crate::established::Established;

/// An uplink, with the state of the link that is to carry it.
pub(crate) struct Carried<'a> {
    pub(crate) uplink: &'a Uplink,
    /// The link, if it is up.
    pub(crate) up: Option<&'a Established>,
    /// Why it is not, if that is known.
    pub(crate) outage: Option<&'a str>,
}

/// Adds the uplinks to the status.
///
/// A route may have several uplinks, and a device several routes.
pub(crate) fn report(uplinks: &[Carried<'_>], status: &mut Status) {
    // A route is named by its address, which a TCP and a UDP route may share.
    let tcp_port = |carried: &Carried<'_>| match carried.uplink.route.listen {
        Entrance::Socket((address, Transport::Tcp)) => Some(address),
        Entrance::Socket(_) | Entrance::Serial(_) => None,
    };
    let tcp_ports: BTreeSet<_> = uplinks.iter().filter_map(tcp_port).collect();
    let mut devices = BTreeMap::new();
    let mut routes = BTreeMap::new();
    let mut hmis = BTreeMap::<_, usize>::new();
    for &Carried { uplink, up, outage } in uplinks {
        let Uplink { route, state, hmis: connected, refusal, .. } = uplink;
        let exchange = if let State::Open(exchange) = state { Some(exchange) } else { None };
        let peer =
            up.map(|up| up.peer.clone()).or_else(|| route.site.servers.first().map(ToString::to_string));
        let lacks_serial_port = route.serial_port.is_some() && connected.all.is_empty();
        let cause = match (exchange, up) {
            (Some(_), _) if lacks_serial_port => Some("its serial port is not open"),
            (Some(_), _) => None,
            (None, Some(_)) => refusal.as_deref(),
            (None, None) => outage.or(refusal.as_deref()),
        };
        let link = LinkStatus {
            name: match route.listen {
                Entrance::Socket((address, Transport::Udp)) if tcp_ports.contains(&address) => {
                    format!("{address}/udp")
                }
                _ => route.listen.to_string(),
            },
            peer: peer.unwrap_or_default(),
            site: route.site.label.clone(),
            device: route.device.to_string(),
            up: uplink.is_in_service() && cause.is_none(),
            cause: cause.map(str::to_owned),
            outstanding: exchange.map_or(0, |exchange| exchange.outstanding()),
        };
        let device = devices.entry(SiteDevice::of(route)).or_insert_with(|| DeviceStatus {
            site: link.site.clone(),
            name: link.device.clone(),
            address: link.peer.clone(),
            protocol: route.protocol.to_string(),
            up: None,
            cause: None,
            queued: 0,
            in_flight: 0,
        });
        device.in_flight += link.outstanding;
        if let (Some(exchange), Some(up)) = (exchange, up) {
            // The worse state and the weaker mode are the ones to know of.
            device.up = device.up.into_iter().chain(exchange.device_state.as_flag()).min();
            status.sign = status.sign.max(Some(up.link.mode()));
            let level = up.level_for(route.level);
            let level_held = up.levels.contains(&level);
            routes.insert(&route.listen, RouteStatus { name: link.name.clone(), level: level.0, level_held });
        }
        for hmi in connected.all.values() {
            *hmis.entry((hmi.peer.map(|peer| peer.ip()), &route.listen, &route.device)).or_default() += 1;
        }
        status.links.push(link);
    }
    status.devices = devices.into_values().collect();
    status.routes = routes.into_values().collect();
    for ((address, route, device), connections) in hmis {
        status.hmis.push(HmiStatus {
            address: hmi_name(address),
            route: route.to_string(),
            device: device.to_string(),
            connections,
        });
    }
}
