//! The gateway's side of the channel.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use console::Overviews;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::loads::{Load, Loads};
use super::{FILES, InForce, KEEP, LOADS, RELOAD, STATUS, channel, name_for};
use crate::instruction::Instruction;
use crate::reactor::Mailbox;

/// A visitor has this long for each step.
const PATIENCE: Duration = Duration::from_secs(5);
/// A gateway keeps the name of each policy that it has had, up to this many, since a name cannot be given back.
const MAX_SHARED_NAMES: usize = 64;

/// Answers the channel's requests on behalf of a gateway.
#[derive(Clone)]
pub(crate) struct ControlServer {
    mailbox: Mailbox,
    overviews: Overviews,
    in_force: Arc<Mutex<InForce>>,
    loads: Arc<Mutex<Loads>>,
    /// The names of shared files that it has ever been opened under.
    opened: BTreeSet<String>,
}

impl ControlServer {
    pub(crate) fn new(mailbox: Mailbox, overviews: Overviews) -> Self {
        Self { mailbox, overviews, in_force: Arc::default(), loads: Arc::default(), opened: BTreeSet::new() }
    }

    /// Lets the gateway be found by its configuration.
    pub(crate) fn open(&self, config: &Path) -> io::Result<()> {
        self.listen(&name_for(config)?)
    }

    fn listen(&self, name: &str) -> io::Result<()> {
        let _inside = console::background()?.enter();
        let server = self.clone();
        channel::listen(name, move |visitor| drop(tokio::spawn(server.clone().serve(visitor))))
    }

    /// Notes which files are in force, and lets the gateway be found by each of them.
    pub(crate) fn note(&mut self, files: InForce) {
        for name in &files.shared_names {
            // On Windows only one gateway can have a name. The others are still found by their configurations.
            if self.opened.len() < MAX_SHARED_NAMES && self.opened.insert(name.clone()) {
                drop(self.listen(name));
            }
        }
        *self.in_force.lock().unwrap_or_else(PoisonError::into_inner) = files;
    }

    /// Notes the texts that have come into force, and whether a command `has_asked` for that.
    pub(crate) fn note_load(&self, load: Load, has_asked: bool) {
        self.loads().note(load, has_asked);
    }

    fn loads(&self) -> MutexGuard<'_, Loads> {
        self.loads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Answers one request of a visitor who is known to have the right.
    async fn serve(self, mut visitor: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut answer = match timeout(PATIENCE, visitor.read_u8()).await?? {
            RELOAD => {
                let (sender, result) = oneshot::channel();
                self.mailbox.instruct(Instruction::Reload(Some(sender)));
                let reloaded = result.await.unwrap_or_else(|_| Err("the gateway is stopping".to_owned()));
                serde_json::to_vec(&reloaded)?
            }
            STATUS => serde_json::to_vec(&self.overviews.take().await)?,
            FILES => serde_json::to_vec(&*self.in_force.lock().unwrap_or_else(PoisonError::into_inner))?,
            LOADS => serde_json::to_vec(&self.loads().kept)?,
            KEEP => {
                self.loads().keep_latest();
                serde_json::to_vec(&())?
            }
            _ => return Ok(()),
        };
        answer.push(b'\n');
        timeout(PATIENCE, visitor.write_all(&answer)).await??;
        // The visitor closes first, because closing a pipe could drop what has not been read.
        timeout(PATIENCE, visitor.read(&mut [0])).await?.map(drop)
    }
}
