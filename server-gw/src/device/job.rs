//! A request on its way to a device, and the report of what became of it.

use std::time::Duration;

use protocols::Refusal;
use shared::conversation::Answer;
use shared::event::Stage;
use shared::frame::Evidence;
use shared::host::Handle;

use crate::checks::Approved;
use crate::request::{Asker, Ticket};

pub(crate) struct Job {
    pub(crate) approved: Box<Approved>,
    /// Kept until it is recorded, since a reload may turn the audit log on.
    pub(crate) evidence: Option<Evidence>,
    /// Its number with the audit log, which must clear it before it is sent.
    pub(crate) record: Option<u64>,
    /// The HMI's own transaction id, for a device that is to see it.
    pub(crate) hmi_id: u16,
    /// How long the HMI waited, once it has given the request up.
    pub(crate) hmi_waited: Option<Duration>,
}

impl Job {
    pub(crate) fn refused(self, why: Refusal) -> Report {
        Report::NotSent(self, why, None)
    }

    /// Whether its audit record is not on the disk yet.
    pub(super) fn is_held(&self, cleared: u64) -> bool {
        self.record.is_some_and(|record| record > cleared)
    }

    pub(super) fn ticket(&self) -> &Ticket {
        &self.approved.request().ticket
    }

    pub(super) fn asker(&self) -> Asker {
        self.ticket().asker()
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

/// Every job ends in exactly one `Sent` or `NotSent`.
pub(crate) enum Report {
    Sent(Job, Answer),
    NotSent(Job, Refusal, Option<Stage>),
    Unsolicited(Handle, Vec<u8>),
    StateLost(Handle),
    /// The connection that this HMI had to itself has ended.
    Disconnected(Asker),
}

/// Why a queued job is to be refused, if it is.
pub(crate) type Sweeping = Option<(Refusal, Option<Stage>)>;
