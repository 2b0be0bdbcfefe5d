//! `modbus-s add`: a device, a client, a role or a further site for a site that exists.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use files::{Name, RoleName};
use keys::PublicKey;
use policy::{Area, Functions, Policy, Reference};
use protocols::{LevelChoice, Protocol, Space};
use shared::config::HostPort;
use toml_edit::Item;

use super::Location;
use super::change::{Change, Unconfirmed};
use super::client::{ClientOptions, Enrolment, Plan, Ports, Route, Way, is_local};
use super::device::Plc;
use super::draft::{Draft, heading, quoted, quoted_list};
use super::edit::Site;
use super::routes::{ClientFile, former_ports, listen_of, local_ports, server_key, strings, written};

/// A new client gets this role, unless another is named.
pub(super) const DEFAULT_ROLE: &str = "viewer";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add a device to the server's configuration, and a route to each client's that is here
    Device(DeviceArguments),
    /// Enrol a client, and write the folder for its host
    Client(ClientArguments),
    /// Add a role that may read, and use the functions given
    Role(RoleArguments),
    /// Add a further site, and its routes, to a client's configuration
    Site(super::add_site::Arguments),
    /// Add a port on which HMIs read a client gateway's own state
    Status(super::add_status::Arguments),
}

#[derive(clap::Args)]
pub(crate) struct DeviceArguments {
    /// Its name, or NAME=ADDRESS
    name: String,
    /// HOST:PORT, maybe after s7://, fins-udp://, rtu:// and so on. A client's host needs none
    address: Option<String>,
    /// [default: s7 on port 102, else modbus]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// The server that the new routes lead to, where a client has routes to several
    #[arg(long, value_name = "HOST:PORT")]
    server: Option<HostPort>,
    /// The same, for a site that has a name
    #[arg(long, value_name = "NAME", conflicts_with = "server")]
    site: Option<Name>,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub(crate) struct ClientArguments {
    /// Its name, or its public key as NAME.pub
    client: Enrolment,
    /// Its public key, from `modbus-s keygen NAME` on its own host [default: a pair is made here]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// A role that it holds; may be repeated
    #[arg(long, default_value = DEFAULT_ROLE)]
    role: Vec<RoleName>,
    /// A device that it gets a route to; may be repeated [default: all]
    #[arg(long)]
    device: Vec<Name>,
    /// An address or network that its links may come from; may be repeated [default: any]
    #[arg(long, value_name = "NETWORK")]
    from: Vec<files::Network>,
    /// The `level` of its routes: any, lowest, highest or a number
    #[arg(long, default_value = "any")]
    level: LevelChoice,
    /// The folder for its host [default: clients/NAME in the site]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    options: ClientOptions,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub(crate) struct RoleArguments {
    name: RoleName,
    /// What it may do besides reading, such as write, or 6,16, or all [default with --points: write]
    #[arg(long, value_delimiter = ',', value_parser = function)]
    functions: Vec<String>,
    /// Only at these points of a map, such as tank/dose or 'tank/pump*'; may be repeated
    #[arg(long, visible_alias = "point", value_name = "POINT", conflicts_with_all = ["area", "reference"])]
    points: Vec<String>,
    /// Only at these addresses on the wire, such as holding:10-19 or db1:0-3
    #[arg(long, value_delimiter = ',', value_parser = checked::<Area>, requires = "functions")]
    area: Vec<String>,
    /// Only at these references of a device's manual, such as 40201-40202
    #[arg(long, value_delimiter = ',', value_parser = checked::<Reference>, requires = "functions", conflicts_with = "area")]
    reference: Vec<String>,
    /// Only on these devices
    #[arg(long, value_delimiter = ',', requires = "functions")]
    device: Vec<Name>,
    /// [default: 10 above the highest]
    #[arg(long)]
    level: Option<u8>,
    #[command(flatten)]
    location: Location,
}

fn checked<T: std::str::FromStr<Err: ToString>>(text: &str) -> Result<String, String> {
    text.parse::<T>().map(|_| text.to_owned()).map_err(|cause| cause.to_string())
}

fn function(text: &str) -> Result<String, String> {
    if text == "write" { Ok(text.to_owned()) } else { checked::<Functions>(text) }
}

pub(crate) fn run(command: &Command) -> crate::Verdict {
    match command {
        Command::Device(arguments) => device(arguments),
        Command::Client(arguments) => client(arguments),
        Command::Role(arguments) => role(arguments),
        Command::Site(arguments) => super::add_site::run(arguments),
        Command::Status(arguments) => super::add_status::run(arguments),
    }
}

fn device(arguments: &DeviceArguments) -> crate::Verdict {
    let DeviceArguments { name, address, protocol, server, site: site_name, location } = arguments;
    let meant = server.as_ref().map(HostPort::as_str).or(site_name.as_deref());
    let mut site = Site::open(location)?;
    site.narrow_to(meant)?;
    let (name, address) =
        name.split_once('=').map_or((&**name, address.as_deref()), |(name, address)| (name, Some(address)));
    let name: Name =
        name.parse().map_err(|cause| anyhow::anyhow!("`{name}`: {cause}; write NAME=HOST:PORT"))?;
    let plc = address.map(str::parse::<Plc>).transpose().map_err(anyhow::Error::msg)?;
    let device = plc.map(|plc| plc.into_device(name.clone(), *protocol)).transpose()?;
    let protocol = device.as_ref().map(|device| device.protocol).or(*protocol).unwrap_or_default();
    let mut shared_ports = local_ports(&site)?;
    let mut change = Change::new(&site);
    let mut news = Vec::new();
    let mut site_key = None;
    if let Some(config) = &site.server {
        let mut draft = Draft::open(&config.path)?;
        let device = device.context("give the device's address too")?;
        ensure!(
            !server_gw::load_devices(&draft.source())?.1.contains_key(&name),
            "there is a device {name} already"
        );
        // Without the key, as for a user who may not read it, a client's routes must all lead to one server.
        site_key = server_key(&draft).ok();
        draft.append(&device.table());
        shared_ports.0.extend(device.port());
        news.push(format!("{} now has device {name}.", config.path.display()));
        change.edit_config(config, draft)?;
    }
    for config in &site.clients {
        let path = config.path.display();
        let file = ClientFile::open(&config.path)?;
        let routes = file.routes_to_site(site_key.as_ref(), meant)?;
        if routes.iter().any(|route| route.get("device").and_then(Item::as_str) == Some(&name)) {
            ensure!(site.server.is_some(), "{path} has a route to {name} already");
            continue;
        }
        if routes.is_empty() && site.server.is_some() {
            news.push(format!("{path} has no route to this server, and gets none."));
            continue;
        }
        let model = routes.iter().rev().find_map(|route| Some((route, listen_of(route)?)));
        let (model, last) =
            model.with_context(|| format!("{path} has no [[route]] with a port to follow"))?;
        let mut own_ports = file.ports();
        own_ports.0.extend(former_ports(config));
        let ports: &mut Ports =
            if is_local(&file.server_of(model)) { &mut shared_ports } else { &mut own_ports };
        let route = Route {
            listen: SocketAddr::new(last.ip(), ports.take(last.port())?),
            device: name.clone(),
            protocol,
        };
        let keys = ["allow_from", "site", "server", "server_key", "level", "bind", "timeout"];
        let line = |key: &&str| Some(format!("{key} = {}\n", written(model.get(key)?.as_value()?)));
        let table = route.table(&keys.iter().filter_map(line).collect::<String>());
        let mut draft = file.draft;
        draft.append(&table);
        news.push(format!("{path} now has a route from {} to {name}.", route.listen));
        change.edit_config(config, draft)?;
    }
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("{}", news.join("\n"));
        Ok(())
    })
}

