//! Connections between gateways before they are links: dialling them, and taking them from strangers.

pub mod dialler;
pub mod lobby;
