//! The uplinks' part of the gateway's status.

use std::collections::{BTreeMap, BTreeSet};

use protocols::Transport;
use shared::status::{DeviceStatus, HmiStatus, LinkStatus, RouteStatus, Status};

use super::{State, Uplink};
use crate::board::{SiteDevice, hmi_name};
use crate::config::Entrance;
use crate::established::Established;

/// Adds the uplinks to the status. Each comes with its site's link, if there is one.
///
/// A route may have several uplinks, and a device several routes.
pub(crate) fn report(uplinks: &[(&Uplink, Option<&Established>)], status: &mut Status) {
    // A route is named by its address, which a TCP and a UDP route may share.
    let tcp_port = |(uplink, _): &(&Uplink, _)| match uplink.route.listen {
        Entrance::Socket((address, Transport::Tcp)) => Some(address),
        Entrance::Socket(_) | Entrance::Serial(_) => None,
    };
    let tcp_ports: BTreeSet<_> = uplinks.iter().filter_map(tcp_port).collect();
    let mut devices = BTreeMap::new();
    let mut routes = BTreeMap::new();
    let mut hmis = BTreeMap::<_, usize>::new();
    for &(Uplink { route, state, hmis: connected, .. }, up) in uplinks {
        let exchange = if let State::Open(exchange) = state { Some(exchange) } else { None };
        let peer =
            up.map(|up| up.peer.clone()).or_else(|| route.site.servers.first().map(ToString::to_string));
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
            up: exchange.is_some() && (route.serial_port.is_none() || !connected.all.is_empty()),
            outstanding: exchange.map_or(0, |exchange| exchange.outstanding()),
        };
        let device = devices.entry(SiteDevice::of(route)).or_insert_with(|| DeviceStatus {
            site: link.site.clone(),
            name: link.device.clone(),
            address: link.peer.clone(),
            protocol: route.protocol.to_string(),
            up: None,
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
