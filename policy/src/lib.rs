//! The whitelist: who may act in which role, and what each role may do. All else is denied.
//!
//! A decision is three steps, each of which needs the result of the one before:
//! [`Policy::identify`], [`Acting::coarse`], [`Coarse::fine_with`]. [`Policy::admit`] and [`Admitted::fine`] take
//! those steps for several roles at once.

mod compat;
mod coverage;
mod decide;
mod denial;
mod describe;
mod diff;
mod limit;
mod lint;
mod load;
mod model;
mod rate;
mod roles;
mod rule;
mod selector;
mod shadow;

pub use decide::{Acting, Coarse, Granted, Origin};
pub use denial::Denial;
pub use diff::Change;
pub use model::{Client, Grant, Mac, Policy, Role};
pub use rate::WriteRates;
pub use roles::{Admitted, Denied};
pub use selector::{Area, Functions, Reference};
