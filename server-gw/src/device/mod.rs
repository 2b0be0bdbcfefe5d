//! The devices: a line to each, or to each for every HMI, and the reports of what became of requests.

mod channel;
mod line;
mod queue;
mod units;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::Refusal;
use shared::conversation::Answer;
use shared::event::{Event, Kind, Stage};
use shared::frame::Evidence;
use shared::host::{Handle, Host, Input};
use shared::status::DeviceStatus;
use shared::timers::Timers;

use self::line::Line;
use crate::checks::Approved;
use crate::config::Device;
use crate::request::Asker;

/// More than any PLC takes.
const MAX_LINES_TO_A_DEVICE: usize = 256;

/// A request on its way to a device.
pub(crate) struct Job {
    pub(crate) approved: Box<Approved>,
    /// Kept until it is recorded, since a reload may turn the audit log on.
    pub(crate) evidence: Option<Evidence>,
    /// Its number with the audit log, which must clear it before it is sent.
    pub(crate) record: Option<u64>,
}

impl Job {
    pub(crate) fn refused(self, why: Refusal) -> Report {
        Report::NotSent(self, why, None)
    }

    /// Whether its audit record is not on the disk yet.
    fn is_held(&self, cleared: u64) -> bool {
        self.record.is_some_and(|record| record > cleared)
    }

    fn asker(&self) -> Asker {
        self.approved.request().ticket.asker()
    }
}

/// Every job ends in exactly one `Sent` or `NotSent`.
pub(crate) enum Report {
    Sent(Job, Answer),
    NotSent(Job, Refusal, Option<Stage>),
    Unsolicited(Handle, Vec<u8>),
    StateLost(Handle),
}

/// Why a queued job is to be refused, if it is.
pub(crate) type Sweeping = Option<(Refusal, Option<Stage>)>;

type LineId = u64;

/// A device, and its lines that still take requests: by HMI, or under `None` the one that all share.
struct Entry {
    device: Arc<Device>,
    lines: BTreeMap<Option<Asker>, LineId>,
}

#[derive(Default)]
pub(crate) struct Devices {
    entries: BTreeMap<Name, Entry>,
    lines: BTreeMap<LineId, Line>,
    last_id: LineId,
    owners: BTreeMap<Handle, LineId>,
    stirred: Vec<LineId>,
    timers: Timers<LineId>,
    /// Audit records up to this one hold no job back.
    cleared: u64,
    awaiting_clearance: BTreeSet<LineId>,
    pub(crate) reports: Vec<Report>,
}

impl Devices {
    pub(crate) fn configure(&mut self, devices: &BTreeMap<Name, Arc<Device>>) {
        let mut old = std::mem::take(&mut self.entries);
        for (name, device) in devices {
            let is_compatible = |entry: &Entry| {
                device.speaks(entry.device.protocol.hmi_side()) && entry.device.is_shared == device.is_shared
            };
            let kept = old
                .get_mut(name)
                .filter(|entry| is_compatible(entry))
                .map(|entry| std::mem::take(&mut entry.lines));
            let mut lines = kept.unwrap_or_default();
            if device.is_shared {
                lines.entry(None).or_insert_with(|| self.start_line(device.clone(), None));
            }
            lines.values().for_each(|id| self.stir(*id, |line, _| line.reconfigure(device.clone())));
            self.entries.insert(name.clone(), Entry { device: device.clone(), lines });
        }
        old.into_values()
            .flat_map(|entry| entry.lines.into_values())
            .for_each(|id| self.stir(id, Line::close));
    }

    fn start_line(&mut self, device: Arc<Device>, owner: Option<Asker>) -> LineId {
        self.last_id += 1;
        self.lines.insert(self.last_id, Line::new(device, owner));
        self.last_id
    }

    fn stir(&mut self, id: LineId, action: impl FnOnce(&mut Line, &mut Vec<Report>)) {
        if let Some(line) = self.lines.get_mut(&id) {
            action(line, &mut self.reports);
            self.stirred.push(id);
        }
    }

    /// Queues a job, after `on_queueing` has seen it, or reports why not.
    pub(crate) fn submit(
        &mut self,
        host: &mut dyn Host,
        mut job: Job,
        on_queueing: impl FnOnce(&mut dyn Host, &mut Job),
    ) {
        match self.line_for(&job) {
            Ok(id) => {
                on_queueing(host, &mut job);
                self.stir(id, |line, _| line.queue.push(job));
            }
            Err((why, event)) => {
                host.emit(job.approved.request().sender.about(*event));
                self.reports.push(job.refused(why));
            }
        }
    }

