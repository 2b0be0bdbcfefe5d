//! Any part may start first, stop or die. No request is sent twice.

use crate::support::*;

#[test]
fn the_parts_may_start_in_any_order() {
    let mut pair = Pair::start(PLAIN);
    pair.server.kill();
    pair.plc.switch_off();
    pair.restart_client();
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&write(10, 1)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    pair.restart_server();
    pair.client.expect(json!({"event": "link_up"}));
    assert_eq!(hmi.ask(&write(10, 2)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    pair.server.expect_ever(json!({"event": "device_down"}));
    pair.plc.switch_on();
    hmi.await_service();
    assert!(pair.plc.commands().is_empty());
}

#[test]
fn a_write_whose_outcome_is_unknown_is_told_so_and_never_repeated() {
    let mut pair = Pair::start(Setup { has_relay: true, ..PLAIN });
    pair.plc.behave(|asked| {
        if asked.pdu()[0] == 3 {
            asked.answer()
        }
    });
    let mut hmi = pair.hmi();
    for number in 0..3 {
        hmi.send(1, &write(10, number));
        wait_until("the write", || pair.plc.commands().len() > number.into());
        match number {
            0 => pair.restart_server(),
            1 => pair.plc.requests().last().unwrap().hang_up(),
            _ => pair.relay.cut(),
        }
        assert_eq!(hmi.receive().1, exception(WRITE_REGISTER, TARGET_SILENT));
        hmi.await_service();
    }
    assert_eq!(pair.plc.commands(), [0, 1, 2].map(|number| write(10, number)));
}

#[test]
fn a_link_that_goes_silent_is_found_and_replaced() {
    let mut pair = Pair::start(Setup { has_relay: true, ..PLAIN });
    pair.relay.meddle(To::Client, |_| Vec::new());
    pair.client.expect(json!({"event": "link_down", "reason": "nothing was heard"}));
    pair.relay.meddle(To::Client, |frame| frame);
    pair.hmi().await_service();
}

#[test]
fn a_route_fails_over_along_its_list_and_back() {
    let mut pair = Pair::start(PLAIN);
    let (spare_plc, spare_link) = (Plc::start(pair.site.port(), Framing::Mbap), pair.site.port());
    let device = format!("[device.tank]\naddress = \"{}\"", spare_plc.address);
    pair.site.write("spare.toml", server_config("spare", spare_link, &device));
    let mut spare = Daemon::start(&pair.site, SERVER_GW, "spare");
    pair.site.edit(
        "client.toml",
        &format!("\"{}\"", pair.link),
        &format!("[\"{}\", \"{spare_link}\"]", pair.link),
    );
    pair.client.reload();
    let mut hmi = pair.hmi();
    hmi.ask(&write(10, 1));
    pair.server.kill();
    hmi.await_service();
    hmi.ask(&write(10, 2));
    pair.restart_server();
    spare.kill();
    hmi.await_service();
    hmi.ask(&write(10, 3));
    assert_eq!(
        (pair.plc.commands(), spare_plc.commands()),
        (vec![write(10, 1), write(10, 3)], vec![write(10, 2)])
    );
}

#[test]
fn a_device_may_be_named() {
    let plc = Plc::start(([127, 0, 0, 1], 0).into(), Framing::Mbap);
    let pair = Pair::start(Setup { address: Some(&format!("localhost:{}", plc.address.port())), ..PLAIN });
    pair.hmi().await_service();
    assert_eq!(plc.pdus(), [read(0)]);
}

#[test]
fn sigterm_finishes_what_is_in_flight() {
    for stops_server in [true, false] {
        let mut pair = Pair::start(PATIENT);
        pair.plc.hold();
        let mut hmi = pair.hmi();
        hmi.send(1, &write(10, 1));
        let asked = pair.plc.request(0);
        let (daemon, port) =
            if stops_server { (&mut pair.server, pair.link) } else { (&mut pair.client, pair.route) };
        daemon.signal(Signal::TERM);
        wait_until("its port to close", || std::net::TcpStream::connect(port).is_err());
        asked.answer();
        assert_eq!(hmi.receive().1, write(10, 1));
        daemon.expect_clean_exit();
        assert_eq!(daemon.events().last().unwrap()["event"], "stop");
    }
}

#[test]
fn a_write_that_waits_through_a_suspension_of_the_host_expires() {
    let mut pair = Pair::start(Setup { route: "timeout = \"1s\"", ..PLAIN });
    pair.restart_server_with_false_clocks();
    let mut hmi = pair.hmi();
    hmi.await_service();
    pair.server.signal(Signal::STOP);
    let state = format!("/proc/{}/status", pair.server.child.id());
    wait_until("the stop", || std::fs::read_to_string(&state).unwrap().contains("T (stopped)"));
    assert_eq!(hmi.ask(&write(10, 1)), exception(WRITE_REGISTER, TARGET_SILENT));
    pair.site.write("slept", "1");
    pair.server.signal(Signal::CONT);
    hmi.await_service();
    assert_eq!(pair.plc.commands(), [[0; 0]; 0]);
}
