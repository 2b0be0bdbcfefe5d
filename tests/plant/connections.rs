//! How the server gateway holds, replaces and gives up its connections to devices.

use std::net::TcpStream;
use std::time::Duration;

use crate::s7;
use crate::support::*;

const PER_HMI: &str = "connection = \"per-hmi\"";

#[test]
fn an_hmi_loses_its_connection_with_the_device_connection_that_held_its_login() {
    let mut pair = Pair::start(Setup { device: PER_HMI, ..PLAIN });
    let (mut hmi, mut other) = (pair.hmi(), pair.hmi());
    assert_eq!([hmi.ask(&write(1, 1)), other.ask(&write(1, 1))], [write(1, 1), write(1, 1)]);
    pair.plc.request(0).hang_up();
    hmi.expect_closed();
    assert_eq!(other.ask(&read(2)), value(2));
    // The link holds the device connections too.
    pair.restart_server();
    other.expect_closed();
}

#[test]
fn a_device_that_closes_after_each_reply_executes_every_write() {
    let pair = Pair::start(PLAIN);
    pair.plc.behave(|asked| {
        asked.answer();
        std::thread::sleep(Duration::from_millis(10));
        asked.hang_up();
    });
    let writes: Vec<_> = (0..20).map(|number| write(10, number)).collect();
    for request in &writes {
        assert_eq!(pair.hmi().ask(request), *request);
    }
    assert_eq!(pair.plc.pdus(), writes);
}

#[test]
fn an_on_demand_device_is_held_only_while_hmis_ask() {
    let pair = Pair::start(Setup { device: "connect = \"on-demand\"", ..PLAIN });
    let mut hmi = pair.hmi();
    hmi.await_arrival();
    for round in 0..2 {
        assert_eq!(pair.plc.connections(), round);
        assert_eq!([hmi.ask(&read(1)), hmi.ask(&read(2))], [value(1), value(2)]);
        wait_until("the idle connection's end", || pair.plc.open_connections() == 0);
    }
}

#[test]
fn a_device_can_be_shown_the_hmis_own_transaction_ids() {
    for more in ["", "match_by = \"order\""] {
        let pair =
            Pair::start(Setup { device: &format!("{PER_HMI}\ntransaction_id = \"keep\"\n{more}"), ..PLAIN });
        let (mut hmi, ids) = (pair.hmi(), [0, 0, 0xbeef, 0, 7]);
        for id in ids {
            assert_eq!(hmi.exchange(&mbap(id, 1, &read(5))), mbap(id, 1, &value(5)));
        }
        assert_eq!(pair.plc.requests().iter().map(Asked::id).collect::<Vec<_>>(), ids);
    }
}

#[test]
fn a_kept_id_is_not_used_again_while_its_late_reply_may_come() {
    let device = format!("{PER_HMI}\ntransaction_id = \"keep\"\ntimeout = \"200ms\"");
    let pair = Pair::start(Setup { device: &device, ..PLAIN });
    pair.plc.hold();
    let mut hmi = pair.hmi();
    assert_eq!(hmi.exchange(&mbap(0, 1, &read(1))), mbap(0, 1, &exception(READ_HOLDING, TARGET_SILENT)));
    pair.plc.behave(Asked::answer);
    assert_eq!(hmi.exchange(&mbap(0, 1, &read(2))), mbap(0, 1, &value(2)));
    assert_eq!(pair.plc.requests().iter().map(|asked| asked.connection).collect::<Vec<_>>(), [0, 1]);
}

#[test]
fn a_mute_s7_address_is_left_for_the_next() {
    let site = Site::new();
    let [mute, healthy] = [site.port(), site.port()].map(|address| Plc::start(address, Framing::Tpkt));
    mute.hold();
    healthy.behave(|asked| asked.send(&s7::reply_to(&asked.bytes)));
    let address = format!("{}\", \"{}", mute.address, healthy.address);
    let mut pair = Pair::start_at(site, Setup { device: "protocol = \"s7\"\ntimeout = \"300ms\"", ..s7::S7 });
    pair.site.edit("server.toml", &format!("\"{}\"", pair.plc.address), &format!("[\"{address}\"]"));
    pair.server.reload();
    pair.hmi().exchange(&bytes(s7::CONNECT));
    pair.server.expect(json!({"code": "failover", "reason": "it does not answer"}));
    s7::connect(&pair);
    assert_eq!((mute.requests().len(), healthy.requests().len()), (1, 2));
}

