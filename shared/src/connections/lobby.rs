//! Connections whose peers have not proved who they are. Strangers compete for room only with each other.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::event::{Code, Event, Kind};
use crate::handshake::{Agreed, HandshakeError, Notice, Opening, read_call};
use crate::host::{Handle, Host, Input};
use crate::listeners::Census;
use crate::patience::Patience;
use crate::timers::Timers;

/// The side that was dialled waits this much longer for a handshake, so that the dialler is the one to give up.
const MARGIN: Duration = Duration::from_secs(2);
/// No stranger's handshake may take longer than this. Whoever has seen a key's mark can repeat it.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(120);
const MAX_STRANGERS: usize = 1024;
const MAX_FROM_ONE_SOURCE: usize = 256;

/// The handshakes that are under way. `Purpose` is what the gateway wants to remember of each.
pub struct Lobby<Purpose> {
    /// The connections. Handles rise, so the first is the oldest.
    guests: BTreeMap<Handle, Guest<Purpose>>,
    strangers: Census,
    deadlines: Timers<Handle>,
}

/// A connection that has not authenticated.
struct Guest<Purpose> {
    visit: Visit<Purpose>,
    /// Whether the peer has dialled. A connection that this gateway has dialled counts towards no limit.
    is_stranger: bool,
    stage: Stage,
}

/// How far a connection has come.
enum Stage {
    /// A site is to say which it is. These bytes of its call have come.
    Calling(Vec<u8>),
    Opening(Box<Opening>),
}

/// A connection in the lobby, and what it is for.
pub struct Visit<Purpose> {
    /// The connection.
    pub connection: Handle,
    /// The other side's address.
    pub peer: SocketAddr,
    /// When it was opened.
    pub began: Duration,
    /// What the gateway wants to remember of it.
    pub purpose: Purpose,
}

/// A finished handshake.
pub struct Arrival {
    /// What was agreed.
    pub agreed: Agreed,
    /// Why the connection ended while the last step ran, if it did.
    pub ended: Option<HandshakeError>,
}

/// What an input has achieved.
pub enum Progress<Purpose> {
    /// The handshake goes on.
    Waiting,
    /// A site has named its key by this mark. The gateway is to `answer` it.
    Called(String),
    /// The peer has proved who it is, and the connection has left the lobby.
    Arrived(Visit<Purpose>, Box<Arrival>),
    /// The handshake has failed, and the connection is closed.
    Failed(Visit<Purpose>, HandshakeError),
}

/// Returns how many strangers a lobby has room for.
pub fn capacity(host: &dyn Host) -> usize {
    MAX_STRANGERS.min(host.descriptor_limit() / 4)
}

fn time_for_stranger(patience: Patience) -> Duration {
    LONGEST_HANDSHAKE.min(patience.for_handshake() + MARGIN)
}

impl<Purpose> Default for Lobby<Purpose> {
    fn default() -> Self {
        Self { guests: BTreeMap::new(), strangers: Census::default(), deadlines: Timers::default() }
    }
}

impl Stage {
    fn opening(mut opening: Opening, peer: SocketAddr) -> Self {
        opening.comes_from(peer.ip());
        Self::Opening(Box::new(opening))
    }

    fn has_begun(&self) -> bool {
        matches!(self, Self::Opening(opening) if opening.has_begun())
    }
}

impl<Purpose> Lobby<Purpose> {
    /// Takes a stranger's connection. Without an `opening`, the stranger must begin with a call.
    pub fn admit(&mut self, host: &mut dyn Host, visit: Visit<Purpose>, opening: Option<Opening>) {
        let source = visit.peer.ip();
        let crowding = self.strangers.refusal(source, capacity(host), MAX_FROM_ONE_SOURCE);
        self.strangers.add(source);
        self.deadlines.wake_by(visit.connection, visit.began + time_for_stranger(Patience::USUAL));
        let stage = opening.map_or(Stage::Calling(Vec::new()), |opening| Stage::opening(opening, visit.peer));
        self.guests.insert(visit.connection, Guest { visit, is_stranger: true, stage });
        if let Some(reason) = crowding {
            self.make_room(host, &reason);
        }
    }

    /// Closes one connection of the busiest source: its oldest silent one, which may be the newcomer, or else its
    /// oldest.
    fn make_room(&mut self, host: &mut dyn Host, reason: &str) {
        let busiest = self.strangers.busiest();
        let theirs =
            self.guests.values().filter(|guest| guest.is_stranger && Some(guest.visit.peer.ip()) == busiest);
        let victim = theirs.clone().find(|guest| !guest.stage.has_begun()).or(theirs.clone().next());
        if let Some(connection) = victim.map(|guest| guest.visit.connection)
            && let Some(visit) = self.close(host, connection)
        {
            let event =
                Event::new(Kind::Limit, Code::Handshakes, format!("a handshake was cut off: {reason}"));
            host.emit(event.peer(visit.peer));
        }
    }

