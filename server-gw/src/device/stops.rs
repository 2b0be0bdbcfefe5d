//! How a stop gets past the commands that wait for the plant's state, without starving them or being undone by them.

use files::Name;
use policy::Need;
use protocols::UnitId;
use shared::event::{Code, Event, Kind};
use shared::host::Host;

use super::Devices;
use super::job::{Dropped, Job};
use super::line::Line;
use super::turns::{Phase, Turn, TurnId};
use crate::request::Ticket;

/// A command yields to this many stops. Later ones only pass it, or they could starve it.
const MAX_STOPS_YIELDED_TO: u64 = 2;
/// Modbus/TCP's unit for the device that is connected to.
const THIS_DEVICE: UnitId = UnitId(255);

/// Whether two units may be one station. Units 0 and 255 may reach any.
fn may_be_one(one: UnitId, other: UnitId) -> bool {
    one == other || [one, other].iter().any(|unit| [UnitId::BROADCAST, THIS_DEVICE].contains(unit))
}

/// Whether a stop may write some of what a command needs.
fn changes(stop: &Job, need: &Need) -> bool {
    need.device == stop.approved.request().sender.device
        && (!stop.is_for_a_station || may_be_one(need.unit, stop.ticket().header.unit))
        && stop.approved.account().writes().any(|write| write.overlaps(need.region))
}

/// What a stop does, apart from its job, which may stand in the very queue that is swept.
struct Stopping {
    device: Name,
    ticket: Ticket,
    points: policy::Stop,
}

impl Stopping {
    fn of(job: &Job) -> Option<Self> {
        let points = job.approved.stop()?;
        Some(Self { device: job.approved.request().sender.device.clone(), ticket: *job.ticket(), points })
    }
}

/// Which stops must have ended before a command's state is read.
pub(super) struct Yielding {
    /// Whether that is every stop. If not, it is those that change the state.
    to_all: bool,
    state: Vec<Need>,
}

impl Yielding {
    fn is_outdated_by(&self, command: &Job) -> bool {
        self.state.iter().any(|need| changes(command, need))
    }

    /// Whether the state is to be read only after this command, which may be a stop or not.
    pub(super) fn awaits(&self, command: &Job) -> bool {
        self.to_all || !command.approved.is_stop() || self.is_outdated_by(command)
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

    /// Ends the turn whose reads a command may have outdated. Only a stop can be at a device meanwhile.
    pub(super) fn note_sent(&mut self, command: &Job) {
        if let Some(id) = self.turns.holder(&command.approved.request().sender.device)
            && self.turns.running.get(&id).is_some_and(|turn| matches!(turn.phase, Phase::Reading(..)))
            && self.yielding_in(id).is_some_and(|yielding| yielding.is_outdated_by(command))
        {
            self.end_turn(id);
        }
    }

    /// Whether a command is still at a device that may outdate what a turn has read.
    pub(super) fn is_being_outdated(&mut self, id: TurnId) -> bool {
        let Some(yielding) = self.yielding_in(id) else { return false };
        let devices = self.turns.running.get(&id).map(|turn| &turn.devices);
        let mut lines = self
            .lines
            .values_mut()
            .filter(|line| devices.is_some_and(|held| held.contains(line.device_name())));
        lines.any(|line| line.has_command_in_flight(|command| yielding.is_outdated_by(command)))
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
        let Some(stopping) = Stopping::of(stop) else { return };
        self.turns.stops += 1;
        let entry = self.entries.get(&stop.approved.request().sender.device);
        stop.is_for_a_station = entry.is_some_and(|entry| entry.device.has_stations());
        self.supersede(host, stopping);

        let Some(id) = self.turns.holder(&stop.approved.request().sender.device) else { return };
        stop.overtakes = Some(id);
        stop.is_apart = self.is_apart(stop, id);
        // An HMI's own requests keep their order.
        let is_own = self.turns.running.get(&id).is_some_and(|turn| turn.hmi == stop.hmi());
        if !is_own && self.yielding_in(id).is_some_and(|yielding| yielding.awaits(stop)) {
            self.end_turn(id);
        }
    }

    /// Lets the queued stops among the jobs that `is_meant` picks withdraw what would undo them. Call it when jobs have
    /// been judged again, because a write can turn out to be a stop only then.
    pub(crate) fn supersede_again(&mut self, host: &mut dyn Host, is_meant: impl Fn(&Job) -> bool) {
        let jobs = self.lines.values().flat_map(|line| line.queue.jobs());
        for stopping in jobs.filter(|job| is_meant(job)).filter_map(Stopping::of).collect::<Vec<_>>() {
            self.supersede(host, stopping);
        }
    }

    /// Withdraws the other HMIs' earlier commands that would undo a stop. Whatever holds them back, it may pass them.
    fn supersede(&mut self, host: &mut dyn Host, stopping: Stopping) {
        const REASON: &str = "a waiting command is withdrawn, because a later stop writes the same address";
        let Stopping { device, ticket, points } = stopping;
        let unit = ticket.header.unit;
        if !self.entries.get(&device).is_some_and(|entry| entry.device.has_unit(unit)) {
            return;
        }
        self.sweep_device(&device, |job| {
            let approved = &job.approved;
            let would_undo =
                may_be_one(unit, job.ticket().header.unit) && points.is_undone_by(approved.account());
            if !would_undo || job.hmi() == ticket.hmi() || job.ticket().arrived > ticket.arrived {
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
