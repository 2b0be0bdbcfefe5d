//! Finds the write rates that clients no longer share, or have come to share.
//!
//! A `write_rate` is one cap for all who hold the role. So a role that is split in two allows twice
//! as many writes, though nothing has changed for either client alone.

use std::collections::{BTreeMap, BTreeSet};

use files::Name;

use super::Change;
use super::difference::Effect;
use crate::describe::list;
use crate::{Policy, Role};

/// A role with a cap in one policy, whose holders have several such roles in the other.
struct Split {
    clients: String,
    one_cap: String,
    several_caps: String,
}

pub(super) fn compare(old: &Policy, new: &Policy) -> Vec<Change> {
    let mut changes = Vec::new();
    for Split { clients, one_cap, several_caps } in splits(old, new) {
        let what = format!("more writes together: {several_caps}; before, {one_cap}");
        changes.push(Change { who: clients, effect: Effect::Allowed, what });
    }
    for Split { clients, one_cap, several_caps } in splits(new, old) {
        let what = format!("some writes together: {one_cap}; before, {several_caps}");
        changes.push(Change { who: clients, effect: Effect::Denied, what });
    }
    changes
}

/// Returns the role's cap in words, or `None` if it has no cap or no command that one could count.
fn cap(role: &Role) -> Option<String> {
    let rate = role.write_rate?;
    if role.monitored || !super::roles::has_commands(role) {
        return None;
    }
    Some(format!("{rate} as {}", role.counts_with))
}

fn splits(joint: &Policy, apart: &Policy) -> Vec<Split> {
    let mut holders = BTreeMap::<String, (BTreeSet<&Name>, BTreeSet<String>)>::new();
    for (name, client) in &joint.clients {
        for level in client.roles.keys() {
            let cap_in = |policy: &Policy| cap(policy.role(policy.client(name)?.roles.get(level)?)?);
            if let Some(one_cap) = cap_in(joint)
                && let Some(other_cap) = cap_in(apart)
            {
                let (clients, other_caps) = holders.entry(one_cap).or_default();
                clients.insert(name);
                other_caps.insert(other_cap);
            }
        }
    }
    let mut splits = Vec::new();
    for (one_cap, (clients, other_caps)) in holders {
        if other_caps.len() > 1 {
            splits.push(Split {
                clients: format!("clients {}", list(clients.iter().map(ToString::to_string))),
                one_cap: format!("one cap of {one_cap}"),
                several_caps: format!("{} caps, of {}", other_caps.len(), list(other_caps)),
            });
        }
    }
    splits
}
