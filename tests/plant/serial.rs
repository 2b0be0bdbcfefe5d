//! Serial PLCs, on a pseudo-terminal and behind a TCP converter.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::pty::{self, OpenptFlags};

use crate::support::*;

fn rtu(unit: u8, pdu: &[u8]) -> Vec<u8> {
    let body = [&[unit], pdu].concat();
    let step = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xa001 } else { crc >> 1 };
    let crc = body.iter().fold(0xffff, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), step));
    [&body[..], &crc.to_le_bytes()].concat()
}

/// The far end of the line that the gateway knows as `tty`.
struct Line(File);

impl Line {
    fn plug_in(site: &Site) -> Self {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::unlockpt(&master).unwrap();
        drop(std::fs::remove_file(site.path("tty")));
        std::os::unix::fs::symlink(
            pty::ptsname(&master, Vec::new()).unwrap().to_str().unwrap(),
            site.path("tty"),
        )
        .unwrap();
        rustix::fs::fcntl_setfl(&master, rustix::fs::OFlags::NONBLOCK).unwrap();
        Self(master.into())
    }

    #[track_caller]
    fn expect(&mut self, unit: u8, pdu: &[u8]) {
        let (wanted, mut received) = (rtu(unit, pdu), Vec::new());
        wait_until("a request on the line", || {
            drop(self.0.read_to_end(&mut received));
            received.len() >= wanted.len()
        });
        assert_eq!(received, wanted);
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    #[track_caller]
    fn serve(&mut self, hmi: &mut Hmi, unit: u8, pdu: &[u8]) {
        hmi.send(unit, pdu);
        self.expect(unit, pdu);
        self.send(&rtu(unit, &proper_reply(pdu)));
        assert_eq!(hmi.receive().1, proper_reply(pdu));
    }
}

fn serial(settings: &str) -> (Pair, Line) {
    let site = Site::new();
    let line = Line::plug_in(&site);
    let device = format!("protocol = \"rtu\"\n{settings}");
    (Pair::start_at(site, Setup { address: Some("tty"), device: &device, ..PLAIN }), line)
}

#[test]
fn the_port_is_set_up_and_frames_keep_their_silence() {
    let (pair, mut line) = serial("baud = 1200\nstop_bits = 2\nparity = \"odd\"");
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
    let (mut pair, mut line) = serial("timeout = \"600ms\"");
    let mut hmi = pair.hmi();
    for (reply, words) in [(bytes("01 03 02 0001 0000"), "CRC is wrong"), (rtu(2, &value(1)), "another unit")]
    {
        hmi.send(1, &read(1));
        line.expect(1, &read(1));
        line.send(&reply);
        assert_eq!(hmi.receive().1, [0x83, 0x0b]);
        pair.server.expect(json!({"reason": words}));
        line.serve(&mut hmi, 1, &read(2));
    }
}

#[test]
fn a_late_reply_is_not_taken_for_the_next() {
    let (pair, mut line) = serial("timeout = \"1s\"");
    let mut hmi = pair.hmi();
    hmi.send_raw(&[mbap(1, 1, &read(1)), mbap(2, 1, &read(2))].concat());
    line.expect(1, &read(1));
    assert_eq!(hmi.receive(), (1, vec![0x83, 0x0b]));
    line.send(&rtu(1, &value(1)));
    line.expect(1, &read(2));
    line.send(&rtu(1, &value(2)));
    assert_eq!(hmi.receive(), (2, value(2)));
}

#[test]
fn a_broadcast_is_sent_and_not_answered() {
    let (pair, mut line) = serial("");
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask_unit(0, &read(1)), [0x83, 0x0a]);
    hmi.send(0, &write(10, 1));
    line.expect(0, &write(10, 1));
    line.serve(&mut hmi, 1, &read(2));
}

#[test]
fn an_adapter_may_be_unplugged_and_plugged_in_again() {
    let (mut pair, mut line) = serial("");
    let mut hmi = pair.hmi();
    hmi.send(1, &write(10, 1));
    line.expect(1, &write(10, 1));
    std::fs::remove_file(pair.site.path("tty")).unwrap();
    drop(line);
    assert_eq!(hmi.receive().1, [0x86, 0x0b]);
    pair.server.expect(json!({"event": "device_down"}));
    assert_eq!(hmi.ask(&write(10, 2)), [0x86, 0x0a]);
    let mut line = Line::plug_in(&pair.site);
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
    assert_eq!([hmi.ask_unit(5, &write(10, 1)), hmi.ask_unit(5, &read(1))], [vec![0x86, 1], value(1)]);
    assert_eq!(pair.plc.bytes(), rtu(5, &read(1)));
}

#[test]
#[ignore = "needs socat and libmodbus"]
fn a_libmodbus_station_is_served_over_a_pseudo_terminal() {
    let site = Site::new();
    let _cable = Daemon::spawn(
        &site,
        "socat",
        Command::new("socat").args(["pty,rawer,link=tty", "pty,rawer,link=far"]),
    );
    wait_until("the cable", || site.path("tty").exists() && site.path("far").exists());
    let _station = Daemon::libmodbus(&site, &["rtu", "far", "17"]);
    let device = "protocol = \"rtu\"\nparity = \"none\"\nunit_map = { 1 = 17, 0 = 0 }";
    let pair = Pair::start_at(site, Setup { address: Some("tty"), device, ..PLAIN });
    pair.site.python(&format!("modbus_client.py {}", pair.route)).expect(0, "both [7787, 5, 9]");
    let mut hmi = pair.hmi();
    hmi.send(0, &write(20, 99));
    assert_eq!([hmi.ask(&read(20)), hmi.ask(&read(20_000))], [value(99), vec![0x83, 2]]);
}

#[test]
fn a_write_cannot_hide_in_the_data_of_an_echo_request() {
    let (mut pair, mut line) = serial("");
    pair.set_role(READ_ONLY);
    let two_frames = [rtu(1, &bytes("08 0000 0000")), rtu(1, &write(10, 1))].concat();
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&two_frames[1..]), [0x88, 1]);
    line.serve(&mut hmi, 1, &bytes("08 0000 1234"));
}
