//! What real devices do.

use std::time::Duration;

use crate::support::*;

const IMPATIENT: Setup<'static> = Setup { device: "timeout = \"500ms\"", ..PLAIN };

fn trouble(code: &str, setting: &str) -> Value {
    json!({"event": "device", "code": code, "reason": setting})
}

#[test]
fn a_late_reply_is_dropped_and_the_next_request_gets_its_own() {
    let pair = Pair::start(IMPATIENT);
    let (mut first, mut second) = (pair.hmi(), pair.hmi());
    pair.plc.hold();
    first.send(1, &read(1));
    let late = pair.plc.request(0);
    second.send(1, &read(2));
    assert_eq!(first.receive().1, exception(READ_HOLDING, TARGET_SILENT));
    let waiting = pair.plc.request(1);
    late.answer();
    waiting.answer();
    assert_eq!(second.receive().1, value(2));
}

#[test]
fn replies_out_of_order_or_missing_are_matched_by_id() {
    let mut pair = Pair::start(Setup { device: "timeout = \"1s\"\nin_flight = 9", ..PLAIN });
    pair.plc.hold();
    let mut hmi = pair.hmi();
    hmi.send_raw(&(0..9).flat_map(|number| mbap(number, 1, &read(number))).collect::<Vec<_>>());
    (0..9).rev().filter(|number| number % 3 != 1).for_each(|number| pair.plc.request(number).answer());
    for number in 0..9 {
        assert_eq!(
            hmi.receive(),
            (
                number,
                if number % 3 == 1 { exception(READ_HOLDING, TARGET_SILENT).to_vec() } else { value(number) }
            )
        );
    }
    // Their replies come at last, while another request waits.
    let id = hmi.send(1, &read(20));
    assert_eq!(pair.plc.request(9).connection, 0);
    [1, 4, 7, 9].into_iter().for_each(|number| pair.plc.request(number).answer());
    assert_eq!(hmi.receive(), (id, value(20)));
    pair.server.expect(trouble("late", "`timeout`"));
}

#[test]
fn a_device_that_always_answers_id_0_needs_the_setting_that_the_event_names() {
    let mut pair = Pair::start(IMPATIENT);
    let with_id_0 = |asked: &Asked| asked.send(&mbap(0, asked.unit(), &proper_reply(asked.pdu())));
    pair.plc.behave(with_id_0);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&read(1)), exception(READ_HOLDING, TARGET_SILENT));
    pair.server.expect(trouble("transaction_id", "match_by = \"order\""));
    pair.site.write("server.toml", pair.site.read("server.toml") + "match_by = \"order\"");
    pair.server.reload();
    assert_eq!(hmi.ask(&read(2)), value(2));

    pair.plc.hold();
    assert_eq!(hmi.ask(&read(3)), exception(READ_HOLDING, TARGET_SILENT));
    hmi.send(1, &read(4));
    let (late, next) = (pair.plc.request(2), pair.plc.request(3));
    assert_ne!(late.connection, next.connection);
    [late, next].iter().for_each(with_id_0);
    assert_eq!(hmi.receive().1, value(4));
}

#[test]
fn a_reply_that_does_not_fit_never_reaches_the_hmi() {
    let misfits = [
        (read(1), 2, "03 02 0001", "relax = [\"unit\"]"),
        (write(1, 2), 1, "06 0001 0003", "relax = [\"echo\"]"),
        (read(1), 1, "04 02 0001", "another function"),
        (read(1), 1, "03 04 0001 0002", "wrong size"),
    ];
    for relax in ["", "relax = [\"unit\", \"echo\"]"] {
        let mut pair = Pair::start(Setup { device: relax, ..PLAIN });
        for (request, unit, reply, words) in misfits.clone() {
            pair.plc.behave(move |asked| asked.send(&mbap(asked.id(), unit, &bytes(reply))));
            if !relax.is_empty() && words.starts_with("relax") {
                assert_eq!(pair.hmi().ask(&request), bytes(reply));
            } else {
                assert_eq!(pair.hmi().ask(&request), [request[0] | EXCEPTION, TARGET_SILENT]);
                pair.server.expect(trouble("misfit", words));
            }
        }
    }
}

