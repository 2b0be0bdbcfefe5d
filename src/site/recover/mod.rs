//! `modbus-s recover`: readies a server's backup to take the place of a gateway that has died.

mod evidence;
mod log;
mod rights;
mod trail;

use std::path::PathBuf;

use anyhow::ensure;
use files::{Source, Spanned, printable};
use keys::{PrivateKey, PublicKey};
use shared::config::log_setting;

use self::evidence::Evidence;
use self::log::Continuation;
use self::rights::{Rights, hash_with_maps};
use self::trail::Sighting;
use super::Location;
use super::change::{Applied, Change, Unconfirmed};
use super::edit::Site;
use super::history::{self, PastPolicy};
use crate::confirm::{ask, ask_in_person};

#[derive(clap::Args)]
#[command(
    after_help = "Run it after unpacking the backup and the newest copy of the logs, and before starting the gateway.\n\
    Exit status: 1 if you said no, or if a later policy is known to have been in force whose text is lost."
)]
pub(crate) struct Arguments {
    /// The dead gateway's events as another host has them, such as a syslog collector's file; may be repeated
    #[arg(long, value_name = "FILE")]
    witness: Vec<PathBuf>,
    /// Another public key that the server has had; may be repeated
    #[arg(long, value_name = "FILE")]
    server_key: Vec<PathBuf>,
    /// Do not ask. It then refuses where it cannot tell which policy is the later
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    location: Location,
}

/// The keys of `server.toml` that a recovery needs.
#[derive(serde::Deserialize)]
struct Named {
    key: Spanned<String>,
    audit: Option<Spanned<String>>,
    syslog: Option<String>,
}

/// What is known of whether a policy came after the backup's.
#[derive(Clone, Copy, PartialEq)]
enum Age {
    Earlier,
    Later,
    Unknown,
}

/// The rights that the new gateway is to have.
struct Plan {
    rights: Rights,
    /// Whether they may be older than the backup's.
    is_in_doubt: bool,
    /// When a still later policy came into force, which cannot be brought back.
    lost_since: Option<String>,
}

/// Places a policy that was seen before or after the backup's. `follows_backup` says that it was seen to follow that.
fn age_of(sighting: &Sighting, follows_backup: bool, past: &[PastPolicy]) -> Age {
    let is_it = |past: &PastPolicy| hash_with_maps(&past.text, &past.policy) == sighting.identity.hash;
    // The same policy may have come back since, so only the history's own end of it after this time proves anything.
    let was_replaced = past
        .iter()
        .zip(past.iter().skip(1))
        .any(|(one, next)| is_it(one) && !is_it(next) && next.time > sighting.time);
    let is_after_history =
        past.last().is_some_and(|last| last.is_current && last.time < sighting.time && !is_it(last));
    // The backup's files were edited after the history's last entry, and so maybe after this policy too.
    let may_be_outdone = past.last().is_some_and(|last| is_it(last) && !last.is_current);
    if was_replaced {
        Age::Earlier
    } else if may_be_outdone {
        Age::Unknown
    } else if follows_backup || is_after_history {
        Age::Later
    } else {
        Age::Unknown
    }
}

/// Works out the rights from the policies that were seen, and says what it finds.
fn plan(site: &Site, backup: &Rights, mut trail: trail::Trail, past: &[PastPolicy]) -> anyhow::Result<Plan> {
    // Such a start is either the backup's own, by mistake, or a return to that policy on purpose.
    let has_restarted = trail.drop_last_start(&backup.identity());
    let (mut later, follows_backup) = trail.since(&backup.identity());
    let age = |sighting: &Sighting| age_of(sighting, follows_backup, past);
    if let Some(index) = later.iter().rposition(|sighting| age(sighting) == Age::Earlier) {
        later.drain(..=index);
    }
    let mut plan = Plan { rights: Rights::of(site)?, is_in_doubt: false, lost_since: None };
    let Some(last) = later.last() else { return Ok(plan) };
    if has_restarted {
        say!(
            "The gateway last started with the backup's policy. If that was meant, say no to a change below."
        );
        plan.is_in_doubt = true;
    }
    if let Some((sighting, recorded)) =
        later.iter().rev().find_map(|sighting| Some((sighting, sighting.recorded.as_ref()?)))
    {
        let time = printable(&sighting.time);
        match backup.replaced_by(site, recorded) {
            Ok(rights) => {
                say!("The audit log holds another policy, in force from {time}.");
                plan.rights = rights;
                plan.is_in_doubt |= age(sighting) == Age::Unknown;
            }
            Err(error) => say!(
                "The audit log holds another policy, in force from {time}, which cannot be used: {}",
                printable(&format!("{error:#}"))
            ),
        }
    }
    if !last.identity.is(&plan.rights.identity()) {
        if let Some(admitted) = &last.identity.keys {
            plan.rights.keep_only(admitted)?;
        }
        plan.is_in_doubt |= age(last) == Age::Unknown;
    }
    // Revoking may have been all that the last change did.
    if !last.identity.is(&plan.rights.identity()) {
        plan.lost_since = Some(printable(&last.time));
    }
    Ok(plan)
}

