//! An uplink's channel: opening it, the frames that come on it, and its end.

use std::time::Duration;

use protocols::LevelChoice;
use shared::channel::Channel;
use shared::event::{Code, Event, Kind};
use shared::facts::Facts;
use shared::frame::{Fault, Opened, Tid};
use shared::handshake::HandshakeError;
use shared::host::Host;

use super::exchange::{Context, Exchange};
use super::{State, Totals, Uplink};
use crate::established::Established;
use crate::hmi::Presence;

/// A refused channel is asked for again after this. A reload of either gateway ends the pause.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(300);
/// A channel for which there was no room is asked for again after this.
const RETRY_AT_LIMIT: Duration = Duration::from_secs(1);

impl Uplink {
    /// Asks for a channel, if the uplink needs one and the link can give it.
    pub(super) fn ask_for_channel(&mut self, host: &mut dyn Host, totals: &mut Totals, up: &mut Established) {
        let is_due = matches!(self.state, State::Waiting { not_before } if not_before <= host.now());
        if !is_due
            || self.transfer.is_some()
            || self.is_deserted()
            || up.is_retiring
            || !up.link.has_channels()
        {
            return;
        }
        match up.open_channel(self.id, self.route.purpose(), self.route.level) {
            Some(channel) => self.state = State::Opening(channel),
            None => {
                let reason = format!("the limit of {} channels on one link is reached", Channel::MAX);
                self.refusal = Some(reason.clone());
                host.emit(up.about(self.route.about(Event::new(Kind::Limit, Code::Links, reason))));
                self.state = State::Waiting { not_before: host.now() + RETRY_AT_LIMIT };
                self.note_outage(host.now(), totals);
            }
        }
    }

    /// Takes a channel's facts. The first open it, and later ones tell of other units.
    pub(crate) fn take_facts(
        &mut self,
        host: &mut dyn Host,
        up: &Established,
        channel: Channel,
        facts: Facts,
    ) {
        if let State::Open(exchange) = &mut self.state {
            exchange.facts = facts;
            return self.configure_hmis(Some(up));
        }
        self.state = State::Open(Box::new(Exchange::new(channel, facts)));
        self.down_since = None;
        self.is_spare = false;
        self.refusal = None;
        self.configure_hmis(Some(up));
        self.hmis.pending.extend(self.hmis.all.keys());
        let route = &self.route;
        host.emit(up.about(route.about(Event::new(
            Kind::LinkUp,
            Code::None,
            format!("route {} is served", route.listen),
        ))));
        let is_narrowed = self.reachable.as_ref().is_some_and(|units| units.len() <= u8::MAX.into());
        if route.serial_port.is_some() && route.units.is_none() && !is_narrowed {
            let reason = format!(
                "route {} takes requests for every unit; if its line has other stations, set `units`",
                route.listen
            );
            host.emit(route.about(Event::new(Kind::Warning, Code::Units, reason)));
        }
        self.warn_of_old_server(host, up);
    }

    pub(super) fn warn_of_old_server(&self, host: &mut dyn Host, up: &Established) {
        if self.route.level == LevelChoice::Any && !up.link.has_channels() {
            let reason = format!(
                "the server gateway is too old for level = \"any\", so route {} acts as with \"highest\"; upgrade it",
                self.route.listen
            );
            host.emit(up.about(self.route.about(Event::new(Kind::Warning, Code::OldServer, reason))));
        }
    }

    /// Notes that the server has refused the channel, or has ended it of its own accord.
    pub(crate) fn take_refusal(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        up: &mut Established,
        reason: String,
    ) {
        let error = HandshakeError::Refused(reason);
        let pause = if error.needs_new_settings() { RETRY_AFTER_REFUSAL } else { RETRY_AT_LIMIT };
        host.emit(up.about(self.route.about(Event::from(&error))));
        self.lose_channel(host, totals, up, &error.to_string(), false);
        self.refusal = Some(error.to_string());
        self.state = State::Waiting { not_before: host.now() + pause };
    }

    /// Takes a frame of its channel that has passed the link's checks.
    pub(crate) fn take_frame(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        up: &mut Established,
        frame: Opened,
    ) -> Result<(), Fault> {
        let State::Open(exchange) = &mut self.state else {
            return Err(Fault::Unexpected("its channel is not open"));
        };
        exchange.take(&mut Context { host, totals, route: &self.route, up }, &mut self.hmis, frame)
    }

    /// Refuses a request that was never sent, because the token did not sign it.
    pub(crate) fn refuse_unsigned(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        up: &mut Established,
        tid: Tid,
    ) {
        if let State::Open(exchange) = &mut self.state {
            exchange.refuse_unsigned(
                &mut Context { host, totals, route: &self.route, up },
                &mut self.hmis,
                tid,
            );
        }
    }

    /// Has its channel finish its requests, and then close.
    pub(crate) fn retire(&mut self, up: &mut Established) {
        match &mut self.state {
            State::Waiting { .. } => {}
            State::Opening(channel) => {
                up.close_channel(*channel);
                self.state = State::Waiting { not_before: Duration::ZERO };
            }
            State::Open(exchange) => exchange.is_retiring = true,
        }
    }

    /// Closes its channel now.
    pub(crate) fn close_channel(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        up: &mut Established,
        cause: &str,
    ) {
        if let Some(channel) = self.channel() {
            up.close_channel(channel);
            self.lose_channel(host, totals, up, cause, true);
        }
    }

    /// Notes that its channel has ended. What was on it may have been executed, so it is never sent again.
    ///
    /// If the end `is_orderly`, requests wait for the next channel as they do at the start.
    pub(crate) fn lose_channel(
        &mut self,
        host: &mut dyn Host,
        totals: &mut Totals,
        up: &mut Established,
        cause: &str,
        is_orderly: bool,
    ) {
        let now = host.now();
        if !is_orderly {
            self.down_since.get_or_insert(now);
            self.hmis.pending.extend(self.hmis.all.keys());
        }
        let State::Open(exchange) =
            std::mem::replace(&mut self.state, State::Waiting { not_before: Duration::ZERO })
        else {
            return;
        };
        if !self.is_finished() {
            host.emit(up.about(self.route.about(Event::new(Kind::LinkDown, Code::None, cause))));
        }
        if exchange.outstanding() > 0 {
            self.unsettled_until = now + self.route.timeout;
        }
        up.outstanding -= exchange.outstanding();
        totals.outstanding -= exchange.outstanding();
        self.give_up_all(now, totals, |sent| sent);
        for hmi in self.hmis.all.values_mut() {
            // The device connection went with the channel, and the HMI's state with it.
            if hmi.known_to_server && self.route.protocol.dialect().is_stateful() {
                hmi.presence = Presence::Leaving;
            } else if hmi.known_to_server && exchange.facts.is_per_hmi {
                hmi.follow_device();
            }
            hmi.known_to_server = false;
        }
    }
}
