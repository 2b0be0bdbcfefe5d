//! The origin extension: which HMI asked, and when by the client's clock, under the client's signature.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::event::time_text;
use crate::frame::{CONTROL_PID, Fault, Header, MAX_PDU};

/// This bit of the PID marks a frame with an origin. It lies there so that the signature settles where the PDU
/// begins.
const FLAG: u16 = 0x4000;

/// Who asked, and when, as the client gateway tells it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Provenance {
    /// The HMI's address, or `None` on a serial port.
    pub hmi: Option<SocketAddr>,
    /// The client's time of day, since 1970.
    pub milliseconds: u64,
}

impl Provenance {
    /// Makes the origin of a request that is sent at `time`.
    pub fn at(time: SystemTime, hmi: Option<SocketAddr>) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { hmi, milliseconds: since.as_millis() as u64 }
    }

    /// Returns the time in RFC 3339.
    pub fn time(&self) -> String {
        time_text(Duration::from_millis(self.milliseconds))
    }

    /// Returns the header and the contents of a frame that carries this and `pdu`, if one can hold both.
    pub fn attach(&self, header: Header, pdu: &[u8]) -> Option<(Header, Vec<u8>)> {
        let mut contents = Vec::with_capacity(pdu.len() + 27);
        contents.extend(self.milliseconds.to_be_bytes());
        match self.hmi.map(|hmi| hmi.ip()) {
            None => contents.push(0),
            Some(IpAddr::V4(address)) => contents.extend([4].into_iter().chain(address.octets())),
            Some(IpAddr::V6(address)) => contents.extend([6].into_iter().chain(address.octets())),
        }
        if let Some(hmi) = self.hmi {
            contents.extend(hmi.port().to_be_bytes());
        }
        contents.extend_from_slice(pdu);
        if contents.len() > MAX_PDU {
            return None;
        }
        Some((Header { pid: header.pid | FLAG, ..header }, contents))
    }

    /// Splits what `attach` has joined. A frame without the flag is returned as it is.
    pub fn detach(header: Header, contents: &[u8]) -> Result<(Header, Option<Self>, &[u8]), Fault> {
        if header.pid & FLAG == 0 || header.pid == CONTROL_PID {
            return Ok((header, None, contents));
        }
        let (provenance, pdu) = Self::parse(contents).ok_or(Fault::Unexpected("its origin is malformed"))?;
        Ok((Header { pid: header.pid & !FLAG, ..header }, Some(provenance), pdu))
    }

    fn parse(contents: &[u8]) -> Option<(Self, &[u8])> {
        fn socket<const N: usize>(bytes: &[u8]) -> Option<(Option<SocketAddr>, &[u8])>
        where
            IpAddr: From<[u8; N]>,
        {
            let (address, rest) = bytes.split_first_chunk()?;
            let (port, rest) = rest.split_first_chunk()?;
            Some((Some(SocketAddr::new(IpAddr::from(*address), u16::from_be_bytes(*port))), rest))
        }
        let (time, rest) = contents.split_first_chunk()?;
        let (hmi, pdu) = match rest.split_first()? {
            (0, rest) => (None, rest),
            (4, rest) => socket::<4>(rest)?,
            (6, rest) => socket::<16>(rest)?,
            _ => return None,
        };
        if pdu.is_empty() {
            return None;
        }
        Some((Self { hmi, milliseconds: u64::from_be_bytes(*time) }, pdu))
    }
}
