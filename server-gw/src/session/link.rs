//! The server's end of a link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use files::Name;
use policy::Origin;
use protocols::{Level, Protocol, Refusal, Transport, UnitId};
use shared::advisory::Advisory;
use shared::control::Control;
use shared::conversation::Answer;
use shared::event::{Code, Event, Kind, Stage};
use shared::facts::Facts;
use shared::frame::{Direction, Header, Tid};
use shared::handshake::{Accepted, Agreed, Greeting, HandshakeError, Offer, Welcome};
use shared::host::{Handle, Host, Input};
use shared::link::{Ending, Link, LinkSetup};
use shared::patience::Patience;
use shared::signer::Signer;
use shared::status::DeviceState;

use super::Session;
use super::subscriptions::Subscriptions;
use crate::checks::Checked;
use crate::config::Settings;
use crate::device::Devices;
use crate::dispatch::{Delivery, Dispatch};
use crate::lobby::Arrival;
use crate::request::{Credential, HmiId, Sender};

/// A busy link need not look for every request, and an idle one looks at each keep-alive.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct LinkSession {
    connection: Handle,
    link: Link,
    sender: Arc<Sender>,
    levels: Vec<Level>,
    offer: Offer,
    /// As the client was told them.
    facts: Option<Facts>,
    device_state: DeviceState,
    next_look: Duration,
    subscriptions: Subscriptions,
    outstanding: usize,
    /// The HMI's own transaction id for the next request, if the client has told.
    next_id: u16,
    /// Set when the client has been told to retire the link.
    open_until: Option<Duration>,
}

impl LinkSession {
    /// Answers the client's hello. `no_room` says why there is no room for it, if there is none.
    pub(crate) fn open(
        host: &mut dyn Host,
        settings: &Settings,
        arrival: Arrival,
        no_room: impl FnOnce(&Sender) -> Option<Event>,
    ) -> Result<Self, Box<Event>> {
        let Arrival { connection, mut agreed, .. } = arrival;
        let session = Self::accept(host, settings, connection, arrival.peer, &agreed);
        let session = session.and_then(|session| match no_room(&session.sender) {
            Some(event) => Err(session.sender.about(event).into()),
            None => Ok(session),
        });
        let hello = match &session {
            Ok(session) => {
                let welcome =
                    Welcome { mode: settings.sign, clock: host.now(), levels: session.levels.clone() };
                let mut accepted = Accepted::default();
                accepted.patience = session.offer.patience;
                accepted.facts = session.facts.clone();
                accepted.takes_batches = session.offer.takes_batches;
                accepted.takes_origin = session.offer.tells_origin;
                [welcome.encode(), accepted.encode()].concat()
            }
            Err(event) => Welcome::refusal(&event.reason),
        };
        agreed.send_hello(host, connection, &hello);
        session
    }

    fn accept(
        host: &mut dyn Host,
        settings: &Settings,
        connection: Handle,
        peer: SocketAddr,
        agreed: &Agreed,
    ) -> Result<Self, Box<Event>> {
        // The settings may have changed since the handshake began.
        let unknown = || {
            settings
                .whitelist
                .explain(&HandshakeError::UnknownKey(keys::PublicKey::fingerprint_of(agreed.peer_key())))
        };
        let (name, peer_key) = settings.whitelist.owner(agreed.peer_key()).ok_or_else(unknown)?.clone();
        let failed = |error| Event::from(&error).client(&name);
        let (Greeting { pid, lineage, device }, extensions) =
            Greeting::split(&agreed.hello).map_err(failed)?;
        let offer = Offer::decode(extensions);
        let refuse = |reason: String| {
            Event::alert(Stage::Handshake, Code::Device, reason).client(&name).device(&device)
        };
        let config =
            settings.devices.get(&device).ok_or_else(|| refuse(format!("there is no device {device}")))?;
        let protocol = Protocol::from_pid(pid).filter(|protocol| config.speaks(*protocol));
        let protocol = protocol.ok_or_else(|| {
            refuse(format!("a route to device {device} needs protocol = \"{}\"", config.protocol.hmi_side()))
        })?;
        let (to_server, to_client) = agreed.chains().map_err(failed)?;
        let credential =
            Credential::Key { client: peer_key.fingerprint(), server: settings.key.public().fingerprint() };
        let setup = LinkSetup {
            sends: Direction::ToClient,
            own_key: settings.key.clone(),
            peer_key,
            device: device.to_string(),
            mode: settings.sign,
            to_server,
            to_client,
        };
        let mut link = Link::new(connection, setup, host.now());
        link.set_patience(host, offer.patience.unwrap_or(Patience::USUAL));
        link.take_batches(offer.takes_batches);
        link.receive(&agreed.rest);
        let levels = levels(settings, &name);
        let origin = origin(host, settings, &name, peer);
        let misplaced =
            settings.whitelist.policy.client(&name).and_then(|client| client.check_origin(origin).err());
        let sender =
            Arc::new(Sender { name, peer, device, protocol, credential, lineage: Some(lineage), misplaced });
        let facts = facts(settings, &sender, &offer);
        if facts.is_none() && (config.variant.takes_any_length || config.variant.wide().len() > 0) {
            let reason = "the client gateway is too old to learn `wide` and `relax`, and will drop replies of another size; upgrade it";
            host.emit(sender.about(Event::new(Kind::Warning, Code::OldClient, reason)));
        }
        Ok(Self {
            connection,
            link,
            sender,
            levels,
            offer,
            facts,
            device_state: DeviceState::Unknown,
            next_look: Duration::ZERO,
            subscriptions: Subscriptions::default(),
            outstanding: 0,
            next_id: 0,
            open_until: None,
        })
    }
}

