//! `client.toml`.

mod site;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use files::{FileError, Interval, List, Name, Network, Number, Place, Scalar, Source, Spanned, Text};
use keys::PrivateKey;
use protocols::{EchoSetting, LevelChoice, Protocol, Transport, UnitId};
use serde::Deserialize;
use shared::config::{self, HostPort, Listen, ListenText, Outputs, OutputsText, Syslog, forbid};
use shared::conversation::{OnFailure, Pipelining};
use shared::event::Event;
use shared::gateway::Loaded;
use shared::host::{Endpoint, Parity, Tuning};
use shared::listeners::Port;
use shared::serial::PortText;
use shared::signal::Purpose;

pub(crate) use self::site::Site;
use self::site::{SiteList, SiteText};
pub(crate) use self::status::StatusRoute;

type ServersText = Spanned<List<Text<HostPort>>>;

/// `client.toml` as the file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigText {
    key: Spanned<String>,
    events: Option<Spanned<String>>,
    syslog: Option<Text<Syslog>>,
    console: Option<ListenText>,
    console_token: Option<Spanned<String>>,
    server: Option<ServersText>,
    server_key: Option<Spanned<List<String>>>,
    listen_for_sites: Option<ListenText>,
    #[serde(default)]
    site: BTreeMap<Name, SiteText>,
    route: Spanned<Vec<RouteText>>,
}

/// A `[[route]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
struct RouteText {
    listen: Spanned<String>,
    site: Option<Spanned<Name>>,
    server: Option<ServersText>,
    server_key: Option<Spanned<List<String>>>,
    device: Option<Name>,
    #[serde(default)]
    status: bool,
    level: Option<Text<LevelChoice>>,
    bind: Option<Spanned<Text<IpAddr>>>,
    allow_from: Option<Spanned<List<Text<Network>>>>,
    timeout: Option<Spanned<Text<Interval>>>,
    protocol: Option<Text<Protocol>>,
    on_failure: Option<Spanned<FailureText>>,
    pipelining: Option<Spanned<bool>>,
    units: Option<Spanned<List<Scalar>>>,
    echo: Option<Spanned<bool>>,
    baud: Option<Spanned<Number<50, 4_000_000>>>,
    parity: Option<Spanned<Parity>>,
    stop_bits: Option<Spanned<Number<1, 2>>>,
    data_bits: Option<Spanned<Number<7, 8>>>,
}

/// The values of `on_failure`.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
enum FailureText {
    Exception,
    Silence,
    Close,
    Refuse,
}

files::any_case!(FailureText);

/// All that a client gateway runs with.
pub struct Settings {
    pub(crate) key: PrivateKey,
    /// What the status page calls this gateway: its key file's name. A token's address may hold a PIN, and gives none.
    pub(crate) name: Option<String>,
    /// The port for sites that dial in, and where the file names it.
    pub(crate) port_for_sites: Option<(SocketAddr, Place)>,
    pub(crate) sites: Vec<Arc<Site>>,
    pub(crate) routes: Vec<Arc<Route>>,
    pub(crate) status_routes: Vec<StatusRoute>,
}

/// Where HMIs reach a route.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Entrance {
    Socket(Port),
    /// A serial port's path.
    Serial(String),
}

impl fmt::Display for Entrance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket((address, _)) => address.fmt(f),
            Self::Serial(path) => path.fmt(f),
        }
    }
}

/// A port for HMIs, and the device that their requests go to.
pub(crate) struct Route {
    pub(crate) listen: Entrance,
    pub(crate) serial_port: Option<(Endpoint, Tuning)>,
    pub(crate) place: Place,
    pub(crate) site: Arc<Site>,
    pub(crate) device: Name,
    pub(crate) level: LevelChoice,
    allow_from: Option<Vec<Network>>,
    pub(crate) timeout: Duration,
    pub(crate) protocol: Protocol,
    pub(crate) on_failure: OnFailure,
    /// The port takes no connection while the site or the device is away.
    pub(crate) refuses_in_outage: bool,
    pub(crate) pipelining: Pipelining,
    /// The units that are the gateway's on a serial line, if the settings say.
    pub(crate) units: Option<BTreeSet<UnitId>>,
    pub(crate) echo: EchoSetting,
}

