//! Where a message ends: one codec for each framing.

pub(crate) mod ascii;
mod codec;
mod echo;
pub(crate) mod fins;
pub(crate) mod mbap;
pub(crate) mod rtu;
pub(crate) mod rtu_station;
pub(crate) mod tpkt;

pub use self::codec::{Codec, Decoder, Wiring};
pub use self::echo::{EchoFilter, EchoSetting, Piece};
