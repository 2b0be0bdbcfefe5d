//! Siemens S7comm through the pair.

use crate::audit::{records, verify};
use crate::support::*;

pub const S7: Setup<'static> =
    Setup { device: "protocol = \"s7\"", route: "protocol = \"s7\"", framing: Framing::Tpkt, ..PLAIN };
pub const CONNECT: &str = "0300 0016 11E0 0000 0001 00 C0010A C1020100 C2020102";
const CONFIRM: &str = "0300 0016 11D0 0001 0007 00 C0010A C1020100 C2020102";

fn tpkt(is_last: bool, data: &[u8]) -> Vec<u8> {
    [&[3, 0][..], &(data.len() as u16 + 7).to_be_bytes(), &[2, 0xf0, u8::from(is_last) << 7], data].concat()
}

/// Kind 1 is a job, 3 its answer, 7 user data.
pub fn message(kind: u8, parameters: &str, data: &str) -> Vec<u8> {
    let (parameters, data) = (bytes(parameters), bytes(data));
    let header = [0x32, kind, 0, 0, 0, 9, 0, parameters.len() as u8, 0, data.len() as u8];
    tpkt(true, &[&header[..], if kind == 3 { &[0, 0] } else { &[] }, &parameters, &data].concat())
}

/// Element 1 is a bit, 2 a byte, 4 a word.
pub fn item(element: u8, count: u16, block: u16, byte: u32, bit: u32) -> String {
    format!("120A10 {element:02X} {count:04X} {block:04X} 84 {:06X}", byte * 8 + bit)
}

pub fn read_job(items: &[String]) -> Vec<u8> {
    message(1, &format!("04 {:02X} {}", items.len(), items.concat()), "")
}

pub fn write_job(item: String, data: &str) -> Vec<u8> {
    message(1, &format!("05 01 {item}"), data)
}

pub fn reply_to(request: &[u8]) -> Vec<u8> {
    match *request {
        [_, _, _, _, _, 0xe0, ..] => bytes(CONFIRM),
        _ if request[17] == 4 => {
            message(3, &hex::encode(&request[17..19]), &"FF04 0010 ABCD".repeat(request[18].into()))
        }
        _ if request[17] == 5 => message(3, &hex::encode(&request[17..19]), &"FF".repeat(request[18].into())),
        _ => message(3, &hex::encode(&request[17..]), ""),
    }
}

pub fn start(setup: Setup<'_>) -> (Pair, Hmi) {
    let pair = Pair::start(setup);
    pair.plc.behave(|asked| asked.send(&reply_to(&asked.bytes)));
    let hmi = connect(&pair);
    (pair, hmi)
}

pub fn connect(pair: &Pair) -> Hmi {
    let mut hmi = pair.hmi();
    for request in [bytes(CONNECT), message(1, "F0 00 0001 0001 01E0", "")] {
        assert_eq!(hmi.exchange(&request), reply_to(&request));
    }
    hmi
}

fn after_set_up(pair: &Pair) -> Vec<Vec<u8>> {
    pair.plc.requests().into_iter().skip(2).map(|asked| asked.bytes).collect()
}

#[test]
fn a_read_only_role_polls_and_nothing_else_reaches_the_plc() {
    let (mut pair, mut hmi) = start(Setup { role: READ_ONLY, ..S7 });
    let block = "09 5F3041303030303141";
    for (function, request, refusal) in [
        ("s7.write", write_job(item(2, 1, 1, 0, 0), "0004 0008 01"), "3203 0000 0009 0002 0001 0000 0501 03"),
        (
            "s7.control",
            message(1, "29 0000000000 09 505F50524F4752414D", ""),
            "3202 0000 0009 0000 0000 8104",
        ),
        (
            "s7.download",
            message(1, &format!("1A 00 0100 00000000 {block}"), ""),
            "3202 0000 0009 0000 0000 8104",
        ),
        (
            "s7.upload",
            message(1, &format!("1D 00 0000 00000000 {block}"), ""),
            "3202 0000 0009 0000 0000 8104",
        ),
        (
            "s7.debug",
            message(7, "000112 04 11 41 09 00", "0A00 0000"),
            "3207 0000 0009 000C 0004 000112 08 12 81 09 00 0000 8104 0A000000",
        ),
        (
            "s7.clock-write",
            message(7, "000112 04 11 47 02 00", "0A00 0000"),
            "3207 0000 0009 000C 0004 000112 08 12 87 02 00 0000 8104 0A000000",
        ),
    ] {
        assert_eq!(hmi.exchange(&request), tpkt(true, &bytes(refusal)), "{function}");
        assert_eq!(pair.server.next_alert()["function"], function);
    }
    let poll = read_job(&[item(4, 1, 1, 0, 0)]);
    assert_eq!(hmi.exchange(&poll), reply_to(&poll));
    assert_eq!(after_set_up(&pair), [poll]);
}

