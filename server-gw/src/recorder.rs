//! Keeps the audit log. A command waits until its record is on the disk, and the disk is written on
//! a thread, so that reads never wait for it.

use std::time::{Duration, SystemTime};

use audit::{Asked, Batch, Entry, InForce, Outcome, RequestRecord, Settings, Signed, Writer, Written};
use policy::State;
use protocols::Protocol;
use shared::conversation::Answer;
use shared::event::{Checkpoint, Code, Event, Kind, Stage, rfc3339};
use shared::frame::Evidence;
use shared::host::{Handle, Host, Lane};
use shared::timers::earliest;
use shared::work::Results;

use crate::checks::Approved;
use crate::config::{AuditSettings, OnAuditFailure};
use crate::request::Credential;

/// A write that takes this long counts as failed. A healthy disk takes milliseconds, and a command must not wait out
/// its deadline for a sick one.
const STALL: Duration = Duration::from_secs(1);
/// How often a failed log is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// Checkpoint events are at least this far apart. More of them would be folded.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// This many entries may wait, which is twice what the queues of a device can hold. Only a stalled disk lets so many
/// pile up.
const MAX_PENDING: usize = 16 * 1024;

/// The fate of the requests numbered from `after`, exclusive, to `up_to`.
pub(crate) struct Clearance {
    pub(crate) after: u64,
    pub(crate) up_to: u64,
    pub(crate) is_refusal: bool,
}

/// Whether there is a log.
#[derive(Default)]
enum Mode {
    #[default]
    Off,
    On(Settings),
    /// One more batch ends the log.
    Closing(Settings),
}

/// Where the writer is.
enum Disk {
    Idle(Box<Writer>),
    /// The writer is on the disk thread.
    Busy(PendingWrite),
}

impl Default for Disk {
    fn default() -> Self {
        Self::Idle(Box::default())
    }
}

/// A write that the disk thread is doing.
#[derive(Clone, Copy)]
struct PendingWrite {
    /// When it began.
    since: Duration,
    /// The number of the last request that it holds.
    up_to: u64,
    /// The gap that is owed if it fails.
    gap_if_lost: Option<u64>,
    /// What that becomes if a reload lets its requests go on.
    gap_if_continued: Option<u64>,
}

/// What the next batch takes along.
#[derive(Default)]
struct Due {
    entries: Vec<Entry>,
    gap: Option<u64>,
    reopen: bool,
}

/// How far the requests have come, by their numbers.
#[derive(Default)]
struct Progress {
    /// The last that was given to the log.
    last: u64,
    /// The last whose wait has ended.
    cleared: u64,
    /// The last that went on without its record.
    let_through: u64,
    finished: Option<Finished>,
}

/// The end of a write, which the waiting requests have not been told of.
struct Finished {
    up_to: u64,
    is_recorded: bool,
}

/// Reports the log's end in `checkpoint` events.
#[derive(Default)]
struct Announcer {
    unannounced: Option<Checkpoint>,
    last_seq: u64,
    not_before: Duration,
}

/// Takes what is to be recorded, and says when each command may go on.
#[derive(Default)]
pub(crate) struct Recorder {
    mode: Mode,
    on_failure: OnAuditFailure,
    disk: Disk,
    /// The writer, when it comes back from the disk thread.
    returned: Results<(Box<Writer>, Written)>,
    due: Due,
    progress: Progress,
    /// When a log that is failing is tried again.
    retry_at: Option<Duration>,
    announcer: Announcer,
}

impl Recorder {
    /// Puts settings in force. `None` closes the log.
    pub(crate) fn configure(&mut self, settings: Option<AuditSettings>, time: SystemTime) {
        self.mode = match (settings, std::mem::take(&mut self.mode)) {
            (Some(AuditSettings { mut log, rules, maps, on_failure }), old) => {
                if let Mode::On(old) | Mode::Closing(old) = old {
                    log.predecessor = log.predecessor.or(old.predecessor);
                }
                // Rules under which nothing was asked need no record.
                self.due.entries.pop_if(|last| matches!(last, Entry::Policy(..)));
                self.due.entries.push(Entry::Policy(rfc3339(time), InForce { rules, maps }));
                self.on_failure = on_failure;
                self.due.reopen = true;
                if let (Disk::Busy(pending), OnAuditFailure::Continue) = (&mut self.disk, on_failure) {
                    pending.gap_if_lost = pending.gap_if_continued;
                }
                Mode::On(log)
            }
            (None, Mode::On(log) | Mode::Closing(log)) => Mode::Closing(log),
            (None, Mode::Off) => Mode::Off,
        };
    }

    pub(crate) fn reopen(&mut self) {
        self.due.reopen |= self.is_on();
    }

    pub(crate) fn is_on(&self) -> bool {
        matches!(self.mode, Mode::On(_))
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.retry_at.is_none()
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!((&self.mode, &self.disk), (Mode::Off, Disk::Idle(_)))
    }

