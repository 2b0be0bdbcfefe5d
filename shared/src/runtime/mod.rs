//! The line between a gateway and the world that runs it.

pub mod gateway;
pub mod host;
pub mod listeners;
pub mod timers;
pub mod work;
