//! The real [`Host`]: one thread that waits for all sockets, so that a request crosses no other.

mod clock;
mod connection;
mod dial;
mod listen;
mod lookup;
mod neighbours;
mod serial;
mod workers;

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use mio::{Events, Poll, Token, Waker};
use protocols::Transport;
use shared::config::HostPort;
use shared::event::Event;
use shared::gateway::Gateway;
use shared::host::{Done, Endpoint, Handle, Host, Input, Job, Lane, Tuning};
use shared::timers::{Timers, earliest};

use self::clock::Clock;
use self::connection::{Connection, Read};
use self::dial::{Attempt, Target};
use self::listen::UdpPort;
use self::lookup::Lookup;
use self::neighbours::Neighbours;
use self::workers::Workers;
use crate::instruction::Instruction;
use crate::report::Reporter;

/// One connection may bring in this much before the others have their turn.
const READ_SIZE: usize = 16 * 1024;
const MAILBOX: Token = Token(Handle::NONE.0);

/// What another thread has for the reactor.
enum Mail {
    Done(Handle, Done),
    Resolved(HostPort, Result<Vec<SocketAddr>, String>),
    Instruction(Instruction),
}

/// What has become of a connection, and the gateway has not heard yet.
enum News {
    Connected,
    Ended(String),
}

/// How other threads reach the reactor.
#[derive(Clone)]
pub(crate) struct Mailbox {
    sender: Sender<Mail>,
    waker: Arc<Waker>,
}

impl Mailbox {
    pub(crate) fn instruct(&self, instruction: Instruction) {
        self.post(Mail::Instruction(instruction));
    }

    fn post(&self, mail: Mail) {
        drop(self.sender.send(mail));
        drop(self.waker.wake());
    }
}

/// What a handle stands for.
enum Slot {
    TcpPort(mio::net::TcpListener),
    UdpPort(UdpPort),
    UdpSender { port: Handle, peer: SocketAddr },
    Resolving(Target),
    Connecting(mio::net::TcpStream, Attempt),
    Open(Connection),
}

/// The sockets, ports and threads of a daemon.
pub(crate) struct Reactor {
    poll: Poll,
    events: Option<Events>,
    buffer: Vec<u8>,
    clock: Clock,
    slots: BTreeMap<Handle, Slot>,
    last_handle: usize,
    /// Handles that may have input. Readiness is told once, so they stay until they run dry.
    readable: VecDeque<Handle>,
    unflushed: Vec<Handle>,
    /// Bytes that peers have not taken yet, on all connections.
    backlog: usize,
    news: Vec<(Handle, News)>,
    paused_ports: Timers<Handle>,
    lookups: BTreeMap<HostPort, Lookup>,
    mailbox: Mailbox,
    mail: Receiver<Mail>,
    has_mail: bool,
    workers: Workers,
    pub(crate) background: &'static tokio::runtime::Handle,
    neighbours: Neighbours,
    descriptor_limit: usize,
    pub(crate) reporter: Reporter,
}

impl Reactor {
    pub(crate) fn new(reporter: Reporter) -> io::Result<Self> {
        let poll = Poll::new()?;
        let (sender, mail) = mpsc::channel();
        let mailbox = Mailbox { sender, waker: Arc::new(Waker::new(poll.registry(), MAILBOX)?) };
        Ok(Self {
            poll,
            events: None,
            buffer: vec![0; READ_SIZE],
            clock: Clock::start(),
            slots: BTreeMap::new(),
            last_handle: Handle::NONE.0,
            readable: VecDeque::new(),
            unflushed: Vec::new(),
            backlog: 0,
            news: Vec::new(),
            paused_ports: Timers::default(),
            lookups: BTreeMap::new(),
            workers: Workers::start(&mailbox)?,
            background: console::background()?,
            mailbox,
            mail,
            has_mail: false,
            neighbours: Neighbours::default(),
            descriptor_limit: raise_descriptor_limit(),
            reporter,
        })
    }