#[test]
fn a_last_byte_in_a_later_segment_is_awaited_but_not_for_ever() {
    let pair = Pair::start(Setup { device: "timeout = \"1s\"", ..PLAIN });
    pair.plc.hold();
    let mut hmi = pair.hmi();
    for (number, answer) in
        [value(1), exception(READ_HOLDING, TARGET_SILENT).to_vec()].into_iter().enumerate()
    {
        hmi.send(1, &read(1));
        let asked = pair.plc.request(number);
        let reply = mbap(asked.id(), 1, &value(1));
        asked.send(&reply[..10]);
        if number == 0 {
            pair.hmi().await_arrival();
            asked.send(&reply[10..]);
        }
        assert_eq!(hmi.receive().1, answer);
    }
    pair.plc.behave(Asked::answer);
    assert_eq!(hmi.ask(&read(2)), value(2));
}

#[test]
fn bytes_that_are_no_frame_reset_the_connection() {
    let mut pair = Pair::start(PLAIN);
    pair.plc.behave(|asked| if asked.connection == 0 { asked.send(b"login: \r\n") } else { asked.answer() });
    let mut hmi = pair.hmi();
    assert_eq!(
        [hmi.ask(&read(1)), hmi.ask(&read(2))],
        [exception(READ_HOLDING, TARGET_SILENT).to_vec(), value(2)]
    );
    pair.server.expect(trouble("garbage", "`protocol`"));
}

#[test]
fn all_hmis_share_one_connection_and_health_checks_open_none() {
    let site = Site::new();
    let console = site.port();
    let mut pair = Pair::start_at(site, Setup { server: &format!("console = \"{console}\""), ..PLAIN });
    for address in 0..5 {
        assert_eq!(pair.hmi().ask(&read(address)), value(address));
        pair.site.run(MODBUS_S, &format!("status {console}")).ok();
        pair.server.reload();
    }
    assert_eq!((pair.plc.connections(), pair.plc.pdus().len()), (1, 5));
}

#[test]
fn a_device_gets_its_pause_after_connecting_and_between_requests() {
    let pair = Pair::start(Setup { device: "connect_delay = \"1500ms\"\ngap = \"100ms\"", ..PLAIN });
    wait_until("a connection ahead of any request", || pair.plc.connections() == 1);
    let mut hmi = pair.hmi();
    hmi.send_raw(&mbap(1, 1, &read(1)).repeat(3));
    (0..3).for_each(|_| assert_eq!(hmi.receive().1, value(1)));
    let requests = pair.plc.requests();
    assert!(requests[0].at - requests[0].connected >= Duration::from_millis(750));
    assert!(requests.windows(2).all(|two| two[1].at - two[0].at >= Duration::from_millis(100)));
}

#[test]
fn a_connection_outlives_three_silences_and_the_events_name_its_pauses() {
    let mut pair = Pair::start(IMPATIENT);
    pair.plc.behave(|asked| {
        if asked.pdu() != read(1) {
            asked.answer()
        }
    });
    let mut hmi = pair.hmi();
    for setting in ["`connect_delay`", "`gap`"] {
        assert_eq!(
            [hmi.ask(&read(1)), hmi.ask(&read(2))],
            [exception(READ_HOLDING, TARGET_SILENT).to_vec(), value(2)]
        );
        pair.server.expect(trouble("timeout", setting));
    }
    for (silences, connections) in [(3, 1), (4, 2)] {
        for _ in 0..silences {
            assert_eq!(hmi.ask(&read(1)), exception(READ_HOLDING, TARGET_SILENT));
        }
        assert_eq!((hmi.ask(&read(2)), pair.plc.connections()), (value(2), connections));
    }
}

