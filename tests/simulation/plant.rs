//! The HMIs, the PLC, and the ledger that judges what passes between them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shared::host::Handle;

use crate::network::{Network, News, Node, micros};

pub const ROUTE_PORT: u16 = 5020;
pub const PLC_PORT: u16 = 502;
/// Writes to the first are always granted, to the second by one policy, to the third by none.
pub const REGISTERS: [u8; 3] = [10, 20, 30];
/// The route's `timeout`, and the way from the HMI to its gateway.
const LIFETIME: Duration = Duration::from_millis(2000 + 10);
const REQUEST_LENGTH: usize = 12;

/// Each request carries its number: a read as its address, a write as its value.
struct Request {
    pdu: [u8; 5],
    connection: Handle,
    id: u8,
    asked: Duration,
    forwarded: u32,
    answer: Option<Vec<u8>>,
    /// Its HMI or its client gateway went away.
    is_orphan: bool,
}

#[derive(Default)]
struct Hmi {
    connection: Option<Handle>,
    inbox: Vec<u8>,
    waiting: VecDeque<usize>,
}

#[derive(Default)]
pub struct Plant {
    requests: Vec<Request>,
    hmis: [Hmi; 4],
    last_forwarded: BTreeMap<Handle, usize>,
    plc_inboxes: BTreeMap<Handle, Vec<u8>>,
    replies: BTreeMap<(Duration, usize), (Handle, Vec<u8>)>,
    pub is_plc_flaky: bool,
}

fn number_of(pdu: &[u8]) -> usize {
    let at = if pdu[0] == 3 { 1 } else { 3 };
    u16::from_be_bytes([pdu[at], pdu[at + 1]]).into()
}

fn proper_reply(pdu: &[u8]) -> Vec<u8> {
    if pdu[0] == 3 { vec![3, 2, pdu[1], pdu[2]] } else { pdu.to_vec() }
}

impl Plant {
    /// Returns the request's number.
    pub fn ask(&mut self, network: &mut Network, index: usize, register: Option<u8>) -> usize {
        let (hmi, number) = (&mut self.hmis[index], self.requests.len());
        let connection = *hmi.connection.get_or_insert_with(|| network.dial(Node::Hmi(index), ROUTE_PORT));
        let [high, low] = (number as u16).to_be_bytes();
        let pdu = register.map_or([3, high, low, 0, 1], |register| [6, 0, register, high, low]);
        // Half of the HMIs use one transaction id for everything.
        let id = if index.is_multiple_of(2) { 0 } else { low };
        network.send(connection, &[&[0, id, 0, 0, 0, 6, 1][..], &pdu].concat());
        hmi.waiting.push_back(number);
        self.requests.push(Request {
            pdu,
            connection,
            id,
            asked: network.now,
            forwarded: 0,
            answer: None,
            is_orphan: false,
        });
        number
    }

    pub fn disconnect(&mut self, network: &mut Network, index: usize) {
        let hmi = std::mem::take(&mut self.hmis[index]);
        hmi.connection.into_iter().for_each(|connection| network.close(connection));
        hmi.waiting.into_iter().for_each(|number| self.requests[number].is_orphan = true);
    }

    /// `may_end` says whether the client gateway has been down since the connection began.
    pub fn tell_hmi(
        &mut self,
        network: &mut Network,
        index: usize,
        news: News,
        may_end: impl Fn(Handle) -> bool,
    ) {
        let hmi = &mut self.hmis[index];
        match news {
            News::Data(bytes) => hmi.inbox.extend(bytes),
            News::Ended => {
                assert!(may_end(hmi.connection.unwrap()), "an HMI's connection was closed");
                return self.disconnect(network, index);
            }
            _ => {}
        }
        while let Some(length) = hmi
            .inbox
            .get(5)
            .map(|length| 6 + usize::from(*length))
            .filter(|length| *length <= hmi.inbox.len())
        {
            let reply: Vec<u8> = hmi.inbox.drain(..length).collect();
            let request =
                &mut self.requests[hmi.waiting.pop_front().unwrap_or_else(|| panic!("an answer too many"))];
            let is_refusal = matches!(reply[7..], [code, 1 | 6 | 10 | 11] if code == request.pdu[0] | 0x80);
            assert!(
                reply[1] == request.id && (is_refusal || reply[7..] == proper_reply(&request.pdu)),
                "another's reply"
            );
            assert!(network.now <= request.asked + LIFETIME, "an answer later than the route's timeout");
            request.answer = Some(reply[7..].to_vec());
        }
    }

    /// Judges what the server gateway has just sent, by the policy that it has in force.
    pub fn watch(&mut self, network: &mut Network, writable: Option<&[u8]>) {
        for frame in std::mem::take(&mut network.to_plc).chunks(REQUEST_LENGTH) {
            let (pdu, number) = (&frame[7..], number_of(&frame[7..]));
            let request = &mut self.requests[number];
            request.forwarded += 1;
            assert_eq!((pdu, request.forwarded), (&request.pdu[..], 1), "altered or sent twice");
            assert!(
                writable.is_some_and(|writable| pdu[0] == 3 || writable.contains(&pdu[2])),
                "a denied request was sent"
            );
            assert!(network.now <= request.asked + LIFETIME, "an expired request was sent");
            assert!(
                self.last_forwarded.insert(request.connection, number) < Some(number),
                "an HMI's order was changed"
            );
        }
    }

    pub fn tell_plc(&mut self, network: &mut Network, connection: Handle, news: News) {
        let inbox = self.plc_inboxes.entry(connection).or_default();
        match news {
            News::Data(bytes) => inbox.extend(bytes),
            News::Ended => network.close(connection),
            _ => {}
        }
        while inbox.len() >= REQUEST_LENGTH {
            let frame: Vec<u8> = inbox.drain(..REQUEST_LENGTH).collect();
            let pdu = proper_reply(&frame[7..]);
            let reply = [&frame[..5], &[pdu.len() as u8 + 1, 1], &pdu].concat();
            let slowest = match network.random.u8(..30) {
                0 if self.is_plc_flaky => continue,
                1 | 2 if self.is_plc_flaky => 1_500_000,
                _ => 30_000,
            };
            self.replies.insert(
                (network.now + micros(&mut network.random, slowest), number_of(&frame[7..])),
                (connection, reply),
            );
        }
    }

    /// Sends the PLC's replies that are due, and says when the next is.
    pub fn settle(&mut self, network: &mut Network) -> Option<Duration> {
        while let Some(due) = self.replies.first_entry().filter(|entry| entry.key().0 <= network.now) {
            let (connection, reply) = due.remove();
            network.send(connection, &reply);
        }
        self.replies.keys().next().map(|(at, _)| *at)
    }

    pub fn has_succeeded(&self, number: usize) -> bool {
        self.requests[number].answer == Some(proper_reply(&self.requests[number].pdu))
    }

    /// Checks that every answer told the truth, and names each.
    pub fn outcomes(&self) -> impl Iterator<Item = String> {
        self.requests.iter().map(|request| match (request.answer.as_deref(), request.forwarded) {
            (None, _) if request.is_orphan => "orphan".to_owned(),
            (Some([0x80..=0xff, code @ 11]), _) | (Some([0x80..=0xff, code]), 0) => {
                format!("exception {code}")
            }
            (Some([0..0x80, ..]), 1) => "success".to_owned(),
            (answer, count) => panic!("{:?} was sent {count} time(s) and answered {answer:?}", request.pdu),
        })
    }
}
