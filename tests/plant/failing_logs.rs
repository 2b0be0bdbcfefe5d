//! A log that is moved or fails takes nothing else with it, and what it shows is true.

use std::net::UdpSocket;
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::audit::verify;
use crate::s7;
use crate::support::*;

const AUDITED: Setup<'static> = Setup { server: "audit = \"audit.jsonl\"", ..PLAIN };

#[test]
fn an_audit_log_that_is_moved_goes_on_in_its_new_place() {
    let mut pair = Pair::start(AUDITED);
    pair.hmi().ask(&write(10, 1));
    wait_until("the outcome", || pair.site.read("audit.jsonl").contains("\"outcome\""));
    pair.site.shell("mkdir moved; mv audit.jsonl audit.jsonl.head moved").ok();
    pair.site.edit("server.toml", "audit.jsonl", "moved/audit.jsonl");
    pair.site.edit("policy.toml", "level", "levle");
    pair.site.run(MODBUS_S, "reload server.toml").expect(1, "levle");
    pair.hmi().ask(&write(10, 3));
    pair.site.edit("policy.toml", "levle", "level");
    pair.site.run(MODBUS_S, "reload server.toml").ok();
    pair.hmi().ask(&write(10, 2));
    pair.server.stop();
    verify(&pair.site, "moved/audit.jsonl").expect(0, "3 request(s) are exactly");
    assert!(!pair.site.path("audit.jsonl").exists());
}

#[test]
fn a_head_that_cannot_be_written_is_told() {
    let site = Site::new();
    site.shell("mkdir audit.jsonl.head").ok();
    let pair = Pair::start_at(site, AUDITED);
    assert_eq!(pair.hmi().ask(&write(10, 1)), write(10, 1));
    pair.server.expect_ever(json!({"code": "audit", "reason": ".head"}));
}

#[test]
#[ignore = "needs root"]
fn a_read_only_disk_stops_neither_the_start_nor_a_reload() {
    for (choice, answer) in
        [("continue", write(10, 1)), ("refuse", exception(WRITE_REGISTER, PATH_UNAVAILABLE).to_vec())]
    {
        let mut pair = Pair::start(Setup {
            server: &format!("audit = \"audit.jsonl\"\non_audit_failure = \"{choice}\""),
            ..PLAIN
        });
        pair.server.stop();
        pair.site.shell("mkdir logs; sed -i 's,^\\(audit\\|events\\) = \",&logs/,' server.toml").ok();
        let script = format!("mount -t tmpfs -o ro none logs && exec '{SERVER_GW}' --config server.toml");
        let server =
            Daemon::spawn(&pair.site, "sick", Command::new("unshare").args(["-m", "sh", "-c", &script]))
                .saying("started");
        let mut hmi = pair.hmi();
        hmi.await_service();
        assert_eq!(hmi.ask(&write(10, 1)), answer);
        pair.site.run(MODBUS_S, "revoke hmi --config server.toml").expect(0, "Read-only file system");
        server.saying("0 client(s)");
    }
}

#[test]
fn a_role_that_is_held_at_the_start_reaches_the_events_file() {
    let mut pair = Pair::start(PLAIN);
    pair.server.stop();
    pair.site.edit(
        "policy.toml",
        "roles = [\"operator\"]",
        "roles = [{ role = \"operator\", until = 2101-01-01T00:00:00Z }]",
    );
    pair.restart_server();
    pair.server.expect_ever(json!({"event": "access"}));
}

#[test]
fn udp_syslog_tells_of_a_collector_that_is_down_and_outlives_a_huge_event() {
    let site = Site::new();
    let address = site.port();
    let mut pair = Pair::start_at(
        site,
        Setup { server: &format!("syslog = \"udp://{address}\""), role: READ_ONLY, ..PLAIN },
    );
    pair.server.expect_ever(json!({"code": "log", "reason": "syslog"}));
    let collector = UdpSocket::bind(address).unwrap();
    collector.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    pair.site.write("policy.toml", format!("{} = 1", "x".repeat(80_000)));
    pair.server.signal(rustix::process::Signal::HUP);
    pair.server.expect(json!({"event": "reload_failed"}));
    pair.hmi().ask(&write(10, 1));
    let (mut buffer, mut heard) = (vec![0; 65_536], String::new());
    while !heard.contains("\"event\":\"alert\"") {
        let count = collector.recv(&mut buffer).unwrap();
        heard += &String::from_utf8_lossy(&buffer[..count]);
    }
    assert!(heard.contains("\"event\":\"start\"") && heard.contains("[cut short]\""), "{heard}");
}

