//! `modbus-s grant`, `revoke` and `reinstate`.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use files::{Moment, Name, RoleName};
use policy::Policy;
use toml_edit::{Array, InlineTable, TableLike, Value};

use super::Location;
use super::change::{Applied, Change, Unconfirmed};
use super::draft::{Draft, as_list};
use super::edit::Site;
use super::lists::{append, remove_at};
use super::set::set_value;
use super::transaction::Transaction;
use crate::clients::{Routes, client_in};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("term").required(true))]
pub(crate) struct GrantArguments {
    client: Name,
    role: RoleName,
    /// For this long from now, such as 2h or 3days
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration, group = "term")]
    length: Option<Duration>,
    /// Until then, such as 2027-03-01T16:00:00Z
    #[arg(long, value_name = "TIME", group = "term")]
    until: Option<Moment>,
    /// With no end
    #[arg(long, group = "term", conflicts_with = "reason")]
    permanent: bool,
    /// Why; it stands in the events, in the audit log and on the page
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub(crate) struct RevokeArguments {
    client: Name,
    /// [default: the whole client, with its key]
    role: Option<RoleName>,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub(crate) struct ReinstateArguments {
    client: Name,
    #[command(flatten)]
    location: Location,
}

pub(super) fn no_such_role(policy: &Policy, name: &Name) -> String {
    let names: Vec<&str> = policy.roles().map(|role| &*role.name).collect();
    format!("the policy has no role {name}; it has {}, and `modbus-s add role` makes one", names.join(", "))
}

/// Returns the lines that tell what a client gains and loses by a policy's new text, on each kind of route it has.
pub(super) fn gains_and_losses(old: Policy, draft: &Draft, name: &Name) -> anyhow::Result<Vec<String>> {
    let now = SystemTime::now();
    let mut old = old.at(now);
    let mut new = Policy::parse(&draft.source())?.at(now);
    let Some(client) = old.client(name) else { return Ok(Vec::new()) };
    let mut lines = Vec::new();
    let choices = Routes::beside(&draft.path).possible_levels(client);
    let is_unchanged = |old: &Policy, new: &Policy| {
        choices.iter().all(|choice| old.diff_for_route(new, name, *choice).is_empty())
    };
    // A right that the client has for a time can come to last longer, and that shows only when the time has ended.
    let grants = old.grants().iter().chain(new.grants()).filter(|grant| grant.client == *name);
    for end in BTreeSet::from_iter(grants.map(|grant| grant.until)) {
        if !is_unchanged(&old, &new) {
            break;
        }
        old = old.at(now + end.left_at(now));
        new = new.at(now + end.left_at(now));
        if !is_unchanged(&old, &new) {
            lines.push(format!("Nothing changes until {end}. From then on:"));
        }
    }
    for choice in choices {
        let changes = old.diff_for_route(&new, name, choice);
        let effect = if changes.is_empty() { " nothing changes." } else { ":" };
        lines.push(format!("On its routes with level = {choice}{effect}"));
        lines.extend(changes.iter().map(|change| format!("  {change}")));
    }
    Ok(lines)
}

fn print_all(lines: &[String]) -> anyhow::Result<()> {
    for line in lines {
        say!("{line}");
    }
    Ok(())
}

pub(crate) fn grant(arguments: &GrantArguments) -> crate::Verdict {
    let GrantArguments { client: name, role: RoleName(role), length, until, reason, location, .. } =
        arguments;
    let site = Site::open(location)?;
    let mut draft = site.policy()?;
    let now = SystemTime::now();
    let policy = Policy::parse(&draft.source())?;
    let client = client_in(&policy, name)?;
    let level = policy.role(role).with_context(|| no_such_role(&policy, role))?.level;
    let is_held_for_good = client.roles.get(&level) == Some(role) && policy.grant(name, level).is_none();
    ensure!(
        !is_held_for_good,
        "client {name} holds role {role} with no end already; to give it one, revoke it first"
    );
    let until = match length {
        Some(length) => Some(end_after(now, *length)?),
        None => *until,
    };
    ensure!(until.is_none_or(|until| !until.left_at(now).is_zero()), "that time has passed");
    let mut entry = Value::from(&**role);
    if let Some(until) = until {
        let mut table = InlineTable::from_iter([("role", entry), ("until", until.to_string().parse()?)]);
        table.extend(reason.as_ref().map(|reason| ("reason", reason.as_str())));
        entry = table.into();
    }
    add_held_role(&mut draft, name, role, entry)?;
    let effects = gains_and_losses(policy, &draft, name)?;
    let mut change = Change::new(&site);
    change.edit_policy(draft)?;
    let applied = change.apply(Unconfirmed::TakeBackOr(&|| take_role_out(&site, name, role)))?;
    if let Applied::TakenBack = applied {
        say!("Nothing was granted.");
        return Ok(false);
    }
    applied.report(|| {
        let end = until.map_or("with no end".to_owned(), |until| format!("until {until}"));
        say!("Client {name} holds role {role} {end}.");
        print_all(&effects)
    })
}

/// Returns when a grant of this length ends. An end is in whole seconds, and is not to come early.
pub(super) fn end_after(now: SystemTime, length: Duration) -> anyhow::Result<Moment> {
    ensure!(!length.is_zero(), "that time has passed");
    now.checked_add(length.saturating_add(Duration::from_millis(999)))
        .and_then(Moment::new)
        .context("that is too long")
}

/// Puts an entry for a role into a client's `roles`, in place of the one that it may have.
pub(super) fn add_held_role(draft: &mut Draft, name: &Name, role: &Name, entry: Value) -> anyhow::Result<()> {
    edit_client(draft, name, |client| {
        let roles = roles_of(client)?;
        let held = roles.iter().position(|held| names(held, role));
        match held {
            Some(index) => drop(roles.replace(index, entry)),
            None => append(roles, entry),
        }
        Some(())
    })
}

/// Takes a grant back from a file that has been edited since. The role goes whole, because nothing can tell whose end
/// it now has.
fn take_role_out(site: &Site, name: &Name, role: &Name) -> anyhow::Result<()> {
    let mut draft = site.policy()?;
    remove_role(&mut draft, name, role)?;
    let mut transaction = Transaction::default();
    transaction.replace(&draft.path, &draft.original, &draft.encoded())?;
    transaction.commit(&site.folder)?;
    let path = draft.path.display();
    crate::warn(format_args!(
        "{path} was changed meanwhile, so client {name} has lost role {role}, with any other term of it"
    ));
    Ok(())
}

fn remove_role(draft: &mut Draft, name: &Name, role: &Name) -> anyhow::Result<()> {
    edit_client(draft, name, |client| roles_of(client).map(|roles| remove(roles, role)))?;
    let policy = Policy::parse(&draft.source())?;
    let mut clients = policy.clients().chain(policy.revoked_clients());
    ensure!(
        !clients.any(|client| client.name == *name && client.roles.values().any(|held| held == role)),
        "role {role} of client {name} is written in a way that cannot be edited; write it as \"{role}\""
    );
    Ok(())
}

pub(crate) fn revoke(RevokeArguments { client: name, role, location }: &RevokeArguments) -> crate::Verdict {
    let site = Site::open_even_if_locked(location)?;
    let mut draft = site.policy()?;
    let policy = Policy::parse(&draft.source())?;
    // A client that is revoked already is found too, because revoking again is how to try a failed reload again.
    let client = match policy.revoked_clients().find(|client| client.name == *name) {
        Some(client) => client,
        None => client_in(&policy, name)?,
    };
    match role {
        Some(RoleName(role)) => {
            ensure!(
                client.roles.values().any(|held| held == role),
                "client {name} does not hold role {role} in {}, but {}; if a gateway still does, run `modbus-s reload`",
                draft.path.display(),
                if client.roles.is_empty() {
                    "none".to_owned()
                } else {
                    client.roles.values().map(|held| &**held).collect::<Vec<_>>().join(", ")
                }
            );
            remove_role(&mut draft, name, role)?;
        }
        None => mark_revoked(&mut draft, name)?,
    }
    let path = draft.path.clone();
    let effects = if role.is_some() { gains_and_losses(policy, &draft, name)? } else { Vec::new() };
    let mut change = Change::new(&site);
    change.edit_policy(draft)?;
    let applied = change.apply(Unconfirmed::Keep)?;
    // Without the lock, another command may have written in the same instant.
    let stored = Policy::parse(&site.policy()?.source())?;
    let holds = |client: &policy::Client| {
        role.as_ref().is_none_or(|RoleName(role)| client.roles.values().any(|held| held == role))
    };
    ensure!(
        !stored.clients().any(|client| client.name == *name && holds(client)),
        "another change to {} has undone this one; run it again",
        path.display()
    );
    applied.report(|| {
        match role {
            Some(RoleName(role)) => say!("Client {name} no longer holds role {role}."),
            None => {
                say!("Client {name} is revoked. `modbus-s reinstate {name}` lets it in again.")
            }
        }
        print_all(&effects)
    })
}

pub(crate) fn reinstate(
    ReinstateArguments { client: name, location }: &ReinstateArguments,
) -> crate::Verdict {
    let site = Site::open(location)?;
    let mut draft = site.policy()?;
    let is_revoked = Policy::parse(&draft.source())?.revoked_clients().any(|client| client.name == *name);
    ensure!(is_revoked, "the policy has no revoked client {name}");
    edit_client(&mut draft, name, |client| {
        set_value(client, "revoked", false.into());
        Some(())
    })?;
    let mut change = Change::new(&site);
    let policy = change.edit_policy(draft)?.at(SystemTime::now());
    let mut roles = Vec::new();
    for (level, role) in &client_in(&policy, name)?.roles {
        let end = policy.grant(name, *level).map(|grant| format!(" until {}", grant.until));
        roles.push(format!("{role}{}", end.unwrap_or_default()));
    }
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("Client {name} is let in again, with its old key. Its roles: {}.", roles.join(", "));
        say!("It links within 8 minutes, or at once after `modbus-s reload` on the side that dials.");
        Ok(())
    })
}

