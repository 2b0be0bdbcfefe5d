//! Holds the sites' links to new settings.

use std::sync::Arc;

use shared::handshake::Notice;
use shared::host::Host;
use shared::link::Ending;
use shared::lobby::Lobby;

use super::Sites;
use super::hello::Attempt;
use super::link::{SiteLink, dialler_for};
use crate::config::Site;
use crate::uplink::{Sharing, Uplink, Uplinks};

const UNPINNED: &str = "the server's key is no longer pinned";

impl Sites {
    /// Puts new sites in force. The uplinks must have their new routes already.
    pub(crate) fn configure(&mut self, host: &mut dyn Host, uplinks: &mut Uplinks, sites: &[Arc<Site>]) {
        for (id, link) in &mut self.links {
            link.is_kept = false;
            if let Some(site) = link.successor(uplinks, sites) {
                link.adopt(host, uplinks, &mut self.lobby, site);
            }
            link.release_strays(host, uplinks, sites);
            self.pending.push(*id);
        }
        self.callers.clear();
        for site in sites.iter().filter(|site| site.dials_in()) {
            let id =
                self.shared_link(site).unwrap_or_else(|| self.start_link(site, Sharing::Shared, host.now()));
            self.callers.extend(site.server_keys.iter().map(|key| (Notice::mark_of(key), id)));
            if let Some(link) = self.links.get_mut(&id) {
                link.is_kept = true;
            }
        }
    }
}

fn is_current(uplink: &Uplink, sites: &[Arc<Site>]) -> bool {
    sites.iter().any(|site| Arc::ptr_eq(site, &uplink.route.site))
}

impl SiteLink {
    /// Returns the new site that this link is to go on with: that of its name, or else one of its uplinks'.
    fn successor(&self, uplinks: &Uplinks, sites: &[Arc<Site>]) -> Option<Arc<Site>> {
        let namesake = sites.iter().find(|site| site.name.is_some() && site.name == self.site.name);
        if let Some(site) = namesake.filter(|site| !site.dials_in() || self.sharing == Sharing::Shared) {
            return Some(site.clone());
        }
        let members = self.members.iter().filter_map(|id| uplinks.all.get(id));
        let mut wanted = members
            .filter(|uplink| is_current(uplink, sites))
            .map(|uplink| &uplink.route.site)
            .filter(|site| !site.dials_in());
        let needs_no_new_link = |site: &&Arc<Site>| {
            self.up.first().is_some_and(|up| up.suits(site) && up.site.patience == site.patience)
        };
        wanted.clone().find(needs_no_new_link).or(wanted.next()).cloned()
    }

    fn adopt(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        lobby: &mut Lobby<Option<Attempt>>,
        site: Arc<Site>,
    ) {
        let old = std::mem::replace(&mut self.site, site.clone());
        match &mut self.dialler {
            Some(dialler) if old == site => dialler.hurry(),
            Some(dialler)
                if !self.up.is_empty()
                    && let Some(next) = dialler_for(&site) =>
            {
                dialler.redirect(host, next)
            }
            dialler => {
                if let Some(dialler) = dialler {
                    dialler.hang_up(host);
                    dialler.connection().and_then(|connection| lobby.close(host, connection));
                }
                *dialler = dialler_for(&site);
            }
        }
        // A session that has state would lose it with the link, which another `timeout` is not worth.
        let holds_state = self.members.iter().filter_map(|id| uplinks.all.get(id)).any(Uplink::holds_state);
        for index in (0..self.up.len()).rev() {
            match self.up.get_mut(index) {
                Some(up) if up.is_trusted_by(&site) => {
                    up.is_retiring |= !up.suits(&site) || (up.site.patience != site.patience && !holds_state)
                }
                _ => self.end(host, uplinks, index, &Ending::Other(UNPINNED.to_owned())),
            }
        }
        self.expect_call(host.now());
    }

    /// Sends away the uplinks whose routes now lead elsewhere. Each finishes its requests first.
    fn release_strays(&mut self, host: &mut dyn Host, uplinks: &mut Uplinks, sites: &[Arc<Site>]) {
        for id in &self.members {
            let Some(uplink) = uplinks.all.get_mut(id) else { continue };
            if Arc::ptr_eq(&uplink.route.site, &self.site) || !is_current(uplink, sites) {
                continue;
            }
            uplink.transfer = Some(Sharing::Shared);
            let Some(up) = self.up.first_mut() else { continue };
            if !up.is_trusted_by(&uplink.route.site) {
                uplink.close_channel(host, &mut uplinks.totals, up, UNPINNED);
            } else if !(uplink.holds_state() && up.suits(&uplink.route.site)) {
                uplink.retire(up);
            }
        }
    }
}
