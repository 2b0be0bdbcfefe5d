//! The last check: reads what a command's rules need, and keeps every other command out until it has been sent.
//!
//! A turn holds the commanded device and all that are read. It takes them at once or not at all, so two turns cannot
//! wait for each other. Reads go on meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use files::Name;
use policy::State;
use shared::conversation::Answer;
use shared::host::Host;

use super::job::{Dropped, Job, Purpose, Report};
use super::line::Line;
use super::state_reads::Block;
use super::{Devices, LineId};
use crate::request::HmiId;

/// The number of a turn.
pub(super) type TurnId = u64;

/// One command's hold on the devices that it depends on.
struct Turn {
    /// The line in whose queue the command waits.
    line: LineId,
    hmi: HmiId,
    /// Which of the device's addresses that line had when the turn began.
    address_index: usize,
    devices: BTreeSet<Name>,
    phase: Phase,
}

enum Phase {
    /// Earlier commands are still at the devices.
    Draining,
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
    running: BTreeMap<TurnId, Turn>,
    last_id: TurnId,
    holders: BTreeMap<Name, TurnId>,
    /// The lines on which it is the turn of a command that needs the plant's state.
    pub(super) wanted: BTreeSet<LineId>,
    /// Until when each device may still execute a command that it has not answered.
    in_doubt: BTreeMap<Name, Duration>,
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

