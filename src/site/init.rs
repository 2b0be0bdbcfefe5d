//! `modbus-s init`: a working site that can only read, or that monitors what a capture showed.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use files::{Name, Source};
use keys::create_file;
use protocols::{LevelChoice, Protocol};
use shared::config::Listen;
use survey::Lessons;

use super::client::{ClientOptions, Enrolment, NewClient, Plan, Ports, Way, log_path, port_behind, unless};
use super::device::{Device, Plc};
use super::draft::quoted;

/// The server listens on this port, and its console on the next constant's. Neither needs root.
const LINK_PORT: u16 = 5010;
const CONSOLE_PORT: u16 = 9501;

#[derive(clap::Args)]
#[command(
    override_usage = "modbus-s init <DIR> --plc <[NAME=]HOST:PORT>... [OPTIONS]\n       modbus-s init <DIR> --from <CAPTURE>... [OPTIONS]"
)]
pub(crate) struct Arguments {
    /// Gets the folders server/ and client/, one for each host, and clients/NAME/ for further clients
    dir: Option<PathBuf>,
    /// A PLC, as the server gateway reaches it. Before the address may stand s7://, fins-udp://, rtu:// and so on.
    /// With --from, it gives a learned device another address
    #[arg(long, value_name = "[NAME=]HOST:PORT", num_args = 1.., required_unless_present = "from")]
    plc: Vec<String>,
    /// The site's name, for events and status pages
    #[arg(long, value_name = "SITE")]
    name: Option<Name>,
    /// The protocol of PLCs that name none [default: s7 on port 102, else modbus]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// Take devices, clients and a policy in monitor mode from captures
    #[arg(long, value_name = "CAPTURE", num_args = 1..)]
    from: Vec<PathBuf>,
    /// A client. Given its public key, no private key is made for it [default: control-room]
    #[arg(long, value_name = "NAME | NAME.pub | NAME=FILE", num_args = 1..)]
    client: Vec<Enrolment>,
    /// Keep the audit log
    #[arg(long)]
    audit: bool,
    /// Begin in monitor mode, where all passes and raises alerts; `modbus-s mode enforce` ends it
    #[arg(long, conflicts_with = "from")]
    monitor: bool,
    /// Give the private keys to this user, under whom the gateways run
    #[arg(long, value_name = "USER")]
    owner: Option<String>,
    #[command(flatten)]
    options: ClientOptions,
    #[command(flatten)]
    ports: crate::survey::Ports,
}

const POLICY: &str = r#"# Whatever is not allowed here is denied. After a change, run `modbus-s reload`.

[role.viewer]
level = 10
allow = [{ functions = "read" }]

# A role that may also write one setpoint. To use it, take out the # signs and
# change `roles` below to ["operator"].
#
# [role.operator]
# level = 30
# allow = [
#   { functions = "read" },
#   { devices = ["plc"], functions = [6, 16], addresses = [10] },
# ]
# limit = [{ devices = ["plc"], address = 10, type = "u16", min = 0, max = 8000 }]
"#;

/// A client, and from a capture its HMI and the devices that it used.
type Member = (Enrolment, Option<survey::LearnedClient>);

