//! Every check between the wire and a device, in order.
//!
//! Each check returns a value that the next one needs, and a device takes only an [`Approved`],
//! which nothing outside this file can make.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use policy::{Admitted, Coarse, Denial, Denied, Granted, Origin, Policy, WriteRates};
use protocols::{Account, Embedded, Level, LevelChoice, Malformed, Refusal, Variant};
use shared::channel::Channel;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::{CONTROL_PID, Evidence, Fault, Header, Tid};
use shared::link::Link;
use shared::provenance::Provenance;

use crate::config::Device;
use crate::request::{ChannelId, Credential, Sender, Ticket};

/// All that the checks go by.
pub(crate) struct Checks<'a> {
    pub(crate) policy: &'a Policy,
    pub(crate) devices: &'a BTreeMap<Name, Arc<Device>>,
    pub(crate) rates: &'a mut WriteRates,
    pub(crate) now: Duration,
}

/// What an open channel's requests are judged as.
pub(crate) struct Binding {
    pub(crate) id: ChannelId,
    pub(crate) sender: Arc<Sender>,
    pub(crate) choice: LevelChoice,
}

/// A frame that has passed the link's own checks.
pub(crate) enum Checked {
    /// A control frame, with its contents.
    Control(Tid, Vec<u8>),
    /// A request, with the signed frame for the audit log.
    Request(Decision, Option<Evidence>),
}

/// What the whitelist says of a request.
pub(crate) type Decision = Result<Box<Approved>, Box<Refused>>;

/// A request from an authenticated sender, not yet judged.
pub(crate) struct Request {
    pub(crate) ticket: Ticket,
    pub(crate) sender: Arc<Sender>,
    pub(crate) choice: LevelChoice,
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
    pub(crate) fn next_frame<'b>(
        &mut self,
        link: &mut Link,
        origin: Origin,
        binding_of: impl Fn(Channel) -> Option<&'b Binding>,
    ) -> Result<Option<(Channel, Checked)>, Fault> {
        let Some(synced) = link.next_frame(self.now)? else { return Ok(None) };
        let verified = link.verify(synced)?;
        let header = verified.header();
        let channel = link.channel_of(header);
        if header.pid == CONTROL_PID {
            return Ok(Some((channel, Checked::Control(header.tid, verified.open()?.into_pdu()))));
        }
        let Some(Binding { id, sender, choice }) = binding_of(channel) else {
            verified.open()?;
            return Err(Fault::Unexpected("its channel is not open"));
        };
        let coarse = coarse(self.policy, sender, *choice, origin, header);
        // A refused frame is opened too. Only the seal vouches for an unsigned frame's header, and
        // nobody may be blamed for a header that was altered on its way.
        let opened = verified.open()?;
        let (header, provenance, pdu) = Provenance::detach(header, opened.pdu())?;
        if header.pid != channel.pid(sender.protocol.dialect().pid()) || header.tid == Tid::NONE {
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
        let ticket = Ticket { channel: *id, header, signed, number: 0, arrived: self.now };
        let request =
            Request { ticket, sender: sender.clone(), choice: *choice, origin, provenance, deadline, pdu };
        let decision = self.decide(request, coarse, parsed, link.explains_delay(self.now));
        Ok(Some((channel, Checked::Request(decision, Some(evidence)))))
    }

    /// Checks a request of a Modbus/TCP Security client, where TLS stands in for sync, signature and seal.
    pub(crate) fn certified(&mut self, request: Request) -> Decision {
        let sender = request.sender.clone();
        let header = request.ticket.header;
        let parsed = self.parse(&sender, header, &request.pdu);
        let coarse = coarse(self.policy, &sender, request.choice, request.origin, header);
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
        coarse: Result<Admitted<'_>, Denied>,
        parsed: Result<Account, Malformed>,
        is_delay_explained: bool,
    ) -> Decision {
        let coarse = coarse.map_err(|denied| request.denied(&denied, parsed.as_ref().ok()))?;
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
            .fine(coarse, &request, &account, None)
            .map_err(|denied| request.denied(&denied, Some(&account)))?;
        Ok(Box::new(Approved { request, account, embedded, granted }))
    }

    /// Judges a request, and all that a station could find inside the frame that the device is sent.
    ///
    /// `counted_in` is the role whose cap on writes the request has already been counted towards.
    fn fine(
        &mut self,
        admitted: Admitted<'_>,
        request: &Request,
        account: &Account,
        counted_in: Option<&Name>,
    ) -> Result<(Granted, Vec<Embedded>), Denied> {
        let device = self.devices.get(&request.sender.device);
        let unit = request.ticket.header.unit;
        let embedded = device.map(|device| device.embedded(unit, &request.pdu, account.is_pure_read()));
        let embedded = embedded.unwrap_or_default();
        let granted = admitted.fine(|coarse: Coarse<'_>| {
            let is_counted = counted_in == Some(&coarse.role().name);
            let meter = if is_counted { None } else { Some((&mut *self.rates, self.now)) };
            let coarse = match device {
                Some(device) => coarse.on_variant(device.variant()),
                None => coarse,
            };
            coarse.fine_with(account, &embedded, |unit| device?.policy_unit(unit), meter)
        })?;
        Ok((granted, embedded))
    }
}

