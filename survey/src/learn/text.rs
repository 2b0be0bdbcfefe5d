//! Writes the lessons as a policy. Every name in it is a checked `Name` or made from an address.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use protocols::{Function, Region, Space, Variant};

use super::{Lessons, Role, Rule, Scope};

const EMBEDDED: &str =
    "ONLY INSIDE ANOTHER COMMAND'S DATA, which a device with `bridge = false` needs no rule for";

fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let word = |item: T| {
        let text = item.to_string();
        if text.bytes().all(|byte| byte.is_ascii_digit()) { text } else { format!("\"{text}\"") }
    };
    format!("[{}]", items.into_iter().map(word).collect::<Vec<_>>().join(", "))
}

/// Spells a name as a key. TOML's bare keys take no dot, and nothing but ASCII.
fn key(name: &str) -> String {
    if name.contains('.') || !name.is_ascii() { format!("\"{name}\"") } else { name.to_owned() }
}

fn comments(lines: impl Iterator<Item = String>) -> String {
    lines.map(|line| format!("# {line}").trim_end().to_owned() + "\n").collect()
}

impl Lessons {
    /// Returns the tightest policy that admits what was seen, with directions at its head.
    pub fn policy(&self) -> Result<String, &'static str> {
        self.policy_under(comments(self.origin().into_iter().chain(self.directions())))
    }

    /// Returns that policy in monitor mode, for a site whose keys and devices are made with it.
    pub fn monitored_policy(&self) -> Result<String, &'static str> {
        let note = [
            "",
            "It is in monitor mode: all passes, and what it would refuse raises an alert. To enforce it,",
            "take out the next line, and run `modbus-s reload`.",
        ];
        self.policy_under(
            comments(self.origin().into_iter().chain(note.map(str::to_owned))) + "mode = \"monitor\"\n",
        )
    }

    fn policy_under(&self, mut text: String) -> Result<String, &'static str> {
        if self.roles.is_empty() {
            return Err(if self.has_events {
                "nothing to learn: no event is of a request that monitor mode let through"
            } else {
                "nothing to learn: no sound Modbus, S7 or FINS request was found; try --port"
            });
        }
        let mut clients = BTreeMap::<&str, (Vec<String>, BTreeSet<_>)>::new();
        let mut names = BTreeSet::new();
        for (index, ((client, level), role)) in self.roles.iter().enumerate() {
            let level = level.unwrap_or((index % 255) as u8 + 1);
            let (stem, _) = client.split_at(client.floor_char_boundary(50));
            let mut candidates = std::iter::once(client.clone()).chain((2..).map(|n| format!("{stem}-{n}")));
            let name = candidates.find(|name| names.insert(name.clone())).unwrap_or_default();
            text += &format!("\n[role.{}]\nlevel = {level}\nallow = [\n{}]\n", key(&name), role.rules_text());
            let (roles, sources) = clients.entry(client).or_default();
            roles.push(name);
            sources.extend(&role.sources);
        }
        for (client, (roles, sources)) in clients {
            if client.starts_with("tls.") {
                text += &format!(
                    "\n# {client} holds a certificate: move its rules to the role that this names.\n"
                );
                continue;
            }
            // In a capture the source is the HMI's, and the link will come from its client gateway.
            let from = match (self.has_events, sources.is_empty()) {
                (_, true) => String::new(),
                (true, _) => format!("from = {}\n", list::<&std::net::IpAddr>(sources)),
                (false, _) => "# from = [\"the address of this HMI's client gateway\"]\n".to_owned(),
            };
            let roles = roles.iter().map(|role| format!("\"{role}\"")).collect::<Vec<_>>().join(", ");
            text += &format!("\n[client.{}]\nkey = \"{client}.pub\"\nroles = [{roles}]\n{from}", key(client));
        }
        Ok(text)
    }

    fn origin(&self) -> Vec<String> {
        let mut lines = vec![
            format!(
                "Learned from {} request(s). It allows all that was seen, an intruder's too,",
                self.requests
            ),
            "and nothing that was not, such as a rare command. Read every rule that writes.".to_owned(),
        ];
        if self.malformed > 0 {
            lines.push(format!(
                "{} malformed request(s) were seen too. No policy lets those pass.",
                self.malformed
            ));
        }
        if self.unusable > 0 {
            lines.push(format!(
                "INCOMPLETE: {} event(s) or line(s) lack the details for a rule.",
                self.unusable
            ));
        }
        lines.extend(self.losses.iter().map(|loss| format!("INCOMPLETE: {loss}")));
        lines
    }

    fn directions(&self) -> Vec<String> {
        let mut lines = vec![String::new(), "Still to do:".to_owned()];
        if self.has_events {
            lines.push(
                "- Monitor mode records only what its policy would refuse. Keep the rules that it had."
                    .to_owned(),
            );
            lines.push("- Make each `key` below the file that the policy in force names.".to_owned());
        }
        if !self.devices.is_empty() {
            lines.push(
                "- Run `modbus-s keygen NAME` for each client below, and put NAME.pub beside this file."
                    .to_owned(),
            );
            lines.push(
                "- Put these devices into server.toml, and name them in each client's routes:".to_owned(),
            );
        }
        for (name, (address, protocol)) in &self.devices {
            lines.extend([format!("    [device.{name}]"), format!("    address = \"{address}\"")]);
            if *protocol != "modbus" {
                lines.push(format!("    protocol = \"{protocol}\""));
            }
            let settings = self.variants.get(name).map(Variant::settings).unwrap_or_default();
            lines.extend(settings.iter().map(|setting| format!("    {setting}")));
        }
        lines.push(
            "- Add a `limit` for each setpoint, then run `modbus-s policy check` on this file.".to_owned(),
        );
        lines
    }
}

