//! `modbus-s reload`, and how a gateway confirms which files it has loaded.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Write};
use std::net::TcpListener;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use client_gw::ClientGateway;
use daemon::control;
use files::{FileError, Source, printable};
use policy::Policy;
use server_gw::ServerGateway;
use shared::gateway::Gateway;

use super::{Config, Location, Side};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if the files are in force, 1 if they were refused, 2 if no gateway runs with them or it may not be asked."
)]
pub(crate) struct Arguments {
    /// The same as --config
    #[arg(value_name = "FILE_OR_DIR", conflicts_with = "config")]
    path: Option<PathBuf>,
    #[command(flatten)]
    location: Location,
}

/// What a reload has achieved. The later variants outweigh the earlier ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outcome {
    NotRunning,
    /// None runs with the configuration, but one that shares its policy has loaded that.
    InForceElsewhere,
    InForce,
    Refused,
}

/// Whether a gateway that is too old to tell which files it has loaded counts as having refused them.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Proof {
    Required,
    Optional,
}

pub(crate) fn run(Arguments { path, location }: &Arguments) -> crate::Verdict {
    let configs = Location { config: path.clone().or(location.config.clone()) }.configs()?;
    let reload = |config: &Config| -> anyhow::Result<Outcome> {
        let outcome = with_all_that_share(config, Proof::Optional, &[])?;
        match outcome {
            // A folder may hold other hosts' configurations, without their keys.
            Outcome::NotRunning if configs.len() > 1 => {
                say!("{}: no gateway on this host runs with it", config.path.display())
            }
            Outcome::NotRunning => {
                if let Err(error) = Source::read(&config.path).and_then(|source| config.check(&source)) {
                    writeln!(std::io::stderr(), "modbus-s: {}", printable(&error.to_string()))?;
                    return Ok(Outcome::Refused);
                }
            }
            Outcome::InForceElsewhere | Outcome::InForce | Outcome::Refused => {}
        }
        Ok(outcome)
    };
    // One that cannot be asked must not keep the others on their old files.
    let mut worst = Outcome::NotRunning;
    let mut failures = Vec::new();
    let mut in_force = Vec::new();
    for config in &configs {
        match reload(config) {
            Ok(outcome) => {
                worst = worst.max(outcome);
                if matches!(outcome, Outcome::InForce | Outcome::InForceElsewhere) {
                    in_force.push(config.clone());
                }
            }
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    super::history::note_change(&in_force);
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    ensure!(worst != Outcome::NotRunning, "no gateway on this host runs with that configuration");
    Ok(worst != Outcome::Refused)
}

/// Reloads the gateway of a configuration, and every other on this host that uses its policy.
/// A warning whose cause is `known` is not printed.
pub(super) fn with_all_that_share(
    config: &Config,
    proof: Proof,
    known: &[String],
) -> anyhow::Result<Outcome> {
    // One that cannot be asked must not keep the others on their old files.
    let own = config.reload(proof, known);
    let mut others = Outcome::NotRunning;
    let mut failure = None;
    let sharing = match config.others_with_its_policy() {
        Err(_) if own.is_err() => Vec::new(),
        found => found?,
    };
    for other in sharing {
        match other.reload(proof, known) {
            Ok(outcome) => others = others.max(outcome),
            Err(error) => failure = Some(error),
        }
    }
    match (own?, failure) {
        (_, Some(error)) => Err(error),
        _ if others == Outcome::Refused => Ok(Outcome::Refused),
        (Outcome::NotRunning, None) if others == Outcome::InForce => Ok(Outcome::InForceElsewhere),
        (own, None) => Ok(own),
    }
}

impl Config {
    /// Returns the state of each gateway that runs with this configuration.
    pub(crate) fn overviews(&self) -> anyhow::Result<Vec<Option<console::Overview>>> {
        control::overview(&self.path).with_context(|| self.path.display().to_string())
    }

    /// Loads a text of this configuration as its gateway would.
    pub(crate) fn check(&self, source: &Source) -> Result<(), FileError> {
        // A token is left to the gateway: this would spend a try of the PIN, and fail while it is away.
        let names_token =
            |line: &str| line.trim_start().starts_with("key") && line.to_lowercase().contains("pkcs11:");
        match self.side {
            _ if source.text().lines().any(names_token) => Ok(()),
            Side::Server => ServerGateway::load(source).map(drop),
            Side::Client => ClientGateway::load(source).map(drop),
        }
    }

    /// Returns the policy that a server's configuration names, if that can be read.
    pub(crate) fn policy_path(&self) -> Option<PathBuf> {
        #[derive(serde::Deserialize)]
        struct Named {
            policy: String,
        }
        let source = Source::read(&self.path).ok()?;
        Some(source.resolve(&source.parse::<Named>().ok()?.policy))
    }

    /// Returns the cause of each warning that the policy on the disk earns. Monitor mode is left out, since it voids
    /// whatever a command may add.
    pub(super) fn policy_warnings(&self) -> Vec<String> {
        let policy = self.policy_path().and_then(|path| Policy::parse(&Source::read(&path).ok()?).ok());
        policy
            .iter()
            .flat_map(Policy::warnings)
            .map(|warning| warning.cause)
            .filter(|cause| !cause.contains("monitor mode"))
            .collect()
    }

    /// Returns the other configurations on this host whose running gateways use the same policy.
    pub(super) fn others_with_its_policy(&self) -> anyhow::Result<Vec<Self>> {
        let Some(policy) = self.policy_path().filter(|policy| policy.exists()) else { return Ok(Vec::new()) };
        let paths = match control::sharing(&policy, &self.path) {
            // Anyone can take that name, and must not be able to stop a change.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                crate::warn(format_args!("{}: {error}", policy.display()));
                Vec::new()
            }
            found => found.with_context(|| policy.display().to_string())?,
        };
        let own = self.path.canonicalize()?;
        let others: BTreeSet<_> =
            paths.into_iter().filter(|path| !path.canonicalize().is_ok_and(|path| path == own)).collect();
        Ok(others.into_iter().map(|path| Self { path, side: Side::Server }).collect())
    }

    /// Reads the configuration, its policy and the maps, as they are on the disk now.
    pub(super) fn sources(&self) -> Vec<Result<Source, FileError>> {
        let policy = self.policy_path().map(|path| Source::read(&path));
        let maps = policy.iter().flatten().flat_map(super::maps::paths_in);
        let mut sources: Vec<_> = maps.map(|(_, path)| Source::read_table(&path)).collect();
        sources.extend(policy);
        sources.push(Source::read(&self.path));
        sources
    }

    fn digests(&self) -> BTreeSet<String> {
        self.sources().iter().map(|source| source.as_ref().map(control::digest).unwrap_or_default()).collect()
    }

    /// Whether it is certain that no gateway with this configuration or its policy has loaded any of these texts.
    pub(super) fn has_loaded_none_of(&self, texts: &[Source]) -> bool {
        let has_none = |config: &Self| {
            let lacks_all = |gateway: &control::InForce| {
                texts.iter().all(|text| !gateway.digests.contains(&control::digest(text)))
            };
            control::in_force(&config.path).is_ok_and(|gateways| gateways.iter().all(lacks_all))
        };
        has_none(self) && self.others_with_its_policy().is_ok_and(|others| others.iter().all(has_none))
    }

    /// Whether each gateway that runs with this configuration has loaded the files as they are now.
    pub(crate) fn runs_with_its_files(&self) -> anyhow::Result<bool> {
        let digests = self.digests();
        let gateways = control::in_force(&self.path).with_context(|| self.path.display().to_string())?;
        Ok(gateways.iter().all(|gateway| gateway.digests == digests))
    }

    /// Reloads the gateways of this configuration, and prints the result unless none runs. A failure to print must
    /// not pass for one of the reload.
    fn reload(&self, proof: Proof, known: &[String]) -> anyhow::Result<Outcome> {
        let digests = self.digests();
        // A running gateway checks the files itself, so that its status tells of a refusal.
        let results = control::reload(&self.path).with_context(|| self.path.display().to_string())?;
        if results.is_empty() {
            self.expect_no_gateway()?;
            return Ok(Outcome::NotRunning);
        }
        if results.iter().all(Result::is_ok) {
            self.expect_loaded(&digests, results.len(), proof)?;
        }
        let mut worst = Outcome::InForce;
        for result in results {
            match result.as_deref() {
                Ok([summary, warnings @ ..]) => {
                    let is_new = |warning: &&String| !known.iter().any(|cause| warning.ends_with(cause));
                    for warning in warnings.iter().filter(is_new) {
                        drop(writeln!(std::io::stderr(), "warning: {}", printable(warning)));
                    }
                    drop(writeln!(
                        std::io::stdout(),
                        "{} is in force: {}",
                        self.path.display(),
                        printable(summary)
                    ));
                }
                Ok([]) => {}
                Err(cause) => {
                    drop(writeln!(std::io::stderr(), "modbus-s: {}", printable(cause)));
                    worst = Outcome::Refused;
                }
            }
        }
        Ok(worst)
    }

    /// Fails unless each of `count` gateways runs with the files that have these digests.
    fn expect_loaded(&self, digests: &BTreeSet<String>, count: usize, proof: Proof) -> anyhow::Result<()> {
        let path = self.path.display();
        let gateways = match control::in_force(&self.path) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                let doubt =
                    format!("the gateway of {path} is too old to tell which files it has loaded; restart it");
                ensure!(proof == Proof::Optional, doubt);
                crate::warn(doubt);
                return Ok(());
            }
            answers => answers.with_context(|| path.to_string())?,
        };
        ensure!(
            gateways.len() >= count && gateways.iter().all(|gateway| gateway.digests == *digests),
            "the gateway of {path} has loaded other files than these: they were edited meanwhile, or its folder was moved since it started. Run `modbus-s reload`, or restart it"
        );
        Ok(())
    }

    /// Fails if a server seems to run that cannot be asked. One that was started under another path shows only by its port.
    fn expect_no_gateway(&self) -> anyhow::Result<()> {
        #[derive(serde::Deserialize)]
        struct Named {
            listen: String,
        }
        let Ok(Named { listen }) = Source::read(&self.path).and_then(|source| source.parse()) else {
            return Ok(());
        };
        ensure!(
            !TcpListener::bind(listen.trim()).is_err_and(|error| error.kind() == ErrorKind::AddrInUse),
            "what listens on {listen} cannot be asked to reload; send it SIGHUP"
        );
        Ok(())
    }
}