    fn line_for(&mut self, job: &Job) -> Result<LineId, (Refusal, Box<Event>)> {
        let (sender, asker) = (&job.approved.request().sender, job.asker());
        let busy = |code, reason: &str| (Refusal::Busy, Event::new(Kind::Limit, code, reason).into());
        let gone = || {
            (
                Refusal::Unreachable,
                Event::new(Kind::Device, "removed", "the device is no longer configured").into(),
            )
        };
        let entry = self
            .entries
            .get(&sender.device)
            .filter(|entry| entry.device.speaks(sender.protocol))
            .ok_or_else(gone)?;
        let owner = (!entry.device.is_shared).then_some(asker);
        if let Some(&id) = entry.lines.get(&owner) {
            let has_room = self.lines.get(&id).is_some_and(|line| line.queue.has_room_for(asker));
            return has_room.then_some(id).ok_or_else(|| {
                busy(
                    "queue",
                    "the device's queue is full; poll less, or raise `in_flight` if the device allows it",
                )
            });
        }
        if entry.lines.len() >= MAX_LINES_TO_A_DEVICE {
            return Err(busy(
                "device_connections",
                "256 HMIs already have a connection of their own to the device",
            ));
        }
        let id = self.start_line(entry.device.clone(), owner);
        self.entries.get_mut(&sender.device).map(|entry| entry.lines.insert(owner, id));
        Ok(id)
    }

    /// An HMI has left. What could be sent when it arrived is still sent.
    pub(crate) fn cancel(&mut self, host: &mut dyn Host, device: &Name, asker: Asker) {
        self.settle(host);
        let (cleared, lines) = (self.cleared, self.entries.get(device).map(|entry| &entry.lines));
        if let Some(&id) = lines.and_then(|lines| lines.get(&Some(asker)).or(lines.get(&None))) {
            self.stir(id, |line, reports| line.cancel(reports, asker, cleared));
        }
    }

    /// A session has ended.
    pub(crate) fn forget(&mut self, device: &Name, connection: Handle) {
        let has_left = |asker: Asker| asker.connection == connection;
        let Some(entry) = self.entries.get_mut(device) else { return };
        let shared = entry.lines.get(&None).copied();
        let own: Vec<_> = entry.lines.extract_if(.., |owner, _| owner.is_some_and(has_left)).collect();
        own.into_iter().for_each(|(_, id)| self.stir(id, Line::close));
        if let Some(id) = shared {
            self.stir(id, |line, reports| {
                line.queue.sweep(reports, |job| has_left(job.asker()).then_some((Refusal::Unreachable, None)))
            });
        }
    }

    /// Shows `judge` every queued job.
    pub(crate) fn sweep(&mut self, mut judge: impl FnMut(&mut Job) -> Sweeping) {
        for (id, line) in self.lines.iter_mut().filter(|(_, line)| !line.queue.is_empty()) {
            line.queue.sweep(&mut self.reports, &mut judge);
            self.stirred.push(*id);
        }
    }

    pub(crate) fn clear_records(&mut self, up_to: u64) {
        self.cleared = up_to;
        self.stirred.extend(std::mem::take(&mut self.awaiting_clearance));
    }

    pub(crate) fn owns(&self, connection: Handle) -> bool {
        self.owners.contains_key(&connection)
    }

    pub(crate) fn connections(&self) -> usize {
        self.lines.len()
    }

    pub(crate) fn handle(&mut self, host: &mut dyn Host, connection: Handle, input: Input<'_>) {
        if let Some(&id) = self.owners.get(&connection) {
            self.with_line(id, |line, reports| line.handle(host, reports, input));
            self.stirred.push(id);
        }
    }

    /// Runs `action` on a line, and keeps track of the connections that it opens and closes.
    fn with_line<T>(
        &mut self,
        id: LineId,
        action: impl FnOnce(&mut Line, &mut Vec<Report>) -> T,
    ) -> Option<T> {
        let line = self.lines.get_mut(&id)?;
        let before = line.connection();
        let result = action(line, &mut self.reports);
        if line.connection() != before {
            before.and_then(|connection| self.owners.remove(&connection));
            self.owners.extend(line.connection().map(|connection| (connection, id)));
        }
        Some(result)
    }

    pub(crate) fn settle(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let (now, cleared) = (host.now(), self.cleared);
        self.stirred.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
        self.stirred.sort_unstable();
        self.stirred.dedup();
        while let Some(id) = self.stirred.pop() {
            if let Some(next) =
                self.with_line(id, |line, reports| line.settle(host, reports, cleared)).flatten()
            {
                self.timers.wake_by(id, next);
            }
            if let Some((device, owner)) = self.lines.get(&id).and_then(Line::deserted_by) {
                self.entries.get_mut(device).map(|entry| entry.lines.remove(&owner));
                self.stir(id, Line::close);
            }
            match self.lines.get(&id) {
                Some(line) if line.is_finished() => drop((self.lines.remove(&id), self.timers.cancel(id))),
                Some(line) if line.awaits_clearance => drop(self.awaiting_clearance.insert(id)),
                _ => {}
            }
        }
        self.timers.next()
    }

    pub(crate) fn status(&self) -> Vec<DeviceStatus> {
        let status = |Entry { device, lines }: &Entry| {
            let lines = lines.values().filter_map(|id| self.lines.get(id));
            DeviceStatus {
                name: device.name.to_string(),
                address: device.endpoint.to_string(),
                protocol: device.protocol.to_string(),
                up: lines.clone().map(Line::is_up).max(),
                queued: lines.clone().map(|line| line.queue.len()).sum(),
                in_flight: lines.map(Line::in_flight).sum(),
            }
        };
        self.entries.values().map(status).collect()
    }
}
