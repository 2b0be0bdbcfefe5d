//! The tokio runtime for all that is not on a request's way.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle};

/// Returns the runtime. It has one thread, and is never shut down, because a write that hangs must not hold up the
/// exit.
pub fn background() -> io::Result<&'static Handle> {
    static RUNTIME: LazyLock<io::Result<Handle>> = LazyLock::new(|| {
        let runtime = Builder::new_current_thread().enable_all().thread_name("blocking").build()?;
        let handle = runtime.handle().clone();
        let run = move || runtime.block_on(std::future::pending::<()>());
        std::thread::Builder::new().name("background".to_owned()).spawn(run).map(|_| handle)
    });
    RUNTIME.as_ref().map_err(io::Error::other)
}
