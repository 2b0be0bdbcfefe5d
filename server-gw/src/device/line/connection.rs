//! A line's connection: dialling it, hearing from it, and replacing it.

use std::time::Duration;

use protocols::Transport;
use shared::event::{Code, Event, Kind};
use shared::host::{Handle, Host, Input};

use super::pacing::RETRY;
use super::{Connection, Health, Line, Phase};
use crate::device::discipline::{Context, Discipline, Reset, Wire};
use crate::device::job::Report;
use crate::device::sending::time_to_connect;

/// A standby that closes a connection this soon, without a word, has refused it.
const PROMPT_CLOSE: Duration = Duration::from_secs(1);

impl Line {
    pub(in crate::device) fn handle(
        &mut self,
        host: &mut dyn Host,
        reports: &mut Vec<Report>,
        input: Input<'_>,
    ) {
        self.note_demand(host.now());
        match (&self.connection, input) {
            (&Connection::Dialing { handle, .. }, Input::Connected) => self.connected(host, reports, handle),
            (Connection::Dialing { .. }, Input::Ended(cause)) => self.unreachable(host, reports, cause),
            (Connection::Open(_), Input::Data(bytes)) => self.receive(host, reports, bytes),
            (Connection::Open(_), Input::Ended(cause)) => self.closed_by_device(host, reports, cause),
            _ => {}
        }
    }

    fn receive(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, bytes: &[u8]) {
        self.health = Health::Up;
        // An HMI with a connection of its own meets the device's close as it would on a cable.
        let may_cross_close = self.owner.is_none() && self.device.protocol.transport() == Transport::Tcp;
        let wait_for_close = if may_cross_close { self.pacing.wait_for_close } else { Duration::ZERO };
        let received = self.on_wire(host, reports, |discipline, context| {
            context.wire.last_byte = context.now;
            context.wire.not_before = context.wire.not_before.max(context.now + context.device.gap);
            let had_answered = context.wire.requests_answered > 0;
            discipline.receive(context, bytes)?;
            if !had_answered && context.wire.requests_answered == 1 {
                context.wire.not_before = context.wire.not_before.max(context.now + wait_for_close);
            }
            Ok(context.wire.requests_answered)
        });
        match received {
            Some(Ok(2..)) => self.pacing.stayed_open(),
            Some(Err(Reset)) => self.disconnect(host, reports),
            _ => {}
        }
    }

    fn closed_by_device(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, cause: &str) {
        let Connection::Open(wire) = &self.connection else { return };
        let now = host.now();
        let has_spoken = wire.last_message.is_some();
        let is_prompt = now < wire.opened + PROMPT_CLOSE;
        let has_answered = wire.requests_answered > 0;
        if wire.requests_answered == 1 && self.in_flight() > 0 {
            self.pacing.closed_after_reply(now.saturating_sub(wire.last_byte));
        }
        self.on_wire(host, reports, |discipline, context| report_loss(discipline, context, cause));
        if !has_spoken && self.in_flight() > 0 {
            self.addresses.count_silence(now);
            self.mark_mute();
        } else if !has_spoken && is_prompt {
            self.fail_over(host, "it closed the connection at once");
        }
        // On a cable the HMI would have seen this close, whatever it had asked.
        self.end_connection(host, reports, has_answered);
    }

    fn connected(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, handle: Handle) {
        let mut wire = Wire::new(handle, &self.device, host.now());
        wire.is_on_trial = self.pacing.closes_after_reply;
        self.connection = Connection::Open(Box::new(wire));
        self.down_since = None;
        self.is_probing = false;
        self.addresses.connected();
        self.on_wire(host, reports, |discipline, context| discipline.connected(context));
        if matches!(self.health, Health::Untried | Health::Down) {
            self.health = Health::Up;
            self.units.forgive();
            let reason = format!("connected to {}", self.addresses.name(&self.device));
            host.emit(Event::new(Kind::DeviceUp, Code::None, reason).device(&self.device.name));
        }
    }

    fn unreachable(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, cause: &str) {
        let reason = format!("cannot reach {}: {cause}", self.addresses.name(&self.device));
        let has_another = self.addresses.try_next(&self.device);
        if has_another && let Some(handle) = self.connection() {
            if self.health != Health::Down {
                self.announce_failover(host, &reason);
            }
            host.close(handle);
            self.connection = Connection::Resting { until: host.now() };
            return;
        }
        self.failures += 1;
        self.is_probing = false;
        self.last_failure.clone_from(&reason);
        if self.health != Health::Down {
            self.health = Health::Down;
            host.emit(Event::new(Kind::DeviceDown, Code::None, reason).device(&self.device.name));
        }
        self.refuse_all(reports);
        self.disconnect(host, reports);
    }

    /// Returns why the device is down, if this line has found it so.
    pub(in crate::device) fn cause_of_outage(&self) -> Option<String> {
        match self.health {
            Health::Down => Some(self.last_failure.clone()),
            Health::Mute => Some("it takes connections, and answers no request".to_owned()),
            Health::Untried | Health::Presumed | Health::Up => None,
        }
    }

