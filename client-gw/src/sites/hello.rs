//! The client's hello, and the link that the server's answer makes.

use std::collections::BTreeMap;
use std::sync::Arc;

use keys::PublicKey;
use shared::channel::Channel;
use shared::config::HostPort;
use shared::facts::Facts;
use shared::frame::Direction;
use shared::handshake::{
    self, Accepted, Agreed, Greeting, HandshakeError, Lineage, Notice, Offer, Opening, Welcome,
};
use shared::host::{Handle, Host};
use shared::link::{Link, LinkSetup};
use shared::lobby::Visit;
use shared::patience::Patience;
use shared::signal::Purpose;

use crate::config::Site;
use crate::established::Established;

/// The number of a [`SiteLink`](super::link::SiteLink). Numbers are not used twice.
pub(crate) type LinkId = u64;

/// A handshake with a known site.
pub(super) struct Attempt {
    pub(super) link: LinkId,
    pub(super) site: Arc<Site>,
    /// The address that was dialled, or `None` if the site has dialled in.
    pub(super) dialled: Option<HostPort>,
    pub(super) lineage: Lineage,
    /// What a server without channels takes the link to be for.
    pub(super) purpose: Purpose,
}

impl Attempt {
    /// Begins the handshake.
    pub(super) fn begin(&self, host: &mut dyn Host, connection: Handle) -> Result<Opening, HandshakeError> {
        let Self { site, lineage, purpose, .. } = self;
        let config = handshake::client_config(&site.key, &site.server_keys)?;
        let greeting = Greeting { pid: purpose.pid, lineage: *lineage, device: purpose.device.clone() };
        let mut offer = Offer::default();
        if site.patience != Patience::USUAL {
            offer.patience = Some(site.patience);
        }
        offer.wants_facts = true;
        offer.wants_units = purpose.wants_units;
        offer.wants_state = true;
        offer.takes_batches = true;
        offer.tells_origin = true;
        offer.takes_channels = true;
        let notice =
            offer.patience.map(|patience| Notice { mark: Notice::mark_of(site.key.public()), patience });
        let hello = [greeting.encode(), offer.encode()].concat();
        Opening::connect_with(host, connection, config, &hello, notice.as_ref())
    }

    /// Reads the server's hello. Returns the link, and the facts of its one device if it has no channels.
    pub(super) fn establish<T>(
        &self,
        host: &mut dyn Host,
        visit: &Visit<T>,
        agreed: &Agreed,
    ) -> Result<(Established, Option<Facts>), HandshakeError> {
        let (Welcome { mode, clock, mut levels }, extensions) = Welcome::split(&agreed.hello)?;
        let accepted = Accepted::decode(extensions)?;
        let has_channels = accepted.instance.is_some();
        if !has_channels && self.dialled.is_none() {
            return Err(HandshakeError::BadHello);
        }
        let now = host.now();
        let pinned = self.site.server_keys.iter().find(|key| key.spki() == agreed.peer_key());
        let peer_key =
            pinned.ok_or_else(|| HandshakeError::UnknownKey(PublicKey::fingerprint_of(agreed.peer_key())))?;
        let (to_server, to_client) = agreed.chains()?;
        let setup = LinkSetup {
            sends: Direction::ToServer,
            own_key: self.site.key.clone(),
            peer_key: peer_key.clone(),
            device: if has_channels { String::new() } else { self.purpose.device.to_string() },
            mode,
            to_server,
            to_client,
        };
        let mut link = Link::new(visit.connection, setup, now);
        link.set_patience(host, accepted.patience.unwrap_or(Patience::USUAL));
        link.take_batches(accepted.takes_batches);
        if has_channels {
            link.take_channels();
        }
        link.receive(&agreed.rest);
        levels.sort_unstable();
        let established = Established {
            connection: visit.connection,
            link,
            site: self.site.clone(),
            dialled: self.dialled.clone(),
            peer: self.dialled.as_ref().map_or_else(|| visit.peer.to_string(), ToString::to_string),
            instance: accepted.instance,
            attempt: self.lineage.attempt,
            levels,
            takes_origin: accepted.takes_origin,
            clocks: (clock, now),
            news: None,
            clock_ahead_seconds: None,
            channels: BTreeMap::new(),
            last_channel: Channel::LINK,
            outstanding: 0,
            is_retiring: false,
        };
        Ok((established, if has_channels { None } else { Some(accepted.facts.unwrap_or_default()) }))
    }
}

/// Whether a server without channels has refused the one device that the hello names. These are its words.
pub(super) fn is_about_one_device(error: &HandshakeError) -> bool {
    let HandshakeError::Refused(reason) = error else { return false };
    reason.starts_with("there is no device ") || reason.starts_with("a route to device ")
}
