//! What the signatures of one channel are bound to.

use keys::PublicKey;

use crate::frame::{Context, Direction};

/// What ties the signatures of each side to one device.
#[derive(Clone, Copy)]
pub(super) struct Contexts {
    pub(super) own: Context,
    pub(super) peer: Context,
}

impl Contexts {
    pub(super) fn new(sends: Direction, own: &PublicKey, peer: &PublicKey, device: &str) -> Self {
        let (client, server, hears) = match sends {
            Direction::ToServer => (own, peer, Direction::ToClient),
            Direction::ToClient => (peer, own, Direction::ToServer),
        };
        Self {
            own: Context::new(client, server, device, sends),
            peer: Context::new(client, server, device, hears),
        }
    }
}
