//! Serial PLCs, on a pseudo-terminal and behind a TCP converter.

use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn the_port_is_set_up_and_frames_keep_their_silence() {
    let (pair, line) = serial("baud = 1200\nstop_bits = 2\nparity = \"odd\"");
    let mut hmi = pair.hmi();
    assert_eq!(rtu(0x11, &bytes("03 006B 0003")), bytes("11 03 006B 0003 7687"));
    line.serve(&mut hmi, 0x11, &bytes("03 006B 0003"));
    line.serve(&mut hmi, 0x11, &bytes("41 0D0A 1113"));
    pair.site.run("stty", "-a -F tty").expect(0, "speed 1200").expect(0, " cstopb").expect(0, " parodd");
    hmi.send_raw(&mbap(1, 1, &read(1)).repeat(2));
    line.expect(1, &read(1));
    let replied = Instant::now();
    line.send(&rtu(1, &value(1)));
    line.expect(1, &read(1));
    assert!(replied.elapsed() >= Duration::from_millis(32), "3.5 characters at 1200 baud");
}

#[test]
fn a_bad_crc_or_another_units_reply_reaches_no_hmi() {
    let (mut pair, line) = serial("timeout = \"600ms\"");
    let mut hmi = pair.hmi();
    for (reply, words) in [(bytes("01 03 02 0001 0000"), "CRC is wrong"), (rtu(2, &value(1)), "another unit")]
    {
        hmi.send(1, &read(1));
        line.expect(1, &read(1));
        line.send(&reply);
        assert_eq!(hmi.receive().1, exception(READ_HOLDING, TARGET_SILENT));
        pair.server.expect(json!({"reason": words}));
        line.serve(&mut hmi, 1, &read(2));
    }
}

#[test]
fn a_late_reply_is_not_taken_for_the_next() {
    let (pair, line) = serial("timeout = \"1s\"");
    let mut hmi = pair.hmi();
    hmi.send_raw(&[mbap(1, 1, &read(1)), mbap(2, 1, &read(2))].concat());
    line.expect(1, &read(1));
    assert_eq!(hmi.receive(), (1, exception(READ_HOLDING, TARGET_SILENT).to_vec()));
    line.send(&rtu(1, &value(1)));
    line.expect(1, &read(2));
    line.send(&rtu(1, &value(2)));
    assert_eq!(hmi.receive(), (2, value(2)));
}

#[test]
fn a_broadcast_is_sent_and_not_answered() {
    let (pair, line) = serial("");
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask_unit(0, &read(1)), exception(READ_HOLDING, PATH_UNAVAILABLE));
    hmi.send(0, &write(10, 1));
    line.expect(0, &write(10, 1));
    line.serve(&mut hmi, 1, &read(2));
}

