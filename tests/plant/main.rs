//! End to end, on the real programs. Ignored tests need outside programs, captures or root.
#![cfg(target_os = "linux")]
#![allow(
    unreachable_pub,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

mod support;

mod allow;
mod audit;
mod audit_queries;
mod batches;
mod captures;
mod changing_rights;
mod channels;
mod connections;
mod console;
mod control_channel;
mod daily_work;
mod devices;
mod dialects;
mod docs;
mod doctor;
mod doubtful_state;
mod echo;
mod embedded_requests;
mod failing_logs;
mod fairness;
mod fins;
mod hmi_disconnects;
mod hmis;
mod impatient_hmis;
mod limits;
mod logs;
mod namespaces;
mod node_red;
mod operator_files;
mod outages;
mod outside_peers;
mod paper_and_demo;
mod points;
mod policy_commands;
mod process_rules;
mod queued_commands;
mod recovery;
mod redundancy;
mod refusals;
mod released;
mod reload;
mod s7;
mod serial;
mod serial_masters;
mod setup;
mod shared_reads;
mod site_changes;
mod sites;
mod slow_lines;
mod soak;
mod status;
mod status_registers;
mod stops;
mod tamper;
mod timed_roles;
mod tls;
mod tokens;
mod transports;
mod undo;
mod whitelist;
