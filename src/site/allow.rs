//! `modbus-s allow`: adds the rule for exactly one refused request.

use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use files::{Name, printable};
use policy::{Client, Functions, Policy, Role};
use protocols::{Level, LevelChoice};
use toml_edit::{Array, DocumentMut, Item, Table, Value};

use super::Location;
use super::access::{add_held_role, end_after, gains_and_losses};
use super::change::{Change, Unconfirmed};
use super::draft::{Draft, heading, quoted, quoted_list};
use super::edit::Site;
use super::refusals::{self, Refusal};
use super::routes::written;
use crate::clients::{Routes, client_in};
use crate::survey::keep;

#[derive(clap::Args)]
#[command(
    after_help = "It never widens a limit. Exit status: 1 if you said no, 2 if that refusal cannot be allowed."
)]
pub(crate) struct Arguments {
    /// A number from `modbus-s refusals`, or `last`
    #[arg(value_name = "NUMBER|last", value_parser = which)]
    which: Which,
    /// Only for this long from now, such as 8h [default: for good]
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    length: Option<Duration>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    location: Location,
}

/// The refusal that is meant.
#[derive(Clone, Copy)]
enum Which {
    Number(usize),
    Last,
}

fn which(text: &str) -> Result<Which, &'static str> {
    if text == "last" {
        Ok(Which::Last)
    } else {
        text.parse().map(Which::Number).map_err(|_| "expected a number, or last")
    }
}

pub(crate) fn run(Arguments { which, length, yes, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let mut found = None;
    refusals::read(site.server()?, |refusal| {
        if matches!(which, Which::Last) || matches!(which, Which::Number(number) if *number == refusal.number)
        {
            found = Some(refusal);
        }
    })?;
    let refusal = found.context("the event log holds no such refusal; see `modbus-s refusals`")?;
    let rule = rule_for(&refusal)?;
    let stored = site.policy()?;
    let old = Policy::parse(&stored.source())?.at(SystemTime::now());
    let client = client_in(&old, refusal.client.as_ref().context("the event names no client")?)?;
    let draft = match length {
        Some(length) => {
            let mut draft = stored.clone();
            add_for_a_time(&mut draft, &old, client, &rule, *length)?;
            parse_unless_lifting(&old, &draft, client)?;
            draft
        }
        None => add_to_a_lasting_role(&site, &stored, &old, client, &refusal, &rule)?,
    };
    let is_read = refusal
        .function()
        .and_then(|function| function.parse::<Functions>().ok()?.single())
        .is_some_and(|function| function.is_pure_read());
    ensure!(
        is_read || !refusal.writes.is_empty() || !old.has_limits_on(refusal.device.as_ref()),
        "the gateway cannot see what this function writes, so it would lead round the device's limits"
    );
    let name = client.name.clone();
    let new = Policy::parse(&draft.source())?.at(SystemTime::now());
    let new_roles: Vec<&str> =
        new.roles().filter(|role| old.role(&role.name).is_none()).map(|role| &*role.name).collect();
    let has_limits = old.has_limits_on(refusal.device.as_ref());
    let effects = gains_and_losses(old, &draft, &name)?;
    let hmi = refusal.hmi.as_deref().map(|hmi| format!(", for HMI {hmi},")).unwrap_or_default();
    let device = refusal.device.as_deref().unwrap_or_default();
    say!(
        "{}",
        printable(&format!(
            "At {} client {name}{hmi} asked device {device} for {}.",
            refusal.time,
            refusal.request()
        ))
    );
    say!("It was refused: {}\n{}", printable(&refusal.reason), effects.join("\n"));
    for role in new_roles {
        say!(
            "The client gets a new role, {role}, with a copy of its limits. Later edits to other roles do not reach that."
        );
    }
    let term =
        length.map_or("for good".to_owned(), |length| format!("for {}", humantime::format_duration(length)));
    if !yes && !crate::confirm::ask(&format!("Allow that {term}?"))? {
        say!("Nothing was changed.");
        return Ok(false);
    }
    let mut change = Change::new(&site);
    change.edit_policy(draft)?;
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        say!("Client {name} has the rule for that, {term}.");
        if has_limits {
            say!("The device's limits still hold, and one of them may refuse the same value.");
        }
        Ok(())
    })
}

