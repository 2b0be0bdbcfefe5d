//! The first bytes of a server gateway that dials out.
//!
//! They name its key by the same mark as a notice does. That proves nothing: it lets the client gateway choose its
//! own key and its hello for the site, and the handshake that follows is the usual one.

use keys::PublicKey;

use super::{HandshakeError, Notice};

const LABEL: &[u8] = b"modbus-s call ";
const MARK_LEN: usize = 32;

/// Returns what a server with this key sends on a connection that it has dialled.
pub fn call(key: &PublicKey) -> Vec<u8> {
    [LABEL, Notice::mark_of(key).as_bytes()].concat()
}

/// Reads a call. Returns its mark, or `None` if more bytes are needed.
pub(crate) fn read_call(bytes: &[u8]) -> Result<Option<String>, HandshakeError> {
    match *bytes {
        _ if LABEL.starts_with(bytes) => Ok(None),
        _ if let Some(mark) = bytes.strip_prefix(LABEL) => match mark.len() {
            ..MARK_LEN => Ok(None),
            MARK_LEN => Ok(Some(String::from_utf8_lossy(mark).into_owned())),
            _ => Err(HandshakeError::Noise),
        },
        [_, _, 0, 0, 0, 2..=254, unit, function, ..] => Err(HandshakeError::PlainModbus { unit, function }),
        [0x16, 3, ..] => {
            Err(HandshakeError::Tls("this port is for sites that dial in, and the peer is none".to_owned()))
        }
        _ => Err(HandshakeError::Noise),
    }
}