impl Route {
    /// Returns what the route's channel is for.
    pub(crate) fn purpose(&self) -> Purpose {
        Purpose {
            device: self.device.clone(),
            pid: self.protocol.dialect().pid(),
            wants_units: self.serial_port.is_some(),
        }
    }

    /// Adds to an event which site and device it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        self.site.about(event).device(&self.device)
    }

    /// Whether an HMI's connection can go on under `next`, which has the same entrance.
    pub(crate) fn is_continued_by(&self, next: &Self) -> bool {
        self.site.is_same_plant(&next.site)
            && self.device == next.device
            && self.protocol == next.protocol
            && self.serial_port == next.serial_port
            && self.echo == next.echo
    }

    /// Whether an HMI may connect from this address.
    pub(crate) fn admits(&self, source: IpAddr) -> bool {
        admits(self.allow_from.as_deref(), source)
    }

    fn new(source: &Source, text: RouteText, site: Arc<Site>, timeout: Duration) -> Result<Self, FileError> {
        let protocol = text.protocol.as_ref().map(|Text(protocol)| *protocol).unwrap_or_default();
        text.check_combination(source, protocol)?;
        let RouteText { baud, parity, stop_bits, data_bits, .. } = &text;
        let serial_port =
            PortText { baud, parity, stop_bits, data_bits }.load(source, protocol, text.listen.get_ref())?;
        let listen = match &serial_port {
            Some((endpoint, _)) => Entrance::Serial(endpoint.to_string()),
            None => Entrance::Socket(text.port(source, protocol)?),
        };
        Ok(Self {
            listen,
            serial_port,
            place: source.place(&text.listen),
            site,
            device: text.device(source)?,
            level: text.level.map(|Text(choice)| choice).unwrap_or_default(),
            allow_from: text.allow_from.map(|networks| networks.into_inner().into_values()),
            timeout,
            protocol,
            on_failure: match text.on_failure.as_ref().map(Spanned::get_ref) {
                None | Some(FailureText::Exception) => OnFailure::Exception,
                Some(FailureText::Silence) => OnFailure::Silence,
                Some(FailureText::Close | FailureText::Refuse) => OnFailure::Close,
            },
            refuses_in_outage: text.on_failure.is_some_and(|choice| *choice.get_ref() == FailureText::Refuse),
            pipelining: match text.pipelining.map(Spanned::into_inner) {
                None => Pipelining::Detect,
                Some(true) => Pipelining::Always,
                Some(false) => Pipelining::Never,
            },
            units: text.units.map(|text| units(source, &text)).transpose()?,
            echo: text.echo.map(Spanned::into_inner).into(),
        })
    }
}

/// Whether an HMI may connect from `source`. Without `allow_from` only loopback may, whatever a firewall rule redirects
/// here.
fn admits(allow_from: Option<&[Network]>, source: IpAddr) -> bool {
    match allow_from {
        Some(networks) => networks.iter().any(|network| network.contains(source)),
        None => source.is_loopback(),
    }
}

impl RouteText {
    fn device(&self, source: &Source) -> Result<Name, FileError> {
        self.device.clone().ok_or_else(|| source.error(&self.listen, "missing key `device`"))
    }
    fn port(&self, source: &Source, protocol: Protocol) -> Result<Port, FileError> {
        let text = self.listen.get_ref().trim();
        let Listen(address) = text.parse().map_err(|cause| {
            let hint =
                if text.contains('/') { "; a serial port needs protocol = \"rtu\" or \"ascii\"" } else { "" };
            source.error(&self.listen, format!("`{text}`: {cause}{hint}"))
        })?;
        if self.allow_from.is_none() && !config::is_loopback(address) {
            let cause = "whoever reaches this port acts in the route's role; name the HMIs in `allow_from`";
            return Err(source.error(&self.listen, cause));
        }
        Ok((address, protocol.transport()))
    }

