//! An HMI that works through its requests, with a time-out of its own.

use std::time::Duration;

use shared::host::Handle;

use super::device::Entry;
use super::frames::{Frame, Framing, READ, WRITE};
use super::plant::{Fate, HmiPlan, Ids, LOGIN, Plant, Quirk, Request, Rhythm};
use crate::network::{Network, News, Node};

/// An answer that comes this soon after a time-out was on its way before. No gateway could stop it.
const CROSSING: Duration = Duration::from_millis(7);
const TIMER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Outcome {
    /// Its own value, no older than the request, or a success that is true.
    Right,
    Failed,
    Wrong,
}

struct Waiting {
    /// `None` for a login.
    index: Option<usize>,
    request: Request,
    id: u16,
    asked: Duration,
}

pub struct Hmi<'a> {
    plant: &'a Plant,
    plan: &'a HmiPlan,
    node: Node,
    port: u16,
    framing: Framing,
    echo: Option<Duration>,
    echoes: Vec<(Duration, Vec<u8>)>,
    connection: Option<Handle>,
    inbox: Vec<u8>,
    unread: Vec<Frame>,
    waiting: Vec<Waiting>,
    last_id: u16,
    next_send: Duration,
    deaf_until: Duration,
    /// It is out of step until it connects anew, and what is right meanwhile is so by chance.
    has_choked: bool,
    pub outcomes: Vec<Outcome>,
}

impl<'a> Hmi<'a> {
    pub fn new(plant: &'a Plant, number: usize, port: u16, echo: Option<Duration>) -> Self {
        let plan = &plant.hmis[number];
        Self {
            plant,
            plan,
            node: Node::Hmi(number),
            port,
            framing: if plan.ids == Ids::None { Framing::Rtu } else { Framing::Tcp },
            echo,
            echoes: Vec::new(),
            connection: None,
            inbox: Vec::new(),
            unread: Vec::new(),
            waiting: Vec::new(),
            last_id: 0,
            next_send: Duration::from_millis(1000 + 13 * number as u64),
            deaf_until: Duration::ZERO,
            has_choked: false,
            outcomes: Vec::new(),
        }
    }

    fn may_send(&self) -> bool {
        self.outcomes.len() < self.plan.requests.len()
            && (self.waiting.is_empty() || self.plan.rhythm == Rhythm::Timer)
    }

    /// `None` when it has done all.
    pub fn due(&self) -> Option<Duration> {
        let time_outs = self.waiting.iter().map(|waiting| waiting.asked + self.plant.patience);
        let send = if self.may_send() { Some(self.next_send) } else { None };
        time_outs.chain(send).chain(self.echoes.iter().map(|(at, _)| *at)).min()
    }

    pub fn wake(&mut self, network: &mut Network, journal: &[Entry]) {
        let now = network.now;
        for (_, bytes) in self.echoes.extract_if(.., |(at, _)| *at <= now) {
            network.send(self.connection.unwrap(), &bytes);
        }
        while self.waiting.first().is_some_and(|waiting| waiting.asked + self.plant.patience <= now) {
            self.finish(network, 0, Outcome::Failed);
            // An HMI that looks at no id and pauses now is misled by whatever comes meanwhile, on a cable too.
            if matches!(self.plan.ids, Ids::Constant | Ids::Ignored | Ids::None) {
                self.next_send = now;
                self.deaf_until = now + CROSSING;
            }
            if self.plan.reconnects_after_time_out {
                self.disconnect(network);
            }
        }
        if self.may_send() && self.next_send <= now {
            self.send_next(network);
            self.read(network, journal);
        }
    }

    fn send_next(&mut self, network: &mut Network) {
        if self.connection.is_none() {
            self.connection = Some(network.dial(self.node, self.port));
            if self.plant.quirk == Quirk::ForgetsLogins {
                return self.send(
                    network,
                    None,
                    Request { unit: 1, register: LOGIN, is_write: true, fate: Fate::Answered },
                );
            }
        }
        // A serial master hears nothing between its requests.
        if self.framing == Framing::Rtu {
            self.unread.clear();
        }
        let count = if self.plan.rhythm == Rhythm::Bursts { 3 } else { 1 };
        for (index, request) in self.plan.requests.iter().enumerate().skip(self.outcomes.len()).take(count) {
            self.outcomes.push(Outcome::Failed);
            self.send(network, Some(index), *request);
        }
        self.next_send = network.now + TIMER;
    }

