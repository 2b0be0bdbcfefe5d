//! `modbus-s`, the operator's command.

/// `println!` that returns an error instead of panicking when the reader has gone.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($text)*)?
    }};
}

mod audit;
mod bench;
mod cli;
mod clients;
mod confirm;
mod demo;
mod doctor;
mod keygen;
mod lab;
mod manuals;
mod owner;
mod points;
mod policy;
mod reading;
mod sim;
mod site;
mod status;
mod survey;
mod table;

use std::io::{ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

use clap::Parser;

use crate::cli::{AuditCommand, Cli, Command, PolicyCommand};

/// Whether a command's answer is yes.
type Verdict = anyhow::Result<bool>;

fn warn(warning: impl std::fmt::Display) {
    drop(writeln!(std::io::stderr(), "warning: {warning}"));
}

/// Tells on standard error how far a long job has come. In a terminal, each call overwrites the last.
fn progress(text: &str) {
    let mut terminal = std::io::stderr();
    drop(if terminal.is_terminal() {
        // The line is cleared with spaces, since the console of Windows may take no escape sequence.
        write!(terminal, "\r{:60}\r{text}", "")
    } else {
        writeln!(terminal, "{}", text.trim())
    });
}

fn main() -> ExitCode {
    let verdict = match Cli::parse().command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Init(arguments) => site::init::run(&arguments),
        Command::Add(command) => site::add::run(&command),
        Command::Grant(arguments) => site::access::grant(&arguments),
        Command::Revoke(arguments) => site::access::revoke(&arguments),
        Command::Reinstate(arguments) => site::access::reinstate(&arguments),
        Command::Remove(arguments) => site::remove::run(&arguments),
        Command::Mode(arguments) => site::mode::run(&arguments),
        Command::Set(arguments) => site::set::run(&arguments),
        Command::Refusals(arguments) => site::refusals::run(&arguments),
        Command::Allow(arguments) => site::allow::run(&arguments),
        Command::History(arguments) => site::history::run(&arguments),
        Command::Undo(arguments) => site::history::undo::run(&arguments),
        Command::Recover(arguments) => site::recover::run(&arguments),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Audit(AuditCommand::Changes(arguments)) => audit::changes::run(&arguments),
        Command::Points(command) => points::run(&command),
        Command::Keygen(arguments) => keygen::run(&arguments),
        Command::Sim(arguments) => sim::run(&arguments),
        Command::Bench(arguments) => bench::run(&arguments),
        Command::Audit(AuditCommand::Verify(arguments)) => audit::verify(&arguments),
        Command::Audit(AuditCommand::Show(arguments)) => audit::show(&arguments),
        Command::Audit(AuditCommand::Policy(arguments)) => audit::policy(&arguments),
        Command::Policy(PolicyCommand::Check(arguments)) => policy::check(&arguments),
        Command::Policy(PolicyCommand::Explain(arguments)) => policy::explain(&arguments),
        Command::Policy(PolicyCommand::Show(arguments)) => policy::show(&arguments),
        Command::Policy(PolicyCommand::Diff(arguments)) => policy::diff(&arguments),
        Command::Policy(PolicyCommand::Test(arguments)) => policy::test(&arguments),
        Command::Survey(arguments) => survey::survey(&arguments),
        Command::Learn(arguments) => survey::learn(&arguments),
        Command::Manuals { dir } => manuals::write(&dir),
        Command::Reload(arguments) => site::reload::run(&arguments),
        Command::Status(arguments) => status::run(&arguments),
        Command::ServerGw(arguments) => return lab::serve::<server_gw::ServerGateway>(&arguments),
        Command::ClientGw(arguments) => return lab::serve::<client_gw::ClientGateway>(&arguments),
    };
    match verdict {
        Ok(yes) => ExitCode::from(u8::from(!yes)),
        Err(error) => {
            let io_error = error.downcast_ref::<std::io::Error>();
            let has_reader_gone = io_error.is_some_and(|error| error.kind() == ErrorKind::BrokenPipe);
            if !has_reader_gone {
                drop(writeln!(std::io::stderr(), "modbus-s: {}", files::printable(&format!("{error:#}"))));
            }
            ExitCode::from(2)
        }
    }
}
