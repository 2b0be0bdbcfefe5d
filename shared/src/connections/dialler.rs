//! Dials another gateway at its addresses in order, and tries again with back-off.
//!
//! A pause is a share of the time for which things have been failing. So a short outage ends quickly, and a long one
//! costs a metered line little.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::config::HostPort;
use crate::event::{Code, Event, Kind};
use crate::handshake::HandshakeError;
use crate::host::{Endpoint, Handle, Host, Tuning};
use crate::link::SLOW_LINE;
use crate::patience::Patience;

/// The shortest pause between rounds of attempts. It is well within the 2 s in which service must be back.
const SHORTEST_RETRY: Duration = Duration::from_millis(250);
/// The shortest pause after a link has been lost. It keeps one that breaks at once from becoming a busy loop.
const SHORTEST_AFTER_LOSS: Duration = Duration::from_millis(50);
/// In an outage, the pause is the outage's length divided by this.
const OUTAGE_SHARE: u32 = 60;
/// The pause after a refusal is the time since the first one divided by this, within the two bounds below.
const REFUSAL_SHARE: u32 = 4;
const SHORTEST_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// A refused handshake costs some 5 KB, so this pause keeps a month of them under 50 MB.
const LONGEST_AFTER_REFUSAL: Duration = Duration::from_secs(360);
/// A link that has lasted this long ends an outage.
const STEADY: Duration = Duration::from_secs(10);
/// A gateway's attempts are this far apart, so that it does not flood a peer with handshakes.
const DIAL_SPACING: Duration = Duration::from_millis(1);

/// Hands out moments to dial at, for a whole gateway.
#[derive(Default)]
pub struct Pacer(Duration);

/// The attempts to reach one peer.
pub struct Dialler {
    targets: Vec<Target>,
    bind: Option<IpAddr>,
    /// How long to wait for the peer.
    pub patience: Patience,
    /// The index of the target that is dialled, or is next.
    current: usize,
    /// The index of the target that the present round began with.
    first: usize,
    state: State,
    /// When the present outage began.
    failing_since: Option<Duration>,
}

/// One of the peer's addresses.
struct Target {
    address: HostPort,
    not_before: Duration,
    refused_since: Option<Duration>,
    /// The cause of failure that was last reported, so that a retry is no news.
    reported: Option<String>,
}

/// How far the present attempt has come.
#[derive(Clone, Copy)]
enum State {
    Resting {
        until: Duration,
        has_turn: bool,
    },
    Dialling {
        connection: Handle,
        until: Duration,
    },
    /// The gateway has the connection, for its handshake and then for its link.
    Connected {
        connection: Handle,
        since: Duration,
    },
}

/// An attempt that has failed.
pub struct Setback {
    /// The address that was dialled.
    pub address: HostPort,
    /// What went wrong, in words.
    pub cause: String,
    /// The event that tells of it, unless it is no news.
    pub event: Option<Event>,
    /// Whether every address has now failed once.
    pub is_round_over: bool,
    /// Whether the peer was silent, as on a line that is too slow for `patience`.
    pub was_silent: bool,
}

impl Dialler {
    /// Makes a dialler that begins at once. `addresses` must not be empty.
    pub fn new(addresses: &[HostPort], bind: Option<IpAddr>, patience: Patience) -> Self {
        let target = |address: &HostPort| Target {
            address: address.clone(),
            not_before: Duration::ZERO,
            refused_since: None,
            reported: None,
        };
        Self {
            targets: addresses.iter().map(target).collect(),
            bind,
            patience,
            current: 0,
            first: 0,
            state: State::Resting { until: Duration::ZERO, has_turn: false },
            failing_since: None,
        }
    }

    /// Returns the address that is dialled, or is next.
    pub fn address(&self) -> Option<&HostPort> {
        self.targets.get(self.current).map(|target| &target.address)
    }

