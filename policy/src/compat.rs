//! Public items that are superseded, and kept for programs written against an earlier release.

use std::time::Duration;

use protocols::{Account, Embedded, UnitId};

use crate::decide::{Coarse, Granted, Verdict};
use crate::denial::Denial;
use crate::rate::WriteRates;
use crate::{Objection, State};

impl Coarse<'_> {
    /// Runs the fine check on a request that has no others embedded.
    #[deprecated(note = "use `judge`")]
    #[allow(deprecated)]
    pub fn fine(
        self,
        account: &Account,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Granted, Denial> {
        self.fine_with(account, &[], Some, meter)
    }

    /// Runs the fine check without the plant's state. A command that needs the state is refused.
    #[deprecated(note = "use `judge`")]
    pub fn fine_with(
        self,
        account: &Account,
        embedded: &[Embedded],
        known_as: impl Fn(UnitId) -> Option<UnitId>,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Granted, Denial> {
        let role = self.role();
        match self.judge(account, embedded, known_as, &State::default(), meter) {
            Ok(Verdict::Granted(granted)) => Ok(granted),
            Ok(Verdict::Pending(pending)) => Err(match pending.needs.first() {
                Some(need) => Denial::UncheckableValue { region: need.region, line: role.line },
                None => Denial::UnknownAddresses { role: role.name.clone() },
            }),
            Err(objection) => Err(objection.denial().clone()),
        }
    }
}

impl Granted {
    /// Returns the refusal that monitor mode set aside, if any.
    #[deprecated(note = "use `waived_objection`")]
    pub fn waived(&self) -> Option<&Denial> {
        self.waived_objection().map(Objection::denial)
    }
}
