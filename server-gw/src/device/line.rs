//! A queue, and the connection that serves it through outages and changes of settings.

use std::sync::Arc;
use std::time::Duration;

use files::Name;
use protocols::Refusal;
use shared::event::{Event, Kind, Stage};
use shared::host::{Handle, Host, Input};
use shared::timers::earliest;

use super::channel::{Channel, Turn};
use super::queue::Queue;
use super::units::Units;
use super::{Job, Report, Sweeping};
use crate::config::Device;
use crate::request::Asker;

/// Lets a lost SYN be sent once more.
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// Well within the 2 s in which service must be back.
const RETRY: Duration = Duration::from_millis(250);
/// Long enough to bridge a reconnection, short enough to be a prompt refusal.
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(1);
/// How often waiting jobs are looked at. A job's deadline is checked exactly when it is to be sent.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

enum State {
    Resting { until: Duration },
    Dialing { connection: Handle, until: Duration },
    Open(Box<Channel>),
}

pub(super) struct Line {
    device: Arc<Device>,
    /// Takes over when nothing is in flight.
    next_device: Option<Arc<Device>>,
    owner: Option<Asker>,
    state: State,
    pub(super) queue: Queue,
    units: Units,
    next_sweep: Option<Duration>,
    down_since: Option<Duration>,
    /// What the last event said.
    reported_up: Option<bool>,
    /// The connection was reset for silence, and nothing has been heard since.
    is_mute: bool,
    owner_has_left: bool,
    /// It takes no more jobs, and ends with those in flight.
    is_closed: bool,
    /// The connection that held an HMI's state is gone, and no other may take its place.
    has_lost_state: bool,
    pub(super) awaits_clearance: bool,
}

impl Line {
    pub(super) fn new(device: Arc<Device>, owner: Option<Asker>) -> Self {
        Self {
            device,
            next_device: None,
            owner,
            state: State::Resting { until: Duration::ZERO },
            queue: Queue::default(),
            units: Units::default(),
            next_sweep: None,
            down_since: None,
            // An HMI's own connection coming up is no news.
            reported_up: owner.map(|_| true),
            is_mute: false,
            owner_has_left: false,
            is_closed: false,
            has_lost_state: false,
            awaits_clearance: false,
        }
    }

