//! A client's routes as they are written: which of them lead to this site, and which ports are taken.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::ensure;
use keys::{PrivateKey, PublicKey};
use toml_edit::{DocumentMut, Item, Table, TableLike, Value};

use super::Config;
use super::client::Ports;
use super::draft::Draft;
use super::edit::Site;

/// A client's configuration.
pub(super) struct ClientFile {
    pub(super) draft: Draft,
    pub(super) document: DocumentMut,
}

impl ClientFile {
    pub(super) fn open(path: &std::path::Path) -> anyhow::Result<Self> {
        let draft = Draft::open(path)?;
        Ok(Self { document: draft.document()?, draft })
    }

    /// Returns the routes that lead to a device.
    pub(super) fn routes(&self) -> impl Iterator<Item = &Table> {
        self.all_routes().filter(|route| route.contains_key("device"))
    }

    /// Returns those, and the routes for the gateway's status.
    pub(super) fn all_routes(&self) -> impl Iterator<Item = &Table> {
        self.document.get("route").and_then(Item::as_array_of_tables).into_iter().flatten()
    }

    /// Returns the table of the site that a route names, if it names one.
    pub(super) fn site_of(&self, route: &Table) -> Option<&dyn TableLike> {
        self.document.get("site")?.get(route.get("site")?.as_str()?.trim())?.as_table_like()
    }

    /// Returns a route's value for a key: its site's, its own, or the file's default.
    pub(super) fn setting<'a>(&'a self, route: &'a Table, key: &str) -> Option<&'a Value> {
        match self.site_of(route) {
            Some(site) => site.get(key)?.as_value(),
            None => route.get(key).or(self.document.get(key))?.as_value(),
        }
    }

    /// Returns a route's `server`, as TOML writes it. It is empty if the site dials in.
    pub(super) fn server_of(&self, route: &Table) -> String {
        self.setting(route, "server").map(written).unwrap_or_default()
    }

    /// Returns the names by which a route's site can be meant: its own, and its servers' addresses.
    fn servers_of<'a>(&'a self, route: &'a Table) -> BTreeSet<&'a str> {
        let servers = self.setting(route, "server").map(strings).unwrap_or_default();
        servers.into_iter().chain(route.get("site").and_then(Item::as_str).map(str::trim)).collect()
    }

    /// Returns the server keys that a route accepts.
    pub(super) fn keys_of(&self, route: &Table) -> anyhow::Result<Vec<PublicKey>> {
        let names = self.setting(route, "server_key").map(strings).unwrap_or_default();
        names.into_iter().map(|name| Ok(PublicKey::load(&self.draft.source().resolve(name))?)).collect()
    }

    /// Returns the routes that lead to one site: that with this key, or of this name or address, or the only one.
    pub(super) fn routes_to_site(
        &self,
        key: Option<&PublicKey>,
        server: Option<&str>,
    ) -> anyhow::Result<Vec<&Table>> {
        let mut routes: Vec<_> = self.routes().collect();
        if let Some(server) = server {
            routes.retain(|route| self.servers_of(route).contains(server));
            let path = self.draft.path.display();
            ensure!(
                key.is_some() || !routes.is_empty(),
                "{path} has no route to a site or server `{server}`"
            );
        }
        if let Some(key) = key {
            // A key file that is not on this host tells nothing.
            routes.retain(|route| self.keys_of(route).map_or(true, |keys| keys.contains(key)));
        }
        let shares_a_server = |route: &&Table| {
            routes.iter().all(|other| !self.servers_of(other).is_disjoint(&self.servers_of(route)))
        };
        ensure!(
            routes.iter().all(shares_a_server),
            "{} has routes to several servers; say which is meant with --server HOST:PORT or --site NAME",
            self.draft.path.display()
        );
        Ok(routes)
    }

    pub(super) fn port_for_sites(&self) -> Option<SocketAddr> {
        self.document.get("listen_for_sites")?.as_str()?.trim().parse().ok()
    }