/// Returns the policy that a draft holds, unless that lets the client past something that holds for it now.
fn parse_unless_lifting(old: &Policy, draft: &Draft, client: &Client) -> anyhow::Result<Policy> {
    let new = Policy::parse(&draft.source())?.at(SystemTime::now());
    match old.limit_lifted_by(&new, &client.name) {
        Some(limit) => bail!("{limit}, and `allow` never widens a limit; add the rule to that role by hand"),
        None => Ok(new),
    }
}

/// Adds a rule to a role that the client holds for good, and that its routes act in. It takes the first role in which the
/// rule lifts nothing, beginning with the one that was asked in.
fn add_to_a_lasting_role(
    site: &Site,
    stored: &Draft,
    old: &Policy,
    client: &Client,
    refusal: &Refusal,
    rule: &str,
) -> anyhow::Result<Draft> {
    let asked_in = refusal.level.map(Level);
    let choices = Routes::beside(&stored.path).levels(client, None);
    // Another role than the one that was asked in helps only if the route is known to act in all.
    let acts_in_all = !choices.is_empty() && choices.iter().all(|choice| *choice == LevelChoice::Any);
    let is_acted_in = |role: &Role| acts_in_all || Some(role.level) == asked_in;
    let mut first_failure = None;
    for level in asked_in.into_iter().chain(client.roles.keys().rev().copied()) {
        let Some(role) = client.roles.get(&level).and_then(|role| old.role(role)) else { continue };
        if old.grant(&client.name, level).is_some() || !is_acted_in(role) {
            continue;
        }
        let mut draft = stored.clone();
        add_for_good(site, &mut draft, client, role, rule)?;
        match parse_unless_lifting(old, &draft, client) {
            Ok(new) if old.diff(&new).iter().any(|change| change.to_string().starts_with('+')) => {
                return Ok(draft);
            }
            Ok(_) => bail!(
                "the policy has a rule for that already; if it is still refused, `modbus-s policy explain` tells why"
            ),
            Err(error) => drop(first_failure.get_or_insert(error)),
        }
    }
    Err(first_failure
        .unwrap_or(anyhow::anyhow!("the client asked in no role that it holds for good; give --for")))
}