fn name(text: &str) -> anyhow::Result<Name> {
    text.parse().map_err(anyhow::Error::msg)
}

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let Arguments { from: captures, options, .. } = arguments;
    let mut plcs = arguments.plc.clone();
    // `--plc` takes all that follows it.
    let is_plc = |text: &str| {
        text.contains("://") || text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
    };
    let dir = arguments.dir.clone().or_else(|| plcs.pop_if(|last| !is_plc(last)).map(PathBuf::from));
    let dir = match dir {
        Some(dir) if !plcs.is_empty() || !captures.is_empty() => dir,
        _ => anyhow::bail!("name the folder first: modbus-s init DIR --plc HOST:PORT"),
    };
    let plcs = plcs
        .iter()
        .map(|text| text.parse().map_err(|cause| anyhow::anyhow!("`{text}`: {cause}")))
        .collect::<Result<Vec<Plc>, _>>()?;
    let server_dir = dir.join("server");
    ensure!(
        !server_dir.exists(),
        "{} already exists, and is never overwritten; change that site with `modbus-s set`, `add` and `remove`",
        server_dir.display()
    );
    let lessons =
        if captures.is_empty() { None } else { Some(crate::survey::study(captures, &arguments.ports)?) };
    let learned_policy =
        lessons.as_ref().map(Lessons::monitored_policy).transpose().map_err(anyhow::Error::msg)?;
    let (devices, members) = match &lessons {
        Some(lessons) => learned(lessons, plcs, &arguments.client)?,
        None => named(plcs, arguments)?,
    };

    // A PLC or a simulator on this host may already have one of the usual ports.
    let mut ports = Ports(devices.iter().filter_map(Device::port).collect());
    let link = SocketAddr::from((Ipv4Addr::LOCALHOST, ports.take(LINK_PORT)?));
    let listen = options.server.as_ref().map_or(link, port_behind);
    ensure!(
        options.connect_to.is_none() || members.len() == 1,
        "--connect-to reaches one client; add the others with `modbus-s add client --connect-to`"
    );
    let site = match &arguments.name {
        None if options.connect_to.is_some() => {
            anyhow::bail!("a site that dials out needs a name; give it one with --name")
        }
        site => site.clone(),
    };
    let console = ports.take(CONSOLE_PORT)?;
    ports.0.insert(listen.port());
    if let Some(Listen(given)) = options.listen {
        ports.0.remove(&given.port());
    }
    let mut clients = Vec::<NewClient>::new();
    for (enrolment, seen) in &members {
        let is_used =
            |device: &&Device| seen.as_ref().is_none_or(|seen| seen.devices.contains(&*device.name));
        let plan = Plan {
            enrolment,
            options,
            way: match &options.connect_to {
                Some(address) => Way::ToClient(address.clone()),
                None => Way::ToServer(quoted(
                    options.server.as_ref().map_or(link.to_string(), ToString::to_string),
                )),
            },
            site: site.clone(),
            devices: devices
                .iter()
                .filter(is_used)
                .map(|device| (device.name.clone(), device.protocol))
                .collect(),
            hmi: seen.as_ref().and_then(|seen| seen.address),
            other_keys: Vec::new(),
            level: LevelChoice::Any,
            folder: if clients.is_empty() {
                dir.join("client")
            } else {
                dir.join("clients").join(&*enrolment.name)
            },
        };
        let client = plan.prepare(&mut ports)?;
        let is_new = &*client.name != "plant"
            && clients.iter().all(|other| other.name != client.name && other.key != client.key);
        ensure!(is_new, "client {} needs a name and a key of its own; `plant` is the server's", client.name);
        clients.push(client);
    }
    let viewer = [name("viewer")?];
    let policy = learned_policy.unwrap_or_else(|| {
        let example =
            POLICY.replace("\"plc\"", &quoted(devices.first().map_or("plc", |device| &device.name)));
        let example = if arguments.monitor { format!("mode = \"monitor\"\n\n{example}") } else { example };
        clients.iter().fold(example, |text, client| format!("{text}\n{}", client.policy_table(&viewer)))
    });
    let log = |name| log_path(options.logs.as_deref(), name);
    let name_line = site.as_ref().map(|site| format!("name = {}\n", quoted(site))).unwrap_or_default();
    let way = match &options.connect_to {
        Some(address) => format!("connect_to = [{}]", quoted(address)),
        None => format!("listen = \"{listen}\""),
    };
    let config = format!(
        "{name_line}{way}\nkey = \"plant.key\"\npolicy = \"policy.toml\"\nevents = {}\n{}audit = {}\n{}console = \"127.0.0.1:{console}\"\n{}",
        log("server-events.jsonl"),
        unless(arguments.audit),
        log("audit.jsonl"),
        unless(options.console),
        devices.iter().map(|device| format!("\n{}", device.table())).collect::<String>()
    );
    write(&server_dir, options, [&config, &policy], &clients)?;
    if let Some(user) = &arguments.owner {
        let own_keys = clients.iter().map(|client| client.folder.join(format!("{}.key", client.name)));
        for key in own_keys.filter(|key| key.exists()).chain([server_dir.join("plant.key")]) {
            crate::owner::hand_over(&key, user)?;
        }
    }
    if let (Some(site), [client]) = (&site, &clients[..]) {
        let folder = client.folder.display();
        say!(
            "\nWhere a client gateway runs already, copy {folder} there and run:  modbus-s add site {site} FOLDER"
        );
    }
    match lessons {
        Some(_) => say!(
            "\nThe learned policy is in MONITOR MODE, so all passes. Read it, and then enforce it as its head says."
        ),
        None if arguments.monitor => {
            say!("\nThe policy is in MONITOR MODE, so all passes. `modbus-s mode enforce` ends that.")
        }
        None => say!("\nHMIs can only read until policy.toml allows more."),
    }
    Ok(true)
}

