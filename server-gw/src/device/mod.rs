//! The devices: a line to each, or to each for every HMI, and the reports of what became of requests.

mod addresses;
mod discipline;
mod job;
mod line;
mod queue;
mod sending;
mod sharing;
mod state_reads;
mod status;
mod stops;
mod turn_endings;
mod turns;
mod units;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::Refusal;
use shared::event::{Code, Event, Kind};
use shared::host::{Handle, Host, Input};
use shared::status::DeviceState;
use shared::timers::Timers;

use self::addresses::{Addresses, Failover};
use self::job::Gate;
pub(crate) use self::job::{Dropped, Job, Report};
use self::line::Line;
pub(crate) use self::state_reads::Block;
use self::turns::Turns;
use crate::config::Device;
use crate::request::{ChannelId, HmiId, Ticket};

/// A device has at most this many connections, which is more than any PLC takes.
const MAX_LINES_TO_A_DEVICE: usize = 256;
/// An HMI's own line waits this long for its previous one to end. The end of an HMI's old connection may come after
/// its new one, and a PLC that takes only one connection must see that end first.
const RECONNECT_PAUSE: Duration = Duration::from_millis(20);

type LineId = u64;

/// A device, and those of its lines that still take requests.
struct Entry {
    device: Arc<Device>,
    /// The lines by their HMIs. The one that all share stands under `None`.
    lines: BTreeMap<Option<HmiId>, LineId>,
    /// When an HMI's own line to it last ended.
    last_ended: Option<Duration>,
    /// Which address a line last moved to, and how often that has been silent. New lines begin there.
    failover: Failover,
    /// Whether a line last found the device down. That outlasts an HMI's own lines, each of which ends at its
    /// failure.
    was_down: bool,
}

/// All devices and their lines.
#[derive(Default)]
pub(crate) struct Devices {
    entries: BTreeMap<Name, Entry>,
    lines: BTreeMap<LineId, Line>,
    last_id: LineId,
    owners: BTreeMap<Handle, LineId>,
    /// Lines that have something to do.
    pending: Vec<LineId>,
    timers: Timers<LineId>,
    /// Audit records up to this one hold no job back.
    cleared: u64,
    awaiting_clearance: BTreeSet<LineId>,
    turns: Turns,
    pub(crate) reports: Vec<Report>,
}