    fn send(&mut self, network: &mut Network, index: Option<usize>, request: Request) {
        self.last_id += u16::from(!matches!(self.plan.ids, Ids::Constant | Ids::None));
        let [high, low] = request.register.to_be_bytes();
        let pdu = vec![if request.is_write { WRITE } else { READ }, high, low, 0, 1];
        let frame = Frame { id: self.last_id, unit: request.unit, pdu };
        network.send(self.connection.unwrap(), &self.framing.encode(&frame));
        self.waiting.push(Waiting { index, request, id: self.last_id, asked: network.now });
    }

    fn finish(&mut self, network: &mut Network, position: usize, outcome: Outcome) {
        if let Some(index) = self.waiting.remove(position).index {
            self.outcomes[index] =
                if self.has_choked && outcome == Outcome::Right { Outcome::Failed } else { outcome };
        }
        if self.plan.rhythm != Rhythm::Timer {
            self.next_send = network.now + self.plan.pause;
        }
        // Nothing could tell a repeated write that overtook an echo, and on one wire none does.
        if let Some((at, _)) = self.echoes.last()
            && self.plan.requests[0].register == self.plan.requests[2].register
        {
            self.next_send = self.next_send.max(*at);
        }
        if self.plan.dials_for_each {
            self.disconnect(network);
        }
    }

    fn disconnect(&mut self, network: &mut Network) {
        if let Some(connection) = self.connection.take() {
            network.close(connection);
        }
        self.has_choked = false;
        self.inbox.clear();
        self.unread.clear();
        while !self.waiting.is_empty() {
            self.finish(network, 0, Outcome::Failed);
        }
    }

    pub fn tell(&mut self, network: &mut Network, journal: &[Entry], news: News) {
        match news {
            News::Data(bytes) => self.inbox.extend(bytes),
            News::Ended => return self.disconnect(network),
            _ => {}
        }
        while let Some(frame) = self.framing.take(&mut self.inbox, true) {
            if let Some(delay) = self.echo {
                self.echoes.push((network.now + delay, self.framing.encode(&frame)));
            }
            if network.now >= self.deaf_until {
                self.unread.push(frame);
            }
        }
        self.read(network, journal);
    }

    /// Reads answers for as long as it waits for one.
    fn read(&mut self, network: &mut Network, journal: &[Entry]) {
        while !self.waiting.is_empty() && !self.unread.is_empty() {
            let frame = self.unread.remove(0);
            let is_meant = |waiting: &Waiting| waiting.id == frame.id || self.plan.ids == Ids::Ignored;
            match (self.waiting.iter().position(is_meant), self.plan.ids) {
                (Some(position), _) => {
                    let outcome = judge(&self.waiting[position], &frame, journal);
                    self.finish(network, position, outcome);
                }
                (None, Ids::Chokes) => {
                    self.has_choked = true;
                    self.finish(network, 0, Outcome::Failed);
                }
                (None, Ids::Reconnects) => self.disconnect(network),
                (None, _) => {}
            }
        }
    }
}

/// What an HMI comes to believe that checks only an answer's function.
fn judge(waiting: &Waiting, answer: &Frame, journal: &[Entry]) -> Outcome {
    let Request { unit, register, is_write, .. } = waiting.request;
    let is_its_own = |entry: &Entry| {
        (entry.unit, entry.register, entry.is_write) == (unit, register, is_write)
            && entry.at >= waiting.asked
    };
    let is_true = match (answer.pdu[0], is_write) {
        (READ, false) => is_its_own(&journal[usize::from(answer.word(2))]),
        // Another write's reply, where this one happens to have been executed too.
        (WRITE, true) if answer.word(1) != register && journal.iter().any(is_its_own) => {
            return Outcome::Failed;
        }
        (WRITE, true) => journal.iter().any(is_its_own),
        _ => return Outcome::Failed,
    };
    if is_true { Outcome::Right } else { Outcome::Wrong }
}