    fn is_in_doubt(&self, device: &Name, now: Duration) -> bool {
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
                self.begin_reading(host.now(), id);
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
                let devices =
                    needs.iter().map(|need| &need.device).chain([line.device_name()]).cloned().collect();
                let address_index = line.addresses.failover.address_index;
                waiting.push((
                    job.ticket().arrived,
                    Turn { line: id, hmi: job.hmi(), address_index, devices, phase: Phase::Draining },
                ));
            }
        }
        waiting.sort_by_key(|(arrived, _)| *arrived);
        // A command that must wait keeps later ones off its devices, or it could wait for ever.
        let mut promised = BTreeSet::new();
        for (_, turn) in waiting {
            let is_free = |device: &Name| {
                self.turns.holder(device).is_none()
                    && !promised.contains(device)
                    && !self.turns.is_in_doubt(device, now)
                    && !self.has_stop_waiting(device)
            };
            if !turn.devices.iter().all(is_free) {
                self.turns.wanted.insert(turn.line);
                promised.extend(turn.devices);
                continue;
            }
            self.turns.last_id += 1;
            let id = self.turns.last_id;
            if let Some(job) = self.command_of(&turn) {
                job.purpose = Purpose::Request(Some(id));
            }
            self.turns.holders.extend(turn.devices.iter().map(|device| (device.clone(), id)));
            self.turns.running.insert(id, turn);
        }
    }

    fn lines_to<'a>(&'a self, device: &'a Name) -> impl Iterator<Item = (&'a LineId, &'a Line)> {
        self.lines.iter().filter(move |(_, line)| line.device_name() == device)
    }

    fn command_of(&mut self, turn: &Turn) -> Option<&mut Job> {
        self.lines.get_mut(&turn.line)?.queue.next_of(turn.hmi)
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
        let Some(Turn { phase: Phase::Draining, devices, .. }) = self.turns.running.get(&id) else {
            return false;
        };
        let mut lines = self.lines.values_mut().filter(|line| devices.contains(line.device_name()));
        !lines.any(Line::has_command_in_flight)
            && !devices.iter().any(|device| self.turns.is_in_doubt(device, now))
    }

    fn begin_reading(&mut self, now: Duration, id: TurnId) {
        let Some(mut turn) = self.turns.running.remove(&id) else { return };
        let needs = self.command_of(&turn).and_then(|job| job.approved.needs().cloned()).unwrap_or_default();
        let mut awaited = BTreeMap::new();
        let mut state = State::default();
        let blocks = Block::plan(needs, |device| self.entries.get(device).map(|entry| &*entry.device));
        for (number, block) in blocks.into_iter().enumerate() {
            match self.queue_read(now, &turn, &block, Purpose::StateRead(id, number)) {
                Ok(()) => drop(awaited.insert(number, block)),
                Err(cause) => block.fail(&cause, &mut state),
            }
        }
        turn.phase = Phase::Reading(awaited, state);
        self.turns.running.insert(id, turn);
    }

    /// Queues the read of one block, or says why it cannot be read.
    fn queue_read(
        &mut self,
        now: Duration,
        turn: &Turn,
        block: &Block,
        purpose: Purpose,
    ) -> Result<(), String> {
        let command = self.command_of(turn).ok_or("the command is gone")?;
        let is_own_device = command.approved.request().sender.device == block.device;
        let read = command.state_read(block, purpose, now);
        // A reload may have given the command needs that its turn does not cover.
        if !turn.devices.contains(&block.device) {
            return Err("the policy has changed meanwhile".into());
        }
        let line = if is_own_device {
            turn.line
        } else {
            self.line_for(&read, now).map_err(|(_, event)| event.reason)?
        };
        if self.lines.get(&line).is_none_or(Line::is_known_down) {
            return Err(format!("device {} is down", block.device));
        }
        self.change(line, |line, _| line.queue.push_front(read));
        Ok(())
    }

    fn finish_reading(
        &mut self,
        host: &mut dyn Host,
        id: TurnId,
        judge: &mut impl FnMut(&mut dyn Host, &mut Job, State) -> Option<Dropped>,
    ) {
        let Some(turn) = self.turns.running.get_mut(&id) else { return };
        let Phase::Reading(_, state) = std::mem::replace(&mut turn.phase, Phase::Sending) else { return };
        let line = turn.line;
        let mut state = Some(state);
        let mut has_passed = false;
        self.change(line, |line, reports| {
            line.queue.sweep(reports, |job| {
                let state = state.take_if(|_| job.purpose == Purpose::Request(Some(id)))?;
                let dropped = judge(host, job, state);
                has_passed = dropped.is_none() && job.approved.needs().is_none();
                dropped
            });
        });
        if !has_passed {
            self.end_turn(id);
        }
    }

    /// Lets go of a turn's devices. Its reads that have not been sent are dropped, and so is its command if that has
    /// passed on the state that was read.
    fn end_turn(&mut self, id: TurnId) {
        let Some(turn) = self.turns.running.remove(&id) else { return };
        let is_void = |job: &mut Job| match job.purpose {
            Purpose::StateRead(turn, _) if turn == id => Some(Dropped::UNREACHABLE),
            Purpose::Request(Some(turn)) if turn == id && job.approved.has_state() => {
                Some(Dropped::UNREACHABLE)
            }
            Purpose::Request(Some(turn)) if turn == id => {
                job.purpose = Purpose::Request(None);
                None
            }
            Purpose::Request(_) | Purpose::StateRead(..) => None,
        };
        for device in &turn.devices {
            self.turns.holders.remove(device);
            if let Some(own) =
                self.entries.get_mut(device).and_then(|entry| entry.lines.remove(&Some(HmiId::GATEWAY)))
            {
                self.change(own, Line::close);
            }
            for line in self.lines_to(device).map(|(id, _)| *id).collect::<Vec<_>>() {
                // The line asks again when it is polled, after the commands that were kept out have had their chance.
                self.turns.wanted.remove(&line);
                self.change(line, |line, reports| line.queue.sweep(reports, is_void));
            }
        }
    }

    /// Ends the turn of a command that has its outcome. One in doubt keeps its devices, unless a stop waits for them.
    fn conclude_turn(&mut self, id: TurnId, device: &Name, now: Duration) {
        let Some(turn) = self.turns.running.get(&id) else { return };
        let must_stay = matches!(turn.phase, Phase::Sending)
            && self.turns.is_in_doubt(device, now)
            && !turn.devices.iter().any(|device| self.has_stop_waiting(device));
        match self.turns.running.get_mut(&id) {
            Some(turn) if must_stay => turn.phase = Phase::InDoubt { device: device.clone() },
            _ => self.end_turn(id),
        }
    }

    fn has_stop_waiting(&self, device: &Name) -> bool {
        self.lines_to(device).any(|(_, line)| line.queue.has_stop_waiting())
    }

    /// Ends the turn that would make a stop wait for a read. Its command gets a new turn, with new reads.
    pub(super) fn make_way_for(&mut self, job: &Job) {
        let Some(id) = self.turns.holder(&job.approved.request().sender.device) else { return };
        // An HMI's own requests keep their order.
        let must_yield = |turn: &Turn| match turn.phase {
            Phase::Draining | Phase::Reading(..) => turn.hmi != job.hmi(),
            Phase::Sending => false,
            Phase::InDoubt { .. } => true,
        };
        if job.approved.is_stop() && self.turns.running.get(&id).is_some_and(must_yield) {
            self.end_turn(id);
        }
    }

    /// Ends the turn that holds a device, because what it has read may be another device's.
    pub(super) fn void_turn_on(&mut self, device: &Name) {
        let Some(id) = self.turns.holder(device) else { return };
        let line = self.turns.running.get(&id).and_then(|turn| self.lines.get(&turn.line));
        // A command that is at its device keeps the others out until it has an outcome.
        if line
            .is_some_and(|line| line.queue.next_jobs().any(|job| job.purpose == Purpose::Request(Some(id))))
        {
            self.end_turn(id);
        }
    }

    /// Voids a line's turn if the line has moved to another of the device's addresses.
    pub(super) fn check_address(&mut self, id: LineId) {
        let Some(line) = self.lines.get(&id) else { return };
        let Some(turn) = self.turns.holder(line.device_name()).and_then(|turn| self.turns.running.get(&turn))
        else {
            return;
        };
        if turn.line == id && turn.address_index != line.addresses.failover.address_index {
            self.void_turn_on(&line.device_name().clone());
        }
    }

    /// Notes what a report means for the turns. Returns it, unless it is about one of the gateway's own reads.
    pub(crate) fn note_report(&mut self, report: Report, now: Duration) -> Option<Report> {
        let (job, answer) = match &report {
            Report::Sent(job, answer) => (job, Some(answer)),
            Report::NotSent(job, _) => (job, None),
            Report::Unsolicited(..) | Report::StateLost(_) | Report::Disconnected(_) => return Some(report),
        };
        // A command that got no reply may yet be executed, so what the device holds now proves nothing.
        if let Some(Answer::Refused(_)) = answer
            && !job.is_read()
            && let Some(entry) = self.entries.get(&job.approved.request().sender.device)
        {
            self.turns.in_doubt.retain(|_, until| *until > now);
            self.turns.in_doubt.insert(entry.device.name.clone(), now + entry.device.timeout);
        }
        match job.purpose {
            Purpose::Request(None) => {}
            Purpose::Request(Some(id)) => self.conclude_turn(id, &job.approved.request().sender.device, now),
            Purpose::StateRead(id, number) => {
                if let Some(Turn { phase: Phase::Reading(blocks, state), .. }) =
                    self.turns.running.get_mut(&id)
                    && let Some(block) = blocks.remove(&number)
                {
                    block.take(answer, state);
                }
                return None;
            }
        }
        Some(report)
    }
}