/// Shuts a client out. Its table stays, so that alerts can name its key.
pub(super) fn mark_revoked(draft: &mut Draft, name: &Name) -> anyhow::Result<()> {
    edit_client(draft, name, |client| {
        set_value(client, "revoked", true.into());
        Some(())
    })
}

pub(super) fn edit_client(
    draft: &mut Draft,
    name: &Name,
    edit: impl FnOnce(&mut dyn TableLike) -> Option<()>,
) -> anyhow::Result<()> {
    let mut document = draft.document()?;
    let client = document.get_mut("client").and_then(|clients| clients.get_mut(&**name)?.as_table_like_mut());
    client.and_then(edit).with_context(|| {
        format!("client {name} is written in a way that cannot be edited; put `roles` on one line")
    })?;
    draft.text = document.to_string();
    Ok(())
}

fn roles_of(client: &mut dyn TableLike) -> Option<&mut Array> {
    as_list(client.get_mut("roles")?.as_value_mut()?)
}

/// Whether an entry of `roles` names this role.
fn names(entry: &Value, role: &str) -> bool {
    let name = entry.as_inline_table().and_then(|table| table.get("role")).unwrap_or(entry);
    name.as_str()
        .map_or_else(|| name.clone().decorated("", "").to_string() == role, |name| name.trim() == role)
}

/// Takes a role out of a list.
fn remove(roles: &mut Array, role: &str) {
    loop {
        let Some(index) = roles.iter().position(|held| names(held, role)) else { return };
        remove_at(roles, index);
    }
}
