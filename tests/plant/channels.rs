//! Many routes and sessions on one link.

use crate::s7;
use crate::support::*;

/// A pair with a second device `pump`, which has a PLC and a route of its own.
fn two_devices(setup: Setup<'_>) -> (Pair, Plc, Hmi) {
    let mut pair = Pair::start(Setup { has_relay: true, ..setup });
    let (pump, listen) = (Plc::start(pair.site.port(), Framing::Mbap), pair.site.port());
    let append = |file: &str, text: &str| pair.site.write(file, pair.site.read(file) + text);
    append("server.toml", &format!("[device.pump]\naddress = \"{}\"\n", pump.address));
    append("client.toml", &(route(listen, pair.relay.address, "pump") + setup.route));
    pair.server.reload();
    pair.client.reload();
    pair.client.expect(json!({"event": "link_up", "device": "pump"}));
    (pair, pump, Hmi::connect(listen))
}

fn handshakes(pair: &Pair) -> usize {
    pair.relay.bytes(To::Server).windows(10).filter(|window| window == b"modbus-s/1").count()
}

#[test]
fn routes_share_one_link_and_each_reaches_its_own_device() {
    let (pair, pump, mut hmi) = two_devices(Setup { server: "audit = \"audit.jsonl\"", ..PLAIN });
    assert_eq!((hmi.ask(&write(1, 1)), pair.hmi().ask(&write(2, 2))), (write(1, 1), write(2, 2)));
    assert_eq!((pump.pdus(), pair.plc.pdus(), handshakes(&pair)), (vec![write(1, 1)], vec![write(2, 2)], 1));
    crate::audit::verify(&pair.site, "audit.jsonl").expect(0, "");
}

#[test]
fn a_frame_that_is_moved_to_another_channel_reaches_no_device() {
    for (server, request, stage) in
        [("", write(1, 1), "signature"), ("sign = \"writes\"", read(1), "decrypt")]
    {
        let (mut pair, pump, _) = two_devices(Setup { server, ..PLAIN });
        // The channels are 1 and 2, in the bits of the PID above the protocol's three.
        pair.relay.alter_next(To::Server, |frame| frame[20] ^= 3 << 3);
        assert_eq!(pair.hmi().ask(&request), exception(request[0], TARGET_SILENT));
        assert_eq!(pair.server.next_alert()["stage"], stage);
        assert_eq!((pump.pdus().len(), pair.plc.pdus().len()), (0, 0));
    }
}

#[test]
fn a_frame_that_is_dropped_from_one_channel_is_noticed_at_the_next_of_any() {
    let (mut pair, pump, mut hmi) = two_devices(PLAIN);
    pair.relay.alter_next(To::Server, Vec::clear);
    let mut victim = pair.hmi();
    victim.send(1, &write(1, 1));
    pair.relay.frame(To::Server, 0);
    hmi.send(1, &read(1));
    assert_eq!(pair.server.next_alert()["stage"], "sync");
    assert_eq!(victim.receive().1, exception(WRITE_REGISTER, TARGET_SILENT));
    assert_eq!((pump.commands().len(), pair.plc.pdus().len()), (0, 0));
}

#[test]
fn a_dead_device_with_a_full_link_of_requests_holds_up_no_other_channel() {
    let route = "timeout = \"1min\"\npipelining = true";
    let (mut pair, pump, mut hmi) = two_devices(Setup { route, server: "sign = \"writes\"", ..PATIENT });
    pair.plc.hold();
    let flood: Vec<u8> = (0..16).flat_map(|id| mbap(id, 1, &read(id))).collect();
    let mut hmis: Vec<Hmi> = (0..300).map(|_| pair.hmi()).collect();
    for flooder in &mut hmis {
        flooder.send_raw(&flood);
    }
    pair.server.expect(json!({"event": "limit"}));
    assert_eq!((hmi.ask(&write(1, 1)), pump.pdus(), handshakes(&pair)), (write(1, 1), vec![write(1, 1)], 1));
}

#[test]
fn a_device_that_is_removed_and_comes_back_costs_the_other_channel_nothing() {
    let (mut pair, pump, mut hmi) = two_devices(PATIENT);
    pair.plc.hold();
    let mut waiting = pair.hmi();
    waiting.send(1, &write(2, 2));
    let held = pair.plc.request(0);
    pair.site.edit("server.toml", "[device.pump]", "[device.spare]");
    pair.server.reload();
    pair.client.expect(json!({"event": "alert", "device": "pump", "reason": "there is no device pump"}));
    pair.site.edit("server.toml", "[device.spare]", "[device.pump]");
    pair.server.reload();
    pair.client.expect(json!({"event": "link_up", "device": "pump"}));
    held.answer();
    assert_eq!((waiting.receive().1, hmi.ask(&write(1, 1))), (write(2, 2), write(1, 1)));
    assert_eq!((pump.pdus(), handshakes(&pair)), (vec![write(1, 1)], 1));
}

#[test]
fn a_new_s7_session_costs_no_handshake() {
    let (pair, _first) = s7::start(Setup { has_relay: true, ..s7::S7 });
    let poll = s7::read_job(&[s7::item(4, 1, 1, 0, 0)]);
    for _ in 0..5 {
        assert_eq!(s7::connect(&pair).exchange(&poll), s7::reply_to(&poll));
    }
    assert_eq!((pair.plc.connections(), handshakes(&pair)), (6, 1));
}

#[test]
fn a_route_goes_on_to_the_server_that_has_its_device() {
    let mut pair = Pair::start(PLAIN);
    let (pump, second, listen) =
        (Plc::start(pair.site.port(), Framing::Mbap), pair.site.port(), pair.site.port());
    pair.site.write(
        "second.toml",
        server_config("second", second, &format!("[device.pump]\naddress = \"{}\"", pump.address)),
    );
    let _second = Daemon::start(&pair.site, SERVER_GW, "second");
    let routes = route(pair.route, "BOTH", "tank") + &route(listen, "BOTH", "pump");
    let routes = routes.replace("\"BOTH\"", &format!("[\"{}\", \"{second}\"]", pair.link));
    pair.site.write("client.toml", client_config("client", "hmi", &routes));
    pair.client.reload();
    Hmi::connect(listen).await_service();
    assert_eq!(
        (pair.hmi().ask(&read(1)), pair.plc.pdus(), pair.links_opened()),
        (value(1), vec![read(1)], 1)
    );
}
