//! Devices and HMIs that depart from the specification.

use crate::audit::{records, verify};
use crate::support::*;

const WIDE: &str = "wide = [\"7001-7999\"]";

/// A PLC that gives every request this reply.
fn always(pair: &Pair, reply: &str) {
    let reply = bytes(reply);
    pair.plc.behave(move |asked| asked.reply(&reply));
}

fn set_device(pair: &mut Pair, setting: &str) {
    pair.site.edit("server.toml", "[device.tank]", &format!("[device.tank]\n{setting}"));
    pair.server.reload();
    pair.client.expect(json!({"event": "link_up"}));
}

#[test]
fn wide_registers_need_the_setting_that_the_events_name() {
    let mut pair = Pair::start(PLAIN);
    let (mut hmi, ask, command) = (pair.hmi(), bytes("03 1B59 0001"), bytes("10 1B59 0001 04 42C80000"));
    always(&pair, "03 04 42C80000");
    assert_eq!(
        [hmi.ask(&ask), hmi.ask(&command)],
        [exception(READ_HOLDING, TARGET_SILENT), exception(WRITE_REGISTERS, ILLEGAL_VALUE)]
    );
    for code in ["misfit", "malformed"] {
        pair.server.expect(json!({"code": code, "reason": "wide = [\"7001\"]"}));
    }
    set_device(&mut pair, WIDE);
    assert_eq!(hmi.ask(&ask), bytes("03 04 42C80000"));
    assert_eq!(
        hmi.ask(&bytes("03 0001 0001")),
        exception(READ_HOLDING, TARGET_SILENT),
        "the others keep their 16 bits"
    );
    pair.plc.behave(Asked::answer);
    assert_eq!(
        [hmi.ask(&command), hmi.ask(&bytes("06 1B59 42C80000"))],
        [bytes("10 1B59 0001"), bytes("06 1B59 42C80000")]
    );
    assert_eq!(pair.client.count(json!({"event": "alert"})), 0);
}

#[test]
fn rules_limits_the_audit_log_and_explain_go_by_whole_wide_registers() {
    let role = "allow = [{ functions = [6, 16, 22], addresses = \"7000-7003\" }]\n\
        limit = [{ address = 7001, type = \"f32\", max = 100 }, { address = 7003, type = \"u16\", max = 9 }]";
    let mut pair = Pair::start(Setup { device: WIDE, role, server: "audit = \"audit.jsonl\"", ..PLAIN });
    let allowed =
        ["10 1B59 0002 08 42C80000 7F7FFFFF", "10 1B5A 0001 04 7F7FFFFF", "06 1B59 42C80000", "06 1B58 0001"];
    let refused = [
        ("10 1B59 0001 04 42C80001", 1),
        ("06 1B59 7FC00000", 1),
        ("16 1B59 0000 FFFF", 1),
        ("06 1B5B 00000001", 1),
        ("10 1B5C 0001 04 00000000", 1),
        // A device might take these for halves of a value.
        ("06 1B59 7F7F", 3),
        ("10 1B59 0002 04 42C80000", 3),
        ("10 1B58 0002 06 0000 7F7FFFFF", 3),
    ];
    let explain = |request: &str| {
        pair.site.run(MODBUS_S, &format!("policy explain policy.toml --client hmi {request}"))
    };
    let mut hmi = pair.hmi();
    for (request, code) in refused {
        assert_eq!(hmi.ask(&bytes(request)), [bytes(request)[0] | 0x80, code], "{request}");
        explain(request).expect(1, "DENIED");
    }
    for request in allowed {
        assert_eq!(hmi.ask(&bytes(request)), proper_reply(&bytes(request)));
        explain(request).expect(0, "ALLOWED");
    }
    assert_eq!(pair.plc.pdus(), allowed.map(bytes));
    explain("write holding:7001 100.5").expect(1, "100.5 for holding:7001 (47002) is outside");
    explain("write holding:7001 99.5 -1").expect(0, "holding:7001-7002");

    pair.server.stop();
    let access = json!({"action": "write", "area": "holding", "address": 7001, "count": 2, "values": [0x42c8_0000, 0x7f7f_ffff], "wide": true});
    assert_eq!(records(&pair.site, "request")[0]["accesses"][0], access);
    verify(&pair.site, "audit.jsonl").expect(0, "4 request(s) are exactly");
}

