//! `modbus-s demo`: the paper's plant on loopback.

mod experiment;
mod intruder;
mod setpoint;

use std::net::SocketAddr;
use std::time::Duration;

use keys::KeyType;
use shared::config::HostPort;

use self::intruder::Intruder;
use crate::lab::Lab;
use crate::sim::Plc;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Exit after the experiment, with status 1 if a row was wrong
    #[arg(long)]
    once: bool,
    /// Stand in front of this PLC instead, and send it nothing
    #[arg(long, value_name = "HOST:PORT")]
    plc: Option<HostPort>,
}

/// Where HMIs reach each of the paper's three clients, and where the server listens.
struct Plant {
    server: SocketAddr,
    console: SocketAddr,
    root: SocketAddr,
    admin: SocketAddr,
    monitor: SocketAddr,
    /// Root's second route, whose link passes the intruder.
    tapped: SocketAddr,
    intruder: Intruder,
}

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let mut lab = Lab::new()?;
    let (plant, is_right) = match &arguments.plc {
        Some(plc) => {
            let plant = build(&mut lab, plc.as_str(), "")?;
            say!("The gateways stand in front of {plc}, and send it nothing of their own.");
            (plant, true)
        }
        None => {
            let (plc, address) = Plc::start(Duration::ZERO)?;
            lab.write("plc.csv", setpoint::MAP)?;
            let plant = build(&mut lab, &address.to_string(), setpoint::POINTS)?;
            let is_table_right = experiment::play(&lab, &plant, &plc)?;
            let is_setpoint_right = setpoint::play(&lab, &plant, &plc)?;
            (plant, is_table_right && is_setpoint_right)
        }
    };
    if !arguments.once {
        stay(&mut lab, &plant, arguments.plc.is_none())?;
    }
    Ok(is_right)
}

/// Starts the gateways. `more_policy` is added to the paper's policy.
fn build(lab: &mut Lab, plc: &str, more_policy: &str) -> anyhow::Result<Plant> {
    say!("Making throw-away RSA-2048 keys and starting the gateways ...\n");
    for name in ["plant", "root", "admin", "monitor"] {
        lab.make_key(name, KeyType::Rsa2048)?;
    }
    lab.write(
        "policy.toml",
        &(include_str!("../../policy/examples/paper.toml").replace("192.168.1.", "127.0.0.") + more_policy),
    )?;
    let server = lab.free_port()?;
    let console = lab.free_port()?;
    let settings = format!(
        "listen = \"{server}\"\nkey = \"plant.key\"\npolicy = \"policy.toml\"\nconsole = \"{console}\""
    );
    lab.start("server-gw", "server", &format!("{settings}\n[device.plc]\naddress = \"{plc}\"\n"))?;
    let root = lab.free_port()?;
    let admin = lab.free_port()?;
    let monitor = lab.free_port()?;
    let tapped = lab.free_port()?;
    let intruder = Intruder::start(server, [127, 0, 0, 100].into())?;
    let route = |listen: SocketAddr, server: SocketAddr, host: u8| {
        format!(
            "[[route]]\nlisten = \"{listen}\"\nserver = \"{server}\"\nserver_key = \"plant.pub\"\ndevice = \"plc\"\nbind = \"127.0.0.{host}\"\n"
        )
    };
    let clients = [
        ("root", route(root, server, 100) + &route(tapped, intruder.address, 100)),
        ("admin", route(admin, server, 50)),
        ("monitor", route(monitor, server, 10)),
    ];
    for (name, routes) in clients {
        lab.start("client-gw", name, &format!("key = \"{name}.key\"\n{routes}"))?;
    }
    Ok(Plant { server, console, root, admin, monitor, tapped, intruder })
}

/// Keeps the gateways up, and prints their events until the user stops.
fn stay(lab: &mut Lab, plant: &Plant, is_simulated: bool) -> anyhow::Result<()> {
    let mbpoll = |route: SocketAddr| format!("mbpoll -1 -0 -a 1 -r 10 -p {}", route.port());
    let mut shown = lab.log("server").len();
    say!("\nThe gateways stay up. Try them from another terminal:\n");
    say!("  {} -c 3 127.0.0.1    # monitor reads", mbpoll(plant.monitor));
    say!("  {} 127.0.0.1 1234    # monitor writes: refused", mbpoll(plant.monitor));
    if is_simulated {
        say!("  {} 127.0.0.1 1234    # admin writes", mbpoll(plant.admin));
    } else {
        say!("\nOn {} (admin) and {} (root), writes do reach your PLC.", plant.admin, plant.root);
    }
    say!("\nStatus page: http://{}/\nAlerts appear below. Ctrl-C stops everything.\n", plant.console);
    loop {
        std::thread::sleep(Duration::from_millis(100));
        if let Err(error) = lab.check() {
            return if lab.is_interrupted() { Ok(()) } else { Err(error) };
        }
        let log = lab.log("server");
        if let Some((news, _)) = log.get(shown..).and_then(|news| news.rsplit_once('\n')) {
            say!("{news}");
            shown += news.len() + 1;
        }
    }
}