    pub(crate) fn mailbox(&self) -> Mailbox {
        self.mailbox.clone()
    }

    /// Waits until `due` at most, and hands the gateway what has happened.
    pub(crate) fn turn(
        &mut self,
        gateway: &mut impl Gateway,
        due: Option<Duration>,
    ) -> io::Result<Vec<Instruction>> {
        let due =
            if self.has_work() { Some(Duration::ZERO) } else { earliest([due, self.paused_ports.next()]) };
        self.wait(due.map(|due| due.saturating_sub(self.now())))?;
        for (handle, news) in std::mem::take(&mut self.news) {
            if self.slots.contains_key(&handle) {
                match news {
                    News::Connected => gateway.handle(self, handle, Input::Connected),
                    News::Ended(cause) => gateway.handle(self, handle, Input::Ended(&cause)),
                }
            }
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..self.readable.len() {
            if let Some(handle) = self.readable.pop_front()
                && self.take_input(gateway, handle, &mut buffer)
            {
                self.readable.push_back(handle);
            }
        }
        self.buffer = buffer;
        let mut instructions = Vec::new();
        let has_mail = std::mem::take(&mut self.has_mail);
        while has_mail && let Ok(mail) = self.mail.try_recv() {
            match mail {
                Mail::Done(owner, done) => gateway.handle(self, owner, Input::Done(done)),
                Mail::Resolved(name, addresses) => self.resolved(&name, &addresses),
                Mail::Instruction(instruction) => instructions.push(instruction),
            }
        }
        Ok(instructions)
    }

    fn has_work(&self) -> bool {
        self.has_mail || !self.readable.is_empty() || !self.news.is_empty()
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let mut events = self.events.take().unwrap_or_else(|| Events::with_capacity(256));
        let mut polled = self.poll.poll(&mut events, timeout);
        // After a pause, what has arrived meanwhile must be read before any time-out is acted on.
        while polled.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {
            polled = self.poll.poll(&mut events, Some(Duration::ZERO));
        }
        polled?;
        let carried_over = self.readable.len();
        for event in &events {
            let handle = Handle(event.token().0);
            if let Some(Slot::Connecting(..)) = self.slots.get(&handle) {
                self.finish_connecting(handle);
            }
            let has_ended = event.is_read_closed() || event.is_error();
            if let Some(Slot::Open(connection)) = self.slots.get_mut(&handle) {
                connection.may_have_ended |= has_ended;
                if event.is_writable() {
                    connection.is_blocked = false;
                    self.flush(handle);
                }
            }
            if (event.is_readable() || has_ended)
                && !self.readable.range(..carried_over).any(|old| *old == handle)
            {
                self.readable.push_back(handle);
            }
        }
        self.has_mail |= events.iter().any(|event| event.token() == MAILBOX);
        self.events = Some(events);
        while self.paused_ports.next().is_some()
            && let Some(port) = self.paused_ports.pop_due(self.clock.now())
        {
            self.readable.push_back(port);
        }
        Ok(())
    }

    /// Hands the gateway one read's worth of a handle's input. Returns whether there may be more.
    fn take_input(&mut self, gateway: &mut impl Gateway, handle: Handle, buffer: &mut [u8]) -> bool {
        let (input, more) = match self.slots.get_mut(&handle) {
            Some(Slot::TcpPort(_)) => return self.accept(gateway, handle),
            Some(Slot::UdpPort(_)) => return self.receive_datagram(gateway, handle, buffer),
            Some(Slot::Open(connection)) => match connection.read(buffer) {
                Read::Data { bytes, more } => (Input::Data(bytes), more),
                Read::Nothing => return false,
                Read::Ended(cause) => {
                    gateway.handle(self, handle, Input::Ended(&cause));
                    return false;
                }
            },
            _ => return false,
        };
        gateway.handle(self, handle, input);
        more
    }

    pub(crate) fn flush_all(&mut self) {
        while let Some(handle) = self.unflushed.pop() {
            self.flush(handle);
        }
    }

    fn new_handle(&mut self) -> Handle {
        self.last_handle += 1;
        Handle(self.last_handle)
    }
}

impl Host for Reactor {
    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn listen(&mut self, address: SocketAddr, transport: Transport) -> io::Result<Handle> {
        self.open_port(address, transport)
    }