/// How one of the site's clients reaches its servers, for a new client to follow.
struct Example {
    /// Its `server`, as TOML writes it.
    server: String,
    keys: Vec<PublicKey>,
    logs: Option<PathBuf>,
}

fn example(site: &Site, key: &PublicKey) -> anyhow::Result<Option<Example>> {
    for config in &site.clients {
        let file = ClientFile::open(&config.path)?;
        if let Some(route) = file.routes_to_site(Some(key), None)?.first() {
            let events = file.document.get("events").and_then(Item::as_str).map(Path::new);
            let logs = events.and_then(Path::parent).filter(|logs| logs.is_absolute()).map(Path::to_owned);
            return Ok(Some(Example {
                server: file.server_of(route),
                keys: file.keys_of(route).unwrap_or_default(),
                logs,
            }));
        }
    }
    Ok(None)
}

fn client(arguments: &ClientArguments) -> crate::Verdict {
    let ClientArguments { client, key, role, device, from, level, out, options, location } = arguments;
    let site = Site::open(location)?;
    let name = &client.name;
    let config = Draft::open(&site.server()?.path)?;
    let mut draft = site.policy()?;
    let policy = Policy::parse(&draft.source())?;
    let (_, known) = server_gw::load_devices(&config.source())?;
    let everyone = || policy.clients().chain(policy.revoked_clients());
    ensure!(everyone().all(|other| other.name != *name), "the policy has a client {name} already");
    if let Some(RoleName(unknown)) = role.iter().find(|RoleName(role)| policy.role(role).is_none()) {
        bail!("{}; choose with --role", super::access::no_such_role(&policy, unknown));
    }
    if let Some(unknown) = device.iter().find(|name| !known.contains_key(*name)) {
        bail!("{} has no device {unknown}", config.path.display());
    }
    // The devices keep the file's order, so that each has the same port on every client's host.
    let document = config.document()?;
    let listed =
        document.get("device").and_then(Item::as_table_like).into_iter().flat_map(|devices| devices.iter());
    let listed = listed.filter_map(|(name, _)| known.get_key_value(&name.trim().parse().ok()?));
    let chosen = listed.filter(|(name, _)| device.is_empty() || device.contains(name));
    let server_folder = config.path.parent().unwrap_or(Path::new(""));
    let root = match server_folder.parent() {
        Some(parent) if server_folder.ends_with("server") => parent.to_owned(),
        _ if server_folder.join(".").canonicalize()?.ends_with("server") => server_folder.join(".."),
        _ => server_folder.to_owned(),
    };
    let server_key = server_key(&config)?;
    let example = match &options.server {
        Some(_) => example(&site, &server_key).unwrap_or_default(),
        None => example(&site, &server_key)?,
    };
    let logs = example.as_ref().and_then(|example| example.logs.clone());
    let own_address = listen_of(&document).filter(|listen| !listen.ip().is_unspecified()).map(quoted);
    let (way, mut other_keys) = match (&options.connect_to, &options.server, example) {
        (Some(address), ..) => (Some(Way::ToClient(address.clone())), Vec::new()),
        _ if listen_of(&document).is_none() => {
            bail!(
                "this gateway only dials out. Say with --connect-to how it reaches the client; or, for a client on the site's own network, first run `modbus-s set listen IP:PORT`"
            )
        }
        (None, Some(server), _) => (Some(Way::ToServer(quoted(server))), Vec::new()),
        (None, None, Some(example)) if !example.server.is_empty() => {
            (Some(Way::ToServer(example.server)), example.keys)
        }
        (None, None, _) => (own_address.map(Way::ToServer), Vec::new()),
    };
    let site_name = document.get("name").and_then(Item::as_str).and_then(|name| name.trim().parse().ok());
    ensure!(
        site_name.is_some() || options.connect_to.is_none(),
        "a site that dials out needs a `name` in {}",
        config.path.display()
    );
    other_keys.retain(|key| *key != server_key);
    let plan = Plan {
        enrolment: &Enrolment { name: name.clone(), key: key.clone().or(client.key.clone()) },
        options: &ClientOptions { logs: options.logs.clone().or(logs), ..options.clone() },
        way: way.context("say with --server how the client reaches this gateway")?,
        site: site_name,
        devices: chosen.map(|(name, device)| (name.clone(), device.protocol())).collect(),
        other_keys,
        hmi: None,
        level: *level,
        folder: out.clone().unwrap_or_else(|| root.join("clients").join(&**name)),
    };
    let new = plan.prepare(&mut local_ports(&site)?)?;
    let holds = |file: &str| PublicKey::load(&draft.source().resolve(file)).is_ok_and(|key| key == new.key);
    if let Some(owner) = everyone().find(|other| other.key_files.get_ref().iter().any(|file| holds(file))) {
        bail!("that key is client {}'s", owner.name);
    }
    let key_file = draft.source().resolve(&format!("{name}.pub"));
    let is_there = holds(&format!("{name}.pub"));
    let roles: Vec<_> = role.iter().map(|RoleName(role)| role.clone()).collect();
    let from = if from.is_empty() { String::new() } else { format!("from = {}\n", quoted_list(from)) };
    draft.append(&(new.policy_table(&roles) + &from));
    let mut change = Change::new(&site);
    if !is_there {
        ensure!(
            key_file.symlink_metadata().is_err(),
            "{} already exists, and is never overwritten",
            key_file.display()
        );
        change.create(&key_file, |path| Ok(new.key.save(path)?))?;
    }
    change.create(&new.folder, |path| new.write(path, &server_key))?;
    change.edit_policy(draft)?;
    if let Some(address) = &options.connect_to {
        change.edit_config(site.server()?, dialling_also(config, address)?)?;
    }
    change.apply(Unconfirmed::TakeBack)?.report(|| new.print_directions())
}