#[test]
fn an_archives_record_is_read_by_its_number() {
    let mut pair =
        Pair::start(Setup { role: "allow = [{ functions = 3, addresses = \"701-1540\" }]", ..PLAIN });
    let (mut hmi, record) = (pair.hmi(), "03 0C 47C35000 44960000 42C80000");
    always(&pair, record);
    assert_eq!(
        [hmi.ask(&bytes("03 02BD 0002")), hmi.ask(&bytes("03 02BD 0348"))],
        [exception(READ_HOLDING, TARGET_SILENT), exception(READ_HOLDING, ILLEGAL_VALUE)]
    );
    pair.server.expect(json!({"code": "misfit", "reason": "relax = [\"length\"]"}));
    pair.server.expect(json!({"code": "malformed", "reason": "relax = [\"request\"]"}));
    set_device(&mut pair, "relax = [\"length\", \"request\"]");
    for number in ["0000", "0002", "0348"] {
        assert_eq!(hmi.ask(&bytes(&format!("03 02BD {number}"))), bytes(record));
    }
    assert_eq!(hmi.ask(&bytes("03 02BD 0349")), exception(READ_HOLDING, ILLEGAL_FUNCTION));
}

#[test]
fn a_spare_byte_or_a_wrong_length_in_the_header_is_mended_only_if_relaxed() {
    // The stated length, and what follows the PDU.
    for (stated, spare) in [(8, "5F"), (7, "5F"), (7, "0000 0000"), (6, ""), (9, ""), (0, ""), (0x0700, "")] {
        let mut pair = Pair::start(Setup { device: "timeout = \"300ms\"", ..PLAIN });
        pair.plc.behave(move |asked| {
            asked.send(&bytes(&format!(
                "{:04X} 0000 {stated:04X} 01 03 04 {:04X} 0008 {spare}",
                asked.id(),
                asked.pdu()[2]
            )));
        });
        let (mut hmi, ask) = (pair.hmi(), |address| vec![3, 0, address, 0, 2]);
        assert!(stated == 7 || hmi.ask(&ask(7)) == exception(READ_HOLDING, TARGET_SILENT), "{stated}");
        hmi.ask(&ask(7));
        pair.server.expect(json!({"event": "device", "reason": "relax = [\"length\"]"}));
        set_device(&mut pair, "relax = \"length\"");
        for address in 1..5 {
            assert_eq!(hmi.ask(&ask(address)), [3, 4, 0, address, 0, 8], "{stated} {spare}");
        }
    }
}

#[test]
fn a_reply_that_is_cut_short_is_not_made_whole_from_the_next() {
    let pair = Pair::start(Setup { device: "timeout = \"300ms\"\nrelax = \"length\"", ..PLAIN });
    pair.plc.behave(|asked| if asked.pdu()[2] == 1 { asked.reply(&[3, 2, 0]) } else { asked.answer() });
    let mut hmi = pair.hmi();
    hmi.send_raw(&[mbap(1, 1, &read(1)), mbap(2, 1, &read(2))].concat());
    assert_eq!(
        [hmi.receive(), hmi.receive()],
        [(1, exception(READ_HOLDING, TARGET_SILENT).to_vec()), (2, value(2))]
    );
}

