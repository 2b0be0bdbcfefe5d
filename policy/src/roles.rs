//! A request that may act in any of several roles. It passes if one of them allows the whole of it.

use files::Name;
use protocols::{Level, LevelChoice, UnitId};

use crate::{Coarse, Denial, Granted, Objection, Origin, Pending, Policy, Verdict};

/// Proof that at least one of the sender's roles has passed the coarse check.
pub struct Admitted<'a>(Vec<Coarse<'a>>);

/// A refusal, and the role whose it is. Of several roles it is the one that came nearest to allowing the request.
#[derive(Debug, Clone, PartialEq)]
pub struct Denied {
    /// The role's Level.
    pub level: Level,
    /// Why the role does not allow the request.
    pub objection: Objection,
}

impl Policy {
    /// Returns the Levels in which a client's request is judged. It states one, on a route that has made `choice`.
    pub fn levels_for(&self, client: &Name, choice: LevelChoice, stated: Level) -> Vec<Level> {
        match self.client(client) {
            Some(client) => choice.candidates(stated, client.roles.keys().copied()),
            None => vec![stated],
        }
    }

    /// Identifies a client in each of `levels`, and runs the coarse check for each.
    pub fn admit<'a>(
        &'a self,
        client: &Name,
        levels: &[Level],
        origin: Origin,
        device: &'a Name,
        unit: UnitId,
    ) -> Result<Admitted<'a>, Denied> {
        let mut passed = Vec::new();
        let mut nearest = Denied::no_role();
        for &level in levels {
            match self.identify(client, level, origin).and_then(|acting| acting.coarse(device, unit)) {
                Ok(coarse) => passed.push(coarse),
                Err(denial) => nearest.take_if_nearer(level, denial.into()),
            }
        }
        if passed.is_empty() { Err(nearest) } else { Ok(Admitted(passed)) }
    }
}

impl<'a> From<Coarse<'a>> for Admitted<'a> {
    fn from(coarse: Coarse<'a>) -> Self {
        Self(vec![coarse])
    }
}

impl<'a> Admitted<'a> {
    /// Runs `fine` for each role, lowest Level first, until one allows the request. The plant's state is asked for only
    /// if none does without it, and monitor mode lets the request through only if none does with it.
    pub fn fine(
        self,
        mut fine: impl FnMut(Coarse<'a>) -> Result<Verdict, Objection>,
    ) -> Result<Verdict, Denied> {
        let mut waived = None;
        let mut pending: Option<Pending> = None;
        let mut nearest = Denied::no_role();
        for coarse in self.0 {
            let level = coarse.role().level;
            match fine(coarse) {
                Ok(Verdict::Granted(granted)) if granted.waived_objection().is_some() => {
                    let progress = |granted: &Granted| granted.waived_objection().map(checks_passed);
                    if waived.as_ref().is_none_or(|other| progress(&granted) >= progress(other)) {
                        waived = Some(granted);
                    }
                }
                Ok(granted @ Verdict::Granted(_)) => return Ok(granted),
                // The next role's needs are read only if this one then refuses.
                Ok(Verdict::Pending(needs)) => pending = pending.or(Some(needs)),
                Err(objection) => nearest.take_if_nearer(level, objection),
            }
        }
        pending.map(Verdict::Pending).or(waived.map(Verdict::Granted)).ok_or(nearest)
    }
}

impl Denied {
    fn no_role() -> Self {
        Self { level: Level(0), objection: Denial::Client.into() }
    }

    fn take_if_nearer(&mut self, level: Level, objection: Objection) {
        if checks_passed(&objection) >= checks_passed(&self.objection) {
            *self = Self { level, objection };
        }
    }
}

/// Returns how many checks a request has passed before the one that refuses it.
fn checks_passed(objection: &Objection) -> u8 {
    match objection.denial() {
        _ if objection.is_unreadable() => 11,
        _ if objection.process_rule().is_some() => 10,
        Denial::Client | Denial::NoRole | Denial::Level(_) => 0,
        Denial::Source(_) | Denial::Mac(_) => 1,
        Denial::Device { .. } => 2,
        Denial::Unit { .. } => 3,
        Denial::Function { .. } => 4,
        Denial::Destination { .. } => 5,
        Denial::Address { .. } | Denial::UnknownAddresses { .. } => 6,
        Denial::Value { .. } | Denial::PartialValue { .. } | Denial::UncheckableValue { .. } => 7,
        Denial::Embedded { .. } => 8,
        Denial::Rate { .. } => 9,
    }
}
