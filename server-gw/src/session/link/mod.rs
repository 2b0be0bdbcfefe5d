//! The server's end of a link.

mod channel;
mod frames;
mod hello;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use files::Name;
use policy::Origin;
use protocols::{Level, Refusal};
use shared::advisory::Advisory;
use shared::channel::Channel;
use shared::control::Control;
use shared::conversation::Answer;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::{Header, Tid};
use shared::handshake::Offer;
use shared::host::{Handle, Host, Input};
use shared::link::{Ending, Link};
use shared::patience::Patience;
use shared::signal::{Signal, SiteNews, short_reason};
use shared::signer::Signer;

use self::channel::ChannelEnd;
use super::{OpenChannel, Session};
use crate::checks::Checked;
use crate::config::Settings;
use crate::dispatch::{Delivery, Dispatch};
use crate::request::{ChannelId, Identity};

/// A busy link need not look for news at every request, and an idle one looks at each keep-alive.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// The client is told the time of day again when it has been set by this much.
const CLOCK_STEP: Duration = Duration::from_secs(2);
/// A channel ends when this many frames of what its device sends unasked wait for a slow line.
const MAX_UNSOLICITED_BACKLOG: usize = 256;

/// A client's link, and its channels.
pub(crate) struct LinkSession {
    connection: Handle,
    link: Link,
    identity: Arc<Identity>,
    /// The Levels that the client was last told.
    levels: Vec<Level>,
    offer: Offer,
    /// The open channels. A link without channels has its one device under [`Channel::LINK`].
    channels: BTreeMap<Channel, ChannelEnd>,
    /// How many channels have been opened.
    opened: u64,
    outstanding: usize,
    next_look: Duration,
    /// How far the time of day was ahead of the monotonic clock when the client was last told it.
    told_clock: Duration,
    /// Until when it takes requests, once the client has been told to retire it.
    open_until: Option<Duration>,
}

fn origin(host: &mut dyn Host, settings: &Settings, client: &Name, peer: SocketAddr) -> Origin {
    let address = peer.ip();
    let needs_mac = settings.whitelist.policy.client(client).is_some_and(|client| client.macs.is_some());
    let mac = if needs_mac { host.neighbour(address).and_then(|mac| mac.parse().ok()) } else { None };
    Origin { address, mac }
}

fn levels(settings: &Settings, client: &Name) -> Vec<Level> {
    let client = settings.whitelist.policy.client(client);
    client.map(|client| client.roles.keys().copied().collect()).unwrap_or_default()
}

