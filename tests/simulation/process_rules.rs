//! Steps and interlocks on two devices that depend on each other, judged by the devices' own memory.
//!
//! The devices execute late and out of order, as ones with several connections may. The tank has a twin that takes
//! over with another dose.

use std::collections::BTreeMap;
use std::time::Duration;

use client_gw::ClientGateway;
use server_gw::ServerGateway;
use shared::host::Handle;

use crate::Counts;
use crate::network::{Network, News, Node, micros};
use crate::process::Process;
use crate::site::Files;
use crate::wire::{Dialect, mbap};

pub const MAP: &str = "name,address,type\ndose,holding:0,u16\npump,holding:1,u16\nlevel,holding:2,u16\n";
pub const POLICY: &str = r#"
points = { tank = "rules.csv", mixer = "rules.csv" }
limit = [
  { point = "tank/dose", max_step = 5 },
  { point = "tank/pump", writing = 1, only_if = [{ point = "mixer/level", min = 20 }] },
  { point = "mixer/pump", writing = 1, only_if = [{ point = "tank/level", min = 20 }, { point = "mixer/level", min = 20 }] },
]
role.a = { level = 1, allow = [{ functions = [3, 6] }] }
client.a = { key = "c0.pub", roles = "a" }
"#;
pub const CORNERS: [&str; 8] = [
    "dose moved",
    "pump started",
    "alert step",
    "alert condition",
    "alert state",
    "failover",
    "reload",
    "calm",
];

const DOSE: usize = 0;
const PUMP: usize = 1;
const LEVEL: usize = 2;
const TANK: usize = 0;
const MIXER: usize = 1;
const TIMEOUT: Duration = Duration::from_millis(200);
const LAST_REQUEST: Duration = Duration::from_secs(5);
const END: Duration = Duration::from_secs(15);
const SERVER: Node = Node::Server(0);
const CLIENT: Node = Node::Client(0);

struct Hmi {
    device: usize,
    connection: Handle,
    inbox: Vec<u8>,
    /// When it asks next. It is `None` while it awaits an answer.
    due: Option<Duration>,
    /// What its latest request writes to the pump, if anything.
    pump: Option<u16>,
    /// Whether that is a start, and a stop of the same pump has been under way beside it.
    has_met_a_stop: bool,
}

/// A request that a device has taken, and not yet executed.
struct Taken {
    device: usize,
    connection: Handle,
    message: Vec<u8>,
}

struct Plant<'a> {
    files: &'a Files,
    network: Network,
    server: Process<ServerGateway>,
    client: Process<ClientGateway>,
    hmis: Vec<Hmi>,
    memory: [[u16; 3]; 2],
    /// The listener of each device. The tank's is at either of its two addresses.
    listeners: [Handle; 2],
    tank_port: u16,
    inboxes: BTreeMap<Handle, (usize, Vec<u8>)>,
    taken: BTreeMap<(Duration, u32), Taken>,
    is_calm: bool,
    wiring: [&'static str; 2],
    counts: Counts,
}

pub fn run(seed: u64, files: &Files, is_verbose: bool) -> Counts {
    let mut plant = Plant::new(seed, files);
    let mut next_trouble = Duration::from_secs(1);
    while plant.network.now < END {
        let asking = plant.hmis.iter().filter_map(|hmi| hmi.due);
        let times = [
            plant.network.next_arrival(),
            plant.server.due,
            plant.client.due,
            plant.taken.keys().next().map(|key| key.0),
        ];
        plant.network.now = times
            .into_iter()
            .flatten()
            .chain(asking)
            .fold(next_trouble, Duration::min)
            .max(plant.network.now);
        if plant.network.now >= next_trouble {
            plant.make_trouble();
            next_trouble += Duration::from_millis(plant.network.random.u64(700..1400));
        }
        plant.step();
        for event in std::mem::take(&mut plant.network.events) {
            if is_verbose {
                println!("{:?} {event:?}", plant.network.now);
            }
            if event.event == shared::event::Kind::Alert {
                plant.count(&format!("alert {}", event.code));
            }
        }
    }
    assert!(plant.hmis.iter().all(|hmi| hmi.due.is_some()), "seed {seed}: a request has no answer");
    plant.counts
}

