//! The HMIs: some go by ids and some by order, and some close their half of the connection.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shared::host::Handle;

use crate::ledger::Ledger;
use crate::network::{Network, News, Node};
use crate::wire::{Action, Dialect, Request};

pub const ROUTE_PORT: u16 = 5020;
pub const COUNT: usize = 4;
/// When a FINS/UDP HMI gives a request up.
const PATIENCE: Duration = Duration::from_millis(400);

#[derive(Default)]
struct Session {
    /// It uses one id for everything, or does not look at them.
    ignores_ids: bool,
    inbox: Vec<u8>,
    /// Requests that wait for the answer to the opening; `None` when the connection is ready.
    unsent: Option<Vec<Request>>,
    waiting: VecDeque<u8>,
    is_half_closed: bool,
}

pub struct Hmis {
    dialect: Dialect,
    routes: usize,
    current: [Option<Handle>; COUNT],
    sessions: BTreeMap<Handle, Session>,
}

impl Hmis {
    /// The HMIs are spread over so many routes.
    pub fn new(dialect: Dialect, routes: usize) -> Self {
        Self { dialect, routes, current: [None; COUNT], sessions: BTreeMap::new() }
    }

    pub fn ignores_ids(&self, index: usize) -> bool {
        index.is_multiple_of(2) && self.dialect.opening().is_none()
    }

    pub fn is_idle(&self, index: usize) -> bool {
        self.current[index].is_none_or(|connection| self.sessions[&connection].waiting.is_empty())
    }

    fn connect(&mut self, network: &mut Network, index: usize) -> Handle {
        let connection = network.dial(Node::Hmi(index), ROUTE_PORT + (index % self.routes) as u16);
        let opening = self.dialect.opening().inspect(|(opening, _)| network.send(connection, opening));
        let session = Session {
            ignores_ids: self.ignores_ids(index),
            unsent: opening.map(|_| Vec::new()),
            ..Session::default()
        };
        self.sessions.insert(connection, session);
        *self.current[index].insert(connection)
    }

    /// Returns the request's number, unless the HMI is still waiting for another.
    pub fn ask(
        &mut self,
        network: &mut Network,
        ledger: &mut Ledger,
        index: usize,
        unit: u8,
        action: Action,
    ) -> Option<u8> {
        let connection = self.current[index].unwrap_or_else(|| self.connect(network, index));
        let session = self.sessions.get_mut(&connection).unwrap();
        if self.dialect == Dialect::FinsUdp && session.ignores_ids {
            let latest = session.waiting.back().and_then(|number| ledger.entry(*number).asked);
            if latest.is_some_and(|asked| network.now < asked + PATIENCE) {
                return None;
            }
        }
        let request = ledger.open(connection, unit, action);
        session.waiting.push_back(request.number);
        match &mut session.unsent {
            Some(unsent) => unsent.push(request),
            None => session.send(network, ledger, connection, self.dialect, request),
        }
        Some(request.number)
    }

    pub fn half_close(&mut self, network: &mut Network, index: usize) {
        let is_ready = |connection: &mut Handle| self.sessions[connection].unsent.is_none();
        if let Some(connection) = self.current[index].take_if(is_ready) {
            self.sessions.get_mut(&connection).unwrap().is_half_closed = true;
            network.half_close(connection);
        }
    }

    pub fn leave(&mut self, network: &mut Network, ledger: &mut Ledger, index: usize) {
        if let Some(connection) = self.current[index] {
            self.end(network, ledger, connection);
        }
    }

    fn end(&mut self, network: &mut Network, ledger: &mut Ledger, connection: Handle) {
        network.close(connection);
        self.current = self.current.map(|current| current.filter(|current| *current != connection));
        for number in self.sessions.remove(&connection).unwrap().waiting {
            ledger.entry(number).may_go_unanswered = true;
        }
    }

    /// `may_end` says whether the client gateway has had reason to close the connection.
    pub fn tell(
        &mut self,
        network: &mut Network,
        ledger: &mut Ledger,
        connection: Handle,
        news: News,
        may_end: bool,
    ) {
        let (session, dialect) = (self.sessions.get_mut(&connection).unwrap(), self.dialect);
        match news {
            News::Data(bytes) => session.inbox.extend(bytes),
            News::Ended => {
                let has_finished = session.is_half_closed
                    && session.waiting.iter().all(|number| ledger.entry(*number).may_go_unanswered);
                assert!(may_end || has_finished, "an HMI's connection was closed");
                return self.end(network, ledger, connection);
            }
            _ => {}
        }
        while let Some(message) = dialect.take_message(&mut session.inbox) {
            match session.unsent.take() {
                Some(_) if dialect.opening().is_some_and(|(_, accepted)| accepted != message) => {
                    return self.end(network, ledger, connection);
                }
                Some(unsent) => unsent
                    .into_iter()
                    .for_each(|request| session.send(network, ledger, connection, dialect, request)),
                None => session.take_answer(network, ledger, dialect, &message),
            }
        }
    }
}

impl Session {
    fn send(
        &self,
        network: &mut Network,
        ledger: &mut Ledger,
        connection: Handle,
        dialect: Dialect,
        request: Request,
    ) {
        let id = if self.ignores_ids && dialect == Dialect::Modbus { 0 } else { request.number };
        let entry = ledger.entry(request.number);
        entry.asked = Some(network.now);
        entry.may_go_unanswered =
            dialect == Dialect::FinsUdp || (dialect == Dialect::Modbus && request.unit == 0);
        network.send(connection, &dialect.request(id, request));
    }

    fn take_answer(&mut self, network: &Network, ledger: &mut Ledger, dialect: Dialect, message: &[u8]) {
        use crate::wire::Outcome::{NotExecuted, Unknown};
        let (id, outcome) = dialect.read_answer(message);
        let goes_by_order = self.ignores_ids && dialect == Dialect::Modbus;
        let position = self.waiting.iter().position(|number| goes_by_order || *number == id);
        let number = position.and_then(|position| self.waiting.remove(position));
        let number = number.unwrap_or_else(|| panic!("an answer too many"));
        // A slow PLC puts such an HMI out of step without the gateways too. Their own refusals must not.
        let is_stale =
            self.ignores_ids && !goes_by_order && self.waiting.back().is_some_and(|latest| *latest > number);
        assert!(
            !(is_stale && matches!(outcome, NotExecuted | Unknown)),
            "a refusal was taken for a later request's"
        );
        ledger.answered(number, outcome, network.now);
    }
}