    fn dial_tuned(&mut self, endpoint: &Endpoint, tuning: Tuning) -> Handle {
        let handle = self.new_handle();
        self.start_dialing(handle, &Target { endpoint: endpoint.clone(), tuning });
        handle
    }

    fn peer_address(&mut self, handle: Handle) -> Option<SocketAddr> {
        let Slot::Open(connection) = self.slots.get(&handle)? else { return None };
        connection.peer_address().map(listen::canonical)
    }

    fn allow_silence(&mut self, handle: Handle, length: Duration) {
        if let Some(Slot::Open(connection)) = self.slots.get(&handle) {
            connection.allow_silence(length);
        }
    }

    fn send(&mut self, handle: Handle, bytes: &[u8]) {
        match self.slots.get_mut(&handle) {
            Some(Slot::Open(connection)) => {
                let needs_flush = connection.queue(bytes);
                if needs_flush {
                    self.unflushed.push(handle);
                }
            }
            Some(&mut Slot::UdpSender { port, peer }) => self.send_datagram(port, peer, bytes),
            _ => {}
        }
    }

    fn flush(&mut self, handle: Handle) {
        if let Some(Slot::Open(connection)) = self.slots.get_mut(&handle)
            && let Err(cause) = connection.write(self.poll.registry(), handle, &mut self.backlog)
        {
            self.news.push((handle, News::Ended(cause)));
        }
    }

    fn close(&mut self, handle: Handle) {
        self.flush(handle);
        self.workers.withdraw_step(handle);
        match self.slots.remove(&handle) {
            Some(Slot::Open(connection)) => {
                self.backlog -= connection.backlog;
                self.demote(connection.into_mute_address());
            }
            Some(Slot::Connecting(_, attempt)) => self.demote(attempt.dialled()),
            Some(Slot::UdpSender { port, peer }) => self.forget_sender(port, peer),
            _ => {}
        }
    }

    fn abort(&mut self, handle: Handle) {
        if let Some(Slot::Open(connection)) = self.slots.get_mut(&handle) {
            connection.take_back();
        }
        self.close(handle);
    }

    fn offload(&mut self, lane: Lane, owner: Handle, job: Job) {
        self.workers.submit(lane, owner, job);
    }

    fn offload_step(&mut self, owner: Handle, turn: shared::host::Turn, job: Job) {
        self.workers.submit_step(owner, turn, job);
    }

    fn has_input(&mut self) -> bool {
        self.flush_all();
        self.has_work() || (self.wait(Some(Duration::ZERO)).is_ok() && self.has_work())
    }

    fn emit(&mut self, event: Event) {
        self.reporter.report(event, self.now());
    }

    fn unacknowledged(&mut self, connection: Handle) -> Option<u64> {
        let Slot::Open(connection) = self.slots.get(&connection)? else { return None };
        connection.unacknowledged()
    }

    fn neighbour(&mut self, address: IpAddr) -> Option<String> {
        self.neighbours.look_up(address, self.now())
    }

    fn descriptor_limit(&self) -> usize {
        self.descriptor_limit
    }
}

/// Raises the limit on descriptors as far as it goes, and returns it. The usual soft limit of 1024 exists for
/// `select`, which is not used here.
#[cfg(unix)]
fn raise_descriptor_limit() -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

#[cfg(not(unix))]
fn raise_descriptor_limit() -> usize {
    usize::MAX
}
