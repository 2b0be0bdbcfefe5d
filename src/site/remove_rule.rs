//! `modbus-s remove rule`: takes one entry out of a role's `allow`.

use anyhow::{Context, bail, ensure};
use files::{Name, parse_range, printable};
use policy::Policy;
use toml_edit::{Array, Item};

use super::access::no_such_role;
use super::change::Change;
use super::draft::as_list;
use super::edit::Site;
use super::history::shortened;
use super::routes::written;

/// Returns each rule of an `allow`, on one line.
fn listed(allow: &Item) -> Vec<String> {
    let rules = allow.clone().into_value().ok();
    let rules = rules.iter().filter_map(|rules| rules.as_array()).flatten();
    rules.map(|rule| written(rule).split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// Takes one address out of a rule's `addresses`. Returns whether any is left.
fn take_address(allow: &mut Item, index: usize, address: u32) -> anyhow::Result<bool> {
    let addresses = allow.get_mut(index).and_then(|rule| rule.as_table_like_mut()?.get_mut("addresses"));
    let list =
        addresses.and_then(|item| as_list(item.as_value_mut()?)).context("that rule has no `addresses`")?;
    let mut rest = Array::new();
    let mut is_found = false;
    for entry in list.iter() {
        let text = entry.as_str().map_or_else(|| written(entry), str::to_owned);
        let range = parse_range(&text, u16::MAX.into()).map_err(anyhow::Error::msg)?;
        if !range.contains(&address) {
            rest.push(entry.clone().decorated("", ""));
            continue;
        }
        is_found = true;
        for part in [*range.start()..address, address + 1..range.end() + 1] {
            match part.len() {
                0 => {}
                1 => rest.push(i64::from(part.start)),
                _ => rest.push(format!("{}-{}", part.start, part.end - 1)),
            }
        }
    }
    ensure!(is_found, "that rule has no address {address}; addresses count from 0");
    rest.fmt();
    *rest.decor_mut() = list.decor().clone();
    *list = rest;
    Ok(!list.is_empty())
}

/// Plans the removal, and returns what to tell of it. Without a rule's number, it lists the rules and fails.
pub(super) fn plan(
    site: &Site,
    change: &mut Change<'_>,
    role: &Name,
    number: Option<usize>,
    address: Option<u16>,
) -> anyhow::Result<Vec<String>> {
    let mut draft = site.policy()?;
    let old = Policy::parse(&draft.source())?;
    old.role(role).with_context(|| no_such_role(&old, role))?;
    let mut document = draft.document()?;
    let table = document.get_mut("role").and_then(|roles| roles.get_mut(&**role)?.as_table_like_mut());
    let allow = table.and_then(|table| table.get_mut("allow")).context("that role has no rule")?;
    let rules = listed(allow);
    let index = number.and_then(|number| number.checked_sub(1));
    let Some((index, rule)) = index.and_then(|index| Some((index, rules.get(index)?))) else {
        for (rule, number) in rules.iter().zip(1..) {
            say!("{number:3}  {}", printable(rule));
        }
        bail!("say which, with `modbus-s remove rule {role} NUMBER`");
    };
    let is_left = match address {
        Some(address) => take_address(allow, index, address.into())?,
        None => false,
    };
    match allow {
        _ if is_left => {}
        Item::ArrayOfTables(tables) => drop(tables.remove(index)),
        _ => super::lists::remove_at(allow.as_array_mut().context("`allow` is no list")?, index),
    }
    draft.text = document.to_string();
    let new = change.edit_policy(draft)?;
    let part = address.map(|address| format!("address {address} of ")).unwrap_or_default();
    let mut news = vec![format!("Role {role} has lost {part}the rule {}", printable(rule))];
    news.extend(shortened(old.diff(&new).iter().map(|change| format!("{}: {change}", change.who)).collect()));
    Ok(news)
}
