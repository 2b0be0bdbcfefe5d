//! The gateway on the HMI side: takes plain requests, and carries them over a link for each route.

mod board;
mod bus;
mod config;
mod connector;
mod gateway;
mod hmi;
mod serial_ports;
mod uplink;

pub use gateway::ClientGateway;