impl Role {
    /// Returns the role's rules. Functions that were used on the same addresses share a rule, unless only one of them
    /// writes.
    fn rules_text(&self) -> String {
        let mut groups = BTreeMap::<(&Scope, bool, String), Vec<(Function, &Rule)>>::new();
        for ((scope, function), rule) in &self.rules {
            let group = (scope, !function.is_pure_read(), rule.addresses(*function));
            groups.entry(group).or_default().push((*function, rule));
        }
        let mut text = String::new();
        for ((Scope { device, unit, destination }, _, addresses), members) in groups {
            for (function, rule) in &members {
                text += &format!("  # {}\n", rule.comment(*function));
            }
            let to = destination.map(|to| format!(", networks = [{}], nodes = [{}]", to.network, to.node));
            text += &format!(
                "  {{ devices = [\"{device}\"], units = [{unit}]{}, functions = {}{addresses} }},\n",
                to.unwrap_or_default(),
                list(members.iter().map(|(function, _)| function)),
            );
        }
        text
    }
}

impl Rule {
    fn addresses(&self, function: Function) -> String {
        let regions = Region::merge(self.regions.clone());
        // Ending a subscription is a read that names no memory, and must not open all of it.
        let reads_memory = Space::S7Marker.named_functions().is_some_and(|(read, _)| read == function);
        match function {
            _ if self.is_open || (regions.is_empty() && !reads_memory) => String::new(),
            // From there on `addresses` would be questioned as a manual's references.
            Function::Modbus { .. } if regions.iter().all(|region| region.first <= 30_000) => {
                format!(", addresses = {}", list(regions.iter().map(|region| region.range_text())))
            }
            _ => {
                format!(", areas = {}", list(regions.iter().map(|region| format!("{region:#}"))))
            }
        }
    }

    fn comment(&self, function: Function) -> String {
        let mut facts = vec![match self.requests {
            0 if self.is_embedded => EMBEDDED.to_owned(),
            count if self.is_embedded => format!("{count} seen, and some {EMBEDDED}"),
            0 if self.regions.is_empty() => "not seen, but every connection needs it".to_owned(),
            0 => "as part of a command".to_owned(),
            count => format!("{count} seen"),
        }];
        if let Some((min, max)) = self.written {
            facts.push(format!("values {min} to {max}"));
        }
        if self.exceptions > 0 {
            facts.push(format!("{} rejected by the device", self.exceptions));
        }
        if self.is_open && !self.regions.is_empty() {
            facts.push("ANY ADDRESS, as some cannot be known".to_owned());
        }
        format!("{}: {}", function.describe(), facts.join(", "))
    }
}
