//! A queue, and the connection that serves it through outages and changes of settings.

mod connection;
mod pacing;

use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::Refusal;
use shared::conversation::SHORTEST_PATIENCE;
use shared::host::{Handle, Host};
use shared::status::DeviceState;
use shared::timers::earliest;

use self::pacing::Pacing;
use super::addresses::{Addresses, Failover};
use super::discipline::{self, Context, Discipline, Reset, Unfinished, Wire};
use super::job::{Dropped, Gate, Job, Report};
use super::queue::Queue;
use super::sending::{Awaited, Outage, cut_short, overdue, report_long_wait, send_queued};
use super::units::Units;
use crate::config::Device;
use crate::request::{HmiId, Ticket};

/// A request that was given up after this long in the queue may have been lost to the queue.
const COSTLY_WAIT: Duration = Duration::from_millis(50);
/// How often waiting jobs are looked at. A job's deadline is checked exactly when it is to be sent.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// The state of a line's connection.
enum Connection {
    Resting { until: Duration },
    Dialing { handle: Handle, until: Duration },
    Open(Box<Wire>),
}

/// Whether a line still takes jobs.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// It takes jobs.
    Serving,
    /// Its HMI has left, so it ends when its queue is empty.
    OwnerLeft,
    /// The connection that held an HMI's state is gone, and no other may take its place.
    StateLost,
    /// It takes no more jobs, and ends with those in flight.
    Closed,
}

/// What a line has found out about its device.
#[derive(Clone, Copy, PartialEq)]
enum Health {
    /// It has not connected yet.
    Untried,
    /// The device has not spoken yet, and a connection to it is no news.
    Presumed,
    Up,
    /// It takes connections and says nothing.
    Mute,
    Down,
}

/// When a line has work again.
pub(super) struct Wakeup {
    pub(super) at: Option<Duration>,
    pub(super) awaited: Awaited,
}

/// A queue of jobs for one device, and the connection that carries them.
pub(super) struct Line {
    device: Arc<Device>,
    /// New settings, which take over when nothing is in flight.
    next_device: Option<Arc<Device>>,
    /// The HMI that has the line to itself, if one has.
    owner: Option<HmiId>,
    pub(super) addresses: Addresses,
    connection: Connection,
    discipline: Box<dyn Discipline>,
    phase: Phase,
    health: Health,
    /// Why the latest attempt to connect failed.
    last_failure: String,
    /// How often the device was found unreachable or silent.
    pub(super) failures: u64,
    pub(super) queue: Queue,
    units: Units,
    next_sweep: Option<Duration>,
    down_since: Option<Duration>,
    pacing: Pacing,
    /// Whether it dials once though nobody asks, to find out whether the device is back.
    is_probing: bool,
    /// Whether an HMI has given up a request that may still be in flight.
    has_given_up_flights: bool,
    unfinished: Option<Unfinished>,
}

/// Returns the health that a line starts with. An HMI's own connection coming up is no news.
fn first_health(owner: Option<HmiId>) -> Health {
    if owner.is_some() { Health::Presumed } else { Health::Untried }
}

impl Line {
    pub(super) fn new(
        device: Arc<Device>,
        owner: Option<HmiId>,
        start: Duration,
        addresses: Addresses,
    ) -> Self {
        Self {
            discipline: discipline::for_device(&device, owner),
            device,
            next_device: None,
            owner,
            addresses,
            connection: Connection::Resting { until: start },
            phase: Phase::Serving,
            health: first_health(owner),
            last_failure: String::new(),
            failures: 0,
            queue: Queue::default(),
            units: Units::default(),
            next_sweep: None,
            down_since: None,
            pacing: Pacing::default(),
            is_probing: false,
            has_given_up_flights: false,
            unfinished: None,
        }
    }

    pub(super) fn device_name(&self) -> &Name {
        &self.device.name
    }

    pub(super) fn owner(&self) -> Option<HmiId> {
        self.owner
    }

    pub(super) fn connection(&self) -> Option<Handle> {
        match &self.connection {
            Connection::Resting { .. } => None,
            Connection::Dialing { handle, .. } => Some(*handle),
            Connection::Open(wire) => Some(wire.connection),
        }
    }

