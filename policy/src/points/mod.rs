//! Named points: the maps of a policy's devices.

pub(crate) mod layout;
mod map;
mod point;
pub(crate) mod row;
pub(crate) mod scale;

use std::collections::BTreeMap;
use std::sync::Arc;

use files::Name;
use protocols::{Access, Account, Region, UnitId, Values};

use self::layout::Written;
pub use self::map::Map;
pub use self::point::Point;
pub use self::row::{CellError, DecimalMark, MAP_COLUMNS};
use crate::Policy;
use crate::describe::short_list;

/// The maps of a policy, by their devices' names.
#[derive(Default)]
pub struct Maps(pub(crate) BTreeMap<Name, Map>);

impl Policy {
    /// Returns the points that a write touches. Where no map has one, a limit's type stands in.
    pub fn points_written<'a>(&'a self, device: &Name, unit: UnitId, write: &'a Access) -> Vec<&'a Point> {
        let mut points: Vec<&Point> =
            self.maps().touched(device, unit, write).map(|point| &**point).collect();
        let all_limits = std::iter::once(&self.common.limits).chain(self.roles().map(|role| &role.limits));
        for limit in all_limits.flat_map(|limits| limits.touched(Some(device), write.region)) {
            // A register's contents read as u16 anyway.
            let tells_more =
                limit.point.layout.kind != layout::Kind::U16 && limit.point.value_from(write).is_some();
            let is_known = points.iter().any(|point| point.region().overlaps(limit.region()));
            if tells_more && !is_known && limit.applies_to(device, unit) {
                points.push(&limit.point);
            }
        }
        points
    }
}

impl Maps {
    /// Returns each device's map.
    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Map)> {
        self.0.iter()
    }

    /// Finds a device's map.
    pub fn of(&self, device: &Name) -> Option<&Map> {
        self.0.get(device)
    }

    /// Returns the points that a name or a pattern such as `tank/pump*` stands for. It fails if there are none.
    pub fn find<'a>(&'a self, pattern: &'a str) -> Result<Vec<(&'a Name, &'a Arc<Point>)>, String> {
        let (devices, names) = pattern
            .split_once('/')
            .ok_or(format!("`{pattern}`: write a point as DEVICE/NAME, such as tank/dose"))?;
        let maps: Vec<(&Name, &Map)> = match devices.parse::<Name>() {
            Ok(device) => self.0.get_key_value(&device).into_iter().collect(),
            Err(_) => self.iter().filter(|(device, _)| map::matches(devices, device)).collect(),
        };
        if maps.is_empty() {
            return Err(format!("`{pattern}`: the policy's [points] has no map for `{devices}`"));
        }
        let mut found = Vec::new();
        for (device, map) in &maps {
            found.extend(map.matching(names).map(|point| (*device, point)));
        }
        if !found.is_empty() {
            return Ok(found);
        }
        let mut all = maps.iter().flat_map(|(_, map)| map.points());
        let alike = all.find(|point| map::matches(&pattern.to_lowercase(), &point.name.to_lowercase()));
        let hint = alike.map(|point| format!("; there is {}", point.name)).unwrap_or_default();
        Err(format!("`{pattern}` matches no point{hint}"))
    }

    /// Returns the one point that a name stands for.
    pub fn find_one<'a>(&'a self, name: &'a str) -> Result<(&'a Name, &'a Arc<Point>), String> {
        match self.find(name)?.as_slice() {
            [only] => Ok(*only),
            several => Err(format!("`{name}` matches {} points, and must name one", several.len())),
        }
    }

    /// Returns the points that an access touches.
    pub fn touched<'a>(
        &'a self,
        device: &Name,
        unit: UnitId,
        access: &'a Access,
    ) -> impl Iterator<Item = &'a Arc<Point>> {
        let is_touched = move |point: &&Arc<Point>| {
            access.written.is_none() || point.layout.written_by(access) != Written::Nothing
        };
        self.of(device).into_iter().flat_map(move |map| map.touched(unit, access.region)).filter(is_touched)
    }

    /// Says what a request does to named points, such as `set tank/dose (40201) to 2.5 mg/L`, if it touches any.
    pub fn tell(&self, device: &Name, unit: UnitId, account: &Account) -> Option<String> {
        let is_command = account.writes().next().is_some();
        let mut deeds = Vec::new();
        for access in account.accesses.iter().filter(|access| access.written.is_some() == is_command) {
            deeds.extend(self.touched(device, unit, access).map(|point| (point, access)));
        }
        if deeds.is_empty() {
            return None;
        }
        let words =
            |(point, access): &(&Arc<Point>, &Access)| match (&access.written, point.value_from(access)) {
                (None, _) => format!("read {}", point.title()),
                (Some(_), Some(value)) => format!("set {} to {value}", point.title()),
                (Some(Values::Unknown), None) => format!("write {}", point.title()),
                (Some(_), None) => format!("write part of {}", point.title()),
            };
        Some(short_list(deeds.iter().map(words)))
    }

    /// Lists the names of a device's points in some regions.
    pub fn names_in(&self, device: &Name, regions: &[Region]) -> String {
        let Some(map) = self.of(device) else { return String::new() };
        let points: Vec<_> = regions.iter().flat_map(|region| map.touched_in_any_unit(*region)).collect();
        short_list(points.iter().map(|point| point.name()))
    }
}
