//! What passes between a gateway and one HMI.

pub mod conversation;
mod pairing;
