//! `client.toml`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use files::{FileError, Interval, List, Name, Network, Number, Place, Scalar, Source, Spanned, Text};
use keys::{PrivateKey, PublicKey};
use protocols::{EchoSetting, Level, Protocol, Transport, UnitId};
use serde::Deserialize;
use shared::config::{self, HostPort, Listen, ListenText, Outputs, OutputsText, Syslog, forbid};
use shared::conversation::{OnFailure, Pipelining};
use shared::gateway::Loaded;
use shared::host::{Endpoint, Parity, Tuning};
use shared::listeners::Port;
use shared::patience::Patience;
use shared::serial::PortText;

/// A route's default `timeout` is longer than a device's, so that the server's verdict comes first.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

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
    route: Spanned<Vec<RouteText>>,
}

/// A `[[route]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[route]] table")]
struct RouteText {
    listen: Spanned<String>,
    server: Option<ServersText>,
    server_key: Option<Spanned<List<String>>>,
    device: Name,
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

/// Which of the client's roles a route acts in.
#[derive(Clone, Copy, Default)]
pub(crate) enum LevelChoice {
    #[default]
    Lowest,
    Highest,
    Fixed(Level),
}

impl LevelChoice {
    /// Picks a Level from those that the client holds, which must be sorted.
    pub(crate) fn among(self, held: &[Level]) -> Level {
        match self {
            Self::Lowest => held.first().copied().unwrap_or_default(),
            Self::Highest => held.last().copied().unwrap_or_default(),
            Self::Fixed(level) => level,
        }
    }
}

impl std::str::FromStr for LevelChoice {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "lowest" => Ok(Self::Lowest),
            "highest" => Ok(Self::Highest),
            number => files::parse_number(number)
                .and_then(|level| u8::try_from(level).ok())
                .map(|level| Self::Fixed(Level(level)))
                .ok_or("expected a number from 0 to 255, \"lowest\" or \"highest\""),
        }
    }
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
pub struct Route {
    pub(crate) listen: Entrance,
    pub(crate) serial_port: Option<(Endpoint, Tuning)>,
    pub(crate) place: Place,
    pub(crate) key: PrivateKey,
    pub(crate) servers: Vec<HostPort>,
    pub(crate) server_keys: Vec<PublicKey>,
    pub(crate) device: Name,
    pub(crate) level: LevelChoice,
    pub(crate) bind: Option<IpAddr>,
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
    pub(crate) fn patience(&self) -> Patience {
        Patience::of(self.timeout)
    }

    /// Whether an HMI's connection can go on under `next`, which has the same entrance.
    pub(crate) fn is_continued_by(&self, next: &Self) -> bool {
        self.device == next.device
            && self.protocol == next.protocol
            && self.serial_port == next.serial_port
            && self.echo == next.echo
    }

    /// Whether an HMI may connect from this address. Without `allow_from` only loopback may, whatever a firewall rule
    /// redirects here.
    pub(crate) fn admits(&self, source: IpAddr) -> bool {
        match &self.allow_from {
            Some(networks) => networks.iter().any(|network| network.contains(source)),
            None => source.is_loopback(),
        }
    }

    fn new(source: &Source, key: &PrivateKey, text: RouteText) -> Result<Self, FileError> {
        let protocol = text.protocol.as_ref().map(|Text(protocol)| *protocol).unwrap_or_default();
        text.check_combination(source, protocol)?;
        let RouteText { baud, parity, stop_bits, data_bits, .. } = &text;
        let serial_port =
            PortText { baud, parity, stop_bits, data_bits }.load(source, protocol, text.listen.get_ref())?;
        let listen = match &serial_port {
            Some((endpoint, _)) => Entrance::Serial(endpoint.to_string()),
            None => Entrance::Socket(text.port(source, protocol)?),
        };
        let missing = |key| {
            source.error(&text.listen, format!("missing key `{key}`, in the route or above the first table"))
        };
        let server = text.server.ok_or_else(|| missing("server"))?;
        let servers = server.get_ref().clone().into_values();
        if servers.is_empty() {
            return Err(source.error(&server, "the list names no server"));
        }
        let bind = text.bind.as_ref().map(|bind| bind.get_ref().0);
        let is_mixed = |server: &HostPort| {
            server.literal().zip(bind).is_some_and(|(far, near)| far.is_ipv4() != near.is_ipv4())
        };
        forbid(
            source,
            &text.bind,
            servers.iter().any(is_mixed),
            "`bind` and `server` must both be IPv4, or both IPv6",
        )?;
        Ok(Self {
            listen,
            serial_port,
            place: source.place(&text.listen),
            key: key.clone(),
            servers,
            server_keys: source
                .follow_all(&text.server_key.ok_or_else(|| missing("server_key"))?, PublicKey::load)?,
            device: text.device,
            level: text.level.map(|Text(choice)| choice).unwrap_or_default(),
            bind,
            allow_from: text.allow_from.map(|networks| networks.into_inner().into_values()),
            timeout: config::timeout(source, text.timeout, DEFAULT_TIMEOUT)?,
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

impl RouteText {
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

pub(crate) fn load(source: &Source) -> Result<Loaded<Vec<Arc<Route>>>, FileError> {
    let ConfigText { key, events, syslog, console, console_token, server, server_key, route } =
        source.parse()?;
    if route.get_ref().is_empty() {
        return Err(source.error(&route, "there is no [[route]]"));
    }
    let key = PrivateKey::named(source, &key)?;
    let mut routes = Vec::new();
    let mut ports = BTreeSet::new();
    let mut server_keys = BTreeMap::new();
    for mut text in route.into_inner() {
        text.server = text.server.or_else(|| server.clone());
        text.server_key = text.server_key.or_else(|| server_key.clone());
        let mut route = Route::new(source, &key, text)?;
        // The routes share one copy of each key, so that a batch's signature is checked once for all its links.
        for key in &mut route.server_keys {
            *key = server_keys.entry(key.spki().to_vec()).or_insert(key.clone()).clone();
        }
        if !ports.insert(route.listen.clone()) {
            return Err(route.place.error(format!("another route listens on {} too", route.listen)));
        }
        routes.push(Arc::new(route));
    }
    let listed: Vec<String> =
        routes.iter().take(8).map(|route| format!("{} to {}", route.listen, route.device)).collect();
    let mut warnings = Vec::new();
    let events = config::log_setting(source, events, &mut warnings);
    Ok(Loaded {
        summary: format!(
            "{} route(s): {}; key {}",
            routes.len(),
            listed.join(", "),
            key.public().fingerprint()
        ),
        settings: routes,
        outputs: Outputs::new(source, OutputsText { events, syslog, console, console_token })?,
        warnings,
    })
}
