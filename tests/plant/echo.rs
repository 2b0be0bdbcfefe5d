//! RS-485 adapters that hand back what is sent.

use crate::audit::records;
use crate::support::*;

/// The adapter at `tty`, and the port `far` on its bus.
fn echoing_bus(site: &Site) -> [Line; 2] {
    let [near, far] = ["tty", "far"].map(|name| Line::plug_in(site, name));
    near.feed(&[&near, &far]);
    far.feed(&[&near]);
    [near, far]
}

fn start(site: Site, settings: &str) -> Pair {
    let device = format!("protocol = \"rtu\"\nparity = \"none\"\n{settings}");
    let server = "audit = \"audit.jsonl\"";
    Pair::start_at(site, Setup { address: Some("tty"), device: &device, server, ..PLAIN })
}

#[test]
fn the_echo_of_a_write_to_a_dead_station_is_no_success() {
    for setting in ["", "echo = true"] {
        let site = Site::new();
        let _bus = echoing_bus(&site);
        let mut pair = start(site, &format!("timeout = \"400ms\"\n{setting}"));
        let mut hmi = pair.hmi();
        for request in
            ["06 000A 1234", "05 0001 FF00", "16 000A 00FF 0001", "08 0001 0000", "41 02 0102"].map(bytes)
        {
            assert_eq!(hmi.ask(&request), [request[0] | EXCEPTION, TARGET_SILENT], "{setting}");
        }
        pair.server.stop();
        let outcomes = records(&pair.site, "outcome");
        assert!(
            outcomes.len() == 5 && outcomes.iter().all(|record| record["outcome"] == "unknown"),
            "{outcomes:?}"
        );
    }
}

#[test]
fn behind_a_converter_too_an_echo_is_no_success() {
    let device = "protocol = \"rtu-over-tcp\"\ntimeout = \"400ms\"";
    let pair = Pair::start(Setup { device, framing: Framing::Segment, ..PLAIN });
    pair.plc.behave(|asked| asked.send(&asked.bytes));
    assert_eq!(Hmi::connect(pair.route).ask(&write(10, 0x1234)), exception(WRITE_REGISTER, TARGET_SILENT));
    assert!(pair.plc.bytes().ends_with(&rtu(1, &write(10, 0x1234))));
}

#[test]
fn an_echo_is_named_and_then_stripped() {
    let (mut pair, line) = serial("");
    let mut hmi = pair.hmi();
    assert_eq!(line.answer(&mut hmi, 1, &read(7), &[&rtu(1, &read(7)), &rtu(1, &value(7))]), value(7));
    pair.server.expect(json!({"code": "echo", "reason": "echo = true"}));
    let (request, copy) = (write(10, 0x1234), rtu(1, &write(10, 0x1234)));
    assert_eq!(
        line.answer(&mut hmi, 1, &request, &[&copy, &rtu(1, &exception(WRITE_REGISTER, ILLEGAL_ADDRESS))]),
        exception(WRITE_REGISTER, ILLEGAL_ADDRESS)
    );
    assert_eq!(line.answer(&mut hmi, 1, &request, &[&copy, &copy]), request);
}

#[test]
#[ignore = "needs libmodbus"]
fn a_libmodbus_station_is_understood_through_an_echo() {
    let first_requests = [
        (write(20_000, 1), exception(WRITE_REGISTER, ILLEGAL_ADDRESS).to_vec()),
        (write(10, 7), write(10, 7)),
        (read(9), value(9)),
    ];
    for (request, reply) in first_requests {
        let site = Site::new();
        let _bus = echoing_bus(&site);
        let mut station = Daemon::libmodbus(&site, &["rtu", "far", "1"]);
        let pair = start(site, "timeout = \"1s\"");
        let mut hmi = pair.hmi();
        assert_eq!(hmi.ask(&request), reply);
        assert_eq!([hmi.ask(&write(11, 5)), hmi.ask(&read(11))], [write(11, 5), value(5)]);
        pair.server.expect_ever(json!({"code": "echo"}));
        station.kill();
        assert_eq!(hmi.ask(&write(10, 0x1234)), exception(WRITE_REGISTER, TARGET_SILENT));
    }
}

#[test]
fn a_line_that_was_dead_has_not_proved_clean() {
    let (pair, line) = serial("timeout = \"400ms\"");
    let mut hmi = pair.hmi();
    assert_eq!(line.answer(&mut hmi, 2, &read(1), &[]), exception(READ_HOLDING, TARGET_SILENT));
    line.feed(&[&line]);
    assert_eq!(hmi.ask(&write(10, 0x1234)), exception(WRITE_REGISTER, TARGET_SILENT));
}

#[test]
fn a_line_that_begins_to_echo_is_noticed_at_the_next_read() {
    let (mut pair, line) = serial("timeout = \"400ms\"");
    let mut hmi = pair.hmi();
    line.serve(&mut hmi, 1, &read(1));
    assert_eq!(line.answer(&mut hmi, 1, &read(2), &[&rtu(1, &read(2)), &rtu(1, &value(2))]), value(2));
    pair.server.expect(json!({"code": "echo"}));
    assert_eq!(
        line.answer(&mut hmi, 1, &write(10, 1), &[&rtu(1, &write(10, 1))]),
        exception(WRITE_REGISTER, TARGET_SILENT)
    );
}

const ON_TCP: Setup<'static> =
    Setup { device: "protocol = \"rtu-over-tcp\"", framing: Framing::Segment, ..PLAIN };

