//! A request on its way to a device, and the report of what became of it.

use std::collections::BTreeSet;
use std::time::Duration;

use files::Name;

use super::state_reads::Block;
use super::turns::TurnId;
use crate::checks::Approved;
use crate::request::{ChannelId, HmiId, Ticket};
use protocols::Refusal;
use shared::conversation::Answer;
use shared::event::Stage;
use shared::frame::Evidence;

/// A request that has passed every check, and waits for its device or is at it.
pub(crate) struct Job {
    pub(crate) approved: Box<Approved>,
    /// The signed frame. It is kept until it is recorded, since a reload may turn the audit log on.
    pub(crate) evidence: Option<Evidence>,
    /// Its number with the audit log, which must clear it before it is sent.
    pub(crate) record: Option<u64>,
    /// The HMI's own transaction id, for a device that is to see it.
    pub(crate) transaction_id: u16,
    /// How long the HMI waited, once it has given the request up.
    pub(crate) hmi_waited: Option<Duration>,
    /// Why it was refused in the queue, by a new policy or by the last check.
    pub(crate) denial: Option<String>,
    pub(super) purpose: Purpose,
    /// The devices that its earlier turns held.
    pub(super) earlier_devices: BTreeSet<Name>,
    /// How many stops the gateway had taken before it.
    pub(super) stops_before: u64,
    /// The turn that it may pass, because it is a stop.
    pub(super) overtakes: Option<TurnId>,
    /// Whether it may pass that turn even while the turn's command is at its device.
    pub(super) is_apart: bool,
    /// Whether it is a stop, for a device whose units are different stations.
    pub(super) is_for_a_station: bool,
    /// When it was sent to the device.
    pub(super) sent: Duration,
}

/// Whose job it is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// It is a sender's request. A command that needs the plant's state gets a turn.
    Request(Option<TurnId>),
    /// It is the gateway's own read for a turn, of the block with this number.
    StateRead(TurnId, usize),
}

/// What keeps a line's commands in its queue.
#[derive(Clone, Copy)]
pub(super) struct Gate {
    /// Audit records up to this one are on the disk.
    pub(super) cleared: u64,
    /// The turn that holds the device.
    pub(super) turn: Option<TurnId>,
    /// Whether that turn lets stops pass.
    pub(super) admits_stops: bool,
}

impl Job {
    pub(crate) fn new(approved: Box<Approved>, evidence: Option<Evidence>, transaction_id: u16) -> Self {
        let purpose = Purpose::Request(None);
        Self {
            approved,
            evidence,
            record: None,
            transaction_id,
            hmi_waited: None,
            denial: None,
            purpose,
            earlier_devices: BTreeSet::new(),
            stops_before: 0,
            overtakes: None,
            is_apart: false,
            is_for_a_station: false,
            sent: Duration::ZERO,
        }
    }

    /// Makes the read of a block that this command needs. Its id is not the command's, which the device sees next.
    pub(super) fn state_read(&self, block: &Block, purpose: Purpose, now: Duration) -> Self {
        Self { purpose, ..Self::new(self.approved.state_read(block, now), None, !self.transaction_id) }
    }

    pub(super) fn is_state_read(&self) -> bool {
        matches!(self.purpose, Purpose::StateRead(..))
    }

    /// Whether another command's turn keeps this one out.
    pub(super) fn is_kept_out(&self, gate: Gate) -> bool {
        let may_overtake = (gate.admits_stops || self.is_apart) && self.overtakes == gate.turn;
        !self.is_read() && !may_overtake && self.purpose != Purpose::Request(gate.turn)
    }

    pub(crate) fn refused(self, why: Refusal) -> Report {
        Report::NotSent(self, Dropped::from(why))
    }

    /// Whether its audit record is not on the disk yet.
    pub(super) fn is_held(&self, cleared: u64) -> bool {
        self.record.is_some_and(|record| record > cleared)
    }

    pub(super) fn ticket(&self) -> &Ticket {
        &self.approved.request().ticket
    }

    pub(super) fn hmi(&self) -> HmiId {
        self.ticket().hmi()
    }

    pub(super) fn pdu(&self) -> &[u8] {
        &self.approved.request().pdu
    }

    /// Whether its data begins a command that the next request could finish.
    pub(super) fn needs_silence(&self) -> bool {
        self.approved.embedded().iter().any(|embedded| !embedded.is_whole)
    }

    pub(super) fn is_read(&self) -> bool {
        self.approved.account().is_pure_read()
    }
}

/// What the devices have to tell. Every job ends in exactly one `Sent` or `NotSent`.
pub(crate) enum Report {
    /// The job went to the device, and has this answer.
    Sent(Job, Answer),
    /// The job never went to the device.
    NotSent(Job, Dropped),
    /// The device has sent this of its own accord, for this channel.
    Unsolicited(ChannelId, Vec<u8>),
    /// The device connection that held this channel's state is gone.
    StateLost(ChannelId),
    /// The connection that this HMI had to itself has ended.
    Disconnected(HmiId),
}

/// Why a job does not go to its device.
#[derive(Clone, Copy)]
pub(crate) struct Dropped {
    pub(crate) why: Refusal,
    /// The check that stopped it, if one did.
    pub(crate) stage: Option<Stage>,
}

impl Dropped {
    /// The job's deadline has passed, or its HMI has given it up.
    pub(super) const EXPIRED: Self = Self { why: Refusal::NoReply, stage: Some(Stage::Expired) };
    /// The device is out of reach.
    pub(super) const UNREACHABLE: Self = Self { why: Refusal::Unreachable, stage: None };
}

impl From<Refusal> for Dropped {
    fn from(why: Refusal) -> Self {
        Self { why, stage: None }
    }
}
