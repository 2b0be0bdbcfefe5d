//! The frames that wait for room on the line. Each channel keeps its order, and channels take turns.

use std::collections::{BTreeMap, VecDeque};

use super::outbox::Unsealed;
use crate::channel::Channel;

/// A frame takes about this much memory besides its PDU.
const OVERHEAD: usize = size_of::<Unsealed>();

/// The waiting frames of a link's channels.
#[derive(Default)]
pub(super) struct Turns {
    queues: BTreeMap<Channel, VecDeque<Unsealed>>,
    /// The channels that have frames, in the order of their turns.
    order: VecDeque<Channel>,
    len: usize,
    bytes: usize,
}

impl Turns {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn len_of(&self, channel: Channel) -> usize {
        self.queues.get(&channel).map_or(0, VecDeque::len)
    }

    /// Returns how much memory the frames take.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, frame: Unsealed) {
        let channel = frame.envelope.channel;
        self.len += 1;
        self.bytes += OVERHEAD + frame.pdu.len();
        let queue = self.queues.entry(channel).or_default();
        if queue.is_empty() {
            self.order.push_back(channel);
        }
        queue.push_back(frame);
    }

    /// Takes the first frame of the channel whose turn it is.
    pub(super) fn pop(&mut self) -> Option<Unsealed> {
        let channel = self.order.pop_front()?;
        let queue = self.queues.get_mut(&channel)?;
        let frame = queue.pop_front()?;
        if queue.is_empty() {
            self.queues.remove(&channel);
        } else {
            self.order.push_back(channel);
        }
        self.len -= 1;
        self.bytes -= OVERHEAD + frame.pdu.len();
        Some(frame)
    }
}
