//! The audit log: proof of who commanded what. A request waits until its record is on the disk,
//! and the disk is written on a thread, so that reads never wait for it.

mod record;
mod verify;
mod writer;

use std::path::PathBuf;
use std::time::Duration;

use keys::PrivateKey;
use protocols::Protocol;
use serde::Deserialize;
use shared::conversation::Answer;
use shared::event::{Event, Kind, Stage, wall_clock};
use shared::frame::Evidence;
use shared::host::{Done, Handle, Host, Input, Lane};
use shared::timers::earliest;

use self::record::{Outcome, RequestRecord};
pub use self::verify::{Summary, Trust, Verifier};
use self::writer::{Batch, Entry, Writer};
use crate::checks::Approved;

/// A healthy disk takes milliseconds; a write must not wait out its deadline for a sick one.
const STALL: Duration = Duration::from_secs(1);
/// How long a record may go without a checkpoint, and how often a failed log is tried again.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(1);
/// Twice what the queues of a device can hold. Only a stalled disk lets so many pile up.
const MAX_PENDING: usize = 16 * 1024;

#[derive(Clone, Copy, PartialEq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OnFailure {
    #[default]
    Continue,
    Refuse,
}

#[derive(Clone)]
pub(crate) struct AuditSettings {
    pub(crate) path: PathBuf,
    pub(crate) key: PrivateKey,
    pub(crate) on_failure: OnFailure,
}

/// The fate of the requests numbered from `after`, exclusive, to `up_to`.
pub(crate) struct Clearance {
    pub(crate) after: u64,
    pub(crate) up_to: u64,
    pub(crate) is_refusal: bool,
}

#[derive(Default)]
pub(crate) struct Audit {
    /// Kept until the log is closed.
    settings: Option<AuditSettings>,
    is_on: bool,
    /// `None` at first, and while it is on the disk thread.
    writer: Option<Box<Writer>>,
    /// Since when the writer is away, and with the requests up to which number.
    writing: Option<(Duration, u64)>,
    pending: Vec<Entry>,
    last_number: u64,
    cleared: u64,
    /// The last batch's requests, and whether they are on the disk.
    finished: Option<(u64, bool)>,
    /// Requests that were forwarded without their record, and that no gap record tells of yet.
    unrecorded: u64,
    checkpoint_at: Option<Duration>,
    wants_reopening: bool,
    is_failing: bool,
}

struct Written {
    writer: Box<Writer>,
    result: std::io::Result<()>,
}

impl Audit {
    pub(crate) fn configure(&mut self, settings: Option<AuditSettings>) {
        if self.is_on || settings.is_some() {
            self.is_on = settings.is_some();
            self.settings = settings.or(self.settings.take());
            self.reopen();
        }
    }

    pub(crate) fn reopen(&mut self) {
        self.wants_reopening = self.settings.is_some();
    }

    pub(crate) fn is_on(&self) -> bool {
        self.is_on
    }

    pub(crate) fn is_healthy(&self) -> bool {
        !self.is_failing
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.settings.is_none() && self.writing.is_none()
    }

    /// Returns the number that must be cleared before the request is sent, if it needs a record.
    pub(crate) fn record(&mut self, approved: &Approved, evidence: Option<Evidence>) -> Option<u64> {
        if !self.is_on || approved.account().is_pure_read() {
            return None;
        }
        self.last_number += 1;
        self.pending.push(Entry::Request(
            self.last_number,
            wall_clock(),
            Box::new(RequestRecord::new(approved, evidence)),
        ));
        Some(self.last_number)
    }

    /// `answer` is `None` if the request never left for the device.
    pub(crate) fn record_outcome(&mut self, number: u64, answer: Option<&Answer>, protocol: Protocol) {
        let (outcome, code) = match answer {
            None => (Outcome::NotSent, None),
            Some(Answer::Refused(_)) => (Outcome::Unknown, None),
            Some(Answer::Silence) => (Outcome::NoReplyDue, None),
            Some(Answer::Reply(pdu)) => protocol
                .dialect()
                .error_code(pdu)
                .map_or((Outcome::Done, None), |code| (Outcome::Rejected, Some(code))),
        };
        if self.settings.is_some() {
            self.pending.push(Entry::Outcome(number, wall_clock(), outcome, code));
        }
    }

