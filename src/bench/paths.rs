//! The ways to the PLC that are compared, and the gateway processes behind them.

use std::net::SocketAddr;
use std::time::Duration;

use keys::{KeyType, PrivateKey};
use serde::Serialize;

use super::load::Probe;
use crate::lab::Lab;

/// Of throughput test in a turn, for each timed request.
const LOAD_TIME: Duration = Duration::from_micros(400);
const IDLE_LINKS: u16 = 1000;
const MANY_RULES: u32 = 10_000;

pub(super) struct Path {
    pub(super) name: String,
    address: SocketAddr,
    /// For the benchmark's own gateways: the key of both, and whether they sign reads.
    pub(super) signing: Option<(PrivateKey, bool)>,
    is_loaded: bool,
    pub(super) latencies: Vec<Duration>,
    pub(super) rates: Vec<f64>,
}

pub(super) struct Setup {
    /// The direct one is first.
    pub(super) paths: Vec<Path>,
    pub(super) memory: Memory,
}

/// Resident kilobytes.
#[derive(Default, Serialize)]
pub(super) struct Memory {
    pub(super) idle_server_kb: Option<u64>,
    pub(super) idle_client_kb: Option<u64>,
    pub(super) server_kb_per_link: Option<f64>,
    pub(super) client_kb_per_link: Option<f64>,
}

impl Path {
    pub(super) fn new(name: &str, address: SocketAddr) -> Self {
        Self {
            name: name.to_owned(),
            address,
            signing: None,
            is_loaded: true,
            latencies: Vec::new(),
            rates: Vec::new(),
        }
    }

    pub(super) fn take_turn(&mut self, probe: &Probe, requests: u32, hmis: usize) -> anyhow::Result<()> {
        self.latencies.extend(probe.latencies(self.address, requests)?);
        if hmis > 0 && self.is_loaded {
            self.rates.push(probe.throughput(self.address, hmis, LOAD_TIME * requests)?);
        }
        Ok(())
    }
}

struct Pair<'a> {
    name: &'a str,
    key_type: KeyType,
    sign: &'a str,
    further_links: u16,
    rules: u32,
}

impl Setup {
    pub(super) fn direct(plc: SocketAddr) -> Self {
        Self { paths: vec![Path::new("plain Modbus", plc)], memory: Memory::default() }
    }

    pub(super) fn start(lab: &mut Lab, plc: SocketAddr, hmis: usize, growth: bool) -> anyhow::Result<Self> {
        let polling =
            |name| Pair { name, key_type: KeyType::Rsa2048, sign: "writes", further_links: 0, rules: 1 };
        let mut pairs = vec![
            Pair { sign: "all", ..polling("RSA-2048, all signed") },
            Pair { sign: "all", key_type: KeyType::Ed25519, ..polling("Ed25519, all signed") },
            polling("writes signed"),
        ];
        if growth {
            pairs.push(Pair { further_links: IDLE_LINKS, ..polling("writes signed, 1,000 idle links") });
            pairs.push(Pair { rules: MANY_RULES, ..polling("writes signed, 10,000 rules") });
        }
        let mut setup = Self::direct(plc);
        for (number, pair) in pairs.iter().enumerate() {
            setup.paths.push(pair.start(lab, number, plc, hmis.clamp(1, 64))?);
        }
        let resident = |side: &str, number: usize| lab.resident_kilobytes(&format!("{side}{number}"));
        let per_link =
            |side| Some(resident(side, 3)?.saturating_sub(resident(side, 2)?) as f64 / f64::from(IDLE_LINKS));
        setup.memory = Memory {
            idle_server_kb: resident("server", 0),
            idle_client_kb: resident("client", 0),
            server_kb_per_link: per_link("server"),
            client_kb_per_link: per_link("client"),
        };
        Ok(setup)
    }
}

impl Pair<'_> {
    fn start(&self, lab: &mut Lab, number: usize, plc: SocketAddr, in_flight: usize) -> anyhow::Result<Path> {
        let (server, client) = (format!("server{number}"), format!("client{number}"));
        let key = lab.make_key(&server, self.key_type)?;
        lab.make_key(&client, self.key_type)?;
        // The rule that admits the benchmark's reads comes last.
        let rules: String = (1..self.rules)
            .map(|rule| format!("{{ functions = [3, 6], addresses = [{}] }},\n", rule * 2 + 200))
            .collect();
        let policy = format!(
            "[role.bench]\nlevel = 1\nallow = [{rules}{{ functions = 3, addresses = \"0-65535\" }}]\n[client.bench]\nkey = \"{client}.pub\"\nroles = \"bench\"\n"
        );
        lab.write(&format!("policy{number}.toml"), &policy)?;
        let (link, sign) = (lab.free_port()?, self.sign);
        let device = format!("[device.plc]\naddress = \"{plc}\"\nin_flight = {in_flight}\n");
        lab.start("server-gw", &server, &format!("listen = \"{link}\"\nkey = \"{server}.key\"\npolicy = \"policy{number}.toml\"\nsign = \"{sign}\"\n{device}"))?;
        let route = |listen: SocketAddr| {
            format!(
                "[[route]]\nlisten = \"{listen}\"\nserver = \"{link}\"\nserver_key = \"{server}.pub\"\ndevice = \"plc\"\n"
            )
        };
        let address = lab.free_port()?;
        let further: String =
            (0..self.further_links).map(|_| lab.free_port().map(route)).collect::<Result<_, _>>()?;
        lab.start("client-gw", &client, &format!("key = \"{client}.key\"\n{}{further}", route(address)))?;
        lab.await_event(&client, "link_up", u64::from(self.further_links) + 1)?;
        let is_variant = self.further_links > 0 || self.rules > 1;
        Ok(Path {
            signing: (!is_variant).then_some((key, sign == "all")),
            is_loaded: !is_variant,
            ..Path::new(self.name, address)
        })
    }
}