#[test]
fn a_relaxed_request_is_judged_by_all_that_it_can_touch() {
    let role = "allow = [{ functions = [3, 5], addresses = [\"0-126\", \"65000-65535\"] }, { functions = 4, addresses = \"65000-65535\" }]";
    let server = "audit = \"audit.jsonl\"\nsign = \"writes\"";
    let mut pair = Pair::start(Setup { device: "relax = \"request\"", role, server, ..PLAIN });
    let mut hmi = pair.hmi();
    let refused = [("03 0000 0080", 1), ("03 0000 0000", 1), ("04 FFFF 0002", 1), ("05 0080 0100", 1)];
    let trailing = [("03 0000 0001 00", 3), ("05 0001 0100 00", 3), ("0F 0000 0001 02 0100", 3)];
    for (request, code) in refused.into_iter().chain(trailing) {
        assert_eq!(hmi.ask(&bytes(request)), [bytes(request)[0] | 0x80, code], "{request}");
    }
    let allowed = ["05 0001 0100", "03 0000 007F", "03 FFFF 0002"].map(bytes);
    for request in &allowed {
        assert_eq!(hmi.ask(request), proper_reply(request));
    }
    assert_eq!(pair.plc.pdus(), allowed);
    pair.server.stop();
    verify(&pair.site, "audit.jsonl").expect(0, "1 request(s) are exactly");
}

#[test]
fn a_queued_write_is_not_sent_once_its_registers_have_another_width() {
    let mut pair = Pair::start(PATIENT);
    pair.plc.hold();
    let mut hmi = pair.hmi();
    hmi.send(1, &read(1));
    hmi.send(1, &write(7001, 0x7f7f));
    hmi.await_arrival();
    pair.site.edit("server.toml", "[device.tank]", &format!("[device.tank]\n{WIDE}"));
    pair.server.reload();
    pair.plc.request(0).answer();
    assert_eq!(
        [hmi.receive().1, hmi.receive().1],
        [value(1), exception(WRITE_REGISTER, PATH_UNAVAILABLE).to_vec()]
    );
    assert_eq!(pair.plc.pdus(), [read(1)]);
}

#[test]
fn on_an_echoing_bus_a_relaxed_length_does_not_make_an_echo_a_value() {
    let (pair, line) = serial("relax = \"length\"\ntimeout = \"400ms\"");
    line.feed(&[&line]);
    assert_eq!(pair.hmi().ask(&bytes("03 02BD 0017")), exception(READ_HOLDING, TARGET_SILENT));
}

#[test]
fn a_fins_plc_may_answer_to_a_fixed_port_at_the_source_nodes_address() {
    use crate::fins::{FINS_UDP, frame, receive, reply_to, udp_socket};
    let site = Site::new();
    let (address, local) = (site.port(), site.port());
    let (plc, device) = (udp_socket(address), format!("protocol = \"fins-udp\"\nbind = \"{local}\""));
    let pair =
        Pair::start_at(site, Setup { address: Some(&address.to_string()), device: &device, ..FINS_UDP });
    let (hmi, request) = (udp_socket(([127, 0, 0, 1], 0).into()), frame("000100", "0101 82 0064 00 0002"));
    hmi.send_to(&request, pair.route).unwrap();
    let (arrived, _) = receive(&plc);
    let std::net::IpAddr::V4(own) = address.ip() else { panic!() };
    let [a, b, c, _] = own.octets();
    plc.send_to(&reply_to(&arrived), std::net::SocketAddr::from(([a, b, c, arrived[7]], local.port())))
        .unwrap();
    assert_eq!(receive(&hmi).0, reply_to(&request));
}

#[test]
fn a_limit_on_the_last_wide_register_leaves_the_next_register_alone() {
    let role = "allow = [{ functions = [6, 16] }]\nlimit = [{ address = 7999, type = \"f32\", max = 100 }]";
    let pair = Pair::start(Setup { device: "wide = [\"7000-7999\"]", role, ..PLAIN });
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&bytes("06 1F3F 42C80001")), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert_eq!(hmi.ask(&write(8000, 65535)), write(8000, 65535));
    assert_eq!(pair.plc.pdus(), [write(8000, 65535)]);
}
