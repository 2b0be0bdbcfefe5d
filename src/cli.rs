//! The commands of `modbus-s`.

use clap::{Parser, Subcommand};

use crate::{audit, bench, demo, doctor, keygen, points, policy, sim, site, status, survey};

#[derive(Parser)]
#[command(name = "modbus-s", version, about = "Sets up, tries and inspects Modbus-S gateways")]
#[command(
    after_help = "Exit status: 0 for yes, 1 for no (denied, tampered with, unhealthy), 2 if the command could not do its job."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run both gateways and a simulated PLC on loopback, and play the paper's experiment
    Demo(demo::Arguments),
    /// Write a site's keys, policy and configurations, for named PLCs or from captures
    Init(site::init::Arguments),
    /// Extend a site, and put the change in force
    #[command(subcommand)]
    Add(site::add::Command),
    /// Take a device, a role, a rule, a client or a site out, and put that in force
    Remove(site::remove::Arguments),
    /// Enforce the whitelist, or only report what it would refuse
    Mode(site::mode::Arguments),
    /// Change one key of a gateway's configuration, and put that in force
    Set(site::set::Arguments),
    /// Test the whole path from this host, and name each fault's cause and cure
    Doctor(doctor::Arguments),
    /// List the requests that the whitelist has refused, newest last
    Refusals(site::refusals::Arguments),
    /// Allow exactly one refused request from now on, or for a time
    Allow(site::allow::Arguments),
    /// List the changes that were put in force, and what each meant
    History(site::history::Arguments),
    /// Take back the latest change
    Undo(site::history::undo::Arguments),
    /// Ready a backup to replace a dead server gateway, and tell what it predates
    Recover(site::recover::Arguments),
    /// Give a client a role, for a time or for good, and put that in force
    Grant(site::access::GrantArguments),
    /// Take a role from a client, or shut the client out, and put that in force
    Revoke(site::access::RevokeArguments),
    /// Let a revoked client in again, with the key and the roles that it had
    Reinstate(site::access::ReinstateArguments),
    /// Name a device's registers from its vendor's sheet, and read them
    #[command(subcommand)]
    Points(points::Command),
    /// Make a key pair
    Keygen(keygen::Arguments),
    /// Run a simulated PLC
    Sim(sim::Arguments),
    /// Measure latency and throughput against plain Modbus
    Bench(bench::Arguments),
    /// Check, read, compare and try policies
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Tell from a capture who talks to which device, and about what
    Survey(survey::SurveyArguments),
    /// Print the tightest policy for a capture, or for the events of monitor mode
    Learn(survey::LearnArguments),
    /// Work with audit logs
    #[command(subcommand)]
    Audit(AuditCommand),
    /// Check the files, and put them in force in the running gateway
    Reload(site::reload::Arguments),
    /// Show a running gateway's state
    Status(status::Arguments),
    /// Write man pages and shell completions, laid out as under /usr/share
    #[command(hide = true)]
    Manuals { dir: std::path::PathBuf },
    // The demo and the benchmark start the daemons through these, as `cargo run` builds one program.
    #[command(hide = true)]
    ServerGw(daemon::Arguments),
    #[command(hide = true)]
    ClientGw(daemon::Arguments),
}

#[derive(Subcommand)]
pub(crate) enum PolicyCommand {
    /// Find mistakes, dead rules and duplicates
    Check(policy::CheckArguments),
    /// Give the gateway's verdict on a request, with the rule's file and line
    Explain(policy::ExplainArguments),
    /// Tell in plain words what each client may do
    Show(policy::ShowArguments),
    /// Tell what becomes allowed or denied
    Diff(policy::DiffArguments),
    /// Replay captures or events, and list what would be refused
    Test(policy::TestArguments),
}

#[derive(Subcommand)]
pub(crate) enum AuditCommand {
    /// Prove who commanded what, and find records that were tampered with
    Verify(audit::VerifyArguments),
    /// List commands, with who gave them, what they overwrote and how they ended
    Show(audit::ShowArguments),
    /// Tell who could do what, and from when
    Changes(audit::changes::Arguments),
    /// Print the policy that was in force at a record or a time
    Policy(audit::PolicyArguments),
}
