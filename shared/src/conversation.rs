//! One HMI connection: its requests, and their answers in an order that it can follow.

use std::collections::VecDeque;
use std::time::Duration;

use protocols::{Decoder, Dialect, Malformed, Message, Protocol, Refusal, Tag, UnitId};

/// Unanswered requests of one HMI; more are told "busy". Real HMIs pipeline fewer than ten.
pub const MAX_UNANSWERED: usize = 256;
/// With "busy" answers waiting their turn; an HMI that sends still more is cut off.
const MAX_KEPT: usize = 8192;
/// Long enough for several TCP retransmissions.
const PARTIAL_FRAME: Duration = Duration::from_secs(10);

/// How a request ends.
#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Reply(Vec<u8>),
    Refused(Refusal),
    /// The HMI is told nothing: a broadcast, or `on_deny = "drop"`.
    Silence,
}

pub struct Request {
    pub number: u64,
    pub message: Message,
    pub arrived: Duration,
    pub deadline: Duration,
    /// Whether it has been passed on.
    pub sent: bool,
    /// Once answered, `message.pdu` is the answer, and empty for silence.
    answered: bool,
}

pub struct Conversation {
    decoder: Decoder,
    dialect: &'static dyn Dialect,
    requests: VecDeque<Request>,
    unanswered: usize,
    next_number: u64,
    partial_since: Option<Duration>,
    /// Kept between answers to spare allocations.
    wire: Vec<u8>,
}

impl Conversation {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            decoder: protocol.decoder(),
            dialect: protocol.dialect(),
            requests: VecDeque::new(),
            unanswered: 0,
            next_number: 0,
            partial_since: None,
            wire: Vec::new(),
        }
    }

    /// Returns how many requests were turned away as one too many.
    pub fn receive(&mut self, bytes: &[u8], now: Duration, timeout: Duration) -> Result<usize, Malformed> {
        let mut turned_away = 0;
        self.decoder.push(bytes);
        while let Some(message) = self.decoder.next_message()? {
            if self.requests.len() >= MAX_KEPT {
                return Err(Malformed("more than 8192 requests were sent without waiting for an answer"));
            }
            let number = self.next_number;
            self.next_number += 1;
            self.partial_since = None;
            let deadline = now + timeout;
            self.requests.push_back(Request {
                number,
                message,
                arrived: now,
                deadline,
                sent: false,
                answered: false,
            });
            self.unanswered += 1;
            if self.unanswered > MAX_UNANSWERED {
                self.answer(number, Answer::Refused(Refusal::Busy));
                turned_away += 1;
            }
        }
        self.partial_since = self.decoder.is_mid_message().then(|| self.partial_since.unwrap_or(now));
        Ok(turned_away)
    }

    /// When a half-received request is given up, or an error if that is past.
    pub fn partial_deadline(&self, now: Duration) -> Result<Option<Duration>, Malformed> {
        match self.partial_since.map(|since| since + PARTIAL_FRAME) {
            Some(deadline) if deadline <= now => {
                Err(Malformed("a request was begun and not completed within 10 s"))
            }
            deadline => Ok(deadline),
        }
    }

    /// Oldest first.
    pub fn unanswered(&mut self) -> impl Iterator<Item = &mut Request> {
        self.requests.iter_mut().filter(|request| !request.answered).take(self.unanswered)
    }

    pub fn request(&mut self, number: u64) -> Option<&mut Request> {
        let index = self.requests.binary_search_by_key(&number, |request| request.number).ok()?;
        self.requests.get_mut(index).filter(|request| !request.answered)
    }

    /// Only a request's first answer counts; for that one, returns when the request arrived.
    pub fn answer(&mut self, number: u64, answer: Answer) -> Option<Duration> {
        let dialect = self.dialect;
        let request = self.request(number)?;
        request.message.pdu = match answer {
            Answer::Reply(pdu) => pdu,
            Answer::Refused(why) => dialect.refusal(&request.message.pdu, why).unwrap_or_default(),
            Answer::Silence => Vec::new(),
        };
        request.answered = true;
        let arrived = request.arrived;
        self.unanswered -= 1;
        Some(arrived)
    }

    /// Calls `write` once for each answer that may go out.
    ///
    /// An answer waits for earlier requests with its unit or its tag: an HMI that relies on order
    /// gets it, and a dead unit delays no other. In a protocol with state, the device's order rules.
    pub fn deliver(&mut self, mut write: impl FnMut(&[u8])) {
        if self.unanswered == self.requests.len() {
            return;
        }
        let keeps_order = !self.dialect.is_stateful();
        // Tags are told apart by their low byte only, which at worst makes an answer wait.
        let (mut open_units, mut open_tags) = ([false; 256], [false; 256]);
        let wire = &mut self.wire;
        self.requests.retain(|Request { message, answered, .. }| {
            let unit = open_units.get_mut(usize::from(message.unit.0));
            let Some((unit, tag)) = unit.zip(open_tags.get_mut(usize::from(message.tag.0 as u8))) else {
                return true;
            };
            if !answered || (keeps_order && (*unit || *tag)) {
                (*unit, *tag) = (true, true);
                return true;
            }
            if !message.pdu.is_empty() {
                wire.clear();
                self.decoder.codec.encode(message.tag, message.unit, &message.pdu, wire);
                write(wire);
            }
            false
        });
    }

    /// Frames a message that the device sent unasked.
    pub fn unsolicited(&mut self, pdu: &[u8]) -> Vec<u8> {
        let mut wire = Vec::new();
        self.decoder.codec.encode(Tag::default(), UnitId::default(), pdu, &mut wire);
        wire
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }
}
