//! What other threads ask of the daemon.

use std::sync::mpsc::SyncSender;

use shared::status::Status;
use tokio::sync::oneshot;

/// The summary of the new settings and then any warnings, or why the old ones stay.
pub type Reloaded = Result<Vec<String>, String>;

/// Something that the daemon is to do between two turns of its loop.
pub(crate) enum Instruction {
    /// Read the files again, and tell the result to whoever asked.
    Reload(Option<oneshot::Sender<Reloaded>>),
    /// Put in force what another thread has loaded.
    Loaded,
    /// Finish what is in flight, and exit.
    Stop,
    /// Send the gateway's status.
    Status(SyncSender<Status>),
}