#[test]
fn area_rules_hold_at_their_edges_for_every_item() {
    let role = r#"allow = [{ functions = ["read", "s7.write"], areas = ["db1:10-19"] }]"#;
    let (pair, mut hmi) = start(Setup { role, ..S7 });
    let denied = [
        read_job(&[item(2, 1, 1, 9, 0)]),
        read_job(&[item(2, 11, 1, 10, 0)]),
        read_job(&[item(4, 1, 1, 19, 0)]),
        read_job(&[item(1, 1, 1, 9, 7)]),
        read_job(&[item(1, 2, 1, 19, 7)]),
        read_job(&[item(2, 1, 1, 10, 0), item(2, 1, 2, 10, 0)]),
        read_job(&[item(2, 1, 1, 10, 0).replace(" 84 ", " 83 ")]),
        read_job(&["1208 82 41 0001 0001 0001".to_owned()]),
        write_job(item(1, 1, 1, 20, 0), "0003 0001 01"),
        write_job(item(4, 1, 1, 19, 0), "0004 0010 0001"),
    ];
    denied.iter().for_each(|request| assert_eq!(hmi.exchange(request)[21], 3, "{}", hex::encode(request)));
    let too_much_data = write_job(item(2, 1, 1, 19, 0), "0004 0010 0001");
    assert_eq!(hmi.exchange(&too_much_data)[17..], [0x85, 0]);
    let allowed = [
        read_job(&[item(2, 10, 1, 10, 0), item(4, 1, 1, 18, 0), item(1, 1, 1, 19, 7)]),
        write_job(item(1, 1, 1, 10, 0), "0003 0001 01"),
        write_job(item(4, 1, 1, 18, 0), "0004 0010 0001"),
    ];
    allowed.iter().for_each(|request| assert_eq!(hmi.exchange(request), reply_to(request)));
    assert_eq!(after_set_up(&pair), allowed);
}

