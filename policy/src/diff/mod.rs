//! What one policy allows that another does not, however each is written.

mod definitions;
mod difference;
mod parts;
mod rates;
mod reach;
mod roles;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use files::Name;
use protocols::{Level, LevelChoice};

use self::difference::{Difference, Effect};
use crate::{Client, Policy, Role};

/// One thing that a new policy allows or denies. It prints as a line of `policy diff`.
pub struct Change {
    /// Whom it concerns, such as `client vendor, Level 50 (service)`.
    pub who: String,
    effect: Effect,
    what: String,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let effect = match self.effect {
            Effect::Allowed => "+ now allowed",
            Effect::Denied => "- now denied",
            Effect::Changed => "~ changed",
        };
        write!(f, "{effect}: {}", self.what)
    }
}

/// A comparison under way. Each pair holds the old side, and then the new.
struct Comparison<'a> {
    policies: [&'a Policy; 2],
    /// The differences between pairs of roles, which are kept because many clients hold the same role.
    known: BTreeMap<[Option<&'a Name>; 2], Vec<Difference>>,
    changes: Vec<Change>,
}

impl Policy {
    /// Returns what `new` allows or denies that this policy does not. It does not look at keys.
    pub fn diff(&self, new: &Self) -> Vec<Change> {
        let mut comparison =
            Comparison { policies: [self, new], known: BTreeMap::new(), changes: Vec::new() };
        for name in self.clients.keys().chain(new.clients.keys()).collect::<BTreeSet<_>>() {
            comparison.client(name, [self.client(name), new.client(name)]);
        }
        // A certificate names its role, so a role that no client holds can matter too.
        for (name, role) in &self.roles {
            let was_compared = comparison.known.contains_key(&[Some(name); 2]);
            if !was_compared && let Some(other) = new.role(name) {
                comparison.roles(&format!("certificates that name role {name}"), [Some(role), Some(other)]);
            }
        }
        comparison.changes.extend(definitions::compare(self, new));
        comparison.changes.extend(rates::compare(self, new));
        comparison.changes
    }

    /// Returns what `new` allows or denies on those of a client's routes that have this `level`.
    pub fn diff_for_route(&self, new: &Self, client: &Name, choice: LevelChoice) -> Vec<Change> {
        let who = format!("client {client}, on a route with level = {choice}");
        let change = |difference: Difference| Change {
            who: who.clone(),
            effect: difference.effect,
            what: difference.to_string(),
        };
        roles::compare([&self.roles_of(client, choice), &new.roles_of(client, choice)])
            .into_iter()
            .map(change)
            .collect()
    }

    /// Returns the roles that a client's route acts in.
    pub fn roles_of(&self, client: &Name, choice: LevelChoice) -> Vec<&Role> {
        let Some(Client { roles: held, .. }) = self.client(client) else { return Vec::new() };
        let levels = self.levels_for(client, choice, choice.stated(held.keys().copied()));
        levels.iter().filter_map(|level| self.role(held.get(level)?)).collect()
    }
}

impl<'a> Comparison<'a> {
    fn client(&mut self, name: &Name, clients: [Option<&'a Client>; 2]) {
        if let [Some(old), Some(new)] = clients.map(|client| client.map(Client::origin_in_words))
            && old != new
        {
            let what = format!("its links may come {new}; before, {old}");
            self.changes.push(Change { who: format!("client {name}"), effect: Effect::Changed, what });
        }
        let levels: BTreeSet<Level> =
            clients.iter().flatten().flat_map(|client| client.roles.keys().copied()).collect();
        let [old, new] = self.policies;
        let [old_client, new_client] = clients;
        for level in levels {
            let roles = [(old, old_client), (new, new_client)]
                .map(|(policy, client)| policy.role(client?.roles.get(&level)?));
            let Some(role) = roles.iter().flatten().last() else { continue };
            let who = format!("client {name}, Level {level} ({})", role.name);
            let [before, after] =
                self.policies.map(|policy| policy.grant(name, level).map(|grant| grant.until));
            let effect = match (roles, before, after) {
                ([_, None], ..) => None,
                _ if before == after => None,
                ([None, _], ..) | (_, Some(_), None) => Some(Effect::Allowed),
                _ => Some(if before.is_some() && after > before { Effect::Allowed } else { Effect::Changed }),
            };
            if let Some(effect) = effect {
                let end = after.map_or("with no end".to_owned(), |until| format!("until {until}"));
                self.changes.push(Change {
                    who: who.clone(),
                    effect,
                    what: format!("it holds the role {end}"),
                });
            }
            self.roles(&who, roles);
        }
    }

    fn roles(&mut self, who: &str, roles: [Option<&'a Role>; 2]) {
        let differences = self
            .known
            .entry(roles.map(|role| Some(&role?.name)))
            .or_insert_with(|| roles::compare(roles.each_ref().map(Option::as_slice)));
        let change = |difference: &Difference| Change {
            who: who.to_owned(),
            effect: difference.effect,
            what: difference.to_string(),
        };
        self.changes.extend(differences.iter().map(change));
    }
}
