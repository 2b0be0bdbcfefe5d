//! What the HMI is told when a request does not get through, and who shares what.

use crate::support::*;

#[test]
fn whitelist_refusals_keep_the_link_and_name_their_stage() {
    let mut pair = Pair::start(Setup { role: r#"allow = [{ units = [1], functions = [3, 16] }]"#, ..PLAIN });
    let mut hmi = pair.hmi();
    for (unit, request, code, stage, word) in [
        (2, "03 0000 0001", 1, "coarse", "unit"),
        (1, "06 0000 0001", 1, "fine", "function"),
        (1, "5A 00 01", 1, "fine", "function"),
        (1, "03 0000 0000", 3, "fine", "malformed"),
        (1, "03 FFFF 0002", 3, "fine", "malformed"),
        (1, "10 0000 0002 02 0001", 3, "fine", "malformed"),
    ] {
        let request = bytes(request);
        assert_eq!(hmi.ask_unit(unit, &request), [request[0] | 0x80, code]);
        let wanted =
            json!({"stage": stage, "code": word, "client": "hmi", "unit": unit, "function": request[0]});
        assert!(matches(&pair.server.next_alert(), &wanted), "{wanted}");
    }
    assert_eq!(hmi.ask(&read(1)), value(1));
    assert_eq!((pair.plc.pdus(), pair.links_opened()), (vec![read(1)], 1));
}

#[test]
fn on_deny_drop_is_silent() {
    let mut pair = Pair::start(Setup { server: "on_deny = \"drop\"", role: READ_ONLY, ..PLAIN });
    let mut hmi = pair.hmi();
    // More than an HMI has transaction numbers, which silence must not use up.
    for _ in 0..40 {
        hmi.send(1, &write(10, 1));
    }
    assert_eq!(hmi.ask(&read(1)), value(1));
    assert_eq!(pair.server.next_alert()["stage"], "fine");
    assert_eq!(pair.plc.pdus(), [read(1)]);
}

#[test]
fn noise_on_the_secure_port_raises_an_alert() {
    let mut pair = Pair::start(PLAIN);
    for noise in [&b"GET / HTTP/1.0\r\n\r\n"[..], &bytes("16 0303 0004 FFFFFFFF")] {
        let mut stranger = Hmi::connect(pair.link);
        stranger.send_raw(noise);
        assert_eq!(pair.server.next_alert()["stage"], "handshake");
    }
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn a_request_that_expires_in_the_queue_is_never_sent() {
    let mut pair = Pair::start(Setup { route: "timeout = \"500ms\"", device: "timeout = \"1min\"", ..PLAIN });
    pair.plc.hold();
    let (mut first, mut second) = (pair.hmi(), pair.hmi());
    first.send(1, &read(1));
    let blocking = pair.plc.request(0);
    assert_eq!(second.ask(&write(10, 1)), exception(WRITE_REGISTER, TARGET_SILENT));
    pair.server.expect(json!({"event": "device", "stage": "expired", "code": "queue"}));
    pair.plc.behave(Asked::answer);
    blocking.answer();
    second.await_service();
    assert_eq!(pair.plc.commands(), [read(1)]);
}

#[test]
fn a_full_queue_answers_busy_and_still_admits_a_quiet_hmi() {
    let mut pair = Pair::start(Setup { server: "sign = \"writes\"", ..PATIENT });
    pair.plc.hold();
    let mut crowd: Vec<Hmi> = (0..70).map(|_| pair.hmi()).collect();
    crowd.iter_mut().for_each(|hmi| hmi.send_raw(&mbap(1, 1, &read(1)).repeat(16)));
    pair.server.expect(json!({"event": "limit", "code": "queue"}));
    let mut quiet = pair.hmi();
    quiet.send(1, &write(10, 1));
    quiet.await_arrival();
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    assert_eq!(quiet.receive().1, write(10, 1));
    let answers: Vec<_> =
        crowd.iter_mut().flat_map(|hmi| (0..16).map(|_| hmi.receive().1).collect::<Vec<_>>()).collect();
    let count = |wanted: &[u8]| answers.iter().filter(|answer| *answer == wanted).count();
    assert!(count(&exception(READ_HOLDING, BUSY)) > 0);
    assert_eq!(
        (count(&exception(READ_HOLDING, BUSY)) + count(&value(1)), count(&value(1)) + 1),
        (70 * 16, pair.plc.pdus().len())
    );
}

#[test]
fn routes_clients_and_devices_are_kept_apart() {
    let site = Site::new();
    site.key("lab");
    let (pump, [to_pump, to_nowhere, lab_to_tank, lab_to_pump]) =
        (Plc::start(site.port(), Framing::Mbap), [(); 4].map(|()| site.port()));
    let role = format!(
        "{ALLOW_ALL}\n[role.lab]\nlevel = 5\nallow = [{{ devices = \"pump\", functions = 3 }}]\n[client.lab]\nkey = \"lab.pub\"\nroles = \"lab\""
    );
    let device = format!("[device.pump]\naddress = \"{}\"", pump.address);
    let mut pair = Pair::start_at(site, Setup { role: &role, device: &device, ..PLAIN });
    let routes = [(to_pump, "pump"), (to_nowhere, "boiler"), (lab_to_tank, "tank"), (lab_to_pump, "pump")];
    let routes = routes.map(|(listen, device)| route(listen, pair.link, device));
    pair.site.write("client.toml", pair.site.read("client.toml") + &routes[..2].concat());
    pair.client.reload();
    pair.site.write("lab.toml", client_config("lab", "lab", &routes[2..].concat()));
    let lab = Daemon::start(&pair.site, CLIENT_GW, "lab");
    wait_until("the links", || {
        lab.count(json!({"event": "link_up"})) + pair.client.count(json!({"event": "link_up"})) == 4
    });
    assert_eq!(pair.hmi().ask(&read(1)), value(1));
    assert_eq!(Hmi::connect(to_pump).ask(&read(2)), value(2));
    assert_eq!(Hmi::connect(lab_to_pump).ask(&read(3)), value(3));
    assert_eq!(Hmi::connect(lab_to_tank).ask(&read(4)), exception(READ_HOLDING, ILLEGAL_FUNCTION));
    assert_eq!(Hmi::connect(to_nowhere).ask(&read(5)), exception(READ_HOLDING, PATH_UNAVAILABLE));
    pair.server.expect_ever(json!({"stage": "coarse", "code": "device", "client": "lab"}));
    pair.client.expect_ever(json!({"stage": "handshake", "reason": "there is no device boiler"}));
    assert_eq!((pair.plc.pdus(), pump.pdus()), (vec![read(1)], vec![read(2), read(3)]));
}

#[test]
fn many_hmis_share_a_route_with_rsa_signed_on_threads() {
    let pair =
        Pair::start(Setup { uses_rsa: true, device: "in_flight = 8", route: "timeout = \"20s\"", ..PLAIN });
    std::thread::scope(|scope| {
        for number in 0..16 {
            let mut hmi = pair.hmi();
            scope.spawn(move || {
                (number * 20..number * 20 + 20)
                    .for_each(|address| assert_eq!(hmi.ask(&read(address)), value(address)))
            });
        }
    });
    assert_eq!((pair.plc.pdus().len(), pair.links_opened(), pair.plc.connections()), (320, 1, 1));
}

#[test]
fn only_hmis_in_allow_from_are_served() {
    let mut pair = Pair::start(Setup { route: "allow_from = [\"127.0.0.8/30\"]", ..PLAIN });
    let mut outsider = Hmi::connect_from(12, pair.route);
    drop(std::io::Write::write_all(&mut outsider.stream, &mbap(1, 1, &write(10, 1))));
    outsider.expect_closed();
    assert_eq!(pair.client.next_alert()["code"], "source");
    assert_eq!(Hmi::connect_from(11, pair.route).ask(&read(1)), value(1));
    assert_eq!(pair.plc.pdus(), [read(1)]);
}

#[test]
fn worked_exchanges_cross_byte_for_byte() {
    let pair = Pair::start(PLAIN);
    pair.plc.hold();
    let mut hmi = pair.hmi();
    let exchanges = [
        (0x11, "01 0013 000D", "01 02 D317"),
        (0x11, "02 00C4 0016", "02 03 ACDB35"),
        (0x29, "03 02FC 0006", "03 0C 0063 3030 FA77 0315 02FF 0001"),
        (0x11, "04 006B 0003", "04 06 AE41 5652 4340"),
        (0x0a, "05 000B FF00", "05 000B FF00"),
        (0x0d, "06 006F 03E7", "06 006F 03E7"),
        (0x11, "0F 0013 000A 02 CD01", "0F 0013 000A"),
        (0x11, "10 0001 0002 04 000A 0102", "10 0001 0002"),
        (0x11, "03 0001 0001", "83 02"),
    ];
    for (number, (unit, request, reply)) in exchanges.into_iter().enumerate() {
        let id = hmi.send(unit, &bytes(request));
        let asked = pair.plc.request(number);
        assert_eq!(asked.bytes, mbap(asked.id(), unit, &bytes(request)));
        asked.reply(&bytes(reply));
        assert_eq!(hmi.receive_raw(), Some(mbap(id, unit, &bytes(reply))));
    }
}
