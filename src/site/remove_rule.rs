//! `modbus-s remove rule`: takes one entry out of a role's `allow`.

use std::ops::Range;

use anyhow::{Context, bail, ensure};
use files::{Name, parse_range, printable};
use policy::Policy;
use toml_edit::{Document, Item, Value};

use super::access::no_such_role;
use super::change::Change;
use super::draft::as_list;
use super::edit::Site;
use super::excision::{cut, spans};
use super::history::shortened;
use super::lists::remove_at;
use super::routes::written;

/// Returns each rule of an `allow`, on one line.
fn listed(allow: &Item) -> Vec<String> {
    let rules = allow.clone().into_value().ok();
    let rules = rules.iter().filter_map(|rules| rules.as_array()).flatten();
    rules.map(|rule| written(rule).split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// Takes one address out of a rule's `addresses`. Returns whether any is left.
fn take_address(allow: &mut Item, index: usize, address: u32) -> anyhow::Result<bool> {
    let rule = allow.get_mut(index).and_then(Item::as_table_like_mut).context("that rule is no table")?;
    if let Some(other) = ["points", "references", "areas"].iter().find(|key| rule.contains_key(key)) {
        bail!(
            "that rule has `{other}`, and --address edits only `addresses`; leave it out to remove the whole rule"
        );
    }
    let list = rule.get_mut("addresses").and_then(|item| as_list(item.as_value_mut()?));
    let list = list.context("that rule has no `addresses`")?;
    let mut is_found = false;
    for (position, entry) in list.clone().iter().enumerate().collect::<Vec<_>>().into_iter().rev() {
        let text = entry.as_str().map_or_else(|| written(entry), str::to_owned);
        let range = parse_range(&text, u16::MAX.into()).map_err(anyhow::Error::msg)?;
        if !range.contains(&address) {
            continue;
        }
        is_found = true;
        let parts = [*range.start()..address, address + 1..range.end() + 1];
        let mut parts = parts.into_iter().filter(|part| !part.is_empty()).map(spelt);
        match parts.next() {
            Some(first) => drop(list.replace(position, first)),
            None => remove_at(list, position),
        }
        if let Some(second) = parts.next() {
            list.insert_formatted(position + 1, second.decorated(" ", ""));
        }
    }
    ensure!(is_found, "that rule has no address {address}; addresses count from 0");
    Ok(!list.is_empty())
}

/// Spells some addresses as `addresses` has them.
fn spelt(addresses: Range<u32>) -> Value {
    let Range { start, end } = addresses;
    if end == start + 1 { i64::from(start).into() } else { format!("{start}-{}", end - 1).into() }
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
    if let (false, Some(list)) = (is_left, allow.as_array_mut()) {
        remove_at(list, index);
    }
    if is_left || allow.is_array() {
        draft.text = document.to_string();
    } else {
        let stored = Document::parse(draft.text.clone())?;
        let table =
            stored.get("role").and_then(|roles| roles.get(&**role)?.get("allow")?.get(index)?.as_table());
        cut(&mut draft, spans(table.context("`allow` is no list")?));
    }
    let new = change.edit_policy(draft)?;
    let part = address.map(|address| format!("address {address} of ")).unwrap_or_default();
    let mut news = vec![format!("Role {role} has lost {part}the rule {}", printable(rule))];
    news.extend(shortened(old.diff(&new).iter().map(|change| format!("{}: {change}", change.who)).collect()));
    Ok(news)
}
