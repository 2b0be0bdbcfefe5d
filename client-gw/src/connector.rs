//! Gets a route its link: dials its servers in order, agrees keys, and tries again.

use std::time::Duration;

use keys::PublicKey;
use protocols::Level;
use shared::config::HostPort;
use shared::event::{Code, Event, Kind};
use shared::facts::Facts;
use shared::frame::Direction;
use shared::handshake::{
    self, Accepted, Agreed, Greeting, HandshakeError, Lineage, Notice, Offer, Opening, Welcome,
};
use shared::host::{Endpoint, Handle, Host, Input, Tuning};
use shared::link::{Link, LinkSetup, SLOW_LINE};
use shared::patience::Patience;

use crate::config::Route;

/// The pause between rounds of attempts. It is well within the 2 s in which service must be back.
const RETRY: Duration = Duration::from_millis(250);
/// The pause after a server has refused the link. That is not cured in a moment, and every attempt raises an alert.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// Attempts are this far apart, so that a gateway with many routes does not flood its server with handshakes.
const DIAL_SPACING: Duration = Duration::from_millis(1);

/// Hands out moments to dial at, for a whole gateway.
#[derive(Default)]
pub(crate) struct Pacer(Duration);

/// The attempts to get one link.
pub(crate) struct Connector {
    state: State,
    lineage: u64,
    server: usize,
    refused: bool,
    /// What has been reported for each server, so that a retry is no news.
    reported: Vec<(usize, String)>,
}

/// How far the present attempt has come.
enum State {
    Resting { until: Duration, has_turn: bool },
    Dialing { connection: Handle, until: Duration },
    Opening { connection: Handle, until: Duration, opening: Box<Opening> },
}

/// What the last step has achieved.
pub(crate) enum Progress {
    Trying,
    /// Every server has failed once.
    Exhausted,
    Up(Box<Established>),
}

/// A link that is up, with what its server has told.
pub(crate) struct Established {
    pub(crate) connection: Handle,
    pub(crate) link: Link,
    pub(crate) server: HostPort,
    /// The Levels that the client holds, sorted.
    pub(crate) levels: Vec<Level>,
    pub(crate) facts: Facts,
    pub(crate) takes_origin: bool,
    /// The server's clock as last seen, and ours at that moment.
    pub(crate) clocks: (Duration, Duration),
}

impl Connector {
    pub(crate) fn new(start: Duration, lineage: u64) -> Self {
        Self {
            lineage,
            state: State::Resting { until: start, has_turn: false },
            server: 0,
            refused: false,
            reported: Vec::new(),
        }
    }

    pub(crate) fn connection(&self) -> Option<Handle> {
        match self.state {
            State::Resting { .. } => None,
            State::Dialing { connection, .. } | State::Opening { connection, .. } => Some(connection),
        }
    }

    pub(crate) fn hang_up(&self, host: &mut dyn Host) {
        if let Some(connection) = self.connection() {
            host.close(connection);
        }
    }

    pub(crate) fn deadline(&self) -> Duration {
        let (State::Resting { until, .. } | State::Dialing { until, .. } | State::Opening { until, .. }) =
            self.state;
        until
    }

    pub(crate) fn handle_timeout(
        &mut self,
        host: &mut dyn Host,
        route: &Route,
        pacer: &mut Pacer,
    ) -> Progress {
        let now = host.now();
        match self.state {
            _ if now < self.deadline() => {}
            State::Resting { has_turn: false, .. } => {
                let until = pacer.0.max(now);
                pacer.0 = until + DIAL_SPACING;
                self.state = State::Resting { until, has_turn: true };
                return self.handle_timeout(host, route, pacer);
            }
            State::Resting { .. } => {
                if let Some(address) = route.servers.get(self.server).cloned() {
                    let endpoint = Endpoint::Tcp { address, bind: route.bind, patience: None };
                    let connection = host.dial_tuned(&endpoint, Tuning::default());
                    self.state = State::Dialing { connection, until: now + route.patience().to_connect() };
                }
            }
            State::Dialing { .. } => return self.unreachable(host, route, "no answer"),
            State::Opening { .. } => return self.failed(host, route, &HandshakeError::TimedOut),
        }
        Progress::Trying
    }

    pub(crate) fn handle(&mut self, host: &mut dyn Host, route: &Route, input: Input<'_>) -> Progress {
        let result = match (&mut self.state, input) {
            (&mut State::Dialing { connection, .. }, Input::Connected) => self.open(host, route, connection),
            (State::Dialing { .. }, Input::Ended(cause)) => return self.unreachable(host, route, cause),
            (State::Opening { opening, .. }, Input::Data(bytes)) => {
                opening.receive(host, bytes).map(|()| None)
            }
            (State::Opening { opening, .. }, Input::Ended(cause)) => opening.end(host, cause).map(|()| None),
            (State::Opening { opening, connection, .. }, Input::Done(_)) => {
                opening.finish_step(host).and_then(|agreed| {
                    let Some(agreed) = agreed else { return Ok(None) };
                    let established = establish(host, *connection, agreed, route, self.server)?;
                    opening.still_connected()?;
                    Ok(Some(established))
                })
            }
            _ => Ok(None),
        };
        match result {
            Ok(None) => Progress::Trying,
            Ok(Some(established)) => Progress::Up(Box::new(established)),
            Err(error) => self.failed(host, route, &error),
        }
    }

