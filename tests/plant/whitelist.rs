//! Address and value rules, monitor mode and learning, judged by what reaches the PLC.

use crate::support::*;

const SETPOINTS: &str = r#"allow = [
  { functions = [3], addresses = ["0-99"] },
  { functions = [6, 16, 22, 23], addresses = ["10-19"] },
  { functions = [6], references = ["40108"] },
]
limit = [
  { address = 10, type = "u16", max = 8000 },
  { address = 12, type = "f32", word_order = "low-first", min = 0, max = 2.5 },
]"#;

const ALLOWED: [&str; 6] = [
    "06 000A 1F40",
    "06 0013 FFFF",
    "06 006B 0001",
    "10 000C 0002 04 0000 4020",
    "16 000B 00FF 0001",
    "17 0060 0004 0013 0001 02 0001",
];

const DENIED: [(&str, &str); 13] = [
    ("06 0009 0001", "address"),
    ("06 0014 0001", "address"),
    ("06 006C 0001", "address"),
    ("10 0013 0002 04 0001 0001", "address"),
    ("17 0060 0005 0013 0001 02 0001", "address"),
    ("17 0000 0001 0000 0001 02 0001", "address"),
    ("06 000A 1F41", "value"),
    ("16 000A 0000 0001", "value"),
    ("06 000D 0000", "value"),
    ("10 000C 0002 04 0001 4020", "value"),
    ("10 000C 0002 04 0000 7FC0", "value"),
    ("17 0000 0001 000A 0001 02 FFFF", "value"),
    ("08 0004 0000", "function"),
];

#[test]
fn there_is_no_way_round_a_rule_and_explain_agrees_with_the_gateway() {
    let mut pair = Pair::start(Setup { role: SETPOINTS, ..PLAIN });
    let mut hmi = pair.hmi();
    for (request, code) in DENIED {
        assert_eq!(hmi.ask(&bytes(request))[1..], [1], "{request}");
        let alert = pair.server.next_alert();
        assert_eq!(alert["code"], code, "{request}");
        pair.site
            .run(MODBUS_S, &format!("policy explain policy.toml --client hmi {request}"))
            .expect(1, alert["reason"].as_str().unwrap());
    }
    for request in ALLOWED {
        assert_eq!(hmi.ask(&bytes(request)), proper_reply(&bytes(request)));
        pair.site
            .run(MODBUS_S, &format!("policy explain policy.toml --client hmi {request}"))
            .expect(0, "ALLOWED");
    }
    assert_eq!(pair.plc.pdus(), ALLOWED.map(bytes));
}

#[test]
fn explain_takes_words_and_points_at_the_line() {
    let site = Site::new();
    std::fs::copy(repository("policy/examples/water-tank.toml"), site.path("p.toml")).unwrap();
    let line = |text: &str| {
        format!("p.toml:{}:", site.read("p.toml").lines().position(|line| line.contains(text)).unwrap() + 1)
    };
    for (arguments, status, text) in [
        ("control-room write holding:10 8000", 0, line("\"12-13\"")),
        ("control-room write 40011 = 8001", 1, line("max = 8000")),
        ("control-room write holding:10 8000 1", 1, "may not write holding:11".to_owned()),
        ("control-room write coil:0 1 0", 0, "function 15".to_owned()),
        ("control-room --from 10.0.0.1 read coil:0", 1, line("[client.control-room]")),
        ("control-room --unit 2 read 30001-30010", 1, "stage coarse".to_owned()),
        ("workshop write 40108 1", 1, line("[role.viewer]")),
        ("workshop --level 50 write 40108 1", 0, line("references")),
        ("historian read holding:0-200", 1, "malformed".to_owned()),
        ("historian --unit 1 read db1:0-3", 0, "s7.read".to_owned()),
        ("historian --unit 1 fins.force", 1, "may not use function fins.force".to_owned()),
        ("historian --unit 1 --protocol fins-udp 800002 000001 006300 01 0401", 1, "fins.control".to_owned()),
        ("historian read 10", 2, "holding:10".to_owned()),
        ("nobody read coil:0", 2, "it has control-room, historian, workshop".to_owned()),
    ] {
        site.run(MODBUS_S, &format!("policy explain p.toml --client {arguments}")).expect(status, &text);
    }
}

