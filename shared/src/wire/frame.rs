//! The frame: building one, and the three checks that lead from bytes to a PDU.
//!
//! [`Synced`], [`Verified`] and [`Opened`] can each be made only by its check.

use std::time::Duration;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit, Nonce, Tag};
use keys::PublicKey;
use protocols::{Level, UnitId};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub use super::fault::Fault;
use crate::batch;
use crate::chain::{FrameKey, SYN_LEN, Syn};
#[allow(deprecated)]
pub use crate::compat::measure;

/// The length of a frame's header, in bytes.
pub const HEADER_LEN: usize = 26;
/// The PID of a frame that carries no request and no reply.
pub const CONTROL_PID: u16 = 0xffff;
/// The largest message of any protocol that the link carries.
pub const MAX_PDU: usize = 8192;
const TIME_LEN: usize = 8;
const TAG_LEN: usize = 16;
/// The length of UID and L1, which L counts too.
const AFTER_L: usize = 3;
const L_AT: usize = 21;
const SIGNATURE_LABEL: &[u8] = b"modbus-s frame";

/// Which frames must be signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SignMode {
    /// Every request and reply.
    #[default]
    #[serde(alias = "ALL", alias = "All")]
    All,
    /// Commands and their replies. A read is only sealed.
    #[serde(alias = "WRITES", alias = "Writes")]
    Writes,
}

/// The link's transaction number. Its upper 12 bits tell which HMI asks, so that the server can
/// keep each HMI's order and share a device fairly.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Tid(pub u16);

impl Tid {
    /// The TID of frames that answer no request.
    pub const NONE: Self = Self(0);
    /// The highest number of an HMI.
    pub const MAX_HMI: u16 = 4095;
    /// One HMI may have this many requests on a link at once.
    pub const PER_HMI: u16 = 16;

    /// Makes the TID of an HMI's request. `number` is below `PER_HMI`.
    pub fn new(hmi: u16, number: u16) -> Self {
        Self(hmi * Self::PER_HMI + number)
    }

    /// Returns the number of the HMI that asks.
    pub fn hmi(self) -> u16 {
        self.0 / Self::PER_HMI
    }
}

/// The fields of a frame that travel in the clear.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Header {
    /// The role that a request acts in.
    pub level: Level,
    /// What pairs a reply with its request.
    pub tid: Tid,
    /// The protocol of the PDU.
    pub pid: u16,
    /// The unit that is asked.
    pub unit: UnitId,
}

/// The way in which a frame travels.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Direction {
    /// From the client gateway to the server gateway.
    ToServer = 0,
    /// From the server gateway to the client gateway.
    ToClient = 1,
}

/// What ties a signature to two parties, a device and a direction.
#[derive(Clone, Copy)]
pub struct Context(pub [u8; 32]);

impl Context {
    /// Hashes the two keys, the device's name and the direction.
    pub fn new(client: &PublicKey, server: &PublicKey, device: &str, direction: Direction) -> Self {
        let mut hash = Sha256::new();
        for part in [client.spki(), server.spki(), device.as_bytes()] {
            hash.update((part.len() as u16).to_be_bytes());
            hash.update(part);
        }
        Self(hash.chain_update([direction as u8]).finalize().into())
    }

    /// Returns what is signed for a frame, given the frame up to its signature.
    pub fn message(&self, header_and_sealed: &[u8]) -> Vec<u8> {
        [SIGNATURE_LABEL, &self.0, header_and_sealed].concat()
    }
}

