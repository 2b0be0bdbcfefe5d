//! A new client: its key, its folder, and a route for each of its devices.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, ensure};
use files::Name;
use keys::{KeyType, PublicKey, create_file};
use protocols::{LevelChoice, Protocol};
use shared::config::{HostPort, Listen, is_loopback};

use super::device::{protocol_line, route_protocol};
use super::draft::{heading, quoted, quoted_list};
use crate::table::{self, row};

/// A client's first route listens on this port, which needs no root.
const FIRST_ROUTE_PORT: u16 = 5020;

#[derive(clap::Args, Clone)]
pub(super) struct ClientOptions {
    /// The server gateway, as client gateways reach it [default: as the site's other clients do, else 127.0.0.1:5010]
    #[arg(long, value_name = "HOST:PORT")]
    pub(super) server: Option<HostPort>,
    /// The client gateway, as the server reaches it. The server then dials out, and needs no open port
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "server")]
    pub(super) connect_to: Option<HostPort>,
    /// Where the client gateway listens for HMIs; each further device takes the next port [default: 127.0.0.1:5020]
    #[arg(long, value_name = "IP:PORT")]
    pub(super) listen: Option<Listen>,
    /// An HMI's address or network; needed unless --listen is loopback
    #[arg(long, value_name = "NETWORK")]
    pub(super) allow_from: Vec<files::Network>,
    /// Where the gateways keep their logs [default: beside each configuration]
    #[arg(long, value_name = "DIR")]
    pub(super) logs: Option<PathBuf>,
    /// Turn on each gateway's status page, on loopback
    #[arg(long)]
    pub(super) console: bool,
    /// rsa2048, rsa3072, rsa4096, ed25519 or p256
    #[arg(long = "type", value_name = "TYPE", default_value = "rsa2048")]
    pub(super) key_type: KeyType,
}

/// A client as the command line names it: `NAME`, `NAME=FILE` or `NAME.pub`.
#[derive(Clone)]
pub(super) struct Enrolment {
    pub(super) name: Name,
    /// Its public key. Without one a pair is made.
    pub(super) key: Option<PathBuf>,
}

impl FromStr for Enrolment {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let stem = if text.ends_with(".pub") {
            Path::new(text).file_stem().and_then(|stem| stem.to_str())
        } else {
            None
        };
        if text.starts_with('.') && stem.is_none() {
            return Err("a client's name is its folder's too, and cannot begin with a dot");
        }
        let (name, key) = match (text.split_once('='), stem) {
            (Some((name, key)), _) => (name, Some(key)),
            (None, Some(stem)) => (stem, Some(text)),
            (None, None) => (text, None),
        };
        Ok(Self { name: name.parse()?, key: key.map(PathBuf::from) })
    }
}

/// The ports that are spoken for on a client's host.
#[derive(Clone, Default)]
pub(super) struct Ports(pub(super) BTreeSet<u16>);

impl Ports {
    /// Returns the first free port from this one on, and marks it as taken.
    pub(super) fn take(&mut self, from: u16) -> anyhow::Result<u16> {
        (from..=u16::MAX).find(|port| self.0.insert(*port)).context("there is no port left for a route")
    }
}

/// Returns the sign that makes a line a comment, unless its setting is wanted.
pub(super) fn unless(is_wanted: bool) -> &'static str {
    if is_wanted { "" } else { "# " }
}

/// A route that is to be written.
pub(super) struct Route {
    pub(super) listen: SocketAddr,
    pub(super) device: Name,
    /// The device's protocol.
    pub(super) protocol: Protocol,
}

impl Route {
    /// Returns the route's table. `shared` are the lines that it has in common with the client's other routes.
    pub(super) fn table(&self, shared: &str) -> String {
        let Self { listen, device, protocol } = self;
        format!(
            "[[route]]\nlisten = \"{listen}\"\n{shared}device = \"{device}\"\n{}",
            protocol_line(route_protocol(*protocol))
        )
    }
}

/// A client whose files are ready to be written.
pub(super) struct NewClient {
    pub(super) name: Name,
    pub(super) key: PublicKey,
    /// Its private key, or `None` if it was enrolled by its public key.
    private_key: Option<keys::PrivateKey>,
    pub(super) folder: PathBuf,
    routes: Vec<Route>,
    other_keys: Vec<PublicKey>,
    text: String,
}

/// Which of the two gateways dials.
pub(super) enum Way {
    /// The client dials this `server`, which is as TOML writes it.
    ToServer(String),
    /// The server dials the client at this address.
    ToClient(HostPort),
}

/// What a new client is made from.
pub(super) struct Plan<'a> {
    pub(super) enrolment: &'a Enrolment,
    pub(super) options: &'a ClientOptions,
    pub(super) way: Way,
    /// The site's name. A site that dials in must have one.
    pub(super) site: Option<Name>,
    /// The keys of the site's other servers.
    pub(super) other_keys: Vec<PublicKey>,
    pub(super) devices: Vec<(Name, Protocol)>,
    /// The HMI that stands in for --allow-from.
    pub(super) hmi: Option<std::net::IpAddr>,
    pub(super) level: LevelChoice,
    pub(super) folder: PathBuf,
}

pub(super) fn log_path(logs: Option<&Path>, name: &str) -> String {
    quoted(logs.unwrap_or(Path::new("")).join(name).display())
}

