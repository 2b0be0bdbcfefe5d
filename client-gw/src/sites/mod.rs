//! The links to all sites, and which of them carries each uplink.

mod handshakes;
mod hello;
mod link;
mod policies;
mod reload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use keys::PrivateKey;
use shared::dialler::Pacer;
use shared::handshake::HandshakeError;
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::lobby::Lobby;
use shared::status::SiteStatus;
use shared::timers::{Timers, earliest};

use self::hello::{Attempt, LinkId};
use self::link::SiteLink;
use crate::config::Site;
use crate::established::{Established, UplinkId};
use crate::uplink::{Sharing, Uplink, Uplinks};

/// The gateway's side of all its sites.
#[derive(Default)]
pub(crate) struct Sites {
    links: BTreeMap<LinkId, SiteLink>,
    last_id: LinkId,
    /// The link that carries each uplink.
    carriers: BTreeMap<UplinkId, LinkId>,
    owners: BTreeMap<Handle, LinkId>,
    /// The links of the sites that dial in, by the marks of their keys.
    callers: BTreeMap<String, LinkId>,
    /// The handshakes under way. A stranger's has no attempt.
    lobby: Lobby<Option<Attempt>>,
    /// The gateway's own key, which strangers are answered with.
    pub(crate) key: Option<PrivateKey>,
    pacer: Pacer,
    pending: Vec<LinkId>,
    timers: Timers<LinkId>,
}

impl Sites {
    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    fn start_link(&mut self, site: &Arc<Site>, sharing: Sharing, now: Duration) -> LinkId {
        self.last_id += 1;
        self.links.insert(self.last_id, SiteLink::new(site.clone(), sharing, now));
        self.pending.push(self.last_id);
        self.last_id
    }

    /// Returns the link that takes all of a site's uplinks, if it has one.
    fn shared_link(&self, site: &Arc<Site>) -> Option<LinkId> {
        let is_meant = |link: &SiteLink| link.sharing == Sharing::Shared && Arc::ptr_eq(&link.site, site);
        self.links.iter().find(|(_, link)| is_meant(link)).map(|(id, _)| *id)
    }

    /// Moves an uplink to the link that it is to go to, if it is to and has no channel.
    pub(crate) fn place(&mut self, id: UplinkId, uplink: &mut Uplink, now: Duration) {
        if uplink.channel().is_some() {
            return;
        }
        let Some(sharing) = uplink.transfer.take() else { return };
        self.release(id);
        let site = &uplink.route.site;
        let shared = if sharing == Sharing::Shared { self.shared_link(site) } else { None };
        let link_id = shared.unwrap_or_else(|| self.start_link(site, sharing, now));
        let Some(link) = self.links.get_mut(&link_id) else { return };
        link.members.insert(id);
        self.carriers.insert(id, link_id);
        uplink.down_since = link.outage.as_ref().map(|outage| outage.since);
        // The new link does not end the old one, so a write that is held back there could overtake the next.
        uplink.ask_at(uplink.unsettled_until);
    }

    /// Takes an uplink off its link.
    pub(crate) fn release(&mut self, id: UplinkId) {
        if let Some(link_id) = self.carriers.remove(&id)
            && let Some(link) = self.links.get_mut(&link_id)
        {
            link.members.remove(&id);
            self.pending.push(link_id);
        }
    }

    /// Returns the link that carries an uplink's channel, if that is up.
    pub(crate) fn link_of(&self, id: UplinkId) -> Option<&Established> {
        self.links.get(self.carriers.get(&id)?)?.up.first()
    }

    /// Returns why the link that is to carry an uplink is down, if that is known.
    pub(crate) fn outage_of(&self, id: UplinkId) -> Option<&str> {
        Some(&self.links.get(self.carriers.get(&id)?)?.outage.as_ref()?.cause)
    }

    /// Returns an uplink's link for it to send on. It is flushed at the next `poll`.
    pub(crate) fn use_link_of(&mut self, id: UplinkId) -> Option<&mut Established> {
        let link_id = *self.carriers.get(&id)?;
        self.pending.push(link_id);
        self.links.get_mut(&link_id)?.up.first_mut()
    }

