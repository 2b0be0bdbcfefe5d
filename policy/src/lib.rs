//! The whitelist: who may act in which role, and what each role may do. All else is denied.
//!
//! A decision is three steps, each of which needs the result of the one before:
//! [`Policy::identify`], [`Acting::coarse`], [`Coarse::judge`]. [`Policy::admit`] and [`Admitted::fine`] take
//! those steps for several roles at once.

mod broken_limits;
mod compat;
mod coverage;
mod decide;
mod denial;
mod describe;
mod diff;
mod examine;
mod lifting;
mod limit;
mod lint;
mod load;
mod model;
mod objection;
mod points;
mod rate;
mod roles;
mod rule;
mod selector;
mod shadow;
mod state;
mod stop;

pub use decide::{Acting, Coarse, Granted, Origin, Pending, Verdict};
pub use denial::Denial;
pub use diff::Change;
pub use model::{Client, Grant, Mac, Policy, Role};
pub use objection::Objection;
pub use points::{CellError, DecimalMark, MAP_COLUMNS, Map, Maps, Point};
pub use rate::WriteRates;
pub use roles::{Admitted, Denied};
pub use selector::{Area, Functions, Reference};
pub use state::{Need, State};
pub use stop::Stop;