    pub(super) fn state(&self) -> DeviceState {
        match self.health {
            Health::Untried | Health::Presumed => DeviceState::Unknown,
            Health::Up => DeviceState::Up,
            Health::Mute | Health::Down => DeviceState::Down,
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.discipline.in_flight()
    }

    /// Whether a command that `is_meant` picks is at the device.
    pub(super) fn has_command_in_flight(&mut self, is_meant: impl Fn(&Job) -> bool) -> bool {
        self.discipline.flights().any(|flight| !flight.job.is_read() && is_meant(&flight.job))
    }

    /// Whether the device is away, and the line dials it whether or not anyone asks.
    pub(super) fn is_known_down(&self) -> bool {
        let dials_by_itself = self.device.is_shared && !self.device.is_on_demand;
        dials_by_itself && self.health == Health::Down && !matches!(self.connection, Connection::Open(_))
    }

    pub(super) fn is_finished(&self) -> bool {
        self.phase == Phase::Closed && self.connection().is_none()
    }

    /// Whether its owner has left and has nothing queued, or it was made only for a probe that has ended.
    pub(super) fn is_deserted(&self) -> bool {
        match self.phase {
            Phase::OwnerLeft => self.queue.is_empty(),
            Phase::Serving => self.owner.is_none() && !self.device.is_shared && !self.is_probing,
            Phase::StateLost | Phase::Closed => false,
        }
    }

    fn is_busy(&self) -> bool {
        !self.queue.is_empty() || self.in_flight() > 0
    }

    fn note_demand(&mut self, now: Duration) {
        if self.is_busy() {
            self.pacing.busy(now);
        }
    }

    /// Finds out whether a device that was down is back, without sending it a request.
    pub(super) fn probe(&mut self) {
        self.is_probing = !matches!(self.connection, Connection::Open(_));
        self.health = match self.health {
            // Only a request can tell, so HMIs must be let in.
            Health::Mute => Health::Presumed,
            Health::Untried if !self.device.is_shared => Health::Down,
            health => health,
        };
    }

    pub(super) fn reconfigure(&mut self, device: Arc<Device>) {
        self.next_device = if device == self.device { None } else { Some(device) };
    }

    pub(super) fn close(&mut self, reports: &mut Vec<Report>) {
        self.phase = Phase::Closed;
        self.refuse_all(reports);
    }

    /// Notes that an HMI no longer waits for the requests that `is_meant` picks.
    ///
    /// A queued read is withdrawn. A queued command is still sent, as a cable would have carried it.
    pub(super) fn give_up(
        &mut self,
        host: &mut dyn Host,
        reports: &mut Vec<Report>,
        hmi: HmiId,
        is_meant: impl Fn(&Ticket) -> bool,
    ) {
        let now = host.now();
        // This is the longest stay in the queue among those requests, from its arrival until it left.
        let mut longest_stay = now..now;
        let mut mark = |job: &mut Job, dequeued: Duration| {
            if job.hmi() != hmi || !is_meant(job.ticket()) {
                return false;
            }
            let arrived = job.ticket().arrived;
            job.hmi_waited.get_or_insert(now.saturating_sub(arrived));
            if dequeued.saturating_sub(arrived) > longest_stay.end - longest_stay.start {
                longest_stay = arrived..dequeued;
            }
            true
        };
        self.has_given_up_flights = true;
        for flight in self.discipline.flights() {
            let sent = flight.sent;
            for job in flight.jobs_mut() {
                mark(job, sent);
            }
        }
        for job in self.queue.extract(hmi, |job| mark(job, now) && job.is_read()) {
            reports.push(Report::NotSent(job, Dropped::EXPIRED));
        }
        self.on_wire(host, reports, |_, context| {
            let waited = context.time_queued(longest_stay);
            if waited >= COSTLY_WAIT {
                report_long_wait(context, waited);
            }
        });
    }

    /// Withdraws the requests of an HMI that has left. One that a direct connection would have carried at once is
    /// still sent.
    pub(super) fn cancel(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, hmi: HmiId, gate: Gate) {
        let now = host.now();
        if self.owner.is_none() {
            // An HMI that leaves sooner after a request never meant to wait for it.
            self.give_up(host, reports, hmi, |ticket| now >= ticket.arrived + SHORTEST_PATIENCE);
            for flight in self.discipline.flights().filter(|flight| flight.job.hmi() == hmi) {
                flight.hmi_left_at = Some(now);
            }
        }
        let is_free = self.in_flight() < self.device.in_flight;
        let is_ready = matches!(&self.connection, Connection::Open(wire) if now >= wire.opened + self.device.connect_delay);
        let is_connecting = (self.owner.is_some() || self.device.is_on_demand) && !is_ready;
        let is_guarded = |job: &mut Job| job.approved.needs().is_some() || job.approved.has_state();
        let withdrawn = if gate.turn.is_some() || self.queue.next_of(hmi).is_some_and(is_guarded) {
            // Only a process rule has kept these from the device, so they stay if the HMI never meant to wait.
            self.queue.extract(hmi, |job| job.is_read() || now >= job.ticket().arrived + SHORTEST_PATIENCE)
        } else {
            self.queue.withdraw(hmi, |job| is_free && (is_connecting || job.is_held(gate.cleared)))
        };
        reports.extend(withdrawn.into_iter().map(|job| job.refused(Refusal::Unreachable)));
        if self.owner.is_some() && self.phase == Phase::Serving {
            self.phase = Phase::OwnerLeft;
        }
    }

    fn refuse_all(&mut self, reports: &mut Vec<Report>) {
        self.queue.sweep(reports, |_| Some(Dropped::UNREACHABLE));
    }

    /// Runs `action` if the connection is open.
    fn on_wire<T>(
        &mut self,
        host: &mut dyn Host,
        reports: &mut Vec<Report>,
        action: impl FnOnce(&mut dyn Discipline, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let Connection::Open(wire) = &mut self.connection else { return None };
        let now = host.now();
        let Self { device, units, addresses, queue, unfinished, .. } = self;
        let context = &mut Context { host, device, wire, units, addresses, queue, unfinished, reports, now };
        Some(action(&mut *self.discipline, context))
    }

    /// Does all that is due.
    pub(super) fn poll(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, gate: Gate) -> Wakeup {
        let now = host.now();
        self.note_demand(now);
        self.handle_timeouts(host, reports);
        if self.in_flight() == 0 {
            self.leave_if_silent(host, reports);
            self.apply_changes(host, reports);
        }
        if self.phase == Phase::StateLost {
            self.refuse_all(reports);
        }
        self.change_if_due(host, reports);
        if self.next_sweep.is_some_and(|due| due <= now) {
            self.next_sweep = None;
            let outage = self.down_since.map(|since| Outage::new(&self.device, since));
            self.queue.sweep(reports, |job| overdue(host, job, now, outage));
        }
        let wakeup = self.send(host, reports, gate);
        if self.queue.is_empty() {
            self.next_sweep = None;
        } else {
            self.next_sweep.get_or_insert(now + SWEEP_INTERVAL);
        }
        Wakeup { at: earliest([wakeup.at, self.next_change(), self.next_sweep]), ..wakeup }
    }

    fn handle_timeouts(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>) {
        let silences = self.addresses.failover.silences;
        let handled = self.on_wire(host, reports, |discipline, context| {
            discipline.handle_timeout(context)?;
            if context.wire.holds_stale_command { Err(Reset) } else { Ok(()) }
        });
        if self.addresses.failover.silences > silences {
            self.mark_mute();
        }
        if let Some(Err(Reset)) = handled {
            self.disconnect(host, reports);
        }
    }

    /// Sends what may be sent, and says when the open connection has work again.
    fn send(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, gate: Gate) -> Wakeup {
        let may_send = self.next_device.is_none() && !self.addresses.holds_requests(&self.device);
        self.has_given_up_flights &= self.is_busy();
        let may_cut_short = self.has_given_up_flights;
        let wakeup = self.on_wire(host, reports, |discipline, context| {
            let awaited = if may_send { send_queued(discipline, context, gate) } else { Awaited::default() };
            context.host.flush(context.wire.connection);
            let is_blocked = !context.queue.is_empty();
            if may_cut_short {
                cut_short(discipline, context);
            }
            let is_pausing = is_blocked && context.wire.not_before > context.now;
            let pause = if is_pausing { Some(context.wire.not_before) } else { None };
            Wakeup { at: earliest([discipline.next_timeout(context), pause]), awaited }
        });
        wakeup.unwrap_or(Wakeup { at: None, awaited: Awaited::default() })
    }

    /// Closes the line, or puts new settings in force. Nothing may be in flight.
    fn apply_changes(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>) {
        if self.phase == Phase::Closed {
            return self.disconnect(host, reports);
        }
        let Some(next) = self.next_device.take() else { return };
        let position = self.addresses.endpoint(&self.device).and_then(|endpoint| next.position_of(endpoint));
        self.addresses = Addresses::new(Failover::starting_at(position.unwrap_or_default()));
        if position.is_none() || !next.is_wired_like(&self.device) {
            self.disconnect(host, reports);
            self.health = first_health(self.owner);
            self.pacing = Pacing::default();
        }
        if next.protocol.discipline() != self.device.protocol.discipline()
            || next.match_by != self.device.match_by
        {
            self.discipline = discipline::for_device(&next, self.owner);
        }
        self.device = next;
    }
}
