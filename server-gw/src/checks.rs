//! Every check between the wire and a device, in order.
//!
//! Each check returns a value that the next one needs, and a device takes only an [`Approved`],
//! which nothing outside this file can make. It is sent only with a [`Sendable`], which a command
//! that needs the plant's state gets from the last check.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use policy::{Admitted, Coarse, Denial, Denied, Need, Origin, Policy, State, Verdict, WriteRates};
use protocols::{Access, Account, Embedded, Function, LevelChoice, Malformed, Protocol, Refusal, Variant};
use shared::channel::Channel;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::{CONTROL_PID, Evidence, Fault, Header, Tid};
use shared::link::Link;
use shared::provenance::Provenance;

use crate::alerts::alert;
use crate::config::Device;
use crate::device::Block;
use crate::request::{ChannelId, Credential, HmiId, Sender, Ticket};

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

/// A request that has passed every check, but maybe for the last one.
pub(crate) struct Approved {
    request: Request,
    account: Account,
    embedded: Vec<Embedded>,
    /// The whitelist's verdict. The gateway's own reads need none.
    verdict: Option<Verdict>,
    /// What was read for the last check, if the verdict rests on that.
    state: Option<State>,
}

/// Proof that a request needs no further check.
pub(crate) struct Sendable(());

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
        let (verdict, embedded) = self
            .fine(coarse, &request, &account, &State::default(), self.now)
            .map_err(|denied| request.denied(&denied, Some(&account)))?;
        Ok(Box::new(Approved { request, account, embedded, verdict: Some(verdict), state: None }))
    }

    /// Judges a request, and all that a station could find inside the frame that the device is sent.
    ///
    /// It counts towards the caps at `time`.
    fn fine(
        &mut self,
        admitted: Admitted<'_>,
        request: &Request,
        account: &Account,
        state: &State,
        time: Duration,
    ) -> Result<(Verdict, Vec<Embedded>), Denied> {
        let device = self.devices.get(&request.sender.device);
        let unit = request.ticket.header.unit;
        let embedded = device.map(|device| device.embedded(unit, &request.pdu, account.is_pure_read()));
        let embedded = embedded.unwrap_or_default();
        let verdict = admitted.fine(|coarse: Coarse<'_>| {
            let meter = Some((&mut *self.rates, time));
            let coarse = match device {
                Some(device) => coarse.on_variant(device.variant()),
                None => coarse,
            };
            coarse.judge(account, &embedded, |unit| device?.policy_unit(unit), state, meter)
        })?;
        Ok((verdict, embedded))
    }
}

/// Checks whether the whitelist would let a read through again.
pub(crate) fn would_allow(
    policy: &Policy,
    sender: &Sender,
    choice: LevelChoice,
    origin: Origin,
    header: Header,
    account: &Account,
) -> Result<(), Denied> {
    coarse(policy, sender, choice, origin, header)?
        .fine(|coarse| coarse.judge(account, &[], Some, &State::default(), None))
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
            coarse
                .map(Admitted::from)
                .map_err(|denial| Denied { level: header.level, objection: denial.into() })
        }
    }
}

impl Approved {
    fn granted(&self) -> Option<&policy::Granted> {
        match &self.verdict {
            Some(Verdict::Granted(granted)) => Some(granted),
            Some(Verdict::Pending(_)) | None => None,
        }
    }

    /// Returns the role that allows the request, once one does.
    pub(crate) fn role(&self) -> Option<&Name> {
        self.granted().map(policy::Granted::role)
    }

    /// Returns what must be read for the last check, if that is still to come.
    pub(crate) fn needs(&self) -> Option<&BTreeSet<Need>> {
        match &self.verdict {
            Some(Verdict::Pending(pending)) => Some(&pending.needs),
            Some(Verdict::Granted(_)) | None => None,
        }
    }

    /// Returns the proof that sending needs, unless the last check is still to come.
    pub(crate) fn sendable(&self) -> Option<Sendable> {
        if self.needs().is_none() { Some(Sendable(())) } else { None }
    }

