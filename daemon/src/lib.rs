//! Runs a gateway on real sockets, threads, signals and logs.

#[doc(hidden)]
pub mod control;
mod instruction;
mod reactor;
mod report;
mod service;
mod signals;
mod supervisor;
#[cfg(windows)]
mod windows;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Command, FromArgMatches};
use files::{FileError, Source};
use shared::gateway::Gateway;

#[doc(hidden)]
pub use self::signals::on_signal;

/// This exit status is EX_CONFIG. The systemd units do not restart after it, since each start would spend a try of
/// the PIN.
const DO_NOT_RESTART: u8 = 78;

/// The command line of either daemon.

#[derive(Args)]
pub struct Arguments {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Check the configuration and every file that it names, then exit
    #[arg(long)]
    check: bool,
    #[cfg(windows)]
    #[command(flatten)]
    service: windows::Arguments,
}

/// Returns a daemon's command line, for its help and its manual page.
pub fn command<G: Gateway>() -> Command {
    Arguments::augment_args(Command::new(G::NAME))
        .about(G::ABOUT)
        .version(env!("CARGO_PKG_VERSION"))
        .after_help(
            "`modbus-s reload` or SIGHUP reloads every file and reopens the logs. Ctrl-C or SIGTERM finishes what is in flight, then stops.",
        )
}

/// Runs a gateway with the process's own command line, and returns its exit status.
pub fn main<G: Gateway>() -> ExitCode {
    match Arguments::from_arg_matches(&command::<G>().get_matches()) {
        Ok(arguments) => run::<G>(&arguments),
        Err(error) => error.exit(),
    }
}

/// Runs a gateway with these arguments until it is stopped, and returns its exit status.
pub fn run<G: Gateway>(arguments: &Arguments) -> ExitCode {
    let Err(error) = act::<G>(arguments) else { return ExitCode::SUCCESS };
    drop(writeln!(std::io::stderr(), "{}: {error}", G::NAME));
    if keys::has_rejected_pin() { ExitCode::from(DO_NOT_RESTART) } else { ExitCode::FAILURE }
}

fn act<G: Gateway>(arguments: &Arguments) -> Result<(), FileError> {
    #[cfg(windows)]
    if let Some(result) = arguments.service.act::<G>(&arguments.config, || check::<G>(arguments)) {
        return result;
    }
    if arguments.check { check::<G>(arguments) } else { service::run::<G>(&arguments.config) }
}

fn check<G: Gateway>(arguments: &Arguments) -> Result<(), FileError> {
    let loaded = G::load(&Source::read(&arguments.config)?)?;
    loaded.outputs.check_folders(&[])?;
    for warning in loaded.warnings {
        drop(writeln!(std::io::stderr(), "warning: {warning}"));
    }
    drop(writeln!(std::io::stdout(), "{} is sound: {}", arguments.config.display(), loaded.summary));
    Ok(())
}
