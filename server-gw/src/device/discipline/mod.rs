//! Which reply answers what, and what a time-out or a stray byte means: one type for each way.

mod by_id;
mod by_order;
mod by_turn;
mod context;
mod flight;
mod own_connection;
mod wire;

use std::time::Duration;

use protocols::UnitId;

use self::by_id::ById;
use self::by_order::ByOrder;
use self::by_turn::ByTurn;
pub(super) use self::context::{Context, Reset};
pub(super) use self::flight::{Flight, Unfinished};
use self::own_connection::OwnConnection;
pub(super) use self::wire::Wire;
use super::job::Job;
use crate::checks::Sendable;
use crate::config::{Device, MatchBy};
use crate::request::HmiId;

/// One way of pairing replies with requests. It outlives a connection, because a late reply can too.
pub(super) trait Discipline {
    /// Notes that a new connection is open.
    fn connected(&mut self, _: &mut Context<'_>) {}

    /// Returns the requests that have been sent and have no outcome yet.
    fn flights(&mut self) -> Box<dyn Iterator<Item = &mut Flight> + '_>;

    /// Returns how many those are.
    fn in_flight(&self) -> usize;

    /// Whether another request may be sent now.
    fn has_room(&self, context: &Context<'_>) -> bool;

    /// Whether this request must wait although there is room.
    fn holds_back(&self, _: &Context<'_>, _: UnitId, _: &Job) -> bool {
        false
    }

    /// Sends a request. It hands the job back if something else had to be sent first.
    fn send(&mut self, context: &mut Context<'_>, unit: UnitId, job: Job, _: Sendable) -> Option<Job>;

    /// Takes bytes from the device.
    fn receive(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Result<(), Reset>;

    /// Ends what is overdue.
    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), Reset>;

    /// Returns when something will next be overdue.
    fn next_timeout(&self, context: &Context<'_>) -> Option<Duration>;

    /// Gives up all that is in flight, because the connection ends.
    fn disconnected(&mut self, context: &mut Context<'_>);
}

pub(super) fn for_device(device: &Device, owner: Option<HmiId>) -> Box<dyn Discipline> {
    match (device.protocol.discipline(), device.match_by) {
        (protocols::Discipline::ById, MatchBy::Id) => Box::new(ById::default()),
        (protocols::Discipline::ById, MatchBy::Order) => Box::new(ByOrder::default()),
        (protocols::Discipline::ByTurn, _) => Box::new(ByTurn::new(device)),
        (protocols::Discipline::OwnConnection, _) => Box::new(OwnConnection::new(owner)),
    }
}
