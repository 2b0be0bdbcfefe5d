//! Public items that are superseded, and kept for programs written against an earlier release.

#![allow(deprecated)]

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::ClientConfig;

use crate::advisory::Advisory;
use crate::chain::Syn;
use crate::channel::Channel;
use crate::control::Control;
use crate::conversation::{Answer, Conversation, Request};
use crate::event::{Event, Kind, TimedRole};
use crate::frame::{self, Fault, Layout, Tid};
use crate::handshake::{Agreed, Greeting, HandshakeError, Opening, Welcome};
use crate::host::{Done, Handle, Host};
use crate::link::{Ending, Link, LinkSetup};
use crate::provenance::Provenance;

/// Declares the superseded methods of `Host`. They must stay in the trait, where a program may implement them.
macro_rules! superseded_host_methods {
    () => {
        /// Opens a connection with no special settings.
        #[deprecated(note = "use `dial_tuned`")]
        fn dial(&mut self, endpoint: &Endpoint) -> Handle {
            self.dial_tuned(endpoint, Tuning::default())
        }
    };
}
pub(crate) use superseded_host_methods;

/// Which role is held for a time, and why.
#[deprecated(note = "use `TimedRole`")]
pub type Term = TimedRole;

/// All that key agreement settles.
#[deprecated(note = "use `LinkSetup`")]
pub type Terms = LinkSetup;

/// Checks the Syn and the lengths of a frame that is not signed in a batch.
#[deprecated(note = "use `Link::next_frame` or `Synced::whole`")]
pub fn measure(input: &[u8], expected: Syn, signature_len: usize) -> Result<Option<Layout>, Fault> {
    frame::find_layout(input, expected, signature_len, false)
}

impl Request {
    /// Keeps the request's answer from the HMI.
    #[deprecated(note = "use `suppress_reply`")]
    pub fn forsake(&mut self) {
        self.suppress_reply();
    }
}

impl Conversation {
    /// Gives a request its answer, however long the HMI has waited.
    #[deprecated(note = "use `answer_at`")]
    pub fn answer(&mut self, number: u64, answer: Answer) -> Option<Duration> {
        self.answer_at(Duration::ZERO, number, answer)
    }
}

impl Event {
    /// Returns the events that tell of a link's end: an alert if a check failed, and the change of state.
    #[deprecated(note = "use `Ending::alert`")]
    pub fn link_ended(ending: &Ending) -> impl Iterator<Item = Self> + use<> {
        ending.alert().into_iter().chain([Self::new(Kind::LinkDown, "", ending)])
    }
}

impl Greeting {
    /// Reads a client's hello, and drops its extensions.
    #[deprecated(note = "use `split`")]
    pub fn decode(hello: &[u8]) -> Result<Self, HandshakeError> {
        Self::split(hello).map(|(greeting, _)| greeting)
    }
}

impl Welcome {
    /// Reads a server's hello, and drops its extensions.
    #[deprecated(note = "use `split`")]
    pub fn decode(hello: &[u8]) -> Result<Self, HandshakeError> {
        Self::split(hello).map(|(welcome, _)| welcome)
    }
}

impl Opening {
    /// Begins a handshake as a client that offers no extension.
    #[deprecated(note = "use `connect_with`")]
    pub fn connect(
        host: &mut dyn Host,
        connection: Handle,
        config: Arc<ClientConfig>,
        greeting: &Greeting,
    ) -> Result<Self, HandshakeError> {
        Self::connect_with(host, connection, config, &greeting.encode(), None)
    }

    /// Takes the result of a step.
    #[deprecated(note = "use `finish_step`")]
    pub fn resume(&mut self, host: &mut dyn Host, _: Done) -> Result<Option<Agreed>, HandshakeError> {
        self.finish_step(host)
    }
}

impl Link {
    /// Signs what is new frame by frame, and writes what is ready.
    #[deprecated(note = "use `flush_to`")]
    pub fn flush(&mut self, host: &mut dyn Host, nothing_else_to_do: bool) -> Result<(), Ending> {
        self.sign_singly_and_write(host, nothing_else_to_do)
    }

    /// Queues a control frame on a link without channels.
    #[deprecated(note = "use `tell`")]
    pub fn send_control(&mut self, tid: Tid, time: Duration, control: Control) {
        self.tell(Channel::LINK, tid, time, control.encode());
    }

    /// Queues an advisory on a link without channels.
    #[deprecated(note = "use `tell`")]
    pub fn send_advisory(&mut self, tid: Tid, time: Duration, advisory: Advisory) {
        self.tell(Channel::LINK, tid, time, &advisory.encode());
    }

    /// Takes the signatures that are ready.
    #[deprecated(note = "use `collect_signatures`")]
    pub fn take_signature(&mut self, _: Done) {
        self.collect_signatures();
    }
}

impl Provenance {
    /// Makes the origin of a request that is sent now, by the system's clock.
    #[deprecated(note = "use `at`")]
    pub fn now(hmi: Option<SocketAddr>) -> Self {
        Self::at(SystemTime::now(), hmi)
    }
}
