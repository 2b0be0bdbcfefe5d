//! The gateway on the HMI side: takes plain requests, and carries each route's over a channel of its site's link.

mod board;
mod bus;
mod config;
mod established;
mod gateway;
mod hmi;
mod serial_ports;
mod sites;
mod status_routes;
mod uplink;

pub use gateway::ClientGateway;
