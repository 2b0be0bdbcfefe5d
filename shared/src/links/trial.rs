//! Tries a token before a frame is sealed for its signature.
//!
//! A sealed frame has its place in the link's chain, so one that cannot be signed ends the link, and
//! no new link can be made without the token. Where reads go unsigned, that must not stop them.

use std::collections::BTreeSet;

use keys::PrivateKey;

use super::outbox::Unsealed;
use crate::channel::Channel;
use crate::frame::Header;
use crate::host::{Handle, Host, Lane};
use crate::work::Results;

/// What the token signs on trial. No peer takes a signature of this for a frame's.
const MESSAGE: &[u8] = b"modbus-s trial";

/// The frames that wait for a trial signature, in their order.
#[derive(Default)]
pub(super) struct Trial {
    waiting: Vec<Unsealed>,
    /// The channels of those frames. Their later frames wait too, and those of other channels do not.
    held: BTreeSet<Channel>,
    is_running: bool,
    /// Whether the token signed.
    verdicts: Results<bool>,
    dropped: Vec<Header>,
}

impl Trial {
    /// Returns how many frames wait, or were dropped and not taken yet.
    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.dropped.len()
    }

    pub(super) fn holds(&self, channel: Channel) -> bool {
        self.held.contains(&channel)
    }

    pub(super) fn defer(&mut self, frame: Unsealed) {
        self.held.insert(frame.envelope.channel);
        self.waiting.push(frame);
    }

    /// Has the token sign, if frames wait and it has not been asked yet.
    pub(super) fn start(&mut self, host: &mut dyn Host, connection: Handle, key: &PrivateKey) {
        if self.waiting.is_empty() || std::mem::replace(&mut self.is_running, true) {
            return;
        }
        let key = key.clone();
        host.offload(Lane::Signing, connection, self.verdicts.job(move || key.sign(MESSAGE).is_ok()));
    }

    /// Takes the token's answer, if it has come. Returns the frames that can go on now.
    pub(super) fn finish(&mut self) -> Vec<Unsealed> {
        let Some(has_signed) = self.verdicts.take() else { return Vec::new() };
        self.is_running = false;
        self.held.clear();
        if !has_signed {
            let unsigned = self.waiting.extract_if(.., |frame| frame.envelope.context.is_some());
            self.dropped.extend(unsigned.map(|frame| frame.envelope.header));
        }
        std::mem::take(&mut self.waiting)
    }

    pub(super) fn take_dropped(&mut self) -> Vec<Header> {
        std::mem::take(&mut self.dropped)
    }
}
