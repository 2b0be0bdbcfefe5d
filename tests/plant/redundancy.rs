//! A PLC with two addresses, and SCADA that fails over by itself.

use crate::support::*;

/// The pair's own PLC is the second in the list.
fn redundant(setup: Setup<'_>) -> (Pair, Plc) {
    let mut pair = Pair::start(setup);
    let first = Plc::start(pair.site.port(), setup.framing);
    let list = format!("[\"{}\", \"{}\"]", first.address, pair.plc.address);
    pair.site.edit("server.toml", &format!("\"{}\"", pair.plc.address), &list);
    pair.restart_server();
    pair.client.expect(json!({"event": "link_up"}));
    (pair, first)
}

#[test]
fn the_next_address_takes_over_and_nothing_is_sent_twice() {
    let (mut pair, mut first) = redundant(PLAIN);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    first.hold();
    hmi.send(1, &write(10, 2));
    first.request(1);
    first.switch_off();
    assert_eq!(
        [hmi.receive().1, hmi.ask(&write(10, 3))],
        [exception(WRITE_REGISTER, TARGET_SILENT).to_vec(), write(10, 3)]
    );
    pair.server.expect(json!({"code": "failover", "reason": pair.plc.address.to_string()}));

    // It stays where it is, through a reload too.
    first.switch_on();
    pair.server.reload();
    assert_eq!(hmi.ask(&write(10, 4)), write(10, 4));
    assert_eq!(first.pdus(), [write(10, 1), write(10, 2)]);
    assert_eq!(pair.plc.pdus(), [write(10, 3), write(10, 4)]);
    assert_eq!(pair.server.count(json!({"event": "device_down"})), 0);

    first.switch_off();
    pair.plc.switch_off();
    pair.server.expect(json!({"event": "device_down"}));
    assert_eq!(hmi.ask(&write(10, 5)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
}

#[test]
fn an_address_that_takes_connections_and_says_nothing_is_left() {
    for sharing in ["shared", "per-hmi"] {
        let device = format!("timeout = \"300ms\"\nconnection = \"{sharing}\"");
        let (pair, first) = redundant(Setup { device: &device, ..PLAIN });
        first.hold();
        assert_eq!(
            [pair.hmi().ask(&write(10, 1)), pair.hmi().ask(&write(10, 2))],
            [exception(WRITE_REGISTER, TARGET_SILENT).to_vec(), write(10, 2)]
        );
        assert_eq!([first.pdus(), pair.plc.pdus()], [[write(10, 1)], [write(10, 2)]]);
    }
}

#[test]
fn an_s7_hmi_reaches_the_standby_at_its_first_attempt() {
    let (pair, mut first) = redundant(crate::s7::S7);
    first.switch_off();
    let confirm = bytes("0300000E 09D0 0001 0007 00 C0010A");
    let reply = confirm.clone();
    pair.plc.behave(move |asked| asked.send(&reply));
    assert_eq!(pair.hmi().exchange(&bytes("03000016 11E0 0000 0001 00 C0010A C1020100 C2020102")), confirm);
}

#[test]
fn a_failure_can_be_silence_while_a_refusal_is_still_told() {
    let setup =
        Setup { route: "on_failure = \"silence\"", device: "timeout = \"200ms\"", role: READ_ONLY, ..PLAIN };
    let mut pair = Pair::start(setup);
    pair.plc.behave(|asked| match asked.pdu() {
        [3, 0, 1, ..] => {}
        [3, 0, 2, ..] => asked.reply(&exception(READ_HOLDING, TARGET_SILENT)),
        _ => asked.answer(),
    });
    let mut hmi = pair.hmi();
    hmi.send(1, &read(1));
    assert_eq!(
        [hmi.ask(&write(10, 1)), hmi.ask(&read(2))],
        [exception(WRITE_REGISTER, ILLEGAL_FUNCTION), exception(READ_HOLDING, TARGET_SILENT)],
        "the device's own passes"
    );
    pair.plc.switch_off();
    pair.server.expect(json!({"event": "device_down"}));
    hmi.send(1, &read(3));
    assert_eq!(hmi.ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
}

#[test]
fn a_failure_can_close_the_connection() {
    let mut pair = Pair::start(Setup { route: "on_failure = \"close\"", role: READ_ONLY, ..PLAIN });
    let mut hmi = pair.hmi();
    assert_eq!(
        [hmi.ask(&write(10, 1)), hmi.ask(&read(1))],
        [exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), value(1)]
    );
    pair.server.kill();
    hmi.send(1, &read(1));
    hmi.expect_closed();
}

#[test]
fn one_lost_datagram_is_no_reason_to_fail_over() {
    use crate::fins::{receive, udp_socket};
    let site = Site::new();
    let addresses = [site.port(), site.port()];
    let [first, second] = addresses.map(udp_socket);
    let device = "protocol = \"modbus-udp\"\ntimeout = \"200ms\"";
    let mut pair = Pair::start_at(site, Setup { address: Some(&addresses[0].to_string()), device, ..PLAIN });
    pair.site.edit(
        "server.toml",
        &format!("\"{}\"", addresses[0]),
        &format!("{:?}", addresses.map(|address| address.to_string())),
    );
    pair.server.reload();
    let mut hmi = pair.hmi();
    for (number, plc) in (0..).zip([&first, &first, &first, &second]) {
        assert_eq!(hmi.ask(&write(10, number)), exception(WRITE_REGISTER, TARGET_SILENT));
        assert_eq!(receive(plc).0[7..], write(10, number));
    }
}

#[test]
fn a_link_that_is_replaced_in_order_stays_with_its_server() {
    let mut pair = Pair::start(PLAIN);
    let first = pair.site.port();
    pair.site.edit(
        "client.toml",
        &format!("\"{}\"", pair.link),
        &format!("[\"{first}\", \"{}\"]", pair.link),
    );
    pair.restart_client();
    pair.client.expect(json!({"event": "link_up"}));
    let silent = Plc::start(first, Framing::Mbap);
    silent.hold();
    pair.site.edit("server.toml", "[device.tank]", "sign = \"writes\"\n[device.tank]");
    pair.server.reload();
    pair.client.expect(json!({"event": "link_up"}));
    assert_eq!(silent.connections(), 0);
}
