//! A connection that holds one HMI's state. The HMI's own ids pair replies with requests, and what
//! answers nothing is passed on to it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocols::{Message, Tag, UnitId};

use super::Discipline;
use super::context::{Context, Reset};
use super::flight::Flight;
use crate::checks::Sendable;
use crate::device::job::{Job, Report};
use crate::request::HmiId;

/// The discipline of S7 and FINS/TCP.
pub(super) struct OwnConnection {
    owner: Option<HmiId>,
    flights: BTreeMap<Tag, Flight>,
    /// The tags whose reply may still come. The HMI may use them again, so after the first nothing is sent, and the
    /// connection ends.
    abandoned: BTreeSet<Tag>,
}

fn tag_of(context: &Context<'_>, unit: UnitId, job: &Job) -> Option<Tag> {
    context.wire.decoder.codec.reply_tag(0, unit, job.pdu())
}

impl OwnConnection {
    pub(super) fn new(owner: Option<HmiId>) -> Self {
        Self { owner, flights: BTreeMap::new(), abandoned: BTreeSet::new() }
    }

    fn take(&mut self, context: &mut Context<'_>, reply: Message) {
        match (self.flights.remove(&reply.tag), self.owner) {
            (Some(flight), _) if context.accepts(&flight, &reply) => context.answer(flight, reply.pdu),
            (Some(flight), _) => {
                self.abandoned.insert(reply.tag);
                context.give_up(flight);
            }
            (None, _) if self.abandoned.contains(&reply.tag) => context.warn_of_late_reply(reply.unit),
            (None, Some(owner)) => context.reports.push(Report::Unsolicited(owner.channel, reply.pdu)),
            (None, None) => context.warn_of_stray_reply(),
        }
    }
}

impl Discipline for OwnConnection {
    fn flights(&mut self) -> Box<dyn Iterator<Item = &mut Flight> + '_> {
        Box::new(self.flights.values_mut())
    }

    fn in_flight(&self) -> usize {
        self.flights.len()
    }

    fn has_room(&self, context: &Context<'_>) -> bool {
        self.flights.len() < context.device.in_flight && self.abandoned.is_empty()
    }

    /// Holds back a second request with an id until the first has ended.
    fn holds_back(&self, context: &Context<'_>, unit: UnitId, job: &Job) -> bool {
        tag_of(context, unit, job).is_some_and(|tag| self.flights.contains_key(&tag))
    }

    fn send(&mut self, context: &mut Context<'_>, unit: UnitId, job: Job, _: Sendable) -> Option<Job> {
        match tag_of(context, unit, &job) {
            Some(tag) => {
                self.flights.insert(tag, context.launch(tag, unit, job));
            }
            None => context.send_unanswered(Tag::default(), unit, job),
        }
        None
    }

    fn receive(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Result<(), Reset> {
        context.wire.decoder.push(bytes);
        while let Some(reply) = context.next_message()? {
            self.take(context, reply);
        }
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), Reset> {
        let now = context.now;
        for (tag, flight) in self.flights.extract_if(.., |_, flight| flight.deadline <= now) {
            self.abandoned.insert(tag);
            context.time_out(flight);
        }
        if !self.flights.is_empty() {
            return Ok(());
        }
        if self.next_timeout(context).is_some_and(|time| time <= now) {
            return Err(context.warn_of_piece());
        }
        if self.abandoned.is_empty() { Ok(()) } else { Err(Reset) }
    }

    fn next_timeout(&self, context: &Context<'_>) -> Option<Duration> {
        self.flights.values().map(|flight| flight.deadline).min().or(context.piece_deadline())
    }

    fn disconnected(&mut self, context: &mut Context<'_>) {
        for flight in std::mem::take(&mut self.flights).into_values() {
            context.give_up(flight);
        }
    }
}
