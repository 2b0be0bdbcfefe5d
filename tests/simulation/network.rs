//! Virtual time, and connections that are slow, split bytes, break, go silent, or lose datagrams.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use protocols::Transport;
use shared::event::Event;
use shared::host::{Done, Endpoint, Handle, Host, Job, Lane, Tuning};

/// A gateway's number counts its restarts.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Node {
    Client(u32),
    Server(u32),
    Plc,
    Hmi(usize),
}

pub enum News {
    Accepted(Handle),
    Connected,
    Data(Vec<u8>),
    Ended,
    Done(Done),
}

struct End {
    owner: Node,
    peer: Option<Handle>,
    is_open: bool,
    is_silenced: bool,
    has_datagrams: bool,
    /// What it sends next arrives no earlier.
    busy_until: Duration,
}

/// The way between the gateways.
#[derive(Default)]
pub struct Line {
    pub one_way: Duration,
    pub time_per_byte: Duration,
    /// Towards the server, and back: when what has been sent will have left.
    free_at: [Duration; 2],
    pub bytes: usize,
    /// How many segments have crossed, each with its headers and an acknowledgement.
    pub segments: usize,
    /// It loses all, as a cellular line out of coverage does.
    pub is_cut: bool,
}

pub struct Network {
    pub now: Duration,
    pub random: fastrand::Rng,
    ends: BTreeMap<Handle, End>,
    listeners: BTreeMap<u16, Handle>,
    underway: BTreeMap<(Duration, u64), (Node, Handle, News)>,
    posted: u64,
    pub events: Vec<Event>,
    /// What the server gateway has sent to the PLC since this was last emptied.
    pub to_plc: Vec<Vec<u8>>,
    /// Whether datagrams to and from the PLC are lost, doubled and reordered.
    pub is_lossy: bool,
    /// Whether the PLC is on a serial bus, which keeps frames whole on their way there and cannot stall.
    pub has_bus: bool,
    /// How often a batch of signatures was made away from the traffic.
    pub batches: u64,
    pub line: Line,
    /// How far the hosts' time of day has been set back.
    pub clock_lag: Duration,
}

pub const PLC_PORT: u16 = 502;
pub const TCP_AND_IP: usize = 52;

/// The true time of day at a moment of a schedule. Schedules begin in the year 2001, so a gateway that read the real
/// clock would find every timed role long over.
pub fn time_of_day(now: Duration) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_000_000_000) + now
}

pub fn micros(random: &mut fastrand::Rng, most: u64) -> Duration {
    Duration::from_micros(random.u64(..=most))
}

impl Network {
    pub fn new(seed: u64) -> Self {
        let (ends, listeners, underway, events, to_plc) = Default::default();
        Self {
            now: Duration::ZERO,
            random: fastrand::Rng::with_seed(seed),
            ends,
            listeners,
            underway,
            posted: 0,
            events,
            to_plc,
            is_lossy: false,
            has_bus: false,
            batches: 0,
            line: Line::default(),
            clock_lag: Duration::ZERO,
        }
    }

    fn new_end(&mut self, owner: Node) -> Handle {
        let handle = Handle(self.ends.len() + 1);
        self.ends.insert(
            handle,
            End {
                owner,
                peer: None,
                is_open: true,
                is_silenced: false,
                has_datagrams: false,
                busy_until: self.now,
            },
        );
        handle
    }

    fn end(&mut self, handle: Handle) -> &mut End {
        self.ends.get_mut(&handle).unwrap()
    }

    fn post(&mut self, at: Duration, node: Node, handle: Handle, news: News) {
        self.posted += 1;
        self.underway.insert((at, self.posted), (node, handle, news));
    }

    fn tell_peer(&mut self, from: Handle, news: News) {
        let (mut now, delay) = (self.now, micros(&mut self.random, 3000));
        let way = match (self.ends[&from].owner, self.peer_of(from)) {
            (Node::Client(_), Some(Node::Server(_))) => Some(0),
            (Node::Server(_), Some(Node::Client(_))) => Some(1),
            _ => None,
        };
        if let (Some(way), line) = (way, &mut self.line) {
            let bytes = if let News::Data(bytes) = &news { bytes.len() } else { 0 };
            line.bytes += bytes;
            line.segments += bytes.div_ceil(1400).max(1);
            if line.is_cut {
                return self.end(from).is_silenced = true;
            }
            line.free_at[way] = line.free_at[way].max(now) + line.time_per_byte * (bytes + TCP_AND_IP) as u32;
            now = line.free_at[way] + line.one_way;
        }
        let end = self.end(from);
        end.busy_until = end.busy_until.max(now + delay);
        if let (at, Some(peer), false) = (end.busy_until, end.peer, end.is_silenced) {
            self.post(at, self.ends[&peer].owner, peer, news);
        }
    }

