//! What a daemon needs from the gateway that it runs.

use std::time::Duration;

use files::{FileError, Source};

use crate::config::Outputs;
use crate::event::PolicyStamp;
use crate::host::{Handle, Host, Input};
use crate::status::Status;

/// A configuration and every file that it names, read and found sound.
pub struct Loaded<Settings> {
    /// What the gateway is to run with.
    pub settings: Settings,
    /// Where the daemon is to report.
    pub outputs: Outputs,
    /// One line that says what the settings are.
    pub summary: String,
    /// What is valid in them, and probably not meant.
    pub warnings: Vec<String>,
}

/// A state machine that a daemon runs. It reaches the world only through the [`Host`] that each call hands it.
pub trait Gateway: Default {
    /// The program's name.
    const NAME: &'static str;
    /// One line for the program's `--help`.
    const ABOUT: &'static str;
    /// What `load` makes of the files.
    type Settings: Send + 'static;

    /// Reads a configuration and every file that it names. It may block, so it is called off the thread that carries
    /// traffic.
    fn load(source: &Source) -> Result<Loaded<Self::Settings>, FileError>;

    /// Hands over the files besides the configuration that the settings were made from, such as a policy.
    fn take_sources(_settings: &mut Self::Settings) -> Vec<Source> {
        Vec::new()
    }

    /// Puts settings in force, or fails and changes nothing.
    fn configure(&mut self, host: &mut dyn Host, settings: Self::Settings) -> Result<(), FileError>;

    /// Returns the name of the site that all the gateway's events are about, if it has one.
    fn site(&self) -> Option<String> {
        None
    }

    /// Returns what identifies the policy in force, if the gateway has one.
    #[doc(hidden)]
    fn policy_stamp(&self) -> Option<PolicyStamp> {
        None
    }

    /// Takes something that has happened to a connection, a listener or a job.
    fn handle(&mut self, host: &mut dyn Host, handle: Handle, input: Input<'_>);

    /// Does the work that inputs and time have made due, and says when more will be.
    fn settle(&mut self, host: &mut dyn Host) -> Option<Duration>;

    /// Notes that the files which the gateway writes may have been rotated.
    fn reopen(&mut self) {}

    /// Takes no more requests, and finishes those that it has.
    fn stop(&mut self, host: &mut dyn Host);

    /// Whether all is finished after `stop`.
    fn has_stopped(&self) -> bool;

    /// Returns the state and the counts.
    fn status(&self) -> Status;
}
