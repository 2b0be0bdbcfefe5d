//! The coarse and the fine decision.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::{Access, Account, Embedded, Function, Level, Region, UnitId, Values, Variant};

use crate::coverage::Coverage;
use crate::examine::{Examination, Findings};
use crate::points::layout::{Layout, Raw};
use crate::rate::Receipt;
use crate::rule::Target;
use crate::selector::{ByteSet, Reference};
use crate::{Client, Denial, Mac, Need, Objection, Policy, Role, State, WriteRates};

/// Where a request comes from.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    /// The sender's IP address.
    pub address: IpAddr,
    /// Its MAC address, if the neighbour table has one.
    pub mac: Option<Mac>,
}

/// Proof that the sender holds the role.
pub struct Acting<'a> {
    role: &'a Role,
    /// The client, or the role's own name for the holder of a certificate.
    sender: &'a Name,
}

/// Proof that the role may reach the device and unit, or is only monitored.
pub struct Coarse<'a> {
    role: &'a Role,
    sender: &'a Name,
    device: &'a Name,
    unit: UnitId,
    variant: &'a Variant,
    waived: Option<Denial>,
}

/// Proof that the request may go to the device.
pub struct Granted {
    role: Name,
    level: Level,
    waived: Option<Objection>,
    pub(crate) left_out: Vec<(Layout, Raw)>,
    pub(crate) receipt: Option<Receipt>,
}

/// A command that can be judged only when some of the plant's state has been read.
#[non_exhaustive]
pub struct Pending {
    /// The Level of a role that may allow it.
    pub level: Level,
    /// What must be read.
    pub needs: BTreeSet<Need>,
}

/// What the fine check says of a request that it does not refuse.
pub enum Verdict {
    /// The request may go to the device.
    Granted(Granted),
    /// The request must be judged again, with the values that it needs.
    Pending(Pending),
}

impl Granted {
    /// Returns the role that allows the request.
    pub fn role(&self) -> &Name {
        &self.role
    }

    /// Returns that role's Level.
    pub fn level(&self) -> Level {
        self.level
    }

    /// Returns the refusal that monitor mode set aside, if any.
    pub fn waived_objection(&self) -> Option<&Objection> {
        self.waived.as_ref()
    }
}

/// What a device is taken to be, unless the caller knows its settings.
static STRICT: Variant = Variant::STRICT;

impl Policy {
    /// Checks that a client holds a Level, and that it asks from where it may.
    ///
    /// Monitor mode does not relax this, or any client could claim a monitored Level.
    pub fn identify(&self, client: &Name, level: Level, origin: Origin) -> Result<Acting<'_>, Denial> {
        let client = self.client(client).ok_or(Denial::Client)?;
        let role = client.roles.get(&level).and_then(|role| self.role(role)).ok_or(Denial::Level(level))?;
        client.check_origin(origin)?;
        Ok(Acting { role, sender: &client.name })
    }

    /// Takes on a role for a sender who has proved it some other way, such as by a certificate.
    pub fn assume(&self, role: &Name) -> Result<Acting<'_>, Denial> {
        self.role(role).map(|role| Acting { role, sender: &role.name }).ok_or(Denial::Client)
    }
}

impl Client {
    /// Checks an origin against the client's `from` and `mac`.
    pub fn check_origin(&self, origin: Origin) -> Result<(), Denial> {
        if let Some(from) = &self.from
            && !from.iter().any(|network| network.contains(origin.address))
        {
            return Err(Denial::Source(origin.address));
        }
        if let Some(macs) = &self.macs
            && origin.mac.is_none_or(|mac| !macs.contains(&mac))
        {
            return Err(Denial::Mac(origin.mac.map_or("no entry".to_owned(), |mac| mac.to_string())));
        }
        Ok(())
    }
}

impl Role {
    /// Whether the coarse check lets its requests for this unit pass.
    pub fn reaches(&self, device: &Name, unit: UnitId) -> bool {
        self.monitored || self.index.units(device).contains(unit.0)
    }

    /// Whether any of the role's writes are capped.
    pub fn has_write_rate(&self) -> bool {
        let mut limits = self.common.limits.iter().chain(self.limits.iter());
        self.write_rate.is_some() || limits.any(|limit| limit.write_rate.is_some())
    }

    /// Applies the role's mode to a verdict. In monitor mode a denial is returned as one that was waived.
    fn enforce<E>(&self, verdict: Result<(), E>) -> Result<Option<E>, E> {
        match verdict {
            Ok(()) => Ok(None),
            Err(denial) if self.monitored => Ok(Some(denial)),
            Err(denial) => Err(denial),
        }
    }
}