#[test]
fn show_goes_by_the_memory_whatever_its_name_and_by_the_offset_of_a_time() {
    let (mut pair, mut hmi) = s7::start(Setup { server: AUDITED.server, ..s7::S7 });
    pair.site
        .write("policy.toml", pair.site.read("policy.toml") + "\n[role.visit]\nlevel = 40\nallow = []\n");
    let block = s7::item(2, 1, 10, 0, 0);
    for (item, byte) in [(block.clone(), "11"), (block.replace(" 84 ", " 85 "), "22"), (block, "33")] {
        hmi.exchange(&s7::write_job(item, &format!("0004 0008 {byte}")));
    }
    pair.site.run(MODBUS_S, "grant hmi visit --until 2101-01-01T00:00:00Z --config server.toml").ok();
    pair.server.stop();
    let show = |arguments: &str| pair.site.run(MODBUS_S, &format!("audit show audit.jsonl {arguments}"));
    let rows = |arguments: &str| -> Vec<Value> {
        let printed = show(&format!("--json {arguments}")).out;
        printed
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line.trim_end_matches(',')).ok())
            .filter(|row| row["seq"].is_u64())
            .collect()
    };
    let written = rows("--area db10");
    assert_eq!(
        written.iter().map(|row| row["previous"].clone()).collect::<Vec<_>>(),
        [json!([null]), json!([0x11]), json!([0x22])]
    );
    let time = written[0]["time"].as_str().unwrap().trim_end_matches('Z');
    assert_eq!(
        [format!("--since {time}+02:00"), format!("--since {time}-02:00")].map(|since| rows(&since).len()),
        [3, 0]
    );
    show("--since 2100-01-01").expect(0, "role visit until 2101");
}

#[test]
fn routes_on_one_port_have_series_of_their_own_and_a_port_can_change_its_address() {
    let mut pair = Pair::start(PLAIN);
    let udp = route(pair.route, pair.link, "tank") + "\nprotocol = \"modbus-udp\"\n";
    pair.site.write("client.toml", pair.site.read("client.toml") + &udp);
    pair.client.reload();
    pair.client.expect(json!({"event": "link_up"}));
    let status = pair.status("client");
    let names: Vec<_> = status["links"].as_array().unwrap().iter().map(|link| link["name"].clone()).collect();
    assert_eq!(names, [json!(pair.route.to_string()), json!(format!("{}/udp", pair.route))]);

    let mapped = format!("[::ffff:{}]:{}", pair.route.ip(), pair.route.port());
    pair.site
        .write("client.toml", pair.site.read("client.toml").replacen(&pair.route.to_string(), &mapped, 1));
    pair.site.run(MODBUS_S, "reload client.toml").ok();
    Hmi::connect(pair.route).await_service();
}

#[test]
fn a_serial_port_is_shut_to_others_and_tells_what_it_has_not_taken() {
    let (pair, line) = serial("");
    line.serve(&mut pair.hmi(), 1, &read(1));
    pair.server.expect_ever(json!({"code": "port_settings"}));
    // Root may open it all the same.
    let other_user =
        if rustix::process::getuid().is_root() { "setpriv --bounding-set -sys_admin" } else { "" };
    pair.site.shell(&format!("{other_user} sh -c ': < tty'")).expect(2, "busy");
}

#[test]
fn the_first_command_that_meets_a_full_disk_is_not_sent() {
    let server = "audit = \"audit.jsonl\"\non_audit_failure = \"refuse\"";
    let mut pair = Pair::start(Setup { server, ..PLAIN });
    pair.server.stop();
    // A limit on the size of files stands in for a full disk. Its signal would end the gateway.
    pair.server = Daemon::start_under(&pair.site, "env --ignore-signal=XFSZ", SERVER_GW, "server");
    let mut hmi = pair.hmi();
    hmi.await_service();
    assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    wait_until("the outcome", || pair.site.read("audit.jsonl").contains("\"outcome\""));
    // A checkpoint still fits, and a request's record does not.
    let size = Some(pair.site.read("audit.jsonl").len() as u64 + 400);
    let limit = Rlimit { current: size, maximum: size };
    prlimit(Some(Pid::from_child(&pair.server.child)), Resource::Fsize, limit).unwrap();
    assert_eq!(hmi.ask(&write(10, 2)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    assert_eq!(pair.plc.commands(), [write(10, 1)]);
}

#[test]
fn a_folder_of_logs_that_has_vanished_does_not_stop_a_revocation() {
    let site = Site::new();
    site.shell("mkdir logs").ok();
    let pair = Pair::start_at(site, Setup { server: "audit = \"logs/audit.jsonl\"", ..PLAIN });
    pair.site.shell("rm -r logs").ok();
    pair.site.run(MODBUS_S, "revoke hmi --config server.toml").ok();
    assert_ne!(pair.hmi().ask(&write(10, 1)), write(10, 1));
    assert!(pair.plc.commands().is_empty());
}
