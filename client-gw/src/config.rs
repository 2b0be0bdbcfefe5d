//! `client.toml`.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use files::{FileError, Interval, List, Name, Network, Number, Place, Source, Spanned, Text};
use keys::{PrivateKey, PublicKey};
use protocols::{Level, Protocol};
use serde::Deserialize;
use shared::config::{self, HostPort, ListenText, Outputs, OutputsText, Syslog};
use shared::gateway::Loaded;
use shared::listeners::Port;

/// Longer than a device's default, so that the server's verdict comes first.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigText {
    key: Spanned<String>,
    events: Option<Spanned<String>>,
    syslog: Option<Text<Syslog>>,
    console: Option<ListenText>,
    console_token: Option<Spanned<String>>,
    route: Spanned<Vec<RouteText>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
struct RouteText {
    listen: ListenText,
    server: Spanned<List<Text<HostPort>>>,
    server_key: Spanned<List<String>>,
    device: Name,
    level: Option<Number<0, 255>>,
    bind: Option<Spanned<Text<IpAddr>>>,
    allow_from: Option<List<Text<Network>>>,
    timeout: Option<Spanned<Text<Interval>>>,
    protocol: Option<Spanned<Text<Protocol>>>,
}

pub struct Route {
    pub(crate) listen: SocketAddr,
    pub(crate) place: Place,
    pub(crate) key: PrivateKey,
    pub(crate) servers: Vec<HostPort>,
    pub(crate) server_keys: Vec<PublicKey>,
    pub(crate) device: Name,
    pub(crate) level: Option<Level>,
    pub(crate) bind: Option<IpAddr>,
    allow_from: Option<Vec<Network>>,
    pub(crate) timeout: Duration,
    pub(crate) protocol: Protocol,
}

impl Route {
    pub(crate) fn port(&self) -> Port {
        (self.listen, self.protocol.transport())
    }

    /// Without `allow_from` only loopback is let in, whatever a firewall rule redirects here.
    pub(crate) fn admits(&self, source: IpAddr) -> bool {
        match &self.allow_from {
            Some(networks) => networks.iter().any(|network| network.contains(source)),
            None => source.is_loopback(),
        }
    }

    fn new(source: &Source, key: &PrivateKey, text: RouteText) -> Result<Self, FileError> {
        let listen = config::listen_address(&text.listen);
        if text.allow_from.is_none() && !config::is_loopback(listen) {
            let cause = "whoever reaches this port acts in the route's role; name the HMIs in `allow_from`";
            return Err(source.error(&text.listen, cause));
        }
        let servers = text.server.get_ref().clone().into_values();
        if servers.is_empty() {
            return Err(source.error(&text.server, "the list names no server"));
        }
        if let Some(bind) = &text.bind
            && servers
                .iter()
                .filter_map(HostPort::literal)
                .any(|server| server.is_ipv4() != bind.get_ref().0.is_ipv4())
        {
            return Err(source.error(bind, "`bind` and `server` must both be IPv4, or both IPv6"));
        }
        if let Some(protocol) =
            text.protocol.as_ref().filter(|protocol| protocol.get_ref().0.is_serial_line())
        {
            return Err(source
                .error(protocol, "HMIs reach a serial device with \"modbus\"; RTU is set in server.toml"));
        }
        Ok(Self {
            listen,
            place: source.place(&text.listen),
            key: key.clone(),
            servers,
            server_keys: source.follow_all(&text.server_key, PublicKey::load)?,
            device: text.device,
            level: text.level.map(|Number(level)| Level(level as u8)),
            bind: text.bind.map(|bind| bind.into_inner().0),
            allow_from: text.allow_from.map(List::into_values),
            timeout: config::timeout(source, text.timeout, DEFAULT_TIMEOUT)?,
            protocol: text.protocol.map(|protocol| protocol.into_inner().0).unwrap_or_default(),
        })
    }
}

pub(crate) fn load(source: &Source) -> Result<Loaded<Vec<Arc<Route>>>, FileError> {
    let ConfigText { key, events, syslog, console, console_token, route } = source.parse()?;
    if route.get_ref().is_empty() {
        return Err(source.error(&route, "there is no [[route]]"));
    }
    let key = source.follow(&key, PrivateKey::load)?;
    let (mut routes, mut ports) = (Vec::new(), BTreeSet::new());
    for text in route.into_inner() {
        let route = Route::new(source, &key, text)?;
        if !ports.insert(route.port()) {
            return Err(route.place.error(format!("another route listens on {} too", route.listen)));
        }
        routes.push(Arc::new(route));
    }
    let listed: Vec<String> =
        routes.iter().take(8).map(|route| format!("{} to {}", route.listen, route.device)).collect();
    Ok(Loaded {
        summary: format!(
            "{} route(s): {}; key {}",
            routes.len(),
            listed.join(", "),
            key.public().fingerprint()
        ),
        settings: routes,
        outputs: Outputs::new(source, OutputsText { events, syslog, console, console_token })?,
        warnings: Vec::new(),
    })
}
