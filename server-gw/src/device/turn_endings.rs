//! What ends a turn: its command's outcome, a reply that is missed, or a device that has become another.

use std::time::Duration;

use files::Name;
use shared::conversation::Answer;

use super::job::{Dropped, Job, Purpose, Report};
use super::line::Line;
use super::turns::{Owed, Phase, Turn, TurnId};
use super::{Devices, LineId};
use crate::request::HmiId;

/// A device whose replies have no ids may still answer for this long after it has left a request unanswered.
const LATEST_REPLY: Duration = Duration::from_secs(60);
/// It is taken to owe at most this many replies, because each costs one more read of every block.
const MAX_OWED: usize = 8;

impl Devices {
    /// Lets go of a turn's devices. Its reads that have not been sent are dropped, and so is its command if that has
    /// passed on the state that was read.
    pub(super) fn end_turn(&mut self, id: TurnId) {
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

    /// Ends the turn of a command that has its outcome. One in doubt keeps its devices, and lets only stops pass.
    fn conclude_turn(&mut self, id: TurnId, device: &Name, now: Duration) {
        let is_in_doubt = self.turns.is_in_doubt(device, now);
        let Some(turn) = self.turns.running.get_mut(&id) else { return };
        if !is_in_doubt || !matches!(turn.phase, Phase::Sending) {
            return self.end_turn(id);
        }
        turn.phase = Phase::InDoubt { device: device.clone() };
        let held = self.lines.iter().filter(|(_, line)| turn.devices.contains(line.device_name()));
        self.pending.extend(held.map(|(line, _)| *line));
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
        if answer.is_some() && !job.is_read() {
            self.note_sent(job);
        }
        match answer {
            Some(Answer::Refused(_)) => self.note_silence(job, now),
            Some(Answer::Silence) => self.note_broadcast(job, now),
            Some(Answer::Reply(reply)) => self.note_reply(job, reply, now),
            None => {}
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

    /// Notes a command that no station answers. Only where all requests go one by one does a later read follow it.
    fn note_broadcast(&mut self, job: &Job, now: Duration) {
        let Some(entry) = self.entries.get(&job.approved.request().sender.device) else { return };
        let device = &entry.device;
        if !job.is_read() && (device.in_flight > 1 || !device.is_shared) {
            self.turns.doubt(&device.name, now + device.timeout, now);
        }
    }

    /// Notes a command whose reply does not say whether it will still be executed.
    fn note_reply(&mut self, job: &Job, reply: &[u8], now: Duration) {
        let sender = &job.approved.request().sender;
        if !job.is_read()
            && sender.protocol.dialect().is_inconclusive(reply)
            && let Some(entry) = self.entries.get(&sender.device)
        {
            self.turns.doubt(&sender.device, now + entry.device.timeout, now);
        }
    }

    /// Keeps a late reply from being taken for one of the reads that a turn has queued before that reply was missed.
    fn distrust_reads(&mut self, device: &Name, unanswered: &Job) {
        let Some(id) = self.turns.holder(device) else { return };
        let Some(Turn { phase: Phase::Reading(blocks, state), .. }) = self.turns.running.get_mut(&id) else {
            return;
        };
        if !matches!(unanswered.purpose, Purpose::StateRead(own, _) if own == id) {
            // The next turn reads each block once more.
            return self.end_turn(id);
        }
        for (_, block) in blocks.extract_if(.., |_, block| block.device == *device) {
            block.fail(&format!("device {device} does not answer"), state);
        }
    }

    /// Notes that a device has not answered a job. Until it can no longer execute or answer it, a read proves nothing.
    fn note_silence(&mut self, job: &Job, now: Duration) {
        let Some(entry) = self.entries.get(&job.approved.request().sender.device) else { return };
        let device = entry.device.clone();
        if !device.can_pipeline() {
            let before = self.turns.replies_owed(&device.name, now);
            let owed = Owed { count: MAX_OWED.min(before + 1), until: now + LATEST_REPLY };
            self.turns.owed.retain(|_, owed| owed.until > now);
            self.turns.owed.insert(device.name.clone(), owed);
            if before < MAX_OWED || job.is_state_read() {
                self.distrust_reads(&device.name, job);
            }
        }
        if !job.is_read() {
            self.turns.doubt(&device.name, now.max(job.sent + device.timeout) + device.timeout, now);
        }
    }
}
