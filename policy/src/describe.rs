//! Rules and limits in plain words.

use std::collections::BTreeSet;
use std::fmt::Display;

use protocols::{Function, Region, Space};

use crate::limit::{Condition, Limit};
use crate::points::Point;
use crate::rule::{Rule, Scope};
use crate::selector::{ByteSet, FunctionGroup, Functions, Reference, table_of};
use crate::shadow::sample_functions;
use crate::{Client, Policy, Role};

/// A list of points names this many, and counts the others.
const MAX_NAMED: usize = 4;

/// Lists the first few items, and counts the others.
pub(crate) fn short_list(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    match items.len() {
        0..=MAX_NAMED => list(items),
        count => format!("{} and {} more", list(items.take(MAX_NAMED)), count - MAX_NAMED),
    }
}

pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Spells rising numbers as `1, 5-7`.
pub(crate) fn runs(numbers: impl IntoIterator<Item = u8>) -> String {
    let single = |number: u8| Region { space: Space::Coil, first: number.into(), last: number.into() };
    list(Region::merge(numbers.into_iter().map(single).collect()).into_iter().map(Region::range_text))
}

pub(crate) fn numbered(what: &str, set: ByteSet) -> String {
    match set.members().count() {
        0 => format!("no {what}"),
        1 => format!("{what} {}", runs(set.members())),
        256 => format!("any {what}"),
        _ => format!("{what}s {}", runs(set.members())),
    }
}

pub(crate) fn place(region: Region) -> String {
    match Reference::text(region) {
        _ if region == Region::whole(region.space) => format!("all of {:#}", region.space),
        Some(reference) => format!("{region:#} ({reference})"),
        None => format!("{region:#}"),
    }
}

pub(crate) fn function(function: Function) -> String {
    format!("{} ({function})", function.describe())
}

/// Spells a limited value, such as `tank/dose (40201)` or `holding:10 (40011) as u16`.
pub(crate) fn limited_value(point: &Point) -> String {
    if !point.name.is_empty() {
        return point.title();
    }
    let order = if point.layout.low_word_first { ", low word first" } else { "" };
    format!("{} as {}{order}", point.title(), point.layout.kind)
}

impl Functions {
    fn words(&self) -> String {
        match (self, self.single()) {
            (_, Some(single)) => function(single),
            (Self::Read, _) => "read".to_owned(),
            (Self::Codes(codes), _) => format!("use functions {}-{}", codes.start(), codes.end()),
            (Self::SubFunctions(code, subs), _) => {
                format!("use functions {code}/{}-{}", subs.start(), subs.end())
            }
            (Self::All | Self::Named(_), _) => "read, WRITE and use any other function".to_owned(),
        }
    }
}

impl Scope {
    fn words(&self) -> String {
        let devices = match self.devices.as_deref() {
            None => "any device".to_owned(),
            Some([]) => "no device".to_owned(),
            Some(names) => list(names),
        };
        if self.units == ByteSet::ALL {
            devices
        } else {
            format!("{devices}, {}", numbered("unit", self.units))
        }
    }
}

impl Rule {
    fn words(&self) -> String {
        let functions: Vec<_> = sample_functions(self).collect();
        let is_touched = |region: &&Region| {
            functions.iter().any(|function| match function {
                Function::Modbus { code, .. } => table_of(*code) == Some(region.space),
                Function::Named(_) => region.space.named_functions().is_some(),
            })
        };
        let places = match &self.regions {
            None => "at any address".to_owned(),
            Some(_) if !self.points.is_empty() => {
                format!("only at {}", list(self.points.iter().map(|point| point.title())))
            }
            Some(regions) => match list(regions.iter().filter(is_touched).copied().map(place)).as_str() {
                "" => "at no address".to_owned(),
                places => format!("only at {places}"),
            },
        };
        let relay = match (self.networks, self.nodes) {
            (ByteSet::ONLY_ZERO, ByteSet::ALL) => String::new(),
            (networks, nodes) => {
                format!("; for FINS, {} and {}", numbered("network", networks), numbered("node", nodes))
            }
        };
        format!("on {}: may {}, {places}{relay}", self.scope.words(), self.function_words())
    }