    /// Records a command. Returns the number that must be cleared before it is sent, or `None` if it needs no record.
    pub(crate) fn record(
        &mut self,
        approved: &Approved,
        evidence: Option<Evidence>,
        time: SystemTime,
    ) -> Option<u64> {
        if !self.is_on() || approved.account().is_pure_read() {
            return None;
        }
        let mut record = RequestRecord::from(asked(approved, evidence)).allowed_by(approved.role()?);
        for (need, cells) in approved.state().into_iter().flat_map(State::contents) {
            record.add_state(&need.device, need.unit, need.region, cells);
        }
        self.progress.last += 1;
        self.push(Entry::Request(self.progress.last, rfc3339(time), Box::new(record)));
        Some(self.progress.last)
    }

    /// Records an `access` event.
    pub(crate) fn record_access(&mut self, event: &Event, time: SystemTime) {
        if self.is_on()
            && let Some(client) = &event.client
            && let Some(timed_role) = &event.term
        {
            self.push(Entry::Access(rfc3339(time), event.code, client.clone(), timed_role.clone()));
        }
    }

    /// Records what became of a command. `answer` is `None` if it never left for the device.
    pub(crate) fn record_outcome(
        &mut self,
        number: u64,
        answer: Option<&Answer>,
        protocol: Protocol,
        time: SystemTime,
    ) {
        let (outcome, code) = match answer {
            None => (Outcome::NotSent, None),
            Some(Answer::Refused(_)) => (Outcome::Unknown, None),
            Some(Answer::Silence) => (Outcome::NoReplyDue, None),
            Some(Answer::Reply(pdu)) => match protocol.dialect().error_code(pdu) {
                Some(code) if protocol.dialect().is_inconclusive(pdu) => (Outcome::Unknown, Some(code)),
                Some(code) => (Outcome::Rejected, Some(code)),
                None => (Outcome::Done, None),
            },
        };
        if !matches!(self.mode, Mode::Off) {
            self.push(Entry::Outcome(number, rfc3339(time), outcome, code));
        }
    }

    /// Returns the last request that goes on, or has gone on, even if its record is lost.
    fn last_unstoppable(&self) -> u64 {
        if self.on_failure == OnAuditFailure::Continue { u64::MAX } else { self.progress.let_through }
    }

    /// Queues an entry. While the log fails and too many wait, a gap takes the entry's place.
    fn push(&mut self, entry: Entry) {
        if self.due.entries.len() < MAX_PENDING || self.is_healthy() {
            self.due.entries.push(entry);
            return;
        }
        if let Entry::Request(number, ..) = entry {
            self.progress.finished = Some(Finished { up_to: number, is_recorded: false });
        }
        let earlier = self.due.entries.pop_if(|last| matches!(last, Entry::Gap(_)));
        let lost: Vec<_> = earlier.into_iter().chain([entry]).collect();
        self.due.entries.extend(gap_for(&lost, self.last_unstoppable()).map(Entry::Gap));
    }

    /// Takes the writer back from the disk thread, with the result of its write.
    pub(crate) fn finish_write(&mut self, host: &mut dyn Host) {
        let Disk::Busy(pending) = self.disk else { return };
        let Some((mut writer, Written { result, found_altered })) = self.returned.take() else { return };
        if let Some(reason) = writer.take_warning() {
            host.emit(Event::new(Kind::Warning, Code::Audit, reason));
        }
        if found_altered {
            let reason =
                "something else has changed or deleted the audit log; to rotate it, rename it and reload";
            host.emit(Event::alert(Stage::Audit, Code::Altered, reason));
        }
        self.disk = Disk::Idle(writer);
        // A later request whose entry was lost has the last word.
        self.progress.finished.get_or_insert(Finished { up_to: pending.up_to, is_recorded: result.is_ok() });
        match result {
            Ok(checkpoint) => {
                self.announcer.unannounced =
                    Some(checkpoint).filter(|new| new.seq != self.announcer.last_seq);
                if self.retry_at.take().is_some() {
                    let reason = "the audit log is written again; if it lacks anything, a gap record says so";
                    host.emit(Event::new(Kind::Warning, Code::Audit, reason));
                }
            }
            Err(error) => {
                self.due.gap = sum(self.due.gap, pending.gap_if_lost);
                self.fail(host, &error.to_string());
            }
        }
    }

    fn fail(&mut self, host: &mut dyn Host, cause: &str) {
        let consequence = match self.on_failure {
            OnAuditFailure::Refuse => "writes are refused",
            OnAuditFailure::Continue => "writes go on unrecorded (see `on_audit_failure`)",
        };
        if self.retry_at.replace(host.now() + RETRY).is_none() {
            let reason = format!("the audit log cannot be written: {cause}; {consequence}");
            host.emit(Event::alert(Stage::Audit, Code::Write, reason));
        }
    }

