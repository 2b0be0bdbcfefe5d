//! The sites that routes lead to: `[site.NAME]` tables, and the servers that routes name themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use files::{FileError, Interval, List, Name, Source, Spanned, Text};
use keys::{PrivateKey, PublicKey};
use serde::Deserialize;
use shared::config::{self, HostPort, forbid};
use shared::event::Event;
use shared::patience::Patience;

use super::{RouteText, ServersText};

/// A route's default `timeout` is longer than a device's, so that the server's verdict comes first.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

type BindText = Option<Spanned<Text<IpAddr>>>;

/// A `[site.NAME]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as [site.north]")]
pub(super) struct SiteText {
    server_key: Spanned<List<String>>,
    server: Option<ServersText>,
    key: Option<Spanned<String>>,
    bind: BindText,
    timeout: Option<Spanned<Text<Interval>>>,
}

/// A server gateway, or several that stand in for each other, and how it is reached. Its routes share one link.
#[derive(PartialEq)]
pub(crate) struct Site {
    /// The name of its table, if it has one.
    pub(crate) name: Option<Name>,
    /// What events and metrics call it. A site without a name needs a label only if another has a device of the same
    /// name, and then goes by its first address.
    pub(crate) label: Option<String>,
    /// The key by which it knows this gateway.
    pub(crate) key: PrivateKey,
    /// Its addresses, or none if it dials in.
    pub(crate) servers: Vec<HostPort>,
    pub(crate) server_keys: Vec<PublicKey>,
    pub(crate) bind: Option<IpAddr>,
    pub(crate) patience: Patience,
}

impl Site {
    pub(crate) fn dials_in(&self) -> bool {
        self.servers.is_empty()
    }

    /// Whether `next` stands for the same plant. That takes a key or an address in common, and no other name.
    pub(crate) fn is_same_plant(&self, next: &Self) -> bool {
        let is_renamed = self.name.is_some() && next.name.is_some() && self.name != next.name;
        let shares_key = self.server_keys.iter().any(|key| next.server_keys.contains(key));
        !is_renamed && (shares_key || self.servers.iter().any(|server| next.servers.contains(server)))
    }

    /// Adds to an event which site it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        Event { site: self.label.clone(), ..event }
    }
}

/// The sites of a configuration that is being read.
pub(super) struct SiteList<'a> {
    source: &'a Source,
    key: &'a PrivateKey,
    sites: Vec<Site>,
    /// For each named site, its index and its `timeout`.
    named: BTreeMap<Name, (usize, Duration)>,
    /// The sites share one copy of each key, so that a batch's signature is checked once for all its links.
    server_keys: BTreeMap<Vec<u8>, PublicKey>,
    /// The sites that have a device of each name.
    devices: BTreeMap<Name, BTreeSet<usize>>,
}

impl<'a> SiteList<'a> {
    /// Reads the named sites. `takes_calls` says whether there is a port for those that dial in.
    pub(super) fn new(
        source: &'a Source,
        key: &'a PrivateKey,
        tables: BTreeMap<Name, SiteText>,
        takes_calls: bool,
    ) -> Result<Self, FileError> {
        let mut list = Self {
            source,
            key,
            sites: Vec::new(),
            named: BTreeMap::new(),
            server_keys: BTreeMap::new(),
            devices: BTreeMap::new(),
        };
        let mut callers = BTreeMap::new();
        for (name, text) in tables {
            let timeout = config::timeout(source, text.timeout, DEFAULT_TIMEOUT)?;
            let mut site = list.read(text.server.as_ref(), &text.server_key, &text.bind, timeout)?;
            if site.dials_in() && !takes_calls {
                let cause =
                    format!("site {name} has no `server`, so it dials in; that needs `listen_for_sites`");
                return Err(source.error(&text.server_key, cause));
            }
            forbid(source, &text.bind, site.dials_in(), "this setting is for a site that has a `server`")?;
            for key in site.server_keys.iter().filter(|_| site.dials_in()) {
                if let Some(other) =
                    callers.insert(key.spki().to_vec(), name.clone()).filter(|other| *other != name)
                {
                    let cause = format!("duplicate key: sites {other} and {name} could not be told apart");
                    return Err(source.error(&text.server_key, cause));
                }
            }
            if let Some(key) = &text.key {
                site.key = PrivateKey::named(source, key)?;
            }
            site.label = Some(name.to_string());
            site.name = Some(name.clone());
            list.named.insert(name, (list.sites.len(), timeout));
            list.sites.push(site);
        }
        Ok(list)
    }