/// Builds a frame up to its signature, which will be `signature_len` bytes. Returns `None` if the PDU cannot fit.
pub fn seal(
    key: FrameKey,
    header: Header,
    time: Duration,
    pdu: &[u8],
    signature_len: usize,
) -> Option<Vec<u8>> {
    if !(1..=MAX_PDU).contains(&pdu.len()) {
        return None;
    }
    let sealed_len = TIME_LEN + pdu.len() + TAG_LEN;
    let mut frame = Vec::with_capacity(HEADER_LEN + sealed_len + signature_len);
    frame.extend(key.syn().0);
    frame.push(header.level.0);
    frame.extend(header.tid.0.to_be_bytes());
    frame.extend(header.pid.to_be_bytes());
    frame.extend(u16::try_from(AFTER_L + sealed_len + signature_len).ok()?.to_be_bytes());
    frame.push(header.unit.0);
    frame.extend(u16::try_from(sealed_len).ok()?.to_be_bytes());
    frame.extend(u64::try_from(time.as_micros()).unwrap_or(u64::MAX).to_be_bytes());
    frame.extend_from_slice(pdu);
    let (associated, plain) = frame.split_at_mut_checked(HEADER_LEN)?;
    // The nonce may be zero because no key seals twice.
    let tag = cipher(&key).encrypt_inout_detached(&Nonce::default(), associated, plain.into()).ok()?;
    frame.extend(tag);
    Some(frame)
}

/// Makes L say that the frame ends at `length`.
///
/// A frame is sealed and signed with the L of a plain signature, since no batch is known yet. On the
/// wire L counts the path too.
pub fn state_length(frame: &mut [u8], length: usize) {
    if let Some(field) = frame.get_mut(L_AT..L_AT + 2) {
        field.copy_from_slice(&(length.saturating_sub(L_AT + 2) as u16).to_be_bytes());
    }
}

fn cipher(key: &FrameKey) -> Aes256Gcm {
    Aes256Gcm::new((&*key.0).into())
}

/// Where the parts of a whole frame lie.
pub struct Layout {
    header: Header,
    signature_at: usize,
    /// Where a batch's path begins, or else the frame's end.
    path_at: usize,
    /// The length of the whole frame.
    pub length: usize,
}

/// Checks Syn, and then the lengths. Returns `None` if more bytes are needed.
pub(crate) fn find_layout(
    input: &[u8],
    expected: Syn,
    signature_len: usize,
    takes_batches: bool,
) -> Result<Option<Layout>, Fault> {
    let Some((syn, rest)) = input.split_first_chunk::<SYN_LEN>() else { return Ok(None) };
    if Syn(*syn) != expected {
        return Err(Fault::Sync);
    }
    let Some(&[level, tid_high, tid_low, pid_high, pid_low, l_high, l_low, unit, l1_high, l1_low]) =
        rest.first_chunk()
    else {
        return Ok(None);
    };
    let word = |high, low| u16::from_be_bytes([high, low]);
    let header = Header {
        level: Level(level),
        tid: Tid(word(tid_high, tid_low)),
        pid: word(pid_high, pid_low),
        unit: UnitId(unit),
    };
    let sealed_len = usize::from(word(l1_high, l1_low));
    let found_len =
        usize::from(word(l_high, l_low)).checked_sub(AFTER_L + sealed_len).ok_or(Fault::Lengths)?;
    let pdu_len = sealed_len.saturating_sub(TIME_LEN + TAG_LEN);
    let has_path = takes_batches && found_len.checked_sub(signature_len).is_some_and(batch::is_path_length);
    if !(1..=MAX_PDU).contains(&pdu_len) || (found_len != 0 && found_len != signature_len && !has_path) {
        return Err(Fault::Lengths);
    }
    let signature_at = HEADER_LEN + sealed_len;
    let path_at = signature_at + found_len.min(signature_len);
    let length = signature_at + found_len;
    if input.len() < length {
        return Ok(None);
    }
    Ok(Some(Layout { header, signature_at, path_at, length }))
}

/// A whole frame whose Syn was the expected one.
pub struct Synced {
    header: Header,
    bytes: Vec<u8>,
    signature_at: usize,
    is_batched: bool,
    key: FrameKey,
}

/// A frame whose signature holds, or that may lack one as far as can be told unopened.
pub struct Verified(Synced);

/// A frame whose seal held, which proves header and PDU to be the peer's.
pub struct Opened {
    frame: Synced,
    time: Duration,
    pdu: Vec<u8>,
}