fn origin(host: &mut dyn Host, settings: &Settings, client: &Name, peer: SocketAddr) -> Origin {
    let address = peer.ip();
    let needs_mac = settings.whitelist.policy.client(client).is_some_and(|client| client.macs.is_some());
    let mac = if needs_mac { host.neighbour(address).and_then(|mac| mac.parse().ok()) } else { None };
    Origin { address, mac }
}

fn levels(settings: &Settings, client: &Name) -> Vec<Level> {
    settings
        .whitelist
        .policy
        .client(client)
        .map(|client| client.roles.keys().copied().collect())
        .unwrap_or_default()
}

fn facts(settings: &Settings, sender: &Sender, offer: &Offer) -> Option<Facts> {
    let policy = &settings.whitelist.policy;
    let device = settings.devices.get(&sender.device)?;
    let mut facts = Facts::default();
    facts.variant = device.variant.clone();
    facts.is_per_hmi = !device.is_shared && device.protocol.transport() == Transport::Tcp;
    facts.keeps_ids = device.keeps_ids;
    facts.takes_probes = true;
    for (level, role) in policy.client(&sender.name)?.roles.iter().filter(|_| offer.wants_units) {
        let role = policy.role(role)?;
        let is_reached =
            |unit: &UnitId| role.reaches(&device.name, *unit) && device.wire_unit(*unit).is_some();
        facts.units.insert(*level, (0..=u8::MAX).map(UnitId).filter(is_reached).collect());
    }
    if offer.wants_facts { Some(facts) } else { None }
}

impl Session for LinkSession {
    fn sender(&self) -> &Sender {
        &self.sender
    }

    fn outstanding(&self) -> usize {
        self.outstanding
    }

    fn receive(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        input: Input<'_>,
    ) -> Result<(), Ending> {
        match input {
            Input::Data(bytes) => self.link.receive(bytes),
            Input::Done(_) => {
                self.link.collect_signatures();
                for reply in self.link.take_unsigned() {
                    if reply.tid == Tid::NONE {
                        return Err(Ending::Other("what the device sent could not be signed".to_owned()));
                    }
                    self.link.send_control(reply.tid, host.now(), Control::Outcome(Some(Refusal::NoReply)));
                }
                return Ok(());
            }
            Input::Ended(cause) => return Err(self.link.lost(cause)),
            Input::Accepted { .. } | Input::Connected => {}
        }
        let now = host.now();
        let origin = origin(host, &dispatch.settings, &self.sender.name, self.sender.peer);
        let is_closed = self.open_until.is_some_and(|until| now >= until);
        while let Some(checked) =
            dispatch.checks(now).next_frame(&mut self.link, self.connection, &self.sender, origin)?
        {
            match checked {
                Checked::Control(tid, Control::Cancel) => {
                    dispatch.devices.cancel(
                        host,
                        &self.sender.device,
                        HmiId { connection: self.connection, hmi: tid.hmi() },
                    );
                }
                Checked::Advisory(tid, Advisory::GivenUp) => {
                    let hmi = HmiId { connection: self.connection, hmi: tid.hmi() };
                    dispatch
                        .devices
                        .give_up(host, &self.sender.device, hmi, |ticket| ticket.header.tid == tid);
                }
                Checked::Advisory(_, Advisory::TransactionId(id)) => self.next_id = id,
                Checked::Advisory(_, Advisory::Probe) => dispatch.devices.probe(&self.sender.device),
                Checked::Control(..) | Checked::Advisory(..) => {}
                Checked::Request(Ok(late), _) if is_closed => {
                    self.link.send_control(
                        late.request().ticket.header.tid,
                        now,
                        Control::Outcome(Some(Refusal::Unreachable)),
                    );
                }
                Checked::Request(decision, evidence) => {
                    if let Ok(approved) = &decision {
                        self.subscriptions.note(approved);
                    }
                    dispatch.submit(
                        host,
                        decision,
                        evidence,
                        std::mem::take(&mut self.next_id),
                        self.outstanding,
                    );
                    self.outstanding += 1;
                }
            }
        }
        Ok(())
    }

