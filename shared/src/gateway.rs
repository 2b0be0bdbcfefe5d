//! What a daemon needs from the gateway that it runs.

use std::time::Duration;

use files::{FileError, Source};

use crate::config::Outputs;
use crate::host::{Handle, Host, Input};
use crate::status::Status;

/// A configuration and every file that it names, read and found sound.
pub struct Loaded<Settings> {
    pub settings: Settings,
    pub outputs: Outputs,
    pub summary: String,
    pub warnings: Vec<String>,
}

pub trait Gateway: Default {
    const NAME: &'static str;
    const ABOUT: &'static str;
    type Settings: Send + 'static;

    fn load(source: &Source) -> Result<Loaded<Self::Settings>, FileError>;

    /// Hands over the files besides the configuration that the settings were made from, such as a policy.
    fn take_sources(_settings: &mut Self::Settings) -> Vec<Source> {
        Vec::new()
    }

    /// Puts settings in force, or fails and changes nothing.
    fn configure(&mut self, host: &mut dyn Host, settings: Self::Settings) -> Result<(), FileError>;

    fn handle(&mut self, host: &mut dyn Host, handle: Handle, input: Input<'_>);

    /// Does the work that inputs and time have made due, and says when more will be.
    fn settle(&mut self, host: &mut dyn Host) -> Option<Duration>;

    /// The files that the gateway writes may have been rotated.
    fn reopen(&mut self) {}

    /// Takes no more requests, and finishes those that it has.
    fn stop(&mut self, host: &mut dyn Host);

    fn has_stopped(&self) -> bool;

    fn status(&self) -> Status;
}