impl<'a> Plant<'a> {
    fn new(seed: u64, files: &'a Files) -> Self {
        let mut network = Network::new(seed);
        let ways = [
            "",
            "in_flight = 4",
            "connection = \"per-hmi\"",
            "in_flight = 4\nshare_reads = true",
            "connect = \"on-demand\"",
        ];
        let mut plant = Self {
            files,
            server: Process::default(),
            client: Process::default(),
            hmis: Vec::new(),
            memory: [[500, 0, 30]; 2],
            listeners: [502, 504].map(|port| network.listen(Node::Plc, port, false)),
            tank_port: 502,
            inboxes: BTreeMap::new(),
            taken: BTreeMap::new(),
            is_calm: network.random.u8(..4) == 0,
            wiring: [(); 2].map(|()| ways[network.random.usize(..ways.len())]),
            counts: Counts::new(),
            network,
        };
        plant.configure_server();
        let route = |(port, device)| {
            format!("[[route]]\nlisten = \"127.0.0.1:{port}\"\nsite = \"s\"\ndevice = \"{device}\"\n")
        };
        let routes = [(5020, "tank"), (5021, "mixer")].map(route).concat();
        let client = format!(
            "key = \"c0.key\"\n[site.s]\nserver = \"127.0.0.1:501\"\nserver_key = \"s0.pub\"\n{routes}"
        );
        plant.client.configure(&mut plant.network, CLIENT, &files.source(&client));
        for number in 0..6 {
            let device = number % 2;
            let connection = plant.network.dial(Node::Hmi(number), 5020 + device as u16);
            plant.hmis.push(Hmi {
                device,
                connection,
                inbox: Vec::new(),
                due: Some(Duration::from_millis(200)),
                pump: None,
                has_met_a_stop: false,
            });
        }
        plant
    }

    fn count(&mut self, what: &str) {
        *self.counts.entry(what.to_owned()).or_default() += 1;
    }

    fn configure_server(&mut self) {
        let [tank, mixer] = self.wiring;
        let text = format!(
            "listen = \"127.0.0.1:501\"\nkey = \"s0.key\"\npolicy = \"rules.toml\"\n\
             [device.tank]\naddress = [\"127.0.0.1:502\", \"127.0.0.1:503\"]\ntimeout = \"{TIMEOUT:?}\"\n{tank}\n\
             [device.mixer]\naddress = \"127.0.0.1:504\"\ntimeout = \"{TIMEOUT:?}\"\n{mixer}\n"
        );
        self.server.configure(&mut self.network, SERVER, &self.files.source(&text));
    }

    fn make_trouble(&mut self) {
        if self.is_calm || self.network.random.bool() {
            self.count(if self.is_calm { "calm" } else { "reload" });
            return self.configure_server();
        }
        self.count("failover");
        self.network.close(self.listeners[TANK]);
        for (connection, _) in self.inboxes.extract_if(.., |_, (device, _)| *device == TANK) {
            self.network.close(connection);
        }
        self.taken.retain(|_, taken| taken.device != TANK);
        self.tank_port = if self.tank_port == 502 { 503 } else { 502 };
        self.listeners[TANK] = self.network.listen(Node::Plc, self.tank_port, false);
        self.memory[TANK][DOSE] += 50;
    }

    fn step(&mut self) {
        let now = self.network.now;
        while let Some((node, handle, news)) = self.network.take_arrival() {
            match node {
                Node::Server(_) => self.server.tell(&mut self.network, node, handle, news),
                Node::Client(_) => self.client.tell(&mut self.network, node, handle, news),
                Node::Plc => self.tell_device(handle, news),
                Node::Hmi(number) => self.tell_hmi(number, news),
            }
        }
        while let Some(due) = self.taken.first_entry().filter(|entry| entry.key().0 <= now) {
            let taken = due.remove();
            self.execute(taken);
        }
        if self.server.due.is_some_and(|due| due <= now) {
            self.server.wake(&mut self.network, SERVER);
        }
        if self.client.due.is_some_and(|due| due <= now) {
            self.client.wake(&mut self.network, CLIENT);
        }
        for number in 0..self.hmis.len() {
            if self.hmis[number].due.is_some_and(|due| due <= now) {
                self.ask(number);
            }
        }
    }

