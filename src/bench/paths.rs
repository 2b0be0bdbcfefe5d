//! The ways to the PLC that are compared, and the gateway processes behind them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use keys::{KeyType, PrivateKey};
use serde::Serialize;

use super::load::Probe;
use super::stages::Laps;
use crate::lab::Lab;

/// A turn's throughput test takes this long for each timed request.
const LOAD_TIME: Duration = Duration::from_micros(400);
const IDLE_LINKS: u16 = 1000;
const MANY_RULES: u32 = 10_000;

/// One way to the PLC, and what was measured on it.
pub(super) struct Path {
    pub(super) name: String,
    /// HMIs are spread over these.
    addresses: Vec<SocketAddr>,
    /// For the benchmark's own gateways: the key of both, and whether they sign reads.
    pub(super) signing: Option<(PrivateKey, bool)>,
    is_loaded: bool,
    pub(super) is_own: bool,
    pub(super) latencies: Vec<Duration>,
    /// Each round's requests a second, by the count of HMIs.
    pub(super) rates: BTreeMap<usize, Vec<f64>>,
    pub(super) laps: Laps,
}

/// All the paths that are compared.
pub(super) struct Setup {
    /// The paths, with the direct one first.
    pub(super) paths: Vec<Path>,
    pub(super) memory: Memory,
}

/// The gateways' resident memory, in kilobytes.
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
            addresses: vec![address],
            signing: None,
            is_loaded: true,
            is_own: false,
            latencies: Vec::new(),
            rates: BTreeMap::new(),
            laps: Laps::default(),
        }
    }

    pub(super) fn take_turn(&mut self, probe: &Probe, requests: u32, loads: &[usize]) -> anyhow::Result<()> {
        let latencies =
            probe.latencies(*self.addresses.first().context("a path has no address")?, requests)?;
        // A slow path needs time for many turns of each HMI too.
        let duration = (LOAD_TIME * requests).max(latencies.iter().min().copied().unwrap_or_default() * 20);
        self.latencies.extend(latencies);
        if let Some((key, signed)) = &self.signing {
            self.laps.run(probe, key, *signed)?;
        }
        if self.is_loaded {
            for &hmis in loads {
                self.rates.entry(hmis).or_default().push(probe.throughput(
                    &self.addresses,
                    hmis,
                    duration,
                )?);
            }
        }
        Ok(())
    }
}

/// The settings of a client gateway and a server gateway that the benchmark starts.
struct Pair<'a> {
    name: &'a str,
    key_type: KeyType,
    sign: &'a str,
    further_links: u16,
    /// With more than one, each has a route of its own and the default settings.
    devices: usize,
    rules: u32,
    shares_reads: bool,
}

/// Returns a pair with RSA keys that signs only writes.
fn polling(name: &str) -> Pair<'_> {
    Pair {
        name,
        key_type: KeyType::Rsa2048,
        sign: "writes",
        further_links: 0,
        devices: 1,
        rules: 1,
        shares_reads: false,
    }
}

impl Setup {
    pub(super) fn direct(plc: SocketAddr) -> Self {
        Self { paths: vec![Path::new("plain Modbus", plc)], memory: Memory::default() }
    }

    /// Starts pairs with and without `share_reads`, for a PLC that takes one request at a time.
    pub(super) fn start_sharing(lab: &mut Lab, plc: SocketAddr) -> anyhow::Result<Self> {
        let pairs = [
            Pair { sign: "all", ..polling("RSA-2048, all signed") },
            Pair { sign: "all", shares_reads: true, ..polling("RSA-2048, all signed, share_reads") },
        ];
        let mut setup = Self::direct(plc);
        for (number, pair) in pairs.iter().enumerate() {
            setup.paths.push(pair.start(lab, number, plc, 1)?);
        }
        Ok(setup)
    }

    pub(super) fn start(lab: &mut Lab, plc: SocketAddr, hmis: usize, growth: bool) -> anyhow::Result<Self> {
        let mut pairs = vec![
            Pair { sign: "all", ..polling("RSA-2048, all signed") },
            Pair { sign: "all", key_type: KeyType::Ed25519, ..polling("Ed25519, all signed") },
            polling("writes signed"),
        ];
        if growth {
            pairs.push(Pair { further_links: IDLE_LINKS, ..polling("writes signed, 1,000 idle links") });
            pairs.push(Pair { rules: MANY_RULES, ..polling("writes signed, 10,000 rules") });
            pairs.push(Pair { sign: "all", devices: 32, ..polling("RSA-2048, all signed, 32 devices") });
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
        let server = format!("server{number}");
        let client = format!("client{number}");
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
        let link = lab.free_port()?;
        let sign = self.sign;
        let in_flight = if self.devices == 1 { in_flight } else { 1 };
        let sharing = if self.shares_reads { "share_reads = true\n" } else { "" };
        let device =
            |number| format!("[device.plc{number}]\naddress = \"{plc}\"\nin_flight = {in_flight}\n{sharing}");
        let device: String = (0..self.devices).map(device).collect();
        lab.start("server-gw", &server, &format!("listen = \"{link}\"\nkey = \"{server}.key\"\npolicy = \"policy{number}.toml\"\nsign = \"{sign}\"\n{device}"))?;
        let route = |(number, listen): (usize, &SocketAddr)| {
            let device = number % self.devices;
            format!(
                "[[route]]\nlisten = \"{listen}\"\nserver = \"{link}\"\nserver_key = \"{server}.pub\"\ndevice = \"plc{device}\"\n"
            )
        };
        let links = self.devices + usize::from(self.further_links);
        let mut addresses = (0..links).map(|_| lab.free_port()).collect::<Result<Vec<_>, _>>()?;
        let routes: String = addresses.iter().enumerate().map(route).collect();
        lab.start("client-gw", &client, &format!("key = \"{client}.key\"\n{routes}"))?;
        lab.await_event(&client, "link_up", links as u64)?;
        addresses.truncate(self.devices);
        let is_variant = self.further_links > 0 || self.rules > 1;
        Ok(Path {
            addresses,
            signing: if !is_variant && self.devices == 1 { Some((key, sign == "all")) } else { None },
            is_loaded: !is_variant,
            is_own: true,
            ..Path::new(self.name, link)
        })
    }
}
