//! Every check between the wire and a device, in order.
//!
//! Each check returns a value that the next one needs, and a device takes only an [`Approved`],
//! which nothing outside this file can make.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use policy::{Coarse, Denial, Granted, Origin, Policy, WriteRates};
use protocols::{Account, Embedded, Malformed, Refusal, Variant};
use shared::advisory::Advisory;
use shared::control::Control;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::{CONTROL_PID, Evidence, Fault, Header, Tid};
use shared::host::Handle;
use shared::link::Link;
use shared::provenance::Provenance;

use crate::config::Device;
use crate::request::{Credential, Sender, Ticket};

/// All that the checks go by.
pub(crate) struct Checks<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) devices: &'a BTreeMap<Name, Arc<Device>>,
    pub(crate) rates: &'a mut WriteRates,
    pub(crate) now: Duration,
}

/// A frame that has passed the link's own checks.
pub(crate) enum Checked {
    Control(Tid, Control),
    Advisory(Tid, Advisory),
    /// A request, with the signed frame for the audit log.
    Request(Decision, Option<Evidence>),
}

/// What the whitelist says of a request.
pub(crate) type Decision = Result<Box<Approved>, Box<Refused>>;

/// A request from an authenticated sender, not yet judged.
pub(crate) struct Request {
    pub(crate) ticket: Ticket,
    pub(crate) sender: Arc<Sender>,
    pub(crate) origin: Origin,
    pub(crate) provenance: Option<Provenance>,
    pub(crate) deadline: Duration,
    pub(crate) pdu: Vec<u8>,
}

/// A request that has passed every check.
pub(crate) struct Approved {
    request: Request,
    account: Account,
    embedded: Vec<Embedded>,
    granted: Granted,
}

/// A request that has failed a check.
pub(crate) struct Refused {
    pub(crate) ticket: Ticket,
    pub(crate) why: Refusal,
    pub(crate) alert: Event,
}

impl Checks<'_> {
    /// Checks the link's next frame, if it is whole. A fault ends the link.
    pub(crate) fn next_frame(
        &mut self,
        link: &mut Link,
        connection: Handle,
        sender: &Arc<Sender>,
        origin: Origin,
    ) -> Result<Option<Checked>, Fault> {
        let Some(synced) = link.next_frame(self.now)? else { return Ok(None) };
        let verified = link.verify(synced)?;
        let header = verified.header();
        if header.pid == CONTROL_PID {
            let opened = verified.open()?;
            return Ok(Some(match Advisory::decode(opened.pdu()) {
                Some(advisory) => Checked::Advisory(header.tid, advisory),
                None => Checked::Control(header.tid, Control::decode(opened.pdu())),
            }));
        }
        let coarse = coarse(self.policy, sender, origin, header);
        // A refused frame is opened too. Only the seal vouches for an unsigned frame's header, and
        // nobody may be blamed for a header that was altered on its way.
        let opened = verified.open()?;
        let dialect = sender.protocol.dialect();
        let (header, provenance, pdu) = Provenance::detach(header, opened.pdu())?;
        if header.pid != dialect.pid() || header.tid == Tid::NONE {
            return Err(Fault::Unexpected("its PID is not the link's, or its TID is 0"));
        }
        let signed = opened.is_signed();
        let deadline = opened.time();
        let parsed = self.parse(sender, header, pdu);
        if !signed && !parsed.as_ref().is_ok_and(Account::is_pure_read) {
            return Err(Fault::Unsigned);
        }
        let before_pdu = opened.pdu().len() - pdu.len();
        let (mut pdu, evidence) = opened.into_parts();
        pdu.drain(..before_pdu);
        let ticket = Ticket { connection, header, signed, number: 0, arrived: self.now };
        let request = Request { ticket, sender: sender.clone(), origin, provenance, deadline, pdu };
        let decision = self.decide(request, coarse, parsed, link.explains_delay(self.now));
        Ok(Some(Checked::Request(decision, Some(evidence))))
    }

    /// Checks a request of a Modbus/TCP Security client, where TLS stands in for sync, signature and seal.
    pub(crate) fn certified(&mut self, request: Request) -> Decision {
        let sender = request.sender.clone();
        let header = request.ticket.header;
        let parsed = self.parse(&sender, header, &request.pdu);
        let coarse = coarse(self.policy, &sender, request.origin, header);
        self.decide(request, coarse, parsed, false)
    }

    fn parse(&self, sender: &Sender, header: Header, pdu: &[u8]) -> Result<Account, Malformed> {
        let strict = Variant::STRICT;
        let variant = self.devices.get(&sender.device).map_or(&strict, |device| &device.variant);
        sender.protocol.dialect().parse(variant, header.unit, pdu)
    }

    fn decide(
        &mut self,
        request: Request,
        coarse: Result<Coarse<'_>, Denial>,
        parsed: Result<Account, Malformed>,
        is_delay_explained: bool,
    ) -> Decision {
        let coarse = coarse.map_err(|denial| request.denied(&denial, parsed.as_ref().ok()))?;
        if self.now >= request.deadline {
            let alert = Event::alert(
                Stage::Expired,
                Code::Late,
                "the request arrived past its deadline: it was held back, or the network is too slow for the route's `timeout`",
            );
            // Nobody gains by holding a read back.
            let is_innocent = is_delay_explained || parsed.as_ref().is_ok_and(Account::is_pure_read);
            let event = if is_innocent { Event { event: Kind::Warning, ..alert } } else { alert };
            return Err(request.refused(Refusal::NoReply, event, parsed.as_ref().ok()));
        }
        let account = parsed.map_err(|malformed| {
            let device = self.devices.get(&request.sender.device);
            let cure = device.and_then(|device| device.missing_setting(&request.pdu, None));
            let cure = cure.map(|cure| format!("; if the device takes it, set {cure}")).unwrap_or_default();
            let alert = Event::alert(
                Stage::Fine,
                Code::Malformed,
                format!("the request is malformed: {malformed}{cure}"),
            );
            request.refused(Refusal::Malformed, alert, None)
        })?;
        let (granted, embedded) = self
            .fine(coarse, &request, &account, true)
            .map_err(|denial| request.denied(&denial, Some(&account)))?;
        Ok(Box::new(Approved { request, account, embedded, granted }))
    }

    /// Judges a request, and all that a station could find inside the frame that the device is sent.
    fn fine(
        &mut self,
        coarse: Coarse<'_>,
        request: &Request,
        account: &Account,
        is_metered: bool,
    ) -> Result<(Granted, Vec<Embedded>), Denial> {
        let device = self.devices.get(&request.sender.device);
        let unit = request.ticket.header.unit;
        let embedded = device.map(|device| device.embedded(unit, &request.pdu, account.is_pure_read()));
        let embedded = embedded.unwrap_or_default();
        let meter = if is_metered { Some((&mut *self.rates, self.now)) } else { None };
        let coarse = match device {
            Some(device) => coarse.on_variant(device.variant()),
            None => coarse,
        };
        let granted = coarse.fine_with(account, &embedded, |unit| device?.policy_unit(unit), meter)?;
        Ok((granted, embedded))
    }
}