    fn function_words(&self) -> String {
        let FunctionGroup(writes) = FunctionGroup::writes();
        if !writes.iter().all(|write| self.functions.contains(write)) {
            return list(self.functions.iter().map(Functions::words));
        }
        let others = self.functions.iter().filter(|functions| !writes.contains(functions));
        list(others.map(Functions::words).chain(["write".to_owned()]))
    }
}

impl Condition {
    /// Spells the condition, such as `tank/level is at least 20 %`.
    pub(crate) fn words(&self) -> String {
        format!("{} is {}", self.point.name, self.allowed.words_with_unit(&self.point))
    }
}

impl Limit {
    /// Returns one statement for each thing that the limit asks besides its bounds.
    pub(crate) fn process_rules(&self) -> Vec<String> {
        let point = &self.point;
        let to = self
            .writing
            .as_ref()
            .map(|writing| format!(" to {}", writing.words_with_unit(point)))
            .unwrap_or_default();
        let mut rules = Vec::new();
        if let Some(step) = &self.max_step {
            let span =
                step.per.map_or("one step".to_owned(), |per| humantime::format_duration(per).to_string());
            rules.push(format!("may move{to} by at most {} in {span}", step.words));
        }
        if let Some(rate) = self.write_rate {
            rules.push(format!(
                "may be set{to} at most {} times in {}",
                rate.count,
                humantime::format_duration(rate.period)
            ));
        }
        rules.extend(
            self.only_if.iter().map(|condition| format!("may be set{to} only if {}", condition.words())),
        );
        rules.into_iter().map(|rule| format!("{} {rule}", limited_value(point))).collect()
    }

    pub(crate) fn words(&self) -> impl Iterator<Item = String> {
        let bounds = self.allowed.as_ref().map(|allowed| {
            let values = allowed.words_with_unit(&self.point);
            let from = if values.contains(" to ") && !values.contains(" or ") { "from " } else { "" };
            format!("{} must be {from}{values}", limited_value(&self.point))
        });
        let scope = match (self.point.unit, self.scope.devices.as_deref()) {
            (Some(unit), Some([device])) => format!("{device}, unit {unit}"),
            _ => self.scope.words(),
        };
        bounds.into_iter().chain(self.process_rules()).map(move |rule| format!("on {scope}: {rule}"))
    }
}

impl Policy {
    /// Returns one line for each bound and limit that holds for every role.
    pub fn common_limits_in_words(&self) -> Vec<String> {
        self.common.limits.iter().flat_map(Limit::words).collect()
    }
}

impl Role {
    /// Returns one line for each thing that the role allows or bounds.
    pub fn in_words(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if self.monitored {
            lines.push("MONITOR MODE: it may do anything, and what follows only raises alerts".to_owned());
        }
        if self.rules.is_empty() {
            lines.push("it has no rule, so all is denied".to_owned());
        }
        lines.extend(self.rules.iter().map(Rule::words));
        lines.extend(self.limits.iter().flat_map(Limit::words));
        lines.extend(
            self.only_if.iter().map(|condition| format!("its commands pass only if {}", condition.words())),
        );
        if let Some(rate) = self.write_rate {
            let others = if self.counts_with == self.name {
                String::new()
            } else {
                format!(" and those of role {}", self.counts_with)
            };
            lines.push(format!("all its clients{others} together may write at most {rate}"));
        }
        lines
    }
}

impl Client {
    /// Says where the client's links may come from. Lists that mean the same read the same.
    pub fn origin_in_words(&self) -> String {
        let networks = self.from.as_deref().map(|networks| list(files::Network::simplify(networks)));
        let networks = match networks.as_deref() {
            None | Some("0.0.0.0/0, ::/0") => "anywhere",
            Some("") => "nowhere",
            Some(networks) => networks,
        };
        let Some(macs) = &self.macs else { return format!("from {networks}") };
        let sorted: BTreeSet<String> = macs.iter().map(ToString::to_string).collect();
        format!("from {networks} with MAC {}", list(sorted))
    }
}
