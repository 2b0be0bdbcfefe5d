//! Public items that are superseded, and kept for programs written against an earlier release.

use std::time::Duration;

use protocols::Account;

use crate::decide::{Coarse, Granted};
use crate::denial::Denial;
use crate::rate::WriteRates;

impl Coarse<'_> {
    /// Runs the fine check on a request that has no others embedded.
    #[deprecated(note = "use `fine_with`")]
    pub fn fine(
        self,
        account: &Account,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Granted, Denial> {
        self.fine_with(account, &[], Some, meter)
    }
}
