//! An established link: its frames in order, its signatures and its time limits.

pub mod link;
pub mod patience;
pub mod signer;
mod trial;