#[test]
fn a_station_that_answers_the_probe_or_is_slow_has_its_first_write_believed() {
    for probe_reply in [rtu(0, &exception(READ_INPUT, ILLEGAL_ADDRESS)), rtu(0, &[4, 2, 0, 0]), Vec::new()] {
        let pair = Pair::start(ON_TCP);
        pair.plc
            .behave(move |asked| asked.send(if asked.bytes[0] == 0 { &probe_reply } else { &asked.bytes }));
        assert_eq!(pair.hmi().ask(&write(10, 1)), write(10, 1));
    }
    let (pair, line) = serial("");
    let mut hmi = pair.hmi();
    hmi.send(1, &write(10, 1));
    line.expect(1, &write(10, 1));
    std::thread::sleep(std::time::Duration::from_millis(1700));
    line.send(&rtu(1, &write(10, 1)));
    assert_eq!(hmi.receive().1, write(10, 1));
}

#[test]
fn an_echo_is_no_success_however_late_it_comes() {
    let (pair, line) = serial("timeout = \"1500ms\"");
    let mut hmi = pair.hmi();
    hmi.send(1, &write(10, 1));
    let mut sent = Vec::new();
    wait_until("the write", || {
        sent.extend(line.heard());
        sent.ends_with(&rtu(1, &write(10, 1)))
    });
    std::thread::sleep(std::time::Duration::from_millis(700));
    line.send(&sent);
    assert_eq!(hmi.receive().1, exception(WRITE_REGISTER, TARGET_SILENT));
}

#[test]
fn reads_notice_a_new_echo_whatever_is_relaxed() {
    let (mut pair, line) = serial("timeout = \"400ms\"\nrelax = [\"length\"]");
    let mut hmi = pair.hmi();
    line.serve(&mut hmi, 1, &read(1));
    assert_eq!(line.answer(&mut hmi, 1, &read(2), &[&rtu(1, &read(2)), &rtu(1, &value(2))]), value(2));
    pair.server.expect(json!({"code": "echo"}));
    assert_eq!(
        line.answer(&mut hmi, 1, &write(10, 1), &[&rtu(1, &write(10, 1))]),
        exception(WRITE_REGISTER, TARGET_SILENT)
    );
}

/// A master behind a converter, whose line the test plays.
fn master(settings: &str) -> (Pair, Hmi) {
    let pair = Pair::start(Setup { route: &format!("protocol = \"rtu-over-tcp\"\n{settings}"), ..PLAIN });
    let mut master = Hmi::connect(pair.route);
    master.framing = Framing::Segment;
    (pair, master)
}

#[test]
fn no_echo_is_obeyed_that_the_masters_next_request_has_crossed() {
    for (settings, unit) in [("echo = true", 1), ("", 1), ("units = [1]", 9)] {
        let (pair, mut master) = master(settings);
        let mut echoes = master.exchange(&rtu(1, &write(10, 1)));
        master.send_raw(&rtu(unit, &write(10, 0)));
        let mut commands = vec![write(10, 1)];
        if unit == 1 {
            echoes.extend(master.receive_raw().unwrap());
            commands.push(write(10, 0));
        }
        master.send_raw(&[echoes, rtu(1, &read(7))].concat());
        wait_until("the read", || pair.plc.pdus().contains(&read(7)));
        assert_eq!(pair.plc.pdus(), [commands, vec![read(7)]].concat(), "{settings}");
    }
}

#[test]
fn a_master_that_repeats_one_write_on_a_clean_line_loses_it_once_and_is_told() {
    let (mut pair, mut master) = master("");
    let request = rtu(1, &write(10, 1));
    for number in 0..6 {
        let answer = if number == 1 { rtu(1, &exception(WRITE_REGISTER, BUSY)) } else { request.clone() };
        assert_eq!(master.exchange(&request), answer);
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    assert_eq!(pair.plc.commands().len(), 5);
    pair.client.expect(json!({"code": "echo", "reason": "echo = false"}));
}

#[test]
fn an_echo_that_stalls_until_the_retry_is_no_success() {
    for setting in ["", "echo = true"] {
        let (pair, line) = serial(&format!("timeout = \"300ms\"\n{setting}"));
        let (mut hmi, mut sent) = (pair.hmi(), Vec::new());
        for attempt in 1..=2 {
            hmi.send(1, &write(10, 1));
            wait_until("the write", || {
                sent.extend(line.heard());
                sent.windows(8).filter(|frame| *frame == rtu(1, &write(10, 1))).count() == attempt
            });
            if attempt == 2 {
                line.send(&sent);
            }
            assert_eq!(hmi.receive().1, exception(WRITE_REGISTER, TARGET_SILENT), "{setting}");
        }
    }
}

#[test]
fn neither_a_stray_byte_nor_a_vendors_copy_makes_a_clean_line_suspect() {
    let (pair, line) = serial("");
    let mut hmi = pair.hmi();
    assert_eq!(line.answer(&mut hmi, 1, &write(10, 1), &[&[0xfe], &rtu(1, &write(10, 1))]), write(10, 1));
    line.serve(&mut hmi, 1, &read(1));
    line.serve(&mut hmi, 1, &read(2));
    let copied = bytes("41 01 0050");
    assert_eq!(line.answer(&mut hmi, 1, &copied, &[&rtu(1, &copied)]), copied);
    line.serve(&mut hmi, 1, &write(10, 2));
}
