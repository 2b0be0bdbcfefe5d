//! The plant protocols: framing, strict parsing, and a neutral account of what a request does.
//!
//! Nothing here touches a socket or a clock. A [`Protocol`] picks a [`Dialect`], a [`Codec`] and a
//! [`Discipline`], and the gateways see nothing else of it.

mod account;
mod compat;
mod dialect;
mod fins;
mod framing;
mod function;
mod level;
mod message;
pub mod modbus;
mod operations;
mod protocol;
mod reader;
mod region;
mod s7;
mod variant;

pub use account::{Access, Account, Destination, Values};
#[allow(deprecated)]
pub use compat::{Echo, Heard, Witness};
pub use dialect::{Dialect, Embedded};
pub use framing::{Codec, Decoder, EchoFilter, EchoSetting, Piece, Wiring};
pub use function::{Function, Operation};
pub use level::{Level, LevelChoice};
pub use message::{Malformed, Message, Misfit, Refusal, Tag, UnitId};
pub use protocol::{Discipline, Protocol, Transport};
pub use region::{Region, Space};
pub use variant::Variant;
