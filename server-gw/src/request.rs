//! Who asks, and where the answer must go.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use files::Name;
use policy::Denial;
use protocols::Protocol;
use shared::event::Event;
use shared::frame::Header;
use shared::handshake::Lineage;
use shared::host::Handle;

/// An authenticated peer: a client on a link, or the holder of a certificate.
pub(crate) struct Sender {
    pub(crate) name: Name,
    pub(crate) peer: SocketAddr,
    pub(crate) device: Name,
    pub(crate) protocol: Protocol,
    pub(crate) credential: Credential,
    pub(crate) lineage: Option<Lineage>,
    /// Why, as things stood when it connected, it can only be refused.
    pub(crate) misplaced: Option<Denial>,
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

impl Sender {
    pub(crate) fn replaces(&self, other: &Self) -> bool {
        self.lineage.zip(other.lineage).is_some_and(|(new, old)| new.replaces(old)) && self.name == other.name
    }

    /// Adds to an event whom it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        event.peer(self.peer).client(&self.name).device(&self.device)
    }
}

/// One HMI. Its requests keep their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HmiId {
    pub(crate) connection: Handle,
    pub(crate) hmi: u16,
}

/// All that is needed to answer a request.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) connection: Handle,
    pub(crate) header: Header,
    pub(crate) signed: bool,
    /// Its place in a TLS client's conversation.
    pub(crate) number: u64,
    pub(crate) arrived: Duration,
}

impl Ticket {
    pub(crate) fn hmi(&self) -> HmiId {
        HmiId { connection: self.connection, hmi: self.header.tid.hmi() }
    }
}