    /// Returns the ports that the client listens on, or would with its commented-out console.
    pub(super) fn ports(&self) -> Ports {
        let routes = self.all_routes().filter_map(listen_of).map(|listen| listen.port());
        let for_sites = self.port_for_sites().map(|address| address.port());
        Ports(routes.chain(for_sites).chain(console_ports(&self.draft.text)).collect())
    }
}

pub(super) fn strings(value: &Value) -> Vec<&str> {
    match value.as_array() {
        Some(list) => list.iter().filter_map(Value::as_str).map(str::trim).collect(),
        None => value.as_str().map(str::trim).into_iter().collect(),
    }
}

/// Returns a value as it is written, without a comment after it.
pub(super) fn written(value: &Value) -> String {
    value.clone().decorated("", "").to_string()
}

pub(super) fn listen_of(table: &Table) -> Option<SocketAddr> {
    table.get("listen")?.as_str()?.trim().parse().ok()
}

/// Returns the port of each `console` line. `init` writes that line as a comment, to be turned on later.
fn console_ports(text: &str) -> impl Iterator<Item = u16> {
    text.lines().filter_map(|line| {
        let value = line
            .trim_start_matches(['#', ' ', '\t'])
            .strip_prefix("console")?
            .trim_start()
            .strip_prefix('=')?;
        Some(value.split(['"', '\'']).nth(1)?.trim().parse::<SocketAddr>().ok()?.port())
    })
}

/// Returns the ports that a client's routes have had. An HMI may still write to one, and must not reach another device.
pub(super) fn former_ports(config: &Config) -> BTreeSet<u16> {
    let mut ports = BTreeSet::new();
    for text in super::history::past_configurations(config) {
        let document: DocumentMut = text.parse().unwrap_or_default();
        let routes = document.get("route").and_then(Item::as_array_of_tables).into_iter().flatten();
        ports.extend(routes.filter_map(listen_of).map(|listen| listen.port()));
    }
    ports
}

/// Returns the ports that are taken where the whole site is on one host.
pub(super) fn local_ports(site: &Site) -> anyhow::Result<Ports> {
    let mut ports = Ports::default();
    for config in &site.clients {
        ports.0.extend(ClientFile::open(&config.path)?.ports().0);
        ports.0.extend(former_ports(config));
    }
    // A client that is named alone may share its host with the others of its folder.
    if let (None, [client]) = (&site.server, &site.clients[..]) {
        for other in client.neighbours() {
            ports.0.extend(ClientFile::open(&other.path).map(|file| file.ports().0).unwrap_or_default());
            ports.0.extend(former_ports(&other));
        }
    }
    if let Some(server) = &site.server {
        let draft = Draft::open(&server.path)?;
        let document = draft.document()?;
        let devices = document
            .get("device")
            .and_then(Item::as_table_like)
            .into_iter()
            .flat_map(|devices| devices.iter());
        let addresses = devices.filter_map(|(_, device)| device.get("address")?.as_value()).flat_map(strings);
        let tls_ports = document
            .get("tls")
            .and_then(Item::as_array_of_tables)
            .into_iter()
            .flatten()
            .filter_map(listen_of);
        let addresses =
            addresses.filter_map(|address| address.parse().ok()).chain(tls_ports).chain(listen_of(&document));
        ports.0.extend(addresses.map(|address: SocketAddr| address.port()).chain(console_ports(&draft.text)));
    }
    Ok(ports)
}

/// Returns the public half of the key that a server's configuration names.
pub(super) fn server_key(config: &Draft) -> anyhow::Result<PublicKey> {
    #[derive(serde::Deserialize)]
    struct Named {
        key: files::Spanned<String>,
    }
    let source = config.source();
    Ok(PrivateKey::named(&source, &source.parse::<Named>()?.key)?.public().clone())
}
