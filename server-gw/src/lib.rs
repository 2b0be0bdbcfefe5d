//! The gateway on the PLC side: takes links, checks every request, and forwards what passes.
//!
//! The checks are in `checks.rs`, in order.

mod alerts;
mod calls;
mod checks;
mod compat;
mod config;
mod device;
mod dispatch;
mod gateway;
mod grants;
mod recorder;
mod request;
mod session;
mod whitelist;

#[allow(deprecated)]
pub use compat::audit;
pub use config::{Device, check_against_devices, load_devices};
pub use gateway::ServerGateway;
pub use session::certificate::Holder;
pub use whitelist::Whitelist;
