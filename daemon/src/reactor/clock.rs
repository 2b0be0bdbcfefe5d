//! The time that deadlines are measured in. It goes on while the host is suspended.

use std::time::Duration;

pub(super) struct Clock {
    started: Duration,
}

impl Clock {
    pub(super) fn start() -> Self {
        Self { started: since_boot() }
    }

    pub(super) fn now(&self) -> Duration {
        since_boot().saturating_sub(self.started)
    }
}

/// Reads the clock that counts from the boot. `Instant` stands still during a suspension on Linux, so a command would
/// outlive its deadline by it.
#[cfg(target_os = "linux")]
fn since_boot() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()
}

#[cfg(not(target_os = "linux"))]
fn since_boot() -> Duration {
    static ORIGIN: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    ORIGIN.elapsed()
}
