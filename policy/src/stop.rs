//! Stops: the writes that a limit's `writing` leaves out.

use protocols::Account;

use crate::Granted;
use crate::points::layout::{Layout, Raw, Written};

impl Granted {
    /// Whether the request writes a value that a limit's `writing` leaves out, as a stop does.
    pub fn is_left_out(&self) -> bool {
        !self.left_out.is_empty()
    }

    /// Whether another command to the same station may give one of those points another value.
    pub fn is_undone_by(&self, command: &Account) -> bool {
        let is_changed = |(layout, stopped): &(Layout, Raw)| {
            let mut accesses = command.accesses.iter().filter(|access| access.region.overlaps(layout.region));
            accesses.any(|access| match layout.written_by(access) {
                Written::Nothing => false,
                Written::Value(value) | Written::WithNeighbours(value) => value != *stopped,
                Written::Part | Written::Hidden => true,
            })
        };
        self.left_out.iter().any(is_changed)
    }
}