impl Devices {
    /// Puts new settings in force. The lines of a device that stays are kept.
    pub(crate) fn configure(&mut self, devices: &BTreeMap<Name, Arc<Device>>) {
        let changed = self.entries.iter().filter(|(name, entry)| devices.get(*name) != Some(&entry.device));
        for name in changed.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.void_turn_on(&name);
        }
        let mut old = std::mem::take(&mut self.entries);
        for (name, device) in devices {
            let is_compatible = |entry: &Entry| {
                device.speaks(entry.device.protocol.hmi_side()) && entry.device.is_shared == device.is_shared
            };
            let kept = old
                .get_mut(name)
                .filter(|entry| is_compatible(entry))
                .map(|entry| std::mem::take(&mut entry.lines));
            let in_use =
                old.get(name).and_then(|entry| entry.device.endpoints.get(entry.failover.address_index));
            let position = in_use.and_then(|endpoint| device.position_of(endpoint)).unwrap_or_default();
            let is_same_plc = |entry: &Entry| {
                device.endpoints.iter().all(|endpoint| entry.device.position_of(endpoint).is_some())
            };
            let was_down = old.get(name).is_some_and(|entry| entry.was_down && is_same_plc(entry));
            let mut lines = kept.unwrap_or_default();
            if device.is_shared {
                lines.entry(None).or_insert_with(|| {
                    self.start_line(device.clone(), None, Duration::ZERO, Failover::starting_at(position))
                });
            }
            for id in lines.values() {
                self.change(*id, |line, _| line.reconfigure(device.clone()));
            }
            self.entries.insert(
                name.clone(),
                Entry {
                    device: device.clone(),
                    lines,
                    last_ended: None,
                    failover: Failover::starting_at(position),
                    was_down,
                },
            );
        }
        for id in old.into_values().flat_map(|entry| entry.lines.into_values()) {
            self.change(id, Line::close);
        }
    }

    fn start_line(
        &mut self,
        device: Arc<Device>,
        owner: Option<HmiId>,
        start: Duration,
        failover: Failover,
    ) -> LineId {
        self.last_id += 1;
        self.lines.insert(self.last_id, Line::new(device, owner, start, Addresses::new(failover)));
        self.last_id
    }

    fn change(&mut self, id: LineId, action: impl FnOnce(&mut Line, &mut Vec<Report>)) {
        if let Some(line) = self.lines.get_mut(&id) {
            action(line, &mut self.reports);
            self.pending.push(id);
        }
    }

    /// Queues a job, after `on_queueing` has seen it, or reports why not.
    pub(crate) fn submit(
        &mut self,
        host: &mut dyn Host,
        mut job: Job,
        on_queueing: impl FnOnce(&mut dyn Host, &mut Job),
    ) {
        match self.line_for(&job, host.now()) {
            Ok(id) => {
                on_queueing(host, &mut job);
                self.make_way_for(host, &mut job);
                self.change(id, |line, _| line.queue.push(job));
            }
            Err((why, event)) => {
                host.emit(job.approved.request().sender.about(*event));
                self.reports.push(job.refused(why));
            }
        }
    }

    /// Returns the line that takes a job, and starts one if need be. The error is the refusal and its event.
    fn line_for(&mut self, job: &Job, now: Duration) -> Result<LineId, (Refusal, Box<Event>)> {
        let sender = &job.approved.request().sender;
        let hmi = job.hmi();
        let busy = |code: Code, reason: &str| (Refusal::Busy, Event::new(Kind::Limit, code, reason).into());
        let gone = || {
            (
                Refusal::Unreachable,
                Event::new(Kind::Device, Code::Removed, "the device is no longer configured").into(),
            )
        };
        let entry = self
            .entries
            .get(&sender.device)
            .filter(|entry| entry.device.speaks(sender.protocol))
            .ok_or_else(gone)?;
        let owner = if entry.device.is_shared { None } else { Some(hmi) };
        if let Some(&id) = entry.lines.get(&owner) {
            let has_room = self.lines.get(&id).is_some_and(|line| line.queue.has_room_for(hmi));
            let reason =
                "the device's queue is full; poll less, or raise `in_flight` if the device allows it";
            return if has_room { Ok(id) } else { Err(busy(Code::Queue, reason)) };
        }
        // Lines whose HMI has left count too, for as long as they await a reply.
        let siblings = self.lines.values().filter(|line| *line.device_name() == sender.device).count();
        if siblings >= MAX_LINES_TO_A_DEVICE {
            return Err(busy(
                Code::DeviceConnections,
                "256 HMIs already have a connection of their own to the device",
            ));
        }
        let start = if siblings > 0 { Some(now) } else { entry.last_ended };
        let start = start.map(|time| time + RECONNECT_PAUSE).unwrap_or_default();
        let id = self.start_line(entry.device.clone(), owner, start, entry.failover);
        if let Some(entry) = self.entries.get_mut(&sender.device) {
            entry.lines.insert(owner, id);
        }
        Ok(id)
    }

    /// Withdraws the requests of an HMI that has left. What could be sent when it arrived is still sent.
    pub(crate) fn cancel(&mut self, host: &mut dyn Host, device: &Name, hmi: HmiId) {
        self.poll(host);
        if let Some(id) = self.line_of(device, hmi) {
            let gate = self.gate_of(id);
            self.change(id, |line, reports| line.cancel(host, reports, hmi, gate));
        }
    }

    /// Notes that an HMI no longer waits for the requests that `is_meant` picks.
    pub(crate) fn give_up(
        &mut self,
        host: &mut dyn Host,
        device: &Name,
        hmi: HmiId,
        is_meant: impl Fn(&Ticket) -> bool,
    ) {
        if let Some(id) = self.line_of(device, hmi) {
            self.change(id, |line, reports| line.give_up(host, reports, hmi, is_meant));
        }
    }

    fn line_of(&self, device: &Name, hmi: HmiId) -> Option<LineId> {
        let entry = self.entries.get(device)?;
        let owner = if entry.device.is_shared { None } else { Some(hmi) };
        entry.lines.get(&owner).copied()
    }

    /// Finds out whether a device that is down is back. Where HMIs have lines of their own, one is made for that.
    pub(crate) fn probe(&mut self, device: &Name) {
        if self.state(device) != DeviceState::Down {
            return;
        }
        let Some(entry) = self.entries.get(device) else { return };
        let id = match entry.lines.get(&None) {
            Some(id) => *id,
            None => self.start_line(entry.device.clone(), None, Duration::ZERO, entry.failover),
        };
        if let Some(entry) = self.entries.get_mut(device) {
            entry.lines.insert(None, id);
        }
        self.change(id, |line, _| line.probe());
    }

    /// Drops the queued requests of a channel that has ended, and closes its HMIs' own lines.
    pub(crate) fn forget(&mut self, device: &Name, channel: ChannelId) {
        let has_left = |hmi: HmiId| hmi.channel == channel;
        let Some(entry) = self.entries.get_mut(device) else { return };
        let shared = entry.lines.get(&None).copied();
        let own: Vec<_> = entry.lines.extract_if(.., |owner, _| owner.is_some_and(has_left)).collect();
        for (_, id) in own {
            self.change(id, Line::close);
        }
        if let Some(id) = shared {
            self.change(id, |line, reports| {
                line.queue
                    .sweep(reports, |job| if has_left(job.hmi()) { Some(Dropped::UNREACHABLE) } else { None })
            });
        }
    }

    /// Shows `judge` every queued job, and drops those for which it gives a reason.
    pub(crate) fn sweep(&mut self, mut judge: impl FnMut(&mut Job) -> Option<Dropped>) {
        for (id, line) in self.lines.iter_mut().filter(|(_, line)| !line.queue.is_empty()) {
            line.queue.sweep(&mut self.reports, &mut judge);
            self.pending.push(*id);
        }
    }

    /// Lets the jobs go on whose audit records are numbered up to this.
    pub(crate) fn clear_records(&mut self, up_to: u64) {
        self.cleared = up_to;
        self.pending.extend(std::mem::take(&mut self.awaiting_clearance));
    }

    pub(crate) fn owns(&self, connection: Handle) -> bool {
        self.owners.contains_key(&connection)
    }

    pub(crate) fn connections(&self) -> usize {
        self.lines.len()
    }

    pub(crate) fn handle(&mut self, host: &mut dyn Host, connection: Handle, input: Input<'_>) {
        let Some(&id) = self.owners.get(&connection) else { return };
        let is_heard = matches!(input, Input::Data(_));
        self.with_line(id, |line, reports| line.handle(host, reports, input));
        if is_heard
            && let Some(line) = self.lines.get(&id)
            && line.owner().is_some()
            && line.state() == DeviceState::Up
            && let Some(entry) = self.entries.get_mut(line.device_name())
        {
            entry.was_down = false;
        }
        self.pending.push(id);
    }

    /// Runs `action` on a line, and keeps track of the connections that it opens and closes.
    fn with_line<T>(
        &mut self,
        id: LineId,
        action: impl FnOnce(&mut Line, &mut Vec<Report>) -> T,
    ) -> Option<T> {
        let line = self.lines.get_mut(&id)?;
        let before = line.connection();
        let failover = line.addresses.failover;
        let state = line.state();
        let failures = line.failures;
        let result = action(line, &mut self.reports);
        if line.addresses.failover != failover
            && let Some(entry) = self.entries.get_mut(line.device_name())
        {
            entry.failover = line.addresses.failover;
        }
        let has_news = line.state() != state || line.failures > failures;
        if has_news
            && line.state() != DeviceState::Unknown
            && let Some(entry) = self.entries.get_mut(line.device_name())
        {
            entry.was_down = line.state() == DeviceState::Down;
        }
        if line.connection() != before {
            if let Some(connection) = before {
                self.owners.remove(&connection);
            }
            self.owners.extend(line.connection().map(|connection| (connection, id)));
        }
        Some(result)
    }

    /// Does all that is due, and says when more will be.
    pub(crate) fn poll(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let now = host.now();
        self.pending.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
        // Oldest first, so that an HMI's old connection is closed before its new one is dialled.
        self.pending.sort_unstable_by(|a, b| b.cmp(a));
        self.pending.dedup();
        while let Some(id) = self.pending.pop() {
            self.poll_line(host, id);
        }
        self.timers.next()
    }

    /// Whether a line has work, or a report waits.
    pub(crate) fn has_work(&self) -> bool {
        !self.pending.is_empty() || !self.reports.is_empty()
    }

    fn gate_of(&self, id: LineId) -> Gate {
        let turn = self.lines.get(&id).and_then(|line| self.turns.holder(line.device_name()));
        Gate {
            cleared: self.cleared,
            turn,
            admits_stops: turn.is_some_and(|turn| self.turns.admits_stops(turn)),
        }
    }

    fn poll_line(&mut self, host: &mut dyn Host, id: LineId) {
        self.check_address(id);
        let gate = self.gate_of(id);
        let Some(wakeup) = self.with_line(id, |line, reports| line.poll(host, reports, gate)) else {
            return;
        };
        if let Some(time) = wakeup.at {
            self.timers.wake_by(id, time);
        }
        if wakeup.awaited.state {
            self.turns.wanted.insert(id);
        }
        if wakeup.awaited.audit {
            self.awaiting_clearance.insert(id);
        }
        let Some(line) = self.lines.get(&id) else { return };
        if line.is_deserted() {
            if let Some(entry) = self.entries.get_mut(line.device_name()) {
                entry.lines.remove(&line.owner());
            }
            self.change(id, Line::close);
        } else if line.is_finished() {
            if let Some(entry) = self.entries.get_mut(line.device_name()) {
                entry.last_ended = Some(host.now());
            }
            self.lines.remove(&id);
            self.timers.cancel(id);
        }
    }
}
