//! `modbus-s policy show` and `modbus-s policy diff`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use files::{Name, printable};
use keys::PublicKey;
use policy::{Client, Policy, Role};
use protocols::LevelChoice;

use super::load;
use crate::clients::{Routes, client_in};

#[derive(clap::Args)]
pub(crate) struct ShowArguments {
    /// The policy; its keys are not needed
    file: PathBuf,
    /// Only this client
    #[arg(long)]
    client: Option<Name>,
}

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if they allow the same, else 1.")]
pub(crate) struct DiffArguments {
    /// The policy as it was; its keys are not needed
    old: PathBuf,
    /// The policy as it is to be
    new: PathBuf,
}

pub(crate) fn show(ShowArguments { file, client: wanted }: &ShowArguments) -> crate::Verdict {
    let policy = load(file)?;
    let clients = match wanted {
        Some(name) => vec![client_in(&policy, name)?],
        None => policy.clients().collect(),
    };
    let routes = Routes::beside(file);
    for client in clients {
        say!("Client {}, {}", client.name, client.origin_in_words());
        for role in client.roles.values().filter_map(|role| policy.role(role)) {
            let end = policy.grant(&client.name, role.level).map(|grant| match grant.reason.as_str() {
                "" => format!(", until {}", grant.until),
                reason => format!(", until {} ({})", grant.until, printable(reason)),
            });
            print_role(role, &end.unwrap_or_default())?;
        }
        print_routes(&policy, client, &routes)?;
        say!("{}", if client.roles.is_empty() { "  It holds no role, and may do nothing.\n" } else { "" });
    }
    if wanted.is_none() {
        let held: BTreeSet<_> = policy.clients().flat_map(|client| client.roles.values()).collect();
        for role in policy.roles().filter(|role| !held.contains(&role.name)) {
            say!("Held by no client now");
            print_role(role, "")?;
            say!();
        }
        for client in policy.revoked_clients() {
            say!("Client {} is revoked.\n", client.name);
        }
    }
    let common = policy.common_limits_in_words();
    if !common.is_empty() {
        say!("For every role\n    {}\n", common.join("\n    "));
    }
    say!("All else is denied.");
    Ok(true)
}

/// Says which roles a client's routes act in, unless each acts in the one that it has.
fn print_routes(policy: &Policy, client: &Client, routes: &Routes) -> anyhow::Result<()> {
    for choice in routes.possible_levels(client) {
        match policy.roles_of(&client.name, choice).as_slice() {
            [] if !client.roles.is_empty() => say!("  A route with level = {choice} may do nothing."),
            _ if client.roles.len() <= 1 => {}
            [only] => say!("  A route with level = {choice} acts in role {} alone.", only.name),
            _ => say!("  A route with level = {choice} may do all that one of these roles allows."),
        }
    }
    Ok(())
}

/// Returns what changes on a client's routes, where that does not follow from its Levels one by one.
fn route_changes([old, new]: [&Policy; 2], client: &Client, routes: &Routes) -> Vec<policy::Change> {
    let levels_in = |policy: &Policy| -> Vec<_> {
        policy.client(&client.name).into_iter().flat_map(|client| client.roles.keys().copied()).collect()
    };
    let [before, after] = [old, new].map(levels_in);
    if before.is_empty() || (before == after && after.len() == 1) {
        return Vec::new();
    }
    let words =
        routes.possible_levels(client).into_iter().filter(|choice| !matches!(choice, LevelChoice::Fixed(_)));
    words.flat_map(|choice| old.diff_for_route(new, &client.name, choice)).collect()
}

fn print_role(role: &Role, end: &str) -> anyhow::Result<()> {
    say!("  Role {}, Level {}{end}", role.name, role.level);
    for line in role.in_words() {
        say!("    {line}");
    }
    Ok(())
}

pub(crate) fn diff(DiffArguments { old, new }: &DiffArguments) -> crate::Verdict {
    let old = load(old)?;
    let new = load(new)?;
    let mut changes = old.diff(&new);
    let routes = Routes::beside(new.path());
    changes.extend(new.clients().flat_map(|client| route_changes([&old, &new], client, &routes)));
    let mut changes: Vec<_> =
        changes.into_iter().map(|change| (change.who.clone(), change.to_string())).collect();
    for (before, after) in old.clients().filter_map(|client| Some((client, new.client(&client.name)?))) {
        let is_same = match [fingerprints(&old, before), fingerprints(&new, after)] {
            [Some(before), Some(after)] => before == after,
            _ => key_names(before) == key_names(after),
        };
        if !is_same {
            let [was, is] =
                [before, after].map(|client| printable(&Vec::from_iter(key_names(client)).join(", ")));
            changes.push((
                format!("client {}", before.name),
                format!("~ changed: its key is {is}; before, {was}"),
            ));
        }
    }
    for group in changes.chunk_by(|one, next| one.0 == next.0) {
        say!("{}", group.first().map_or("", |(who, _)| who));
        for (_, change) in group {
            say!("  {change}");
        }
    }
    if changes.is_empty() {
        say!("They allow the same.");
    }
    Ok(changes.is_empty())
}

fn key_names(client: &Client) -> BTreeSet<&str> {
    client.key_files.get_ref().iter().map(|name| name.trim_start_matches("./")).collect()
}

/// Returns the fingerprints of a client's keys, or `None` unless all of them are at hand.
fn fingerprints(policy: &Policy, client: &Client) -> Option<BTreeSet<String>> {
    let folder = policy.path().parent().unwrap_or(Path::new(""));
    key_names(client)
        .into_iter()
        .map(|name| Some(PublicKey::load(&folder.join(name)).ok()?.fingerprint()))
        .collect()
}
