//! Every reason for which the whitelist says no.

use std::net::IpAddr;

use files::Name;
use protocols::{Destination, Function, Level, Region, UnitId};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Denial {
    #[error("the policy has no such client")]
    Client,
    #[error("the client does not hold Level {0}")]
    Level(Level),
    #[error("source address {0} is not in the client's `from`")]
    Source(IpAddr),
    #[error("the neighbour table shows {0}, which is not the client's `mac`")]
    Mac(String),
    #[error("role {role} has no rule for device {device}")]
    Device { role: Name, device: Name },
    #[error("role {role} has no rule for unit {unit}")]
    Unit { role: Name, unit: UnitId },
    #[error("role {role} may not use function {function} ({})", function.describe())]
    Function { role: Name, function: Function },
    #[error("role {role} may not reach node {} of network {}; see `networks` and `nodes`", to.node, to.network)]
    Destination { role: Name, to: Destination },
    #[error("role {role} may not {} {region:#}", if *write { "write" } else { "read" })]
    Address { role: Name, region: Region, write: bool },
    #[error("the request's addresses cannot be known, and every rule of role {role} for it names addresses")]
    UnknownAddresses { role: Name },
    #[error("{value} for {region:#} is outside the limit of {bounds}")]
    Value { region: Region, value: String, bounds: String, line: usize },
    #[error("the request writes only part of the limited value at {region:#}")]
    PartialValue { region: Region, line: usize },
    #[error(
        "the limit on {region:#} cannot judge a write by mask, by bit or by copy, of another width, or to an unknown address"
    )]
    UncheckableValue { region: Region, line: usize },
    #[error("role {role} has used up its `write_rate` of {rate}")]
    Rate { role: Name, rate: String },
    #[error(
        "the request's data holds a request of its own, for unit {unit} with {request}, which a serial station could obey: {cause}. If no station does, set `bridge = false` for the device"
    )]
    Embedded { unit: UnitId, request: String, cause: String },
    #[error("the certificate names no role that is in the port's `roles`")]
    NoRole,
}

impl Denial {
    /// The name under which events and metrics count it.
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

    pub fn is_coarse(&self) -> bool {
        use Denial::{Client, Device, Level, Mac, NoRole, Source, Unit};
        matches!(self, Client | NoRole | Level(_) | Source(_) | Mac(_) | Device { .. } | Unit { .. })
    }

    /// The policy line of the limit that was broken.
    pub fn limit_line(&self) -> Option<usize> {
        match self {
            Self::Value { line, .. }
            | Self::PartialValue { line, .. }
            | Self::UncheckableValue { line, .. } => Some(*line),
            _ => None,
        }
    }
}
