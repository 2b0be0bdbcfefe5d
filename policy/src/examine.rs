//! Holds what a request writes against the limits, the conditions and the caps.

use std::collections::BTreeSet;
use std::time::Duration;

use files::Name;
use protocols::{Access, Account, Region, UnitId, Variant};

use crate::limit::{Condition, Limit, MaxStep, THIS_DEVICE};
use crate::objection::{Objection, ProcessRule};
use crate::points::Point;
use crate::points::layout::{Kind, Layout, Raw, Written};
use crate::rate::{Charges, Meter, MeteredPoint, Owner, Rate};
use crate::selector::named_writers;
use crate::state::{Known, Need, State};
use crate::{Denial, Role, WriteRates};

/// A condition on another device is read from this unit, unless its map names one.
pub(crate) const DEFAULT_UNIT: UnitId = UnitId(1);

/// One request under examination, in one role.
pub(crate) struct Examination<'a> {
    pub(crate) role: &'a Role,
    /// The sender, as a refusal names it.
    pub(crate) sender: &'a Name,
    pub(crate) device: &'a Name,
    pub(crate) variant: &'a Variant,
    pub(crate) state: &'a State,
    /// What has been counted, and the time. It is `None` where no cap is checked.
    pub(crate) counted: Option<(&'a WriteRates, Duration)>,
    pub(crate) found: Findings,
}

/// What an examination has found, short of an objection.
#[derive(Default)]
pub(crate) struct Findings {
    /// What must be read before the request can be judged.
    pub(crate) needs: BTreeSet<Need>,
    pub(crate) charges: Charges,
    /// The values that the request writes, and that some limit's `writing` leaves out.
    pub(crate) left_out: Vec<(Layout, Raw)>,
    /// The number of the write that is being examined. Each is counted by itself.
    write: usize,
}

/// One limit, as it holds for one request.
#[derive(Clone, Copy)]
struct Binding<'a> {
    limit: &'a Limit,
    /// The role whose limit it is, or `None` for a limit on all roles.
    role: Option<&'a Name>,
    unit: UnitId,
}

impl<'a> Examination<'a> {
    /// Checks the request's writes against the limits for all roles, and the role's own.
    pub(crate) fn check_limits(&mut self, unit: UnitId, account: &Account) -> Result<(), Objection> {
        let Self { role, device, variant, .. } = *self;
        let owners = [(&role.common.limits, None), (&role.limits, Some(&role.name))];
        for write in account.accesses.iter().filter(|access| access.written.is_some()) {
            self.found.write += 1;
            for (limits, role) in owners {
                for limit in limits.touched(Some(device), write.region) {
                    if limit.applies_to(device, unit) && !limit.ends_before(write.region, variant) {
                        self.check_limit(Binding { limit, role, unit }, write)?;
                    }
                }
            }
        }
        if account.complete
            || account.is_pure_read()
            || !matches!(account.function, protocols::Function::Named(_))
        {
            return Ok(());
        }
        // A write to an address that is not understood may reach any.
        let is_exposed = |limit: &&Limit| {
            named_writers(limit.region().space).any(|writer| writer == account.function)
                && limit.applies_to(device, unit)
        };
        match owners.into_iter().flat_map(|(limits, _)| limits.of(device)).find(is_exposed) {
            Some(limit) => Err(self.unjudged(limit, Written::Hidden)),
            None => Ok(()),
        }
    }

    fn check_limit(&mut self, binding: Binding<'_>, write: &Access) -> Result<(), Objection> {
        let Binding { limit, unit, .. } = binding;
        let point = &limit.point;
        let written = point.layout.written_by(write);
        let value = match written {
            Written::Nothing => return Ok(()),
            Written::Value(value) | Written::WithNeighbours(value) => Some(value),
            Written::Part | Written::Hidden if limit.judges_values() => {
                return Err(self.unjudged(limit, written));
            }
            Written::Part | Written::Hidden => None,
        };
        if let (Some(writing), Some(value)) = (&limit.writing, value)
            && !writing.contains(value)
            && !value.approximate().is_nan()
        {
            self.found.left_out.push((point.layout, value));
            return Ok(());
        }
        let outside =
            value.filter(|value| limit.allowed.as_ref().is_some_and(|allowed| !allowed.contains(*value)));
        if outside.is_none() && !limit.has_process_rules() {
            return Ok(());
        }
        // Whoever writes a whole register must write each of its bits, so a bit that stays as it is does not count.
        if matches!(written, Written::WithNeighbours(_)) && point.layout.is_modbus() {
            match self.present(self.device, unit, point, limit.line)? {
                Some(present) if Some(present) != value => {}
                Some(_) | None => return Ok(()),
            }
        }
        if let Some(value) = outside {
            return Err(self.outside(limit, value, write));
        }
        if let (Some(step), Some(value)) = (&limit.max_step, value) {
            self.check_step(binding, step, value)?;
        }
        self.check_own_effect(binding, write)?;
        self.check_conditions(&limit.only_if, unit, || may_be_written(point, value))?;
        match limit.write_rate {
            Some(rate) => self.check_point_rate(binding, rate),
            None => Ok(()),
        }
    }