fn since_1970(host: &dyn Host) -> Duration {
    host.time_of_day().duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl LinkSession {
    /// Tells the client what this site is, and which Levels the client holds now.
    fn tell_site(&mut self, host: &dyn Host, settings: &Settings) {
        if !self.link.has_channels() {
            return;
        }
        self.levels = levels(settings, &self.identity.name);
        self.told_clock = since_1970(host).saturating_sub(host.now());
        let news = SiteNews {
            milliseconds: since_1970(host).as_millis() as u64,
            policy: settings.policy_hash,
            levels: self.levels.clone(),
            name: settings.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
        };
        self.link.tell(Channel::LINK, Tid::NONE, host.now(), &Signal::Site(news).encode());
    }

    /// Has the client replace a channel, which takes requests for `grace` more. [`Channel::LINK`] is the whole link.
    fn retire(&mut self, channel: Channel, now: Duration, grace: Duration) {
        let open_until = match self.channels.get_mut(&channel) {
            _ if channel == Channel::LINK => &mut self.open_until,
            Some(end) => &mut end.open_until,
            None => return,
        };
        if open_until.is_none() {
            self.link.tell(channel, Tid::NONE, now, Control::Retire.encode());
        }
        *open_until = Some(open_until.unwrap_or(Duration::MAX).min(now + grace));
    }

    /// Tells a channel of new units, which are a matter of rights. Any other change of its facts retires it, because
    /// replies under the old ones are still on their way.
    fn review_facts(&mut self, now: Duration, settings: &Settings, channel: Channel) {
        let Some(end) = self.channels.get_mut(&channel) else { return };
        let grace = self.link.patience().grace();
        let Some(facts) = end.facts_under(settings) else { return self.retire(channel, now, grace) };
        if facts == end.facts || !(self.offer.wants_facts || self.link.has_channels()) {
            return;
        }
        end.facts.units.clone_from(&facts.units);
        if facts == end.facts && self.link.has_channels() {
            self.link.tell(channel, Tid::NONE, now, &Signal::Facts(facts).encode());
        } else {
            self.retire(channel, now, grace);
        }
    }

    /// Ends a channel whose device would go on sending what cannot be passed on.
    fn cut(&mut self, channel: Channel, now: Duration) {
        if let Some(end) = self.channels.get_mut(&channel) {
            end.is_muted = true;
        }
        self.retire(channel, now, Duration::ZERO);
    }

    /// Gives an outcome to each request whose reply the token did not sign.
    fn replace_unsigned(&mut self, now: Duration) {
        for reply in self.link.take_unsigned() {
            let channel = self.link.channel_of(reply);
            if reply.tid == Tid::NONE {
                self.cut(channel, now);
            } else if self.channels.contains_key(&channel) {
                self.link.tell(channel, reply.tid, now, Control::Outcome(Some(Refusal::NoReply)).encode());
            }
        }
    }
}

impl Session for LinkSession {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn channels(&self) -> Vec<OpenChannel> {
        let view = |end: &ChannelEnd| OpenChannel {
            id: end.binding.id,
            sender: end.binding.sender.clone(),
            outstanding: end.outstanding,
        };
        self.channels.values().map(view).collect()
    }

    fn patience(&self) -> Patience {
        self.link.patience()
    }

    fn receive(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        input: Input<'_>,
    ) -> Result<(), Ending> {
        let now = host.now();
        match input {
            Input::Data(bytes) => self.link.receive(bytes),
            Input::Done(_) => {
                self.link.collect_signatures();
                self.replace_unsigned(now);
                return Ok(());
            }
            Input::Ended(cause) => return Err(self.link.lost(cause)),
            Input::Accepted { .. } | Input::Connected => {}
        }
        let origin = origin(host, &dispatch.settings, &self.identity.name, self.identity.peer);
        loop {
            let binding_of = |channel| self.channels.get(&channel).map(|end| &end.binding);
            match dispatch.checks(now).next_frame(&mut self.link, origin, binding_of)? {
                Some((channel, Checked::Control(tid, contents))) => {
                    self.take_control(host, dispatch, channel, tid, &contents)?
                }
                Some((channel, Checked::Request(decision, evidence))) => {
                    self.take_request(host, dispatch, channel, decision, evidence)
                }
                None => return Ok(()),
            }
        }
    }

    fn deliver(&mut self, host: &mut dyn Host, id: ChannelId, delivery: Delivery) {
        let now = host.now();
        let channel = id.number;
        let Some(end) = self.channels.get_mut(&channel).filter(|end| end.binding.id == id) else { return };
        match delivery {
            Delivery::Answer(ticket, answer, reason) => {
                end.outstanding -= 1;
                self.outstanding -= 1;
                let refusal = match answer {
                    Answer::Reply(pdu) => return self.link.send(ticket.header, now, &pdu, ticket.signed),
                    Answer::Refused(why) => Some(why),
                    Answer::Silence => None,
                };
                let mut outcome = Control::Outcome(refusal).encode().to_vec();
                if self.link.has_channels() {
                    outcome.extend(short_reason(reason.unwrap_or_default().as_bytes()).bytes());
                }
                self.link.tell(channel, ticket.header.tid, now, &outcome);
            }
            Delivery::Unsolicited(_) if end.is_muted => {}
            Delivery::Unsolicited(_) if self.link.waiting_on(channel) >= MAX_UNSOLICITED_BACKLOG => {
                let reason = "a device sends more unasked than the line carries, so its HMI is disconnected";
                host.emit(end.binding.sender.about(Event::new(Kind::Limit, Code::Link, reason)));
                self.cut(channel, now);
            }
            Delivery::Unsolicited(pdu) => {
                let pid = channel.pid(end.binding.sender.protocol.dialect().pid());
                self.link.send(Header { pid, ..Header::default() }, now, &pdu, true);
            }
            Delivery::Disconnected { hmi } => {
                self.link.tell(channel, Tid::new(hmi, 0), now, &Advisory::Disconnected.encode())
            }
            // A later request would start a device connection that lacks the HMI's state.
            Delivery::StateLost => self.retire(channel, now, Duration::ZERO),
        }
    }

    fn tell_news(&mut self, host: &dyn Host, dispatch: &Dispatch) {
        let now = host.now();
        if now < self.next_look || !(self.offer.wants_state || self.link.has_channels()) {
            return;
        }
        self.next_look = now + LOOK_INTERVAL;
        for (channel, end) in &mut self.channels {
            let state = dispatch.devices.state(&end.binding.sender.device);
            if std::mem::replace(&mut end.device_state, state) != state {
                self.link.tell(*channel, Tid::NONE, now, Control::Device(state.as_flag()).encode());
            }
        }
        if since_1970(host).saturating_sub(now).abs_diff(self.told_clock) >= CLOCK_STEP {
            self.tell_site(host, &dispatch.settings);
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

    fn review(&mut self, host: &mut dyn Host, dispatch: &mut Dispatch) -> Result<(), String> {
        let now = host.now();
        let Dispatch { settings, devices, .. } = dispatch;
        let name = &self.identity.name;
        if settings.whitelist.owner(self.link.peer_key().spki()).is_none_or(|(owner, _)| owner != name) {
            return Err("the client's key is no longer in the policy".to_owned());
        }
        let origin = origin(host, settings, name, self.identity.peer);
        // A client without channels learns its Levels only from a new link.
        let knows_levels = self.link.has_channels() || self.levels == levels(settings, name);
        if !knows_levels || self.link.own_key() != settings.key.public() || self.link.mode() != settings.sign
        {
            self.wind_down(now);
        }
        self.tell_site(host, settings);
        for OpenChannel { id, sender, .. } in self.channels() {
            let Some(end) = self.channels.get(&id.number).filter(|end| !end.is_muted) else { continue };
            match end.subscriptions.review(&settings.whitelist.policy, &sender, origin) {
                Ok(()) => self.review_facts(now, settings, id.number),
                Err(reason) if !self.link.has_channels() => return Err(reason),
                Err(reason) => {
                    host.emit(sender.about(Event::alert(Stage::Handshake, Code::Revoked, reason)));
                    devices.forget(&sender.device, id);
                    self.cut(id.number, now);
                }
            }
        }
        Ok(())
    }

    fn wind_down(&mut self, now: Duration) {
        self.retire(Channel::LINK, now, self.link.patience().grace());
    }
}