/// Checks whether the whitelist would let a request through again, its rate apart.
pub(crate) fn would_allow(
    policy: &Policy,
    sender: &Sender,
    choice: LevelChoice,
    origin: Origin,
    header: Header,
    account: &Account,
) -> Result<(), Denied> {
    coarse(policy, sender, choice, origin, header)?
        .fine(|coarse| coarse.fine_with(account, &[], Some, None))
        .map(drop)
}

fn coarse<'a>(
    policy: &'a Policy,
    sender: &'a Sender,
    choice: LevelChoice,
    origin: Origin,
    header: Header,
) -> Result<Admitted<'a>, Denied> {
    let Sender { identity, device, .. } = sender;
    match &identity.credential {
        Credential::Key { .. } => {
            let levels = policy.levels_for(&identity.name, choice, header.level);
            policy.admit(&identity.name, &levels, origin, device, header.unit)
        }
        Credential::Certificate { role, .. } => {
            let acting = role.as_ref().ok_or(Denial::NoRole).and_then(|role| policy.assume(role));
            let coarse = acting.and_then(|acting| acting.coarse(device, header.unit));
            coarse.map(Admitted::from).map_err(|denial| Denied { level: header.level, denial })
        }
    }
}

impl Approved {
    /// Returns the role that allows the request.
    pub(crate) fn role(&self) -> &Name {
        self.granted.role()
    }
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
        let counted_in = if self.is_waived() { None } else { Some(self.granted.role()) };
        let Request { sender, choice, origin, ticket, .. } = &self.request;
        if checks.parse(sender, ticket.header, &self.request.pdu).as_ref() != Ok(&self.account) {
            let event =
                Event::new(Kind::Device, Code::Changed, "new settings give a queued request another meaning");
            return Err(self.request.refused(Refusal::Unreachable, event, Some(&self.account)));
        }
        let judged = coarse(checks.policy, sender, *choice, *origin, ticket.header)
            .and_then(|coarse| checks.fine(coarse, &self.request, &self.account, counted_in));
        let (granted, embedded) =
            judged.map_err(|denied| self.request.denied(&denied, Some(&self.account)))?;
        self.granted = granted;
        self.embedded = embedded;
        Ok(())
    }

    /// Adds to an event which request it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        self.request.about(event, self.granted.level(), Some(&self.account))
    }
}

impl Request {
    fn about(&self, event: Event, level: Level, account: Option<&Account>) -> Event {
        let event = self.sender.about(event).level(level).unit(self.ticket.header.unit);
        let hmi = self.provenance.and_then(|provenance| provenance.hmi);
        let event = Event { hmi: hmi.map(|hmi| hmi.to_string()), ..event };
        match (account, self.sender.protocol.dialect().claimed_function(&self.pdu)) {
            (Some(account), _) => event.request(account),
            (None, Some(function)) => event.function(function),
            (None, None) => event,
        }
    }

    fn refused(&self, why: Refusal, alert: Event, account: Option<&Account>) -> Box<Refused> {
        Box::new(Refused {
            ticket: self.ticket,
            why,
            alert: self.about(alert, self.ticket.header.level, account),
        })
    }

    fn denied(&self, Denied { level, denial }: &Denied, account: Option<&Account>) -> Box<Refused> {
        let alert = self.about(alert(denial), *level, account);
        Box::new(Refused { ticket: self.ticket, why: Refusal::Denied, alert })
    }
}

pub(crate) fn alert(denial: &Denial) -> Event {
    Event::alert(if denial.is_coarse() { Stage::Coarse } else { Stage::Fine }, denial.code(), denial)
}
