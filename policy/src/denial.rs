//! Every reason for which the whitelist says no.

use std::net::IpAddr;

use files::Name;
use protocols::{Destination, Function, Level, Region, UnitId};

/// Why the whitelist refuses a request.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Denial {
    /// The policy has no such client or role.
    #[error("the policy has no such client")]
    Client,
    /// The client does not hold the Level.
    #[error("the client does not hold Level {0}")]
    Level(Level),
    /// The link comes from an address outside the client's `from`.
    #[error("source address {0} is not in the client's `from`")]
    Source(IpAddr),
    /// The link comes from a MAC address outside the client's `mac`.
    #[error("the neighbour table shows {0}, which is not the client's `mac`")]
    Mac(String),
    /// The role has no rule for the device.
    #[error("role {role} has no rule for device {device}")]
    Device {
        /// The role that the request acts in.
        role: Name,
        /// The device that it is for.
        device: Name,
    },
    /// The role has no rule for the unit.
    #[error("role {role} has no rule for unit {unit}")]
    Unit {
        /// The role that the request acts in.
        role: Name,
        /// The unit that it is for.
        unit: UnitId,
    },
    /// No rule of the role grants the function.
    #[error("role {role} may not use function {function} ({})", function.describe())]
    Function {
        /// The role that the request acts in.
        role: Name,
        /// The function that it asks for.
        function: Function,
    },
    /// No rule of the role lets the device relay to that node.
    #[error("role {role} may not reach node {} of network {}; see `networks` and `nodes`", to.node, to.network)]
    Destination {
        /// The role that the request acts in.
        role: Name,
        /// The node that it is addressed to.
        to: Destination,
    },
    /// The role's rules do not cover an address.
    #[error("role {role} may not {} {region:#}", if *write { "write" } else { "read" })]
    Address {
        /// The role that the request acts in.
        role: Name,
        /// The first address that is not covered.
        region: Region,
        /// Whether it would be written.
        write: bool,
    },
    /// The request's addresses cannot be known, and the role's rules name addresses.
    #[error("the request's addresses cannot be known, and every rule of role {role} for it names addresses")]
    UnknownAddresses {
        /// The role that the request acts in.
        role: Name,
    },
    /// A value is outside its limit.
    #[error("{value} for {region:#} is outside the limit of {bounds}")]
    Value {
        /// Where the value lies.
        region: Region,
        /// The value, as the limit's type reads it.
        value: String,
        /// The values that the limit allows, in words.
        bounds: String,
        /// The limit's line in the policy.
        line: usize,
    },
    /// The request writes only part of a limited value.
    #[error("the request writes only part of the limited value at {region:#}")]
    PartialValue {
        /// Where the value lies.
        region: Region,
        /// The limit's line in the policy.
        line: usize,
    },
    /// The request may change a limited value, and does not tell what to.
    #[error(
        "the limit on {region:#} cannot judge a write by mask, by bit or by copy, of another width, or to an unknown address"
    )]
    UncheckableValue {
        /// Where the value lies.
        region: Region,
        /// The limit's line in the policy.
        line: usize,
    },
    /// The role has used up its `write_rate`.
    #[error("role {role} has used up its `write_rate` of {rate}")]
    Rate {
        /// The role that the request acts in.
        role: Name,
        /// Its cap, in words.
        rate: String,
    },
    /// The request's data holds another request, which is not allowed.
    #[error(
        "the request's data holds a request of its own, for unit {unit} with {request}, which a serial station could obey: {cause}. If no station does, set `bridge = false` for the device"
    )]
    Embedded {
        /// The unit that the inner request addresses.
        unit: UnitId,
        /// The inner request, in words.
        request: String,
        /// Why it is not allowed.
        cause: String,
    },
    /// A TLS client's certificate names no role that its port takes.
    #[error("the certificate names no role that is in the port's `roles`")]
    NoRole,
}

impl Denial {
    /// Returns the name under which events and metrics count it.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Level(_) => "level",
            Self::Source(_) => "source",
            Self::Mac(_) => "mac",
            Self::Device { .. } => "device",
            Self::Unit { .. } => "unit",
            Self::Function { .. } => "function",
            Self::Destination { .. } => "destination",
            Self::Address { .. } | Self::UnknownAddresses { .. } => "address",
            Self::Value { .. } | Self::PartialValue { .. } | Self::UncheckableValue { .. } => "value",
            Self::Rate { .. } => "rate",
            Self::Embedded { .. } => "embedded",
            Self::NoRole => "role",
        }
    }

    /// Whether it is the coarse check that refuses, and not the fine one.
    pub fn is_coarse(&self) -> bool {
        use Denial::{Client, Device, Level, Mac, NoRole, Source, Unit};
        matches!(self, Client | NoRole | Level(_) | Source(_) | Mac(_) | Device { .. } | Unit { .. })
    }

    /// Returns the policy line of the limit that was broken, if one was.
    pub fn limit_line(&self) -> Option<usize> {
        match self {
            Self::Value { line, .. }
            | Self::PartialValue { line, .. }
            | Self::UncheckableValue { line, .. } => Some(*line),
            _ => None,
        }
    }
}
