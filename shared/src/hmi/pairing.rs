//! Whether an HMI still waits for a request, and so which answers it may be given.
//!
//! An HMI that asks again before it has an answer either pipelines or has given up. One that has
//! given up may take the old answer for the new request's, or choke on it.

use std::time::Duration;

use protocols::{Dialect, Message, Protocol, Tag, Variant};

/// Hardly an HMI gives a request up sooner than this.
pub const SHORTEST_PATIENCE: Duration = Duration::from_millis(400);
/// Requests that were sent together arrive within this, even where the second waits for a delayed ACK.
const PROMPT: Duration = Duration::from_millis(250);
/// An HMI that polls each second does so within this of a command, and few give a command up so soon.
const POLL_DURING_COMMAND: Duration = Duration::from_millis(900);

/// What the settings say about an HMI that asks again before it has an answer.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Pipelining {
    /// `pipelining` is not set, so the HMI's ways tell.
    #[default]
    Detect,
    /// `pipelining = true`: it still waits for the earlier answer.
    Always,
    /// `pipelining = false`: it has given the earlier request up.
    Never,
}

/// What an HMI still wants to hear of a request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Interest {
    /// Any answer, in its turn.
    Awaited,
    /// Only the device's own reply. Later answers do not wait for it.
    Doubtful,
    /// Nothing.
    GivenUp,
}

/// How a protocol's HMIs tell which request an answer is for.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    /// By id or by order. The gateway cannot know which.
    IdOrOrder,
    /// By id, or not at all: some take any reply for that to their latest request.
    IdOrLatest,
    /// Always by id.
    Id,
    /// A master on a serial line asks again only when it has given up.
    Latest,
}

/// What one HMI has shown of its ways.
pub(crate) struct Pairing {
    rule: Rule,
    dialect: &'static dyn Dialect,
    pub(crate) setting: Pipelining,
    has_pipelined: bool,
    has_given_up: bool,
    last_tag: Option<Tag>,
    /// Its last two requests had the same id, so it cannot tell their answers apart.
    repeats_id: bool,
}

impl Pairing {
    pub(crate) fn of(protocol: Protocol) -> Self {
        let rule = match protocol {
            _ if protocol.is_serial_line() => Rule::Latest,
            _ if protocol.has_heedless_hmis() => Rule::IdOrLatest,
            _ if protocol.dialect().is_stateful() => Rule::Id,
            _ => Rule::IdOrOrder,
        };
        Self {
            rule,
            dialect: protocol.dialect(),
            setting: Pipelining::Detect,
            has_pipelined: false,
            has_given_up: false,
            last_tag: None,
            repeats_id: false,
        }
    }

    /// Whether answers must go out in the order of their requests.
    pub(crate) fn keeps_order(&self) -> bool {
        self.rule == Rule::IdOrOrder
    }

    /// Whether it is a master on a serial line.
    pub(crate) fn has_one_request_at_a_time(&self) -> bool {
        self.rule == Rule::Latest
    }

    /// Whether a new request says nothing about the earlier ones.
    pub(crate) fn pipelines(&self) -> bool {
        let pipelines = match self.setting {
            Pipelining::Detect => self.has_pipelined,
            Pipelining::Always => true,
            Pipelining::Never => false,
        };
        pipelines || self.rule == Rule::Id
    }

    /// Notes a new request.
    pub(crate) fn asked(&mut self, request: &Message) {
        self.repeats_id = self.last_tag.replace(request.tag) == Some(request.tag);
    }

    /// Judges `earlier`, which has had no answer for `age` when `later` arrives.
    pub(crate) fn overtaken(&mut self, earlier: &Message, age: Duration, later: &Message) -> Interest {
        let has_same_id = earlier.tag == later.tag;
        let is_young = age < if has_same_id { PROMPT } else { SHORTEST_PATIENCE };
        if self.rule == Rule::Latest || self.setting == Pipelining::Never {
            self.has_given_up |= !is_young;
            return Interest::GivenUp;
        }
        if is_young {
            // No HMI waits for the answer to a broadcast.
            self.has_pipelined |= !self.dialect.is_broadcast(earlier.unit) || self.is_read(earlier);
            return Interest::Awaited;
        }
        // The reply to a command is no value, and losing it makes an operator repeat the command.
        let may_be_polling = !has_same_id && !self.has_given_up && age < POLL_DURING_COMMAND;
        if may_be_polling && !self.is_read(earlier) && self.is_read(later) {
            return Interest::Doubtful;
        }
        self.has_given_up = true;
        Interest::GivenUp
    }

    /// Whether a refusal of this age is withheld. A cable would bring none, and an HMI that has
    /// given up unnoticed would take it for its next request's answer.
    pub(crate) fn is_too_late_to_refuse(&self, age: Duration) -> bool {
        let may_be_misled = match self.rule {
            Rule::IdOrOrder => !self.pipelines() && (self.has_given_up || self.repeats_id),
            Rule::IdOrLatest => true,
            Rule::Id => false,
            Rule::Latest => self.has_given_up,
        };
        may_be_misled && age > PROMPT
    }

    fn is_read(&self, request: &Message) -> bool {
        let account = self.dialect.parse(&Variant::STRICT, request.unit, &request.pdu);
        account.is_ok_and(|account| account.is_pure_read())
    }
}
