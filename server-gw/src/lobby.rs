//! Connections that have not authenticated. They compete for room only with each other.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shared::event::{Code, Event, Kind};
use shared::handshake::{Agreed, HandshakeError, Opening};
use shared::host::{Handle, Host, Input};
use shared::listeners::Census;
use shared::patience::Patience;
use shared::timers::Timers;

use crate::whitelist::Whitelist;

/// The server waits this much longer for a handshake than its client, so that the client is the one to give up.
const MARGIN: Duration = Duration::from_secs(2);
/// No handshake may take longer than this. Whoever has seen a client's notice can repeat it.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(120);
const MAX_GUESTS: usize = 1024;
const MAX_FROM_ONE_SOURCE: usize = 256;

/// The handshakes that are under way.
#[derive(Default)]
pub(crate) struct Lobby {
    /// The connections. Handles rise, so the first is the oldest.
    guests: BTreeMap<Handle, Guest>,
    counts: Census,
    deadlines: Timers<Handle>,
}

/// A connection that has not authenticated.
struct Guest {
    peer: SocketAddr,
    port: SocketAddr,
    arrived: Duration,
    opening: Opening,
}

/// A peer that has proved who it is.
pub(crate) struct Arrival {
    pub(crate) connection: Handle,
    pub(crate) peer: SocketAddr,
    pub(crate) port: SocketAddr,
    pub(crate) agreed: Agreed,
    /// Why the connection ended while the last step ran, if it did.
    pub(crate) ended: Option<HandshakeError>,
}

fn handshake_time(patience: Patience) -> Duration {
    LONGEST_HANDSHAKE.min(patience.for_handshake() + MARGIN)
}

impl Lobby {
    pub(crate) fn capacity(host: &dyn Host) -> usize {
        MAX_GUESTS.min(host.descriptor_limit() / 4)
    }

    pub(crate) fn admit(
        &mut self,
        host: &mut dyn Host,
        connection: Handle,
        peer: SocketAddr,
        port: SocketAddr,
        tls: Arc<rustls::ServerConfig>,
    ) {
        let Ok(mut opening) = Opening::accept(connection, tls) else { return host.close(connection) };
        opening.comes_from(peer.ip());
        let crowding = self.counts.refusal(peer.ip(), Self::capacity(host), MAX_FROM_ONE_SOURCE);
        self.counts.add(peer.ip());
        self.guests.insert(connection, Guest { peer, port, arrived: host.now(), opening });
        self.deadlines.wake_by(connection, host.now() + handshake_time(Patience::USUAL));
        let Some(reason) = crowding else { return };
        // The busiest source pays: its oldest silent connection, which may be the newcomer, or else its oldest.
        let busiest = self.counts.busiest();
        let theirs = self.guests.iter().filter(|(_, guest)| Some(guest.peer.ip()) == busiest);
        let victim = theirs.clone().find(|(_, guest)| !guest.opening.has_begun()).or(theirs.clone().next());
        if let Some((&victim, _)) = victim {
            self.expel(
                host,
                victim,
                Event::new(Kind::Limit, Code::Handshakes, format!("a handshake was cut off: {reason}")),
            );
        }
    }

    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        whitelist: &Whitelist,
        connection: Handle,
        input: Input<'_>,
    ) -> Option<Arrival> {
        let opening = &mut self.guests.get_mut(&connection)?.opening;
        let progress = match input {
            Input::Data(bytes) => opening.receive(host, bytes).map(|()| None),
            Input::Ended(cause) => opening.end(host, cause).map(|()| None),
            Input::Done(_) => opening.finish_step(host),
            Input::Accepted { .. } | Input::Connected => Ok(None),
        };
        let agreed =
            progress.inspect_err(|error| self.expel(host, connection, whitelist.explain(error))).ok()??;
        let Guest { peer, port, opening, .. } = self.remove(connection)?;
        Some(Arrival { connection, peer, port, agreed, ended: opening.still_connected().err() })
    }

    pub(crate) fn poll(&mut self, host: &mut dyn Host, whitelist: &Whitelist) -> Option<Duration> {
        let now = host.now();
        while let Some(connection) = self.deadlines.pop_due(now) {
            let Some(guest) = self.guests.get(&connection) else { continue };
            let notice = guest.opening.notice().filter(|notice| whitelist.honours(notice));
            match notice.map(|notice| guest.arrived + handshake_time(notice.patience)) {
                Some(later) if later > now => self.deadlines.wake_by(connection, later),
                _ => self.expel(host, connection, (&HandshakeError::TimedOut).into()),
            }
        }
        self.deadlines.next()
    }

    pub(crate) fn close_all(&mut self, host: &mut dyn Host) {
        for connection in std::mem::take(self).guests.into_keys() {
            host.close(connection);
        }
    }

    fn expel(&mut self, host: &mut dyn Host, connection: Handle, event: Event) {
        if let Some(guest) = self.remove(connection) {
            host.emit(event.peer(guest.peer));
            host.close(connection);
        }
    }

    fn remove(&mut self, connection: Handle) -> Option<Guest> {
        self.deadlines.cancel(connection);
        self.guests.remove(&connection).inspect(|guest| self.counts.remove(guest.peer.ip()))
    }
}
