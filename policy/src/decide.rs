//! The coarse and the fine decision.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::{Access, Account, Embedded, Function, Level, Region, UnitId, Variant};

use crate::coverage::Coverage;
use crate::limit::Limit;
use crate::rule::Target;
use crate::selector::{ByteSet, named_writers};
use crate::{Client, Denial, Mac, Policy, Role, WriteRates, limit};

/// Where a request comes from.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    /// The sender's IP address.
    pub address: IpAddr,
    /// Its MAC address, if the neighbour table has one.
    pub mac: Option<Mac>,
}

/// Proof that the sender holds the role.
pub struct Acting<'a>(&'a Role);

/// Proof that the role may reach the device and unit, or is only monitored.
pub struct Coarse<'a> {
    role: &'a Role,
    device: &'a Name,
    unit: UnitId,
    variant: &'a Variant,
    waived: Option<Denial>,
}

/// Proof that the request may go to the device.
pub struct Granted {
    role: Name,
    level: Level,
    waived: Option<Denial>,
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
    pub fn waived(&self) -> Option<&Denial> {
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
        Ok(Acting(role))
    }

    /// Takes on a role for a sender who has proved it some other way, such as by a certificate.
    pub fn assume(&self, role: &Name) -> Result<Acting<'_>, Denial> {
        self.role(role).map(Acting).ok_or(Denial::Client)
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

    /// Whether the role's writes are capped.
    pub fn has_write_rate(&self) -> bool {
        self.write_rate.is_some()
    }

    /// Applies the role's mode to a verdict. In monitor mode a denial is returned as one that was waived.
    fn enforce(&self, verdict: Result<(), Denial>) -> Result<Option<Denial>, Denial> {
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
        self.0
    }

    /// Runs the coarse check: whether the role has any rule for this device and unit.
    pub fn coarse(self, device: &'a Name, unit: UnitId) -> Result<Coarse<'a>, Denial> {
        let role = self.0;
        let verdict = match role.index.units(device) {
            units if units.contains(unit.0) => Ok(()),
            units if units == ByteSet::default() => {
                Err(Denial::Device { role: role.name.clone(), device: device.clone() })
            }
            _ => Err(Denial::Unit { role: role.name.clone(), unit }),
        };
        Ok(Coarse { role, device, unit, variant: &STRICT, waived: role.enforce(verdict)? })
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

    /// Runs the fine check: the request's function, addresses and values, and the role's rate.
    ///
    /// `embedded` are the requests that stand inside this one, and `known_as` gives the policy's name for each of
    /// their units. `meter` counts a write towards the role's cap; pass `None` for a request that has been counted.
    pub fn fine_with(
        self,
        account: &Account,
        embedded: &[Embedded],
        known_as: impl Fn(UnitId) -> Option<UnitId>,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Granted, Denial> {
        let waived = match self.waived {
            Some(denial) => Some(denial),
            None => self.role.enforce(self.check_all(account, embedded, known_as, meter))?,
        };
        Ok(Granted { role: self.role.name.clone(), level: self.role.level, waived })
    }

    fn check_all(
        &self,
        account: &Account,
        embedded: &[Embedded],
        known_as: impl Fn(UnitId) -> Option<UnitId>,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<(), Denial> {
        self.check_rules(account)?;
        self.check_limits(account)?;
        for inner in embedded {
            self.check_embedded(account, inner, &known_as)?;
        }
        let Some((rates, now)) = meter else { return Ok(()) };
        self.check_rate(account, rates, now)?;
        for inner in embedded.iter().filter(|inner| inner.is_whole) {
            self.check_rate(&inner.account, rates, now)?;
        }
        Ok(())
    }

    /// Judges a request that stands inside another.
    ///
    /// A read is neither audited nor always signed, so it may hold nothing. A command may hold a read,
    /// since what that brings reaches nobody. What is not whole is left to die on a silent line.
    fn check_embedded(
        &self,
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
                let verdict =
                    coarse.check_rules(&inner.account).and_then(|()| coarse.check_limits(&inner.account));
                verdict.map_err(|denial| denial.to_string())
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

    fn check_limits(&self, account: &Account) -> Result<(), Denial> {
        for write in account.accesses.iter().filter(|access| access.written.is_some()) {
            for limit in limit::touched(&self.role.limits, write.region) {
                if limit.applies_to(self.device, self.unit) && !limit.ends_before(write.region, self.variant)
                {
                    limit.check(write)?;
                }
            }
        }
        if account.complete || account.is_pure_read() {
            return Ok(());
        }
        // A write to an address that is not understood may reach any.
        let is_exposed = |limit: &&Limit| {
            named_writers(limit.region.space).any(|writer| writer == account.function)
                && limit.applies_to(self.device, self.unit)
        };
        match self.role.limits.iter().find(is_exposed) {
            Some(limit) => Err(Denial::UncheckableValue { region: limit.region, line: limit.line }),
            None => Ok(()),
        }
    }

    fn check_rate(&self, account: &Account, rates: &mut WriteRates, now: Duration) -> Result<(), Denial> {
        let Some(rate) = self.role.write_rate else { return Ok(()) };
        if account.is_pure_read() || rates.admit(&self.role.name, rate, now) {
            return Ok(());
        }
        Err(Denial::Rate { role: self.role.name.clone(), rate: rate.to_string() })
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
