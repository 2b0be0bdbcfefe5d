//! The events that tell of a request, and of its refusal.

use policy::{Denied, Objection};
use protocols::{Account, Level, Refusal};
use shared::event::{Event, Stage};

use crate::checks::{Refused, Request};

impl Request {
    pub(crate) fn about(&self, event: Event, level: Level, account: Option<&Account>) -> Event {
        let event = self.sender.about(event).level(level).unit(self.ticket.header.unit);
        let hmi = self.provenance.and_then(|provenance| provenance.hmi);
        let event = Event { hmi: hmi.map(|hmi| hmi.to_string()), ..event };
        match (account, self.sender.protocol.dialect().claimed_function(&self.pdu)) {
            (Some(account), _) => event.request(account),
            (None, Some(function)) => event.function(function),
            (None, None) => event,
        }
    }

    pub(crate) fn refused(&self, why: Refusal, alert: Event, account: Option<&Account>) -> Box<Refused> {
        Box::new(Refused {
            ticket: self.ticket,
            why,
            alert: self.about(alert, self.ticket.header.level, account),
        })
    }

    pub(crate) fn denied(
        &self,
        Denied { level, objection }: &Denied,
        account: Option<&Account>,
    ) -> Box<Refused> {
        let alert = self.about(alert(objection), *level, account);
        let why = if objection.is_unreadable() { Refusal::Unreachable } else { Refusal::Denied };
        Box::new(Refused { ticket: self.ticket, why, alert })
    }
}

pub(crate) fn alert(objection: &Objection) -> Event {
    let stage = if objection.denial().is_coarse() { Stage::Coarse } else { Stage::Fine };
    Event::alert(stage, objection.code(), objection)
}
