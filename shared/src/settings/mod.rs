//! The settings that both gateways have.

pub mod config;
pub mod serial;