    /// Checks that a write changes no bit of a register or a byte but those of `granted`.
    pub(crate) fn check_other_bits(
        &mut self,
        unit: UnitId,
        write: &Access,
        cell: Region,
        granted: u16,
    ) -> Result<(), Objection> {
        let width = crate::points::layout::cell_bits(cell.space).unwrap_or(16) as u8;
        for bit in (0..width).filter(|bit| granted >> bit & 1 == 0) {
            let point = Point::unnamed(Layout {
                region: cell,
                bit: Some(bit),
                kind: Kind::Bool,
                low_word_first: false,
            });
            let stays = match point.layout.written_by(write) {
                Written::Nothing => true,
                Written::WithNeighbours(value) if point.layout.is_modbus() => self
                    .present(self.device, unit, &point, self.role.line)?
                    .is_none_or(|present| present == value),
                Written::WithNeighbours(_) | Written::Value(_) | Written::Part | Written::Hidden => false,
            };
            if !stays {
                let role = self.role.name.clone();
                let words = format!("role {role} may not change {}", point.title());
                return Err(
                    Objection::from(Denial::Address { role, region: cell, write: true }).worded(words)
                );
            }
        }
        Ok(())
    }

    /// Checks the conditions and the cap that the role has for all its commands.
    pub(crate) fn check_role(&mut self, unit: UnitId, account: &Account) -> Result<(), Objection> {
        if account.is_pure_read() {
            return Ok(());
        }
        let role = self.role;
        self.check_conditions(&role.only_if, unit, || format!("role {} may give commands", role.name))?;
        let Some(rate) = role.write_rate else { return Ok(()) };
        self.found.write += 1;
        if self.charge(&Meter::RoleWrites(role.counts_with.clone()), 1.0, rate.period) > rate.count.into() {
            return Err(Denial::Rate { role: role.name.clone(), rate: rate.to_string() }.into());
        }
        Ok(())
    }

    /// Notes an amount for a meter. Returns all that the meter would then have counted in the period.
    fn charge(&mut self, meter: &Meter, amount: f64, period: Duration) -> f64 {
        let Some((rates, now)) = self.counted else { return 0.0 };
        rates.used(meter, period, now) + self.found.charges.add(meter, self.found.write, amount, period)
    }

    /// Notes an amount for a limit whose cap is `most` in `period`. Returns all that would then count against that.
    fn charge_point(
        &mut self,
        Binding { limit, role, .. }: Binding<'_>,
        kind: fn(MeteredPoint) -> Meter,
        amount: f64,
        most: f64,
        period: Duration,
    ) -> f64 {
        let own = role.cloned().map_or(Owner::AllRoles, Owner::Role);
        let mut used = 0.0;
        for owner in [own, Owner::LimitsWith { most: most.to_bits(), period }] {
            let point = MeteredPoint {
                owner,
                device: self.device.clone(),
                unit: limit.point.unit,
                units: limit.scope.units,
                layout: limit.point.layout,
                writing: limit.writing.as_ref().map(|writing| format!("{writing:?}")),
            };
            used = self.charge(&kind(point), amount, period).max(used);
        }
        used
    }

    fn check_point_rate(&mut self, binding: Binding<'_>, rate: Rate) -> Result<(), Objection> {
        let most = rate.count.into();
        if self.charge_point(binding, Meter::PointWrites, 1.0, most, rate.period) <= most {
            return Ok(());
        }
        let words = format!("{} has used up its `write_rate` of {rate}", binding.limit.point.title());
        let denial = Denial::Rate { role: self.role.name.clone(), rate: rate.to_string() };
        Err(Objection::from(denial).by(ProcessRule::Rate, binding.limit.line).worded(words))
    }

    fn check_step(&mut self, binding: Binding<'_>, step: &MaxStep, value: Raw) -> Result<(), Objection> {
        let Binding { limit, unit, .. } = binding;
        let point = &limit.point;
        let Some(present) = self.present(self.device, unit, point, limit.line)? else { return Ok(()) };
        let size = step_size(present, value, point.layout.kind);
        if size == 0.0 {
            return Ok(());
        }
        let most = &step.words;
        let is_small = size <= step.raw;
        let rule = match step.per {
            _ if !is_small => format!("it may move by at most {most} in one step"),
            Some(per) if self.charge_point(binding, Meter::PointSteps, size, step.raw, per) > step.raw => {
                format!(
                    "it may move by at most {most} in {}, all steps together",
                    humantime::format_duration(per)
                )
            }
            Some(_) | None => return Ok(()),
        };
        let [from, to] = [present, value].map(|raw| point.quantity(raw));
        let words = format!("{} tried to move {} from {from} to {to}; {rule}", self.sender, point.title());
        let denial = Denial::Value {
            region: limit.region(),
            value: to,
            bounds: format!("a step of {most}"),
            line: limit.line,
        };
        Err(Objection::from(denial).by(ProcessRule::Step, limit.line).worded(words))
    }

