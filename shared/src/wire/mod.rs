//! The bytes on a link.

pub mod advisory;
pub mod batch;
pub mod chain;
pub mod channel;
pub mod control;
pub mod facts;
mod fault;
pub mod frame;
pub mod provenance;
pub mod signal;