    fn read(
        &mut self,
        server: Option<&ServersText>,
        server_key: &Spanned<List<String>>,
        bind_text: &BindText,
        timeout: Duration,
    ) -> Result<Site, FileError> {
        let servers = server.map(|server| server.get_ref().clone().into_values()).unwrap_or_default();
        if let Some(server) = server
            && servers.is_empty()
        {
            return Err(self.source.error(server, "the list names no server"));
        }
        let bind = bind_text.as_ref().map(|bind| bind.get_ref().0);
        let is_mixed = |server: &HostPort| {
            server.literal().zip(bind).is_some_and(|(far, near)| far.is_ipv4() != near.is_ipv4())
        };
        let cause = "`bind` and `server` must both be IPv4, or both IPv6";
        forbid(self.source, bind_text, servers.iter().any(is_mixed), cause)?;
        let mut server_keys = self.source.follow_all(server_key, PublicKey::load)?;
        for key in &mut server_keys {
            *key = self.server_keys.entry(key.spki().to_vec()).or_insert(key.clone()).clone();
        }
        Ok(Site {
            name: None,
            label: None,
            key: self.key.clone(),
            servers,
            server_keys,
            bind,
            patience: Patience::of(timeout),
        })
    }

    /// Finds or adds a route's site. Returns its index, and the route's `timeout`.
    pub(super) fn take_route(&mut self, route: &RouteText) -> Result<(usize, Duration), FileError> {
        let (index, timeout) = match &route.site {
            Some(name) => self.named_site(route, name)?,
            None => self.own_site(route)?,
        };
        self.devices.entry(route.device(self.source)?).or_default().insert(index);
        Ok((index, timeout))
    }

    fn named_site(
        &mut self,
        route: &RouteText,
        name: &Spanned<Name>,
    ) -> Result<(usize, Duration), FileError> {
        let source = self.source;
        let cause = "a route with a `site` takes this setting from the site's table";
        forbid(source, &route.server, true, cause)?;
        forbid(source, &route.server_key, true, cause)?;
        forbid(source, &route.bind, true, cause)?;
        let missing = || source.error(name, format!("there is no [site.{}]", name.get_ref()));
        let &(index, default) = self.named.get(name.get_ref()).ok_or_else(missing)?;
        let timeout = config::timeout(source, route.timeout.clone(), default)?;
        // The one link waits as long as the most patient of its routes.
        if let Some(site) = self.sites.get_mut(index)
            && Patience::of(timeout).milliseconds() > site.patience.milliseconds()
        {
            site.patience = Patience::of(timeout);
        }
        Ok((index, timeout))
    }

    fn own_site(&mut self, route: &RouteText) -> Result<(usize, Duration), FileError> {
        let source = self.source;
        let missing = |key| {
            source.error(
                &route.listen,
                format!("missing key `{key}`, in the route or above the first table; or name a `site`"),
            )
        };
        let server = route.server.as_ref().ok_or_else(|| missing("server"))?;
        let server_key = route.server_key.as_ref().ok_or_else(|| missing("server_key"))?;
        let timeout = config::timeout(source, route.timeout.clone(), DEFAULT_TIMEOUT)?;
        let site = self.read(Some(server), server_key, &route.bind, timeout)?;
        let index = self.sites.iter().position(|known| *known == site).unwrap_or(self.sites.len());
        if index == self.sites.len() {
            self.sites.push(site);
        }
        Ok((index, timeout))
    }

    /// Returns the sites, by their indices.
    pub(super) fn finish(mut self) -> Vec<Site> {
        let mut ambiguous = BTreeSet::new();
        for indices in self.devices.values() {
            let sites = indices.iter().filter_map(|index| self.sites.get(*index));
            let places: BTreeSet<_> = sites.map(|site| (&site.name, site.servers.first())).collect();
            if places.len() > 1 {
                ambiguous.extend(places.into_iter().filter_map(|(_, address)| address.cloned()));
            }
        }
        for site in self.sites.iter_mut().filter(|site| site.label.is_none()) {
            site.label =
                site.servers.first().filter(|address| ambiguous.contains(address)).map(ToString::to_string);
        }
        self.sites
    }
}
