//! A site that is open for a change: its configurations, and the lock on them.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use files::Source;

use super::draft::Draft;
use super::routes::{ClientFile, server_key};
use super::{Config, Location, Side, transaction};

const LOCKED: &str = "another program has locked the site's folder";

/// The configurations of a site that this command may change.
pub(super) struct Site {
    pub(super) server: Option<Config>,
    pub(super) clients: Vec<Config>,
    /// The lock that admits one command at a time, lest one that fails take back another's change.
    _lock: Option<File>,
    /// The folder that is locked, which also holds the journal of a change.
    pub(super) folder: PathBuf,
    is_locked_by_another: bool,
}

impl Site {
    pub(super) fn open(location: &Location) -> anyhow::Result<Self> {
        let site = Self::find(location)?;
        ensure!(!site.is_locked_by_another, "{LOCKED}; run this again when it has finished");
        site.finish_interrupted_change()?;
        Ok(site)
    }

    /// Opens a site for a revocation. Anyone who can read the folder can lock it, and must not be able to stop one.
    pub(super) fn open_even_if_locked(location: &Location) -> anyhow::Result<Self> {
        let site = Self::find(location)?;
        if site.is_locked_by_another {
            writeln!(std::io::stderr(), "warning: {LOCKED}; going on all the same")?;
        } else if let Err(error) = site.finish_interrupted_change() {
            crate::warn(format_args!("{error:#}"));
        }
        Ok(site)
    }

    fn finish_interrupted_change(&self) -> anyhow::Result<()> {
        for path in transaction::recover(&self.folder)? {
            crate::warn(format_args!("{} now has its part of a change that was cut off", path.display()));
        }
        Ok(())
    }

    fn find(location: &Location) -> anyhow::Result<Self> {
        let (servers, clients): (Vec<_>, Vec<_>) =
            location.widened().configs()?.into_iter().partition(|config| config.side == Side::Server);
        let first = servers.iter().chain(&clients).next().context("there is no configuration")?;
        let folder = first.path.with_file_name(".");
        let lock = File::open(&folder).ok();
        let is_locked_by_another =
            matches!(lock.as_ref().map(try_for_a_while), Some(Err(std::fs::TryLockError::WouldBlock)));
        Ok(Self { server: servers.into_iter().next(), clients, _lock: lock, folder, is_locked_by_another })
    }

    /// Leaves this host's own server out, if a site is named that the clients know by other keys.
    pub(super) fn narrow_to(&mut self, meant: Option<&str>) -> anyhow::Result<()> {
        let Some((meant, server)) = meant.zip(self.server.as_ref()) else { return Ok(()) };
        let key = server_key(&Draft::open(&server.path)?).with_context(|| {
            format!("cannot tell whether {meant} is this host's own site; name one file with --config")
        })?;
        let mut is_known = false;
        for config in &self.clients {
            let file = ClientFile::open(&config.path)?;
            if !file.routes_to_site(Some(&key), Some(meant))?.is_empty() {
                return Ok(());
            }
            is_known |= file.routes_to_site(None, Some(meant)).is_ok();
        }
        ensure!(is_known, "no client gateway here has a route to a site or server `{meant}`");
        self.server = None;
        Ok(())
    }

    pub(super) fn server(&self) -> anyhow::Result<&Config> {
        self.server
            .as_ref()
            .context("this needs the server's configuration; name it, or its folder, with --config")
    }

    pub(super) fn policy(&self) -> anyhow::Result<Draft> {
        Draft::open(&server_gw::load_devices(&Source::read(&self.server()?.path)?)?.0)
    }
}

fn try_for_a_while(folder: &File) -> Result<(), std::fs::TryLockError> {
    for _ in 0..500 {
        match folder.try_lock() {
            Err(std::fs::TryLockError::WouldBlock) => {
                std::thread::sleep(std::time::Duration::from_millis(20))
            }
            result => return result,
        }
    }
    folder.try_lock()
}