/// Says what the recovery could not know, and who will be let in.
fn warn_of_the_rest(plan: &Plan, last_heard: Option<&str>) -> anyhow::Result<()> {
    match (&plan.lost_since, last_heard) {
        (Some(time), _) => say!(
            "\nWARNING: the policy of {time} cannot be brought back. Roles and limits may be WIDER here than they were there."
        ),
        (None, Some(time)) => say!(
            "\nThe gateway was last heard at {}. A change after that is not known here.",
            printable(time)
        ),
        (None, None) => say!(
            "\nWARNING: nothing here tells what has changed since the backup. A client that was revoked since is LET IN again."
        ),
    }
    say!("server.toml is the backup's. These clients will be let in:");
    for client in plan.rights.policy.clients() {
        let roles: Vec<&str> = client.roles.values().map(|role| &**role).collect();
        say!(
            "    {}: {}",
            client.name,
            if roles.is_empty() { "no role".to_owned() } else { roles.join(", ") }
        );
    }
    say!("Revoke what should not be there, and then start the gateway.");
    Ok(())
}

pub(crate) fn run(Arguments { witness, server_key, yes, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let server = site.server()?;
    ensure!(server.overviews()?.is_empty(), "the gateway of {} runs; stop it first", server.path.display());
    let source = Source::read(&server.path)?;
    let named: Named = source.parse()?;
    let own_key = PrivateKey::named(&source, &named.key)?.public().clone();
    let mut keys = vec![own_key.clone()];
    for path in server_key {
        keys.push(PublicKey::load(path)?);
    }
    let log = log_setting(&source, named.audit, &mut Vec::new()).map(|name| source.resolve(name.get_ref()));
    let mut evidence = Evidence::gather(log.as_deref(), witness, &keys)?;
    let backup = Rights::of(&site)?;
    let mut past = history::past_policies(server)?;
    // An earlier try at this recovery tells nothing of what the dead gateway ran with.
    past.retain(|past| {
        !past.is_recovered || evidence.last_heard.as_ref().is_some_and(|heard| past.time < *heard)
    });
    match past.last() {
        Some(last) => say!("The backup's last change on record is of {}.", printable(&last.time)),
        None => say!("The backup has no change on record."),
    }
    if named.syslog.is_some() && witness.is_empty() {
        crate::warn(
            "the gateway sent its events to a collector, which may know more; give its file with --witness",
        );
    }
    for key in &evidence.possible_successors {
        crate::warn(format_args!(
            "the witness has later events with this policy under key {}. If that is this server's newer key, this backup is outdated: name that key with --server-key",
            printable(key)
        ));
    }
    let plan = plan(&site, &backup, std::mem::take(&mut evidence.trail), &past)?;
    let has_changes = !plan.rights.identity().is(&backup.identity());
    if has_changes {
        say!("The backup lacks these changes, which will be made:");
        for line in history::shortened(plan.rights.changes_from(&backup)) {
            say!("    {line}");
        }
    }
    let continuation =
        log.as_deref().map(|log| (log, Continuation::choose(log, &evidence, &own_key.fingerprint())));
    if let Some((_, continuation)) = &continuation {
        say!("{}", continuation.describe());
    }
    let moves_log = matches!(continuation, Some((_, Continuation::NewFile { .. })));
    let reinstated =
        backup.policy.revoked_clients().find(|client| plan.rights.policy.client(&client.name).is_some());
    // The order of two policies can be misjudged, so a revocation is never taken back on that alone.
    let agrees = if let Some(client) = reinstated {
        ask_in_person(*yes, &format!("let client {} in again, which the backup has revoked", client.name))?
    } else if has_changes && plan.is_in_doubt {
        ask_in_person(*yes, "replace a policy that may be the later of the two")?
    } else {
        *yes || !(has_changes || moves_log) || ask("Go on?")?
    };
    if !agrees {
        say!("Nothing was changed.");
        return Ok(false);
    }
    if has_changes {
        let mut change = Change::new(&site);
        plan.rights.write(&backup, &site, &mut change)?;
        let applied = change.apply(Unconfirmed::TakeBack)?;
        if !matches!(applied, Applied::Confirmed { .. }) {
            return applied.report(|| Ok(()));
        }
        say!("{} is brought up to date.", plan.rights.draft.path.display());
    }
    if let Some((log, continuation)) = continuation
        && let Some(folder) = continuation.prepare(log)?
    {
        say!("The old files are in {}. Verify them apart from the new ones.", folder.display());
    }
    warn_of_the_rest(&plan, evidence.last_heard.as_deref())?;
    Ok(plan.lost_since.is_none())
}