    fn check_conditions(
        &mut self,
        conditions: &[Condition],
        unit: UnitId,
        deed: impl Fn() -> String,
    ) -> Result<(), Objection> {
        for condition @ Condition { line, device, point, allowed } in conditions {
            let Some(present) = self.present(device, unit, point, *line)? else { continue };
            if !allowed.contains(present) {
                let words =
                    format!("{} only if {}; it is {}", deed(), condition.words(), point.quantity(present));
                let denial = Denial::UncheckableValue { region: point.layout.region, line: *line };
                return Err(Objection::from(denial).by(ProcessRule::Condition, *line).worded(words));
            }
        }
        Ok(())
    }

    /// Refuses a write that itself breaks one of a limit's conditions on another point.
    fn check_own_effect(
        &self,
        Binding { limit, unit, .. }: Binding<'_>,
        write: &Access,
    ) -> Result<(), Objection> {
        for condition @ Condition { line, device, point, allowed } in &limit.only_if {
            let is_written = device == self.device
                && point
                    .unit
                    .is_none_or(|own| own == unit || [UnitId::BROADCAST.0, THIS_DEVICE].contains(&unit.0))
                && (point.layout != limit.point.layout || point.unit != limit.point.unit)
                && point.layout.region.overlaps(write.region);
            let is_broken = is_written
                && match point.layout.written_by(write) {
                    Written::Nothing => false,
                    Written::Value(value) | Written::WithNeighbours(value) => !allowed.contains(value),
                    Written::Part | Written::Hidden => true,
                };
            if is_broken {
                let words = format!(
                    "{} may be written only if {}; this very write breaks that",
                    limit.point.short_title(),
                    condition.words()
                );
                let denial = Denial::UncheckableValue { region: point.layout.region, line: *line };
                return Err(Objection::from(denial).by(ProcessRule::Condition, *line).worded(words));
            }
        }
        Ok(())
    }

    /// Returns where a point is read for a command to `unit`.
    fn need(&self, device: &Name, unit: UnitId, point: &Point) -> Need {
        let unit = point.unit.unwrap_or(if device == self.device { unit } else { DEFAULT_UNIT });
        Need { device: device.clone(), unit, region: point.layout.region }
    }

    /// Returns the value that a point has now. If that has not been read yet, it notes the need and returns `None`.
    fn present(
        &mut self,
        device: &Name,
        unit: UnitId,
        point: &Point,
        line: usize,
    ) -> Result<Option<Raw>, Objection> {
        let need = self.need(device, unit, point);
        match self.state.get(&need, point.layout) {
            Known::Value(value) => Ok(Some(value)),
            Known::NotRead => {
                self.found.needs.insert(need);
                Ok(None)
            }
            Known::Unreadable(cause) => {
                let words =
                    format!("the command depends on {}, which cannot be read: {cause}", point.title());
                let denial = Denial::UncheckableValue { region: need.region, line };
                Err(Objection::from(denial).by(ProcessRule::Unreadable, line).worded(words))
            }
        }
    }
}

/// Says what a condition guards, such as `tank/pump may start`.
fn may_be_written(point: &Point, value: Option<Raw>) -> String {
    let name = point.short_title();
    match value {
        Some(Raw::Whole(1)) if point.layout.kind == Kind::Bool && point.labels.is_empty() => {
            format!("{name} may start")
        }
        Some(value) => format!("{name} may be set to {}", point.quantity(value)),
        None => format!("{name} may be written"),
    }
}

/// Returns how far a write moves a value, in raw units. It is NaN if either value is.
fn step_size(from: Raw, to: Raw, kind: Kind) -> f64 {
    if let (Raw::Whole(from), Raw::Whole(to)) = (from, to) {
        return from.abs_diff(to) as f64;
    }
    let [from, to] = [from, to].map(Raw::approximate);
    let size = (to - from).abs();
    if !size.is_finite() {
        return f64::NAN;
    }
    // From 1.1 to 1.6 is a step of 0.5, although the nearest floats are a little further apart. At least 99% of a
    // step counts, so that no one can creep by steps that are all rounding.
    let epsilon = if kind == Kind::F32 { f32::EPSILON.into() } else { f64::EPSILON };
    let rounding = epsilon * from.abs().max(to.abs());
    (size - rounding).max(size * 0.99)
}
