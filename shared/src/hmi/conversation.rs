//! One HMI connection: its requests, and their answers in an order that it can follow.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use protocols::{Decoder, Dialect, Malformed, Message, Protocol, Refusal, Tag, Transport, UnitId};
use serde::Deserialize;

use super::pairing::{Interest, Pairing};
pub use super::pairing::{Pipelining, SHORTEST_PATIENCE};

/// One HMI may have this many requests unanswered, and more are told "busy". Real HMIs pipeline fewer than ten.
pub const MAX_UNANSWERED: usize = 256;
/// This many requests are kept, with the "busy" answers that wait their turn. An HMI that sends still more is cut
/// off.
const MAX_KEPT: usize = 8192;
/// A request must be whole within this, which is long enough for several TCP retransmissions.
const PARTIAL_FRAME: Duration = Duration::from_secs(10);

/// An HMI that closes this soon after a request has not given it up, so it has closed only its own half.
const HALF_CLOSE: Duration = Duration::from_millis(100);

/// How a request ends.
#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    /// The device has replied with this PDU.
    Reply(Vec<u8>),
    /// The gateway answers in the device's place.
    Refused(Refusal),
    /// The HMI is told nothing: a broadcast, or `on_deny = "drop"`.
    Silence,
}

/// What an HMI gets when its request cannot be carried, or has no reply.
#[derive(Debug, Clone, Copy, PartialEq, Default, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub enum OnFailure {
    /// The protocol's own refusal.
    #[default]
    Exception,
    /// Nothing, so that it times out.
    Silence,
    /// The end of its connection.
    Close,
}

files::any_case!(OnFailure);

/// A request of the HMI's, until its answer has gone out.
pub struct Request {
    /// Its number in the conversation.
    pub number: u64,
    /// What the HMI sent.
    pub message: Message,
    /// When it came.
    pub arrived: Duration,
    /// When it is given up.
    pub deadline: Duration,
    /// Whether it has been passed on.
    pub sent: bool,
    /// Whether it has its answer. If so, `message.pdu` is that answer, and empty for silence.
    answered: bool,
    interest: Interest,
    /// How long the HMI waited before it gave up, until `take_given_up` has told.
    untold_wait: Option<Duration>,
}

/// A request that an HMI has stopped waiting for, or may have.
#[non_exhaustive]
pub struct GivenUp {
    /// Its number in the conversation.
    pub number: u64,
    /// How long the HMI waited for it.
    pub waited: Duration,
    /// The HMI may only have polled meanwhile, so it still gets the device's reply.
    pub is_doubtful: bool,
}

impl Request {
    /// Keeps the request's answer from the HMI. The request itself is still carried.
    pub fn suppress_reply(&mut self) {
        self.interest = Interest::GivenUp;
    }
}

/// The requests of one HMI connection. It frames what the HMI sends, and lets each answer out in its turn.
pub struct Conversation {
    /// What the HMI gets when a request fails.
    pub on_failure: OnFailure,
    decoder: Decoder,
    /// Whether bad bytes spoil only one frame, and may be anyone's. That is so on a serial line and with datagrams.
    is_forgiving: bool,
    dialect: &'static dyn Dialect,
    pairing: Pairing,
    requests: VecDeque<Request>,
    unanswered: usize,
    next_number: u64,
    partial_since: Option<Duration>,
    must_close: bool,
    has_untold_waits: bool,
    /// The buffer for an answer, which is kept to spare allocations.
    wire: Vec<u8>,
}

impl Conversation {
    /// Begins a conversation in a protocol.
    pub fn new(protocol: Protocol) -> Self {
        Self {
            on_failure: OnFailure::default(),
            decoder: protocol.station_decoder(),
            is_forgiving: protocol.is_serial_line() || protocol.transport() == Transport::Udp,
            dialect: protocol.dialect(),
            pairing: Pairing::of(protocol),
            requests: VecDeque::new(),
            must_close: false,
            has_untold_waits: false,
            unanswered: 0,
            next_number: 0,
            partial_since: None,
            wire: Vec::new(),
        }
    }

    /// Says whether the HMI still waits for a request when it sends the next.
    pub fn set_pipelining(&mut self, setting: Pipelining) {
        self.pairing.setting = setting;
    }

