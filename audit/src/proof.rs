//! Whether a client signed exactly the command that a record shows.

use keys::PublicKey;
use protocols::{Protocol, Variant};
use shared::chain::FrameKey;
use shared::channel::Channel;
use shared::frame::{Context, Direction, SignMode, Synced};
use shared::provenance::Provenance;

use crate::request::{Command, Proof, RequestRecord, origin_fields};

/// What a frame that holds has shown.
pub(crate) struct Proven {
    /// The frame's Syn, which no other frame has.
    pub(crate) syn: [u8; 16],
    /// Whether it was signed in a batch.
    pub(crate) is_batched: bool,
}

/// Checks that the client with `key` signed the proof's frame, and that the frame says what the record says.
pub(crate) fn check(
    request: &RequestRecord,
    proof: &Proof,
    key: &PublicKey,
    server: &PublicKey,
    format: u32,
) -> Result<Proven, String> {
    let RequestRecord { client, device, command, .. } = request;
    let context = Context::new(key, server, device, Direction::ToServer);
    let frame_key = FrameKey::disclosed(proof.frame_key);
    let syn = frame_key.syn();
    let unsigned = |fault| format!("client {client} did not sign this frame for device {device}: {fault}");
    let synced = Synced::whole(&proof.frame, frame_key, key.signature_len()).map_err(unsigned)?;
    let is_batched = synced.is_batched();
    let opened = synced.verify(key, &context, SignMode::All).map_err(unsigned)?.open().map_err(unsigned)?;
    let (header, provenance, pdu) = Provenance::detach(opened.header(), opened.pdu()).map_err(unsigned)?;
    // From format 3 on, the PID may name a channel too.
    let pid = if format >= 3 { Channel::protocol_of(header.pid) } else { header.pid };
    let reads_as_recorded = |variant: &Variant| {
        let dialect = Protocol::from_pid(pid).map(Protocol::dialect);
        let account = dialect.and_then(|dialect| dialect.parse(variant, header.unit, pdu).ok());
        account.is_some_and(|account| Command::new(header.unit, &account) == *command)
    };
    // The first release knew fewer commands and areas, and only its records may leave those out.
    let is_as_recorded =
        reads_as_recorded(&command.variant()) || (format == 1 && reads_as_recorded(&Variant::FIRST_RELEASE));
    if header.level.0 != request.level || !is_as_recorded {
        return Err(format!("the readable command is not the one that client {client} signed"));
    }
    let (hmi, time) = origin_fields(provenance);
    if hmi != request.hmi || time != request.client_time {
        return Err(format!("the HMI or the time is not the one that client {client} signed"));
    }
    Ok(Proven { syn: syn.0, is_batched })
}