    pub fn listen(&mut self, owner: Node, port: u16, has_datagrams: bool) -> Handle {
        let handle = self.new_end(owner);
        self.end(handle).has_datagrams = has_datagrams;
        self.listeners.insert(port, handle);
        handle
    }

    pub fn dial(&mut self, owner: Node, port: u16) -> Handle {
        let near = self.new_end(owner);
        let Some(listener) =
            self.listeners.get(&port).copied().filter(|listener| self.ends[listener].is_open)
        else {
            self.post(self.now + Duration::from_millis(1), owner, near, News::Ended);
            return near;
        };
        let far = self.new_end(self.ends[&listener].owner);
        (self.end(near).peer, self.end(far).peer) = (Some(far), Some(near));
        for end in [near, far] {
            self.end(end).has_datagrams = self.ends[&listener].has_datagrams;
        }
        self.tell_peer(near, News::Accepted(listener));
        self.end(far).busy_until = self.ends[&near].busy_until;
        self.tell_peer(far, News::Connected);
        near
    }

    pub fn send(&mut self, from: Handle, bytes: &[u8]) {
        if !self.ends[&from].is_open {
            return;
        }
        let is_to_plc = self.peer_of(from) == Some(Node::Plc);
        if is_to_plc {
            self.to_plc.push(bytes.to_vec());
        }
        if self.ends[&from].has_datagrams {
            return self.send_datagram(from, bytes, is_to_plc || self.ends[&from].owner == Node::Plc);
        }
        let cut = if self.random.u8(..8) == 0 && !(is_to_plc && self.has_bus) {
            self.random.usize(..=bytes.len())
        } else {
            0
        };
        for piece in <[&[u8]; 2]>::from(bytes.split_at(cut)).into_iter().filter(|piece| !piece.is_empty()) {
            self.tell_peer(from, News::Data(piece.to_vec()));
        }
    }

    fn send_datagram(&mut self, from: Handle, bytes: &[u8], is_exposed: bool) {
        let fate = if self.is_lossy && is_exposed { self.random.u8(..10) } else { u8::MAX };
        let end = &self.ends[&from];
        // A doubled request would be executed twice through no fault of a gateway.
        if let (1 | 2, Node::Plc, Some(peer)) = (fate, end.owner, end.peer) {
            let at = self.now + micros(&mut self.random, 2_000_000);
            self.post(at, self.ends[&peer].owner, peer, News::Data(bytes.to_vec()));
        }
        if fate > 1 {
            self.tell_peer(from, News::Data(bytes.to_vec()));
        }
    }

    pub fn peer_of(&self, handle: Handle) -> Option<Node> {
        self.ends[&handle].peer.map(|peer| self.ends[&peer].owner)
    }

    /// It sends no more, and still receives. The end comes with the last bytes: after an answer to
    /// those, nothing would tell it from an HMI that leaves.
    pub fn half_close(&mut self, handle: Handle) {
        let End { busy_until, peer, .. } = self.ends[&handle];
        if let Some(peer) = peer {
            self.post(busy_until.max(self.now), self.ends[&peer].owner, peer, News::Ended);
        }
        self.end(handle).is_silenced = true;
    }

    pub fn close(&mut self, handle: Handle) {
        let end = self.end(handle);
        // An HMI does not learn that its datagrams now go to a new socket, so it is told to make its own.
        let is_told = !end.has_datagrams || matches!(end.owner, Node::Client(_));
        if std::mem::take(&mut end.is_open) && is_told {
            self.tell_peer(handle, News::Ended);
        }
    }

    /// With `silently`, as by a power cut, its peers are told nothing.
    pub fn close_all(&mut self, node: Node, silently: bool) {
        for handle in self
            .ends
            .iter()
            .filter(|(_, end)| end.owner == node)
            .map(|(handle, _)| *handle)
            .collect::<Vec<_>>()
        {
            let is_to_hmi =
                self.ends[&handle].peer.is_some_and(|peer| matches!(self.ends[&peer].owner, Node::Hmi(_)));
            self.end(handle).is_silenced |= silently && !is_to_hmi;
            self.close(handle);
        }
    }