#[test]
fn with_the_defaults_no_segment_holds_two_requests() {
    let pair = Pair::start(PLAIN);
    pair.plc.behave(|asked| if asked.is_followed { asked.hang_up() } else { asked.answer() });
    let mut hmis = [pair.hmi(), pair.hmi()];
    hmis.iter_mut().for_each(|hmi| hmi.send_raw(&mbap(1, 1, &read(1)).repeat(20)));
    hmis.iter_mut().for_each(|hmi| (0..20).for_each(|_| assert_eq!(hmi.receive().1, value(1))));
    assert_eq!(pair.plc.connections(), 1);
}

#[test]
fn a_login_stays_with_the_hmi_that_made_it() {
    let pair = Pair::start(Setup { device: "connection = \"per-hmi\"", ..PLAIN });
    let (mut first, mut second) = (pair.hmi(), pair.hmi());
    for _ in 0..2 {
        first.ask(&[0x5a, 1]);
        second.ask(&[0x5a, 2]);
    }
    assert_eq!(pair.plc.requests().iter().map(|asked| asked.connection).collect::<Vec<_>>(), [0, 1, 0, 1]);
    drop(first);
    wait_until("its connection to close", || pair.plc.open_connections() == 1);
    second.ask(&[0x5a, 2]);
    assert_eq!(pair.plc.request(4).connection, 1);
}

#[test]
fn a_write_hidden_inside_a_reads_length_sends_not_one_byte() {
    let pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    let mut hmi = pair.hmi();
    assert_eq!(
        hmi.exchange(&bytes("0001 0000 0012 01 03 0000 0001 0002 0000 0006 01 06 000A 1E6B")),
        mbap(1, 1, &exception(READ_HOLDING, ILLEGAL_VALUE))
    );
    hmi.ask(&read(1));
    assert_eq!(pair.plc.bytes()[2..], mbap(0, 1, &read(1))[2..]);
}

#[test]
fn units_0_and_255_are_ordinary_on_tcp() {
    let pair = Pair::start(PLAIN);
    for (number, unit) in [0, 255].into_iter().enumerate() {
        assert_eq!(pair.hmi().ask_unit(unit, &write(1, 2)), write(1, 2));
        assert_eq!(pair.plc.request(number).unit(), unit);
    }
}

#[test]
fn only_granted_vendor_functions_pass_and_only_they_may_be_long() {
    let pair = Pair::start(Setup { role: r#"allow = [{ functions = ["read", 16, "0x5A"] }]"#, ..PLAIN });
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&[0x41; 300]), [0xc1, 1]);
    assert_eq!(
        hmi.ask(&[&bytes("10 0000 007F FE")[..], &[0; 254]].concat()),
        exception(WRITE_REGISTERS, ILLEGAL_VALUE)
    );
    assert_eq!(hmi.ask(&[0x5a; 2048]), [0x5a; 2048]);
    hmi.send(1, &[0x5a; 2049]);
    hmi.expect_closed();
    assert_eq!(pair.plc.pdus(), [[0x5a; 2048]]);
}

#[test]
fn a_unit_map_is_applied_after_the_whitelist() {
    let pair = Pair::start(Setup {
        device: "unit_map = { 1 = 17, 2 = 1 }",
        role: r#"allow = [{ units = [1, 3], functions = 3 }]"#,
        ..PLAIN
    });
    let answers = [2, 17, 3, 1].map(|unit| pair.hmi().ask_unit(unit, &read(5)));
    assert_eq!(
        answers,
        [
            exception(READ_HOLDING, ILLEGAL_FUNCTION).to_vec(),
            exception(READ_HOLDING, ILLEGAL_FUNCTION).to_vec(),
            exception(READ_HOLDING, PATH_UNAVAILABLE).to_vec(),
            value(5)
        ]
    );
    assert_eq!(pair.plc.requests().iter().map(Asked::unit).collect::<Vec<_>>(), [17]);
}

#[test]
fn a_unit_map_hides_no_broadcast() {
    let pair = Pair::start(Setup { device: "unit_map = { 255 = 0 }", ..PLAIN });
    pair.site.edit("server.toml", "255 = 0", "1 = 1, 255 = 0");
    let ran = pair.site.run(SERVER_GW, "--config server.toml --check");
    assert!(ran.err.contains("only unit 0 may be mapped to the broadcast address"), "{}", ran.err);
}
