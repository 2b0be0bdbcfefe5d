//! What a gateway tells of itself.

pub mod event;
pub mod status;