    /// Whether a connection is to a site, or may be.
    pub(crate) fn owns(&self, connection: Handle) -> bool {
        self.owners.contains_key(&connection) || self.lobby.owns(connection)
    }

    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        connection: Handle,
        input: Input<'_>,
    ) {
        if self.lobby.owns(connection) {
            return self.handle_guest(host, uplinks, connection, input);
        }
        let Some(&id) = self.owners.get(&connection) else { return };
        let Some(link) = self.links.get_mut(&id) else { return };
        self.pending.push(id);
        if link.dialler.as_ref().is_some_and(|dialler| dialler.is_dialling(connection)) {
            self.handle_dial(host, uplinks, id, connection, &input);
        } else {
            link.receive(host, uplinks, connection, input);
            if std::mem::take(&mut link.has_new_settings) {
                let site = link.site.clone();
                self.hurry_seekers(&site);
            }
        }
    }

    /// Has the links that look for a missing device among a site's servers dial at once.
    fn hurry_seekers(&mut self, site: &Arc<Site>) {
        for (id, link) in &mut self.links {
            if link.sharing == Sharing::Apart
                && Arc::ptr_eq(&link.site, site)
                && let Some(dialler) = &mut link.dialler
            {
                dialler.hurry();
                self.pending.push(*id);
            }
        }
    }

    /// Keeps track of the connections that a link has opened and closed.
    fn register(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.connections().eq(link.registered.iter().copied()) {
            return;
        }
        let connections = link.connections().collect();
        for old in std::mem::replace(&mut link.registered, connections) {
            self.owners.remove(&old);
        }
        self.owners.extend(link.registered.iter().map(|connection| (*connection, id)));
    }

    /// Does all that is due, and says when more will be.
    pub(crate) fn poll(&mut self, host: &mut dyn Host, uplinks: &mut Uplinks) -> Option<Duration> {
        let now = host.now();
        while let Some(visit) = self.lobby.next_overdue(host, |_| false) {
            self.take_failure(host, uplinks, &visit, &HandshakeError::TimedOut);
        }
        self.pending.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
        self.pending.sort_unstable_by(|a, b| b.cmp(a));
        self.pending.dedup();
        while let Some(id) = self.pending.pop() {
            let Some(link) = self.links.get_mut(&id) else { continue };
            if link.is_idle() {
                self.remove(host, uplinks, id);
                continue;
            }
            if let Some(next) = link.poll(host, uplinks, &mut self.pacer) {
                self.timers.wake_by(id, next);
            }
            self.register(id);
        }
        earliest([self.timers.next(), self.lobby.next_deadline()])
    }

    fn remove(&mut self, host: &mut dyn Host, uplinks: &mut Uplinks, id: LinkId) {
        let Some(mut link) = self.links.remove(&id) else { return };
        self.timers.cancel(id);
        for connection in &link.registered {
            self.owners.remove(connection);
        }
        if let Some(dialler) = link.dialler.take() {
            dialler.hang_up(host);
            dialler.connection().and_then(|connection| self.lobby.close(host, connection));
        }
        while !link.up.is_empty() {
            link.end(host, uplinks, 0, &Ending::Other("no route leads to the site any more".to_owned()));
        }
    }

    /// Returns one entry for each site, however many links it has.
    pub(crate) fn status(&self) -> Vec<SiteStatus> {
        let mut sites = BTreeMap::<String, SiteStatus>::new();
        for SiteLink { site, up: links, outage, .. } in self.links.values() {
            let address = site.servers.first().map(ToString::to_string).unwrap_or_default();
            let known_as = site.label.clone().unwrap_or(address.clone());
            let up = links.first();
            let news = up.and_then(|up| up.news.as_ref());
            let own_name = news.and_then(|news| news.name.as_ref()).map(ToString::to_string);
            let status = SiteStatus {
                id: known_as.clone(),
                name: site.label.clone().or(own_name.clone()).unwrap_or(address.clone()),
                peer: up.map_or(address, |up| up.peer.clone()),
                dials_in: site.dials_in(),
                up: up.is_some(),
                standby: links.len().saturating_sub(1),
                cause: outage.as_ref().map(|outage| outage.cause.clone()),
                own_name,
                version: news.map(|news| news.version.clone()),
                policy: news.map(|news| hex::encode(news.policy)),
                clock_ahead_seconds: up.and_then(|up| up.clock_ahead_seconds),
            };
            if sites.get(&known_as).is_none_or(|other| !other.up) {
                sites.insert(known_as, status);
            }
        }
        sites.into_values().collect()
    }
}
