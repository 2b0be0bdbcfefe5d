//! `modbus-s remove rule`: takes one entry out of a role's `allow`.

use anyhow::{Context, bail};
use files::{Name, printable};
use policy::Policy;
use toml_edit::Item;

use super::access::no_such_role;
use super::change::Change;
use super::edit::Site;
use super::history::shortened;
use super::routes::written;

/// Returns each rule of an `allow`, on one line.
fn listed(allow: &Item) -> Vec<String> {
    let rules = allow.clone().into_value().ok();
    let rules = rules.iter().filter_map(|rules| rules.as_array()).flatten();
    rules.map(|rule| written(rule).split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// Plans the removal, and returns what to tell of it. Without a rule's number, it lists the rules and fails.
pub(super) fn plan(
    site: &Site,
    change: &mut Change<'_>,
    role: &Name,
    number: Option<usize>,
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
    match allow {
        Item::ArrayOfTables(tables) => drop(tables.remove(index)),
        _ => super::lists::remove_at(allow.as_array_mut().context("`allow` is no list")?, index),
    }
    draft.text = document.to_string();
    let new = change.edit_policy(draft)?;
    let mut news = vec![format!("Role {role} has lost the rule {}", printable(rule))];
    news.extend(shortened(old.diff(&new).iter().map(|change| format!("{}: {change}", change.who)).collect()));
    Ok(news)
}
