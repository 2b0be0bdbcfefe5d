//! Sites that dial in, and a client gateway with several.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::*;

/// A control room that sites `north` and `south` dial, each with a device `plc`.
struct Plant {
    control: Daemon,
    servers: [Daemon; 2],
    plcs: [Plc; 2],
    routes: [SocketAddr; 2],
    port: SocketAddr,
    site: Site,
}

fn site_config(name: &str, key: &str, control: SocketAddr, plc: &Plc) -> String {
    format!(
        "name = \"{key}\"\nconnect_to = [\"{control}\"]\nkey = \"{key}.key\"\npolicy = \"policy.toml\"\nevents = \"{name}.jsonl\"\n\
         [device.plc]\naddress = \"{}\"\n",
        plc.address
    )
}

impl Plant {
    fn start() -> Self {
        let site = Site::new();
        let port = site.port();
        let routes = [site.port(), site.port()];
        let plcs = [(); 2].map(|()| Plc::start(site.port(), Framing::Mbap));
        site.key("hmi");
        site.write("policy.toml", policy(ALLOW_ALL));
        let mut tables = format!("listen_for_sites = \"{port}\"\nconsole = \"{}\"\n", site.port());
        for ((name, plc), listen) in ["north", "south"].iter().zip(&plcs).zip(routes) {
            site.key(name);
            site.write(&format!("{name}.toml"), site_config(name, name, port, plc));
            tables += &format!(
                "[site.{name}]\nserver_key = \"{name}.pub\"\n[[route]]\nlisten = \"{listen}\"\nsite = \"{name}\"\ndevice = \"plc\"\n"
            );
        }
        site.write("client.toml", client_config("client", "hmi", &tables));
        let control = Daemon::start(&site, CLIENT_GW, "client");
        let servers = ["north", "south"].map(|name| Daemon::start(&site, SERVER_GW, name));
        for name in ["north", "south"] {
            control.expect_ever(json!({"event": "link_up", "site": name}));
        }
        Self { control, servers, plcs, routes, port, site }
    }

    fn status(&self) -> Value {
        serde_json::from_str(&self.site.run(MODBUS_S, "status --json --config client.toml").out).unwrap()
    }

    fn ask(&self, site: usize, pdu: &[u8]) -> Vec<u8> {
        Hmi::connect(self.routes[site]).ask(pdu)
    }
}

