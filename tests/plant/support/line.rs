//! A serial line on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::sync::Arc;
use std::time::Duration;

use rustix::pty::{self, OpenptFlags};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use super::*;

pub fn rtu(unit: u8, pdu: &[u8]) -> Vec<u8> {
    let body = [&[unit], pdu].concat();
    let step = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xa001 } else { crc >> 1 };
    let crc = body.iter().fold(0xffff, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), step));
    [&body[..], &crc.to_le_bytes()].concat()
}

/// The far end of a line.
pub struct Line(Arc<File>);

impl Line {
    /// Programs know the near end as `name`.
    pub fn plug_in(site: &Site, name: &str) -> Self {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::unlockpt(&master).unwrap();
        let mut settings = tcgetattr(&master).unwrap();
        settings.make_raw();
        tcsetattr(&master, OptionalActions::Now, &settings).unwrap();
        drop(std::fs::remove_file(site.path(name)));
        let near = pty::ptsname(&master, Vec::new()).unwrap();
        std::os::unix::fs::symlink(near.to_str().unwrap(), site.path(name)).unwrap();
        rustix::fs::fcntl_setfl(&master, rustix::fs::OFlags::NONBLOCK).unwrap();
        Self(Arc::new(master.into()))
    }

    /// What has come so far.
    pub fn heard(&self) -> Vec<u8> {
        let mut received = Vec::new();
        drop((&*self.0).read_to_end(&mut received));
        received
    }

    #[track_caller]
    pub fn expect_raw(&self, wanted: &[u8]) {
        let mut received = Vec::new();
        wait_until("a frame on the line", || {
            received.extend(self.heard());
            // A station ignores the frame with which the gateway tests for an echo.
            let probe = rtu(0, &[4, 0xff, 0xff, 0, 1]);
            if received.starts_with(&probe) {
                received.drain(..probe.len());
            }
            received.len() >= wanted.len() && !probe.starts_with(&received)
        });
        assert_eq!(received, wanted);
    }

    #[track_caller]
    pub fn expect(&self, unit: u8, pdu: &[u8]) {
        self.expect_raw(&rtu(unit, pdu));
    }

    pub fn send(&self, bytes: &[u8]) {
        drop((&*self.0).write_all(bytes));
    }

    /// Has `hmi` ask, and answers with `pieces`, a moment apart. Returns what the HMI is told.
    #[track_caller]
    pub fn answer(&self, hmi: &mut Hmi, unit: u8, pdu: &[u8], pieces: &[&[u8]]) -> Vec<u8> {
        hmi.send(unit, pdu);
        self.expect(unit, pdu);
        for piece in pieces {
            std::thread::sleep(Duration::from_millis(1));
            self.send(piece);
        }
        hmi.receive().1
    }

    #[track_caller]
    pub fn serve(&self, hmi: &mut Hmi, unit: u8, pdu: &[u8]) {
        assert_eq!(self.answer(hmi, unit, pdu, &[&rtu(unit, &proper_reply(pdu))]), proper_reply(pdu));
    }

    /// Copies what this line hears to each of `others`, for as long as they all exist.
    pub fn feed(&self, others: &[&Self]) {
        let ends: Vec<_> = [self].iter().chain(others).map(|line| Arc::downgrade(&line.0)).collect();
        let lines = move || ends.iter().map(|end| end.upgrade().map(Self)).collect::<Option<Vec<_>>>();
        std::thread::spawn(move || {
            while let Some(lines) = lines() {
                let bytes = lines[0].heard();
                lines[1..].iter().for_each(|line| line.send(&bytes));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
    }
}

/// Two ports, with a cable between them for as long as the result is kept.
pub fn cable(site: &Site, names: [&str; 2]) -> [Line; 2] {
    let [near, far] = names.map(|name| Line::plug_in(site, name));
    near.feed(&[&far]);
    far.feed(&[&near]);
    [near, far]
}

/// A pair whose device is an RTU line.
pub fn serial(settings: &str) -> (Pair, Line) {
    let site = Site::new();
    let line = Line::plug_in(&site, "tty");
    let protocol = if settings.contains("protocol") { "" } else { "protocol = \"rtu\"" };
    let device = format!("{protocol}\n{settings}");
    (Pair::start_at(site, Setup { address: Some("tty"), device: &device, ..PLAIN }), line)
}