    /// Returns the connection of the present attempt, or of the link that it has led to.
    pub fn connection(&self) -> Option<Handle> {
        match self.state {
            State::Resting { .. } => None,
            State::Dialling { connection, .. } | State::Connected { connection, .. } => Some(connection),
        }
    }

    /// Whether this connection is still being opened.
    pub fn is_dialling(&self, handle: Handle) -> bool {
        matches!(self.state, State::Dialling { connection, .. } if connection == handle)
    }

    /// Returns when `poll` is to be called again.
    pub fn deadline(&self) -> Option<Duration> {
        match self.state {
            State::Resting { until, .. } | State::Dialling { until, .. } => Some(until),
            State::Connected { .. } => None,
        }
    }

    /// Dials if that is due. Returns the setback if an attempt has had no answer in time.
    pub fn poll(&mut self, host: &mut dyn Host, pacer: &mut Pacer) -> Option<Setback> {
        let now = host.now();
        match self.state {
            State::Resting { until, has_turn: false } if until <= now => {
                let until = pacer.0.max(now);
                pacer.0 = until + DIAL_SPACING;
                self.state = State::Resting { until, has_turn: true };
                self.poll(host, pacer)
            }
            State::Resting { until, has_turn: true } if until <= now => {
                let endpoint =
                    Endpoint::Tcp { address: self.address()?.clone(), bind: self.bind, patience: None };
                let connection = host.dial_tuned(&endpoint, Tuning::default());
                self.state = State::Dialling { connection, until: now + self.patience.to_connect() };
                None
            }
            State::Dialling { until, .. } if until <= now => {
                Some(Setback { was_silent: true, ..self.unreachable(host, "no answer")? })
            }
            State::Resting { .. } | State::Dialling { .. } | State::Connected { .. } => None,
        }
    }