#[test]
fn each_site_serves_its_own_routes_and_is_named() {
    let mut plant = Plant::start();
    assert_eq!([plant.ask(0, &write(1, 1)), plant.ask(1, &write(2, 2))], [write(1, 1), write(2, 2)]);
    assert_eq!(plant.plcs.each_ref().map(Plc::pdus), [[write(1, 1)], [write(2, 2)]]);
    plant.servers[0].expect(json!({"event": "link_up", "site": "north", "device": "plc"}));
    let north = &plant.status()["sites"][0];
    let hash = plant.site.shell("sha256sum policy.toml | cut -d' ' -f1").ok();
    assert_eq!(
        (&north["version"], &north["policy"]),
        (&json!(env!("CARGO_PKG_VERSION")), &json!(hash.trim()))
    );
    assert!(north["clock_ahead_seconds"].as_i64().unwrap().abs() < 30);

    plant.plcs[1].switch_off();
    plant.control.expect(json!({"event": "device_down", "site": "south", "device": "plc"}));
    plant
        .site
        .run(MODBUS_S, "status --config client.toml")
        .expect(1, "NEEDS ATTENTION: device plc of site south is down\n");
    let console = plant.site.read("client.toml").split('"').nth(7).unwrap().parse().unwrap();
    let metrics = crate::console::get(console, "/metrics");
    for line in [
        "device_up{device=\"plc\",site=\"north\"} 1",
        "device_up{device=\"plc\",site=\"south\"} 0",
        "site_up{site=\"south\"} 1",
    ] {
        assert!(metrics.contains(line), "{line}");
    }
    plant.servers[0].kill();
    wait_until("the outage", || {
        plant.status()["problems"][0].as_str().unwrap().starts_with("site north is away")
    });
    assert_eq!(plant.ask(0, &write(3, 3)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
}

#[test]
fn a_site_cannot_take_anothers_routes_by_its_name() {
    let mut plant = Plant::start();
    plant.servers[0].stop();
    plant.site.edit("south.toml", "name = \"south\"", "name = \"north\"");
    plant.servers[1].kill();
    plant.servers[1] = Daemon::start(&plant.site, SERVER_GW, "south");
    Hmi::connect(plant.routes[1]).await_service();
    assert_eq!(plant.ask(0, &write(1, 1)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    assert!(plant.plcs.iter().all(|plc| plc.commands().is_empty()));
}

/// It calls with north's mark, and then proves south's key.
#[test]
fn a_site_cannot_take_anothers_routes_by_its_mark() {
    let mut plant = Plant::start();
    plant.servers[0].stop();
    let load = |name: &str| keys::PrivateKey::load(&plant.site.path(&format!("{name}.key"))).unwrap();
    let mut stream = TcpStream::connect(plant.port).unwrap();
    stream.write_all(&shared::handshake::call(load("north").public())).unwrap();
    let config = shared::handshake::server_config(&load("south"), [load("hmi").public()]).unwrap();
    assert!(rustls::ServerConnection::new(config).unwrap().complete_io(&mut stream).is_err());
    plant.control.expect(json!({"event": "alert", "stage": "handshake", "code": "key"}));
}

#[test]
fn strangers_on_the_port_for_sites_get_nothing_and_are_limited() {
    let mut plant = Plant::start();
    for (noise, code) in [(mbap(1, 1, &write(1, 1)), "plain"), (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "noise")]
    {
        let mut stream = TcpStream::connect(plant.port).unwrap();
        stream.write_all(&noise).unwrap();
        assert_eq!(stream.read(&mut [0; 16]).unwrap_or_default(), 0);
        plant.control.expect(json!({"event": "alert", "code": code}));
    }
    let _silent: Vec<_> = (0..300).map(|_| Hmi::connect_from(7, plant.port)).collect();
    plant.control.expect(json!({"event": "limit", "code": "handshakes"}));
    plant.servers[0].kill();
    plant.servers[0] = Daemon::start(&plant.site, SERVER_GW, "north");
    Hmi::connect(plant.routes[0]).await_service();

    plant.site.key("unknown");
    plant.site.write("unknown.toml", site_config("unknown", "unknown", plant.port, &plant.plcs[0]));
    let mut unknown = Daemon::start(&plant.site, SERVER_GW, "unknown");
    unknown.expect(json!({"event": "alert", "reason": "does not accept our key"}));
    plant
        .site
        .run(MODBUS_S, "status --config unknown.toml")
        .expect(1, "there is no link to the client gateway");
    assert!(plant.plcs[0].commands().is_empty());
}

#[test]
fn from_holds_for_the_address_that_was_dialled() {
    let mut plant = Plant::start();
    plant.site.edit("policy.toml", "roles", &format!("from = \"{}\"\nroles", plant.port.ip()));
    plant.servers[0].reload();
    assert_eq!(plant.ask(0, &write(1, 1)), write(1, 1));
    plant.site.edit("policy.toml", &plant.port.ip().to_string(), "127.0.0.2");
    plant.servers[0].reload();
    assert_eq!(plant.ask(0, &write(2, 2)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert_eq!(plant.plcs[0].pdus(), [write(1, 1)]);
}

#[test]
fn a_second_server_stands_by_and_takes_over() {
    let mut plant = Plant::start();
    let spare_plc = Plc::start(plant.site.port(), Framing::Mbap);
    plant.site.write("spare.toml", site_config("spare", "north", plant.port, &spare_plc));
    let _spare = Daemon::start(&plant.site, SERVER_GW, "spare");
    wait_until("the standby", || plant.status()["sites"][0]["standby"] == 1);
    let mut hmi = Hmi::connect(plant.routes[0]);
    assert_eq!(hmi.ask(&write(1, 1)), write(1, 1));
    plant.servers[0].stop();
    assert_eq!(hmi.ask(&write(2, 2)), write(2, 2));
    assert_eq!((plant.plcs[0].pdus(), spare_plc.pdus()), (vec![write(1, 1)], vec![write(2, 2)]));
}

#[test]
fn two_ways_to_one_client_gateway_do_not_fight() {
    let mut plant = Plant::start();
    let detour = SlowLine::start(
        plant.site.port(),
        plant.port,
        Speed { round_trip: std::time::Duration::ZERO, bits_per_second: 100_000_000 },
    );
    plant.site.edit("north.toml", "connect_to = [", &format!("connect_to = [\"{}\", ", detour.address));
    let mut hmi = Hmi::connect(plant.routes[0]);
    hmi.await_service();
    plant.servers[0].reload();
    wait_until("the second address to stand by", || {
        assert_eq!(hmi.ask(&write(1, 1)), write(1, 1));
        plant.site.run(MODBUS_S, "status --json --config north.toml").out.contains("another address")
    });
    assert_eq!(plant.servers[0].count(json!({"event": "link_up", "code": "call"})), 1);
    assert_eq!(plant.control.count(json!({"event": "alert"})), 0);
}

#[test]
fn a_new_address_for_the_same_client_gateway_costs_no_request() {
    let mut plant = Plant::start();
    let speed = Speed { round_trip: std::time::Duration::ZERO, bits_per_second: 100_000_000 };
    let detour = SlowLine::start(plant.site.port(), plant.port, speed);
    plant.plcs[0].hold();
    let mut hmi = Hmi::connect(plant.routes[0]);
    hmi.send(1, &write(1, 1));
    let held = plant.plcs[0].request(0);
    plant.site.edit("north.toml", &plant.port.to_string(), &detour.address.to_string());
    plant.servers[0].reload();
    wait_until("the new address to stand by", || {
        plant.site.run(MODBUS_S, "status --json --config north.toml").out.contains("another address")
    });
    plant.plcs[0].behave(Asked::answer);
    held.answer();
    assert_eq!(hmi.receive().1, write(1, 1));
    assert_eq!(hmi.ask(&write(1, 2)), write(1, 2));
}

#[test]
fn a_site_that_gets_anothers_key_loses_its_hmis() {
    let mut plant = Plant::start();
    let mut hmi = Hmi::connect(plant.routes[0]);
    hmi.await_service();
    for (old, new) in [("north.pub", "x.pub"), ("south.pub", "north.pub"), ("x.pub", "south.pub")] {
        plant.site.edit("client.toml", old, new);
    }
    plant.control.reload();
    hmi.expect_closed();
}

#[test]
fn a_route_without_a_site_that_is_led_to_another_site_loses_its_hmis() {
    let mut pair = Pair::start(PLAIN);
    let mut hmi = pair.hmi();
    hmi.await_service();
    pair.site.key("other");
    pair.site.edit("client.toml", "plant.pub", "other.pub");
    pair.site.edit("client.toml", &pair.link.to_string(), &pair.site.port().to_string());
    pair.client.reload();
    hmi.expect_closed();
}

#[test]
fn both_keys_are_rotated_without_a_lost_request() {
    let mut plant = Plant::start();
    for name in ["north-2", "hmi-2"] {
        plant.site.key(name);
    }
    let mut hmi = Hmi::connect(plant.routes[0]);
    let edits = [
        ("client.toml", "\"north.pub\"", "[\"north.pub\", \"north-2.pub\"]"),
        ("north.toml", "north.key", "north-2.key"),
        ("client.toml", "\"north.pub\", ", ""),
        ("policy.toml", "\"hmi.pub\"", "[\"hmi.pub\", \"hmi-2.pub\"]"),
        ("client.toml", "hmi.key", "hmi-2.key"),
        ("policy.toml", "\"hmi.pub\", ", ""),
    ];
    for (number, (file, old, new)) in (0..).zip(edits) {
        let calls = |plant: &Plant| plant.servers[0].count(json!({"event": "link_up", "code": "call"}));
        let before = calls(&plant);
        plant.site.edit(file, old, new);
        if file == "client.toml" {
            plant.control.reload()
        } else {
            plant.servers[0].reload()
        }
        wait_until("the new link", || !old.ends_with(".key") || calls(&plant) > before);
        assert_eq!(hmi.ask(&write(1, number)), write(1, number));
    }
    assert_eq!(plant.plcs[0].pdus().len(), edits.len());
}

#[test]
fn a_further_site_is_two_commands_and_one_copy() {
    let site = Site::new();
    let (port, first_route) = (site.port(), site.port());
    let plcs = [(); 3].map(|()| Plc::start(site.port(), Framing::Mbap));
    let start = |program, name: &str, config: String| {
        Daemon::spawn(&site, name, std::process::Command::new(program).args(["--config", &config]))
            .saying("started")
    };
    let ways = [
        format!("--name north --connect-to {port} --listen {first_route}"),
        format!("--name south --connect-to {port}"),
        format!("--server {} --client north/client/control-room.pub", site.port()),
    ];
    let mut daemons = Vec::new();
    for ((name, way), plc) in ["north", "south", "east"].iter().zip(ways).zip(&plcs) {
        site.run(MODBUS_S, &format!("init {name} --plc {} --type ed25519 {way}", plc.address)).ok();
        daemons.push(start(SERVER_GW, name, format!("{name}/server/server.toml")));
        let listen = if *name == "north" {
            daemons.push(start(CLIENT_GW, "control", "north/client/client.toml".to_owned()));
            first_route
        } else {
            let printed = site
                .run(MODBUS_S, &format!("add site {name} {name}/client --config north/client"))
                .expect(0, "is in force")
                .out;
            printed.lines().rev().find_map(|line| line.split_whitespace().next()?.parse().ok()).unwrap()
        };
        Hmi::connect(listen).await_service();
        assert_eq!(plc.pdus(), [read(0)]);
    }
    site.run(MODBUS_S, "add site again south/client --config north/client")
        .expect(2, "the key of site south");
    site.run(MODBUS_S, &format!("add device pump {} --config north", plcs[0].address))
        .expect(0, "now has a route");
    assert!(
        site.read("north/client/client.toml")
            .ends_with("site = \"north\"\nlevel = \"any\"\ndevice = \"pump\"\n")
    );
}

#[test]
fn site_commands_keep_to_the_site_that_is_named_and_give_no_port_to_another() {
    let site = Site::new();
    let tool = |arguments: &str| site.run(MODBUS_S, arguments);
    let common = format!("--plc {} --type ed25519 --connect-to {}", site.port(), site.port());
    tool(&format!("init north --name north {common} --listen {0}:5020 --allow-from {0}", site.ip)).ok();
    for name in ["south", "west"] {
        tool(&format!("init {name} --name {name} {common} --listen 0.0.0.0:5020 --allow-from 127.0.0.0/8"))
            .ok();
    }
    tool("add site south south --config north").expect(0, ":5021");
    assert!(!site.read("north/client/client.toml").contains("127.0.0.0/8"));
    let server = site.read("north/server/server.toml");
    tool("remove device plc --site nowhere --config north").expect(2, "no client gateway here has a route");
    tool("add device pump --site south --config north").expect(0, ":5022 to pump");
    tool("remove device plc --site south --config north").expect(0, "lost 1 route");
    assert_eq!(site.read("north/server/server.toml"), server);
    tool("remove site south --config north").ok();
    tool("add site west west --config north").expect(0, ":5023");
    tool("add site south south --config north").expect(0, ":5024");
}

#[test]
fn add_site_takes_no_hmis_from_the_folder_even_if_no_route_has_a_port() {
    let site = Site::new();
    let tool = |arguments: &str| site.run(MODBUS_S, arguments);
    let common = format!("--plc {} --type ed25519 --connect-to {}", site.port(), site.port());
    tool(&format!("init north --name north {common}")).ok();
    tool(&format!("init south --name south {common} --listen 0.0.0.0:5020 --allow-from 0.0.0.0/0")).ok();
    let own = "north/client/client.toml";
    site.edit(own, "listen = \"127.0.0.1:5020\"", "listen = \"/dev/null\"\nprotocol = \"rtu\"\nunits = [1]");
    tool("add site south south --config north").expect(0, "127.0.0.1:5020");
    assert!(!site.read(own).contains("0.0.0.0/0"));
}

#[test]
fn a_client_that_is_named_alone_gets_no_port_of_its_neighbour() {
    let site = Site::new();
    let tool = |arguments: &str| site.run(MODBUS_S, arguments);
    let common = format!("--plc {} --type ed25519 --server {}", site.port(), site.port());
    tool(&format!("init north {common} --client one --client two")).ok();
    tool(&format!("init south {common}")).ok();
    tool("add site south south --config north/client/client.toml").expect(0, ":5022");
}
