//! From the text of a policy to its model.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use files::{FileError, List, Moment, Name, Network, Number, RoleName, Source, Spanned, Text};
use protocols::Level;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, IntoDeserializer};

use crate::coverage::Index;
use crate::limit::{ConditionText, Limit, LimitText, Limits};
use crate::model::Common;
use crate::points::{Map, Maps};
use crate::rate::Rate;
use crate::rule::{Rule, RuleText};
use crate::{Client, Grant, Mac, Policy, Role};

/// A policy as its file has it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyText {
    mode: Option<Mode>,
    #[serde(default)]
    points: BTreeMap<Name, Spanned<String>>,
    #[serde(default)]
    limit: Vec<Spanned<LimitText>>,
    #[serde(default)]
    role: BTreeMap<RoleName, Spanned<RoleText>>,
    #[serde(default)]
    client: BTreeMap<Name, Spanned<ClientText>>,
}

/// Whether a whitelist is enforced, or only reports.
#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(remote = "Self", rename_all = "lowercase")]
enum Mode {
    Enforce,
    Monitor,
}

files::any_case!(Mode);

/// A `[role.NAME]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as [role.operator]")]
struct RoleText {
    level: Number<0, 255>,
    mode: Option<Mode>,
    #[serde(default)]
    allow: Vec<Spanned<RuleText>>,
    #[serde(default)]
    limit: Vec<Spanned<LimitText>>,
    write_rate: Option<Text<Rate>>,
    write_rate_of: Option<Spanned<RoleName>>,
    #[serde(default)]
    only_if: Vec<Spanned<ConditionText>>,
}

/// A `[client.NAME]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as [client.control-room]")]
struct ClientText {
    key: Spanned<List<String>>,
    roles: Spanned<List<HeldText>>,
    from: Option<List<Text<Network>>>,
    mac: Option<List<Text<Mac>>>,
    #[serde(default)]
    revoked: bool,
}

/// A grant's reason has at most this many bytes, because it stands in events and on the page.
const MAX_REASON: usize = 500;

/// One entry of a client's `roles`: a role's name, or a table with it.
#[derive(Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
struct HeldText {
    role: RoleName,
    until: Option<Moment>,
    #[serde(default)]
    reason: String,
}

impl<'de> Deserialize<'de> for HeldText {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct HeldVisitor;
        impl<'de> de::Visitor<'de> for HeldVisitor {
            type Value = HeldText;
            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a role, or a table such as { role = \"service\", until = 2027-03-01T16:00:00Z }")
            }
            fn visit_str<E: de::Error>(self, name: &str) -> Result<HeldText, E> {
                let role = RoleName::deserialize(IntoDeserializer::<E>::into_deserializer(name))?;
                Ok(HeldText { role, until: None, reason: String::new() })
            }
            fn visit_i64<E: de::Error>(self, name: i64) -> Result<HeldText, E> {
                self.visit_str(&name.to_string())
            }
            fn visit_f64<E: de::Error>(self, name: f64) -> Result<HeldText, E> {
                self.visit_str(&name.to_string())
            }
            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<HeldText, A::Error> {
                HeldText::deserialize(MapAccessDeserializer::new(table))
            }
        }
        deserializer.deserialize_any(HeldVisitor)
    }
}

impl Policy {
    /// Parses and checks a policy, with the maps that it names. It reads no key file.
    pub fn parse(source: &Source) -> Result<Self, FileError> {
        Self::parse_with(source, |_, path| Source::read_table(path))
    }