#[test]
fn an_adapter_may_be_unplugged_and_plugged_in_again() {
    let (mut pair, line) = serial("");
    let mut hmi = pair.hmi();
    hmi.send(1, &write(10, 1));
    line.expect(1, &write(10, 1));
    std::fs::remove_file(pair.site.path("tty")).unwrap();
    drop(line);
    assert_eq!(hmi.receive().1, exception(WRITE_REGISTER, TARGET_SILENT));
    pair.server.expect(json!({"event": "device_down"}));
    assert_eq!(hmi.ask(&write(10, 2)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    let line = Line::plug_in(&pair.site, "tty");
    pair.server.expect(json!({"event": "device_up"}));
    line.serve(&mut hmi, 1, &write(10, 3));
}

#[test]
fn rtu_over_tcp_is_reassembled_and_whitelisted() {
    let pair = Pair::start(Setup {
        device: "protocol = \"rtu-over-tcp\"",
        framing: Framing::Segment,
        role: READ_ONLY,
        ..PLAIN
    });
    pair.plc.behave(|asked| rtu(5, &value(1)).chunks(2).for_each(|piece| asked.send(piece)));
    let mut hmi = Hmi::connect(pair.route);
    assert_eq!(
        [hmi.ask_unit(5, &write(10, 1)), hmi.ask_unit(5, &read(1))],
        [exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), value(1)]
    );
    assert_eq!(pair.plc.bytes(), rtu(5, &read(1)));
}

#[test]
#[ignore = "needs libmodbus"]
fn a_libmodbus_station_is_served_over_a_pseudo_terminal() {
    let site = Site::new();
    let _cable = cable(&site, ["tty", "far"]);
    let _station = Daemon::libmodbus(&site, &["rtu", "far", "17"]);
    let device = "protocol = \"rtu\"\nparity = \"none\"\nunit_map = { 1 = 17, 0 = 0 }";
    let pair = Pair::start_at(site, Setup { address: Some("tty"), device, ..PLAIN });
    pair.site.python(&format!("modbus_client.py {}", pair.route)).expect(0, "both [7787, 5, 9]");
    let mut hmi = pair.hmi();
    hmi.send(0, &write(20, 99));
    assert_eq!(
        [hmi.ask(&read(20)), hmi.ask(&read(20_000))],
        [value(99), exception(READ_HOLDING, ILLEGAL_ADDRESS).to_vec()]
    );
}

#[test]
fn a_reply_ends_where_it_does_whatever_zeros_come_with_it() {
    let (pair, line) = serial("");
    let mut hmi = pair.hmi();
    let (reply, request) = (bytes("01 41 02 12 D0 A1 00"), bytes("41 01"));
    assert_eq!(line.answer(&mut hmi, 1, &request, &reply.chunks(1).collect::<Vec<_>>()), reply[1..5]);
    // A count cuts no zero off. And any reply without a last zero shows that the line is clean.
    let (uncounted, ends_in_zero) = (bytes("41 77 66"), bytes("41 01 0050"));
    assert_eq!(line.answer(&mut hmi, 2, &request, &[&rtu(2, &[0x41, 2, 0, 1]), &[0]]), [0xc1, 0x0b]);
    assert_eq!(line.answer(&mut hmi, 1, &request, &[&rtu(1, &uncounted)]), uncounted);
    assert_eq!(line.answer(&mut hmi, 1, &request, &[&rtu(1, &ends_in_zero)]), ends_in_zero);
}

#[test]
fn a_zero_that_comes_after_the_next_request_does_not_prove_the_line_clean() {
    for echoes in [false, true] {
        let (pair, line) = serial(&format!("timeout = \"500ms\"\necho = {echoes}"));
        let (mut hmi, echo) = (pair.hmi(), |pdu: &[u8]| if echoes { rtu(1, pdu) } else { vec![] });
        let (request, uncounted) = (bytes("41 01"), bytes("41 77 66 55"));
        assert_eq!(line.answer(&mut hmi, 1, &read(7), &[&echo(&read(7)), &rtu(1, &value(7))]), value(7));
        let between_zeros = [vec![0], echo(&request), rtu(1, &uncounted), vec![0]].concat();
        assert_eq!(line.answer(&mut hmi, 1, &request, &[&between_zeros]), [0xc1, 0x0b]);
        assert_eq!(pair.server.count(json!({"event": "alert"})), 0);
    }
}

#[test]
fn a_zero_that_leads_a_frame_does_not_cut_a_later_reply() {
    let (pair, line) = serial("timeout = \"500ms\"");
    let (mut hmi, led) = (pair.hmi(), |unit, pdu: &[u8]| [vec![0], rtu(unit, pdu)].concat());
    assert_eq!(line.answer(&mut hmi, 1, &read(7), &[&led(9, &value(7)), &led(1, &value(7))]), value(7));
    let mut replies = (0..=0xff).map(|last| led(1, &[0x41, 0x77, 0x66, last]));
    let ends_in_zero = replies.find(|frame| frame.ends_with(&[0])).unwrap();
    assert_eq!(line.answer(&mut hmi, 1, &bytes("41 01"), &[&ends_in_zero]), [0xc1, 0x0b]);
}

#[test]
fn a_reply_that_tells_no_length_ends_as_the_lines_other_frames_do() {
    let (mut pair, line) = serial("timeout = \"500ms\"");
    let mut hmi = pair.hmi();
    let (request, uncounted) = (bytes("41 01"), bytes("41 77 66 55"));
    let with_zero = [rtu(1, &uncounted), vec![0]].concat();
    assert_eq!(line.answer(&mut hmi, 1, &request, &[&with_zero]), [0xc1, 0x0b]);
    pair.server.expect(json!({"reason": "may be its own or noise"}));
    assert_eq!(
        line.answer(&mut hmi, 1, &read(7), &[&[vec![0], rtu(1, &value(7)), vec![0]].concat()]),
        value(7)
    );
    assert_eq!(line.answer(&mut hmi, 1, &request, &[&with_zero]), uncounted);
}

#[test]
fn another_units_frame_does_not_end_the_wait() {
    let (mut pair, line) = serial("");
    let mut hmi = pair.hmi();
    hmi.send_raw(&[mbap(1, 1, &read(1)), mbap(2, 2, &read(2))].concat());
    line.expect(1, &read(1));
    line.send(&rtu(9, &value(9)));
    pair.server.expect(json!({"code": "stray"}));
    assert_eq!(line.heard(), [0; 0], "the bus is still unit 1's");
    line.send(&rtu(1, &value(1)));
    assert_eq!(hmi.receive(), (1, value(1)));
}

#[test]
fn data_that_follows_an_acknowledgement_answers_no_other_request() {
    let (mut pair, line) = serial("");
    let (mut first, mut second) = (pair.hmi(), pair.hmi());
    assert_eq!(
        line.answer(&mut first, 1, &read(1), &[&rtu(1, &exception(READ_HOLDING, ACKNOWLEDGE))]),
        exception(READ_HOLDING, ACKNOWLEDGE)
    );
    second.send(1, &read(2));
    second.await_arrival();
    line.send(&rtu(1, &value(1)));
    pair.server.expect(json!({"code": "late"}));
    line.expect(1, &read(2));
    line.send(&rtu(1, &value(2)));
    assert_eq!(second.receive().1, value(2));
}

#[test]
fn a_port_is_set_up_whatever_state_it_was_left_in() {
    let site = Site::new();
    let line = Line::plug_in(&site, "tty");
    let flags = rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
    let held = rustix::fs::open(site.path("tty"), flags, rustix::fs::Mode::empty()).unwrap();
    site.run("stty", "-F tty sane iuclc olcuc istrip ixon ixoff cmspar crtscts min 200 time 9").ok();
    rustix::termios::tcflow(&held, rustix::termios::Action::OOff).unwrap();
    let pair = Pair::start_at(site, Setup { address: Some("tty"), device: "protocol = \"rtu\"", ..PLAIN });
    line.serve(&mut pair.hmi(), 1, &bytes("41 0D0A 1113 41 61 FF"));
    pair.site.run("stty", "-a -F tty").expect(0, "-cmspar").expect(0, "-iuclc").expect(0, "min = 1;");
}