impl Synced {
    pub(crate) fn new(input: &[u8], layout: &Layout, key: FrameKey) -> Self {
        let mut bytes = input.get(..layout.length).unwrap_or_default().to_vec();
        state_length(&mut bytes, layout.path_at);
        let is_batched = layout.length > layout.path_at;
        Self { header: layout.header, bytes, signature_at: layout.signature_at, is_batched, key }
    }

    /// Checks bytes that must be exactly the frame that `key` sealed.
    pub fn whole(bytes: &[u8], key: FrameKey, signature_len: usize) -> Result<Self, Fault> {
        match find_layout(bytes, key.syn(), signature_len, true)? {
            Some(layout) if layout.length == bytes.len() => Ok(Self::new(bytes, &layout, key)),
            _ => Err(Fault::Lengths),
        }
    }

    /// Returns the header, which nothing vouches for yet.
    pub(crate) fn header(&self) -> Header {
        self.header
    }

    /// Whether a batch's path follows the frame's signature.
    pub fn is_batched(&self) -> bool {
        self.is_batched
    }

    /// Runs the signature check.
    pub fn verify(self, sender: &PublicKey, context: &Context, mode: SignMode) -> Result<Verified, Fault> {
        match self.bytes.split_at_checked(self.signature_at).ok_or(Fault::Lengths)? {
            (_, []) if mode == SignMode::All && self.header.pid != CONTROL_PID => Err(Fault::Unsigned),
            (_, []) => Ok(Verified(self)),
            (signed, proof) if batch::verify(sender, &context.message(signed), proof) => Ok(Verified(self)),
            _ => Err(Fault::BadSignature),
        }
    }
}

impl Verified {
    /// Returns the header. In an unsigned frame nothing vouches for it until the frame is opened.
    pub fn header(&self) -> Header {
        self.0.header
    }

    /// Opens the seal, which decrypts the PDU and proves the header.
    pub fn open(self) -> Result<Opened, Fault> {
        let Self(frame) = self;
        let signed = frame.bytes.get(..frame.signature_at).ok_or(Fault::Lengths)?;
        let (associated, sealed) = signed.split_at_checked(HEADER_LEN).ok_or(Fault::Lengths)?;
        let (encrypted, tag) = sealed.split_last_chunk::<TAG_LEN>().ok_or(Fault::Lengths)?;
        let mut pdu = encrypted.to_vec();
        cipher(&frame.key)
            .decrypt_inout_detached(
                &Nonce::default(),
                associated,
                pdu.as_mut_slice().into(),
                &Tag::from(*tag),
            )
            .map_err(|_| Fault::Seal)?;
        let time = Duration::from_micros(u64::from_be_bytes(*pdu.first_chunk().ok_or(Fault::Lengths)?));
        pdu.drain(..TIME_LEN);
        Ok(Opened { frame, time, pdu })
    }
}

impl Opened {
    /// Returns the header.
    pub fn header(&self) -> Header {
        self.frame.header
    }

    /// Returns the frame's time. From a server it is that server's clock, and from a client the request's deadline on
    /// that clock.
    pub fn time(&self) -> Duration {
        self.time
    }

    /// Returns the decrypted contents.
    pub fn pdu(&self) -> &[u8] {
        &self.pdu
    }

    /// Whether the frame was signed.
    pub fn is_signed(&self) -> bool {
        self.frame.bytes.len() > self.frame.signature_at
    }

    /// Gives up the frame, and returns its contents.
    pub fn into_pdu(self) -> Vec<u8> {
        self.pdu
    }

    /// Returns the contents, and the frame and key that prove who sent them.
    pub fn into_parts(self) -> (Vec<u8>, Evidence) {
        let Synced { mut bytes, key, .. } = self.frame;
        let length = bytes.len();
        state_length(&mut bytes, length);
        (self.pdu, Evidence { frame: bytes, key })
    }
}

/// What lets a third party check who sent a frame.
pub struct Evidence {
    /// The frame as it came.
    pub frame: Vec<u8>,
    /// The key that opens it.
    pub key: FrameKey,
}
