//! Key agreement: mutual TLS 1.3 with pinned keys, one hello each way, then the chains' seeds.

mod call;
mod error;
mod extensions;
mod hello;
mod notice;
mod opening;
mod pinning;

pub use call::call;
pub(crate) use call::read_call;
pub use error::HandshakeError;
pub use extensions::{Accepted, Offer};
pub use hello::{Greeting, Lineage, Welcome};
pub use notice::Notice;
pub use opening::{Agreed, Opening, output};
pub use pinning::{client_config, server_config};

/// The reason that a server gives when it has reached a client gateway by a second address, and keeps its first link.
pub const LINKED_ALREADY: &str = "another address of this client gateway has the link";
