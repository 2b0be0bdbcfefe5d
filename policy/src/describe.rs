//! Rules and limits in plain words.

use std::collections::BTreeSet;
use std::fmt::Display;

use protocols::{Function, Region, Space};

use crate::limit::{Kind, Limit};
use crate::rule::{Rule, Scope};
use crate::selector::{ByteSet, Functions, Reference, table_of};
use crate::shadow::sample_functions;
use crate::{Client, Role};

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

/// Spells a limited value, such as `holding:10 (40011) as u16`.
pub(crate) fn limited_value(region: Region, kind: Kind, low_word_first: bool) -> String {
    let order = if low_word_first { ", low word first" } else { "" };
    format!("{} as {}{order}", place(region), format!("{kind:?}").to_lowercase())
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
        format!(
            "on {}: may {}, {places}{relay}",
            self.scope.words(),
            list(self.functions.iter().map(Functions::words))
        )
    }
}

impl Limit {
    fn words(&self) -> String {
        let value = limited_value(self.region, self.kind, self.low_word_first);
        let min = self.kind.show(self.min);
        let max = self.kind.show(self.max);
        format!("on {}: {value} must be from {min} to {max}", self.scope.words())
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
        lines.extend(self.limits.iter().map(Limit::words));
        if let Some(rate) = self.write_rate {
            lines.push(format!("all its clients together may write at most {rate}"));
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
