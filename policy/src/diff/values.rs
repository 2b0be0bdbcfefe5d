//! Compares the values that two sets of roles may write. A value passes if one role of a set allows it.

use std::collections::{BTreeMap, BTreeSet};

use protocols::{Region, Space};

use super::difference::{Effect, Subject};
use super::parts::{Part, Side};
use crate::coverage::Coverage;
use crate::describe::{limited_value, list};
use crate::limit::Allowed;
use crate::points::Point;
use crate::points::layout::Layout;

/// All that one role's limits ask of one value.
#[derive(Default)]
struct Asked {
    allowed: Option<Allowed>,
    process_rules: BTreeSet<String>,
}

/// A value that has limits.
struct Limited<'a> {
    point: &'a Point,
    by_role: BTreeMap<usize, Asked>,
}

/// What each role of one side may write, and the limits that it has.
pub(super) struct Writers<'a> {
    parts: Vec<Part<'a>>,
    roles: BTreeSet<usize>,
    limited: BTreeMap<Layout, Limited<'a>>,
    /// What each role may write, in each memory that has been asked about.
    coverages: BTreeMap<(usize, Space), Coverage>,
}

impl<'a> Writers<'a> {
    pub(super) fn new(parts: &[Part<'a>], side: Side) -> Self {
        let parts: Vec<Part<'a>> = parts.iter().copied().filter(|part| part.side == side).collect();
        let mut limited = BTreeMap::new();
        for (role, limit) in parts.iter().filter_map(|part| Some((part.role, part.limit()?))) {
            let point = &*limit.point;
            let value = limited.entry(point.layout).or_insert(Limited { point, by_role: BTreeMap::new() });
            let asked = value.by_role.entry(role).or_default();
            asked.allowed = Allowed::both(asked.allowed.take(), limit.allowed.clone());
            asked.process_rules.extend(limit.process_rules());
        }
        Self {
            roles: parts.iter().map(|part| part.role).collect(),
            parts: parts.into_iter().filter(|part| part.rule().is_some()).collect(),
            limited,
            coverages: BTreeMap::new(),
        }
    }

    /// Returns the roles that may write some of a region.
    fn of(&mut self, region: Region) -> Vec<usize> {
        let mut writers = Vec::new();
        for &role in &self.roles {
            let rules = self.parts.iter().filter(|part| part.role == role).filter_map(|part| part.rule());
            let coverage = self.coverages.entry((role, region.space));
            let coverage =
                coverage.or_insert_with(|| Coverage::of(rules.filter(|rule| rule.writes(region.space))));
            // S7 and FINS have several names for some memory, so there any write counts.
            let writes = if Space::MODBUS.contains(&region.space) {
                coverage.meets(region)
            } else {
                *coverage != Coverage::Nothing
            };
            if writes {
                writers.push(role);
            }
        }
        writers
    }

    /// Returns what holds for a value whichever role writes it.
    fn asked(&mut self, layout: Layout) -> Asked {
        let writers = self.of(layout.region);
        let Some(Limited { by_role, .. }) = self.limited.get(&layout) else { return Asked::default() };
        let of_writers: Option<Vec<&Asked>> = writers.iter().map(|role| by_role.get(role)).collect();
        let mut together = Asked { allowed: Some(Allowed::of(Vec::new())), process_rules: BTreeSet::new() };
        let Some(of_writers) = of_writers else { return Asked::default() };
        for asked in &of_writers {
            together.allowed =
                together.allowed.zip(asked.allowed.as_ref()).map(|(one, other)| one.union(other));
            let binds_all =
                |rule: &&String| of_writers.iter().all(|other| other.process_rules.contains(*rule));
            together.process_rules.extend(asked.process_rules.iter().filter(binds_all).cloned());
        }
        together
    }

    /// Returns the regions whose whole values every writer has bounds on.
    pub(super) fn limited_regions(&mut self) -> Vec<Region> {
        let layouts: Vec<Layout> =
            self.limited.keys().copied().filter(|layout| layout.bit.is_none()).collect();
        let bounded = layouts.into_iter().filter(|layout| self.asked(*layout).allowed.is_some());
        Region::merge(bounded.map(|layout| layout.region).collect())
    }

    fn point(&self, layout: Layout) -> Option<&'a Point> {
        self.limited.get(&layout).map(|limited| limited.point)
    }
}

/// Compares the values that the two sides allow, where the new one may write them.
pub(super) fn compare(old: &mut Writers<'_>, new: &mut Writers<'_>) -> Vec<(Effect, Subject)> {
    let mut found = Vec::new();
    let mut newly_written = Vec::new();
    let layouts: BTreeSet<Layout> = old.limited.keys().chain(new.limited.keys()).copied().collect();
    for layout in layouts {
        let Some(point) = new.point(layout).or(old.point(layout)) else { continue };
        if new.of(layout.region).is_empty() {
            continue;
        }
        let after = new.asked(layout);
        if old.of(layout.region).is_empty() {
            newly_written.push((
                Effect::Allowed,
                format!("values of {}: {}", limited_value(point), in_words(&after, point)),
            ));
            newly_written.extend(after.process_rules.into_iter().map(|rule| (Effect::Changed, rule)));
            continue;
        }
        let before = old.asked(layout);
        let added = list(after.process_rules.difference(&before.process_rules));
        let removed = list(before.process_rules.difference(&after.process_rules));
        match (added.as_str(), removed.as_str()) {
            ("", "") => {}
            (_, "") => found.push((Effect::Denied, format!("writes that break the rule that {added}"))),
            ("", _) => found.push((Effect::Allowed, format!("writes that break the rule that {removed}"))),
            _ => found.push((Effect::Changed, format!("{added}; before, {removed}"))),
        }
        if let Some(effect) = effect(before.allowed.as_ref(), after.allowed.as_ref()) {
            let more = if effect == Effect::Allowed { "more" } else { "some" };
            let now = in_words(&after, point);
            let then = in_words(&before, old.point(layout).unwrap_or(point));
            found.push((
                effect,
                format!("{more} values of {}, now {now} and before {then}", limited_value(point)),
            ));
        }
    }
    let found = found.into_iter().map(|(effect, text)| (effect, Subject::Limits(text)));
    found.chain(newly_written.into_iter().map(|(effect, text)| (effect, Subject::Other(text)))).collect()
}

fn in_words(asked: &Asked, point: &Point) -> String {
    asked.allowed.as_ref().map_or("any".to_owned(), |allowed| allowed.words_with_unit(point))
}

/// Returns what a change of bounds does, if anything. `None` stands for no bounds.
fn effect(before: Option<&Allowed>, after: Option<&Allowed>) -> Option<Effect> {
    match (before, after) {
        (None, None) => None,
        (None, Some(_)) => Some(Effect::Denied),
        (Some(_), None) => Some(Effect::Allowed),
        (Some(before), Some(after)) => match (after.includes(before), before.includes(after)) {
            (true, true) => None,
            (true, false) => Some(Effect::Allowed),
            (false, true) => Some(Effect::Denied),
            (false, false) => Some(Effect::Changed),
        },
    }
}
