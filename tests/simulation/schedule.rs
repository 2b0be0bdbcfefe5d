//! One schedule: traffic and trouble at random moments, then calm, in which service must return.

use std::collections::BTreeMap;
use std::time::Duration;

use client_gw::ClientGateway;
use files::Source;
use keys::KeyType;
use server_gw::ServerGateway;
use shared::gateway::Gateway;
use shared::host::{Handle, Input};

use crate::network::{Network, News, Node, View, micros};
use crate::plant::{PLC_PORT, Plant, REGISTERS};

const TROUBLE: Duration = Duration::from_secs(8);
/// The longest stall, a silent link's detection, and a reconnection.
const RECOVERY: Duration = Duration::from_secs(12);
/// By policy: the registers that may be written, or `None` if the client is revoked.
const POLICIES: [Option<&[u8]>; 3] = [Some(&[10]), Some(&[10, 20]), None];

pub struct Files(tempfile::TempDir);

impl Files {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, kind) in [
            ("s0", KeyType::Ed25519),
            ("s1", KeyType::Rsa2048),
            ("c0", KeyType::Ed25519),
            ("c1", KeyType::Rsa2048),
            ("x", KeyType::Ed25519),
        ] {
            kind.generate().unwrap().save(folder.path(), name).unwrap();
        }
        for (number, writable) in POLICIES.iter().enumerate() {
            let (keys, writable) = writable
                .map_or((r#""x.pub""#, &REGISTERS[..]), |writable| (r#"["c0.pub", "c1.pub"]"#, writable));
            let text = format!(
                "[role.a]\nlevel = 1\nallow = [{{ functions = 3 }}, {{ functions = 6, addresses = {writable:?} }}]\n[client.a]\nkey = {keys}\nroles = \"a\""
            );
            std::fs::write(folder.path().join(format!("policy{number}.toml")), text).unwrap();
        }
        Self(folder)
    }
}

#[derive(Default)]
struct Process<G> {
    gateway: Option<G>,
    life: u32,
    started: Duration,
    due: Option<Duration>,
    is_stopping: bool,
}

impl<G: Gateway> Process<G> {
    fn act(&mut self, network: &mut Network, node: Node, action: impl FnOnce(&mut G, &mut View<'_>)) {
        let Some(gateway) = &mut self.gateway else { return };
        let view = &mut View { network, node, started: self.started };
        action(gateway, view);
        self.due = gateway.settle(view).map(|due| due + self.started);
        if self.is_stopping && gateway.has_stopped() {
            self.kill(network, node, false);
        }
    }

    /// Starts it if it is down.
    fn configure(&mut self, network: &mut Network, node: Node, source: &Source) {
        if self.gateway.is_none() {
            (self.gateway, self.started) = (Some(G::default()), network.now);
        }
        self.act(network, node, |gateway, view| {
            gateway.configure(view, G::load(source).unwrap().settings).unwrap()
        });
    }

    fn kill(&mut self, network: &mut Network, node: Node, silently: bool) {
        network.close_all(node, silently);
        *self = Self { life: self.life + 1, ..Self::default() };
    }

    fn stop(&mut self, network: &mut Network, node: Node) {
        if self.gateway.is_some() && !std::mem::replace(&mut self.is_stopping, true) {
            self.act(network, node, |gateway, view| gateway.stop(view));
        }
    }

    fn tell(&mut self, network: &mut Network, node: Node, handle: Handle, news: News) {
        self.act(network, node, |gateway, view| match news {
            News::Accepted(listener) => {
                gateway.handle(view, handle, Input::Accepted { listener, peer: ([127, 0, 0, 1], 1).into() })
            }
            News::Connected => gateway.handle(view, handle, Input::Connected),
            News::Data(bytes) => gateway.handle(view, handle, Input::Data(&bytes)),
            News::Ended => gateway.handle(view, handle, Input::Ended("closed")),
            News::Done(done) => gateway.handle(view, handle, Input::Done(done)),
        });
    }
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Ask,
    HmiLeaves,
    Harm,
    KillClient,
    KillServer,
    KillPlc,
    StopClient,
    StopServer,
    /// A reload, or a start if it is down.
    ConfigureClient,
    ConfigureServer,
    StartPlc,
}

pub struct Schedule<'a> {
    seed: u64,
    files: &'a Files,
    is_verbose: bool,
    network: Network,
    plant: Plant,
    client: Process<ClientGateway>,
    server: Process<ServerGateway>,
    policy: usize,
    is_calm: bool,
    /// Connections made before this one may be closed by the client gateway.
    doomed_before: Handle,
    seen: BTreeMap<String, u64>,
}