/// Returns the devices and clients that the command line names.
fn named(plcs: Vec<Plc>, arguments: &Arguments) -> anyhow::Result<(Vec<Device>, Vec<Member>)> {
    let is_alone = plcs.len() == 1;
    let mut devices = Vec::new();
    let mut names = BTreeSet::new();
    for (number, plc) in (1..).zip(plcs) {
        let usual = name(&if is_alone { "plc".to_owned() } else { format!("plc{number}") })?;
        let name = plc.name.clone().unwrap_or(usual);
        ensure!(names.insert(name.clone()), "two PLCs are called {name}");
        devices.push(plc.into_device(name, arguments.protocol)?);
    }
    let mut clients = arguments.client.clone();
    if clients.is_empty() {
        clients.push(Enrolment { name: name("control-room")?, key: None });
    }
    Ok((devices, clients.into_iter().map(|client| (client, None)).collect()))
}

/// Returns the devices and clients that a capture showed. The busiest HMI comes first.
fn learned(
    lessons: &Lessons,
    moved: Vec<Plc>,
    enrolled: &[Enrolment],
) -> anyhow::Result<(Vec<Device>, Vec<Member>)> {
    let mut devices = Vec::new();
    let mut members: Vec<Member> = Vec::new();
    for seen in lessons.devices() {
        devices.push(Device {
            name: name(&seen.name)?,
            protocol: seen.protocol,
            address: seen.address.to_string(),
            settings: seen.settings,
        });
    }
    ensure!(!devices.is_empty(), "--from needs a capture; events do not tell the devices' addresses");
    for plc in moved {
        let names = devices.iter().map(|device| device.name.to_string()).collect::<Vec<_>>().join(", ");
        let is_alone = devices.len() == 1;
        let device =
            devices.iter_mut().find(|device| plc.name.as_ref().map_or(is_alone, |name| *name == device.name));
        let device =
            device.with_context(|| format!("with --from, --plc NAME=HOST:PORT names one of {names}"))?;
        *device = Device {
            settings: std::mem::take(&mut device.settings),
            ..plc.into_device(device.name.clone(), Some(device.protocol))?
        };
    }
    let mut clients: Vec<_> = lessons.clients().collect();
    clients.sort_by_key(|client| std::cmp::Reverse(client.requests));
    for seen in clients {
        members.push((Enrolment { name: name(&seen.name)?, key: None }, Some(seen)));
    }
    let names = members.iter().map(|(client, _)| &*client.name).collect::<Vec<_>>().join(", ");
    for enrolment in enrolled {
        let member = members.iter_mut().find(|(client, _)| client.name == enrolment.name);
        member.with_context(|| format!("with --from, --client NAME=FILE names one of {names}"))?.0 =
            enrolment.clone();
    }
    Ok((devices, members))
}

fn write(
    folder: &Path,
    options: &ClientOptions,
    [config, policy]: [&str; 2],
    clients: &[NewClient],
) -> anyhow::Result<()> {
    let config_file = folder.join("server.toml");
    let key = options.key_type.generate()?;
    // A serial port is for the server's host to judge, which may be of another kind.
    if cfg!(unix) {
        server_gw::load_devices(&Source::new(&config_file, config))?;
    }
    std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    key.save(folder, "plant")?;
    for client in clients {
        client.key.save(&folder.join(format!("{}.pub", client.name)))?;
        client.write(&client.folder, key.public())?;
    }
    create_file(&folder.join("policy.toml"), policy, 0o644)?;
    create_file(&config_file, config, 0o644)?;
    say!("Server: {} holds all that its host needs, with its private key.", folder.display());
    say!("  beside the PLC:  server-gw --config {}", config_file.display());
    clients.iter().try_for_each(NewClient::print_directions)
}
