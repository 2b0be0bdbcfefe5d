//! End to end, on the real programs. Ignored tests need outside programs, captures or root.
#![cfg(target_os = "linux")]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

mod support;

mod audit;
mod batches;
mod captures;
mod comings;
mod connections;
mod console;
mod control;
mod devices;
mod dialects;
mod docs;
mod echo;
mod failing_logs;
mod fairness;
mod files;
mod fins;
mod hidden;
mod hmis;
mod impatient_hmis;
mod investigation;
mod limits;
mod logs;
mod namespaces;
mod outages;
mod outcomes;
mod panels;
mod paper;
mod peers;
mod redundancy;
mod released;
mod reload;
mod review;
mod s7;
mod scada;
mod serial;
mod setup;
mod shared_reads;
mod site_changes;
mod slow;
mod soak;
mod tamper;
mod tls;
mod tokens;
mod transports;
mod truth;
mod visits;
mod whitelist;