    /// Returns what was read for the last check.
    pub(crate) fn state(&self) -> Option<&State> {
        self.state.as_ref()
    }

    pub(crate) fn has_state(&self) -> bool {
        self.state.is_some()
    }

    /// Whether a limit's `writing` leaves the command out, as it does a stop.
    pub(crate) fn is_stop(&self) -> bool {
        self.granted().is_some_and(policy::Granted::is_left_out)
    }

    /// Returns what it stops, if it is a stop.
    pub(crate) fn stop(&self) -> Option<policy::Stop> {
        self.granted()?.stop()
    }

    /// Makes the gateway's own read of a block that this command needs.
    pub(crate) fn state_read(&self, block: &Block, now: Duration) -> Box<Self> {
        let Request { ticket, sender, choice, origin, deadline, .. } = &self.request;
        let header = Header { unit: block.unit, tid: Tid::NONE, ..ticket.header };
        let ticket = Ticket { channel: HmiId::GATEWAY.channel, header, arrived: now, ..*ticket };
        let sender = Sender {
            identity: sender.identity.clone(),
            device: block.device.clone(),
            protocol: Protocol::Modbus,
        };
        let pdu = block.pdu();
        let function = Function::modbus(pdu.first().copied().unwrap_or_default());
        let account = Account {
            function,
            accesses: vec![Access::read(block.region)],
            complete: true,
            destination: None,
        };
        let request = Request {
            ticket,
            sender: Arc::new(sender),
            choice: *choice,
            origin: *origin,
            provenance: None,
            deadline: *deadline,
            pdu,
        };
        Box::new(Self { request, account, embedded: Vec::new(), verdict: None, state: None })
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
        let objection = self.granted()?.waived_objection()?;
        Some(Event { forwarded: true, ..self.about(alert(objection)) })
    }

    pub(crate) fn is_waived(&self) -> bool {
        self.granted().is_some_and(|granted| granted.waived_objection().is_some())
    }

    /// Judges a queued request again: by a new policy, or as the last check, with the `state` that it needs.
    pub(crate) fn check_again(
        &mut self,
        checks: &mut Checks<'_>,
        state: Option<State>,
    ) -> Result<(), Box<Refused>> {
        if self.verdict.is_none() {
            return Ok(());
        }
        let state = state.or(self.state.take());
        // A request counts once, and at the time that it first passed. So only a tighter cap can refuse it now.
        let counted_at = match &mut self.verdict {
            Some(Verdict::Granted(granted)) => checks.rates.take_back(granted),
            Some(Verdict::Pending(_)) | None => None,
        };
        let time = counted_at.unwrap_or(checks.now);
        let Request { sender, choice, origin, ticket, .. } = &self.request;
        if checks.parse(sender, ticket.header, &self.request.pdu).as_ref() != Ok(&self.account) {
            let event =
                Event::new(Kind::Device, Code::Changed, "new settings give a queued request another meaning");
            return Err(self.request.refused(Refusal::Unreachable, event, Some(&self.account)));
        }
        let nothing = State::default();
        let known = state.as_ref().unwrap_or(&nothing);
        let judged = coarse(checks.policy, sender, *choice, *origin, ticket.header)
            .and_then(|coarse| checks.fine(coarse, &self.request, &self.account, known, time));
        let (verdict, embedded) =
            judged.map_err(|denied| self.request.denied(&denied, Some(&self.account)))?;
        // Where more is needed, all of it is read anew.
        self.state = if matches!(verdict, Verdict::Granted(_)) { state } else { None };
        self.verdict = Some(verdict);
        self.embedded = embedded;
        Ok(())
    }

    /// Adds to an event which request it is about.
    pub(crate) fn about(&self, event: Event) -> Event {
        let level = match &self.verdict {
            Some(Verdict::Granted(granted)) => granted.level(),
            Some(Verdict::Pending(pending)) => pending.level,
            None => self.request.ticket.header.level,
        };
        self.request.about(event, level, Some(&self.account))
    }
}
