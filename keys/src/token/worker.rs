//! The one thread that talks to tokens. A library that hangs holds up this thread and no other.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};

use super::session::{ABSENT, OpenKey, RejectedPins, failed};
use super::uri::Uri;
use crate::KeyError;

/// After a failure a token is left alone for this long. Strangers can ask for handshakes, and must not keep a missing
/// token's library busy.
const RETRY: Duration = Duration::from_millis(500);
/// This many tasks may wait, which is more than there are threads that sign.
const MAX_WAITING: usize = 1024;

type Task = Box<dyn FnOnce(&mut Tokens) + Send>;

/// The libraries that are loaded and the keys that are open. Only the token thread touches them.
#[derive(Default)]
pub(super) struct Tokens {
    modules: BTreeMap<PathBuf, Pkcs11>,
    keys: BTreeMap<Uri, OpenKey>,
    rejected: RejectedPins,
    failures: BTreeMap<Uri, (Instant, KeyError)>,
}

/// Runs `task` on the thread, unless it is not even begun within `patience`.
pub(super) fn run<T: Send + 'static>(
    patience: Duration,
    task: impl FnOnce(&mut Tokens) -> Result<T, KeyError> + Send + 'static,
) -> Result<T, KeyError> {
    static TASKS: LazyLock<SyncSender<Task>> = LazyLock::new(|| {
        let (sender, tasks) = mpsc::sync_channel::<Task>(MAX_WAITING);
        let work = move || {
            let mut tokens = Tokens::default();
            for task in tasks {
                task(&mut tokens);
            }
        };
        // Without the thread the channel is closed, and every task fails.
        drop(std::thread::Builder::new().name("token".to_owned()).spawn(work));
        sender
    });
    let (sender, result) = mpsc::sync_channel(1);
    let limit = Instant::now() + patience;
    drop(TASKS.try_send(Box::new(move |tokens| {
        if Instant::now() < limit {
            drop(sender.send(task(tokens)));
        }
    })));
    result
        .recv_timeout(patience)
        .unwrap_or_else(|_| Err(KeyError::new(format!("the token does not answer within {patience:?}"))))
}

impl Tokens {
    /// Runs `action` on a key, and opens the key if need be. A session that worked may have gone with its token, so
    /// its failure earns a second attempt.
    pub(super) fn with_key<T>(
        &mut self,
        uri: &Uri,
        action: impl Fn(&OpenKey) -> Result<T, KeyError>,
    ) -> Result<T, KeyError> {
        if let Some((_, error)) = self.failures.get(uri).filter(|(time, _)| time.elapsed() < RETRY) {
            return Err(error.clone());
        }
        match self.keys.get(uri).map(&action) {
            Some(Ok(result)) => return Ok(result),
            Some(Err(_)) => self.start_afresh(uri),
            None => {}
        }
        let result = self.open(uri).and_then(&action);
        if let Err(error) = &result {
            self.keys.remove(uri);
            self.failures.insert(uri.clone(), (Instant::now(), error.clone()));
            if self.keys.keys().all(|other| other.module != uri.module) {
                self.start_afresh(uri);
            }
        }
        result
    }

    /// Runs `action` as `with_key` does, but also finds a token that has only just been plugged in.
    pub(super) fn look_for_key<T>(
        &mut self,
        uri: &Uri,
        action: impl Fn(&OpenKey) -> Result<T, KeyError>,
    ) -> Result<T, KeyError> {
        self.failures.remove(uri);
        // Starting afresh logs out the key in force, whose PIN may be gone.
        match self.with_key(uri, &action) {
            Err(error) if error == KeyError::new(ABSENT) => {
                self.failures.remove(uri);
                self.start_afresh(uri);
                self.with_key(uri, action)
            }
            result => result,
        }
    }

    /// Closes a library, so that it is initialised again. Many libraries look for tokens only then.
    fn start_afresh(&mut self, uri: &Uri) {
        self.keys.retain(|other, _| other.module != uri.module);
        // A TPM is not plugged in later, and tpm2-pkcs11 1.9 forgets PKCS11_SQL_LOCK once it has read it.
        if let Some(module) = self.modules.get(&uri.module).filter(|module| !super::session::is_tpm(module)) {
            drop(module.clone().finalize());
        }
    }

    fn open(&mut self, uri: &Uri) -> Result<&OpenKey, KeyError> {
        let module = match self.modules.get(&uri.module) {
            Some(module) => module.clone(),
            None => Pkcs11::new(&uri.module).map_err(failed)?,
        };
        self.modules.insert(uri.module.clone(), module.clone());
        match module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            Err(error) => return Err(failed(error)),
        }
        let key = OpenKey::find(&module, uri, &mut self.rejected)?;
        Ok(self.keys.entry(uri.clone()).or_insert(key))
    }
}
