//! An established link: its frames in order, its signatures and its time limits.

mod contexts;
mod ending;
pub mod link;
mod outbox;
pub mod patience;
pub mod signer;
mod trial;
mod turns;
mod window;
