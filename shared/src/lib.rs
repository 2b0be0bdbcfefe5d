//! The Modbus-S link, and all else that both gateways are built from.
//!
//! Nothing here touches a socket or a clock: a [`gateway::Gateway`] reaches the world only through
//! a [`host::Host`], so the same code runs in the daemons and on virtual time.

pub mod batch;
pub mod chain;
pub mod config;
pub mod control;
pub mod conversation;
pub mod event;
pub mod facts;
pub mod frame;
pub mod gateway;
pub mod handshake;
pub mod host;
pub mod link;
pub mod listeners;
pub mod notice;
mod pairing;
pub mod patience;
pub mod provenance;
pub mod serial;
pub mod signer;
pub mod status;
pub mod timers;
mod trial;
