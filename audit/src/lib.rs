//! The audit log: its format, its writer, and the readers that verify and show it.
//!
//! A line is vouched for by its own signature, or by its hash in the `covers` of a signed line. So a
//! signature never extends to anything that the gateway merely found in the file.

mod batch;
mod chain;
mod compat;
mod history;
mod lines;
mod log_file;
mod proof;
mod record;
#[doc(hidden)]
pub mod recovery;
mod remarks;
mod request;
mod server_keys;
mod succession;
mod trust;
mod verify;
mod witness;
mod writer;

pub use batch::{Batch, Entry, InForce, Rules, Settings, Written};
pub use history::{History, Row};
pub use record::{Body, Outcome, Record};
pub use request::{Asked, RequestRecord, Signed};
pub use trust::{Summary, Trust};
pub use verify::Verifier;
pub use writer::Writer;