    fn deliver(&mut self, host: &mut dyn Host, delivery: Delivery) {
        let now = host.now();
        match delivery {
            Delivery::Answer(ticket, answer) => {
                self.outstanding -= 1;
                match answer {
                    Answer::Reply(pdu) => self.link.send(ticket.header, now, &pdu, ticket.signed),
                    Answer::Refused(why) => {
                        self.link.send_control(ticket.header.tid, now, Control::Outcome(Some(why)))
                    }
                    Answer::Silence => self.link.send_control(ticket.header.tid, now, Control::Outcome(None)),
                }
            }
            Delivery::Unsolicited(pdu) => {
                self.link.send(
                    Header { pid: self.sender.protocol.dialect().pid(), ..Header::default() },
                    now,
                    &pdu,
                    true,
                );
            }
            Delivery::Disconnected { hmi } => {
                self.link.send_advisory(Tid::new(hmi, 0), now, Advisory::Disconnected)
            }
            Delivery::StateLost => {
                self.wind_down(now);
                // A later request would start a device connection that lacks the HMI's state.
                self.open_until = Some(now);
            }
        }
    }

    fn tell_device_state(&mut self, now: Duration, devices: &Devices) {
        if !self.offer.wants_state || now < self.next_look {
            return;
        }
        self.next_look = now + LOOK_INTERVAL;
        let state = devices.state(&self.sender.device);
        if std::mem::replace(&mut self.device_state, state) != state {
            self.link.send_control(Tid::NONE, now, Control::Device(state.as_flag()));
        }
    }

    fn poll(
        &mut self,
        host: &mut dyn Host,
        signer: &mut Signer,
        nothing_else_to_do: bool,
    ) -> Result<Option<Duration>, Ending> {
        let now = host.now();
        let next = self.link.tend(now, now)?;
        self.link.flush_to(host, signer, nothing_else_to_do && self.link.backlog() <= 1)?;
        match self.open_until {
            Some(until) if until > now => Ok(Some(next.min(until))),
            Some(_) if self.outstanding + self.link.backlog() == 0 => {
                Err(Ending::Other("the link is retired".to_owned()))
            }
            _ => Ok(Some(next)),
        }
    }

    fn review(&mut self, host: &mut dyn Host, settings: &Settings) -> Result<(), String> {
        let Sender { name, peer, device, protocol, .. } = &*self.sender;
        if settings.whitelist.owner(self.link.peer_key().spki()).is_none_or(|(owner, _)| owner != name) {
            return Err("the client's key is no longer in the policy".to_owned());
        }
        self.subscriptions.review(
            &settings.whitelist.policy,
            &self.sender,
            origin(host, settings, name, *peer),
        )?;
        let is_as_agreed = self.link.own_key() == settings.key.public()
            && self.link.mode() == settings.sign
            && self.levels == levels(settings, name)
            && self.facts == facts(settings, &self.sender, &self.offer)
            && settings.devices.get(device).is_some_and(|device| device.speaks(*protocol));
        if !is_as_agreed {
            self.wind_down(host.now());
        }
        Ok(())
    }

    fn wind_down(&mut self, now: Duration) {
        if self.open_until.is_none() {
            self.open_until = Some(now + self.link.patience().grace());
            self.link.send_control(Tid::NONE, now, Control::Retire);
        }
    }
}
