//! The uplinks' part of the gateway's status.

use std::collections::{BTreeMap, BTreeSet};

use protocols::Transport;
use shared::status::{DeviceStatus, HmiStatus, LinkStatus, RouteStatus, Status};

use super::{State, Uplink};
use crate::board::hmi_name;
use crate::config::Entrance;

/// A route may have several uplinks, and a device several routes.
pub(crate) fn report<'a>(uplinks: impl Iterator<Item = &'a Uplink>, status: &mut Status) {
    let uplinks: Vec<_> = uplinks.collect();
    // A route is named by its address, which a TCP and a UDP route may share.
    let tcp_port = |uplink: &&Uplink| match uplink.route.listen {
        Entrance::Socket((address, Transport::Tcp)) => Some(address),
        Entrance::Socket(_) | Entrance::Serial(_) => None,
    };
    let tcp_ports: BTreeSet<_> = uplinks.iter().filter_map(tcp_port).collect();
    let mut devices = BTreeMap::new();
    let mut routes = BTreeMap::new();
    let mut hmis = BTreeMap::<_, usize>::new();
    for Uplink { route, state, hmis: connected, .. } in uplinks {
        let exchange = if let State::Up(exchange) = state { Some(exchange) } else { None };
        let server = exchange.map(|exchange| &exchange.up.server).or(route.servers.first());
        let link = LinkStatus {
            name: match route.listen {
                Entrance::Socket((address, Transport::Udp)) if tcp_ports.contains(&address) => {
                    format!("{address}/udp")
                }
                _ => route.listen.to_string(),
            },
            peer: server.map(ToString::to_string).unwrap_or_default(),
            device: route.device.to_string(),
            up: exchange.is_some() && (route.serial_port.is_none() || !connected.all.is_empty()),
            outstanding: exchange.map_or(0, |exchange| exchange.outstanding()),
        };
        let device = devices.entry(&route.device).or_insert_with(|| DeviceStatus {
            name: link.device.clone(),
            address: link.peer.clone(),
            protocol: route.protocol.to_string(),
            up: None,
            queued: 0,
            in_flight: 0,
        });
        device.in_flight += link.outstanding;
        if let Some(exchange) = exchange {
            // The worse state and the weaker mode are the ones to know of.
            device.up = device.up.into_iter().chain(exchange.device_state.as_flag()).min();
            status.sign = status.sign.max(Some(exchange.up.link.mode()));
            let level = route.level.among(&exchange.up.levels);
            let level_held = exchange.up.levels.contains(&level);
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
