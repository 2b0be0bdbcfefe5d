//! What a site costs its line, and how it is served over a slow or broken one. Either gateway may dial.

use std::collections::BTreeMap;
use std::time::Duration;

use client_gw::ClientGateway;
use server_gw::ServerGateway;
use shared::host::Handle;

use crate::hmis::ROUTE_PORT;
use crate::network::{Network, News, Node, PLC_PORT, TCP_AND_IP};
use crate::process::Process;
use crate::site::Files;
use crate::wire::mbap;

const CLIENT: Node = Node::Client(0);
const SERVER: Node = Node::Server(0);
const READ: [u8; 5] = [3, 0, 1, 0, 1];
const WRITE: [u8; 5] = [6, 0, 10, 0, 7];
const HOUR: Duration = Duration::from_secs(3600);
const BOTH_WAYS: [bool; 2] = [false, true];

/// A site whose devices answer at once. Both gateways have RSA keys, and sign all.
struct Rig<'a> {
    files: &'a Files,
    network: Network,
    client: Process<ClientGateway>,
    server: Process<ServerGateway>,
    server_text: String,
    inboxes: BTreeMap<Handle, Vec<u8>>,
    /// The PDUs that each HMI has been answered.
    answers: BTreeMap<Handle, Vec<Vec<u8>>>,
}

impl<'a> Rig<'a> {
    fn new(files: &'a Files, dials_out: bool, devices: u16, timeout: u64) -> Self {
        let (way, site) = match dials_out {
            true => ("connect_to", "listen_for_sites = \"127.0.0.1:501\"\n[site.s]"),
            false => ("listen", "[site.s]\nserver = \"127.0.0.1:501\""),
        };
        let mut server_text =
            format!("{way} = \"127.0.0.1:501\"\nkey = \"s1.key\"\npolicy = \"policy0-0.toml\"\n");
        let mut client_text =
            format!("key = \"c1.key\"\n{site}\nserver_key = \"s1.pub\"\ntimeout = \"{timeout}s\"\n");
        for number in 0..devices {
            server_text += &format!("[device.device{number}]\naddress = \"127.0.0.1:502\"\n");
            client_text += &format!(
                "[[route]]\nlisten = \"127.0.0.1:{}\"\nsite = \"s\"\ndevice = \"device{number}\"\npipelining = true\n",
                ROUTE_PORT + number
            );
        }
        let mut network = Network::new(1);
        network.listen(Node::Plc, PLC_PORT, false);
        let mut client = Process::default();
        client.configure(&mut network, CLIENT, &files.source(&client_text));
        Self {
            files,
            network,
            client,
            server: Process::default(),
            server_text,
            inboxes: BTreeMap::new(),
            answers: BTreeMap::new(),
        }
    }

    fn load_server(&mut self, policy: &str) {
        let text = self.server_text.replace("policy0-0", policy);
        self.server.configure(&mut self.network, SERVER, &self.files.source(&text));
    }

    fn started(mut self) -> Self {
        self.load_server("policy0-0");
        self.run_while(Duration::from_secs(120), |rig| !rig.is_served());
        assert!(self.is_served());
        self
    }

    /// Puts it on a radio of 9600 bit/s with a round trip of 2.5 s.
    fn on_radio(mut self) -> Self {
        self.network.line.one_way = Duration::from_millis(1250);
        self.network.line.time_per_byte = Duration::from_micros(1042);
        self
    }

    fn is_served(&self) -> bool {
        use shared::gateway::Gateway;
        self.client.gateway.as_ref().unwrap().status().links.iter().all(|link| link.up)
    }

    fn ask(&mut self, device: u16, pdu: &[u8], count: u16) -> Handle {
        let hmi = self.network.dial(Node::Hmi(0), ROUTE_PORT + device);
        self.network.send(hmi, &(0..count).flat_map(|id| mbap(id, 1, pdu)).collect::<Vec<_>>());
        hmi
    }

    fn run(&mut self, length: Duration) {
        self.run_while(length, |_| true);
    }

    /// Returns how long it ran.
    fn run_while(&mut self, length: Duration, goes_on: impl Fn(&Self) -> bool) -> Duration {
        let start = self.network.now;
        while goes_on(self) {
            let network = &mut self.network;
            let next = [network.next_arrival(), self.client.due, self.server.due].into_iter().flatten().min();
            let Some(next) = next.filter(|next| *next <= start + length) else {
                network.now = start + length;
                break;
            };
            network.now = network.now.max(next);
            match network.take_arrival() {
                Some((CLIENT, handle, news)) => self.client.tell(network, CLIENT, handle, news),
                Some((SERVER, handle, news)) => self.server.tell(network, SERVER, handle, news),
                Some((node, handle, News::Data(bytes))) => self.hear(node, handle, &bytes),
                Some(_) => {}
                None if self.client.due.is_some_and(|due| due <= network.now) => {
                    self.client.wake(network, CLIENT)
                }
                None => self.server.wake(network, SERVER),
            }
        }
        self.network.now - start
    }