    fn ask(&mut self, number: usize) {
        let Hmi { device, connection, due, pump, has_met_a_stop, .. } = &mut self.hmis[number];
        if self.network.now >= LAST_REQUEST {
            *due = Some(2 * END);
            return;
        }
        let random = &mut self.network.random;
        let (function, address, value) = match random.u8(..8) {
            0 => (3, random.usize(..3), 1),
            1 | 2 => (6, LEVEL, random.u16(10..30)),
            3..=5 if *device == TANK => (6, DOSE, self.memory[TANK][DOSE] + random.u16(..=12) - 6),
            _ => (6, PUMP, u16::from(random.u8(..5) > 0)),
        };
        let [high, low] = value.to_be_bytes();
        let request = mbap(random.u16(..), 1, &[function, 0, address as u8, high, low]);
        *due = None;
        *pump = if function == 6 && address == PUMP { Some(value) } else { None };
        *has_met_a_stop = false;
        self.network.send(*connection, &request);
        let device = *device;
        let awaits = |hmi: &Hmi, value| hmi.device == device && hmi.due.is_none() && hmi.pump == Some(value);
        let is_stopping = self.hmis.iter().any(|hmi| awaits(hmi, 0));
        for hmi in self.hmis.iter_mut().filter(|hmi| awaits(hmi, 1)) {
            hmi.has_met_a_stop |= is_stopping;
        }
    }

    fn tell_hmi(&mut self, number: usize, news: News) {
        let hmi = &mut self.hmis[number];
        match news {
            News::Data(bytes) => hmi.inbox.extend(bytes),
            News::Ended => {
                assert!(!self.is_calm, "an HMI has lost its connection");
                self.network.close(hmi.connection);
                hmi.connection = self.network.dial(Node::Hmi(number), 5020 + hmi.device as u16);
                hmi.inbox.clear();
                hmi.due = Some(self.network.now + Duration::from_millis(50));
            }
            News::Accepted(_) | News::Connected | News::Done(_) => {}
        }
        while let Some(reply) = Dialect::Modbus.take_message(&mut hmi.inbox) {
            let is_withdrawn = hmi.has_met_a_stop && reply[7..] == [0x86, 0x0a];
            assert!(
                !self.is_calm || is_withdrawn || !matches!(reply[7..], [0x83 | 0x86, 0x0a | 0x0b]),
                "a request was lost without any trouble"
            );
            hmi.due = Some(self.network.now + micros(&mut self.network.random, 60_000));
        }
    }

    fn tell_device(&mut self, connection: Handle, news: News) {
        match news {
            News::Accepted(listener) => match self.listeners.iter().position(|own| *own == listener) {
                Some(device) => drop(self.inboxes.insert(connection, (device, Vec::new()))),
                None => self.network.close(connection),
            },
            News::Data(bytes) => {
                self.inboxes.get_mut(&connection).into_iter().for_each(|(_, inbox)| inbox.extend(&bytes))
            }
            News::Ended => self.network.close(connection),
            News::Connected | News::Done(_) => {}
        }
        while let Some((device, inbox)) = self.inboxes.get_mut(&connection)
            && let Some(message) = Dialect::Modbus.take_message(inbox)
        {
            let is_late = !self.is_calm && self.network.random.u8(..40) == 0;
            let delay = micros(
                &mut self.network.random,
                if is_late { 2 * TIMEOUT.as_micros() as u64 - 20_000 } else { 15_000 },
            );
            self.taken.insert(
                (self.network.now + delay, self.network.random.u32(..)),
                Taken { device: *device, connection, message },
            );
        }
    }

    fn execute(&mut self, Taken { device, connection, message }: Taken) {
        let address = usize::from(message[9]);
        let word = u16::from_be_bytes([message[10], message[11]]);
        let mut reply = message[7..].to_vec();
        if message[7] == 3 {
            let values =
                self.memory[device][address..][..word.into()].iter().flat_map(|value| value.to_be_bytes());
            reply = [3, 2 * word as u8].into_iter().chain(values).collect();
        } else {
            self.judge(device, address, word);
            self.memory[device][address] = word;
        }
        if self.is_calm || self.network.random.u8(..60) > 0 {
            self.network.send(connection, &mbap(u16::from_be_bytes([message[0], message[1]]), 1, &reply));
        }
    }

    fn judge(&mut self, device: usize, address: usize, value: u16) {
        let now = self.network.now;
        let [tank, mixer] = self.memory;
        if device == TANK && address == DOSE {
            assert!(
                tank[DOSE].abs_diff(value) <= 5,
                "at {now:?} the dose went from {} to {value}",
                tank[DOSE]
            );
            self.count("dose moved");
        }
        if address == PUMP && value == 1 {
            assert!(
                mixer[LEVEL] >= 20 && (device != MIXER || tank[LEVEL] >= 20),
                "at {now:?} a pump started dry"
            );
            self.count("pump started");
        }
    }
}
