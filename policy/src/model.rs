//! Roles and clients, as loaded.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use files::{List, Moment, Name, Network, Spanned};
use protocols::{Level, Region};

use crate::coverage::Index;
use crate::limit::{Condition, Limits};
use crate::points::Maps;
use crate::rate::Rate;
use crate::rule::Rule;

/// The roles, and the clients that hold them.
pub struct Policy {
    pub(crate) path: PathBuf,
    pub(crate) roles: BTreeMap<Name, Role>,
    pub(crate) clients: BTreeMap<Name, Client>,
    pub(crate) revoked: BTreeMap<Name, Client>,
    pub(crate) grants: Vec<Grant>,
    pub(crate) common: Arc<Common>,
}

/// What holds for every role.
pub(crate) struct Common {
    pub(crate) maps: Maps,
    /// The line of the policy that names each map.
    pub(crate) map_lines: BTreeMap<Name, usize>,
    /// The maps' bounds, and the limits at the top of the policy.
    pub(crate) limits: Limits,
}

/// A role that a client holds for a time.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Grant {
    /// The client that holds the role.
    pub client: Name,
    /// The role's name.
    pub role: Name,
    /// The role's Level.
    pub level: Level,
    /// When the role ends.
    pub until: Moment,
    /// Why it was granted. It may be empty.
    pub reason: String,
}

/// A set of rights: rules that allow requests, and limits that bound their values.
pub struct Role {
    /// The role's name.
    pub name: Name,
    /// The number by which a request names the role.
    pub level: Level,
    /// Whether the role is in monitor mode, where refusals are reported and the request goes through.
    pub monitored: bool,
    /// The line of its table in the policy.
    pub line: usize,
    pub(crate) rules: Vec<Rule>,
    /// The registers and bytes of which some rule grants only single bits.
    pub(crate) split_cells: BTreeSet<Region>,
    pub(crate) limits: Limits,
    pub(crate) common: Arc<Common>,
    /// The conditions for all its commands.
    pub(crate) only_if: Vec<Condition>,
    pub(crate) write_rate: Option<Rate>,
    /// The role whose `write_rate` its writes count towards. That is itself, unless it has `write_rate_of`.
    pub(crate) counts_with: Name,
    pub(crate) index: Index,
}

/// A client gateway that may link.
pub struct Client {
    /// The client's name.
    pub name: Name,
    /// The files of its public keys. The policy only names them, and the gateway loads them.
    pub key_files: Spanned<List<String>>,
    /// The roles that it holds, lowest Level first.
    pub roles: BTreeMap<Level, Name>,
    /// The networks that its links may come from, or `None` for any.
    pub from: Option<Vec<Network>>,
    /// The MAC addresses that its links may come from, or `None` for any.
    pub macs: Option<Vec<Mac>>,
    /// The line of its table in the policy.
    pub line: usize,
}

impl Policy {
    /// Returns the path of the policy's file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the devices' maps.
    pub fn maps(&self) -> &Maps {
        &self.common.maps
    }

    /// Returns all roles, by name.
    pub fn roles(&self) -> impl Iterator<Item = &Role> {
        self.roles.values()
    }

    /// Finds a role.
    pub fn role(&self, name: &Name) -> Option<&Role> {
        self.roles.get(name)
    }

    /// Returns the clients that are not revoked, by name.
    pub fn clients(&self) -> impl Iterator<Item = &Client> {
        self.clients.values()
    }

    /// Finds a client that is not revoked.
    pub fn client(&self, name: &Name) -> Option<&Client> {
        self.clients.get(name)
    }

    /// Returns the revoked clients. They are known only so that their keys can be named.
    pub fn revoked_clients(&self) -> impl Iterator<Item = &Client> {
        self.revoked.values()
    }

    /// Returns the roles that are held for a time, sorted. A policy knows no clock, so each holds until it is
    /// withdrawn.
    pub fn grants(&self) -> &[Grant] {
        &self.grants
    }

    /// Finds the grant by which a client holds a Level, if it holds that for a time.
    pub fn grant(&self, client: &Name, level: Level) -> Option<&Grant> {
        let first = self.grants.partition_point(|grant| grant.client < *client);
        self.grants
            .get(first..)?
            .iter()
            .take_while(|grant| grant.client == *client)
            .find(|grant| grant.level == level)
    }

    /// Takes away the timed roles that `has_ended` picks.
    pub fn withdraw(&mut self, has_ended: impl Fn(&Grant) -> bool) {
        for grant in self.grants.extract_if(.., |grant| has_ended(grant)) {
            if let Some(client) = self.clients.get_mut(&grant.client) {
                client.roles.remove(&grant.level);
            }
        }
    }

    /// Returns the policy without the timed roles that have ended by `now`.
    pub fn at(mut self, now: SystemTime) -> Self {
        self.withdraw(|grant| grant.until.left_at(now).is_zero());
        self
    }
}

impl Role {
    /// Returns each rule that names addresses: its line, the first device that it names, and the addresses.
    pub fn addressed_rules(&self) -> impl Iterator<Item = (usize, Option<&Name>, &[Region])> {
        self.rules.iter().filter_map(|rule| {
            Some((rule.line, rule.scope.devices.iter().flatten().next(), rule.regions.as_deref()?))
        })
    }
}

/// An Ethernet address.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Mac([u8; 6]);

impl FromStr for Mac {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let octet = |digits: &str| if digits.len() == 2 { u8::from_str_radix(digits, 16).ok() } else { None };
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        let octets = octets.and_then(|octets| octets.try_into().ok()).filter(|octets| *octets != [0; 6]);
        octets.map(Self).ok_or("expected a MAC address such as 02:00:5e:10:00:01")
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}