/// Checks whether the whitelist would let a request through again, its rate apart.
pub(crate) fn would_allow(
    policy: &Policy,
    sender: &Sender,
    origin: Origin,
    header: Header,
    account: &Account,
) -> Result<(), Denial> {
    coarse(policy, sender, origin, header)?.fine_with(account, &[], Some, None).map(drop)
}

fn coarse<'a>(
    policy: &'a Policy,
    sender: &'a Sender,
    origin: Origin,
    header: Header,
) -> Result<Coarse<'a>, Denial> {
    let acting = match &sender.credential {
        Credential::Key { .. } => policy.identify(&sender.name, header.level, origin)?,
        Credential::Certificate { role, .. } => policy.assume(role.as_ref().ok_or(Denial::NoRole)?)?,
    };
    acting.coarse(&sender.device, header.unit)
}

impl Approved {
    pub(crate) fn request(&self) -> &Request {
        &self.request
    }

    pub(crate) fn account(&self) -> &Account {
        &self.account
    }

    pub(crate) fn embedded(&self) -> &[Embedded] {
        &self.embedded
    }

    /// Returns the alert for a refusal that monitor mode set aside, if it did.
    pub(crate) fn waiver(&self) -> Option<Event> {
        self.granted.waived().map(|denial| Event { forwarded: true, ..self.about(alert(denial)) })
    }

    pub(crate) fn is_waived(&self) -> bool {
        self.granted.waived().is_some()
    }

    /// Judges a queued request by a new policy.
    pub(crate) fn check_again(&mut self, checks: &mut Checks<'_>) -> Result<(), Box<Refused>> {
        // What monitor mode let through has not been counted towards the cap on writes.
        let is_metered = self.is_waived();
        let Request { sender, origin, ticket, .. } = &self.request;
        if checks.parse(sender, ticket.header, &self.request.pdu).as_ref() != Ok(&self.account) {
            let event =
                Event::new(Kind::Device, Code::Changed, "new settings give a queued request another meaning");
            return Err(self.request.refused(Refusal::Unreachable, event, Some(&self.account)));
        }
        let judged = coarse(checks.policy, sender, *origin, ticket.header)
            .and_then(|coarse| checks.fine(coarse, &self.request, &self.account, is_metered));
        let (granted, embedded) =
            judged.map_err(|denial| self.request.denied(&denial, Some(&self.account)))?;
        self.granted = granted;
        self.embedded = embedded;
        Ok(())
    }

    /// Adds to an event which request it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        self.request.about(event, Some(&self.account))
    }
}

impl Request {
    fn about(&self, event: Event, account: Option<&Account>) -> Event {
        let event = self.sender.about(event).level(self.ticket.header.level).unit(self.ticket.header.unit);
        let hmi = self.provenance.and_then(|provenance| provenance.hmi);
        let event = Event { hmi: hmi.map(|hmi| hmi.to_string()), ..event };
        match (account, self.sender.protocol.dialect().claimed_function(&self.pdu)) {
            (Some(account), _) => event.request(account),
            (None, Some(function)) => event.function(function),
            (None, None) => event,
        }
    }

    fn refused(&self, why: Refusal, alert: Event, account: Option<&Account>) -> Box<Refused> {
        Box::new(Refused { ticket: self.ticket, why, alert: self.about(alert, account) })
    }

    fn denied(&self, denial: &Denial, account: Option<&Account>) -> Box<Refused> {
        self.refused(Refusal::Denied, alert(denial), account)
    }
}

pub(crate) fn alert(denial: &Denial) -> Event {
    Event::alert(if denial.is_coarse() { Stage::Coarse } else { Stage::Fine }, denial.code(), denial)
}
