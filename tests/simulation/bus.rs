//! A serial bus with stations 1 and 2, a dead station 3, and a station 9 that talks unasked.

use std::time::Duration;

use shared::host::Handle;

use crate::ledger::Ledger;
use crate::network::{Network, News, Node, micros};
use crate::plc::{DEVICE_TIMEOUT, Device};
use crate::wire::{Request, VENDOR, ascii, rtu};

pub const DEAD_UNIT: u8 = 3;
/// Covers the way to the gateway and back.
const MARGIN: Duration = Duration::from_millis(60);

#[derive(Clone, Copy, Debug)]
pub struct Wiring {
    pub echoes: bool,
    pub is_bytewise: bool,
    /// Without bias, a zero follows every frame.
    pub adds_zeros: bool,
    pub is_ascii: bool,
}

impl Wiring {
    fn frame(self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        if self.is_ascii { ascii(unit, pdu) } else { rtu(unit, pdu) }
    }

    /// The unit and the PDU.
    fn content(self, frame: &[u8]) -> Vec<u8> {
        let content = match self.is_ascii {
            true => hex::decode(&frame[1..frame.len() - 4]).unwrap(),
            false => frame[..frame.len() - 2].to_vec(),
        };
        assert_eq!(frame, self.frame(content[0], &content[1..]));
        content
    }
}

struct Pending {
    due: Duration,
    asked: Duration,
    /// The life of the gateway that asked.
    master: Option<Node>,
    bytes: Vec<u8>,
}

pub struct Bus {
    wiring: Wiring,
    is_flaky: bool,
    connection: Option<Handle>,
    pending: Vec<Pending>,
    /// When the bytes that are on the line will have passed.
    busy_until: Duration,
    on_line: Vec<(Duration, Vec<u8>)>,
}

impl Bus {
    pub fn new(wiring: Wiring) -> Self {
        let (pending, on_line) = Default::default();
        Self { wiring, is_flaky: false, connection: None, pending, busy_until: Duration::ZERO, on_line }
    }

    fn put_on_line(&mut self, network: &mut Network, mut bytes: Vec<u8>) {
        if self.is_flaky && network.random.u8(..15) == 0 {
            let at = network.random.usize(..bytes.len());
            bytes[at] ^= 1 << network.random.u8(..8);
        }
        if self.is_flaky && network.random.u8(..15) == 0 {
            bytes
                .splice(..0, (0..network.random.u8(1..6)).map(|_| network.random.u8(..)).collect::<Vec<_>>());
        }
        bytes.extend(self.wiring.adds_zeros.then_some(0));
        self.busy_until = self.busy_until.max(network.now);
        // Cut off from its last zero, a reply without a count is a sound frame too. Nobody could tell.
        let is_uncounted = bytes.windows(2).any(|pair| pair == [VENDOR, 0xff]);
        for piece in bytes.chunk_by(|_, next| !self.wiring.is_bytewise || (is_uncounted && *next == 0)) {
            self.busy_until += Duration::from_micros(570);
            self.on_line.push((self.busy_until, piece.to_vec()));
        }
    }

    fn hear(&mut self, network: &mut Network, ledger: &mut Ledger, connection: Handle, frame: &[u8]) {
        ledger.line_adds_zeros = self.wiring.adds_zeros;
        if self.wiring.echoes {
            self.put_on_line(network, frame.to_vec());
        }
        // Station 1 loses its place in a frame that is not its own or whose function it does not know, as libmodbus does.
        if !self.wiring.is_ascii && (frame[0] != 1 || frame[1] == 20) {
            let is_for_it = |piece: &&[u8]| **piece == rtu(1, &piece[1..6]);
            for piece in frame[1..].windows(8).filter(is_for_it) {
                ledger.execute(Request::from_modbus(1, &piece[1..6]).unwrap());
            }
        }
        let Some(request) = self.read_request(frame).filter(|request| request.unit != DEAD_UNIT) else {
            return;
        };
        let fate = if self.is_flaky { network.random.u8(..20) } else { u8::MAX };
        if fate == 0 {
            return;
        }
        let wiring = self.wiring;
        let reply = wiring.frame(request.unit, &request.modbus_reply(ledger.execute(request)));
        let (asked, master) = (network.now, network.peer_of(connection));
        let mut answer =
            |delay, bytes| self.pending.push(Pending { due: asked + delay, asked, master, bytes });
        let soon = micros(&mut network.random, 30_000);
        if network.random.u8(..6) == 0 {
            answer(soon / 2, wiring.frame(9, &[3, 2, 0xff, 0xff]));
        }
        match fate {
            _ if request.unit == 0 => {}
            1 => {}
            // A reply that takes over twice the time-out cannot be told from the next.
            2 | 3 => answer(
                micros(&mut network.random, (2 * DEVICE_TIMEOUT - 2 * MARGIN).as_micros() as u64),
                reply,
            ),
            4 => {
                answer(soon, wiring.frame(request.unit, &[wiring.content(frame)[1] | 0x80, 5]));
                answer(soon + Duration::from_millis(200), reply);
            }
            _ => answer(soon, reply),
        }
    }
}

impl Device for Bus {
    fn read_request(&self, frame: &[u8]) -> Option<Request> {
        let content = self.wiring.content(frame);
        Request::from_modbus(content[0], &content[1..])
    }

    fn tell(&mut self, network: &mut Network, ledger: &mut Ledger, connection: Handle, news: News) {
        match news {
            News::Accepted(_) => {
                self.connection = Some(connection);
                // A request that was cut short by the connection's end is waited for only until its time-out.
                let is_in_time = |pending: &Pending| pending.due + MARGIN <= pending.asked + DEVICE_TIMEOUT;
                self.pending.retain(|pending| {
                    is_in_time(pending) || network.now >= pending.asked + DEVICE_TIMEOUT + MARGIN * 5
                });
            }
            News::Data(frame) => self.hear(network, ledger, connection, &frame),
            News::Ended => network.close(connection),
            News::Connected | News::Done(_) => {}
        }
    }

    fn poll(&mut self, network: &mut Network) -> Option<Duration> {
        let (now, master) = (network.now, self.connection.and_then(|connection| network.peer_of(connection)));
        self.pending.sort_by_key(|pending| pending.due);
        for pending in self.pending.extract_if(.., |pending| pending.due <= now).collect::<Vec<_>>() {
            // A gateway that has just started knows nothing of what its predecessor asked.
            if pending.master == master {
                self.put_on_line(network, pending.bytes);
            }
        }
        for (_, piece) in self.on_line.extract_if(.., |(at, _)| *at <= now) {
            if let Some(connection) = self.connection {
                network.send(connection, &piece);
            }
        }
        let next_reply = self.pending.first().map(|pending| pending.due);
        next_reply.into_iter().chain(self.on_line.first().map(|(at, _)| *at)).min()
    }

    fn set_flaky(&mut self, is_flaky: bool) {
        self.is_flaky = is_flaky;
    }
}
