//! `modbus-s learn --keep`: adds what was learned to a policy that exists.

use std::path::Path;

use anyhow::Context;
use files::{Name, Source};
use policy::Policy;
use toml_edit::{Array, DocumentMut, Item, Table, Value};

/// Returns the text of `kept`, with the rules of `learned` added for the clients that need them.
///
/// Each such client gets a copy of its role, so that others who hold that role gain nothing.
pub(crate) fn merge(kept: &Source, learned: &str) -> anyhow::Result<String> {
    let old = Policy::parse(kept)?;
    let new = Policy::parse(&Source::new(Path::new("the learned policy"), learned))?;
    let mut document: DocumentMut = kept.text().parse()?;
    let lessons: DocumentMut = learned.parse()?;
    // The new roles follow the warnings of what could not be learned.
    let mut tail = format!("\n{}", remarks(learned));
    let mut names: Vec<String> = old.roles().map(|role| role.name.to_string()).collect();
    for client in new.clients() {
        for (level, learned_role) in &client.roles {
            let Some(held) = old.client(&client.name).and_then(|known| known.roles.get(level)) else {
                tail += &format!(
                    "# NOT ADDED: client {} holds no role of Level {level} in this policy.\n",
                    client.name
                );
                continue;
            };
            let name = free_name(&client.name, &names);
            let mut role = copy_of(&document, held)?;
            let added = role_in(&lessons, learned_role)?;
            append_rules(&mut role, &added)
                .with_context(|| format!("write the `allow` of role {held} as one list"))?;
            rename_role(&mut document, &client.name, held, &name)
                .with_context(|| format!("the roles of client {} cannot be edited", client.name))?;
            tail += &format!(
                "\n# Role {held}, and what client {} was seen to do.\n[role.{}]\n{role}",
                client.name,
                toml_edit::Key::new(&name)
            );
            names.push(name);
        }
    }
    let text = format!("{document}{tail}");
    Policy::parse(&Source::new(&kept.resolve("the new policy"), &text))?;
    Ok(text)
}

/// Returns a warning for each client that `merged` lets past a limit of `kept`.
pub(crate) fn lifted_limits(kept: &Source, merged: &str) -> anyhow::Result<Vec<String>> {
    let old = Policy::parse(kept)?;
    let new = Policy::parse(&Source::new(kept.path(), merged))?;
    let warning = |client: &policy::Client| {
        let limit = old.limit_lifted_by(&new, &client.name)?;
        Some(format!(
            "a learned rule LIFTS A LIMIT for client {}: {limit}; move that rule to that role",
            client.name
        ))
    };
    Ok(old.clients().filter_map(warning).collect())
}

/// Returns the comments of a learned policy that tell what it lacks.
fn remarks(learned: &str) -> String {
    let is_remark = |line: &&str| {
        line.starts_with('#') && (line.contains("INCOMPLETE") || line.contains("holds a certificate"))
    };
    learned.lines().filter(is_remark).map(|line| format!("{line}\n")).collect()
}

fn free_name(client: &Name, taken: &[String]) -> String {
    let (stem, _) = client.split_at(client.floor_char_boundary(50));
    let mut candidates =
        (1..).map(
            |number| if number == 1 { format!("{stem}-learned") } else { format!("{stem}-learned-{number}") },
        );
    candidates.find(|name| !taken.contains(name)).unwrap_or_default()
}

/// Returns the table for a copy of a role. It shares the original's `write_rate`, which a copy would double.
pub(crate) fn copy_of(document: &DocumentMut, name: &Name) -> anyhow::Result<Table> {
    let mut copy = role_in(document, name)?;
    if copy.remove("write_rate").is_some() {
        copy.insert("write_rate_of", toml_edit::value(&**name));
    }
    Ok(copy)
}

/// Returns a role's table, with all its lists written inline.
fn role_in(document: &DocumentMut, name: &Name) -> anyhow::Result<Table> {
    let role = document.get("role").and_then(|roles| roles.get(&**name)?.as_table_like());
    let mut copy = Table::new();
    for (key, item) in role.with_context(|| format!("role {name} cannot be copied"))?.iter() {
        if let Ok(value) = item.clone().into_value() {
            copy.insert(key, Item::Value(value));
        }
    }
    Ok(copy)
}

/// Appends the rules of `added` to those of `role`.
pub(crate) fn append_rules(role: &mut Table, added: &Table) -> Option<()> {
    let rules = role.entry("allow").or_insert(Array::new().into()).as_array_mut()?;
    // What stands after the last rule so far, such as a comment, stays there.
    let mut after_last = rules.trailing().as_str().unwrap_or_default().to_owned();
    if let Some(last) = rules.iter_mut().last() {
        after_last.insert_str(0, last.decor().suffix().and_then(|text| text.as_str()).unwrap_or_default());
        last.decor_mut().set_suffix("");
    }
    for rule in added.get("allow")?.as_array()? {
        let mut rule = rule.clone();
        let lead = rule.decor().prefix().and_then(|text| text.as_str()).unwrap_or("\n");
        let lead = format!("{}{lead}", std::mem::take(&mut after_last).trim_end());
        rule.decor_mut().set_prefix(lead);
        rules.push_formatted(rule);
    }
    rules.set_trailing_comma(true);
    rules.set_trailing("\n");
    Some(())
}

/// Has a client hold the role `new` in place of `old`, on the same terms.
fn rename_role(document: &mut DocumentMut, client: &Name, old: &Name, new: &str) -> Option<()> {
    let roles = document.get_mut("client")?.get_mut(&**client)?.get_mut("roles")?.as_value_mut()?;
    let entries: Vec<&mut Value> = match roles {
        Value::Array(list) => list.iter_mut().collect(),
        lone => vec![lone],
    };
    let mut names = entries.into_iter().filter_map(|entry| match entry {
        Value::InlineTable(timed) => timed.get_mut("role"),
        name => Some(name),
    });
    let name = names.find(|name| spelling(name) == **old)?;
    let comments = name.decor().clone();
    *name = new.into();
    *name.decor_mut() = comments;
    Some(())
}

/// Returns a role's name as a policy has it. One of digits may be written as a number.
fn spelling(name: &Value) -> String {
    name.as_str().map_or_else(|| name.clone().decorated("", "").to_string(), |text| text.trim().to_owned())
}