    /// Parses and checks a policy. `read_map` returns the map of a device, which the policy has at that path.
    pub fn parse_with(
        source: &Source,
        read_map: impl Fn(&Name, &Path) -> Result<Source, FileError>,
    ) -> Result<Self, FileError> {
        let text: PolicyText = source.parse()?;
        let mut maps = Maps::default();
        for (device, file) in &text.points {
            let map = source.follow(file, |path| read_map(device, path))?;
            maps.0.insert(device.clone(), Map::parse(device, map)?);
        }
        let mut limits: Vec<Limit> =
            maps.iter().flat_map(|(device, map)| Limit::all_in(device, map)).collect();
        limits.extend(LimitText::load_all(source, &maps, text.limit)?);
        let map_lines =
            text.points.iter().map(|(device, file)| (device.clone(), source.line(file))).collect();
        let mut policy = Self {
            common: Arc::new(Common { maps, map_lines, limits: Limits::new(limits) }),
            path: source.path().to_owned(),
            roles: BTreeMap::new(),
            clients: BTreeMap::new(),
            revoked: BTreeMap::new(),
            grants: Vec::new(),
        };
        let mut borrowed_rates = Vec::new();
        for (RoleName(name), mut role) in text.role {
            borrowed_rates.extend(role.get_mut().write_rate_of.take().map(|lender| (name.clone(), lender)));
            policy.roles.insert(name.clone(), Role::new(source, &policy.common, name, role, text.mode)?);
        }
        for (name, lender) in borrowed_rates {
            policy.share_rate(&name, &lender.get_ref().0).map_err(|cause| source.error(&lender, cause))?;
        }
        for (name, client) in text.client {
            let is_revoked = client.get_ref().revoked;
            let (client, grants) = policy.new_client(source, name.clone(), client)?;
            if is_revoked {
                policy.revoked.insert(name, client);
            } else {
                policy.clients.insert(name, client);
                policy.grants.extend(grants);
            }
        }
        policy.grants.sort();
        // A policy without roles is most likely a file caught half written, which on a reload would cut off every
        // client.
        if policy.roles.is_empty() {
            return Err(FileError::at(source.path(), 1, "the policy has no [role.NAME] table"));
        }
        Ok(policy)
    }

    /// Has a role's writes count towards the `write_rate` of another.
    fn share_rate(&mut self, name: &Name, lender: &Name) -> Result<(), String> {
        let with_own_rate = self.role(lender).filter(|role| role.counts_with == *lender);
        let rate = with_own_rate.and_then(|role| role.write_rate);
        let rate = rate.ok_or_else(|| format!("there is no role `{lender}` with a `write_rate`"))?;
        let role = self.roles.get_mut(name).filter(|role| role.write_rate.is_none());
        let role = role.ok_or("a role has `write_rate` or `write_rate_of`, and not both")?;
        role.write_rate = Some(rate);
        role.counts_with = lender.clone();
        Ok(())
    }

    fn new_client(
        &self,
        source: &Source,
        name: Name,
        text: Spanned<ClientText>,
    ) -> Result<(Client, Vec<Grant>), FileError> {
        let line = source.line(&text);
        let text = text.into_inner();
        let mut roles = BTreeMap::new();
        let mut grants: Vec<Grant> = Vec::new();
        for HeldText { role: RoleName(held), until, reason } in text.roles.get_ref().iter() {
            let role = self
                .role(held)
                .ok_or_else(|| source.error(&text.roles, format!("there is no role `{held}`")))?;
            if roles.get(&role.level) == Some(held)
                && (until.is_some() || grants.iter().any(|grant| grant.role == *held))
            {
                return Err(
                    source.error(&text.roles, format!("role {held} is listed twice, so its end is unclear"))
                );
            }
            if reason.len() > MAX_REASON {
                return Err(source.error(&text.roles, format!("a `reason` has at most {MAX_REASON} bytes")));
            }
            if let Some(until) = *until {
                grants.push(Grant {
                    client: name.clone(),
                    role: held.clone(),
                    level: role.level,
                    until,
                    reason: reason.clone(),
                });
            }
            if let Some(other) = roles.insert(role.level, held.clone()).filter(|other| other != held) {
                let cause = format!(
                    "roles {other} and {held} share Level {}, so a request could be either",
                    role.level
                );
                return Err(source.error(&text.roles, cause));
            }
        }
        let from = text.from.map(List::into_values);
        let macs = text.mac.map(List::into_values);
        Ok((Client { name, key_files: text.key, roles, from, macs, line }, grants))
    }
}

impl Role {
    fn new(
        source: &Source,
        common: &Arc<Common>,
        name: Name,
        text: Spanned<RoleText>,
        mode: Option<Mode>,
    ) -> Result<Self, FileError> {
        let line = source.line(&text);
        let text = text.into_inner();
        let mut rules = Vec::new();
        for rule in text.allow {
            rules.extend(Rule::load(source, &common.maps, rule)?);
        }
        Ok(Self {
            counts_with: name.clone(),
            name,
            level: Level(text.level.0 as u8),
            monitored: text.mode.or(mode) == Some(Mode::Monitor),
            line,
            index: Index::new(&rules),
            split_cells: rules.iter().flat_map(|rule| rule.bits.keys().copied()).collect(),
            rules,
            limits: Limits::new(LimitText::load_all(source, &common.maps, text.limit)?),
            common: common.clone(),
            only_if: ConditionText::load_all(source, &common.maps, &text.only_if)?,
            write_rate: text.write_rate.map(|Text(rate)| rate),
        })
    }
}
