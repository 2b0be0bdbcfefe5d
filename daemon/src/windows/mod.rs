//! A gateway as a service of Windows.

mod install;
mod life;

use std::path::Path;

use files::FileError;
use shared::gateway::Gateway;

#[derive(clap::Args)]
#[group(id = "windows", multiple = false, conflicts_with = "check")]
pub(crate) struct Arguments {
    /// Check the configuration, install a service that starts at boot, and start it
    #[arg(long)]
    install_service: bool,
    /// Stop the service, and remove it
    #[arg(long)]
    remove_service: bool,
    /// How the service manager starts it.
    #[arg(long, hide = true)]
    service: bool,
}

impl Arguments {
    /// Does what the arguments ask of the service. Returns `None` if they ask nothing of it.
    pub(crate) fn act<G: Gateway>(
        &self,
        config: &Path,
        check: impl FnOnce() -> Result<(), FileError>,
    ) -> Option<Result<(), FileError>> {
        let failed = |error: Box<dyn std::error::Error>| {
            let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
            FileError::new(config, format!("service {}: {cause}", life::name::<G>()))
        };
        if self.install_service {
            Some(check().and_then(|()| install::install::<G>(config).map_err(failed)))
        } else if self.remove_service {
            Some(install::remove::<G>().map_err(failed))
        } else if self.service {
            Some(life::run::<G>(config).map_err(|error| failed(error.into())))
        } else {
            None
        }
    }
}