impl Plan<'_> {
    /// Makes the client's key and its configuration, and writes nothing yet.
    pub(super) fn prepare(self, ports: &mut Ports) -> anyhow::Result<NewClient> {
        let Self {
            enrolment: Enrolment { name, key },
            options,
            way,
            site,
            other_keys,
            devices,
            hmi,
            level,
            folder,
        } = self;
        ensure!(!folder.exists(), "{} already exists, and is never overwritten", folder.display());
        ensure!(!devices.is_empty(), "client {name} would have no device");
        let first =
            options.listen.map_or((Ipv4Addr::LOCALHOST, FIRST_ROUTE_PORT).into(), |Listen(address)| address);
        let mut allowed: Vec<_> = options.allow_from.iter().map(ToString::to_string).collect();
        if allowed.is_empty()
            && !is_loopback(first)
            && let Some(hmi) = hmi
        {
            allowed.push(hmi.to_string());
        }
        ensure!(
            is_loopback(first) || !allowed.is_empty(),
            "whoever reaches {first} acts in the client's role; name the HMIs with --allow-from"
        );
        // Clients that reach their server on loopback share its host.
        let mut own_ports = Ports::default();
        let ports = if way.is_local() { ports } else { &mut own_ports };
        if let Way::ToClient(address) = &way {
            ports.0.insert(address.port());
        }
        let mut routes = Vec::new();
        for (device, protocol) in devices {
            routes.push(Route {
                listen: SocketAddr::new(first.ip(), ports.take(first.port())?),
                device,
                protocol,
            });
        }
        let allow_from = if allowed.is_empty() {
            String::new()
        } else {
            format!("allow_from = {}\n", quoted_list(allowed))
        };
        let server_key = match other_keys.len() {
            0 => quoted(key_file(0)),
            others => quoted_list((0..=others).map(key_file)),
        };
        let (port_for_sites, server) = match &way {
            Way::ToServer(server) => (String::new(), format!("server = {server}\n")),
            Way::ToClient(address) => {
                (format!("listen_for_sites = \"{}\"\n", port_behind(address)), String::new())
            }
        };
        let reach = format!("{server}server_key = {server_key}\n");
        let (site_table, reach) = match site {
            Some(site) => {
                (format!("\n{}{reach}", heading("site", &site)), format!("site = {}\n", quoted(&site)))
            }
            None => (String::new(), reach),
        };
        let shared = format!("{allow_from}{reach}level = {level}\n");
        let text = format!(
            "key = \"{name}.key\"\n{port_for_sites}events = {}\n{}console = \"127.0.0.1:{}\"\n{site_table}{}",
            log_path(options.logs.as_deref(), "client-events.jsonl"),
            unless(options.console),
            ports.take(9502)?,
            routes.iter().map(|route| format!("\n{}", route.table(&shared))).collect::<String>()
        );
        let (key, private_key) = match key {
            Some(path) => (PublicKey::load(path)?, None),
            None => options.key_type.generate().map(|key| (key.public().clone(), Some(key)))?,
        };
        Ok(NewClient { name: name.clone(), key, private_key, folder, routes, other_keys, text })
    }
}

impl Way {
    /// Whether both gateways are on one host.
    fn is_local(&self) -> bool {
        match self {
            Self::ToServer(server) => is_local(server),
            Self::ToClient(address) => is_local(address.as_str()),
        }
    }
}

/// Returns where a gateway must listen to be reached at an address.
pub(super) fn port_behind(address: &HostPort) -> SocketAddr {
    match address.literal() {
        Some(literal) if is_loopback(literal) => literal,
        Some(SocketAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED, address.port()).into(),
        _ => (Ipv4Addr::UNSPECIFIED, address.port()).into(),
    }
}

/// Returns the name under which a client keeps one of its servers' keys.
fn key_file(number: usize) -> String {
    if number == 0 { "plant.pub".to_owned() } else { format!("plant-{}.pub", number + 1) }
}

/// Whether a server is on this host. `server` is as TOML writes it.
pub(super) fn is_local(server: &str) -> bool {
    let server = server.trim_matches(['"', '\'']);
    server.starts_with("localhost:") || server.parse().is_ok_and(is_loopback)
}

impl NewClient {
    /// Makes the client's folder at `folder`.
    pub(super) fn write(&self, folder: &Path, server_key: &PublicKey) -> anyhow::Result<()> {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        if let Some(key) = &self.private_key {
            key.save(folder, &self.name)?;
        }
        for (number, key) in [server_key].into_iter().chain(&self.other_keys).enumerate() {
            key.save(&folder.join(key_file(number)))?;
        }
        Ok(create_file(&folder.join("client.toml"), &self.text, 0o644)?)
    }

    pub(super) fn policy_table(&self, roles: &[Name]) -> String {
        format!(
            "{}key = \"{}.pub\"\nroles = {}\n",
            heading("client", &self.name),
            self.name,
            quoted_list(roles)
        )
    }

    pub(super) fn print_directions(&self) -> anyhow::Result<()> {
        let (name, folder) = (&self.name, self.folder.display());
        match self.private_key {
            Some(_) => say!("\nClient {name}: {folder} holds all that its host needs, with its private key."),
            None => say!(
                "\nClient {name}: copy what is in {folder} to its host, beside {name}.key. Its key is {}.",
                self.key.fingerprint()
            ),
        }
        say!("  beside the HMI:  client-gw --config {}\n", self.folder.join("client.toml").display());
        let mut rows = vec![row!["Point the HMI at", "For device", "Speaking"]];
        for Route { listen, device, protocol } in &self.routes {
            let place = if listen.ip().is_unspecified() {
                format!("port {}", listen.port())
            } else {
                listen.to_string()
            };
            rows.push(row![place, device, route_protocol(*protocol)]);
        }
        say!("  {}", table::render(&rows).replace('\n', "\n  "));
        Ok(())
    }
}