impl<'a> Schedule<'a> {
    pub fn new(seed: u64, files: &'a Files, is_verbose: bool) -> Self {
        let (plant, client, server, seen) = Default::default();
        let network = Network::new(seed);
        Self {
            seed,
            files,
            is_verbose,
            network,
            plant,
            client,
            server,
            policy: 0,
            is_calm: false,
            doomed_before: Handle(0),
            seen,
        }
    }

    /// Returns how often each outcome and event occurred.
    pub fn run(mut self) -> BTreeMap<String, u64> {
        use Step::*;
        let random = &mut self.network.random;
        let mut steps: Vec<_> =
            [ConfigureClient, ConfigureServer, StartPlc].map(|step| (micros(random, 200_000), step)).into();
        for _ in 0..random.u8(1..8) {
            let (at, pause) = (micros(random, 7_000_000), micros(random, 1_000_000));
            let (step, remedy) = random
                .choice([
                    (Harm, None),
                    (Harm, None),
                    (Harm, None),
                    (HmiLeaves, None),
                    (ConfigureClient, None),
                    (ConfigureServer, Some(ConfigureServer)),
                    (ConfigureServer, Some(ConfigureServer)),
                    (KillClient, Some(ConfigureClient)),
                    (KillServer, Some(ConfigureServer)),
                    (KillPlc, Some(StartPlc)),
                    (StopClient, Some(ConfigureClient)),
                    (StopServer, Some(ConfigureServer)),
                ])
                .unwrap();
            steps.extend([(at, step)].into_iter().chain(remedy.map(|remedy| (at + pause, remedy))));
            // Trouble is most telling with requests under way.
            steps.extend((0..3).map(|_| (at.saturating_sub(micros(random, 40_000)), Ask)));
        }
        steps.extend((0..15).map(|_| (micros(random, TROUBLE.as_micros() as u64), Ask)));
        steps.sort_by_key(|(at, _)| *at);
        self.plant.is_plc_flaky = random.bool();
        for (at, step) in steps {
            self.run_until(at);
            self.take(step);
        }

        (self.is_calm, self.plant.is_plc_flaky) = (true, false);
        self.run_until(TROUBLE + RECOVERY);
        [ConfigureClient, ConfigureServer].into_iter().for_each(|step| self.take(step));
        // A silent device connection is found only by a request.
        let probes = [0, 1, 2].map(|_| {
            self.run_until(self.network.now + Duration::from_millis(2100));
            self.plant.ask(&mut self.network, 0, Some(REGISTERS[0]))
        });
        self.run_until(self.network.now + Duration::from_millis(2100));
        assert!(self.plant.has_succeeded(probes[2]), "service did not return");
        let status = self.server.gateway.as_ref().unwrap().status();
        assert_eq!(
            (status.links.len(), status.links[0].outstanding, status.devices[0].queued),
            (1, 0, 0),
            "something leaked"
        );
        self.plant.outcomes().for_each(|outcome| *self.seen.entry(outcome).or_default() += 1);
        std::mem::take(&mut self.seen)
    }

