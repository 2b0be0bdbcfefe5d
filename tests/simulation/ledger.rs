//! The devices' memory, and the judge of all that HMIs were told about it.

use std::collections::BTreeMap;
use std::time::Duration;

use shared::host::Handle;

use crate::wire::{Action, FORBIDDEN, Outcome, Request};

pub struct Entry {
    pub request: Request,
    connection: Handle,
    /// `None` until its HMI's connection is open.
    pub asked: Option<Duration>,
    is_forwarded: bool,
    /// What the cell held once it was executed.
    executed: Option<u16>,
    pub outcome: Option<Outcome>,
    /// Its HMI has gone, or gets no answer by the protocol's rules.
    pub may_go_unanswered: bool,
}

#[derive(Default)]
pub struct Ledger {
    pub entries: Vec<Entry>,
    memory: BTreeMap<(u8, u16), u16>,
    readings: u16,
    last_forwarded: BTreeMap<Handle, u8>,
    /// The route's `timeout`, and the way from the HMI to its gateway.
    pub lifetime: Duration,
    pub line_adds_zeros: bool,
}

impl Ledger {
    pub fn open(&mut self, connection: Handle, unit: u8, action: Action) -> Request {
        let request = Request { number: self.entries.len().try_into().unwrap(), unit, action };
        let (asked, is_forwarded, executed, outcome, may_go_unanswered) = Default::default();
        self.entries.push(Entry {
            request,
            connection,
            asked,
            is_forwarded,
            executed,
            outcome,
            may_go_unanswered,
        });
        request
    }

    pub fn entry(&mut self, number: u8) -> &mut Entry {
        &mut self.entries[usize::from(number)]
    }

    /// Judges what the server gateway has just sent, by the policy that it has in force.
    pub fn forwarded(&mut self, request: Request, now: Duration, writable: Option<&[u8]>) {
        let entry = &mut self.entries[usize::from(request.number)];
        assert_eq!(request, entry.request, "a request was altered");
        assert!(!std::mem::replace(&mut entry.is_forwarded, true), "a request was sent twice");
        let is_granted =
            |writable: &[u8]| !matches!(request.action, Action::Write(cell) if !writable.contains(&cell));
        assert!(writable.is_some_and(is_granted), "a denied request was sent");
        assert!(now <= entry.asked.unwrap() + self.lifetime, "an expired request was sent");
        let last = self.last_forwarded.insert(entry.connection, request.number);
        assert!(last < Some(request.number), "an HMI's order was changed");
    }

    /// A device obeys. A sensor has a new value at every reading, so each value tells whose it is.
    pub fn execute(&mut self, request: Request) -> u16 {
        self.readings += 1;
        let is_write = matches!(request.action, Action::Write(_) | Action::HideInWrite);
        let value = if is_write { request.number.into() } else { self.readings };
        self.memory.insert((request.unit, request.address()), value);
        assert!(!self.memory.contains_key(&(request.unit, FORBIDDEN.into())), "a denied write was executed");
        assert!(self.entry(request.number).executed.replace(value).is_none(), "a request was executed twice");
        value
    }

    pub fn answered(&mut self, number: u8, outcome: Outcome, now: Duration) {
        let entry = &mut self.entries[usize::from(number)];
        assert!(entry.outcome.replace(outcome).is_none(), "a request was answered twice");
        assert!(now <= entry.asked.unwrap() + self.lifetime, "an answer came later than the route's timeout");
        match outcome {
            Outcome::Value(value) => assert_eq!(Some(value), entry.executed, "another request's value"),
            Outcome::Written => assert!(entry.executed.is_some(), "a false success"),
            _ => {}
        }
    }

    /// Names each outcome. With `is_untroubled`, all that is in `writable` or a read must have been carried.
    pub fn close(&self, is_untroubled: bool, writable: &[u8]) -> impl Iterator<Item = &'static str> {
        self.entries.iter().map(move |Entry { request, executed, outcome, may_go_unanswered, .. }| {
            let is_legitimate = match request.action {
                Action::Read | Action::VendorRead => true,
                Action::Write(cell) => writable.contains(&cell),
                Action::HideInRead | Action::HideInWrite => false,
            };
            // Until other replies have shown whether the line adds zeros, nothing tells where such a one ends.
            let may_be_unclear =
                !request.is_counted() || (request.action == Action::VendorRead && self.line_adds_zeros);
            let is_in_doubt = may_be_unclear && *outcome == Some(Outcome::Unknown);
            let is_success = matches!(outcome, Some(Outcome::Value(_) | Outcome::Written));
            let is_told = is_success || is_in_doubt || *may_go_unanswered;
            assert!(
                !(is_untroubled && is_legitimate) || (executed.is_some() && is_told),
                "{request:?} was lost"
            );
            match outcome {
                None if *may_go_unanswered => "unanswered",
                None => panic!("{request:?} was never answered"),
                Some(Outcome::NotExecuted) if executed.is_some() => {
                    panic!("{request:?} was executed after all")
                }
                Some(Outcome::NotExecuted) => "not executed",
                Some(Outcome::Unknown) => "unknown",
                Some(Outcome::Acknowledged) => "acknowledged",
                Some(Outcome::Value(_) | Outcome::Written) => "success",
            }
        })
    }
}
