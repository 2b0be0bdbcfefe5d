//! The paper's experiment, and the commands that a new user starts with.

use std::process::Command;

use crate::support::*;

#[test]
fn the_papers_eight_rows() {
    let site = Site::new();
    site.rsa_keys(["plant", "root"]);
    ["admin", "monitor"].into_iter().for_each(|name| site.key(name));
    let whitelist = std::fs::read_to_string(repository("policy/examples/paper.toml")).unwrap();
    site.write("policy.toml", whitelist.replace("192.168.1.", "127.0.0."));
    let (plc, link) = (Plc::start(site.port(), Framing::Mbap), site.port());
    site.write(
        "server.toml",
        server_config("server", link, &format!("[device.plc]\naddress = \"{}\"", plc.address)),
    );
    let mut server = Daemon::start(&site, SERVER_GW, "server");
    let client = |name: &str, key: &str, host: u8| {
        let listen = site.port();
        let routes = format!("{}bind = \"127.0.0.{host}\"", route(listen, link, "plc"));
        site.write(&format!("{name}.toml"), client_config(name, key, &routes));
        let mut client = Daemon::start(&site, CLIENT_GW, name);
        client.expect(json!({"event": "link_up"}));
        (client, Hmi::connect(listen))
    };
    let (read, write) = (read(10), write(10, 7787));

    let (_root, mut hmi) = client("root", "root", 100);
    assert_eq!([hmi.ask_unit(9, &read), hmi.ask_unit(9, &write)], [value(10), write.clone()]);

    for request in [&read, &write] {
        let mut stranger = Hmi::connect_from(60, link);
        stranger.send(6, request);
        stranger.expect_closed();
        let alert = server.next_alert();
        assert!(
            matches(&alert, &json!({"stage": "handshake", "unit": 6, "function": request[0]})),
            "{alert}"
        );
        assert!(alert["peer"].as_str().unwrap().starts_with("127.0.0.60:"));
    }

    let (_admin, mut hmi) = client("admin", "admin", 50);
    assert_eq!([hmi.ask_unit(5, &read), hmi.ask_unit(5, &write)], [value(10), write.clone()]);

    let (_monitor, mut hmi) = client("monitor", "monitor", 10);
    assert_eq!(
        [hmi.ask_unit(1, &read), hmi.ask_unit(1, &write)],
        [value(10), exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec()]
    );
    let wanted =
        json!({"stage": "fine", "client": "monitor", "level": 10, "device": "plc", "unit": 1, "function": 6});
    assert!(matches(&server.next_alert(), &wanted));

    // Beyond the paper's rows: root's key is worth nothing from another address.
    let (_thief, mut hmi) = client("thief", "root", 60);
    assert_eq!(hmi.ask_unit(9, &write), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert!(matches(&server.next_alert(), &json!({"stage": "coarse", "code": "source", "client": "root"})));

    server.stop();
    let received: Vec<_> = plc.requests().iter().map(|asked| (asked.unit(), asked.pdu()[0])).collect();
    assert_eq!(received, [(9, 3), (9, 6), (5, 3), (5, 6), (1, 3)]);
    assert_eq!(server.count(json!({"event": "alert"})), 4);
    assert!(
        server
            .log()
            .contains("ALERT fine: role monitor may not use function 6 (write register) [client monitor")
    );
}

#[test]
fn the_demo_plays_ten_rows_anywhere() {
    let printed = Site::new().run(MODBUS_S, "demo --once").ok();
    assert_eq!(printed.lines().filter(|line| line.ends_with(" ok")).count(), 10, "{printed}");
}

#[test]
fn the_demo_sends_a_real_plc_nothing_of_its_own() {
    let site = Site::new();
    let plc = Plc::start(site.port(), Framing::Mbap);
    let mut demo = Daemon::spawn(
        &site,
        "demo",
        Command::new(MODBUS_S).args(["demo", "--plc", &plc.address.to_string()]),
    );
    let port: u16 =
        wait_for("the mbpoll line", || demo.log().split_once(" -p ")?.1.split_once(' ')?.0.parse().ok());
    assert_eq!(Hmi::connect(([127, 0, 0, 1], port).into()).ask(&read(7)), value(7));
    demo.stop();
    assert_eq!(plc.pdus(), [read(7)]);
}

#[test]
fn what_init_writes_works_unedited_and_only_reads() {
    let site = Site::new();
    let (plc, link, listen) = (site.port(), site.port(), site.port());
    let sim = Daemon::spawn(&site, "sim", Command::new(MODBUS_S).args(["sim", "--listen", &plc.to_string()]));
    wait_until("the simulator", || sim.log().contains("listens"));
    let init = format!("init site --plc {plc} --server {link} --listen {listen} --type ed25519");
    site.run(MODBUS_S, &init).ok();
    site.run(MODBUS_S, &init).expect(2, "never overwritten");
    assert!(
        !site.path("site/client/plant.key").exists() && !site.path("site/server/control-room.key").exists()
    );
    let start = |program, name: &str| {
        Daemon::spawn(
            &site,
            name,
            Command::new(program).args(["--config", &format!("site/{name}/{name}.toml")]),
        )
    };
    let (_server, client) = (start(SERVER_GW, "server"), start(CLIENT_GW, "client"));
    wait_until("the link", || client.log().contains("link up"));
    let mut hmi = Hmi::connect(listen);
    assert_eq!(hmi.ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert_eq!(Hmi::connect(plc).ask(&read(10)), value(10));
    assert_eq!(hmi.ask(&read(10)), value(10));
}

#[test]
fn the_benchmark_only_reads_from_an_installation_and_checks_every_reply() {
    let pair = Pair::start(PLAIN);
    let bench = format!(
        "bench --json --svg b.svg --rounds 2 --requests 10 --direct {} --gateway <b>={}",
        pair.plc.address, pair.route
    );
    let report: Value = serde_json::from_str(&pair.site.run(MODBUS_S, &bench).ok()).unwrap();
    assert!(matches(&report["paths"][1], &json!({"name": "<b>", "requests": 20})), "{report}");
    assert!(pair.site.read("b.svg").contains("&lt;b&gt;"));
    assert_eq!(pair.plc.pdus(), vec![bytes("03 0000 000A"); 44]);
    pair.plc.behave(|asked| asked.reply(&exception(READ_HOLDING, ILLEGAL_ADDRESS)));
    pair.site.run(MODBUS_S, &bench).expect(2, "exception 0x02");
}

#[test]
fn the_benchmark_runs_every_mode() {
    let printed = Site::new().run(MODBUS_S, "bench --json --rounds 1 --requests 20 --hmis 4").ok();
    let report: Value = serde_json::from_str(&printed).unwrap();
    let sizes: Vec<_> =
        report["paths"].as_array().unwrap().iter().map(|path| path["wire_bytes"].clone()).collect();
    assert_eq!(sizes, [41, 127 + 15 + 512, 127 + 15 + 128, 127]);
}
