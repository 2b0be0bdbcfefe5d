//! A serial port's settings, the same for a device and for a route.

use std::time::Duration;

use files::{FileError, Number, Source, Spanned};
use protocols::{Protocol, Transport};

use crate::config::forbid;
use crate::host::{Endpoint, Parity, Tuning};

/// The serial line specification's defaults are 19200 baud and even parity.
const DEFAULT_BAUD: u32 = 19_200;
/// A character is a start bit, eight data bits, a parity bit and a stop bit.
const BITS_PER_CHARACTER: u32 = 11;
/// The specification fixes the silence between frames at this above 19200 baud.
const MIN_SILENCE: Duration = Duration::from_micros(1750);
/// USB adapters hold bytes back for up to 16 ms.
const ADAPTER_DELAY: Duration = Duration::from_millis(50);

/// The keys of a serial port. Each table lists them itself, because flattening would cost the line numbers.
pub struct PortText<'a> {
    /// The value of `baud`.
    pub baud: &'a Option<Spanned<Number<50, 4_000_000>>>,
    /// The value of `parity`.
    pub parity: &'a Option<Spanned<Parity>>,
    /// The value of `stop_bits`.
    pub stop_bits: &'a Option<Spanned<Number<1, 2>>>,
    /// The value of `data_bits`.
    pub data_bits: &'a Option<Spanned<Number<7, 8>>>,
}

impl PortText<'_> {
    /// Returns the port at `path` with these settings. A protocol that runs on no port gets `None`, and may have none
    /// of them.
    pub fn load(
        &self,
        source: &Source,
        protocol: Protocol,
        path: &str,
    ) -> Result<Option<(Endpoint, Tuning)>, FileError> {
        let Self { baud, parity, stop_bits, data_bits } = self;
        if protocol.transport() != Transport::Serial {
            let cause = "this setting is for protocol = \"rtu\" or \"ascii\"";
            forbid(source, baud, true, cause)?;
            forbid(source, parity, true, cause)?;
            forbid(source, stop_bits, true, cause)?;
            forbid(source, data_bits, true, cause)?;
            return Ok(None);
        }
        if !cfg!(unix) {
            let cause = format!(
                "{path}: serial ports are not supported on Windows; use a converter, with protocol = \"{protocol}-over-tcp\""
            );
            return Err(FileError::new(source.path(), cause));
        }
        let has_seven_bits = data_bits.as_ref().map_or(protocol.is_text(), |bits| bits.get_ref().0 == 7);
        forbid(source, data_bits, has_seven_bits && !protocol.is_text(), "RTU needs eight data bits")?;
        let endpoint = Endpoint::Serial {
            path: source.resolve(path),
            baud: baud.as_ref().map_or(DEFAULT_BAUD, |baud| baud.get_ref().0),
            parity: parity.as_ref().map_or(Parity::Even, |parity| *parity.get_ref()),
            stop_bits: stop_bits.as_ref().map_or(1, |bits| bits.get_ref().0 as u8),
        };
        Ok(Some((endpoint, Tuning { has_seven_bits, ..Tuning::default() })))
    }
}

/// A line's speed in baud, where the gateway has the port and so knows it.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Pace(pub Option<u32>);

impl Pace {
    /// Returns the speed of an endpoint.
    pub fn of(endpoint: &Endpoint) -> Self {
        Self(if let Endpoint::Serial { baud, .. } = endpoint { Some(*baud) } else { None })
    }

    /// Returns how long so many bytes take on the line, or zero if its speed is not known.
    pub fn time_to_send(self, bytes: usize) -> Duration {
        let time = |baud| (Duration::from_secs(bytes as u64) * BITS_PER_CHARACTER).checked_div(baud);
        self.0.and_then(time).unwrap_or_default()
    }

    /// Returns the silence that must come before a frame: 3.5 characters.
    pub fn gap(self) -> Duration {
        if self.0.is_some() { MIN_SILENCE.max(self.time_to_send(7) / 2) } else { Duration::ZERO }
    }

    /// Returns the silence that ends a frame whose function does not tell its length.
    pub fn frame_end(self) -> Duration {
        ADAPTER_DELAY + self.time_to_send(4)
    }
}
