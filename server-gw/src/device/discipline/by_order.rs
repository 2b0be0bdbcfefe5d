//! A connection to a device that does not repeat ids. The next reply is taken for the answer, so
//! whenever one might be outstanding the connection is replaced.

use std::time::Duration;

use protocols::{Tag, UnitId};

use super::Discipline;
use super::context::{Context, Reset};
use super::flight::Flight;
use crate::checks::Sendable;
use crate::device::job::Job;

/// The discipline that takes the next reply for the answer.
#[derive(Default)]
pub(super) struct ByOrder {
    flight: Option<Flight>,
    last_serial: u16,
}

impl Discipline for ByOrder {
    fn flights(&mut self) -> Box<dyn Iterator<Item = &mut Flight> + '_> {
        Box::new(self.flight.iter_mut())
    }

    fn in_flight(&self) -> usize {
        self.flight.iter().len()
    }

    fn has_room(&self, _: &Context<'_>) -> bool {
        self.flight.is_none()
    }

    fn send(&mut self, context: &mut Context<'_>, unit: UnitId, job: Job, _: Sendable) -> Option<Job> {
        self.last_serial = self.last_serial.checked_add(1).unwrap_or(1);
        let id = if context.device.keeps_ids { job.transaction_id } else { self.last_serial };
        let tag = Tag(id.into());
        if context.device.is_bridge && context.may_be_broadcast(unit, &job) {
            context.send_unanswered(tag, unit, job);
        } else {
            self.flight = Some(context.launch(tag, unit, job));
        }
        None
    }

    fn receive(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Result<(), Reset> {
        context.wire.decoder.push(bytes);
        while let Some(reply) = context.next_message()? {
            let Some(flight) = self.flight.take() else {
                context.warn_of_stray_reply();
                return Err(Reset);
            };
            if !context.accepts(&flight, &reply) {
                context.give_up(flight);
                return Err(Reset);
            }
            let more_follows = context.device.protocol.dialect().is_provisional(&reply.pdu);
            context.answer(flight, reply.pdu);
            if more_follows {
                return Err(Reset);
            }
        }
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), Reset> {
        if let Some(flight) = self.flight.take_if(|flight| flight.deadline <= context.now) {
            context.time_out(flight);
            return Err(Reset);
        }
        if self.flight.is_none() && context.wire.decoder.is_mid_message() {
            return Err(context.warn_of_piece());
        }
        Ok(())
    }

    fn next_timeout(&self, _: &Context<'_>) -> Option<Duration> {
        self.flight.as_ref().map(|flight| flight.deadline)
    }

    fn disconnected(&mut self, context: &mut Context<'_>) {
        if let Some(flight) = self.flight.take() {
            context.give_up(flight);
        }
    }
}
