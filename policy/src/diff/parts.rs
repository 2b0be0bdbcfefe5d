//! The rules and limits of the roles that are compared.

use std::collections::BTreeMap;

use crate::Role;
use crate::limit::Limit;
use crate::rule::{Rule, Scope};

/// Which of the two policies a role belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Old,
    New,
}

/// A rule or a limit of one of the roles.
#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub(super) side: Side,
    /// The role's place among those of its side.
    pub(super) role: usize,
    content: Content<'a>,
}

#[derive(Clone, Copy)]
enum Content<'a> {
    Rule(&'a Rule),
    Limit(&'a Limit),
}

impl<'a> Part<'a> {
    /// Returns the parts of the old roles, and then those of the new.
    pub(super) fn all(sides: [&[&'a Role]; 2]) -> Vec<Self> {
        let mut parts = Vec::new();
        for (side, roles) in [Side::Old, Side::New].into_iter().zip(sides) {
            for (index, role) in roles.iter().enumerate() {
                let limits = role.common.limits.iter().chain(role.limits.iter());
                let contents = role.rules.iter().map(Content::Rule).chain(limits.map(Content::Limit));
                parts.extend(contents.map(|content| Self { side, role: index, content }));
            }
        }
        parts
    }

    pub(super) fn scope(self) -> &'a Scope {
        match self.content {
            Content::Rule(rule) => &rule.scope,
            Content::Limit(limit) => &limit.scope,
        }
    }

    pub(super) fn rule(self) -> Option<&'a Rule> {
        match self.content {
            Content::Rule(rule) => Some(rule),
            Content::Limit(_) => None,
        }
    }

    pub(super) fn limit(self) -> Option<&'a Limit> {
        match self.content {
            Content::Rule(_) => None,
            Content::Limit(limit) => Some(limit),
        }
    }
}

pub(super) fn rules_of<'a>(parts: &[Part<'a>], side: Side) -> impl Iterator<Item = &'a Rule> {
    parts.iter().filter(move |part| part.side == side).filter_map(|part| part.rule())
}

/// Groups `keys` by the parts that apply to each.
pub(super) fn classes<'a, K>(
    keys: impl IntoIterator<Item = K>,
    parts: &[Part<'a>],
    applies: impl Fn(Part<'a>, &K) -> bool,
) -> Vec<(Vec<K>, Vec<Part<'a>>)> {
    let mut classes = BTreeMap::<Vec<usize>, Vec<K>>::new();
    for key in keys {
        let chosen = parts.iter().enumerate().filter(|(_, part)| applies(**part, &key));
        classes.entry(chosen.map(|(index, _)| index).collect()).or_default().push(key);
    }
    let pick =
        |chosen: Vec<usize>| chosen.into_iter().filter_map(|index| parts.get(index).copied()).collect();
    classes.into_iter().map(|(chosen, keys)| (keys, pick(chosen))).collect()
}