    pub(super) fn connection(&self) -> Option<Handle> {
        match &self.state {
            State::Resting { .. } => None,
            State::Dialing { connection, .. } => Some(*connection),
            State::Open(channel) => Some(channel.connection),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.reported_up == Some(true) && !self.is_mute
    }

    pub(super) fn in_flight(&self) -> usize {
        if let State::Open(channel) = &self.state { channel.in_flight() } else { 0 }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.is_closed && self.connection().is_none()
    }

    pub(super) fn reconfigure(&mut self, device: Arc<Device>) {
        self.next_device = (device != self.device).then_some(device);
    }

    pub(super) fn close(&mut self, reports: &mut Vec<Report>) {
        self.is_closed = true;
        self.refuse_all(reports);
    }

    /// An HMI has left. A request that a direct connection would have carried at once is still sent.
    pub(super) fn cancel(&mut self, reports: &mut Vec<Report>, asker: Asker, cleared: u64) {
        let is_free = self.in_flight() < self.device.in_flight;
        let is_connecting = self.owner.is_some() && matches!(self.state, State::Dialing { .. });
        let is_spared = |job: &Job| is_free && (is_connecting || job.is_held(cleared));
        reports.extend(
            self.queue.withdraw(asker, is_spared).into_iter().map(|job| job.refused(Refusal::Unreachable)),
        );
        self.owner_has_left = self.owner.is_some();
    }

    /// The device and the owner, once that has left and has nothing queued.
    pub(super) fn deserted_by(&self) -> Option<(&Name, Option<Asker>)> {
        (self.owner_has_left && self.queue.is_empty() && !self.is_closed)
            .then_some((&self.device.name, self.owner))
    }

    fn refuse_all(&mut self, reports: &mut Vec<Report>) {
        self.queue.sweep(reports, |_| Some((Refusal::Unreachable, None)));
    }

    pub(super) fn handle(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, input: Input<'_>) {
        let (now, device) = (host.now(), &*self.device);
        match (&mut self.state, input) {
            (&mut State::Dialing { connection, .. }, Input::Connected) => {
                self.state = State::Open(Box::new(Channel::new(connection, device, self.owner, now)));
                self.down_since = None;
                if self.reported_up.replace(true) != Some(true) {
                    self.units.forgive();
                    self.is_mute = false;
                    host.emit(
                        Event::new(Kind::DeviceUp, "", format!("connected to {}", device.endpoint))
                            .device(&device.name),
                    );
                }
            }
            (State::Dialing { .. }, Input::Ended(cause)) => self.unreachable(host, reports, cause),
            (State::Open(channel), Input::Data(bytes)) => {
                self.is_mute = false;
                if channel
                    .receive(&mut Turn { host, device, units: &mut self.units, reports, now }, bytes)
                    .is_err()
                {
                    self.disconnect(host, reports);
                }
            }
            (State::Open(channel), Input::Ended(cause)) => {
                if channel
                    .report_loss(&mut Turn { host, device, units: &mut self.units, reports, now }, cause)
                {
                    self.is_mute = true;
                }
                self.disconnect(host, reports);
            }
            _ => {}
        }
    }

    fn unreachable(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, cause: &str) {
        if self.reported_up.replace(false) != Some(false) {
            let reason = format!("cannot reach {}: {cause}", self.device.endpoint);
            host.emit(Event::new(Kind::DeviceDown, "", reason).device(&self.device.name));
        }
        self.refuse_all(reports);
        self.disconnect(host, reports);
    }

    /// What was in flight may have been executed, so it is never sent again.
    fn disconnect(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>) {
        let now = host.now();
        match std::mem::replace(&mut self.state, State::Resting { until: now + RETRY }) {
            State::Resting { .. } => return,
            State::Dialing { connection, .. } => host.close(connection),
            State::Open(channel) => {
                // A device that hangs up at once, again and again, must not make this a busy loop.
                let until = if channel.has_answered() { now } else { channel.opened + RETRY };
                self.state = State::Resting { until };
                channel.close(&mut Turn { host, device: &self.device, units: &mut self.units, reports, now });
            }
        }
        if let Some(owner) =
            self.owner.filter(|_| self.device.protocol.dialect().is_stateful() && !self.is_closed)
        {
            self.has_lost_state = true;
            self.refuse_all(reports);
            reports.push(Report::StateLost(owner.connection));
        }
    }

    /// Does all that is due, and says when more will be. Audit records up to `cleared` hold no job back.
    pub(super) fn settle(
        &mut self,
        host: &mut dyn Host,
        reports: &mut Vec<Report>,
        cleared: u64,
    ) -> Option<Duration> {
        let now = host.now();
        self.tend_connection(host, reports, now);
        if self.next_sweep.take_if(|due| *due <= now).is_some() {
            let down_since = self.down_since;
            self.queue.sweep(reports, |job| overdue(host, job, now, down_since));
        }
        self.pump(host, reports, now, cleared);
        self.next_sweep = (!self.queue.is_empty()).then(|| self.next_sweep.unwrap_or(now + SWEEP_INTERVAL));
        let next = match &self.state {
            State::Resting { until } => self.wants_connection().then_some(*until),
            State::Dialing { until, .. } => Some(*until),
            State::Open(channel) => channel.due(&self.device, now, !self.queue.is_empty()),
        };
        earliest([next, self.next_sweep])
    }

    fn wants_connection(&self) -> bool {
        !self.is_closed && !self.has_lost_state && (self.owner.is_none() || !self.queue.is_empty())
    }

    fn tend_connection(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, now: Duration) {
        if let State::Open(channel) = &mut self.state
            && channel
                .expire(&mut Turn { host, device: &self.device, units: &mut self.units, reports, now })
                .is_err()
        {
            self.is_mute |= channel.is_silent();
            self.disconnect(host, reports);
        }
        if self.in_flight() == 0 {
            let next = self.next_device.take();
            let is_elsewhere = |next: &Arc<Device>| {
                next.endpoint.to_string() != self.device.endpoint.to_string()
                    || next.protocol != self.device.protocol
            };
            let needs_new = |next: &Arc<Device>| {
                is_elsewhere(next) || next.protocol.is_serial_line() && next.endpoint != self.device.endpoint
            };
            if self.is_closed || next.as_ref().is_some_and(needs_new) {
                self.disconnect(host, reports);
                self.reported_up = self.owner.map(|_| true);
            }
            self.device = next.unwrap_or_else(|| self.device.clone());
        }
        match self.state {
            State::Resting { .. } if self.has_lost_state => self.refuse_all(reports),
            State::Resting { until } if until <= now && self.wants_connection() => {
                self.state = State::Dialing {
                    connection: host.dial(&self.device.endpoint),
                    until: now + CONNECT_TIME,
                };
                self.down_since.get_or_insert(now);
            }
            State::Dialing { until, .. } if until <= now => self.unreachable(host, reports, "no answer"),
            _ => {}
        }
    }

    fn pump(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, now: Duration, cleared: u64) {
        self.awaits_clearance = false;
        let (State::Open(channel), None) = (&mut self.state, &self.next_device) else { return };
        let turn = &mut Turn { host, device: &self.device, units: &mut self.units, reports, now };
        while !self.queue.is_empty() && channel.has_room(turn) {
            let is_ready = |job: &Job| {
                let is_held = job.is_held(cleared);
                self.awaits_clearance |= is_held;
                !is_held && channel.can_take(turn, job)
            };
            let Some(job) = self.queue.pop(is_ready) else { break };
            match overdue(turn.host, &job, now, None) {
                Some((why, stage)) => turn.reports.push(Report::NotSent(job, why, stage)),
                None => channel.send(turn, job),
            }
        }
        turn.host.flush(channel.connection);
    }
}

fn overdue(host: &mut dyn Host, job: &Job, now: Duration, down_since: Option<Duration>) -> Sweeping {
    let request = job.approved.request();
    if let Some(since) = down_since {
        let patience = since.max(request.ticket.arrived) + WAIT_FOR_CONNECTION;
        return (now >= patience.min(request.deadline)).then_some((Refusal::Unreachable, None));
    }
    (now >= request.deadline).then(|| {
        let reason = "the request's deadline passed in the queue: the device is slower than it is polled; see `in_flight` and the route's `timeout`";
        host.emit(job.approved.about(Event::alert(Stage::Expired, "queue", reason)));
        (Refusal::NoReply, Some(Stage::Expired))
    })
}
