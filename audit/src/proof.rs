//! Whether a client signed exactly the command that a record shows.

use keys::PublicKey;
use protocols::{Protocol, Variant};
use shared::chain::FrameKey;
use shared::frame::{Context, Direction, SignMode, Synced, measure};
use shared::provenance::Provenance;

use crate::request::{Command, Proof, RequestRecord, origin_fields};

/// Returns the frame's Syn, which no other frame has.
pub(crate) fn check(
    request: &RequestRecord,
    proof: &Proof,
    key: &PublicKey,
    server: &PublicKey,
    format: u32,
) -> Result<[u8; 16], String> {
    let RequestRecord { client, device, command, .. } = request;
    let (context, frame_key) =
        (Context::new(key, server, device, Direction::ToServer), FrameKey::disclosed(proof.frame_key));
    let syn = frame_key.syn();
    let unsigned = |fault| format!("client {client} did not sign this frame for device {device}: {fault}");
    let opened = Synced::whole(&proof.frame, frame_key, key.signature_len())
        .and_then(|frame| frame.verify(key, &context, SignMode::All)?.open())
        .map_err(unsigned)?;
    let (header, provenance, pdu) = Provenance::detach(opened.header(), opened.pdu()).map_err(unsigned)?;
    let reads_as_recorded = |variant: &Variant| {
        let dialect = Protocol::from_pid(header.pid).map(Protocol::dialect);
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
    if (&hmi, &time) != (&request.hmi, &request.client_time) {
        return Err(format!("the HMI or the time is not the one that client {client} signed"));
    }
    Ok(syn.0)
}

pub(crate) fn has_path(proof: &Proof, key: &PublicKey) -> bool {
    measure(&proof.frame, FrameKey::disclosed(proof.frame_key).syn(), key.signature_len()).is_err()
}
