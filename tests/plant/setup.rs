//! From nothing, or from a capture, to a running site, with no edit by hand.

use std::net::SocketAddr;
use std::process::Command;

use crate::support::*;

fn start(site: &Site, program: &str, config: &str) -> Daemon {
    Daemon::spawn(site, &config.replace('/', "-"), Command::new(program).args(["--config", config]))
        .saying("started")
}

/// Each route's address, from what a command printed.
fn routes(printed: &str, device: &str) -> Vec<SocketAddr> {
    let rows = printed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(|cells| cells.get(1) == Some(&device)).filter_map(|cells| cells[0].parse().ok()).collect()
}

#[test]
fn twelve_plcs_and_three_clients_take_seven_commands_and_no_private_key_moves() {
    let site = Site::new();
    let plcs: Vec<_> = (0..12).map(|_| Plc::start(site.port(), Framing::Mbap)).collect();
    let named: String =
        plcs.iter().enumerate().map(|(number, plc)| format!(" p{number}={}", plc.address)).collect();
    let (link, listen) = (site.port(), format!("--listen {}:15020", site.ip));
    let commands = [
        "keygen room --type ed25519 --dir room".to_owned(),
        "keygen historian --type ed25519 --dir historian".to_owned(),
        "keygen vendor --type ed25519 --dir vendor".to_owned(),
        format!(
            "init . --server {link} {listen} --type ed25519 --client room/room.pub historian/historian.pub --plc{named}"
        ),
        "add role operator --functions 6,16 --area holding:10-19".to_owned(),
        "grant room operator --permanent".to_owned(),
        format!("add client vendor --key vendor/vendor.pub --device p11 {listen}"),
    ];
    let printed: String = commands.iter().map(|command| site.run(MODBUS_S, command).ok()).collect();
    assert_eq!(site.shell("find server client clients -name '*.key'").ok(), "server/plant.key\n");
    site.shell("cp client/* room; cp clients/historian/* historian; cp clients/vendor/* vendor").ok();
    site.run(MODBUS_S, "policy check --strict server/policy.toml").ok();
    let _server = start(&site, SERVER_GW, "server/server.toml");
    let _clients =
        ["room", "historian", "vendor"].map(|name| start(&site, CLIENT_GW, &format!("{name}/client.toml")));
    for (number, plc) in plcs.iter().enumerate() {
        let routes = routes(&printed, &format!("p{number}"));
        assert_eq!(routes.len(), if number == 11 { 3 } else { 2 });
        for (value, route) in (0..).zip(routes) {
            let mut hmi = Hmi::connect(route);
            hmi.await_service();
            hmi.ask(&write(10, value));
            hmi.ask(&write(20, value));
        }
        assert_eq!(plc.commands(), [write(10, 0)]);
    }
}

#[test]
fn a_running_site_is_extended_and_its_comments_stay() {
    let site = Site::new();
    let (first, second) = (Plc::start(site.port(), Framing::Mbap), Plc::start(site.port(), Framing::Mbap));
    let init = format!(
        "init --server {} --listen {}:15020 --type ed25519 --plc {} .",
        site.port(),
        site.ip,
        first.address
    );
    site.run(MODBUS_S, &init).ok();
    let files = ["server/server.toml", "client/client.toml"];
    let before = files.map(|file| format!("# Mine\n{}# Mine too", site.read(file)));
    files.iter().zip(&before).for_each(|(file, text)| site.write(file, text));
    let _gateways = [start(&site, SERVER_GW, files[0]), start(&site, CLIENT_GW, files[1])];
    let from_inside = format!("cd server; '{MODBUS_S}' add device mixer.2 {}", second.address);
    site.shell(&from_inside).expect(0, ":15021 to mixer.2");
    Hmi::connect((site.ip, 15021).into()).await_service();
    assert!(first.pdus().is_empty() && !second.pdus().is_empty());
    assert!(files.iter().zip(&before).all(|(file, text)| site.read(file).starts_with(text)));
    for (command, cause) in [
        ("add device plc=127.0.0.1:1", "already"),
        ("add device pump", "address"),
        ("add client control-room", "already"),
        ("add client twin --key server/control-room.pub", "client control-room's"),
        ("add client new --key client/control-room.key", "private key"),
        ("add client new --role admin", "no role admin"),
        ("add client .. --type ed25519", "dot"),
        ("add role viewer", "already"),
    ] {
        site.run(MODBUS_S, command).expect(2, cause);
    }
    assert!(!site.path("clients").exists());
    site.shell(&format!("cd server; umask 077; '{MODBUS_S}' add client new --type ed25519 --config .")).ok();
    assert!(site.path("clients/new/new.key").exists());
    assert_eq!(site.shell("stat -c %a server/new.pub clients/new/plant.pub").ok(), "644\n644\n");
}

#[test]
fn a_client_that_could_not_be_added_leaves_nothing_in_the_way() {
    let site = Site::new();
    site.run(MODBUS_S, "init --type ed25519 --plc 127.0.0.1:1 .").ok();
    // Keys and a client's configuration fit under this limit on a file's size, and the policy does not.
    site.write("server/policy.toml", site.read("server/policy.toml") + &"# padding\n".repeat(1000));
    let add = format!("'{MODBUS_S}' add client new --type ed25519");
    site.shell(&format!("trap '' XFSZ; ulimit -f 4; {add}")).expect(2, "cannot write");
    assert!(!site.path("clients/new").exists() && !site.path("server/new.pub").exists());
    site.shell(&add).ok();
}

