//! Finds the points that rules depend on, and that a new map defines otherwise. The rules' words do not show that.

use std::collections::BTreeMap;

use super::Change;
use super::difference::Effect;
use crate::Policy;
use crate::points::Point;

/// Says where a point lies, and how its raw value is read.
fn definition(point: &Point) -> String {
    let Point { layout, scale, unit, .. } = point;
    let order = if layout.low_word_first { ", low word first" } else { "" };
    let unit = unit.map(|unit| format!(" of unit {unit}")).unwrap_or_default();
    let factor = scale.factor.near;
    let offset = scale.offset.near;
    format!("{}{unit} as {}{order}, scale {factor}, offset {offset}", point.address(), layout.kind)
}

/// Returns each named point that a limit of the policy or a condition has, by its name.
fn points_of(policy: &Policy) -> BTreeMap<&str, &Point> {
    let mut points: Vec<&Point> = Vec::new();
    for role in policy.roles() {
        points.extend(role.only_if.iter().map(|condition| &*condition.point));
    }
    let of_roles = policy.roles().flat_map(|role| role.limits.iter());
    for limit in of_roles.chain(policy.common.limits.iter()).filter(|limit| !limit.is_from_map) {
        points.push(&limit.point);
        points.extend(limit.only_if.iter().map(|condition| &*condition.point));
    }
    points.into_iter().filter(|point| !point.name.is_empty()).map(|point| (point.name(), point)).collect()
}

pub(super) fn compare(old: &Policy, new: &Policy) -> Vec<Change> {
    let old = points_of(old);
    let mut changes = Vec::new();
    for (name, point) in points_of(new) {
        let now = definition(point);
        if let Some(before) = old.get(name).map(|point| definition(point)).filter(|before| *before != now) {
            let what = format!("its limits and conditions now go by {now}; before, {before}");
            changes.push(Change { who: format!("point {name}"), effect: Effect::Changed, what });
        }
    }
    changes
}