/// Whether a Modbus/TCP Security port lets certificates name this role, on any gateway here that has the policy.
fn takes_certificates(site: &Site, role: &Name) -> anyhow::Result<bool> {
    let own = site.server()?;
    for server in own.others_with_its_policy()?.iter().chain([own]) {
        if super::tls_roles(&Draft::open(&server.path)?.text).iter().any(|(_, listed)| listed == role) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns the rule that allows a refused request and no more, or says why there is none.
fn rule_for(refusal: &Refusal) -> anyhow::Result<String> {
    let reason = &refusal.reason;
    match refusal.code.as_str() {
        "device" | "unit" | "function" | "destination" | "address" => {}
        "value" | "step" | "condition" | "rate" | "state" => {
            bail!("a limit refused it, and `allow` never widens one: {reason}")
        }
        _ => bail!("no rule can allow it, because of who sent it or how: {reason}"),
    }
    ensure!(
        refusal.is_from_a_key,
        "it may have come from the holder of a certificate; add a rule to that role by hand"
    );
    let lacks = || "the event lacks the request's details";
    let mut rule = format!(
        "{{ devices = [{}], units = [{}], functions = [{}]",
        quoted(refusal.device.as_ref().with_context(lacks)?),
        refusal.unit.with_context(lacks)?,
        quoted(refusal.function().with_context(lacks)?)
    );
    let areas: Vec<&String> = refusal.writes.iter().chain(&refusal.reads).collect();
    // A rule cannot tell a function's reads from its writes, so it would let the role write what was only read.
    ensure!(
        refusal.writes.is_empty() || refusal.reads.is_empty(),
        "it both reads and writes; add its rules by hand"
    );
    ensure!(
        areas.is_empty() || !refusal.unknown_addresses,
        "some of its addresses are not known; add its rule by hand"
    );
    if !areas.is_empty() {
        rule += &format!(", areas = {}", quoted_list(areas));
    }
    if let Some((network, node)) = refusal.network.zip(refusal.node) {
        rule += &format!(", networks = [{network}], nodes = [{node}]");
    }
    Ok(rule + " }")
}

/// Adds a rule to the client's role. If others hold that too, or new clients would, the client gets a copy, so that they gain nothing.
fn add_for_good(
    site: &Site,
    draft: &mut Draft,
    client: &Client,
    role: &Role,
    rule: &str,
) -> anyhow::Result<()> {
    let stored = Policy::parse(&draft.source())?;
    let holders = stored
        .clients()
        .chain(stored.revoked_clients())
        .filter(|other| other.roles.values().any(|held| *held == role.name));
    let added = format!("level = {}\nallow = [\n  {rule},\n]\n", role.level);
    if holders.count() > 1 || &*role.name == super::add::DEFAULT_ROLE || takes_certificates(site, &role.name)?
    {
        let learned = format!(
            "[role.added]\n{added}{}key = \"-\"\nroles = \"added\"\n",
            heading("client", &client.name)
        );
        draft.text = keep::merge(&draft.source(), &learned)?;
        return Ok(());
    }
    let mut document = draft.document()?;
    let table = document.get_mut("role").and_then(|roles| roles.get_mut(&*role.name)?.as_table_mut());
    let added: DocumentMut = added.parse()?;
    table
        .and_then(|table| keep::append_rules(table, &added))
        .with_context(|| format!("write role {} as a table with one `allow` list", role.name))?;
    draft.text = document.to_string();
    Ok(())
}

/// Gives the client a further role with one rule, for a time. It takes the limits and conditions of all the client's
/// roles along, and counts towards the first cap on writes.
fn add_for_a_time(
    draft: &mut Draft,
    policy: &Policy,
    client: &Client,
    rule: &str,
    length: Duration,
) -> anyhow::Result<()> {
    let levels = Routes::beside(&draft.path).levels(client, None);
    ensure!(
        levels.iter().all(|choice| *choice == LevelChoice::Any),
        "a right for a time is a further role, so the client's routes need level = \"any\""
    );
    if levels.is_empty() {
        crate::warn(
            "this needs level = \"any\" on the client's routes; with \"highest\" they would have this right alone",
        );
    }
    let highest = policy.roles().map(|role| role.level.0).max().unwrap_or_default();
    let level = highest
        .checked_add(1)
        .context("no Level is free above the highest; `modbus-s remove role` frees one")?;
    let name: Name = format!("allowed-{level}").parse().map_err(anyhow::Error::msg)?;
    let document = draft.document()?;
    let mut table = Table::new();
    for held in client.roles.values() {
        let held = keep::copy_of(&document, held)?;
        for key in ["limit", "only_if"] {
            let Some(entries) = held.get(key).and_then(Item::as_array) else { continue };
            let all = table.entry(key).or_insert(Array::new().into()).as_array_mut().context("no list")?;
            // An earlier role of this kind holds copies already, and each further one would double them.
            for entry in entries {
                if all.iter().all(|present| written(present) != written(entry)) {
                    all.push(entry.clone().decorated("", ""));
                }
            }
        }
        if let Some(rate) = held.get("write_rate_of") {
            table.entry("write_rate_of").or_insert(rate.clone());
        }
    }
    let role = heading("role", &name);
    draft.append(&format!("{role}level = {level}\nmode = \"enforce\"\nallow = [{rule}]\n{table}"));
    let until: Value = end_after(SystemTime::now(), length)?.to_string().parse()?;
    let entry = toml_edit::InlineTable::from_iter([
        ("role", Value::from(&*name)),
        ("until", until),
        ("reason", "modbus-s allow".into()),
    ]);
    add_held_role(draft, &client.name, &name, entry.into())
}
