//! The last check: reads what a command's rules need, and keeps every other command out until it has been sent.
//!
//! A turn holds the commanded device and all that are read. It takes them at once or not at all, so two turns cannot
//! wait for each other. Reads go on meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use files::Name;
use policy::State;
use protocols::UnitId;
use shared::host::Host;

use super::job::{Dropped, Job, Purpose};
use super::line::Line;
use super::state_reads::Block;
use super::{Devices, LineId};
use crate::request::HmiId;

/// The number of a turn.
pub(super) type TurnId = u64;

/// One command's hold on the devices that it depends on.
pub(super) struct Turn {
    /// The line in whose queue the command waits.
    pub(super) line: LineId,
    pub(super) hmi: HmiId,
    /// Which of the device's addresses that line had when the turn began.
    pub(super) address_index: usize,
    pub(super) devices: BTreeSet<Name>,
    pub(super) phase: Phase,
    /// What its command was last judged by.
    pub(super) read: Vec<policy::Need>,
}

pub(super) enum Phase {
    /// Other commands are still at the devices. This is what has been read so far.
    Draining(State),
    /// These blocks are being read, by their numbers.
    Reading(BTreeMap<usize, Block>, State),
    /// The command has passed, and has no outcome yet.
    Sending,
    /// The command has got no reply, and its device may yet execute it.
    InDoubt { device: Name },
}

/// All turns, and what waits for one.
#[derive(Default)]
pub(super) struct Turns {
    pub(super) running: BTreeMap<TurnId, Turn>,
    last_id: TurnId,
    pub(super) holders: BTreeMap<Name, TurnId>,
    /// The lines on which it is the turn of a command that needs the plant's state.
    pub(super) wanted: BTreeSet<LineId>,
    /// Until when each device may still execute a command that it has not answered.
    in_doubt: BTreeMap<Name, Duration>,
    /// The late replies that each device may still send, and that could be taken for those of the gateway's reads.
    pub(super) owed: BTreeMap<Name, Owed>,
    /// How many stops have come.
    pub(super) stops: u64,
}

/// The requests that a device has lately left unanswered.
pub(super) struct Owed {
    pub(super) count: usize,
    /// When the last of those replies can no longer come.
    pub(super) until: Duration,
}

impl Turns {
    /// Returns the turn that holds a device.
    pub(super) fn holder(&self, device: &Name) -> Option<TurnId> {
        self.holders.get(device).copied()
    }

    fn has_outlasted_its_doubt(&self, id: TurnId, now: Duration) -> bool {
        let Some(Turn { phase: Phase::InDoubt { device }, .. }) = self.running.get(&id) else { return false };
        !self.is_in_doubt(device, now)
    }

    /// Whether a turn lets stops pass now.
    pub(super) fn admits_stops(&self, id: TurnId) -> bool {
        self.running.get(&id).is_some_and(|turn| !matches!(turn.phase, Phase::Sending))
    }

    /// Notes that a device may execute a command unseen until this time.
    pub(super) fn doubt(&mut self, device: &Name, until: Duration, now: Duration) {
        self.in_doubt.retain(|_, until| *until > now);
        let known = self.in_doubt.entry(device.clone()).or_default();
        *known = until.max(*known);
    }

    pub(super) fn replies_owed(&self, device: &Name, now: Duration) -> usize {
        self.owed.get(device).filter(|owed| owed.until > now).map_or(0, |owed| owed.count)
    }

    pub(super) fn is_in_doubt(&self, device: &Name, now: Duration) -> bool {
        self.in_doubt.get(device).is_some_and(|until| *until > now)
    }
}

impl Devices {
    /// Moves every turn on as far as it can go. `judge` is given each command with its state, and may refuse it.
    pub(crate) fn advance_turns(
        &mut self,
        host: &mut dyn Host,
        mut judge: impl FnMut(&mut dyn Host, &mut Job, State) -> Option<Dropped>,
    ) {
        if !self.turns.wanted.is_empty() {
            self.begin_turns(host.now());
        }
        for id in self.turns.running.keys().copied().collect::<Vec<_>>() {
            if self.is_outdated(id) || self.turns.has_outlasted_its_doubt(id, host.now()) {
                self.end_turn(id);
            }
            if self.is_drained(id, host.now()) {
                self.read_needs(host.now(), id);
            }
            if let Some(Turn { phase: Phase::Reading(blocks, _), .. }) = self.turns.running.get(&id)
                && blocks.is_empty()
            {
                self.finish_reading(host, id, &mut judge);
            }
        }
    }