    /// Notes that the connection is open. Returns the peer's address.
    pub fn connected(&mut self, host: &mut dyn Host, connection: Handle) -> SocketAddr {
        self.state = State::Connected { connection, since: host.now() };
        let known = host.peer_address(connection).or_else(|| self.address()?.literal());
        known.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into())
    }

    /// Notes that the present address cannot be reached, and goes on to the next.
    pub fn unreachable(&mut self, host: &mut dyn Host, cause: &str) -> Option<Setback> {
        self.hang_up(host);
        let target = self.targets.get_mut(self.current)?;
        let is_news = target.reported.replace(cause.to_owned()).is_none_or(|reported| reported != cause);
        let event = if is_news { Some(Event::new(Kind::LinkDown, Code::Unreachable, cause)) } else { None };
        self.go_on(host, cause.to_owned(), event)
    }

    /// Notes that the handshake has failed, and goes on to the next address.
    pub fn failed(&mut self, host: &mut dyn Host, error: &HandshakeError) -> Option<Setback> {
        match error {
            HandshakeError::TimedOut => {
                let setback = self.unreachable(host, &format!("{error}; {SLOW_LINE}"))?;
                Some(Setback { was_silent: true, ..setback })
            }
            HandshakeError::Ended(_) => self.unreachable(host, &error.to_string()),
            _ => self.refused(host, error),
        }
    }

    fn refused(&mut self, host: &mut dyn Host, error: &HandshakeError) -> Option<Setback> {
        // Each address may refuse, and all together are to cost no more than one.
        let longest = if error.needs_new_settings() {
            LONGEST_AFTER_REFUSAL * self.targets.len() as u32
        } else {
            self.longest_in_outage()
        };
        let target = self.targets.get_mut(self.current)?;
        let now = host.now();
        let pause = (now - *target.refused_since.get_or_insert(now)) / REFUSAL_SHARE;
        target.not_before = now + jittered(host, pause.min(longest).max(SHORTEST_AFTER_REFUSAL));
        self.go_on(host, error.to_string(), Some(error.into()))
    }

    fn go_on(&mut self, host: &mut dyn Host, cause: String, event: Option<Event>) -> Option<Setback> {
        let now = host.now();
        let address = self.address()?.clone();
        let round = (self.first..self.targets.len()).chain(0..self.first);
        let mut rest_of_round = round.skip_while(|index| *index != self.current).skip(1);
        let next = rest_of_round.find(|index| self.is_ready(*index, now));
        self.failing_since.get_or_insert(now);
        match next {
            Some(index) => {
                self.current = index;
                self.state = State::Resting { until: now, has_turn: false };
            }
            None => self.rest(host, SHORTEST_RETRY),
        }
        Some(Setback { address, cause, event, is_round_over: next.is_none(), was_silent: false })
    }

    /// Notes that the link has ended. One that was replaced in good order is followed at once, at the same address.
    pub fn lost(&mut self, host: &mut dyn Host, is_orderly: bool) {
        let State::Connected { since, .. } = self.state else { return };
        let now = host.now();
        if let Some(target) = self.targets.get_mut(self.current) {
            target.refused_since = None;
        }
        for target in &mut self.targets {
            target.reported = None;
        }
        if now >= since + STEADY || self.failing_since.is_none() {
            self.failing_since = Some(now);
        }
        let last_good = self.current;
        self.rest(host, if is_orderly { Duration::ZERO } else { SHORTEST_AFTER_LOSS });
        // An address before it may be silent, and requests are waiting.
        if is_orderly {
            self.current = last_good;
            self.first = last_good;
        }
    }

    /// Pauses before the next round, which begins with the first address that may be dialled by then.
    fn rest(&mut self, host: &dyn Host, shortest: Duration) {
        let now = host.now();
        let outage = self.failing_since.map(|since| now - since).unwrap_or_default();
        let pause = (outage / OUTAGE_SHARE).min(self.longest_in_outage()).max(shortest);
        let first_ready = self.targets.iter().map(|target| target.not_before).min().unwrap_or_default();
        let until = first_ready.max(now + jittered(host, pause));
        self.first = 0;
        self.current = (0..self.targets.len()).find(|index| self.is_ready(*index, until)).unwrap_or_default();
        self.state = State::Resting { until, has_turn: false };
    }

    /// Returns the longest pause in an outage. With its jitter and a handshake it fits into the route's `timeout`.
    fn longest_in_outage(&self) -> Duration {
        self.patience.keep_alive() * 3 / 2
    }

    fn is_ready(&self, index: usize, time: Duration) -> bool {
        self.targets.get(index).is_some_and(|target| target.not_before <= time)
    }

    /// Forgets all failures, and dials at once if it is resting. Call it after a reload, which may have cured them.
    pub fn hurry(&mut self) {
        self.failing_since = None;
        for target in &mut self.targets {
            target.not_before = Duration::ZERO;
            target.refused_since = None;
        }
        if let State::Resting { has_turn: false, .. } = self.state {
            self.current = 0;
            self.first = 0;
            self.state = State::Resting { until: Duration::ZERO, has_turn: false };
        }
    }

    /// Takes other addresses for the attempts that follow. An attempt that is being dialled is given up.
    pub fn redirect(&mut self, host: &mut dyn Host, next: Self) {
        self.hang_up(host);
        let old = std::mem::replace(self, next);
        if let State::Connected { .. } = old.state {
            self.state = old.state;
            self.current = self
                .targets
                .iter()
                .position(|target| Some(&target.address) == old.address())
                .unwrap_or_default();
        }
    }

    /// Closes a connection that is still being opened.
    pub fn hang_up(&self, host: &mut dyn Host) {
        if let State::Dialling { connection, .. } = self.state {
            host.close(connection);
        }
    }
}

/// Returns a pause made up to a quarter longer or shorter, so that sites which failed together do not dial together.
/// The clocks' last digits are random enough for that.
fn jittered(host: &dyn Host, pause: Duration) -> Duration {
    let mut hasher = DefaultHasher::new();
    host.now().hash(&mut hasher);
    host.time_of_day().hash(&mut hasher);
    pause * (750 + (hasher.finish() % 501) as u32) / 1000
}
