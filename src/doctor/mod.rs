//! `modbus-s doctor`: tests the whole path from this host, and names each fault's cause, its file and its cure.

mod client;
mod server;

use std::path::Path;

use console::Overview;
use files::{Source, printable};

use crate::site::{Config, Location, Side, USUAL_FOLDER};

/// A gateway that has run for this long has had the time to make its links.
const SECONDS_TO_LINK: u64 = 3;

#[derive(clap::Args)]
#[command(after_help = "It sends only reads. Exit status: 0 if every route reaches its device, else 1.")]
pub(crate) struct Arguments {
    /// The unit that each Modbus device is asked as
    #[arg(long, value_name = "N", default_value = "1")]
    unit: u8,
    #[command(flatten)]
    location: Location,
}

/// The findings so far. They are printed as they come.
#[derive(Default)]
struct Report {
    faults: usize,
    /// How many things could not be tested.
    untested: usize,
}

impl Report {
    fn well(&self, what: impl std::fmt::Display) -> anyhow::Result<()> {
        say!("  ok     {}", printable(&what.to_string()));
        Ok(())
    }

    fn note(&self, what: impl std::fmt::Display) -> anyhow::Result<()> {
        say!("  note   {}", printable(&what.to_string()));
        Ok(())
    }

    fn fault(&mut self, cause: impl std::fmt::Display, cure: impl std::fmt::Display) -> anyhow::Result<()> {
        self.faults += 1;
        say!("  FAULT  {}\n         Cure: {}", printable(&cause.to_string()), printable(&cure.to_string()));
        Ok(())
    }
}

pub(crate) fn run(Arguments { unit, location }: &Arguments) -> crate::Verdict {
    let configs = location.configs()?;
    let mut report = Report::default();
    let mut running = Vec::new();
    for config in &configs {
        running.push(settled_overview(config)?);
    }
    let has_a_key = configs.iter().any(has_its_key);
    for (config, overview) in configs.iter().zip(&running) {
        say!("{}", config.path.display());
        // A site's folder may hold other hosts' configurations.
        let is_elsewhere = running.iter().any(Option::is_some) || (has_a_key && !has_its_key(config));
        if overview.is_none() && is_elsewhere {
            report.untested += 1;
            report.note(
                "no gateway on this host runs with it, so it is not tested; run this on its own host",
            )?;
            continue;
        }
        check_files(&mut report, config, overview.is_some())?;
        match (overview, config.side) {
            (None, _) => report.fault(
                "no gateway on this host runs with it",
                format!("start it: {}. If it does not start, its log says why", start_command(config)),
            )?,
            (Some(None), _) => report.fault("the gateway runs, and does not answer", "restart it")?,
            (Some(Some(overview)), Side::Server) => server::check(&mut report, config, overview)?,
            (Some(Some(overview)), Side::Client) => client::check(&mut report, config, overview, *unit)?,
        }
    }
    match report {
        Report { faults: 0, untested: 0 } => say!("\nAll is well."),
        Report { faults: 0, untested } => {
            say!("\nNo fault was found; {untested} thing(s) could not be tested from here.")
        }
        Report { faults, .. } => say!("\n{faults} fault(s)."),
    }
    Ok(report.faults == 0)
}

/// Returns a gateway's state, if one runs. One that has just started is given time to link.
fn settled_overview(config: &Config) -> anyhow::Result<Option<Option<Overview>>> {
    loop {
        let overview = config.overviews()?.into_iter().next();
        let is_linking =
            |overview: &Overview| overview.uptime_seconds < SECONDS_TO_LINK && !overview.problems.is_empty();
        if !overview.iter().flatten().any(is_linking) {
            return Ok(overview);
        }
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}

/// Whether a configuration's private key may be on this host. Only a file that is certain to be missing says no.
fn has_its_key(config: &Config) -> bool {
    #[derive(serde::Deserialize)]
    struct Named {
        key: String,
    }
    let Ok(source) = Source::read(&config.path) else { return true };
    let Ok(Named { key }) = source.parse() else { return true };
    key.to_lowercase().starts_with("pkcs11:") || source.resolve(&key).try_exists().unwrap_or(true)
}

fn start_command(config: &Config) -> String {
    let side = if config.side == Side::Server { "server" } else { "client" };
    let packaged = Path::new(USUAL_FOLDER).join(side).join(format!("{side}.toml"));
    if config.path == packaged {
        return format!("systemctl start modbus-s-{side}");
    }
    format!("{side}-gw --config {}", config.path.display())
}

fn check_files(report: &mut Report, config: &Config, is_running: bool) -> anyhow::Result<()> {
    if let Err(error) = Source::read(&config.path).and_then(|source| config.check(&source)) {
        return report.fault(error, "mend that file, and run `modbus-s reload`");
    }
    if is_running && !config.runs_with_its_files()? {
        return report.fault("the gateway runs with other files than these", "run `modbus-s reload`");
    }
    report.well(if is_running { "the files are sound, and in force" } else { "the files are sound" })
}

/// Checks what both gateways have: their own key.
fn check_key(report: &mut Report, config: &Path, overview: &Overview) -> anyhow::Result<()> {
    match &overview.status.key_failure {
        Some(cause) => report.fault(
            format!("the key does not sign: {cause}"),
            format!("see to the token that `key` names in {}", config.display()),
        ),
        None => Ok(()),
    }
}