    /// Returns the requests whose wait has ended since the last call.
    pub(crate) fn clearance(&mut self, host: &mut dyn Host) -> Option<Clearance> {
        let is_stalled =
            matches!(self.disk, Disk::Busy(PendingWrite { since, .. }) if host.now() >= since + STALL);
        if is_stalled {
            self.fail(host, "the disk or the token does not answer");
        }
        let Progress { last, cleared, let_through, finished } = &mut self.progress;
        let Finished { up_to, is_recorded } = match finished.take() {
            Some(finished) => finished,
            None if is_stalled => Finished { up_to: *last, is_recorded: false },
            None => return None,
        };
        let after = std::mem::replace(cleared, up_to.max(*cleared));
        let is_refusal = !is_recorded && self.on_failure == OnAuditFailure::Refuse;
        if !is_recorded && !is_refusal {
            *let_through = up_to.max(*let_through);
        }
        if up_to > after { Some(Clearance { after, up_to, is_refusal }) } else { None }
    }

    /// Sends the writer off with all that is due, and says when to call again.
    pub(crate) fn poll(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let now = host.now();
        let is_last = self.is_closed();
        let announcement = self.announcer.poll(host, is_last);
        let is_retry_due = self.retry_at.is_some_and(|time| time <= now);
        let Due { entries, gap, reopen } = &self.due;
        let has_work = !entries.is_empty() || *reopen || is_retry_due || (gap.is_some() && self.is_healthy());
        let next = match (&self.mode, &self.disk) {
            (_, Disk::Busy(PendingWrite { since, .. })) => {
                let has_news = self.progress.cleared < self.progress.last || self.is_healthy();
                Some(*since + STALL).filter(|stall| *stall > now || has_news)
            }
            (Mode::Off, _) => None,
            (Mode::On(_), _) if !has_work => self.retry_at,
            (Mode::On(_) | Mode::Closing(_), _) => {
                self.send_writer(host);
                Some(now + STALL)
            }
        };
        earliest([next, announcement])
    }

    fn send_writer(&mut self, host: &mut dyn Host) {
        let (settings, close) = match std::mem::take(&mut self.mode) {
            Mode::On(settings) => {
                // The retired key is not kept for longer than the handover takes.
                self.mode = Mode::On(Settings { predecessor: None, ..settings.clone() });
                (settings, false)
            }
            Mode::Closing(settings) => (settings, true),
            Mode::Off => return,
        };
        let Due { entries, gap, reopen } = std::mem::take(&mut self.due);
        let pending = PendingWrite {
            since: host.now(),
            up_to: self.progress.last,
            gap_if_lost: sum(gap, gap_for(&entries, self.last_unstoppable())),
            gap_if_continued: sum(gap, gap_for(&entries, u64::MAX)),
        };
        let Disk::Idle(mut writer) = std::mem::replace(&mut self.disk, Disk::Busy(pending)) else { return };
        let write = move || {
            let written = writer.write(Batch { settings, entries, gap, reopen, close });
            (writer, written)
        };
        host.offload(Lane::Disk, Handle::NONE, self.returned.job(write));
    }
}

impl Announcer {
    fn poll(&mut self, host: &mut dyn Host, is_last: bool) -> Option<Duration> {
        let now = host.now();
        if let Some(checkpoint) = self.unannounced.take_if(|_| is_last || now >= self.not_before) {
            self.last_seq = checkpoint.seq;
            self.not_before = now + CHECKPOINT_INTERVAL;
            let event = Event::new(
                Kind::Checkpoint,
                Code::None,
                format!("the audit log has reached record {}", checkpoint.seq),
            );
            host.emit(Event { checkpoint: Some(Box::new(checkpoint)), ..event });
        }
        self.unannounced.as_ref().map(|_| self.not_before)
    }
}

/// Returns the gap that the loss of these entries leaves: how many requests go on unrecorded.
fn gap_for(entries: &[Entry], last_unstoppable: u64) -> Option<u64> {
    let unrecorded = |entry: &Entry| match entry {
        Entry::Request(number, ..) => Some(u64::from(*number <= last_unstoppable)),
        Entry::Outcome(..) | Entry::Access(..) => Some(0),
        Entry::Gap(count) => Some(*count),
        Entry::Rules(..) | Entry::Policy(..) => None,
    };
    entries.iter().map(unrecorded).fold(None, sum)
}

fn sum(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    [one, other].into_iter().flatten().reduce(u64::saturating_add)
}

fn asked(approved: &Approved, evidence: Option<Evidence>) -> Asked<'_> {
    let request = approved.request();
    let sender = &request.sender;
    let (signed, certificate) = match &sender.identity.credential {
        Credential::Key { client, server } => {
            (evidence.map(|evidence| Signed { client_key: client, server_key: server, evidence }), None)
        }
        Credential::Certificate { role, description } => {
            (None, Some(format!("{description}, role {}", role.as_deref().unwrap_or_default())))
        }
    };
    Asked {
        client: &sender.identity.name,
        peer: sender.identity.peer,
        device: &sender.device,
        header: request.ticket.header,
        provenance: request.provenance,
        account: approved.account(),
        is_monitored: approved.is_waived(),
        signed,
        certificate,
    }
}
