//! The differential simulation: each plant runs with its HMIs wired straight to the device, and through the pair.
//!
//! Whatever is right on the cable must be right through the pair, or an event must name the setting
//! that makes it so. Through the pair no value and no success may ever be wrong, and no write doubled.

mod device;
mod frames;
mod hmi;
mod plant;
mod settings;

use std::time::Duration;

use client_gw::ClientGateway;
use server_gw::ServerGateway;
use shared::event::Event;

use self::device::{Device, Entry};
use self::frames::Framing;
use self::hmi::{Hmi, Outcome};
use self::plant::{Ids, LOGIN, Plant, Quirk};
use self::settings::Settings;
use crate::Counts;
use crate::hmis::ROUTE_PORT;
use crate::network::{Network, News, Node, PLC_PORT};
use crate::process::Process;
use crate::site::Files;

/// What the seeds must really get into.
pub const CORNERS: &[&str] = &[
    "right with the defaults",
    "better than the cable",
    "wrong on the cable",
    "needs in_flight",
    "needs timeout",
    "needs transaction_id",
    "needs echo",
    "master's echo",
];

const CLIENT: Node = Node::Client(0);
const SERVER: Node = Node::Server(0);

struct Run {
    /// Every HMI's, one after the other.
    outcomes: Vec<Outcome>,
    journal: Vec<Entry>,
    events: Vec<Event>,
}

/// Runs a plant until its HMIs have done all, and a while longer. Without `pair` they are on a cable.
fn run(seed: u64, plant: &Plant, pair: Option<(&Files, &Settings)>, is_verbose: bool) -> Run {
    let network = &mut Network::new(seed);
    let mut client = Process::<ClientGateway>::default();
    let mut server = Process::<ServerGateway>::default();
    network.listen(Node::Plc, PLC_PORT, false);
    // On a cable, a Modbus/TCP HMI reaches a serial line through a bridge.
    let is_serial = plant.quirk == Quirk::Serial && (pair.is_some() || plant.hmis[0].ids == Ids::None);
    let framing = if is_serial { Framing::Rtu } else { Framing::Tcp };
    let mut device = Device::new(plant, framing, pair.and(plant.device_echo));
    let mut port = PLC_PORT;
    if let Some((files, settings)) = pair {
        server.configure(network, SERVER, &settings.server(files));
        client.configure(network, CLIENT, &settings.client(files));
        port = ROUTE_PORT;
    }
    let mut hmis: Vec<_> = (0..plant.hmis.len())
        .map(|number| Hmi::new(plant, number, port, pair.and(plant.master_echo)))
        .collect();
    let mut events = Vec::new();
    let mut end = None;
    for _ in 0..1_000_000 {
        let hmi_due = hmis.iter().filter_map(Hmi::due).min();
        if hmi_due.is_none() {
            end.get_or_insert(network.now + Duration::from_secs(2));
        }
        let next = [network.next_arrival(), device.due(), hmi_due, client.due, server.due]
            .into_iter()
            .flatten()
            .min();
        let Some(next) = next.filter(|next| end.is_none_or(|end| *next < end)) else {
            let outcomes = hmis.into_iter().flat_map(outcomes_of).collect();
            return Run { outcomes, journal: device.journal, events };
        };
        network.now = network.now.max(next);
        match network.take_arrival() {
            Some((CLIENT, handle, news)) => client.tell(network, CLIENT, handle, news),
            Some((SERVER, handle, news)) => server.tell(network, SERVER, handle, news),
            Some((Node::Hmi(number), _, news)) => hmis[number].tell(network, &device.journal, news),
            Some((_, handle, news)) => device.tell(network, handle, news),
            None if client.due.is_some_and(|due| due <= network.now) => client.wake(network, CLIENT),
            None if server.due.is_some_and(|due| due <= network.now) => server.wake(network, SERVER),
            None => {
                device.wake(network);
                for hmi in &mut hmis {
                    hmi.wake(network, &device.journal);
                }
            }
        }
        if is_verbose {
            print_news(network);
        }
        events.append(&mut network.events);
    }
    panic!("seed {seed} never ends");
}

