//! `modbus-s mode`: whether the whitelist is enforced, or only reports.

use super::Location;
use super::change::{Change, Unconfirmed};
use super::edit::Site;
use super::set::set_value;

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

pub(crate) fn run(Arguments { mode, location }: &Arguments) -> crate::Verdict {
    let site = Site::open(location)?;
    let mut draft = site.policy()?;
    let mut document = draft.document()?;
    let word = if *mode == Mode::Monitor { "monitor" } else { "enforce" };
    set_value(document.as_table_mut(), "mode", word.into());
    if *mode == Mode::Enforce
        && let Some(roles) = document.get_mut("role").and_then(toml_edit::Item::as_table_like_mut)
    {
        for role in roles.iter_mut().filter_map(|(_, role)| role.as_table_like_mut()) {
            if role.contains_key("mode") {
                set_value(role, "mode", word.into());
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
