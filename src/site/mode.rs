//! `modbus-s mode`: whether the whitelist is enforced, or only reports.

use super::Location;
use super::change::{Change, Unconfirmed};
use super::edit::Site;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    mode: Mode,
    #[command(flatten)]
    location: Location,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Mode {
    /// Forward what the whitelist would refuse, with an alert
    Monitor,
    /// Refuse it, in every role
    Enforce,
}

/// Sets a table's `mode`. A comment beside it stays.
fn set(table: &mut dyn toml_edit::TableLike, word: &str) {
    match table.get_mut("mode").and_then(toml_edit::Item::as_value_mut) {
        Some(value) => {
            let comments = value.decor().clone();
            *value = word.into();
            *value.decor_mut() = comments;
        }
        None => drop(table.insert("mode", toml_edit::value(word))),
    }
}

pub(crate) fn run(Arguments { mode, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let mut draft = site.policy()?;
    let mut document = draft.document()?;
    set(document.as_table_mut(), if *mode == Mode::Monitor { "monitor" } else { "enforce" });
    if *mode == Mode::Enforce
        && let Some(roles) = document.get_mut("role").and_then(toml_edit::Item::as_table_like_mut)
    {
        for role in roles.iter_mut().filter_map(|(_, role)| role.as_table_like_mut()) {
            if role.contains_key("mode") {
                set(role, "enforce");
            }
        }
    }
    draft.text = document.to_string();
    let mut change = Change::new(&site);
    let policy = change.edit_policy(draft)?;
    let enforced: Vec<&str> = policy.roles().filter(|role| !role.monitored).map(|role| &*role.name).collect();
    change.apply(Unconfirmed::TakeBack)?.report(|| {
        match mode {
            Mode::Enforce => say!("The whitelist is enforced in every role."),
            Mode::Monitor => {
                say!("MONITOR MODE: what the whitelist would refuse is forwarded, with an alert.")
            }
        }
        if *mode == Mode::Monitor && !enforced.is_empty() {
            say!("These roles have their own `mode`, and stay enforced: {}", enforced.join(", "));
        }
        Ok(())
    })
}