    /// Sends the next connection to the next address, if there is one.
    fn fail_over(&mut self, host: &mut dyn Host, cause: &str) {
        if self.device.endpoints.len() > 1 {
            let reason = format!("leaving {}: {cause}", self.addresses.name(&self.device));
            self.addresses.advance(&self.device);
            self.announce_failover(host, &reason);
        } else {
            self.addresses.advance(&self.device);
        }
    }

    fn announce_failover(&self, host: &mut dyn Host, reason: &str) {
        let reason = format!("{reason}; trying {}", self.addresses.name(&self.device));
        host.emit(Event::new(Kind::Device, Code::Failover, reason).device(&self.device.name));
    }

    /// Notes that the device takes connections and says nothing.
    pub(super) fn mark_mute(&mut self) {
        self.health = Health::Mute;
        self.failures += 1;
    }

    /// Leaves an address that has been silent for too long.
    pub(super) fn leave_if_silent(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>) {
        if self.addresses.must_leave(&self.device) {
            self.fail_over(host, "it does not answer");
            self.disconnect(host, reports);
        }
    }

    /// Ends the connection of the gateway's own accord. An HMI that has only read has no login to lose by that.
    pub(super) fn disconnect(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>) {
        let may_hold_login = matches!(&self.connection, Connection::Open(wire) if wire.has_taken_command);
        self.end_connection(host, reports, may_hold_login);
    }

    /// Ends the connection. What was in flight may have been executed, so it is never sent again.
    fn end_connection(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>, concerns_owner: bool) {
        let now = host.now();
        self.on_wire(host, reports, |discipline, context| discipline.disconnected(context));
        let mut has_answered = false;
        let until = match &self.connection {
            Connection::Resting { .. } => return,
            Connection::Dialing { handle, .. } => {
                host.close(*handle);
                now + RETRY
            }
            Connection::Open(wire) => {
                // A request that was given up must not reach the device later from a send buffer.
                if wire.requests_given_up > 0 {
                    host.abort(wire.connection);
                } else {
                    host.close(wire.connection);
                }
                // A device that hangs up at once, again and again, must not make this a busy loop.
                has_answered = wire.last_message.is_some() && wire.requests_sent > 0;
                if has_answered { now } else { wire.opened + RETRY }
            }
        };
        self.connection = Connection::Resting { until };
        if !has_answered {
            self.pacing.fruitless();
        }
        self.tell_owner(reports, concerns_owner);
    }

    /// Reports to an HMI that the state which its own connection held is gone.
    fn tell_owner(&mut self, reports: &mut Vec<Report>, concerns_owner: bool) {
        let Some(owner) = self.owner else { return };
        if self.phase == Phase::Closed {
            return;
        }
        if self.device.protocol.dialect().is_stateful() {
            self.phase = Phase::StateLost;
            self.refuse_all(reports);
            reports.push(Report::StateLost(owner.channel));
        } else if concerns_owner && self.device.protocol.transport() == Transport::Tcp {
            self.refuse_all(reports);
            reports.push(Report::Disconnected(owner));
        }
    }

    /// Returns when the connection is next dialled, given up, or closed for being idle.
    pub(super) fn next_change(&self) -> Option<Duration> {
        let is_wanted = !self.queue.is_empty() || self.is_probing;
        let is_held_open = self.device.is_shared && !self.device.is_on_demand;
        match self.connection {
            Connection::Resting { .. } if !matches!(self.phase, Phase::Serving | Phase::OwnerLeft) => None,
            Connection::Resting { until } if is_wanted => Some(until),
            Connection::Resting { until } if is_held_open => Some(until + self.pacing.back_off),
            Connection::Dialing { until, .. } => Some(until),
            Connection::Open(_) if self.device.is_shared && !is_held_open && !self.is_busy() => {
                Some(self.pacing.idle_at())
            }
            Connection::Resting { .. } | Connection::Open(_) => None,
        }
    }

    /// Makes the change that `next_change` names, if its time has come.
    pub(super) fn change_if_due(&mut self, host: &mut dyn Host, reports: &mut Vec<Report>) {
        let now = host.now();
        if self.next_change().is_none_or(|time| time > now) {
            return;
        }
        match self.connection {
            Connection::Resting { .. } => {
                let Some(endpoint) = self.addresses.endpoint(&self.device) else { return };
                let handle = host.dial_tuned(endpoint, self.device.tuning);
                self.connection = Connection::Dialing { handle, until: now + time_to_connect(&self.device) };
                self.down_since.get_or_insert(now);
            }
            Connection::Dialing { .. } => self.unreachable(host, reports, "no answer"),
            Connection::Open(_) => self.disconnect(host, reports),
        }
    }
}

/// Reports a connection that ended during a request. Closing an idle one is a device's right.
fn report_loss(discipline: &mut dyn Discipline, context: &mut Context<'_>, cause: &str) {
    let cure = if discipline.in_flight() > 1 {
        "; if it cannot take several at once, set in_flight = 1"
    } else {
        ""
    };
    if let Some(flight) = discipline.flights().next() {
        context.warn(
            Code::Closed,
            format!("the connection ended during a request: {cause}{cure}"),
            Some(&flight.job),
        );
    }
}
