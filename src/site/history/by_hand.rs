//! Adds to the history what a restart or a signal has put in force, as the running gateway remembers it.

use daemon::control::{self, Load};

use super::store::{self, Files, Version};
use super::{FIRST, UNKNOWN_ACCOUNT, time_text};
use crate::site::Config;

/// Adds each change that a gateway has loaded since the history's latest. A gateway that cannot be asked has none.
pub(super) fn catch_up(config: &Config) -> anyhow::Result<()> {
    let loads = control::loads(&config.path).unwrap_or_default().into_iter().next().unwrap_or_default();
    let mut latest = store::latest(config)?;
    for Load { time, is_start, policy, texts } in loads {
        let time = time_text(time);
        let files = Files { policy, texts };
        let cause = match &latest {
            Some(latest) if latest.time >= time || latest.files == files => continue,
            Some(_) if is_start => "an edit by hand, put in force by a start",
            Some(_) => "an edit by hand, put in force by a reload",
            None => FIRST,
        };
        let version = Version {
            time,
            account: UNKNOWN_ACCOUNT.to_owned(),
            cause: cause.to_owned(),
            restores: None,
            files,
        };
        store::add(config, &version)?;
        latest = Some(version);
    }
    Ok(())
}
