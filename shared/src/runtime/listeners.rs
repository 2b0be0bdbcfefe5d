//! The ports that a gateway listens on, and the count of connections from each source.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};

use files::{FileError, Place};
use protocols::Transport;

use crate::host::{Handle, Host};

/// An address to listen on, and whether with TCP or UDP.
pub type Port = (SocketAddr, Transport);

/// The ports that are open.
#[derive(Default)]
pub struct Listeners(BTreeMap<Port, Handle>);

impl Listeners {
    /// Listens on exactly `wanted`, or fails and changes nothing. Ports that stay are not touched.
    pub fn update(&mut self, host: &mut dyn Host, wanted: &[(Port, &Place)]) -> Result<(), FileError> {
        let mut next = BTreeMap::new();
        let mut made_way = Vec::new();
        for &(port, place) in wanted {
            let listener = match self.0.get(&port) {
                Some(handle) => Ok(*handle),
                None => self.listen_in_place_of_others(host, port, wanted, &mut made_way),
            };
            match listener {
                Ok(handle) => drop(next.insert(port, handle)),
                Err(error) => {
                    close_all_but(host, &next, &self.0);
                    for old in made_way {
                        drop(self.open(host, old));
                    }
                    return Err(place.error(cannot_listen(port.0, &error)));
                }
            }
        }
        close_all_but(host, &self.0, &next);
        self.0 = next;
        Ok(())
    }

    /// Listens on a new port. An old one with its number may be in the way, as 127.0.0.1 is of 0.0.0.0, and then goes first.
    fn listen_in_place_of_others(
        &mut self,
        host: &mut dyn Host,
        (address, transport): Port,
        wanted: &[(Port, &Place)],
        made_way: &mut Vec<Port>,
    ) -> std::io::Result<Handle> {
        match host.listen(address, transport) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            result => return result,
        }
        let is_in_the_way = |old: &Port| {
            old.0.port() == address.port() && old.1 == transport && wanted.iter().all(|(port, _)| port != old)
        };
        for old in self.0.keys().copied().filter(is_in_the_way).collect::<Vec<_>>() {
            self.close(host, old);
            made_way.push(old);
        }
        host.listen(address, transport)
    }

    /// Stops listening on one port, so that connections to it are refused. Says whether it was open.
    pub fn close(&mut self, host: &mut dyn Host, port: Port) -> bool {
        let Some(handle) = self.0.remove(&port) else { return false };
        host.close(handle);
        true
    }

    /// Listens on one port, unless it is open already.
    pub fn open(&mut self, host: &mut dyn Host, port: Port) -> std::io::Result<()> {
        if let Entry::Vacant(closed) = self.0.entry(port) {
            closed.insert(host.listen(port.0, port.1)?);
        }
        Ok(())
    }

    /// Stops listening on all ports.
    pub fn close_all(&mut self, host: &mut dyn Host) {
        close_all_but(host, &std::mem::take(&mut self.0), &self.0);
    }

    /// Returns the port that a listener is for.
    pub fn port(&self, listener: Handle) -> Option<Port> {
        self.0.iter().find(|(_, handle)| **handle == listener).map(|(port, _)| *port)
    }
}

fn close_all_but(host: &mut dyn Host, open: &BTreeMap<Port, Handle>, kept: &BTreeMap<Port, Handle>) {
    for (port, handle) in open {
        if !kept.contains_key(port) {
            host.close(*handle);
        }
    }
}

/// Says why a port cannot be opened, with the cure if there is a usual one.
pub fn cannot_listen(address: SocketAddr, error: &std::io::Error) -> String {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => "; a port below 1024 needs CAP_NET_BIND_SERVICE",
        ErrorKind::AddrNotAvailable => "; no interface of this host has that address",
        _ => "",
    };
    format!("cannot listen on {address}: {error}{remedy}")
}

/// The count of connections, in all and by source.
#[derive(Default)]
pub struct Census {
    total: usize,
    by_source: BTreeMap<IpAddr, usize>,
}

impl Census {
    /// Returns how many connections there are.
    pub fn total(&self) -> usize {
        self.total
    }

    /// Returns how many connections come from `source`.
    pub fn of(&self, source: IpAddr) -> usize {
        self.by_source.get(&source).copied().unwrap_or_default()
    }

    /// Returns the source with the most connections.
    pub fn busiest(&self) -> Option<IpAddr> {
        self.by_source.iter().max_by_key(|(_, count)| **count).map(|(source, _)| *source)
    }

    /// Returns why one more connection from `source` is too many, if it is.
    pub fn refusal(&self, source: IpAddr, in_all: usize, for_each: usize) -> Option<String> {
        if self.total >= in_all {
            return Some(format!("the limit of {in_all} connections is reached"));
        }
        if self.of(source) >= for_each {
            return Some(format!("the limit of {for_each} connections from one source is reached"));
        }
        None
    }

    /// Counts a new connection.
    pub fn add(&mut self, source: IpAddr) {
        self.total += 1;
        *self.by_source.entry(source).or_default() += 1;
    }

    /// Stops counting a connection that has ended.
    pub fn remove(&mut self, source: IpAddr) {
        let Some(count) = self.by_source.get_mut(&source) else { return };
        self.total -= 1;
        *count -= 1;
        if *count == 0 {
            self.by_source.remove(&source);
        }
    }
}