impl<'a> Acting<'a> {
    /// Returns the role.
    pub fn role(&self) -> &'a Role {
        self.role
    }

    /// Runs the coarse check: whether the role has any rule for this device and unit.
    pub fn coarse(self, device: &'a Name, unit: UnitId) -> Result<Coarse<'a>, Denial> {
        let Self { role, sender } = self;
        let verdict = match role.index.units(device) {
            units if units.contains(unit.0) => Ok(()),
            units if units == ByteSet::default() => {
                Err(Denial::Device { role: role.name.clone(), device: device.clone() })
            }
            _ => Err(Denial::Unit { role: role.name.clone(), unit }),
        };
        Ok(Coarse { role, sender, device, unit, variant: &STRICT, waived: role.enforce(verdict)? })
    }
}

impl<'a> Coarse<'a> {
    /// Returns the role.
    pub fn role(&self) -> &'a Role {
        self.role
    }

    /// Tells the fine check how the device departs from the specification, such as which registers are wide.
    #[must_use]
    pub fn on_variant(self, variant: &'a Variant) -> Self {
        Self { variant, ..self }
    }

    /// Runs the fine check: the request's function, addresses and values, the plant's state, and the caps.
    ///
    /// `embedded` are the requests that stand inside this one, and `known_as` gives the policy's name for each of
    /// their units. `meter` counts a granted write towards the caps; with `None`, no cap is checked.
    pub fn judge(
        self,
        account: &Account,
        embedded: &[Embedded],
        known_as: impl Fn(UnitId) -> Option<UnitId>,
        state: &State,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Verdict, Objection> {
        let Self { role, sender, device, variant, .. } = self;
        let counted = meter.as_ref().map(|(rates, now)| (&**rates, *now));
        let mut examination =
            Examination { role, sender, device, variant, state, counted, found: Findings::default() };
        let checked = match &self.waived {
            Some(denial) => Err(denial.clone().into()),
            None => self.check_all(&mut examination, account, embedded, known_as),
        };
        let waived = role.enforce(checked.map_err(|objection| self.in_plant_words(objection, account)))?;
        let Findings { needs, charges, left_out, .. } = examination.found;
        if waived.is_none() && !needs.is_empty() {
            return Ok(Verdict::Pending(Pending { level: role.level, needs }));
        }
        let receipt = match (&waived, meter) {
            (None, Some((rates, now))) => Some(rates.count(charges, now)),
            _ => None,
        };
        Ok(Verdict::Granted(Granted {
            role: role.name.clone(),
            level: role.level,
            waived,
            left_out,
            receipt,
        }))
    }

    fn check_all(
        &self,
        examination: &mut Examination<'_>,
        account: &Account,
        embedded: &[Embedded],
        known_as: impl Fn(UnitId) -> Option<UnitId>,
    ) -> Result<(), Objection> {
        self.check_one(examination, account)?;
        for inner in embedded {
            self.check_embedded(examination, account, inner, &known_as)?;
        }
        examination.check_role(self.unit, account)?;
        for inner in embedded.iter().filter(|inner| inner.is_whole) {
            examination.check_role(known_as(inner.unit).unwrap_or(self.unit), &inner.account)?;
        }
        Ok(())
    }

    fn check_one(&self, examination: &mut Examination<'_>, account: &Account) -> Result<(), Objection> {
        self.check_rules(account)?;
        for write in account.accesses.iter().filter(|access| access.written.is_some()) {
            self.check_parts(examination, account, write)?;
        }
        examination.check_limits(self.unit, account)
    }

    /// Checks a write to addresses of which the rules' points grant only a part.
    fn check_parts(
        &self,
        examination: &mut Examination<'_>,
        account: &Account,
        write: &Access,
    ) -> Result<(), Objection> {
        let rules = || {
            let target = self.target(account.function, account);
            self.role.rules.iter().filter(move |rule| rule.applies_to(&target))
        };
        let cell = |address: u32| Region { first: address, last: address, ..write.region };
        for &split in self.role.split_cells.range(cell(write.region.first)..=cell(write.region.last)) {
            let granted = rules().fold(0, |bits, rule| bits | rule.bits_of(split));
            examination.check_other_bits(self.unit, write, split, granted)?;
        }
        if matches!(write.written, Some(Values::Wide { .. }))
            && self.role.common.maps.of(self.device).is_some()
        {
            let mut cells = (write.region.first..=write.region.last).map(cell);
            if let Some(region) = cells.find(|cell| !rules().any(|rule| rule.names_wide(*cell))) {
                return Err(Denial::Address { role: self.role.name.clone(), region, write: true }.into());
            }
        }
        Ok(())
    }

    /// Adds the points' names and the manual's reference to an objection, and the station if that is the cause.
    fn in_plant_words(&self, objection: Objection, account: &Account) -> Objection {
        if objection.has_words() {
            return objection;
        }
        let mut words = objection.to_string();
        if let Denial::Address { region, .. } = objection.denial()
            && let Some(reference) = Reference::text(*region)
        {
            words = format!("{words} ({reference})");
        }
        if let Denial::Function { function, .. } = objection.denial()
            && self.role.rules.iter().any(|rule| rule.has_function(*function))
        {
            words = format!("{words} on unit {} of {}", self.unit.0, self.device);
        }
        if let Some(deed) = self.role.common.maps.tell(self.device, self.unit, account) {
            words = format!("{} tried to {deed}; {words}", self.sender);
        }
        objection.worded(words)
    }

    /// Judges a request that stands inside another.
    ///
    /// A read is neither audited nor always signed, so it may hold nothing. A command may hold a read,
    /// since what that brings reaches nobody. What is not whole is left to die on a silent line.
    fn check_embedded(
        &self,
        examination: &mut Examination<'_>,
        outer: &Account,
        inner: &Embedded,
        known_as: impl Fn(UnitId) -> Option<UnitId>,
    ) -> Result<(), Denial> {
        let verdict = match known_as(inner.unit) {
            _ if outer.is_pure_read() => Err("a read may hold none".to_owned()),
            _ if !inner.is_whole => Ok(()),
            _ if inner.account.is_pure_read() => Ok(()),
            None => Err("the unit is not in the device's `unit_map`".to_owned()),
            Some(unit) => {
                let coarse = Coarse { unit, waived: None, ..*self };
                coarse.check_one(examination, &inner.account).map_err(|objection| objection.to_string())
            }
        };
        let function = inner.account.function;
        verdict.map_err(|cause| Denial::Embedded {
            unit: inner.unit,
            request: format!("function {function}"),
            cause,
        })
    }

    /// Returns the lines of the rules that apply to the request and cover some of it.
    pub fn rule_lines(&self, account: &Account) -> Vec<usize> {
        let uses = |rule: &&crate::rule::Rule| {
            let applies = |function| rule.applies_to(&self.target(function, account));
            let names = |access: &Access| {
                rule.regions
                    .as_ref()
                    .is_none_or(|regions| regions.iter().any(|region| region.overlaps(access.region)))
            };
            let covers = |access: &Access| {
                names(access) && (applies(account.function) || access.also_granted_by.is_some_and(applies))
            };
            account.accesses.iter().any(covers) || account.accesses.is_empty() && applies(account.function)
        };
        self.role.rules.iter().filter(uses).map(|rule| rule.line).collect()
    }

    fn target(&self, function: Function, account: &Account) -> Target {
        Target { device: self.device.clone(), unit: self.unit, function, destination: account.destination }
    }

    fn check_rules(&self, account: &Account) -> Result<(), Denial> {
        let role = &self.role.name;
        let target = self.target(account.function, account);
        let own = self.coverage(&target);
        match *own {
            Coverage::Everything => return Ok(()),
            Coverage::Regions(_) if account.complete => {}
            Coverage::Regions(_) => return Err(Denial::UnknownAddresses { role: role.clone() }),
            Coverage::Nothing => return Err(self.explain_missing_rule(target)),
        }
        for access in &account.accesses {
            let other = access.also_granted_by.map(|other| self.coverage(&self.target(other, account)));
            if let Some(region) = first_uncovered(access.region, &own, other.as_deref()) {
                return Err(Denial::Address { role: role.clone(), region, write: access.written.is_some() });
            }
        }
        Ok(())
    }

    fn coverage(&self, target: &Target) -> Arc<Coverage> {
        self.role.index.coverage(&self.role.rules, target)
    }

    /// Says why no rule applies to a target: because of its destination, or else of its function.
    fn explain_missing_rule(&self, target: Target) -> Denial {
        let role = self.role.name.clone();
        let function = target.function;
        if let Some(to) = target.destination
            && *self.coverage(&Target { destination: None, ..target }) != Coverage::Nothing
        {
            return Denial::Destination { role, to };
        }
        Denial::Function { role, function }
    }
}

/// Returns the first address of `region` that neither coverage holds.
fn first_uncovered(region: Region, own: &Coverage, other: Option<&Coverage>) -> Option<Region> {
    let mut rest = region;
    loop {
        let reach_of_other = other.and_then(|other| other.reach(rest));
        match own.reach(rest).max(reach_of_other) {
            Some(end) if end >= rest.last => return None,
            Some(end) => rest.first = end + 1,
            None => return Some(Region { last: rest.first, ..rest }),
        }
    }
}