#[test]
fn init_takes_plcs_of_any_protocol() {
    let site = Site::new();
    let plcs = "127.0.0.1:102 a=fins-udp://127.0.0.1:9600 b=fins-tcp://127.0.0.1:9600 c=rtu:///dev/null d=modbus-udp://127.0.0.1:1";
    site.run(MODBUS_S, &format!("init . --type ed25519 --plc {plcs}")).ok();
    site.run(SERVER_GW, "--check --config server/server.toml").expect(0, "5 device(s)");
    site.run(CLIENT_GW, "--check --config client/client.toml").expect(0, "5 route(s)");
    assert!(
        site.read("server/server.toml")
            .contains("[device.plc1]\naddress = \"127.0.0.1:102\"\nprotocol = \"s7\"")
    );
    assert!(site.read("client/client.toml").contains("device = \"a\"\nprotocol = \"fins-udp\""));
    site.run(MODBUS_S, "init twice --plc a=127.0.0.1:1 a=127.0.0.1:2").expect(2, "two PLCs");
    assert!(!site.path("twice").exists());
}

/// A pcap in which 127.0.0.`host` asks `plc`, with at most `snap` bytes of each packet.
pub fn capture(plc: SocketAddr, requests: &[(u8, Vec<u8>)], snap: usize) -> Vec<u8> {
    let SocketAddr::V4(plc) = plc else { panic!() };
    let (mut file, mut next) = (bytes("D4C3B2A1 0200 0400 00000000 00000000 FFFF0000 65000000"), [0u32; 256]);
    for (second, (host, pdu)) in (0u32..).zip(requests) {
        let (message, sequence) = (mbap(second as u16, 1, pdu), &mut next[usize::from(*host)]);
        let ip = format!(
            "4500 {:04X} 0000 0000 4006 0000 7F0000{host:02X} {:08X}",
            40 + message.len(),
            plc.ip().to_bits()
        );
        let packet = [
            bytes(&format!("{ip} C000 {:04X} {sequence:08X} 00000000 5018 FFFF 0000 0000", plc.port())),
            message.clone(),
        ]
        .concat();
        *sequence += message.len() as u32;
        let kept = &packet[..packet.len().min(snap)];
        file.extend(
            [second, 0, kept.len() as u32, packet.len() as u32].into_iter().flat_map(u32::to_le_bytes),
        );
        file.extend(kept);
    }
    file
}

#[test]
fn a_capture_becomes_a_running_pair_in_three_commands() {
    let site = Site::new();
    let plc = Plc::start(site.port(), Framing::Mbap);
    site.write("plant.pcap", capture(plc.address, &[(9, read(0)), (9, write(10, 1)), (8, read(0))], 999));
    let (link, listen) = (site.port(), site.port());
    site.run(
        MODBUS_S,
        &format!(
            "init . --server {link} --listen {listen} --type ed25519 --from plant.pcap --port {}",
            plc.address.port()
        ),
    )
    .expect(0, "MONITOR MODE");
    let (server, _client) =
        (start(&site, SERVER_GW, "server/server.toml"), start(&site, CLIENT_GW, "client/client.toml"));
    let mut hmi = Hmi::connect(listen);
    hmi.await_service();
    assert_eq!([hmi.ask(&write(10, 5)), hmi.ask(&write(11, 5))], [write(10, 5), write(11, 5)]);
    let server = server.saying("FORWARDED");
    assert_eq!(server.log().matches("ALERT").count(), 1, "{}", server.log());
    site.run(CLIENT_GW, "--check --config clients/hmi-127-0-0-8/client.toml").ok();
    site.edit("server/policy.toml", "mode = \"monitor\"\n", "");
    site.run(MODBUS_S, "reload").expect(0, "enforcing");
    assert_eq!(
        (hmi.ask(&write(11, 6)), plc.commands().len()),
        (exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), 2)
    );
}

#[test]
#[ignore = "needs the captures"]
fn every_public_capture_gives_a_site_that_loads_and_a_policy_that_admits_it() {
    let (site, mut sites) = (Site::new(), 0);
    let listed = site.shell("ls \"$CAPTURES\"/*/*.pcap*").ok();
    for (number, path) in listed.lines().enumerate() {
        if site
            .run(MODBUS_S, &format!("init {number} --type ed25519 --from {path}"))
            .err
            .contains("nothing to learn")
        {
            continue;
        }
        site.run(SERVER_GW, &format!("--check --config {number}/server/server.toml")).ok();
        site.run(CLIENT_GW, &format!("--check --config {number}/client/client.toml")).ok();
        site.write("learned.toml", site.run(MODBUS_S, &format!("learn {path}")).ok());
        let tested = site.run(MODBUS_S, &format!("policy test learned.toml {path}"));
        assert!(tested.out.contains("would be refused"), "{path}: {}", tested.err);
        assert!(
            tested
                .out
                .lines()
                .filter(|line| line.starts_with("REFUSED"))
                .all(|line| line.ends_with("is malformed")),
            "{path}: {}",
            tested.out
        );
        sites += 1;
    }
    assert!(sites >= 10);
}
