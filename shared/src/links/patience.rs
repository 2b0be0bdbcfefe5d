//! How long either side waits for the other. All of it follows the route's `timeout`.

use std::time::Duration;

/// At the default `timeout` each limit has the value that a peer without the extension uses.
const USUAL: Duration = Duration::from_secs(5);
/// The longest time that a configuration can name.
const LONGEST: Duration = Duration::from_secs(3600);

/// A route's `timeout`, from which each of a link's time limits is derived.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Patience(Duration);

impl Patience {
    /// The patience of the default `timeout`.
    pub const USUAL: Self = Self(USUAL);

    /// Makes the patience for a `timeout`. One below the default counts as the default, so that it does not make a
    /// link more fragile.
    pub fn of(timeout: Duration) -> Self {
        Self(Duration::from_millis(timeout.clamp(USUAL, LONGEST).as_millis() as u64))
    }

    /// Returns the `timeout` as a hello states it.
    pub fn milliseconds(self) -> u32 {
        self.0.as_millis() as u32
    }

    /// Returns the time between keep-alives. It is usually 1 s, so that a restarted peer's reset is seen within the 2
    /// s promised for recovery.
    pub fn keep_alive(self) -> Duration {
        self.0 / 5
    }

    /// Returns the silence that ends a link, which is usually 4 s. A stall that begins just before a keep-alive may
    /// last nearly the whole `timeout`.
    pub fn silence(self) -> Duration {
        self.0 + self.keep_alive() - Duration::from_secs(2)
    }

    /// Returns the time for a TCP connection to open. It is usually 2 s, which lets a lost SYN be sent once more.
    pub fn to_connect(self) -> Duration {
        self.0 * 2 / 5
    }

    /// Returns the time for a handshake. It is usually 3 s, for two round trips and some 3 KB.
    pub fn for_handshake(self) -> Duration {
        self.0 * 3 / 5
    }

    /// Returns how long a request waits for a link. It is usually 1 s: long enough to bridge a reconnection, and
    /// short enough to be a prompt refusal. On a slow line it grows as the handshake does.
    pub fn for_link(self) -> Duration {
        self.for_handshake() - Duration::from_secs(2)
    }

    /// Returns how long a retired link still takes requests that crossed the order to retire. It is usually 2 s.
    pub fn grace(self) -> Duration {
        self.0 * 2 / 5
    }
}