    /// Names the units that the gateway answers for on a bus. No other station's reply is expected from those.
    pub fn set_own_units(&mut self, units: BTreeSet<UnitId>) {
        self.decoder.codec.set_own_units(units);
    }

    /// Whether it can go on after an error.
    pub fn is_forgiving(&self) -> bool {
        self.is_forgiving
    }

    /// Takes bytes from the HMI. Returns how many requests were turned away as one too many.
    pub fn receive(&mut self, bytes: &[u8], now: Duration, timeout: Duration) -> Result<usize, Malformed> {
        self.decoder.push(bytes);
        self.take_all(now, timeout, Decoder::next_message)
    }

    /// Takes the silence that ends some frames on a serial line. It returns what `receive` does.
    pub fn receive_silence(&mut self, now: Duration, timeout: Duration) -> Result<usize, Malformed> {
        self.take_all(now, timeout, Decoder::message_at_silence)
    }

    /// Whether part of a request has come and the rest is due.
    pub fn is_mid_request(&self) -> bool {
        self.partial_since.is_some()
    }

    /// Drops the part of a request that has come.
    pub fn discard_partial(&mut self) {
        self.decoder.discard();
        self.partial_since = None;
    }

    fn take_all(
        &mut self,
        now: Duration,
        timeout: Duration,
        next: fn(&mut Decoder) -> Result<Option<Message>, Malformed>,
    ) -> Result<usize, Malformed> {
        let mut turned_away = 0;
        let mut trouble = None;
        while let Some(decoded) = next(&mut self.decoder).transpose() {
            let message = match decoded {
                Ok(message) if self.is_forgiving && self.dialect.is_reply_only(&message.pdu) => continue,
                Ok(message) => message,
                Err(malformed) if self.is_forgiving => {
                    trouble = Some(malformed);
                    self.partial_since = None;
                    self.note_garbage();
                    continue;
                }
                Err(malformed) => return Err(malformed),
            };
            if self.requests.len() >= MAX_KEPT {
                self.discard_partial();
                return Err(Malformed("more than 8192 requests were sent without waiting for an answer"));
            }
            self.judge_overtaken(now, &message);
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
                interest: Interest::Awaited,
                untold_wait: None,
            });
            self.unanswered += 1;
            if self.unanswered > MAX_UNANSWERED {
                self.answer_at(now, number, Answer::Refused(Refusal::Busy));
                turned_away += 1;
            }
        }
        if self.decoder.is_mid_message() {
            self.partial_since.get_or_insert(now);
        } else {
            self.partial_since = None;
        }
        match trouble {
            Some(malformed) => Err(malformed),
            None => Ok(turned_away),
        }
    }

    /// Decides what a new request means for those that have no answer yet.
    fn judge_overtaken(&mut self, now: Duration, new: &Message) {
        self.pairing.asked(new);
        for request in &mut self.requests {
            if self.pairing.pipelines() {
                return;
            }
            if request.interest == Interest::GivenUp {
                continue;
            }
            let age = now.saturating_sub(request.arrived);
            request.interest = self.pairing.overtaken(&request.message, age, new);
            match request.interest {
                Interest::Awaited => {}
                // The answer may still be waiting for a serial line to be free.
                Interest::GivenUp if request.answered => request.message.pdu.clear(),
                Interest::GivenUp | Interest::Doubtful => {
                    request.untold_wait = Some(age);
                    self.has_untold_waits = true;
                }
            }
        }
    }

    /// Suppresses the answers that are due on a serial line. Garbage there may be the master's next request, for
    /// which an earlier answer would pass.
    fn note_garbage(&mut self) {
        if self.pairing.has_one_request_at_a_time() {
            for request in self.unanswered() {
                request.suppress_reply();
            }
        }
    }

    /// Returns the unanswered requests that the HMI has given up since the last call.
    pub fn take_given_up(&mut self) -> Vec<GivenUp> {
        if !std::mem::take(&mut self.has_untold_waits) {
            return Vec::new();
        }
        let tell = |request: &mut Request| {
            Some(GivenUp {
                number: request.number,
                waited: request.untold_wait.take()?,
                is_doubtful: request.interest == Interest::Doubtful,
            })
        };
        self.unanswered().filter_map(tell).collect()
    }

    /// Whether an HMI that stops sending now still waits for its answers.
    pub fn is_half_closing(&self, now: Duration) -> bool {
        let is_latest = |request: &&Request| request.number + 1 == self.next_number;
        let latest = self.requests.back().filter(is_latest);
        latest.is_some_and(|request| !request.answered && now <= request.arrived + HALF_CLOSE)
    }

    /// Whether the HMI was refused something after which the connection is to be closed.
    pub fn must_close(&self) -> bool {
        self.must_close
    }

    /// Returns when a half-received request is given up, or an error if that time has passed.
    pub fn partial_deadline(&self, now: Duration) -> Result<Option<Duration>, Malformed> {
        match self.partial_since.map(|since| since + PARTIAL_FRAME) {
            Some(deadline) if deadline <= now => {
                Err(Malformed("a request was begun and not completed within 10 s"))
            }
            deadline => Ok(deadline),
        }
    }

    /// Returns the requests that have no answer yet, oldest first.
    pub fn unanswered(&mut self) -> impl Iterator<Item = &mut Request> {
        self.requests.iter_mut().filter(|request| !request.answered).take(self.unanswered)
    }

    /// Finds a request that has no answer yet.
    pub fn request(&mut self, number: u64) -> Option<&mut Request> {
        let index = self.requests.binary_search_by_key(&number, |request| request.number).ok()?;
        self.requests.get_mut(index).filter(|request| !request.answered)
    }

    /// Gives a request its answer, which `deliver` then lets out. Returns when the request arrived, or `None` if it
    /// already had an answer.
    pub fn answer_at(&mut self, now: Duration, number: u64, answer: Answer) -> Option<Duration> {
        let index = self.requests.binary_search_by_key(&number, |request| request.number).ok()?;
        let request = self.requests.get_mut(index).filter(|request| !request.answered)?;
        let age = now.saturating_sub(request.arrived);
        let has_failed = matches!(answer, Answer::Refused(Refusal::Unreachable | Refusal::NoReply));
        let is_given_up = request.interest == Interest::GivenUp;
        self.must_close |= has_failed && self.on_failure == OnFailure::Close && !is_given_up;
        if let Answer::Refused(_) = answer {
            self.must_close |= self.dialect.closes_on_refusing(&request.message.pdu);
        }
        let is_too_late = request.interest == Interest::Doubtful || self.pairing.is_too_late_to_refuse(age);
        request.message.pdu = match answer {
            _ if is_given_up || (has_failed && self.on_failure != OnFailure::Exception) => Vec::new(),
            Answer::Reply(pdu) => pdu,
            Answer::Refused(_) if is_too_late => Vec::new(),
            Answer::Refused(why) => self.dialect.refusal(&request.message.pdu, why).unwrap_or_default(),
            Answer::Silence => Vec::new(),
        };
        request.answered = true;
        self.unanswered -= 1;
        Some(request.arrived)
    }

    /// Whether a later answer is waiting for this request's, to keep their order.
    pub fn is_holding_back(&self, number: u64) -> bool {
        let mut requests = self.requests.iter().skip_while(|request| request.number != number);
        let Some(request) = requests.next().filter(|request| request.interest == Interest::Awaited) else {
            return false;
        };
        self.pairing.keeps_order()
            && requests.any(|later| later.answered && later.message.unit == request.message.unit)
    }

    /// Calls `write` once for each answer that may go out.
    ///
    /// An answer waits for earlier requests with its unit or its tag: an HMI that relies on order
    /// gets it, and a dead unit delays no other. None waits where ids must rule, or for a request that was given up.
    pub fn deliver(&mut self, mut write: impl FnMut(&[u8])) {
        if self.unanswered == self.requests.len() {
            return;
        }
        let keeps_order = self.pairing.keeps_order();
        // Tags are told apart by their low byte only, which at worst makes an answer wait.
        let mut open_units = [false; 256];
        let mut open_tags = [false; 256];
        let wire = &mut self.wire;
        self.requests.retain(|Request { message, answered, interest, .. }| {
            if !*answered && *interest != Interest::Awaited {
                return true;
            }
            let unit = open_units.get_mut(usize::from(message.unit.0));
            let Some((unit, tag)) = unit.zip(open_tags.get_mut(usize::from(message.tag.0 as u8))) else {
                return true;
            };
            if !answered || (keeps_order && (*unit || *tag)) {
                *unit = true;
                *tag = true;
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

    /// Whether every request has been answered, and every answer has gone out.
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }
}