    /// Returns when a turn may next be able to go on by itself.
    pub(crate) fn next_turn_wakeup(&self, now: Duration) -> Option<Duration> {
        let Turns { wanted, running, in_doubt, .. } = &self.turns;
        if wanted.is_empty() && running.is_empty() {
            return None;
        }
        in_doubt.values().copied().filter(|until| *until > now).min()
    }

    /// Gives a turn to each waiting command whose devices are free, oldest first.
    fn begin_turns(&mut self, now: Duration) {
        let mut waiting = Vec::new();
        for id in std::mem::take(&mut self.turns.wanted) {
            let Some(line) = self.lines.get(&id) else { continue };
            for job in line.queue.next_jobs() {
                let Some(needs) = job.approved.needs() else { continue };
                let read = needs.iter().map(|need| &need.device).chain(&job.earlier_devices);
                let devices = read.chain([line.device_name()]).cloned().collect();
                let address_index = line.addresses.failover.address_index;
                waiting.push((
                    job.ticket().arrived,
                    self.yielding_of(job),
                    Turn {
                        line: id,
                        hmi: job.hmi(),
                        address_index,
                        devices,
                        phase: Phase::Draining(State::default()),
                        read: Vec::new(),
                    },
                ));
            }
        }
        waiting.sort_by_key(|(arrived, ..)| *arrived);
        // A command that must wait keeps later ones off its devices, or it could wait for ever.
        let mut promised = BTreeSet::new();
        for (_, yielding, turn) in waiting {
            let is_free = |device: &Name| {
                self.turns.holder(device).is_none()
                    && !promised.contains(device)
                    && !self.turns.is_in_doubt(device, now)
                    && !self.has_stop_waiting(device, &yielding)
            };
            if !turn.devices.iter().all(is_free) {
                self.turns.wanted.insert(turn.line);
                promised.extend(turn.devices);
                continue;
            }
            self.turns.last_id += 1;
            let id = self.turns.last_id;
            if let Some(job) = self.lines.get_mut(&turn.line).and_then(|line| line.queue.next_of(turn.hmi)) {
                job.purpose = Purpose::Request(Some(id));
            }
            for device in &turn.devices {
                self.turns.holders.insert(device.clone(), id);
                self.admit_waiting_stops(device, id);
            }
            self.turns.running.insert(id, turn);
        }
    }

