//! What a protocol's PDUs mean.

use crate::account::Account;
use crate::function::Function;
use crate::message::{Malformed, Misfit, Refusal, UnitId};
use crate::variant::Variant;

/// A request that stands inside another's bytes. A station that has lost track of where frames
/// begin would obey it.
#[derive(Debug, Clone, PartialEq)]
pub struct Embedded {
    /// The unit that the hidden request addresses.
    pub unit: UnitId,
    /// What the hidden request would do.
    pub account: Account,
    /// Whether all of it is there. If not, whatever is sent next could finish it.
    pub is_whole: bool,
}

/// The meaning of one protocol's PDUs: how to parse a request, judge a reply and say no.
pub trait Dialect: Sync {
    /// Returns the value of the link frame's PID field.
    fn pid(&self) -> u16;

    /// Parses a request as strictly as `variant` allows.
    fn parse(&self, variant: &Variant, unit: UnitId, request: &[u8]) -> Result<Account, Malformed>;

    /// Returns the requests that are embedded in one that parses, when it is sent to `unit`.
    fn embedded(&self, _: &Variant, _unit: UnitId, _request: &[u8]) -> Vec<Embedded> {
        Vec::new()
    }

    /// Returns the function of a request that does not parse, if it can be told.
    fn claimed_function(&self, _request: &[u8]) -> Option<Function> {
        None
    }

    /// Builds the protocol's own refusal of a request, if it has one.
    fn refusal(&self, request: &[u8], why: Refusal) -> Option<Vec<u8>>;

    /// Whether a device that refuses this request also closes the connection.
    fn closes_on_refusing(&self, _request: &[u8]) -> bool {
        false
    }

    /// Checks that a reply answers its request, as strictly as `variant` allows. Every dialect implements this.
    #[allow(deprecated)]
    fn check_reply_as(&self, _: &Variant, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        self.check_reply(request, reply)
    }

    /// Cuts the spare bytes off a reply that fits. An HMI might take them for the start of the next.
    fn trim_reply(&self, _: &Variant, _request: &[u8], _reply: &mut Vec<u8>) {}

    /// Returns the least tolerance that `variant` lacks for a request, and its reply if there is one, to be sound.
    fn missing_tolerance(&self, _: &Variant, _request: &[u8], _reply: Option<&[u8]>) -> Option<Variant> {
        None
    }

    /// Whether only a device would send this. Answering it could start an exchange without end.
    fn is_reply_only(&self, _pdu: &[u8]) -> bool {
        false
    }

    /// Whether a reply must name the unit that was asked.
    fn repeats_unit(&self) -> bool {
        false
    }

    /// Whether a reply leaves open if the command is executed, as when a bridge has had no answer from its station.
    fn is_inconclusive(&self, _reply: &[u8]) -> bool {
        false
    }

    /// Whether a reply only says that the real one will follow.
    fn is_provisional(&self, _reply: &[u8]) -> bool {
        false
    }

    /// Returns the error that a reply reports, if any.
    fn error_code(&self, reply: &[u8]) -> Option<u16>;

    /// Returns the values in a fitting reply: a list for each read of `account`, as far as they are known.
    fn values_read(&self, account: &Account, reply: &[u8]) -> Vec<Vec<u16>>;

    /// Whether the device goes on sending what the request asks for.
    fn subscribes(&self, _request: &[u8]) -> bool {
        false
    }

    /// Returns the function with which every connection begins, if connections have state.
    fn opener(&self) -> Option<Function> {
        None
    }

    /// Whether a connection has state, so that it cannot be shared or silently replaced.
    fn is_stateful(&self) -> bool {
        self.opener().is_some()
    }

    /// Whether a bridge would pass a request for `unit` to all its stations.
    fn is_broadcast(&self, _unit: UnitId) -> bool {
        false
    }

    /// Returns a broadcast that no station obeys or answers.
    fn idle_broadcast(&self) -> &'static [u8] {
        &[]
    }

    crate::compat::superseded_dialect_methods!();
}