/// Adds an address to a server's `connect_to`.
fn dialling_also(mut config: Draft, address: &HostPort) -> anyhow::Result<Draft> {
    let mut document = config.document()?;
    let list = document.entry("connect_to").or_insert(toml_edit::value(toml_edit::Array::new()));
    let list = list.as_value_mut().context("`connect_to` is no list")?;
    ensure!(!strings(list).contains(&address.as_str()), "the server dials {address} already");
    super::draft::as_list(list).context("`connect_to` is no list")?.push(address.as_str());
    config.text = document.to_string();
    Ok(config)
}

/// Warns of an address on the wire that looks like a reference in a device's manual.
fn question_area(text: &str) {
    let Ok(Area(region)) = text.parse() else { return };
    let Some((_, range)) = text.split_once(':') else { return };
    let Ok(Reference(likely)) = range.parse() else { return };
    if likely.space == region.space && region.space != Space::Coil {
        crate::warn(format_args!(
            "{text} is an address on the wire. If a manual calls it {range}, it is {likely}: write --reference {range}"
        ));
    }
}

fn role(
    RoleArguments { name: RoleName(name), functions, points, area, reference, device, level, location }: &RoleArguments,
) -> crate::Verdict {
    let functions =
        if functions.is_empty() && !points.is_empty() { &["write".to_owned()] } else { functions.as_slice() };
    let site = Site::open(location)?;
    let mut draft = site.policy()?;
    let policy = Policy::parse(&draft.source())?;
    ensure!(
        policy.role(name).is_none(),
        "the policy has a role {name} already; for further rights, add a further role, and grant that too"
    );
    let highest = policy.roles().map(|role| role.level.0).max().unwrap_or_default();
    let level = level.or(highest.checked_add(10)).context("say with --level which Level it has")?;
    ensure!(policy.roles().all(|role| role.level.0 != level), "another role has Level {level}");
    let selector = |key, list: String| if list == "[]" { String::new() } else { format!(", {key} = {list}") };
    let rule = format!(
        "  {{ functions = {}{}{}{}{} }},\n",
        quoted_list(functions),
        selector("points", quoted_list(points)),
        selector("devices", quoted_list(device)),
        selector("areas", quoted_list(area)),
        selector("references", quoted_list(reference))
    );
    let is_narrowed = !points.is_empty() || !area.is_empty() || !reference.is_empty() || !device.is_empty();
    let includes_reads = functions.iter().any(|text| text == "all") && !is_narrowed;
    let reads = if includes_reads { "" } else { "  { functions = \"read\" },\n" };
    draft.append(&format!(
        "{}level = {level}\nallow = [\n{reads}{}]\n",
        heading("role", name),
        if functions.is_empty() { "" } else { &rule }
    ));
    let lines = Policy::parse(&draft.source())?.role(name).map(policy::Role::in_words).unwrap_or_default();
    for text in area {
        question_area(text);
    }
    let mut change = Change::new(&site);
    change.edit_policy(draft)?;
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("Role {name}, Level {level}\n  {}", lines.join("\n  "));
        Ok(())
    })
}
