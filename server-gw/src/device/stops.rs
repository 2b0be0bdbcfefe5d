//! How a stop gets past the commands that wait for the plant's state, without starving them or being undone by them.

use files::Name;
use policy::Need;
use protocols::{Region, UnitId};
use shared::event::{Code, Event, Kind};
use shared::host::Host;

use super::Devices;
use super::job::{Dropped, Job};
use super::line::Line;
use super::turns::{Phase, Turn, TurnId};

/// A command yields to this many stops. Later ones only pass it, or they could starve it.
const MAX_STOPS_YIELDED_TO: u64 = 2;
/// Modbus/TCP's unit for the device that is connected to.
const THIS_DEVICE: UnitId = UnitId(255);

/// Whether a stop writes some of what a command needs.
fn changes(stop: &Job, need: &Need) -> bool {
    need.device == stop.approved.request().sender.device
        && stop.approved.account().writes().any(|write| write.overlaps(need.region))
}

/// Which stops must have ended before a command's state is read.
pub(super) struct Yielding {
    /// Whether that is every stop. If not, it is those that change the state.
    to_all: bool,
    state: Vec<Need>,
}

impl Yielding {
    /// Whether the state is to be read only after this command, which may be a stop or not.
    pub(super) fn awaits(&self, command: &Job) -> bool {
        self.to_all || !command.approved.is_stop() || self.state.iter().any(|need| changes(command, need))
    }
}

impl Devices {
    /// Returns what a waiting command yields to now.
    pub(super) fn yielding_of(&self, command: &Job) -> Yielding {
        Yielding {
            to_all: self.turns.stops - command.stops_before <= MAX_STOPS_YIELDED_TO,
            state: command.approved.needs().into_iter().flatten().cloned().collect(),
        }
    }

    /// Returns the same for a turn that has not judged its command yet. What it has read so far counts too.
    pub(super) fn yielding_in(&self, id: TurnId) -> Option<Yielding> {
        let Turn { phase: Phase::Draining(state) | Phase::Reading(_, state), line, hmi, .. } =
            self.turns.running.get(&id)?
        else {
            return None;
        };
        let command = self.lines.get(line)?.queue.next_jobs().find(|job| job.hmi() == *hmi)?;
        let mut yielding = self.yielding_of(command);
        yielding.state.extend(state.contents().map(|(need, _)| need.clone()));
        Some(yielding)
    }

    pub(super) fn has_stop_waiting(&self, device: &Name, yielding: &Yielding) -> bool {
        self.lines_to(device).any(|(_, line)| line.queue.waiting_stops().any(|stop| yielding.awaits(stop)))
    }

    /// Shows `judge` every job that is queued for a device.
    fn sweep_device(&mut self, device: &Name, mut judge: impl FnMut(&mut Job) -> Option<Dropped>) {
        for line in self.lines_to(device).map(|(id, _)| *id).collect::<Vec<_>>() {
            self.change(line, |line, reports| line.queue.sweep(reports, &mut judge));
        }
    }

    /// Lets the stops that already wait for a device pass a new turn.
    pub(super) fn admit_waiting_stops(&mut self, device: &Name, id: TurnId) {
        if self.lines_to(device).all(|(_, line)| line.queue.waiting_stops().next().is_none()) {
            return;
        }
        self.sweep_device(device, |job| {
            if job.approved.is_stop() {
                job.overtakes = Some(id);
                job.is_apart = false;
            }
            None
        });
    }

    /// Keeps a new job from waiting for a read, if it is a stop. The turn that holds its device may end, and then begins
    /// again with new reads.
    pub(super) fn make_way_for(&mut self, host: &mut dyn Host, stop: &mut Job) {
        stop.stops_before = self.turns.stops;
        if !stop.approved.is_stop() {
            return;
        }
        self.turns.stops += 1;
        self.supersede(host, stop);
        let Some(id) = self.turns.holder(&stop.approved.request().sender.device) else { return };
        stop.overtakes = Some(id);
        stop.is_apart = self.is_apart(stop, id);
        // An HMI's own requests keep their order.
        let is_own = self.turns.running.get(&id).is_some_and(|turn| turn.hmi == stop.hmi());
        if !is_own && self.yielding_in(id).is_some_and(|yielding| yielding.awaits(stop)) {
            self.end_turn(id);
        }
    }

    /// Withdraws the earlier commands that a process rule holds back, and that would undo a stop.
    fn supersede(&mut self, host: &mut dyn Host, stop: &Job) {
        const REASON: &str = "a waiting command is withdrawn, because a later stop writes the same address";
        let name = &stop.approved.request().sender.device;
        let Some(device) = self.entries.get(name).map(|entry| entry.device.clone()) else { return };
        let station_of = |job: &Job| device.wire_unit(job.ticket().header.unit);
        let Some(station) = station_of(stop) else { return };
        let is_general = |unit: UnitId| unit == UnitId::BROADCAST || unit == THIS_DEVICE;
        let is_stopped = |write: Region| stop.approved.account().writes().any(|own| own.overlaps(write));
        let would_undo = |job: &Job| {
            station_of(job).is_some_and(|unit| unit == station || is_general(unit) || is_general(station))
                && job.pdu() != stop.pdu()
                && job.approved.account().writes().any(is_stopped)
        };
        let is_held = self.turns.holder(name).is_some();
        self.sweep_device(name, |job| {
            let approved = &job.approved;
            let is_held_back =
                approved.needs().is_some() || (is_held && !approved.has_state() && !approved.is_stop());
            if !is_held_back || job.hmi() == stop.hmi() || !would_undo(job) {
                return None;
            }
            host.emit(approved.request().sender.about(Event::new(Kind::Warning, Code::Queue, REASON)));
            Some(Dropped::UNREACHABLE)
        });
    }

    /// Whether a stop is for another device than a turn's command that has passed, and changes nothing that was read.
    fn is_apart(&self, stop: &Job, id: TurnId) -> bool {
        let Some(Turn { phase: Phase::Sending, line, read, .. }) = self.turns.running.get(&id) else {
            return false;
        };
        let commanded = self.lines.get(line).map(Line::device_name);
        commanded.is_some_and(|device| *device != stop.approved.request().sender.device)
            && !read.iter().any(|need| changes(stop, need))
    }
}
