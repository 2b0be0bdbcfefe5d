//! Reads a client's hello, and answers it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use protocols::{Level, LevelChoice};
use shared::channel::Channel;
use shared::event::{Code, Event, Kind};
use shared::frame::Direction;
use shared::handshake::{Accepted, Agreed, Greeting, HandshakeError, Offer, Welcome};
use shared::host::Host;
use shared::link::{Link, LinkSetup};
use shared::lobby::Visit;
use shared::patience::Patience;
use shared::signal::Purpose;

use super::channel::ChannelEnd;
use super::{LinkSession, levels, origin};
use crate::config::Settings;
use crate::request::{ChannelId, Credential, Door, Identity};

impl LinkSession {
    /// Answers the client's hello. `no_room` says why there is no room for the link, if there is none.
    pub(crate) fn open(
        host: &mut dyn Host,
        settings: &Settings,
        instance: u64,
        visit: &Visit<Door>,
        mut agreed: Agreed,
        no_room: impl FnOnce(&Identity) -> Option<Event>,
    ) -> Result<Self, Box<Event>> {
        let session = Self::accept(host, settings, visit, &agreed).and_then(|session| {
            match no_room(&session.identity) {
                Some(event) => Err(session.identity.about(event).into()),
                None => Ok(session),
            }
        });
        let hello = match &session {
            Ok(session) => session.welcome(host.now(), instance),
            Err(event) => Welcome::refusal(&event.reason),
        };
        agreed.send_hello(host, visit.connection, &hello);
        let mut session = session?;
        session.tell_site(host, settings);
        Ok(session)
    }

    fn welcome(&self, now: Duration, instance: u64) -> Vec<u8> {
        let welcome = Welcome { mode: self.link.mode(), clock: now, levels: self.levels.clone() };
        let mut accepted = Accepted::default();
        accepted.patience = self.offer.patience;
        accepted.takes_batches = self.offer.takes_batches;
        accepted.takes_origin = self.offer.tells_origin;
        if self.offer.takes_channels {
            accepted.instance = Some(instance);
        } else if self.offer.wants_facts {
            accepted.facts = self.channels.get(&Channel::LINK).map(|end| end.facts.clone());
        }
        [welcome.encode(), accepted.encode()].concat()
    }

    fn accept(
        host: &mut dyn Host,
        settings: &Settings,
        visit: &Visit<Door>,
        agreed: &Agreed,
    ) -> Result<Self, Box<Event>> {
        let &Visit { connection, peer, .. } = visit;
        let whitelist = &settings.whitelist;
        // The settings may have changed since the handshake began.
        let unknown = || {
            whitelist.explain(&HandshakeError::UnknownKey(keys::PublicKey::fingerprint_of(agreed.peer_key())))
        };
        let (name, peer_key) = whitelist.owner(agreed.peer_key()).ok_or_else(unknown)?.clone();
        let failed = |error| Event::from(&error).client(&name);
        let (Greeting { pid, lineage, device }, extensions) =
            Greeting::split(&agreed.hello).map_err(failed)?;
        let mut offer = Offer::decode(extensions);
        offer.takes_channels &= settings.takes_channels;
        let (to_server, to_client) = agreed.chains().map_err(failed)?;
        let credential =
            Credential::Key { client: peer_key.fingerprint(), server: settings.key.public().fingerprint() };
        let origin = origin(host, settings, &name, peer);
        let misplaced = whitelist.policy.client(&name).and_then(|client| client.check_origin(origin).err());
        let identity = Arc::new(Identity { name, peer, credential, lineage: Some(lineage), misplaced });
        let setup = LinkSetup {
            sends: Direction::ToClient,
            own_key: settings.key.clone(),
            peer_key,
            device: if offer.takes_channels { String::new() } else { device.to_string() },
            mode: settings.sign,
            to_server,
            to_client,
        };
        let mut link = Link::new(connection, setup, host.now());
        link.set_patience(host, offer.patience.unwrap_or(Patience::USUAL));
        link.take_batches(offer.takes_batches);
        link.receive(&agreed.rest);
        let mut channels = BTreeMap::new();
        if offer.takes_channels {
            link.take_channels();
        } else {
            // Each request of such a link acts in the Level that it states.
            let choice = LevelChoice::Fixed(Level::default());
            let purpose = Purpose { device, pid, wants_units: offer.wants_units };
            let end = ChannelEnd::new(settings, &identity, ChannelId::whole(connection), purpose, choice)?;
            let variant = &end.facts.variant;
            if !offer.wants_facts && (variant.takes_any_length || variant.wide().len() > 0) {
                let reason = "the client gateway is too old to learn `wide` and `relax`, and will drop replies of another size; upgrade it";
                host.emit(end.binding.sender.about(Event::new(Kind::Warning, Code::OldClient, reason)));
            }
            channels.insert(Channel::LINK, end);
        }
        Ok(Self {
            connection,
            link,
            levels: levels(settings, &identity.name),
            identity,
            offer,
            channels,
            opened: 0,
            outstanding: 0,
            next_look: Duration::ZERO,
            told_clock: Duration::ZERO,
            open_until: None,
        })
    }
}
