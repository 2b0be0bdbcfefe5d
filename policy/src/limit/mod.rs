//! Limits on what is written to a point: its values, its steps, how often, and in which state of the plant.

mod allowed;
mod text;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::{Region, Space, UnitId, Variant};

pub(crate) use self::allowed::Allowed;
pub(crate) use self::text::{ConditionText, LimitText};
use crate::points::{Map, Point, layout};
use crate::rate::Rate;
use crate::rule::Scope;
use crate::selector::ByteSet;

/// Modbus/TCP's unit for the device that is connected to. Many devices take it as another name for their own.
pub(crate) const THIS_DEVICE: u8 = 255;

/// All that one limit asks of the writes to one point.
pub(crate) struct Limit {
    /// Its line in the policy, or in the point's map.
    pub(crate) line: usize,
    pub(crate) is_from_map: bool,
    pub(crate) scope: Scope,
    pub(crate) point: Arc<Point>,
    pub(crate) allowed: Option<Allowed>,
    /// The values for which the limit holds, or `None` for all.
    pub(crate) writing: Option<Allowed>,
    pub(crate) max_step: Option<MaxStep>,
    pub(crate) write_rate: Option<Rate>,
    pub(crate) only_if: Vec<Condition>,
    /// Why its address may not be the one that was meant.
    pub(crate) doubt: Option<String>,
}

/// How far a write may move a value.
pub(crate) struct MaxStep {
    /// The largest step, in raw units.
    pub(crate) raw: f64,
    /// The same in engineering units, with the unit.
    pub(crate) words: String,
    /// The span of time in which all steps count together.
    pub(crate) per: Option<Duration>,
}

/// The values that a point must have for a command to pass.
#[derive(Clone)]
pub(crate) struct Condition {
    pub(crate) line: usize,
    pub(crate) device: Name,
    pub(crate) point: Arc<Point>,
    pub(crate) allowed: Allowed,
}

/// Some limits, in a form that is quick to look up. Each list is sorted by place.
#[derive(Default)]
pub(crate) struct Limits {
    of_one_device: BTreeMap<Name, Vec<Limit>>,
    of_several: Vec<Limit>,
}

impl Limit {
    /// Makes a limit on a device's point that asks nothing yet.
    fn on(device: &Name, point: &Arc<Point>, line: usize) -> Self {
        let units = point.unit.map_or(ByteSet::ALL, |unit| ByteSet::of([unit.0, THIS_DEVICE]));
        Self::within(Scope { devices: Some(vec![device.clone()]), units }, point.clone(), line)
    }

    fn within(scope: Scope, point: Arc<Point>, line: usize) -> Self {
        Self {
            line,
            is_from_map: false,
            scope,
            point,
            allowed: None,
            writing: None,
            max_step: None,
            write_rate: None,
            only_if: Vec::new(),
            doubt: None,
        }
    }

    /// Returns a limit for each point that a map bounds, and that can be written.
    pub(crate) fn all_in(device: &Name, map: &Map) -> impl Iterator<Item = Self> {
        let bounded =
            map.points().iter().filter(|point| point.allowed.is_some() && point.layout.is_writable());
        bounded.map(|point| Self {
            is_from_map: true,
            allowed: point.allowed.clone(),
            ..Self::on(device, point, point.line)
        })
    }

    pub(crate) fn region(&self) -> Region {
        self.point.layout.region
    }

    /// Whether the limit must know the value that is written.
    pub(crate) fn judges_values(&self) -> bool {
        self.allowed.is_some() || self.writing.is_some() || self.max_step.is_some()
    }

    /// Whether the limit asks more than that a value is within bounds.
    pub(crate) fn has_process_rules(&self) -> bool {
        self.max_step.is_some() || self.write_rate.is_some() || !self.only_if.is_empty()
    }

    /// Whether the limit holds for a request to this unit. Unit 0 always counts, because a broadcast would reach the
    /// unit that the limit guards.
    pub(crate) fn applies_to(&self, device: &Name, unit: UnitId) -> bool {
        (self.scope.units.contains(unit.0) || unit == UnitId::BROADCAST) && self.scope.has_device(device)
    }

    /// Whether the limit is on a wide register before `region`. Such a register holds all 32 bits, so the next one is
    /// another value.
    pub(crate) fn ends_before(&self, region: Region, variant: &Variant) -> bool {
        let own = self.region();
        let is_wide =
            own.space == Space::Holding && own.count() <= 2 && variant.wide_bank(own.first).is_some();
        is_wide && own.first < region.first
    }
}

impl Limits {
    pub(crate) fn new(mut limits: Vec<Limit>) -> Self {
        limits.sort_by_key(|limit| limit.point.layout.place());
        let mut sorted = Self::default();
        for limit in limits {
            match limit.scope.devices.as_deref() {
                Some([only]) => sorted.of_one_device.entry(only.clone()).or_default().push(limit),
                _ => sorted.of_several.push(limit),
            }
        }
        sorted
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Limit> {
        self.of_several.iter().chain(self.of_one_device.values().flatten())
    }

    /// Returns the lists that hold all limits for a device, and maybe some others.
    fn lists(&self, device: Option<&Name>) -> impl Iterator<Item = &[Limit]> + use<'_> {
        let own = device.and_then(|device| self.of_one_device.get(device));
        own.into_iter().chain([&self.of_several]).map(Vec::as_slice)
    }

    /// Returns the limits that may be for a device.
    pub(crate) fn of(&self, device: &Name) -> impl Iterator<Item = &Limit> + use<'_> {
        self.lists(Some(device)).flatten()
    }

    /// Returns the limits that may be for a device, and that a write to `region` may touch.
    pub(crate) fn touched(
        &self,
        device: Option<&Name>,
        region: Region,
    ) -> impl Iterator<Item = &Limit> + use<'_> {
        self.lists(device).flat_map(move |limits| layout::touched(limits, |limit| limit.point.layout, region))
    }
}
