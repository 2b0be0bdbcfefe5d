//! `modbus-s init`: a working pair that can only read.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use keys::{KeyType, create_file};
use shared::config::{HostPort, Listen, is_loopback};

/// For the link, the HMI and the two consoles. None needs root.
const PORTS: [u16; 4] = [5010, 5020, 9501, 9502];

#[derive(clap::Args)]
pub struct Arguments {
    /// Gets the folders server/ and client/, one for each host
    dir: PathBuf,
    /// The PLC, as the server gateway reaches it
    #[arg(long, value_name = "HOST:PORT")]
    plc: HostPort,
    /// The server gateway, as the client gateway reaches it [default: 127.0.0.1:5010]
    #[arg(long, value_name = "HOST:PORT")]
    server: Option<HostPort>,
    /// Where the client gateway listens for HMIs [default: 127.0.0.1:5020]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<Listen>,
    /// An HMI's address or network; needed unless --listen is loopback
    #[arg(long, value_name = "NETWORK", value_parser = network)]
    allow_from: Vec<String>,
    /// Where both gateways keep their logs [default: beside each configuration]
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// rsa2048, rsa3072, rsa4096 or ed25519
    #[arg(long = "type", value_name = "TYPE", default_value = "rsa2048")]
    key_type: KeyType,
}

fn network(text: &str) -> Result<String, String> {
    text.parse::<files::Network>().map(|_| text.to_owned()).map_err(|cause| cause.to_string())
}

const POLICY: &str = r#"# Whatever is not allowed here is denied. After a change, run `modbus-s policy check`
# on this file and send the server gateway SIGHUP.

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

[client.control-room]
key = "control-room.pub"
roles = ["viewer"]
"#;

pub fn run(arguments: &Arguments) -> crate::Verdict {
    let (server_dir, client_dir) = (arguments.dir.join("server"), arguments.dir.join("client"));
    let (server_text, client_text, hmi) = configurations(arguments)?;
    for dir in [&server_dir, &client_dir] {
        ensure!(!dir.exists(), "{} already exists, and is never overwritten", dir.display());
    }
    for dir in [&server_dir, &client_dir] {
        std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    }
    for (name, home, other) in
        [("plant", &server_dir, &client_dir), ("control-room", &client_dir, &server_dir)]
    {
        let key = arguments.key_type.generate()?;
        key.save(home, name)?;
        create_file(&other.join(format!("{name}.pub")), &key.public().to_pem()?, 0o644)?;
    }
    let (server_file, client_file) = (server_dir.join("server.toml"), client_dir.join("client.toml"));
    create_file(&server_dir.join("policy.toml"), POLICY, 0o644)?;
    create_file(&server_file, &server_text, 0o644)?;
    create_file(&client_file, &client_text, 0o644)?;
    say!("Each folder holds all that one host needs, and only that host's private key.\n");
    say!("  beside the PLC:  server-gw --config {}", server_file.display());
    say!("  beside the HMI:  client-gw --config {}\n", client_file.display());
    let hmi =
        if hmi.ip().is_unspecified() { format!("port {} of that host", hmi.port()) } else { hmi.to_string() };
    say!("Then point the HMI at {hmi}. It can only read until policy.toml allows more.");
    Ok(true)
}

fn configurations(
    Arguments { plc, server, listen, allow_from, logs, .. }: &Arguments,
) -> anyhow::Result<(String, String, SocketAddr)> {
    // A PLC or a simulator on this host may already have one of the usual ports.
    let [link, hmi, server_console, client_console] =
        PORTS.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port + u16::from(plc.port() == port))));
    let hmi = listen.map_or(hmi, |Listen(address)| address);
    ensure!(
        is_loopback(hmi) || !allow_from.is_empty(),
        "whoever reaches {hmi} acts in the client's role; name the HMIs with --allow-from"
    );
    let server_listen = server.as_ref().map_or(link, |server| match server.literal() {
        Some(address) if is_loopback(address) => address,
        Some(SocketAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED, server.port()).into(),
        _ => (Ipv4Addr::UNSPECIFIED, server.port()).into(),
    });
    let server = server.as_ref().map_or(link.to_string(), ToString::to_string);
    // A JSON string is a TOML string too.
    let log = |name: &str| serde_json::to_string(&logs.clone().unwrap_or_default().join(name));
    let (server_events, audit, client_events) =
        (log("server-events.jsonl")?, log("audit.jsonl")?, log("client-events.jsonl")?);
    let allow_from =
        if allow_from.is_empty() { String::new() } else { format!("allow_from = {allow_from:?}\n") };
    let server_text = format!(
        "listen = \"{server_listen}\"\nkey = \"plant.key\"\npolicy = \"policy.toml\"\nevents = {server_events}\n\
         # audit = {audit}\n# console = \"{server_console}\"\n\n[device.plc]\naddress = \"{plc}\"\n"
    );
    let client_text = format!(
        "key = \"control-room.key\"\nevents = {client_events}\n# console = \"{client_console}\"\n\n[[route]]\n\
         listen = \"{hmi}\"\n{allow_from}server = \"{server}\"\nserver_key = \"plant.pub\"\ndevice = \"plc\"\n"
    );
    Ok((server_text, client_text, hmi))
}