/// Once an HMI has been misled it is out of step, and what is right after that is so by chance.
fn outcomes_of(mut hmi: Hmi<'_>) -> Vec<Outcome> {
    if let Some(first) = hmi.outcomes.iter().position(|outcome| *outcome == Outcome::Wrong) {
        hmi.outcomes[first..].fill(Outcome::Wrong);
    }
    hmi.outcomes
}

fn print_news(network: &mut Network) {
    for event in &network.events {
        println!("{:?} {event}", network.now);
    }
    for bytes in network.to_plc.drain(..) {
        println!("{:?} to the device: {}", network.now, hex::encode(bytes));
    }
}

fn assert_nothing_wrong(seed: u64, plant: &Plant, run: &Run) {
    assert!(
        !run.outcomes.contains(&Outcome::Wrong),
        "a wrong value or success; run it alone with SEED={seed}"
    );
    for written in run.journal.iter().filter(|entry| entry.is_write && entry.register != LOGIN) {
        let executed = run.journal.iter().filter(|entry| entry.register == written.register).count();
        let requests = plant.hmis.iter().flat_map(|hmi| &hmi.requests);
        let asked = requests.filter(|request| request.register == written.register).count();
        assert!(executed <= asked, "a write was doubled; run it alone with SEED={seed}");
    }
}

/// Runs one seeded plant both ways, and counts what it met.
pub fn compare(seed: u64, files: &Files, is_verbose: bool) -> Counts {
    let plant = Plant::new(seed);
    let direct = run(seed, &plant, None, false);
    let mut settings = Settings::new(&plant);
    let mut met = Vec::new();
    let through = loop {
        let through = run(seed, &plant, Some((files, &settings)), is_verbose);
        if is_verbose {
            println!("{plant:?}\n{settings:?}\ncable {:?}\npair  {:?}", direct.outcomes, through.outcomes);
        }
        assert_nothing_wrong(seed, &plant, &through);
        let mut both = direct.outcomes.iter().zip(&through.outcomes);
        if both.all(|(direct, through)| *direct != Outcome::Right || *through == Outcome::Right) {
            break through;
        }
        assert!(
            !plant.must_work_with_defaults(),
            "the defaults are worse than a cable; run it alone with SEED={seed}"
        );
        let advice = settings.follow_advice(&plant, &through.events);
        let key = advice.unwrap_or_else(|| {
            panic!("worse than a cable, and no event helps; run it alone with SEED={seed}")
        });
        met.push(format!("needs {key}"));
    };
    let count_right = |run: &Run| run.outcomes.iter().filter(|outcome| **outcome == Outcome::Right).count();
    let corners = [
        ("right with the defaults", met.is_empty()),
        ("better than the cable", count_right(&through) > count_right(&direct)),
        ("wrong on the cable", direct.outcomes.contains(&Outcome::Wrong)),
        ("master's echo", plant.master_echo.is_some()),
    ];
    met.extend(corners.iter().filter(|(_, is_met)| *is_met).map(|(name, _)| (*name).to_owned()));
    met.into_iter().map(|corner| (corner, 1)).collect()
}

/// How often the server gateway dials a device that hangs up at once, in an hour without any HMI.
pub fn dials_in_an_idle_hour(files: &Files) -> usize {
    let network = &mut Network::new(0);
    network.listen(Node::Plc, PLC_PORT, false);
    let mut server = Process::<ServerGateway>::default();
    server.configure(network, SERVER, &Settings::default().server(files));
    let mut dials = 0;
    while network.now < Duration::from_secs(3600) {
        network.now = [network.next_arrival(), server.due].into_iter().flatten().min().unwrap();
        match network.take_arrival() {
            Some((SERVER, handle, news)) => server.tell(network, SERVER, handle, news),
            Some((_, handle, News::Accepted(_))) => {
                dials += 1;
                network.close(handle);
            }
            _ => server.wake(network, SERVER),
        }
    }
    dials
}