#[test]
fn the_write_rate_is_capped_across_hmis_and_reloads() {
    let mut pair = Pair::start(Setup { role: &format!("write_rate = \"3/h\"\n{ALLOW_ALL}"), ..PLAIN });
    (0..3).for_each(|number| assert_eq!(pair.hmi().ask(&write(10, number)), write(10, number)));
    pair.server.reload();
    assert_eq!(
        [pair.hmi().ask(&write(10, 3)), pair.hmi().ask(&read(1))],
        [exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), value(1)]
    );
    assert_eq!(pair.server.next_alert()["code"], "rate");
    assert_eq!(pair.plc.pdus().len(), 4);
}

#[test]
fn monitor_mode_is_loud_and_relaxes_only_the_whitelist() {
    let mut pair = Pair::start(Setup {
        role: "mode = \"monitor\"",
        has_relay: true,
        route: "timeout = \"1s\"",
        ..PLAIN
    });
    wait_until("the warning", || {
        pair.server.log().contains("MONITOR MODE") && pair.server.log().contains("is not enforced")
    });
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    assert!(matches(&pair.server.next_alert(), &json!({"forwarded": true, "writes": ["holding:10"]})));
    assert_eq!(hmi.ask(&bytes("06 000A 0002 00")), exception(WRITE_REGISTER, ILLEGAL_VALUE));
    let held = pair.relay.hold(To::Server);
    assert_eq!(hmi.ask(&write(10, 3)), exception(WRITE_REGISTER, TARGET_SILENT));
    pair.relay.release(To::Server, &held);
    pair.server.expect(json!({"stage": "expired", "forwarded": null}));
    pair.relay.alter_next(To::Server, |frame| *frame.last_mut().unwrap() ^= 1);
    assert_eq!(hmi.ask(&write(10, 4)), exception(WRITE_REGISTER, TARGET_SILENT));
    pair.server.expect(json!({"stage": "signature"}));
    hmi.await_service();
    assert_eq!(pair.plc.commands(), [write(10, 1)]);
}

#[test]
fn a_policy_learned_from_monitor_mode_admits_just_what_was_seen() {
    let mut pair = Pair::start(Setup { role: "mode = \"monitor\"", ..PLAIN });
    let mut seen: Vec<_> = (100..300).map(read).collect();
    seen.extend(["06 000A 0001", "17 0020 0001 000B 0001 02 0001", "08 0000 1234", "41 00"].map(bytes));
    let mut hmi = pair.hmi();
    seen.iter().for_each(|request| _ = hmi.ask(request));
    hmi.ask(&bytes("05 0000 1234"));
    wait_until("the folded events", || pair.server.count(json!({"forwarded": true})) == seen.len() as u64);
    let learned = pair.site.run(MODBUS_S, "learn server.jsonl").ok();
    assert!(learned.contains(r#"functions = [3], addresses = [32, "100-299"]"#), "{learned}");
    pair.site.write("policy.toml", learned);
    pair.site.run(MODBUS_S, "policy check --strict policy.toml").ok();
    pair.server.reload();
    for request in
        ["03 012C 0001", "06 000B 0001", "17 0020 0001 0020 0001 02 0001", "08 0001 0000", "05 0000 0000"]
    {
        assert_eq!(hmi.ask(&bytes(request))[1..], [1], "{request}");
    }
    seen.iter().for_each(|request| assert_eq!(hmi.ask(request), proper_reply(request)));
    assert_eq!(pair.plc.pdus(), [&seen[..], &seen].concat());
}

#[test]
fn learning_takes_any_name_and_nothing_from_refusals() {
    let site = Site::new();
    let event = |client: &str, level: u8, forwarded: bool| {
        let request = json!({"event": "alert", "forwarded": forwarded, "client": client, "level": level, "device": "kühl.raum", "unit": 1, "function": 6, "writes": ["holding:1"]});
        format!("{request}\r\n")
    };
    let long = "ü".repeat(32);
    site.write(
        "events",
        [event("mallory", 1, false), event(&long, 1, true), event(&long, 2, true), "{\"torn".to_owned()]
            .concat(),
    );
    site.write("p.toml", site.run(MODBUS_S, "learn events").expect(0, "INCOMPLETE: 1").out);
    assert!(!site.read("p.toml").contains("mallory"));
    site.run(MODBUS_S, &format!("policy explain p.toml --client {long} --level 2 write holding:1 5"))
        .expect(0, "ALLOWED");
}

#[test]
fn a_mac_binding_fails_closed_where_there_is_no_neighbour() {
    let mut pair = Pair::start(PLAIN);
    pair.site.edit("policy.toml", "roles", "mac = \"02:00:00:00:00:01\"\nroles");
    pair.server.reload();
    assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert!(matches(&pair.server.next_alert(), &json!({"stage": "coarse", "code": "mac"})));
    assert!(pair.plc.bytes().is_empty());
}