    fn hear(&mut self, node: Node, connection: Handle, bytes: &[u8]) {
        let inbox = self.inboxes.entry(connection).or_default();
        inbox.extend(bytes);
        while inbox.len() > 6 && inbox.len() >= 6 + usize::from(inbox[5]) {
            let message: Vec<u8> = inbox.drain(..6 + usize::from(inbox[5])).collect();
            if node == Node::Plc {
                let reply = if message[7] == READ[0] { &[3, 2, 0, 1] } else { &message[7..] };
                self.network.send(connection, &mbap(u16::from_be_bytes([message[0], message[1]]), 1, reply));
            } else {
                self.answers.entry(connection).or_default().push(message[7..].to_vec());
            }
        }
    }

    /// Returns the bytes that cross in this time, both ways together.
    fn bytes_in(&mut self, length: Duration) -> usize {
        let before = self.network.line.bytes;
        self.run(length);
        self.network.line.bytes - before
    }
}

#[test]
fn twenty_devices_cost_hardly_more_than_one() {
    let files = &Files::new();
    for dials_out in BOTH_WAYS {
        let [one, twenty] = [1, 20].map(|devices| {
            let mut rig = Rig::new(files, dials_out, devices, 5).started();
            rig.run(Duration::from_millis(900));
            [rig.network.line.bytes, rig.bytes_in(HOUR)]
        });
        println!("bytes to open, and in an idle hour: {one:?} for one device, {twenty:?} for twenty");
        assert!(twenty[0] <= 3 * one[0] && 4 * twenty[1] <= 5 * one[1]);
    }
}

#[test]
fn an_idle_link_with_a_long_timeout_sends_a_tenth_of_the_bytes() {
    let files = &Files::new();
    let [usual, patient] = [5, 60].map(|timeout| Rig::new(files, false, 1, timeout).started().bytes_in(HOUR));
    assert!(patient * 10 <= usual && patient > 0);
}

#[test]
fn twenty_devices_are_served_at_once_over_a_slow_radio() {
    let files = &Files::new();
    for dials_out in BOTH_WAYS {
        let mut rig = Rig::new(files, dials_out, 20, 30).on_radio().started();
        println!("twenty channels are open after {:?}", rig.network.now);
        for _ in 0..3 {
            let hmis: Vec<_> = (0..20).map(|device| rig.ask(device, &READ, 1)).collect();
            let took = rig.run_while(HOUR, |rig| hmis.iter().any(|hmi| !rig.answers.contains_key(hmi)));
            println!("all are answered after {took:?}");
            assert!(hmis.iter().all(|hmi| rig.answers[hmi] == [[3, 2, 0, 1]]));
        }
    }
}

#[test]
fn one_channels_flood_does_not_starve_anothers_command() {
    let files = &Files::new();
    for dials_out in BOTH_WAYS {
        let mut rig = Rig::new(files, dials_out, 2, 30).on_radio().started();
        for _ in 0..5 {
            // These are more than the line carries in five minutes.
            for _ in 0..40 {
                rig.ask(0, &READ, 16);
            }
            rig.run(Duration::from_secs(7));
            let hmi = rig.ask(1, &WRITE, 1);
            let took = rig.run_while(HOUR, |rig| !rig.answers.contains_key(&hmi));
            println!("the command took {took:?}");
            assert_eq!(rig.answers[&hmi], [WRITE]);
        }
    }
}

#[test]
fn a_refused_key_costs_a_line_under_fifty_megabytes_a_month_and_a_reload_dials_at_once() {
    let files = &Files::new();
    let mut rig = Rig::new(files, true, 20, 5);
    let revoked = "policy2-0";
    rig.load_server(revoked);
    let cost = |rig: &Rig<'_>| rig.network.line.bytes + 2 * TCP_AND_IP * rig.network.line.segments;
    rig.run(HOUR);
    let first_hour = cost(&rig);
    rig.run(12 * HOUR);
    let month = first_hour + (cost(&rig) - first_hour) * 60;
    println!("a refused key costs {month} bytes in 30 days");
    assert!((1_000_000..50_000_000).contains(&month));
    rig.load_server("policy0-0");
    assert!(rig.run_while(HOUR, |rig| !rig.is_served()) < Duration::from_millis(200));
}

#[test]
fn service_is_back_within_two_seconds_of_an_outage_and_within_the_timeout_of_a_long_one() {
    let files = &Files::new();
    for dials_out in BOTH_WAYS {
        let mut rig = Rig::new(files, dials_out, 2, 5).started();
        for (outage, limit) in [(6, 2), (9, 2), (17, 2), (28, 2), (600, 5), (3601, 5)] {
            rig.run(Duration::from_secs(20));
            rig.network.line.is_cut = true;
            rig.run(Duration::from_secs(outage));
            assert!(!rig.is_served());
            rig.network.line.is_cut = false;
            // This network never sends a lost SYN again, which TCP does after a second.
            let took = rig.run_while(HOUR, |rig| !rig.is_served()).saturating_sub(Duration::from_secs(1));
            assert!(took < Duration::from_secs(limit), "{took:?} after {outage} s");
        }
        let hmi = rig.ask(1, &READ, 1);
        rig.run(Duration::from_secs(1));
        assert_eq!(rig.answers[&hmi], [[3, 2, 0, 1]]);
    }
}
