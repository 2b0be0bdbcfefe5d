//! The hash chain that gives every frame its own key and its Syn.

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The length of a Syn, in bytes.
pub const SYN_LEN: usize = 16;

type Secret = Zeroizing<[u8; 32]>;

/// One direction of a link. It holds only the current value, so past keys cannot be recovered.
pub struct Chain {
    value: Secret,
    safety_factor: Secret,
}

/// The key of one frame. It cannot be copied, and sealing consumes it.
pub struct FrameKey(pub(crate) Secret);

/// The token that begins a frame. It is derived from the frame's key, so only the next frame can bear it.
#[derive(Debug, Clone, Copy)]
pub struct Syn(pub [u8; SYN_LEN]);

impl Chain {
    /// Starts a chain from the two secrets that key agreement gave.
    pub fn new(seed: &[u8; 32], safety_factor: &[u8; 32]) -> Self {
        Self { value: step(seed, safety_factor), safety_factor: Zeroizing::new(*safety_factor) }
    }

    /// Returns the next frame's key, and steps the chain.
    pub fn next_key(&mut self) -> FrameKey {
        let key = hash(b"modbus-s key", &self.value);
        self.value = step(&self.value, &self.safety_factor);
        FrameKey(key)
    }

    /// Returns the Syn that goes with the next key, without a step.
    pub(crate) fn peek_syn(&self) -> Syn {
        FrameKey(hash(b"modbus-s key", &self.value)).syn()
    }
}

impl FrameKey {
    /// Wraps a key that an audit record discloses.
    pub fn disclosed(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    /// Returns the key's bytes, for an audit record. They open this one frame, and no other.
    pub fn disclose(&self) -> [u8; 32] {
        *self.0
    }

    /// Returns the Syn of the frame that this key seals.
    pub fn syn(&self) -> Syn {
        Syn(hash(b"modbus-s syn", &self.0).first_chunk().copied().unwrap_or_default())
    }
}

impl PartialEq for Syn {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

fn step(value: &[u8; 32], safety_factor: &[u8; 32]) -> Secret {
    let mut mixed = Zeroizing::new(*value);
    for (byte, factor) in mixed.iter_mut().zip(safety_factor) {
        *byte ^= factor;
    }
    hash(b"", &mixed)
}

fn hash(label: &[u8], value: &[u8; 32]) -> Secret {
    Zeroizing::new(Sha256::new().chain_update(label).chain_update(value).finalize().into())
}
