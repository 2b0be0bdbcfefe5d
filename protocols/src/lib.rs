//! The plant protocols: framing, strict parsing, and a neutral account of what a request does.
//!
//! Nothing here touches a socket or a clock. The gateways see a protocol only through
//! [`Dialect`] and [`Codec`].

mod account;
mod fins;
mod function;
pub mod modbus;
mod protocol;
mod reader;
mod region;
mod s7;

pub use account::{Access, Account, Destination, Values};
pub use function::{Function, Operation};
pub use protocol::{
    Codec, Decoder, Dialect, Level, Malformed, Message, Misfit, Protocol, Refusal, Tag, Transport, UnitId,
};
pub use region::{Region, Space};
