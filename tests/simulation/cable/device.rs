//! The device of a plant. It notes all that it reads and writes.

use std::collections::BTreeMap;
use std::time::Duration;

use shared::host::Handle;

use super::frames::{Frame, Framing, READ, WRITE};
use super::plant::{DEAD_UNIT, Fate, LOGIN, Plant, Quirk};
use crate::network::{Network, News};

const SCAN: Duration = Duration::from_millis(100);
const REQUESTS_IN_A_SCAN: usize = 8;

/// One request that the device has carried out. A read's value is its place in the journal.
pub struct Entry {
    pub unit: u8,
    pub register: u16,
    pub is_write: bool,
    pub at: Duration,
}

enum Action {
    Send(Vec<u8>),
    Close,
}

#[derive(Default)]
struct Session {
    inbox: Vec<u8>,
    is_logged_in: bool,
    is_closing: bool,
}

pub struct Device<'a> {
    plant: &'a Plant,
    framing: Framing,
    echo: Option<Duration>,
    sessions: BTreeMap<Handle, Session>,
    agenda: Vec<(Duration, Handle, Action)>,
    /// When each request of a scanning device is answered.
    scans: Vec<Duration>,
    is_locked: bool,
    pub journal: Vec<Entry>,
}

impl<'a> Device<'a> {
    pub fn new(plant: &'a Plant, framing: Framing, echo: Option<Duration>) -> Self {
        let (sessions, agenda, scans, journal) = Default::default();
        Self { plant, framing, echo, sessions, agenda, scans, is_locked: false, journal }
    }

    pub fn due(&self) -> Option<Duration> {
        self.agenda.iter().map(|(at, ..)| *at).min()
    }

    pub fn wake(&mut self, network: &mut Network) {
        let now = network.now;
        for (_, connection, action) in self.agenda.extract_if(.., |(at, ..)| *at <= now) {
            match action {
                Action::Send(bytes) => network.send(connection, &bytes),
                Action::Close => network.close(connection),
            }
        }
    }

    pub fn tell(&mut self, network: &mut Network, connection: Handle, news: News) {
        match news {
            News::Accepted(_) if self.is_locked => network.close(connection),
            News::Ended => {
                self.is_locked = self.plant.quirk == Quirk::LocksOut;
                network.close(connection);
            }
            News::Data(bytes) => {
                if let Some(delay) = self.echo {
                    self.agenda.push((network.now + delay, connection, Action::Send(bytes.clone())));
                }
                self.sessions.entry(connection).or_default().inbox.extend(bytes);
                while let Some(request) =
                    self.framing.take(&mut self.sessions.get_mut(&connection).unwrap().inbox, false)
                {
                    self.serve(network.now, connection, request);
                }
            }
            _ => {}
        }
    }

    fn serve(&mut self, now: Duration, connection: Handle, request: Frame) {
        let quirk = self.plant.quirk;
        let register = request.word(1);
        let fate = self.plant.fate(register);
        let session = self.sessions.get_mut(&connection).unwrap();
        let is_unheard = session.is_closing || [0, DEAD_UNIT].contains(&request.unit);
        if is_unheard || fate == Fate::Ignored || (quirk == Quirk::WantsIdZero && request.id != 0) {
            return;
        }
        session.is_logged_in |= register == LOGIN;
        session.is_closing = quirk == Quirk::HangsUp || fate == Fate::AnsweredThenClosed;
        let is_closing = session.is_closing;
        let is_write = request.pdu[0] == WRITE;
        let pdu = if is_write && quirk == Quirk::ForgetsLogins && !session.is_logged_in {
            vec![WRITE | 0x80, 1]
        } else {
            let [high, low] = (self.journal.len() as u16).to_be_bytes();
            self.journal.push(Entry { unit: request.unit, register, is_write, at: now });
            if is_write { request.pdu.clone() } else { vec![READ, 2, high, low] }
        };
        let at = self.answer_time(now, fate);
        self.agenda.push((at, connection, Action::Send(self.framing.encode(&Frame { pdu, ..request }))));
        if is_closing {
            self.agenda.push((at + Duration::from_millis(10), connection, Action::Close));
        }
    }

    fn answer_time(&mut self, now: Duration, fate: Fate) -> Duration {
        let time = match fate {
            Fate::Delayed(delay) => now + delay,
            _ => now + self.plant.latency,
        };
        match self.plant.quirk {
            Quirk::Scans => {
                let mut scan = SCAN * (time.as_millis() / SCAN.as_millis() + 1) as u32;
                while self.scans.iter().filter(|taken| **taken == scan).count() >= REQUESTS_IN_A_SCAN {
                    scan += SCAN;
                }
                self.scans.push(scan);
                scan
            }
            // A line carries one reply after the other.
            Quirk::Serial => {
                self.agenda.iter().map(|(at, ..)| *at + self.plant.latency).fold(time, Duration::max)
            }
            _ => time,
        }
    }
}
