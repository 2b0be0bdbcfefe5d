//! The frames that have their place in the chain: sealing them, having them signed, and writing them in order.

use std::collections::VecDeque;
use std::time::Duration;

use keys::{KeyError, PrivateKey};

use super::signer::{self, SignRequest, Signature, Signer};
use crate::chain::Chain;
use crate::channel::Channel;
use crate::frame::{self, Context, Header};
use crate::host::{Handle, Host, Lane};
use crate::work::Results;

/// A link ends when this many frames wait for a signature. It is above what honest traffic can leave waiting.
pub(super) const MAX_UNSENT_FRAMES: usize = 3 * 4096;

/// All that a frame is made of, besides its PDU.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    pub(super) channel: Channel,
    pub(super) header: Header,
    pub(super) time: Duration,
    /// What its signature is tied to, or `None` if it goes unsigned.
    pub(super) context: Option<Context>,
}

/// A frame that has no place in the chain yet.
pub(super) struct Unsealed {
    pub(super) envelope: Envelope,
    pub(super) pdu: Vec<u8>,
}

/// Why no more frames can be sent.
#[derive(Clone)]
pub(super) enum Failure {
    Overrun,
    Signing(KeyError),
}

/// One side's frames, from their seal to the connection.
pub(super) struct Outbox {
    connection: Handle,
    pub(super) key: PrivateKey,
    chain: Chain,
    frames: VecDeque<Outgoing>,
    signatures: Results<Signature>,
    /// How many frames have been written.
    written: u64,
    /// How many frames a flush has seen.
    flushed: u64,
    pub(super) failure: Option<Failure>,
}

/// A sealed frame that has not been written yet.
struct Outgoing {
    frame: Vec<u8>,
    /// What its signature is tied to, for as long as it awaits one.
    awaits: Option<Context>,
}

impl Outbox {
    pub(super) fn new(connection: Handle, key: PrivateKey, chain: Chain) -> Self {
        Self {
            connection,
            key,
            chain,
            frames: VecDeque::new(),
            signatures: Results::default(),
            written: 0,
            flushed: 0,
            failure: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    /// Seals a frame, which fixes its place in the chain. Returns its length with a plain signature.
    pub(super) fn seal(&mut self, envelope: Envelope, pdu: &[u8]) -> usize {
        let Envelope { header, time, context, .. } = envelope;
        let signature_len = if context.is_some() { self.key.public().signature_len() } else { 0 };
        match frame::seal(self.chain.next_key(), header, time, pdu, signature_len) {
            Some(frame) if self.frames.len() < MAX_UNSENT_FRAMES => {
                let length = frame.len() + signature_len;
                self.frames.push_back(Outgoing { frame, awaits: context });
                length
            }
            _ => {
                self.failure = Some(Failure::Overrun);
                0
            }
        }
    }

    /// Hands the new frames to the gateway's signer, which signs them in batches.
    pub(super) fn sign_in_batches(&mut self, signer: &mut Signer) {
        while let Some(request) = self.next_to_sign() {
            signer.submit(&self.key, request);
        }
    }

    /// Has each new frame signed by itself. An RSA signature would stall every other request, so it goes to a signing
    /// thread unless the gateway has `nothing_else_to_do`.
    pub(super) fn sign_singly(&mut self, host: &mut dyn Host, nothing_else_to_do: bool) {
        while let Some(SignRequest { position, message, .. }) = self.next_to_sign() {
            let key = self.key.clone();
            let sign = move || Signature { position, proof: key.sign(&message) };
            if signer::is_quick(&self.key, nothing_else_to_do) {
                self.attach(sign());
            } else {
                host.offload(Lane::Signing, self.connection, self.signatures.job(sign));
            }
        }
    }

    /// Returns the next frame that needs a signature, and that no flush has seen.
    fn next_to_sign(&mut self) -> Option<SignRequest> {
        loop {
            let position = self.flushed;
            let outgoing = self.frames.get((position - self.written) as usize)?;
            self.flushed += 1;
            if let Some(context) = outgoing.awaits {
                let message = context.message(&outgoing.frame);
                let outlet = self.signatures.outlet();
                return Some(SignRequest { connection: self.connection, position, message, outlet });
            }
        }
    }

    /// Takes the signatures that are ready.
    pub(super) fn collect_signatures(&mut self) {
        while let Some(signature) = self.signatures.take() {
            self.attach(signature);
        }
    }

    fn attach(&mut self, Signature { position, proof }: Signature) {
        let index = position.checked_sub(self.written);
        let Some(outgoing) = index.and_then(|index| self.frames.get_mut(index as usize)) else { return };
        match proof {
            Ok(proof) => {
                outgoing.frame.extend(proof);
                let length = outgoing.frame.len();
                frame::state_length(&mut outgoing.frame, length);
                outgoing.awaits = None;
            }
            Err(error) => self.failure = Some(Failure::Signing(error)),
        }
    }

    /// Writes the frames up to the first that still awaits its signature. Says whether there were any.
    pub(super) fn write_ready(&mut self, host: &mut dyn Host) -> Result<bool, Failure> {
        if let Some(failure) = self.failure.clone() {
            return Err(failure);
        }
        let before = self.written;
        while let Some(outgoing) = self.frames.pop_front_if(|outgoing| outgoing.awaits.is_none()) {
            host.send(self.connection, &outgoing.frame);
            self.written += 1;
        }
        if self.written != before {
            host.flush(self.connection);
        }
        Ok(self.written != before)
    }
}
