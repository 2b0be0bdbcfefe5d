//! Masters that speak RTU, ASCII or UDP to the client gateway.

use crate::fins::{receive, udp_socket};
use crate::support::*;

const UNITS_1_AND_0: &str = "allow = [{ units = [0, 1], functions = \"read\" }, { units = [0, 1], functions = [6, 65], addresses = 10 }, { units = 1, functions = 65 }]";

/// A panel's end of a line whose other end is the route.
fn panel(route: &str) -> (Pair, Line) {
    let site = Site::new();
    let line = Line::plug_in(&site, "tty");
    (Pair::start_at(site, Setup { port: Some("tty"), route, role: UNITS_1_AND_0, ..PLAIN }), line)
}

#[track_caller]
fn ask(line: &Line, request: &[u8], reply: &[u8]) {
    line.send(&rtu(1, request));
    line.expect(1, reply);
}

#[test]
fn a_serial_panel_is_held_to_its_role() {
    let (pair, line) = panel("protocol = \"rtu\"\nbaud = 9600\nparity = \"none\"");
    ask(&line, &read(7), &value(7));
    ask(&line, &write(11, 1), &exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    ask(&line, &bytes("03 0000 0001 00"), &exception(READ_HOLDING, ILLEGAL_VALUE));
    let commands = [write(10, 1), write(10, 1), bytes("41 0102 0304")];
    commands.iter().for_each(|command| ask(&line, command, command));
    assert_eq!(pair.plc.pdus()[1..], commands);
    pair.site.run("stty", "-a -F tty").expect(0, "speed 9600");
}

#[test]
fn on_a_bus_the_gateway_answers_only_for_its_own_units() {
    let (pair, line) = panel("protocol = \"rtu\"");
    // Unit 5's reply begins as a request would, and a write for unit 1 follows in its data.
    let disguised = [&rtu(5, &bytes("03 0E00 0001"))[1..], &rtu(1, &write(10, 666)), &[0]].concat();
    let others = [
        rtu(5, &bytes("03 0000 0007")),
        rtu(5, &disguised),
        rtu(5, &write(10, 2)),
        rtu(5, &write(10, 2)),
        rtu(6, &read(1)),
        rtu(6, &exception(READ_HOLDING, ILLEGAL_ADDRESS)),
    ];
    line.send(&[others.concat(), rtu(0, &write(10, 3))].concat());
    assert_eq!(pair.plc.request(0).pdu(), write(10, 3));
    ask(&line, &read(7), &value(7));
    assert_eq!(
        (pair.plc.pdus(), pair.server.count(json!({"event": "alert"}))),
        (vec![write(10, 3), read(7)], 0)
    );
}

#[test]
fn without_a_link_it_still_knows_which_units_are_its_own() {
    let (mut pair, line) = panel("protocol = \"rtu\"");
    pair.server.kill();
    pair.client.expect(json!({"event": "link_down"}));
    line.send(&rtu(5, &read(1)));
    ask(&line, &read(1), &exception(READ_HOLDING, PATH_UNAVAILABLE));
    pair.site.edit("client.toml", "protocol", "units = 5\nprotocol");
    pair.restart_client();
    wait_until("the port", || {
        line.send(&[rtu(1, &read(1)), rtu(5, &write(1, 1))].concat());
        std::thread::sleep(std::time::Duration::from_millis(300));
        let heard = line.heard();
        assert!(
            heard.chunks(5).all(|frame| frame == rtu(5, &exception(WRITE_REGISTER, PATH_UNAVAILABLE))),
            "{heard:02x?}"
        );
        !heard.is_empty()
    });
}

#[test]
fn a_reply_that_the_panel_has_given_up_on_is_never_sent() {
    let (pair, line) = panel("protocol = \"rtu\"");
    pair.plc.hold();
    line.send(&rtu(1, &read(1)));
    let first = pair.plc.request(0);
    line.send(&[rtu(1, &read(2)), rtu(1, &write(11, 1))].concat());
    line.expect(1, &exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    pair.plc.behave(Asked::answer);
    first.answer();
    ask(&line, &read(3), &value(3));
}

#[test]
fn the_echo_of_a_reply_is_not_obeyed_again() {
    for (setting, first) in [("", write(10, 1)), ("", read(1)), ("echo = true", write(10, 1))] {
        let site = Site::new();
        let near = Line::plug_in(&site, "tty");
        near.feed(&[&near]);
        let route = format!("protocol = \"rtu\"\nbaud = 300\n{setting}");
        let mut pair = Pair::start_at(site, Setup { port: Some("tty"), route: &route, ..PLAIN });
        near.send(&rtu(1, &first));
        pair.plc.request(0);
        if setting.is_empty() {
            pair.client.expect(json!({"code": "echo", "reason": "echo = true"}));
        }
        // At this speed the reply has left, and come back, long before.
        std::thread::sleep(std::time::Duration::from_millis(500));
        near.send(&rtu(1, &read(2)));
        wait_until("the read", || pair.plc.pdus().contains(&read(2)));
        assert_eq!(pair.plc.pdus(), [first, read(2)]);
    }
}

#[test]
fn noise_costs_one_frame_and_a_port_may_be_unplugged() {
    let (mut pair, line) = panel("protocol = \"rtu\"");
    line.send(&bytes("01 06 000A 0001 0000"));
    pair.client.expect(json!({"event": "warning", "reason": "CRC is wrong"}));
    line.send(&[0]);
    ask(&line, &read(1), &value(1));
    std::fs::remove_file(pair.site.path("tty")).unwrap();
    drop(line);
    pair.client.expect(json!({"event": "link_down", "code": "port"}));
    let line = Line::plug_in(&pair.site, "tty");
    pair.client.expect(json!({"event": "link_up", "code": "port"}));
    ask(&line, &read(2), &value(2));
    assert_eq!((pair.plc.pdus(), pair.client.count(json!({"event": "alert"}))), (vec![read(1), read(2)], 0));
}

#[test]
fn an_ascii_frame_begins_at_its_colon_and_needs_its_lrc() {
    let pair = Pair::start(Setup { route: "protocol = \"ascii-over-tcp\"", ..PLAIN });
    let mut hmi = pair.hmi();
    hmi.framing = Framing::Segment;
    hmi.send_raw(b"noise:F703:F7031389000161\r\n:f70313");
    assert_eq!(hmi.exchange(b"89000169\r\n"), b":F70302138968\r\n");
    assert_eq!(pair.plc.pdus(), [read(0x1389)]);
}

#[test]
fn a_udp_route_answers_no_stranger_no_reply_and_no_garbage() {
    let mut pair =
        Pair::start(Setup { route: "protocol = \"modbus-udp\"\nallow_from = \"127.0.0.2\"", ..PLAIN });
    let [stranger, hmi] = [3, 2].map(|host| udp_socket(([127, 0, 0, host], 0).into()));
    stranger.send_to(&mbap(1, 1, &write(10, 1)), pair.route).unwrap();
    assert_eq!(pair.client.next_alert()["code"], "source");
    for datagram in [
        mbap(2, 1, &exception(READ_HOLDING, ILLEGAL_ADDRESS)),
        mbap(3, 1, &write(10, 2)).repeat(2),
        vec![0; 5],
        vec![],
        mbap(4, 1, &read(4)),
    ] {
        hmi.send_to(&datagram, pair.route).unwrap();
    }
    assert_eq!((receive(&hmi).0, pair.plc.pdus()), (mbap(4, 1, &value(4)), vec![read(4)]));
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.recv(&mut [0; 16]).is_err());
}

#[test]
fn a_udp_master_may_take_a_new_port_for_every_request() {
    let pair =
        Pair::start(Setup { route: "protocol = \"modbus-udp\"", server: "sign = \"writes\"", ..PLAIN });
    pair.plc.stop_recording();
    for id in 0..2300 {
        let hmi = udp_socket(([127, 0, 0, 1], 0).into());
        hmi.send_to(&mbap(id, 1, &read(id)), pair.route).unwrap();
        assert_eq!(receive(&hmi).0, mbap(id, 1, &value(id)));
    }
}

#[test]
fn a_late_reply_is_not_sent_into_a_request_that_has_only_begun() {
    let (pair, line) = panel("protocol = \"rtu\"\nbaud = 50");
    pair.plc.hold();
    line.send(&rtu(1, &read(7001)));
    let first = pair.plc.request(0);
    // Until silence follows, this could be another station's reply of 27 bytes.
    line.send(&rtu(1, &read(7011)));
    pair.plc.behave(Asked::answer);
    first.answer();
    line.expect(1, &value(7011));
}

#[test]
fn a_request_is_heard_right_after_another_stations_vendor_function() {
    let (_pair, line) = panel("protocol = \"rtu\"");
    line.send(&[rtu(9, &bytes("41 77 66")), rtu(9, &bytes("41 55 44 33")), rtu(1, &read(1))].concat());
    line.expect(1, &value(1));
}

#[test]
fn a_request_that_looks_like_a_reply_is_still_a_request_for_the_gateways_own_unit() {
    let site = Site::new();
    let line = Line::plug_in(&site, "tty");
    let pair =
        Pair::start_at(site, Setup { port: Some("tty"), route: "protocol = \"rtu\"\nunits = [4]", ..PLAIN });
    pair.plc.hold();
    line.send(&rtu(4, &read(7)));
    let slow = pair.plc.request(0);
    pair.plc.behave(Asked::answer);
    line.send(&bytes("04 03 02b0 0001 8400"));
    pair.plc.request(1);
    slow.answer();
    line.expect(4, &value(0x2b0));
}

#[test]
fn a_command_whose_function_tells_no_length_arrives_whole_or_not_at_all() {
    let role = "allow = [{ functions = [3, 6, 65] }]";
    let ends_in_zero = bytes("41 01 0050");
    assert!(rtu(1, &ends_in_zero).ends_with(&[0]));
    for (stray, command) in
        [(&[][..], ends_in_zero), (&[0], bytes("41 10 1234")), (&[0], bytes("06 1B59 42C80000"))]
    {
        let site = Site::new();
        let line = Line::plug_in(&site, "tty");
        let setup = Setup {
            port: Some("tty"),
            route: "protocol = \"rtu\"",
            device: "wide = [\"7001\"]",
            role,
            ..PLAIN
        };
        let mut pair = Pair::start_at(site, setup);
        let send = |pdu: &[u8]| line.send(&[&rtu(1, pdu), stray].concat());
        // Until the line has shown what it does, only a known length can tell.
        if command[0] == 0x41 {
            send(&command);
            pair.client.expect(json!({"code": "hmi", "reason": "a zero byte at its end"}));
        }
        send(&read(1));
        line.expect(1, &value(1));
        send(&command);
        pair.plc.request(1);
        assert_eq!(pair.plc.pdus(), [read(1), command]);
    }
}
