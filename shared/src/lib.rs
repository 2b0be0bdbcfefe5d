//! The Modbus-S link, and all else that both gateways are built from.
//!
//! Nothing here touches a socket or a clock: a [`gateway::Gateway`] reaches the world only through
//! a [`host::Host`], so the same code runs in the daemons and on virtual time.

mod compat;
mod connections;
pub mod handshake;
mod hmi;
mod links;
mod reporting;
mod runtime;
mod settings;
mod wire;

pub use connections::{dialler, lobby};
pub use hmi::conversation;
pub use links::{link, patience, signer};
pub use reporting::{event, status};
pub use runtime::{gateway, host, listeners, timers, work};
pub use settings::{config, serial};
pub use wire::{advisory, batch, chain, channel, control, facts, frame, provenance, signal};
