//! Who asks, and where the answer must go.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use policy::Denial;
use protocols::Protocol;
use shared::channel::Channel;
use shared::event::Event;
use shared::frame::Header;
use shared::handshake::Lineage;
use shared::host::Handle;

/// The way by which a connection has come.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Door {
    /// The peer has dialled this port.
    Port(SocketAddr),
    /// This server has dialled the peer.
    Call,
}

/// An authenticated peer: a client on a link, or the holder of a certificate.
pub(crate) struct Identity {
    pub(crate) name: Name,
    pub(crate) peer: SocketAddr,
    pub(crate) credential: Credential,
    pub(crate) lineage: Option<Lineage>,
    /// Why, as things stood when it connected, it can only be refused.
    pub(crate) misplaced: Option<Denial>,
}

/// A peer, and the device that one of its channels leads to.
pub(crate) struct Sender {
    pub(crate) identity: Arc<Identity>,
    pub(crate) device: Name,
    pub(crate) protocol: Protocol,
}

/// What a peer has proved itself with.
pub(crate) enum Credential {
    /// The fingerprints of the keys that made the link.
    Key { client: String, server: String },
    Certificate {
        /// The role that it names, or `None` if it names none that its port takes.
        role: Option<Name>,
        description: String,
    },
}

impl fmt::Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key { client, .. } => write!(f, "key {client}"),
            Self::Certificate { role: Some(role), description } => {
                write!(f, "certificate {description}, role {role}")
            }
            Self::Certificate { role: None, description } => write!(f, "certificate {description}, no role"),
        }
    }
}

impl Identity {
    pub(crate) fn replaces(&self, other: &Self) -> bool {
        self.lineage.zip(other.lineage).is_some_and(|(new, old)| new.replaces(old)) && self.name == other.name
    }

    /// Adds to an event whom it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        event.peer(self.peer).client(&self.name)
    }
}

impl Sender {
    /// Adds to an event whom and which device it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        self.identity.about(event).device(&self.device)
    }
}

/// One channel, from its opening to its end. A session without channels counts as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChannelId {
    pub(crate) connection: Handle,
    pub(crate) number: Channel,
    /// How many channels the link had opened before. It keeps a late answer from a later channel of the same number.
    pub(crate) serial: u64,
}

impl ChannelId {
    /// Returns the id of a session without channels.
    pub(crate) const fn whole(connection: Handle) -> Self {
        Self { connection, number: Channel::LINK, serial: 0 }
    }
}

/// One HMI. Its requests keep their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HmiId {
    pub(crate) channel: ChannelId,
    pub(crate) hmi: u16,
}

impl HmiId {
    /// The gateway itself, which reads the plant's state for its last check.
    pub(crate) const GATEWAY: Self = Self { channel: ChannelId::whole(Handle::NONE), hmi: 0 };
}

/// All that is needed to answer a request.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) channel: ChannelId,
    pub(crate) header: Header,
    pub(crate) signed: bool,
    /// Its place in a TLS client's conversation.
    pub(crate) number: u64,
    pub(crate) arrived: Duration,
}

impl Ticket {
    pub(crate) fn hmi(&self) -> HmiId {
        HmiId { channel: self.channel, hmi: self.header.tid.hmi() }
    }
}
