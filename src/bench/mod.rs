//! `modbus-s bench`: the paper's latency experiment.

mod chart;
mod load;
mod paths;
mod report;
mod stages;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use protocols::UnitId;
use shared::config::HostPort;

use self::load::Probe;
use self::paths::{Path, Setup};
use self::report::Report;
use crate::lab::Lab;
use crate::progress;
use crate::sim::Plc;

/// How long the slow PLC takes for a request.
const SLOW_PLC: Duration = Duration::from_millis(20);

/// The load where the arguments name none.
struct Defaults {
    hmis: u16,
    crowd: Option<u16>,
    requests: u32,
}

#[derive(clap::Args)]
#[command(after_help = "It only ever reads holding registers.")]
pub(crate) struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw a chart
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Measure your own installation: the PLC's own address, to compare with --gateway
    #[arg(long, value_name = "HOST:PORT", requires = "gateway", conflicts_with_all = ["plc", "growth"])]
    direct: Option<HostPort>,
    /// Another way to the same PLC, such as a running client gateway; may be repeated
    #[arg(long, value_name = "[NAME=]HOST:PORT")]
    gateway: Vec<String>,
    /// Put the benchmark's own gateways in front of this server instead of the simulator
    #[arg(long, value_name = "HOST:PORT")]
    plc: Option<HostPort>,
    /// HMIs for the throughput test, 0 for none [default: 32 for the simulator, else 0]
    #[arg(long, value_parser = clap::value_parser!(u16).range(0..=256))]
    hmis: Option<u16>,
    /// A second, larger count of HMIs for it [default: 256 for the simulator unless --hmis is given, else none]
    #[arg(long, value_name = "HMIS", value_parser = clap::value_parser!(u16).range(1..=256))]
    crowd: Option<u16>,
    /// Also measure with 1,000 idle links, with a policy of 10,000 rules, and with 32 devices
    #[arg(long)]
    growth: bool,
    /// Measure `share_reads` before a PLC that takes 20 ms, or before --plc, with 8 and 32 HMIs
    #[arg(long, conflicts_with_all = ["direct", "growth"])]
    slow_plc: bool,
    /// Every path takes a turn in each round
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// Timed requests in a turn [default: 1000 for the simulator, else 100]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    requests: Option<u32>,
    /// The unit to read from
    #[arg(long, default_value_t = 1)]
    unit: u8,
    /// The first register, zero-based
    #[arg(long, default_value_t = 0)]
    address: u16,
    /// Registers in each read
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=125))]
    count: u16,
}

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let is_simulated = arguments.direct.is_none() && arguments.plc.is_none();
    ensure!(
        !is_simulated || arguments.gateway.is_empty(),
        "--gateway needs --direct or --plc, the address of the PLC behind it"
    );
    let probe = Probe::new(UnitId(arguments.unit), arguments.address, arguments.count, is_simulated)?;
    let defaults = match arguments {
        Arguments { slow_plc: true, .. } => Defaults { hmis: 8, crowd: Some(32), requests: 20 },
        _ if is_simulated => Defaults { hmis: 32, crowd: Some(256), requests: 1000 },
        _ => Defaults { hmis: 0, crowd: None, requests: 100 },
    };
    let hmis = usize::from(arguments.hmis.unwrap_or(defaults.hmis));
    let default_crowd = if arguments.hmis.is_none() { defaults.crowd } else { None };
    let crowd = arguments.crowd.or(default_crowd).map(usize::from);
    let loads: Vec<_> = [hmis].into_iter().filter(|hmis| *hmis > 0).chain(crowd).collect();
    let requests = arguments.requests.unwrap_or(defaults.requests);
    let mut lab = Lab::new()?;
    let mut setup = match &arguments.direct {
        Some(direct) => Setup::direct(resolve(direct.as_str())?),
        None => {
            progress("starting the gateways");
            let plc = match &arguments.plc {
                Some(plc) => resolve(plc.as_str())?,
                None if arguments.slow_plc => Plc::start(SLOW_PLC)?.1,
                None => Plc::start(Duration::ZERO)?.1,
            };
            if arguments.slow_plc {
                Setup::start_sharing(&mut lab, plc)?
            } else {
                Setup::start(&mut lab, plc, hmis, arguments.growth)?
            }
        }
    };
    for gateway in &arguments.gateway {
        let (name, address) = gateway.split_once('=').unwrap_or((gateway, gateway));
        setup.paths.push(Path::new(name, resolve(address)?));
    }
    for round in 0..arguments.rounds {
        progress(&format!("round {} of {}", round + 1, arguments.rounds));
        // Each round starts with another path, so that none always follows the same one.
        let first = round as usize % setup.paths.len();
        let (earlier, later) = setup.paths.split_at_mut(first);
        for path in later.iter_mut().chain(earlier) {
            lab.check()?;
            path.take_turn(&probe, requests, &loads).with_context(|| format!("measuring {}", path.name))?;
        }
    }
    progress("done\n");
    let report = Report::new(setup, &probe, hmis);
    say!("{}", if arguments.json { serde_json::to_string_pretty(&report)? } else { report.text() });
    if let Some(path) = &arguments.svg {
        std::fs::write(path, chart::draw(&report))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(true)
}

fn resolve(address: &str) -> anyhow::Result<SocketAddr> {
    let found = address.to_socket_addrs().with_context(|| format!("cannot resolve {address}"))?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{address} has no address"))
}
