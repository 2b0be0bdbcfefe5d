//! Signals, and their likes in a console of Windows.

use std::io;

/// What a signal asks of the process.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// It is to reload.
    Hangup,
    /// It is to stop.
    Stop,
}

/// Takes the controls of Windows' service manager, where they stand in for signals.
#[cfg(windows)]
pub(crate) static TAKE_CONTROL: std::sync::OnceLock<Box<dyn Fn(Signal) + Send + Sync>> =
    std::sync::OnceLock::new();

/// Calls `take` with `signal` whenever `source` fires.
macro_rules! forward {
    ($source:expr, $take:ident, $signal:expr) => {{
        let mut source = $source?;
        let take = $take.clone();
        tokio::spawn(async move {
            while source.recv().await.is_some() {
                take($signal);
            }
        });
    }};
}

/// Calls `take` for each signal. From now on those signals no longer end the process.
pub fn on_signal(take: impl Fn(Signal) + Clone + Send + Sync + 'static) -> io::Result<()> {
    let _inside = console::background()?.enter();
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        forward!(signal(SignalKind::hangup()), take, Signal::Hangup);
        forward!(signal(SignalKind::interrupt()), take, Signal::Stop);
        forward!(signal(SignalKind::terminate()), take, Signal::Stop);
        // A log at its size limit is a failed write, not a reason to die.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    }
    #[cfg(windows)]
    if crate::supervisor::service_manager::is_service() {
        TAKE_CONTROL.get_or_init(|| Box::new(take));
    } else {
        use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close};
        forward!(ctrl_c(), take, Signal::Stop);
        forward!(ctrl_break(), take, Signal::Stop);
        forward!(ctrl_close(), take, Signal::Stop);
    }
    Ok(())
}
