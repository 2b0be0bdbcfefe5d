//! Tries a token before a frame is sealed for its signature.
//!
//! A sealed frame has its place in the link's chain, so one that cannot be signed ends the link, and
//! no new link can be made without the token. Where reads go unsigned, that must not stop them.

use std::time::Duration;

use keys::PrivateKey;

use crate::frame::Header;
use crate::host::{Handle, Host, Lane};
use crate::work::Results;

/// What the token signs on trial. No peer takes a signature of this for a frame's.
const MESSAGE: &[u8] = b"modbus-s trial";

/// A frame that has no place in the chain yet.
pub(crate) struct Unsealed {
    pub(crate) header: Header,
    pub(crate) time: Duration,
    pub(crate) pdu: Vec<u8>,
    pub(crate) signed: bool,
}

/// The frames that wait for a trial signature, in their order.
#[derive(Default)]
pub(crate) struct Trial {
    waiting: Vec<Unsealed>,
    is_running: bool,
    /// Whether the token signed.
    verdicts: Results<bool>,
    dropped: Vec<Header>,
}

impl Trial {
    /// Returns how many frames wait, or were dropped and not taken yet.
    pub(crate) fn len(&self) -> usize {
        self.waiting.len() + self.dropped.len()
    }

    pub(crate) fn defer(&mut self, frame: Unsealed) {
        self.waiting.push(frame);
    }

    /// Has the token sign, if frames wait and it has not been asked yet.
    pub(crate) fn start(&mut self, host: &mut dyn Host, connection: Handle, key: &PrivateKey) {
        if self.waiting.is_empty() || std::mem::replace(&mut self.is_running, true) {
            return;
        }
        let key = key.clone();
        host.offload(Lane::Signing, connection, self.verdicts.job(move || key.sign(MESSAGE).is_ok()));
    }

    /// Takes the token's answer, if it has come. Returns the frames that can be sealed now.
    pub(crate) fn finish(&mut self) -> Vec<Unsealed> {
        let Some(has_signed) = self.verdicts.take() else { return Vec::new() };
        self.is_running = false;
        if !has_signed {
            self.dropped.extend(self.waiting.extract_if(.., |frame| frame.signed).map(|frame| frame.header));
        }
        std::mem::take(&mut self.waiting)
    }

    pub(crate) fn take_dropped(&mut self) -> Vec<Header> {
        std::mem::take(&mut self.dropped)
    }
}