#[test]
fn fragments_are_judged_whole_and_what_is_not_understood_needs_its_own_grant() {
    let (mut pair, mut hmi) = start(Setup {
        role: r#"allow = [{ functions = "all", areas = "db1" }, { functions = "s7.control" }]"#,
        ..S7
    });
    let in_pieces =
        |job: &[u8]| [tpkt(false, &[]), tpkt(false, &job[7..20]), tpkt(true, &job[20..])].concat();
    let (denied, allowed) = (read_job(&[item(2, 1, 2, 0, 0)]), read_job(&[item(2, 1, 1, 0, 0)]));
    assert_eq!(hmi.exchange(&in_pieces(&denied))[21], 3);
    pair.set_role(ALLOW_ALL);
    let plus = tpkt(true, &bytes("72 01 0000"));
    hmi.send_raw(&plus);
    pair.server.expect(json!({"function": "s7.plus"}));
    assert_eq!(hmi.exchange(&in_pieces(&allowed)), reply_to(&allowed));
    pair.set_role(r#"allow = [{ functions = "s7.plus" }]"#);
    pair.plc.behave(|asked| asked.send(&asked.bytes));
    assert_eq!(hmi.exchange(&plus), plus);
    assert_eq!(after_set_up(&pair), [allowed, plus]);
}

#[test]
fn each_hmi_has_its_own_connection_which_ends_with_either_side() {
    let (pair, mut first) = start(S7);
    let (mut second, third) = (connect(&pair), connect(&pair));
    let pushes =
        ["01", "02"].map(|data| message(7, "000112 08 12 02 01 00 0000 0000", &format!("FF09 0001 {data}")));
    pair.plc.request(0).send(&pushes[0]);
    pair.plc.request(2).send(&pushes[1]);
    assert_eq!([first.receive_raw(), second.receive_raw()], pushes.map(Some));
    pair.plc.request(0).hang_up();
    first.expect_closed();
    drop(third);
    wait_until("one connection to be left", || pair.plc.open_connections() == 1);
    let poll = read_job(&[item(4, 1, 1, 0, 0)]);
    assert_eq!(second.exchange(&poll), reply_to(&poll));
    assert_eq!(pair.plc.connections(), 3);
}

#[test]
fn commands_are_audited_and_learned() {
    let (mut pair, mut hmi) =
        start(Setup { server: "audit = \"audit.jsonl\"", role: "mode = \"monitor\"", ..S7 });
    hmi.exchange(&write_job(item(2, 2, 5, 4, 0), "0004 0010 0107"));
    pair.server.stop();
    let accesses = json!([{"action": "write", "area": "db5", "address": 4, "count": 2, "values": [1, 7]}]);
    assert!(matches(
        &records(&pair.site, "request")[0],
        &json!({"function": "s7.write", "accesses": accesses})
    ));
    verify(&pair.site, "audit.jsonl").expect(0, "1 request(s) are exactly");
    pair.site
        .run(MODBUS_S, "learn server.jsonl")
        .expect(0, r#"functions = ["s7.write"], areas = ["db5:4-5"]"#);
}

#[test]
#[ignore = "needs python-snap7"]
fn snap7_talks_to_snap7() {
    let site = Site::new();
    let address = site.port();
    let _plc =
        Daemon::spawn(&site, "plc", &mut python(&format!("s7_peer.py serve {address}"))).saying("ready");
    let mut pair = Pair::start_at(site, Setup { address: Some(&address.to_string()), role: READ_ONLY, ..S7 });
    let reads = "long read True\nstatus True\nclock True\n";
    let refused = "upload refused\ndownload refused\nwrite refused\nstop refused\nread 03040506\n";
    assert_eq!(pair.site.python(&format!("s7_peer.py use {}", pair.route)).ok(), format!("{reads}{refused}"));

    pair.set_role(ALLOW_ALL);
    let done = "upload True\ndownload 0\nwrite 0\nstop 0\nread 03aabb06\n";
    let ran = pair.site.python(&format!("s7_peer.py use {}", pair.route));
    assert_eq!(ran.out, format!("{reads}{done}"), "{}", ran.err);
    pair.server.stop();
    assert_eq!(pair.server.count(json!({"event": "alert"})), 4);
}

#[test]
fn a_subscription_ends_with_its_grant_and_outlives_other_reloads() {
    let (mut pair, mut hmi) = start(Setup { role: READ_ONLY, ..S7 });
    pair.plc.hold();
    hmi.send_raw(&message(
        7,
        "000112 04 11 42 01 00",
        &format!("FF09 0010 0001 0101 {}", item(2, 1, 10, 0, 0)),
    ));
    let (plc, push) = (pair.plc.request(2), message(7, "000112 08 12 02 01 00 0000 0000", "FF09 0001 01"));
    plc.send(&message(7, "000112 08 12 82 01 00 0000 0000", "FF09 0001 01"));
    hmi.receive_raw().unwrap();
    pair.set_role(r#"allow = [{ functions = "read", areas = "db10" }]"#);
    plc.send(&push);
    assert_eq!(hmi.receive_raw().unwrap(), push);
    pair.set_role(r#"allow = [{ functions = "read", areas = "db11" }]"#);
    plc.send(&push);
    hmi.expect_closed();
    pair.server.expect_ever(json!({"code": "revoked", "reason": "may not read db10"}));
}

#[test]
fn what_two_cpus_might_read_differently_passes_no_area_rule() {
    let (pair, mut hmi) = start(Setup { role: r#"allow = [{ functions = "all", areas = "db1" }]"#, ..S7 });
    for data in ["0004 0009 0102", "0055 0002 0102"] {
        assert_eq!(hmi.exchange(&write_job(item(2, 2, 1, 0, 0), data))[21], 3, "{data}");
    }
    let short_route = "0300 0024 1FE0 0000 0001 00 C0010A C1020100 C210 01060402 010200000304 C0A80001 0102";
    assert_eq!(pair.hmi().exchange(&bytes(short_route))[5], 0x80);
    assert!(after_set_up(&pair).is_empty());
}

#[test]
fn rare_types_and_areas_are_judged_by_what_they_touch() {
    let role = r#"allow = [{ functions = "read", areas = ["db4", "db5:138-139", "t"] }]"#;
    let (pair, mut hmi) = start(Setup { role, ..S7 });
    let job = |item: &str| read_job(&[format!("120A10 {item}")]);
    let denied = ["13 0002 0005 84 000450", "77 0001 0005 84 000450", "1E 0001 0000 1E 000025"].map(job);
    denied.iter().for_each(|request| assert_eq!(hmi.exchange(request)[21], 3, "{}", hex::encode(request)));
    let allowed = [
        "13 0001 0004 84 000450",
        "13 0001 0005 84 000450",
        "77 0001 0004 84 000450",
        "1F 0001 0000 1F 000025",
    ]
    .map(job);
    allowed.iter().for_each(|request| assert_eq!(hmi.exchange(request), reply_to(request)));
    assert_eq!(after_set_up(&pair), allowed);
}

#[test]
fn tls_inside_s7_plus_needs_that_grant() {
    let (mut pair, mut hmi) = start(S7);
    let (plus, tls) = (tpkt(true, &bytes("72 01 0000")), tpkt(true, &bytes("16 0301 0001 01")));
    hmi.send_raw(&tls);
    pair.server.expect(json!({"event": "alert", "function": "s7.plus", "code": "function"}));
    pair.set_role(r#"allow = [{ functions = "s7.plus" }]"#);
    pair.plc.behave(|asked| asked.send(&asked.bytes));
    assert_eq!([hmi.exchange(&plus), hmi.exchange(&tls)], [plus.clone(), tls.clone()]);
    assert_eq!(after_set_up(&pair), [plus, tls]);
}

#[test]
fn a_reply_with_too_few_items_is_named_as_that() {
    let (mut pair, mut hmi) = start(S7);
    pair.plc.behave(|asked| asked.send(&message(3, "04 02", &"FF04 0010 ABCD".repeat(2))));
    assert_eq!(
        hmi.exchange(&read_job(&vec![item(4, 1, 1, 0, 0); 3]))[17..],
        exception(READ_INPUT, DEVICE_FAILURE)
    );
    pair.server.expect(json!({"code": "misfit", "reason": "2 item(s) of 3"}));
}

#[test]
fn a_limit_holds_for_bytes_bits_other_names_and_unknown_items() {
    let role = format!("{ALLOW_ALL}\nlimit = [{{ area = \"db10:4\", type = \"f32\", max = 80 }}]");
    let (pair, mut hmi) = start(Setup { role: &role, ..S7 });
    let allowed = [
        write_job(item(8, 1, 10, 4, 0), "0007 0004 42A00000"),
        write_job(item(2, 6, 10, 3, 0), "0004 0030 FF 42A00000 FF"),
        write_job(item(2, 1, 10, 8, 0), "0004 0008 FF"),
        write_job(item(8, 1, 11, 4, 0), "0007 0004 7F000000"),
    ];
    let refused = [
        write_job(item(8, 1, 10, 4, 0), "0007 0004 42A00001"),
        write_job(item(8, 1, 10, 4, 0), "0007 0004 7FC00000"),
        write_job(item(2, 6, 10, 3, 0), "0004 0030 00 43000000 00"),
        write_job(item(2, 1, 10, 7, 0), "0004 0008 00"),
        write_job(item(4, 1, 10, 3, 0), "0004 0010 0000"),
        write_job(item(1, 1, 10, 4, 0), "0003 0001 01"),
        write_job(item(8, 1, 10, 4, 0).replace(" 84 ", " 85 "), "0007 0004 43000000"),
        write_job(item(0x77, 1, 10, 0, 0), "0004 0008 00"),
        write_job("120A B2 FF 0000 000A 00000004".to_owned(), "0004 0008 00"),
        message(
            1,
            &format!("05 02 {}{}", item(4, 1, 10, 0, 0), item(4, 1, 10, 4, 0)),
            "0004 0010 0000 0004 0010 4300",
        ),
    ];
    refused.iter().chain(&allowed).for_each(|request| _ = hmi.exchange(request));
    assert_eq!(after_set_up(&pair), allowed);
    pair.server.expect_ever(json!({"code": "value", "reason": "80.00001 for db10:4-7"}));
}

const SETPOINT_LIMIT: &str = "limit = [{ area = \"db1:0\", type = \"u16\", max = 100 }]";

/// Writes 8 bytes at DB1.8, and a setpoint at DB1.0.
fn two_item_write(data: &str) -> Vec<u8> {
    message(1, &format!("05 02 {}{}", item(2, 8, 1, 8, 0), item(4, 1, 1, 0, 0)), data)
}

/// By its size codes the setpoint is 50. By its items' types it is 65535.
pub fn ambiguous_write() -> Vec<u8> {
    two_item_write("0009 0008 0000 00040010ffff 0004 0010 0032")
}

#[test]
fn a_write_that_can_be_read_in_two_ways_passes_no_limit_and_no_address_rule() {
    let after = |first: String, data: &str| {
        message(1, &format!("05 02 {first}{}", item(4, 1, 1, 0, 0)), &format!("{data} 0004 0010 0032"))
    };
    let refused = [
        ambiguous_write(),
        after(item(8, 1, 1, 8, 0), "0007 0004 00040010"),
        after(item(7, 1, 1, 8, 0), "0006 0004 00040010"),
        after(item(3, 2, 1, 8, 0), "0009 0002 0004"),
        after(item(1, 1, 1, 8, 0), "0004 0008 01 00"),
        after("120A10 1C 0001 0000 1C 000001".to_owned(), "0004 0010 0001"),
    ];
    let allowed = [
        two_item_write("0004 0040 0000 00040010ffff 0004 0010 0032"),
        after(item(1, 1, 1, 8, 0), "0003 0001 01 00"),
        after("120A10 1C 0001 0000 1C 000001".to_owned(), "0009 0002 0001"),
        write_job(item(8, 1, 1, 8, 0), "0007 0004 00040010"),
    ];
    let by_address = "allow = [{ functions = \"all\", areas = [\"db1\", \"c\"] }]".to_owned();
    for role in [format!("{ALLOW_ALL}\n{SETPOINT_LIMIT}"), by_address] {
        let (pair, mut hmi) = start(Setup { role: &role, ..S7 });
        for request in refused.iter().chain(&allowed) {
            hmi.exchange(request);
        }
        assert_eq!(after_set_up(&pair), allowed);
    }
}

#[test]
#[ignore = "needs libsnap7"]
fn libsnap7_reads_an_ambiguous_write_the_other_way_but_is_never_sent_one() {
    let site = Site::new();
    let address = site.port();
    let mut server = python(&format!("s7_peer.py serve {address}"));
    server.env("PYTHONPATH", std::env::var("LIBSNAP7").expect("LIBSNAP7 is not set"));
    let _plc = Daemon::spawn(&site, "plc", &mut server).saying("ready");
    let role = format!("{ALLOW_ALL}\n{SETPOINT_LIMIT}");
    let pair = Pair::start_at(site, Setup { address: Some(&address.to_string()), role: &role, ..S7 });
    let setpoint_after = |mut hmi: Hmi, write: Vec<u8>| {
        for request in [bytes(CONNECT), message(1, "F0 00 0001 0001 01E0", ""), write] {
            hmi.exchange(&request);
        }
        let reply = hmi.exchange(&read_job(&[item(4, 1, 1, 0, 0)]));
        u16::from_be_bytes(*reply.last_chunk().unwrap())
    };
    assert_eq!(setpoint_after(pair.hmi(), two_item_write("0004 0040 0000000000000000 0004 0010 0007")), 7);
    assert_eq!(setpoint_after(pair.hmi(), ambiguous_write()), 7);
    let mut direct = Hmi::connect(address);
    direct.framing = Framing::Tpkt;
    assert_eq!(setpoint_after(direct, ambiguous_write()), 65535);
}
