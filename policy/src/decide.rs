//! The coarse and the fine decision.

use std::net::IpAddr;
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
    pub address: IpAddr,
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
    waived: Option<Denial>,
}

impl Granted {
    /// The refusal that monitor mode set aside.
    pub fn waived(&self) -> Option<&Denial> {
        self.waived.as_ref()
    }
}

/// What a device is taken to be, unless the caller knows its settings.
static STRICT: Variant = Variant::STRICT;

impl Policy {
    /// Who the sender is. Monitor mode does not relax this, or any client could claim a monitored Level.
    pub fn identify(&self, client: &Name, level: Level, origin: Origin) -> Result<Acting<'_>, Denial> {
        let client = self.client(client).ok_or(Denial::Client)?;
        let role = client.roles.get(&level).and_then(|role| self.role(role)).ok_or(Denial::Level(level))?;
        client.check_origin(origin).map(|()| Acting(role))
    }

    /// For a sender whose role was proved some other way, such as by a certificate.
    pub fn assume(&self, role: &Name) -> Result<Acting<'_>, Denial> {
        self.role(role).map(Acting).ok_or(Denial::Client)
    }
}

impl Client {
    pub fn check_origin(&self, origin: Origin) -> Result<(), Denial> {
        if self.from.as_ref().is_some_and(|from| !from.iter().any(|network| network.contains(origin.address)))
        {
            return Err(Denial::Source(origin.address));
        }
        if self.macs.as_ref().is_some_and(|macs| origin.mac.is_none_or(|mac| !macs.contains(&mac))) {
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

    pub fn has_write_rate(&self) -> bool {
        self.write_rate.is_some()
    }

    fn enforce(&self, verdict: Result<(), Denial>) -> Result<Option<Denial>, Denial> {
        if self.monitored { Ok(verdict.err()) } else { verdict.map(|()| None) }
    }
}

impl<'a> Acting<'a> {
    pub fn role(&self) -> &'a Role {
        self.0
    }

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
    /// Tells the fine check how the device departs from the specification, such as which registers are wide.
    #[must_use]
    pub fn on_variant(self, variant: &'a Variant) -> Self {
        Self { variant, ..self }
    }

    /// `meter` counts a write towards the role's cap; a request that has been counted passes `None`.
    pub fn fine(
        self,
        account: &Account,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Granted, Denial> {
        self.fine_with(account, &[], Some, meter)
    }

    /// As `fine`, for a request that has others `embedded`. `known_as` names their units as the policy does.
    pub fn fine_with(
        self,
        account: &Account,
        embedded: &[Embedded],
        known_as: impl Fn(UnitId) -> Option<UnitId>,
        mut meter: Option<(&mut WriteRates, Duration)>,
    ) -> Result<Granted, Denial> {
        if self.waived.is_some() {
            return Ok(Granted { waived: self.waived });
        }
        let verdict = self
            .check_rules(account)
            .and_then(|()| self.check_limits(account))
            .and_then(|()| {
                embedded.iter().try_for_each(|inner| self.check_embedded(account, inner, &known_as))
            })
            .and_then(|()| {
                let mut all = [account]
                    .into_iter()
                    .chain(embedded.iter().filter(|inner| inner.is_whole).map(|inner| &inner.account));
                all.try_for_each(|account| self.check_rate(account, &mut meter))
            });
        Ok(Granted { waived: self.role.enforce(verdict)? })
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

    /// The lines of the rules that apply to the request and cover some of it.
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
        let Role { name, index, rules, .. } = self.role;
        let (role, function) = (|| name.clone(), account.function);
        let own = index.coverage(rules, &self.target(function, account));
        match *own {
            Coverage::Everything => return Ok(()),
            Coverage::Regions(_) if account.complete => {}
            Coverage::Regions(_) => return Err(Denial::UnknownAddresses { role: role() }),
            Coverage::Nothing => {
                let anywhere =
                    || index.coverage(rules, &Target { destination: None, ..self.target(function, account) });
                return Err(match account.destination {
                    Some(to) if !matches!(*anywhere(), Coverage::Nothing) => {
                        Denial::Destination { role: role(), to }
                    }
                    _ => Denial::Function { role: role(), function },
                });
            }
        }
        for access in &account.accesses {
            let other =
                access.also_granted_by.map(|other| index.coverage(rules, &self.target(other, account)));
            let mut rest = access.region;
            loop {
                match own.reach(rest).max(other.as_ref().and_then(|other| other.reach(rest))) {
                    Some(end) if end >= rest.last => break,
                    Some(end) => rest.first = end + 1,
                    None => {
                        let region = Region { last: rest.first, ..rest };
                        return Err(Denial::Address {
                            role: role(),
                            region,
                            write: access.written.is_some(),
                        });
                    }
                }
            }
        }
        Ok(())
    }

    fn check_limits(&self, account: &Account) -> Result<(), Denial> {
        for write in account.accesses.iter().filter(|access| access.written.is_some()) {
            limit::touched(&self.role.limits, write.region)
                .filter(|limit| limit.applies_to(self.device, self.unit))
                .filter(|limit| !limit.ends_before(write.region, self.variant))
                .try_for_each(|limit| limit.check(write))?;
        }
        if account.complete || account.is_pure_read() {
            return Ok(());
        }
        // A write to an address that is not understood may reach any.
        let is_exposed = |limit: &&Limit| {
            named_writers(limit.region.space).any(|writer| writer == account.function)
                && limit.applies_to(self.device, self.unit)
        };
        let exposed = self.role.limits.iter().find(is_exposed);
        exposed
            .map_or(Ok(()), |limit| Err(Denial::UncheckableValue { region: limit.region, line: limit.line }))
    }

    fn check_rate(
        &self,
        account: &Account,
        meter: &mut Option<(&mut WriteRates, Duration)>,
    ) -> Result<(), Denial> {
        let Some((rate, (rates, now))) = self.role.write_rate.zip(meter.as_mut()) else { return Ok(()) };
        if account.is_pure_read() || rates.admit(&self.role.name, rate, *now) {
            return Ok(());
        }
        Err(Denial::Rate { role: self.role.name.clone(), rate: rate.to_string() })
    }
}