    fn check_combination(&self, source: &Source, protocol: Protocol) -> Result<(), FileError> {
        let transport = protocol.transport();
        let only_lines = "this setting is for RTU and ASCII";
        if transport == Transport::Serial && self.listen.get_ref().parse::<Listen>().is_ok() {
            let cause = format!(
                "protocol = \"{protocol}\" needs a serial port's path; on a network it is \"{protocol}-over-tcp\""
            );
            return Err(source.error(&self.listen, cause));
        }
        forbid(source, &self.units, !protocol.is_serial_line(), only_lines)?;
        forbid(source, &self.echo, !protocol.is_serial_line(), only_lines)?;
        forbid(source, &self.allow_from, transport == Transport::Serial, "a serial line has no addresses")?;
        let is_certain = protocol.is_serial_line() || protocol.dialect().is_stateful();
        forbid(
            source,
            &self.pipelining,
            is_certain,
            "this setting is for Modbus/TCP, Modbus/UDP and FINS/UDP",
        )?;
        let choice = self.on_failure.as_ref().map(Spanned::get_ref);
        let closes = matches!(choice, Some(FailureText::Close | FailureText::Refuse));
        forbid(
            source,
            &self.on_failure,
            closes && transport != Transport::Tcp,
            "there is no connection to close; use \"silence\"",
        )
    }
}

fn units(source: &Source, text: &Spanned<List<Scalar>>) -> Result<BTreeSet<UnitId>, FileError> {
    let mut units = BTreeSet::new();
    for Scalar(range) in text.get_ref().iter() {
        let range = files::parse_range(range, u8::MAX.into()).map_err(|cause| source.error(text, cause))?;
        units.extend(range.map(|unit| UnitId(unit as u8)));
    }
    if units.is_empty() { Err(source.error(text, "the list names no unit")) } else { Ok(units) }
}

pub(crate) fn load(source: &Source) -> Result<Loaded<Settings>, FileError> {
    let ConfigText {
        key,
        events,
        syslog,
        console,
        console_token,
        server,
        server_key,
        listen_for_sites,
        site,
        route,
    } = source.parse()?;
    if route.get_ref().is_empty() {
        return Err(source.error(&route, "there is no [[route]]"));
    }
    let key_file = Path::new(key.get_ref()).file_stem().map(|stem| stem.to_string_lossy().into_owned());
    let key = PrivateKey::named(source, &key)?;
    let name = if key.is_in_token() { None } else { key_file };
    let mut sites = SiteList::new(source, &key, site, listen_for_sites.is_some())?;
    let mut placed = Vec::new();
    let mut status_routes = Vec::new();
    for mut text in route.into_inner() {
        if text.status {
            status_routes.push(StatusRoute::new(source, text)?);
            continue;
        }
        if text.site.is_none() {
            text.server = text.server.or_else(|| server.clone());
            text.server_key = text.server_key.or_else(|| server_key.clone());
        }
        placed.push((sites.take_route(&text)?, text));
    }
    let sites: Vec<Arc<Site>> = sites.finish().into_iter().map(Arc::new).collect();
    let port_for_sites =
        listen_for_sites.map(|listen| (config::listen_address(&listen), source.place(&listen)));
    let mut routes = Vec::new();
    let mut ports = BTreeSet::new();
    for ((index, timeout), text) in placed {
        let Some(site) = sites.get(index) else { continue };
        let route = Route::new(source, text, site.clone(), timeout)?;
        if !ports.insert(route.listen.clone()) {
            return Err(route.place.error(format!("another route listens on {} too", route.listen)));
        }
        routes.push(Arc::new(route));
    }
    for StatusRoute { port, place, .. } in &status_routes {
        if !ports.insert(Entrance::Socket(*port)) {
            return Err(place.error(format!("another route listens on {} too", port.0)));
        }
    }
    if let Some((address, place)) = &port_for_sites
        && ports.contains(&Entrance::Socket((*address, Transport::Tcp)))
    {
        return Err(place.error(format!("a route listens on {address} too")));
    }
    let listed: Vec<String> =
        routes.iter().take(8).map(|route| format!("{} to {}", route.listen, route.device)).collect();
    let status_ports: String =
        status_routes.iter().map(|route| format!("; status on {}", route.port.0)).collect();
    let mut warnings = Vec::new();
    let events = config::log_setting(source, events, &mut warnings);
    Ok(Loaded {
        summary: format!(
            "{} route(s): {}{status_ports}; key {}",
            routes.len(),
            listed.join(", "),
            key.public().fingerprint()
        ),
        settings: Settings { key, name, port_for_sites, sites, routes, status_routes },
        outputs: Outputs::new(source, OutputsText { events, syslog, console, console_token })?,
        warnings,
    })
}
