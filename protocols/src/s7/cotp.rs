//! The transport messages that S7 travels in.

use crate::message::Malformed;
use crate::reader::Reader;

pub(crate) const CONNECT_REQUEST: u8 = 0xe0;
pub(crate) const CONNECT_CONFIRM: u8 = 0xd0;
pub(crate) const DISCONNECT_REQUEST: u8 = 0x80;
pub(crate) const TRANSPORT_ERROR: u8 = 0x70;
/// The COTP header of a message's last, or only, fragment.
pub(crate) const DATA: [u8; 3] = [2, 0xf0, 0x80];

/// Returns the codes and values of the parameters in a connection request or confirmation.
pub(crate) fn connect_parameters(tpdu: &[u8]) -> Result<Vec<(u8, &[u8])>, Malformed> {
    let mut whole = Reader(tpdu);
    let mut fields = Reader(whole.counted()?);
    whole.finish()?;
    // These six bytes are the message's code, two references and the class.
    fields.take(6)?;
    let mut parameters = Vec::new();
    while !fields.is_empty() {
        parameters.push((fields.u8()?, fields.counted()?));
    }
    Ok(parameters)
}
