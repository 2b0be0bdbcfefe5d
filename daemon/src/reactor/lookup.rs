//! What is known of a host name: its addresses, and which of them to try first.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use shared::config::HostPort;
use shared::host::Handle;

/// A look-up that takes longer than this may outlast the connection that waits for it.
const SLOW: Duration = Duration::from_millis(250);
/// A slow result is used for this long. After that the address may be another device's.
const KEPT_FOR: Duration = Duration::from_secs(300);

/// The address of a name that a connection went to.
pub(super) struct Dialled {
    pub(super) name: HostPort,
    pub(super) address: SocketAddr,
}

/// The state of one name. Connections share its look-up, so that a dead name server costs only one thread.
#[derive(Default)]
pub(super) struct Lookup {
    pub(super) waiting: Vec<Handle>,
    running_since: Option<Instant>,
    /// The addresses, in the order in which they are tried.
    addresses: Vec<SocketAddr>,
    kept_until: Option<Instant>,
}

impl Lookup {
    /// Notes that a look-up begins. Returns false if one is running already.
    pub(super) fn begin(&mut self, now: Instant) -> bool {
        let is_idle = self.running_since.is_none();
        self.running_since.get_or_insert(now);
        is_idle
    }

    /// Returns the last result, if it was slow to come and is recent. A connection then need not wait for the next.
    pub(super) fn kept(&self, now: Instant) -> Option<&[SocketAddr]> {
        if now < self.kept_until? { Some(&self.addresses) } else { None }
    }

    /// Takes a look-up's result, and returns it in the order in which to try it.
    pub(super) fn finish(&mut self, now: Instant, mut found: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let is_slow = self.running_since.take().is_some_and(|began| now > began + SLOW);
        if !is_slow {
            self.kept_until = None;
        }
        if found.is_empty() {
            return found;
        }
        if is_slow {
            self.kept_until = Some(now + KEPT_FOR);
        }
        // Name servers shuffle their answers, so the order that connections have settled is kept.
        let rank = |address: &SocketAddr| self.addresses.iter().position(|known| known == address);
        found.sort_by_key(|address| rank(address).unwrap_or(usize::MAX));
        self.addresses.clone_from(&found);
        found
    }

    /// Moves an address that has failed behind the others.
    pub(super) fn demote(&mut self, failed: SocketAddr) {
        self.addresses.sort_by_key(|address| *address == failed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(ports: &[u16]) -> Vec<SocketAddr> {
        ports.iter().map(|port| SocketAddr::from(([127, 0, 0, 1], *port))).collect()
    }

    #[test]
    fn the_first_address_stays_first_until_it_fails() {
        let mut lookup = Lookup::default();
        let now = Instant::now();
        assert_eq!(lookup.finish(now, addresses(&[1, 2, 3])), addresses(&[1, 2, 3]));
        assert_eq!(lookup.finish(now, addresses(&[3, 2, 1])), addresses(&[1, 2, 3]));
        for _ in 0..2 {
            lookup.demote(addresses(&[1])[0]);
            assert_eq!(lookup.finish(now, addresses(&[1, 2, 3])), addresses(&[2, 3, 1]));
        }
        assert_eq!(lookup.finish(now, addresses(&[4])), addresses(&[4]));
    }

    #[test]
    fn only_a_slow_result_is_kept_and_not_for_ever() {
        let mut lookup = Lookup::default();
        let start = Instant::now();
        let after = |seconds| start + Duration::from_secs(seconds);
        assert!(lookup.begin(start) && !lookup.begin(after(1)));
        lookup.finish(after(3), addresses(&[1]));
        lookup.begin(after(4));
        lookup.finish(after(14), Vec::new());
        assert_eq!(lookup.kept(after(15)), Some(&addresses(&[1])[..]));
        assert_eq!(lookup.kept(after(303)), None);
        lookup.begin(after(20));
        lookup.finish(after(20), addresses(&[2]));
        assert_eq!(lookup.kept(after(20)), None);
    }
}
