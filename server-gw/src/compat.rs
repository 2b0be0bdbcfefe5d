//! Public items that are superseded, and kept for programs written against an earlier release.

/// The audit log's reader, which has moved to the `audit` crate.
#[deprecated(note = "use the `audit` crate")]
pub mod audit {
    pub use ::audit::{Summary, Trust, Verifier};
}
