//! Stops: the writes that a limit's `writing` leaves out.

use protocols::Account;

use crate::Granted;
use crate::points::layout::{Layout, Raw, Written};

/// The points that a stop writes, each with its value.
pub struct Stop(Vec<(Layout, Raw)>);

impl Granted {
    /// Whether the request writes a value that a limit's `writing` leaves out, as a stop does.
    pub fn is_left_out(&self) -> bool {
        !self.left_out.is_empty()
    }

    /// Returns those values, if there are any.
    pub fn stop(&self) -> Option<Stop> {
        if self.is_left_out() { Some(Stop(self.left_out.clone())) } else { None }
    }
}

impl Stop {
    /// Whether another command to the same station may give one of the points another value.
    pub fn is_undone_by(&self, command: &Account) -> bool {
        let is_changed = |(layout, stopped): &(Layout, Raw)| {
            let mut accesses = command.accesses.iter().filter(|access| access.region.overlaps(layout.region));
            accesses.any(|access| match layout.written_by(access) {
                Written::Nothing => false,
                Written::Value(value) | Written::WithNeighbours(value) => value != *stopped,
                Written::Part | Written::Hidden => true,
            })
        };
        self.0.iter().any(is_changed)
    }
}
