//! A set of values.

use std::cmp::Ordering;

use crate::points::Point;
use crate::points::layout::Raw;
use crate::points::scale::Figure;

/// Some values of one point, as runs of raw values that are sorted and apart. NaN is in no set.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Allowed(Vec<(Raw, Raw)>);

fn higher(one: Raw, other: Raw) -> Raw {
    if one >= other { one } else { other }
}

fn lower(one: Raw, other: Raw) -> Raw {
    if one <= other { one } else { other }
}

impl Allowed {
    /// Makes the set of the values in any of these runs.
    pub(crate) fn of(mut runs: Vec<(Raw, Raw)>) -> Self {
        runs.retain(|(first, last)| first <= last);
        runs.sort_by(|one, other| one.partial_cmp(other).unwrap_or(Ordering::Equal));
        runs.dedup_by(|(next_first, next_last), (_, last)| {
            let overlaps = *next_first <= *last;
            if overlaps {
                *last = higher(*last, *next_last);
            }
            overlaps
        });
        Self(runs)
    }

    /// Makes the set of a point's values from `min` to `max`. Returns `None` if there is neither.
    pub(crate) fn between(
        point: &Point,
        min: Option<Figure>,
        max: Option<Figure>,
    ) -> Result<Option<Self>, String> {
        match (min, max) {
            (None, None) => return Ok(None),
            (Some(min), Some(max)) if min.near > max.near => return Err("`min` is above `max`".into()),
            _ => {}
        }
        let kind = point.layout.kind;
        let (from, to) = if point.scale.is_falling() { (max, min) } else { (min, max) };
        let (mut first, mut last) = kind.extremes();
        // Both floats around a bound stand for the bound. Of two whole numbers, only one is inside it.
        if let Some((below, above)) = from.map(|bound| point.scale.around(bound, kind)) {
            first = higher(first, if kind.is_float() { below } else { above });
        }
        if let Some((below, above)) = to.map(|bound| point.scale.around(bound, kind)) {
            last = lower(last, if kind.is_float() { above } else { below });
        }
        Ok(Some(Self::of(vec![(first, last)])))
    }

    /// Returns the values that are in both sets. `None` stands for all values.
    pub(crate) fn both(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        [one, other].into_iter().flatten().reduce(|one, other| one.intersection(&other))
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        let mut runs = Vec::new();
        for (first, last) in &self.0 {
            let shared = other.0.iter().map(|(from, to)| (higher(*first, *from), lower(*last, *to)));
            runs.extend(shared.filter(|(first, last)| first <= last));
        }
        Self(runs)
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        Self::of([self.0.as_slice(), &other.0].concat())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, value: Raw) -> bool {
        let run = self.0.get(self.0.partition_point(|(_, last)| *last < value));
        run.is_some_and(|(first, last)| *first <= value && value <= *last)
    }

    /// Whether every value of `other` is in this set.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        self.joined().intersection(&other.joined()) == other.joined()
    }

    /// Returns the set with neighbouring whole numbers in one run.
    fn joined(&self) -> Self {
        let mut runs = self.0.clone();
        runs.dedup_by(|(next_first, next_last), (_, last)| {
            let adjoins =
                matches!((*last, *next_first), (Raw::Whole(end), Raw::Whole(start)) if end + 1 == start);
            if adjoins {
                *last = *next_last;
            }
            adjoins
        });
        Self(runs)
    }

    /// Spells the set in a point's engineering values, such as `0.5 to 4`, `at least 20` or `0 (off) or 1 (auto)`.
    pub(crate) fn words(&self, point: &Point) -> String {
        let (mut lowest, mut highest) = point.layout.kind.extremes();
        let mut runs = self.0.clone();
        if point.scale.is_falling() {
            runs = runs.into_iter().rev().map(|(first, last)| (last, first)).collect();
            std::mem::swap(&mut lowest, &mut highest);
        }
        let is_named = !point.name.is_empty();
        let words = |(first, last): (Raw, Raw)| match (point.number(first), point.number(last)) {
            (from, to) if from == to => from,
            (from, _) if is_named && last == highest && first != lowest => format!("at least {from}"),
            (from, to) if is_named && first == lowest && last != highest && from != "0" => {
                format!("at most {to}")
            }
            (from, to) => format!("{from} to {to}"),
        };
        match runs.as_slice() {
            [] => "no value".to_owned(),
            _ => runs.into_iter().map(words).collect::<Vec<_>>().join(" or "),
        }
    }

    pub(crate) fn words_with_unit(&self, point: &Point) -> String {
        point.with_unit(self.words(point))
    }
}