    fn take(&mut self, step: Step) {
        if self.is_verbose {
            println!("{:?} {step:?}", self.network.now);
        }
        let (network, client, server) =
            (&mut self.network, Node::Client(self.client.life), Node::Server(self.server.life));
        let (hmi, coin, key) =
            (network.random.usize(..4), network.random.bool(), u8::from(network.random.u8(..6) == 0));
        let source = |text: String| Source::new(&self.files.0.path().join("config.toml"), &text);
        match step {
            Step::Ask => {
                for _ in 0..network.random.u8(1..4) {
                    let register = REGISTERS.get(network.random.usize(..5)).copied();
                    self.plant.ask(network, hmi, register);
                }
            }
            Step::HmiLeaves => self.plant.disconnect(network, hmi),
            Step::Harm => network.harm(),
            Step::KillClient => self.client.kill(network, client, coin),
            Step::KillServer => self.server.kill(network, server, coin),
            Step::KillPlc => network.close_all(Node::Plc, coin),
            Step::StopClient => self.client.stop(network, client),
            Step::StopServer => self.server.stop(network, server),
            Step::StartPlc => _ = network.listen(Node::Plc, PLC_PORT),
            Step::ConfigureClient if !self.client.is_stopping => {
                let route = "listen = \"127.0.0.1:5020\"\nserver = \"127.0.0.1:501\"\nserver_key = [\"s0.pub\", \"s1.pub\"]";
                let text =
                    format!("key = \"c{key}.key\"\n[[route]]\n{route}\ndevice = \"tank\"\ntimeout = \"2s\"");
                if self.client.gateway.is_none() {
                    self.doomed_before = network.listen(client, 0);
                }
                self.client.configure(network, client, &source(text));
            }
            Step::ConfigureServer if !self.server.is_stopping => {
                let revokes = !self.is_calm && self.server.gateway.is_some() && network.random.u8(..6) == 0;
                self.policy = if revokes { 2 } else { network.random.usize(..2) };
                let text = format!(
                    "listen = \"127.0.0.1:501\"\nkey = \"s{key}.key\"\npolicy = \"policy{}.toml\"\nsign = \"{}\"\n\
                     [device.tank]\naddress = \"127.0.0.1:{PLC_PORT}\"\ntimeout = \"700ms\"\nin_flight = {}",
                    self.policy,
                    if network.random.u8(..4) == 0 { "all" } else { "writes" },
                    if coin { 1 } else { 4 },
                );
                self.server.configure(network, server, &source(text));
            }
            Step::ConfigureClient | Step::ConfigureServer => {}
        }
        self.observe();
    }

    fn observe(&mut self) {
        self.plant.watch(&mut self.network, POLICIES[self.policy]);
        for event in self.network.events.drain(..) {
            if self.is_verbose {
                println!("{:?} {event}", self.network.now);
            }
            let is_tampering =
                ["syn", "lengths", "unexpected", "invalid", "missing", "seal", "reply"].contains(&event.code);
            assert!(!is_tampering, "a false alarm: {event}");
            *self.seen.entry(format!("{} {}", event.event.name(), event.code)).or_default() += 1;
        }
    }

    fn run_until(&mut self, limit: Duration) {
        for _ in 0..1_000_000 {
            let replies = self.plant.settle(&mut self.network);
            let next = [self.network.next_arrival(), replies, self.client.due, self.server.due]
                .into_iter()
                .flatten()
                .min();
            self.network.now = self.network.now.max(next.unwrap_or(limit).min(limit));
            if next.is_none_or(|next| next > limit) {
                return;
            }
            let (network, client, server) =
                (&mut self.network, Node::Client(self.client.life), Node::Server(self.server.life));
            match network.take_arrival() {
                Some((node, handle, news)) if node == client => self.client.tell(network, node, handle, news),
                Some((node, handle, news)) if node == server => self.server.tell(network, node, handle, news),
                Some((Node::Plc, handle, news)) => self.plant.tell_plc(network, handle, news),
                Some((Node::Hmi(index), _, news)) => {
                    let is_down = self.client.gateway.is_none() || self.client.is_stopping;
                    self.plant.tell_hmi(network, index, news, |connection| {
                        is_down || connection < self.doomed_before
                    });
                }
                None if self.client.due.is_some_and(|due| due <= network.now) => {
                    self.client.act(network, client, |_, _| {})
                }
                None if self.server.due.is_some_and(|due| due <= network.now) => {
                    self.server.act(network, server, |_, _| {})
                }
                _ => {}
            }
            self.observe();
        }
        panic!("a gateway is in a busy loop");
    }
}

impl Drop for Schedule<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("at {:?}; run it alone with SEED={}", self.network.now, self.seed);
        }
    }
}
