//! HMIs that come and go quickly, and devices that are off: nothing is lost, and nobody is accused.

use std::net::Shutdown;
use std::time::Duration;

use crate::fins::{FINS_TCP, envelope, over_tcp};
use crate::s7::{self, S7};
use crate::support::*;

fn expect_no_alert(mut pair: Pair) {
    pair.client.stop();
    pair.server.stop();
    for gateway in [&pair.client, &pair.server] {
        assert_eq!(gateway.count(json!({"event": "alert"})), 0, "{}", gateway.log());
    }
}

#[test]
fn an_hmi_that_closes_its_half_is_still_served() {
    let pair = Pair::start(PATIENT);
    pair.plc.behave(|asked| {
        std::thread::sleep(Duration::from_millis(5));
        asked.answer();
    });
    let mut poller = pair.hmi();
    for number in 0..20 {
        poller.send(1, &read(0));
        let mut hmi = pair.hmi();
        hmi.send(1, &write(10, number));
        hmi.stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(hmi.receive().1, write(10, number));
        hmi.expect_closed();
        poller.receive();
    }
    assert_eq!(pair.plc.commands().len(), 20);
}

#[test]
fn hmis_that_have_left_count_towards_a_devices_connections() {
    let mut pair = Pair::start(Setup { device: "connection = \"per-hmi\"\ntimeout = \"1min\"", ..PATIENT });
    pair.plc.hold();
    for number in 0..256 {
        pair.hmi().send(1, &write(10, number));
    }
    pair.plc.request(255);
    for _ in 0..20 {
        assert_eq!(pair.hmi().ask(&write(10, 0)), exception(WRITE_REGISTER, BUSY));
    }
    pair.server.expect(json!({"code": "device_connections"}));
    assert_eq!(pair.plc.connections(), 256);
}

#[test]
fn a_plc_that_is_off_raises_no_alert() {
    for (setup, opening) in [(S7, bytes(s7::CONNECT)), (FINS_TCP, envelope(0, &[0; 4]))] {
        let mut pair = Pair::start(setup);
        pair.plc.switch_off();
        for _ in 0..10 {
            let mut hmi = pair.hmi();
            hmi.send_raw(&opening);
            let refusal = hmi.receive_raw();
            assert!(refusal.is_none() || setup.framing == Framing::Tpkt, "{refusal:02x?}");
            drop(pair.hmi());
        }
        pair.server.expect(json!({"event": "device_down"}));
        expect_no_alert(pair);
    }
}

#[test]
fn a_refused_fins_connection_is_told_in_omrons_form() {
    let pair = over_tcp(Setup { role: "allow = [{ functions = 3 }]", ..FINS_TCP });
    let mut hmi = pair.hmi();
    let refusal = hmi.exchange(&envelope(0, &[0; 4]));
    assert_eq!(refusal, bytes("46494E53 00000010 00000001 00000022 00000000 00000000"));
    hmi.expect_closed();
    assert_eq!(pair.plc.connections(), 0);
}

#[test]
fn an_s7_hmis_old_connection_ends_before_its_new_one_begins() {
    let (pair, mut hmi) = s7::start(S7);
    for _ in 0..30 {
        drop(hmi);
        hmi = s7::connect(&pair);
    }
    assert_eq!(pair.plc.overlaps(), 0);
    expect_no_alert(pair);
}

#[test]
fn every_broadcast_through_a_bridge_arrives() {
    for device in ["timeout = \"200ms\"", "broadcast = true\ntimeout = \"1min\""] {
        let pair = Pair::start(Setup { device, ..PATIENT });
        pair.plc.behave(|asked| {
            if asked.unit() != 0 {
                asked.answer();
            }
        });
        let (mut sender, mut poller) = (pair.hmi(), pair.hmi());
        let broadcasts: Vec<_> = (0..8).map(|number| write(10, number)).collect();
        for (number, broadcast) in broadcasts.iter().enumerate() {
            sender.send(0, broadcast);
            wait_until("the broadcast", || pair.plc.commands().len() > number);
            poller.await_service();
        }
        assert_eq!(pair.plc.commands(), broadcasts);
    }
}