    pub(crate) fn handle(&mut self, host: &mut dyn Host, input: Input<'_>) {
        let Input::Done(done) = input else { return };
        let (Ok(written), Some((_, up_to))) = (done.downcast::<Written>(), self.writing.take()) else {
            return;
        };
        let Written { mut writer, result } = *written;
        if std::mem::take(&mut writer.found_altered) {
            let reason = "something else has changed or deleted the audit log; to rotate it, rename it and send SIGHUP";
            host.emit(Event::alert(Stage::Audit, "altered", reason));
        }
        self.writer = Some(writer);
        self.finished = Some((up_to, result.is_ok()));
        match result {
            Err(error) => self.fail(host, &error.to_string()),
            Ok(()) if std::mem::take(&mut self.is_failing) => {
                host.emit(Event::new(
                    Kind::Warning,
                    "audit",
                    "the audit log is written again; a gap record tells what it lacks",
                ));
            }
            Ok(()) => {}
        }
    }

    fn fail(&mut self, host: &mut dyn Host, cause: &str) {
        let consequence = if self.refuses() {
            "writes are refused"
        } else {
            "writes go on unrecorded (see `on_audit_failure`)"
        };
        if !std::mem::replace(&mut self.is_failing, true) {
            host.emit(Event::alert(
                Stage::Audit,
                "write",
                format!("the audit log cannot be written: {cause}; {consequence}"),
            ));
        }
        self.checkpoint_at.get_or_insert(host.now() + CHECKPOINT_DELAY);
    }

    fn refuses(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.on_failure == OnFailure::Refuse)
    }

    /// The requests whose wait has ended since the last call.
    pub(crate) fn clearance(&mut self, host: &mut dyn Host) -> Option<Clearance> {
        let is_stalled = self.writing.is_some_and(|(since, _)| host.now() >= since + STALL);
        let (up_to, is_recorded) = self.finished.take().or(is_stalled.then_some((self.last_number, false)))?;
        if is_stalled {
            self.fail(host, "the disk does not answer");
            self.pending.truncate(MAX_PENDING);
        }
        let after = self.cleared;
        self.cleared = after.max(up_to);
        let is_refusal = !is_recorded && self.refuses();
        if !is_recorded && !is_refusal {
            self.unrecorded += self.cleared - after;
        }
        (up_to > after).then_some(Clearance { after, up_to, is_refusal })
    }

    /// Sends the writer off with all that is pending, and says when to call again.
    pub(crate) fn settle(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let (settings, now) = (self.settings.as_ref()?, host.now());
        if let Some((since, _)) = self.writing {
            return Some(since + STALL)
                .filter(|stall| *stall > now || self.cleared < self.last_number || !self.is_failing);
        }
        let checkpoint = self.checkpoint_at.take_if(|due| *due <= now).is_some();
        if self.pending.is_empty() && self.unrecorded == 0 && !checkpoint && !self.wants_reopening {
            return self.checkpoint_at;
        }
        if !self.pending.is_empty() {
            self.checkpoint_at.get_or_insert(now + CHECKPOINT_DELAY);
        }
        let batch = Batch {
            settings: settings.clone(),
            entries: std::mem::take(&mut self.pending),
            unrecorded: std::mem::take(&mut self.unrecorded),
            reopen: std::mem::take(&mut self.wants_reopening) && self.is_on,
            checkpoint,
            close: !self.is_on,
        };
        let mut writer = self.writer.take().unwrap_or_default();
        let write = move || {
            let result = writer.write(batch);
            Box::new(Written { writer, result }) as Done
        };
        host.offload(Lane::Disk, Handle::NONE, Box::new(write));
        self.writing = Some((now, self.last_number));
        self.settings.take_if(|_| !self.is_on);
        earliest([Some(now + STALL), self.checkpoint_at])
    }
}