    /// Takes a connection that this gateway has dialled.
    pub fn escort(&mut self, visit: Visit<Purpose>, opening: Opening, time_limit: Duration) {
        self.deadlines.wake_by(visit.connection, visit.began + time_limit);
        let stage = Stage::opening(opening, visit.peer);
        self.guests.insert(visit.connection, Guest { visit, is_stranger: false, stage });
    }

    /// Begins the handshake with a site that has called. It has as long as a link of this `patience` needs.
    pub fn answer(&mut self, connection: Handle, purpose: Purpose, opening: Opening, patience: Patience) {
        let Some(Guest { visit, stage, .. }) = self.guests.get_mut(&connection) else { return };
        visit.purpose = purpose;
        *stage = Stage::opening(opening, visit.peer);
        self.deadlines.cancel(connection);
        self.deadlines.wake_by(connection, visit.began + time_for_stranger(patience));
    }

    /// Whether a connection is in the lobby.
    pub fn owns(&self, connection: Handle) -> bool {
        self.guests.contains_key(&connection)
    }

    /// Takes what has happened to a connection.
    pub fn handle(&mut self, host: &mut dyn Host, connection: Handle, input: Input<'_>) -> Progress<Purpose> {
        let Some(guest) = self.guests.get_mut(&connection) else { return Progress::Waiting };
        let result = match (&mut guest.stage, input) {
            (Stage::Calling(heard), Input::Data(bytes)) => {
                heard.extend_from_slice(bytes);
                match read_call(heard) {
                    Ok(Some(mark)) => return Progress::Called(mark),
                    other => other.map(|_| None),
                }
            }
            (Stage::Calling(_), Input::Ended(cause)) => Err(HandshakeError::Ended(cause.to_owned())),
            (Stage::Opening(opening), Input::Data(bytes)) => opening.receive(host, bytes).map(|()| None),
            (Stage::Opening(opening), Input::Ended(cause)) => opening.end(host, cause).map(|()| None),
            (Stage::Opening(opening), Input::Done(_)) => {
                let agreed = opening.finish_step(host);
                let ended = opening.still_connected().err();
                agreed.map(|agreed| agreed.map(|agreed| Box::new(Arrival { agreed, ended })))
            }
            (_, Input::Accepted { .. } | Input::Connected | Input::Done(_)) => Ok(None),
        };
        let progress = match result {
            Ok(None) => None,
            Ok(Some(arrival)) => self.remove(connection).map(|visit| Progress::Arrived(visit, arrival)),
            Err(error) => self.close(host, connection).map(|visit| Progress::Failed(visit, error)),
        };
        progress.unwrap_or(Progress::Waiting)
    }

    /// Closes and returns a connection whose time is up. A notice that `honours` takes buys it more time.
    pub fn next_overdue(
        &mut self,
        host: &mut dyn Host,
        honours: impl Fn(&Notice) -> bool,
    ) -> Option<Visit<Purpose>> {
        let now = host.now();
        loop {
            let connection = self.deadlines.pop_due(now)?;
            let Some(Guest { visit, stage, .. }) = self.guests.get(&connection) else { continue };
            let notice = if let Stage::Opening(opening) = stage { opening.notice() } else { None };
            match notice.filter(&honours).map(|notice| visit.began + time_for_stranger(notice.patience)) {
                Some(later) if later > now => self.deadlines.wake_by(connection, later),
                _ => return self.close(host, connection),
            }
        }
    }

    /// Returns when `next_overdue` is to be called again.
    pub fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.next()
    }

    /// Gives a handshake up, and closes its connection.
    pub fn close(&mut self, host: &mut dyn Host, connection: Handle) -> Option<Visit<Purpose>> {
        let visit = self.remove(connection)?;
        host.close(connection);
        Some(visit)
    }

    /// Gives every handshake up.
    pub fn close_all(&mut self, host: &mut dyn Host) -> Vec<Visit<Purpose>> {
        let connections: Vec<Handle> = self.guests.keys().copied().collect();
        connections.into_iter().filter_map(|connection| self.close(host, connection)).collect()
    }

    fn remove(&mut self, connection: Handle) -> Option<Visit<Purpose>> {
        self.deadlines.cancel(connection);
        let Guest { visit, is_stranger, .. } = self.guests.remove(&connection)?;
        if is_stranger {
            self.strangers.remove(visit.peer.ip());
        }
        Some(visit)
    }
}