    fn open(
        &mut self,
        host: &mut dyn Host,
        route: &Route,
        connection: Handle,
    ) -> Result<Option<Established>, HandshakeError> {
        let config = handshake::client_config(&route.key, &route.server_keys)?;
        let greeting = Greeting {
            pid: route.protocol.dialect().pid(),
            lineage: Lineage { id: self.lineage, attempt: host.now().as_micros() as u64 },
            device: route.device.clone(),
        };
        let patience = route.patience();
        let mut offer = Offer::default();
        if patience != Patience::USUAL {
            offer.patience = Some(patience);
        }
        offer.wants_facts = true;
        offer.wants_units = route.serial_port.is_some();
        offer.wants_state = true;
        offer.takes_batches = true;
        offer.tells_origin = true;
        let notice =
            offer.patience.map(|patience| Notice { mark: Notice::mark_of(route.key.public()), patience });
        let hello = [greeting.encode(), offer.encode()].concat();
        let opening = Box::new(Opening::connect_with(host, connection, config, &hello, notice.as_ref())?);
        self.state = State::Opening { connection, until: host.now() + patience.for_handshake(), opening };
        Ok(None)
    }

    fn failed(&mut self, host: &mut dyn Host, route: &Route, error: &HandshakeError) -> Progress {
        match error {
            HandshakeError::TimedOut => {
                return self.unreachable(host, route, &format!("{error}; {SLOW_LINE}"));
            }
            HandshakeError::Ended(_) => {
                // If the line held the notice back, the server knew no better. The next attempt may well succeed.
                let began = self.deadline().saturating_sub(route.patience().for_handshake());
                let was_slow = host.now() > began + Patience::USUAL.for_handshake();
                let progress = self.unreachable(host, route, &error.to_string());
                return if was_slow { Progress::Trying } else { progress };
            }
            _ => {}
        }
        self.refused = true;
        self.report(host, route, error.into());
        self.next_server(host, route)
    }

    fn unreachable(&mut self, host: &mut dyn Host, route: &Route, cause: &str) -> Progress {
        if !self.reported.iter().any(|(server, reported)| *server == self.server && reported == cause) {
            self.reported.retain(|(server, _)| *server != self.server);
            self.reported.push((self.server, cause.to_owned()));
            self.report(host, route, Event::new(Kind::LinkDown, Code::Unreachable, cause));
        }
        self.next_server(host, route)
    }

    fn report(&self, host: &mut dyn Host, route: &Route, event: Event) {
        if let Some(server) = route.servers.get(self.server) {
            host.emit(about_link(event, route, server));
        }
    }

    fn next_server(&mut self, host: &mut dyn Host, route: &Route) -> Progress {
        self.hang_up(host);
        self.server = (self.server + 1) % route.servers.len();
        let (pause, progress) = match self.server {
            0 if std::mem::take(&mut self.refused) => (RETRY_AFTER_REFUSAL, Progress::Exhausted),
            0 => (RETRY, Progress::Exhausted),
            _ => (Duration::ZERO, Progress::Trying),
        };
        self.state = State::Resting { until: host.now() + pause, has_turn: false };
        progress
    }
}

/// Adds to an event which link it is about.
pub(crate) fn about_link(event: Event, route: &Route, server: &HostPort) -> Event {
    Event { peer: Some(server.to_string()), ..event.device(&route.device) }
}

fn establish(
    host: &mut dyn Host,
    connection: Handle,
    agreed: Agreed,
    route: &Route,
    server: usize,
) -> Result<Established, HandshakeError> {
    let (Welcome { mode, clock, mut levels }, extensions) = Welcome::split(&agreed.hello)?;
    let accepted = Accepted::decode(extensions)?;
    let now = host.now();
    let pinned = route.server_keys.iter().find(|key| key.spki() == agreed.peer_key());
    let (peer_key, server) = (pinned.cloned().zip(route.servers.get(server).cloned()))
        .ok_or_else(|| HandshakeError::UnknownKey(PublicKey::fingerprint_of(agreed.peer_key())))?;
    let (to_server, to_client) = agreed.chains()?;
    let setup = LinkSetup {
        sends: Direction::ToServer,
        own_key: route.key.clone(),
        peer_key,
        device: route.device.to_string(),
        mode,
        to_server,
        to_client,
    };
    let mut link = Link::new(connection, setup, now);
    link.set_patience(host, accepted.patience.unwrap_or(Patience::USUAL));
    link.take_batches(accepted.takes_batches);
    link.receive(&agreed.rest);
    levels.sort_unstable();
    Ok(Established {
        connection,
        link,
        server,
        levels,
        facts: accepted.facts.unwrap_or_default(),
        takes_origin: accepted.takes_origin,
        clocks: (clock, now),
    })
}