    /// The line holds all traffic, and loses none.
    pub fn stall(&mut self, length: Duration) {
        self.line.free_at = self.line.free_at.map(|time| time.max(self.now + length));
    }

    /// Harms one direction of a link or of a device connection.
    pub fn harm(&mut self) {
        let is_hmis = |end: &End| matches!(end.owner, Node::Hmi(_));
        let is_exposed = |end: &End| {
            end.is_open && !is_hmis(end) && end.peer.is_some_and(|peer| !is_hmis(&self.ends[&peer]))
        };
        let exposed: Vec<Handle> =
            self.ends.iter().filter(|(_, end)| is_exposed(end)).map(|(handle, _)| *handle).collect();
        let Some(handle) = self.random.choice(exposed) else { return };
        let is_bus =
            self.has_bus && [Some(self.ends[&handle].owner), self.peer_of(handle)].contains(&Some(Node::Plc));
        match if is_bus { 1 } else { self.random.u8(..4) } {
            0 => self.end(handle).is_silenced = true,
            1 => {
                for side in [handle, self.ends[&handle].peer.unwrap()] {
                    self.tell_peer(side, News::Ended);
                    self.end(side).is_silenced = true;
                }
            }
            _ => {
                let until = self.now + micros(&mut self.random, 5_000_000);
                self.end(handle).busy_until = until.max(self.ends[&handle].busy_until);
            }
        }
    }

    pub fn next_arrival(&self) -> Option<Duration> {
        self.underway.keys().next().map(|(at, _)| *at)
    }

    pub fn is_open(&self, handle: Handle) -> bool {
        self.ends[&handle].is_open
    }

    pub fn take_arrival(&mut self) -> Option<(Node, Handle, News)> {
        loop {
            let (node, handle, news) =
                self.underway.first_entry().filter(|entry| entry.key().0 <= self.now)?.remove();
            if matches!(news, News::Done(_)) || self.ends[&handle].is_open {
                return Some((node, handle, news));
            }
        }
    }
}

/// The network as one gateway sees it, with a clock that began when the gateway did.
pub struct View<'a> {
    pub network: &'a mut Network,
    pub node: Node,
    pub started: Duration,
}

impl Host for View<'_> {
    fn now(&self) -> Duration {
        self.network.now - self.started
    }

    fn time_of_day(&self) -> SystemTime {
        time_of_day(self.network.now) - self.network.clock_lag
    }

    fn listen(&mut self, address: SocketAddr, transport: Transport) -> std::io::Result<Handle> {
        Ok(self.network.listen(self.node, address.port(), transport == Transport::Udp))
    }

    fn dial_tuned(&mut self, endpoint: &Endpoint, _: Tuning) -> Handle {
        match endpoint {
            Endpoint::Tcp { address, .. } | Endpoint::Udp { address } => {
                self.network.dial(self.node, address.port())
            }
            Endpoint::Serial { .. } => self.network.dial(self.node, PLC_PORT),
        }
    }

    fn send(&mut self, connection: Handle, bytes: &[u8]) {
        self.network.send(connection, bytes);
    }

    fn flush(&mut self, _: Handle) {}

    fn close(&mut self, handle: Handle) {
        self.network.close(handle);
    }

    /// The worst case: all that was sent still arrives.
    fn abort(&mut self, connection: Handle) {
        self.network.close(connection);
    }

    /// Jobs finish in any order.
    fn offload(&mut self, _: Lane, owner: Handle, job: Job) {
        // Now and then a batch takes as long as in a slow token, so that the next has time to fill.
        let is_slow = owner == Handle::SIGNER && self.network.random.u8(..4) == 0;
        let at = self.network.now + micros(&mut self.network.random, if is_slow { 40_000 } else { 5000 });
        self.network.batches += u64::from(owner == Handle::SIGNER);
        self.network.post(at, self.node, owner, News::Done(job()));
    }

    fn emit(&mut self, event: Event) {
        self.network.events.push(event);
    }

    /// Only a connection that was harmed holds bytes for longer than they take on their way.
    fn unacknowledged(&mut self, connection: Handle) -> Option<u64> {
        let end = &self.network.ends[&connection];
        let is_stuck = end.is_silenced || end.busy_until > self.network.now + Duration::from_millis(3);
        Some(if is_stuck { u64::MAX } else { 0 })
    }

    fn neighbour(&mut self, _: IpAddr) -> Option<String> {
        None
    }

    fn descriptor_limit(&self) -> usize {
        10_000
    }
}