    pub(super) fn lines_to<'a>(&'a self, device: &'a Name) -> impl Iterator<Item = (&'a LineId, &'a Line)> {
        self.lines.iter().filter(move |(_, line)| line.device_name() == device)
    }

    /// Finds a turn's command, unless it has left its queue.
    pub(super) fn command_of(&mut self, id: TurnId) -> Option<&mut Job> {
        let turn = self.turns.running.get(&id)?;
        self.lines
            .get_mut(&turn.line)?
            .queue
            .next_of(turn.hmi)
            .filter(|job| job.purpose == Purpose::Request(Some(id)))
    }

    /// Whether a turn's command had passed, and a reload has given it further needs.
    fn is_outdated(&self, id: TurnId) -> bool {
        let Some(Turn { phase: Phase::Sending, line, .. }) = self.turns.running.get(&id) else {
            return false;
        };
        let mut jobs = self.lines.get(line).into_iter().flat_map(|line| line.queue.next_jobs());
        jobs.any(|job| job.purpose == Purpose::Request(Some(id)) && job.approved.needs().is_some())
    }

    /// Whether a turn waits for nothing but to begin reading.
    fn is_drained(&mut self, id: TurnId, now: Duration) -> bool {
        let Some(Turn { phase: Phase::Draining(_), devices, .. }) = self.turns.running.get(&id) else {
            return false;
        };
        // A turn whose command has gone waits for nothing, and ends when it tries to read.
        let Some(yielding) = self.yielding_in(id) else { return true };
        if devices.iter().any(|device| self.has_stop_waiting(device, &yielding)) {
            return false;
        }
        let mut lines = self.lines.values_mut().filter(|line| devices.contains(line.device_name()));
        !lines.any(|line| line.has_command_in_flight(|command| yielding.awaits(command)))
            && !devices.iter().any(|device| self.turns.is_in_doubt(device, now))
    }

    /// Reads what a turn's command still needs. If that lies on a further device, it needs a new turn.
    fn read_needs(&mut self, now: Duration, id: TurnId) {
        let Some(Turn { devices, phase: Phase::Draining(state), .. }) = self.turns.running.get_mut(&id)
        else {
            return;
        };
        let devices = devices.clone();
        let mut state = std::mem::take(state);
        let Some(command) = self.command_of(id) else { return self.end_turn(id) };
        let needs = command.approved.needs().cloned().unwrap_or_default();
        if needs.iter().any(|need| !devices.contains(&need.device)) {
            command.earlier_devices = devices;
            return self.end_turn(id);
        }
        let mut awaited = BTreeMap::new();
        for block in Block::plan(needs, |device| self.entries.get(device).map(|entry| &*entry.device)) {
            let owed = self.turns.replies_owed(&block.device, now);
            // The last reply counts.
            for block in std::iter::repeat_n(block, owed + 1) {
                match self.queue_read(now, id, &block, awaited.len()) {
                    Ok(()) => drop(awaited.insert(awaited.len(), block)),
                    Err(cause) => block.fail(&cause, &mut state),
                }
            }
        }
        if let Some(turn) = self.turns.running.get_mut(&id) {
            turn.phase = Phase::Reading(awaited, state);
        }
    }

    /// Queues the read of a turn's block with this number, or says why it cannot be read.
    fn queue_read(&mut self, now: Duration, id: TurnId, block: &Block, number: usize) -> Result<(), String> {
        const GONE: &str = "the command is gone";
        let device = self.entries.get(&block.device).map(|entry| &entry.device);
        if device
            .is_some_and(|device| device.is_bridge && device.wire_unit(block.unit) == Some(UnitId::BROADCAST))
        {
            return Err("unit 0 is the broadcast address, and no one station's".to_owned());
        }
        let own_line = self.turns.running.get(&id).ok_or(GONE)?.line;
        let command = self.command_of(id).ok_or(GONE)?;
        let is_own_device = command.approved.request().sender.device == block.device;
        let read = command.state_read(block, Purpose::StateRead(id, number), now);
        let line = if is_own_device {
            own_line
        } else {
            self.line_for(&read, now).map_err(|(_, event)| event.reason)?
        };
        if self.lines.get(&line).is_none_or(Line::is_known_down) {
            return Err(format!("device {} is down", block.device));
        }
        self.change(line, |line, _| line.queue.push_front(read));
        Ok(())
    }

    /// Has a turn's command judged by what was read. What it finds may make it need more.
    fn finish_reading(
        &mut self,
        host: &mut dyn Host,
        id: TurnId,
        judge: &mut impl FnMut(&mut dyn Host, &mut Job, State) -> Option<Dropped>,
    ) {
        if self.is_being_outdated(id) {
            return self.end_turn(id);
        }
        let Some(turn) = self.turns.running.get_mut(&id) else { return };
        let Phase::Reading(_, state) = std::mem::replace(&mut turn.phase, Phase::Sending) else { return };
        turn.read = state.contents().map(|(need, _)| need.clone()).collect();
        let line = turn.line;
        self.change(line, |line, reports| {
            line.queue.sweep(reports, |job| {
                if job.purpose == Purpose::Request(Some(id)) { judge(host, job, state.clone()) } else { None }
            });
        });
        if self.command_of(id).is_some_and(|command| command.approved.is_stop()) {
            self.supersede_again(host, |job| job.purpose == Purpose::Request(Some(id)));
        }
        match self.command_of(id).map(|command| command.approved.needs().is_some()) {
            None => self.end_turn(id),
            Some(true) if let Some(turn) = self.turns.running.get_mut(&id) => {
                turn.phase = Phase::Draining(state)
            }
            Some(_) => {}
        }
    }
}