#[test]
fn a_slow_write_to_unit_0_is_not_overlapped_where_it_can_be_no_broadcast() {
    for setting in ["bridge = false", "broadcast = false"] {
        let pair = Pair::start(Setup { device: &format!("timeout = \"1min\"\n{setting}"), ..PATIENT });
        pair.plc.hold();
        let (mut writer, mut reader) = (pair.hmi(), pair.hmi());
        writer.send(0, &write(1, 1));
        let slow = pair.plc.request(0);
        reader.send(1, &read(2));
        std::thread::sleep(Duration::from_millis(1500));
        assert_eq!(pair.plc.pdus(), [write(1, 1)]);
        pair.plc.behave(Asked::answer);
        slow.answer();
        assert_eq!([writer.receive().1, reader.receive().1], [write(1, 1), value(2)]);
    }
}

#[test]
fn a_refusing_route_takes_no_connection_while_the_device_or_the_site_is_away() {
    for device in ["", PER_HMI, "connect = \"on-demand\""] {
        let mut pair = Pair::start(Setup { device, route: "on_failure = \"refuse\"", ..PLAIN });
        let route = pair.route;
        let is_open = || TcpStream::connect(route).is_ok();
        pair.plc.switch_off();
        // Where the gateway holds no connection, a request has to find out.
        if let Ok(stream) = TcpStream::connect(route) {
            let mut hmi = Hmi::over(stream);
            hmi.send(1, &read(1));
            hmi.expect_closed();
        }
        pair.client.expect(json!({"code": "refusing"}));
        assert!(!is_open());
        pair.plc.switch_on();
        wait_until("the port to open", is_open);
        assert_eq!(pair.hmi().ask(&read(1)), value(1));
        pair.server.kill();
        wait_until("the port to close", || !is_open());
        pair.restart_server();
        wait_until("the port to open", is_open);
    }
}

#[test]
fn a_connection_that_the_gateway_replaces_costs_only_an_hmi_that_may_have_logged_in() {
    let pair = Pair::start(Setup {
        device: &format!("{PER_HMI}\nmatch_by = \"order\"\ntimeout = \"200ms\""),
        ..PLAIN
    });
    pair.plc.behave(|asked| {
        if asked.pdu() != read(1) {
            asked.answer();
        }
    });
    let mut hmi = pair.hmi();
    assert_eq!(
        [read(2), read(1), write(9, 9)].map(|pdu| hmi.ask(&pdu)),
        [value(2), exception(READ_HOLDING, TARGET_SILENT).to_vec(), write(9, 9)]
    );
    hmi.send_raw(&[mbap(7, 1, &read(1)), mbap(8, 1, &write(5, 5))].concat());
    assert_eq!(
        [hmi.receive().1, hmi.receive().1],
        [exception(READ_HOLDING, TARGET_SILENT), exception(WRITE_REGISTER, PATH_UNAVAILABLE)]
    );
    hmi.expect_closed();
    assert!(!pair.plc.pdus().contains(&write(5, 5)));
}

#[test]
fn lost_replies_do_not_add_up_to_a_new_connection() {
    let pair = Pair::start(Setup { device: "timeout = \"200ms\"\nin_flight = 16", ..PLAIN });
    pair.plc.behave(|asked| {
        if asked.pdu() != read(1) {
            asked.answer();
        }
    });
    let mut hmi = pair.hmi();
    for _ in 0..10 {
        hmi.send_raw(&(0..16).flat_map(|id| mbap(id, 1, &read(1 + id / 15))).collect::<Vec<_>>());
        for _ in 0..16 {
            hmi.receive();
        }
    }
    assert_eq!((hmi.ask(&read(2)), pair.plc.connections()), (value(2), 1));
}
