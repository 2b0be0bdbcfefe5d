//! What systemd, or the service manager of Windows, wants to be told.

#[cfg(windows)]
pub(crate) mod service_manager;

use std::time::Duration;

/// The keep-alive that systemd's `WatchdogSec` asks for.
pub(crate) struct Watchdog {
    interval: Option<Duration>,
    next: Duration,
}

impl Watchdog {
    pub(crate) fn new() -> Self {
        let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|process| process == u64::from(std::process::id()));
        let limit = number("WATCHDOG_USEC").filter(|limit| is_ours && *limit > 0).map(Duration::from_micros);
        Self { interval: limit.map(|limit| limit / 3), next: Duration::ZERO }
    }

    /// Sends a keep-alive if one is due, and says when the next is. The loop that carries traffic calls it, so that a
    /// stuck loop starves the watchdog.
    pub(crate) fn feed(&mut self, now: Duration) -> Option<Duration> {
        let interval = self.interval?;
        if now >= self.next {
            notify("WATCHDOG=1\n");
            self.next = now + interval;
        }
        Some(self.next)
    }
}

pub(crate) fn ready() {
    notify("READY=1\n");
    #[cfg(windows)]
    service_manager::report_running();
}

/// Asks for another minute to start in.
pub(crate) fn still_starting() {
    notify("EXTEND_TIMEOUT_USEC=60000000\n");
}

pub(crate) fn reloading() {
    #[cfg(target_os = "linux")]
    if let Ok(now) = Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::Monotonic)) {
        notify(&format!("RELOADING=1\nMONOTONIC_USEC={}\n", now.as_micros()));
    }
}

pub(crate) fn stopping() {
    notify("STOPPING=1\n");
    #[cfg(windows)]
    service_manager::report_stopping();
}

/// Sends systemd a message, as sd_notify(3) does.
#[cfg(target_os = "linux")]
fn notify(message: &str) {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(name),
    };
    drop(address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address)));
}

#[cfg(not(target_os = "linux"))]
fn notify(_: &str) {}
