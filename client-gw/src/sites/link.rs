//! The link to one site through outages, and the uplinks that it carries.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use shared::channel::Channel;
use shared::control::Control;
use shared::dialler::{Dialler, Pacer, Setback};
use shared::event::{Code, Event, Kind};
use shared::frame::{CONTROL_PID, Fault, Opened};
use shared::handshake::HandshakeError;
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::signal::Signal;
use shared::timers::earliest;

use super::policies::Policies;
use crate::config::Site;
use crate::established::{Established, UplinkId};
use crate::uplink::{Sharing, Totals, Uplink, Uplinks};

const OLD_POLICY: &str = "the server is back with a policy that it had replaced. If that is from a backup, it lets in \
    clients that were revoked since: stop it, and run `modbus-s recover` on its host";

/// The link to a site, whether it is up or not.
pub(super) struct SiteLink {
    pub(super) site: Arc<Site>,
    pub(super) sharing: Sharing,
    pub(super) members: BTreeSet<UplinkId>,
    /// Lets the server end a link that this side has given up. It is no secret.
    pub(super) lineage: u64,
    /// The attempts to reach the site, or `None` if it dials in.
    pub(super) dialler: Option<Dialler>,
    /// The links that are up. The first carries the channels, and the others are of servers that stand by.
    pub(super) up: Vec<Established>,
    /// By when a site that dials in must have done so. After that its routes are in an outage.
    pub(super) expected_by: Option<Duration>,
    /// Since when and why the site has been out of reach.
    pub(super) outage: Option<Outage>,
    /// Whether it waits for its site to dial in even while it has no uplink.
    pub(super) is_kept: bool,
    /// Whether its server has just told of new settings.
    pub(super) has_new_settings: bool,
    /// The connections under which the gateway knows it.
    pub(super) registered: Vec<Handle>,
    policies: Policies,
}

/// A time in which a site is out of reach.
pub(super) struct Outage {
    pub(super) since: Duration,
    pub(super) cause: String,
}

pub(super) fn dialler_for(site: &Site) -> Option<Dialler> {
    if site.dials_in() { None } else { Some(Dialler::new(&site.servers, site.bind, site.patience)) }
}

impl SiteLink {
    pub(super) fn new(site: Arc<Site>, sharing: Sharing, now: Duration) -> Self {
        let mut link = Self {
            sharing,
            members: BTreeSet::new(),
            lineage: RandomState::new().hash_one(now),
            dialler: dialler_for(&site),
            up: Vec::new(),
            expected_by: None,
            outage: None,
            is_kept: false,
            has_new_settings: false,
            registered: Vec::new(),
            policies: Policies::default(),
            site,
        };
        link.expect_call(now);
        link
    }

    /// Gives a site that dials in the time that this takes.
    pub(super) fn expect_call(&mut self, now: Duration) {
        let is_awaited = self.site.dials_in() && self.up.is_empty() && self.outage.is_none();
        self.expected_by = if is_awaited { Some(now + self.site.patience.silence()) } else { None };
    }

    pub(super) fn connections(&self) -> impl Iterator<Item = Handle> {
        self.up.iter().map(|up| up.connection).chain(self.dialler.as_ref().and_then(Dialler::connection))
    }

    /// Runs `action` on each of its uplinks, which then have something to do.
    pub(super) fn for_members(
        &self,
        uplinks: &mut Uplinks,
        mut action: impl FnMut(&mut Uplink, &mut Totals),
    ) {
        for id in &self.members {
            if let Some(uplink) = uplinks.all.get_mut(id) {
                action(uplink, &mut uplinks.totals);
                uplinks.pending.push(*id);
            }
        }
    }

    /// Reports an event about the site. That it cannot be reached is told for each of its devices, and all else once.
    pub(super) fn emit(&self, host: &mut dyn Host, uplinks: &Uplinks, event: Event) {
        let members = self.members.iter().filter_map(|id| uplinks.all.get(id));
        let devices: BTreeSet<_> = members.map(|uplink| &uplink.route.device).collect();
        let event = Event { site: self.site.label.clone().or(event.site), ..event };
        if devices.is_empty() || (devices.len() > 1 && event.code != <&str>::from(Code::Unreachable)) {
            return host.emit(event);
        }
        for device in devices {
            host.emit(event.clone().device(device));
        }
    }

    /// Reports an attempt that has failed. When every server has, the requests that wait for the link are refused.
    pub(super) fn take_setback(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        setback: Option<Setback>,
    ) {
        let Some(Setback { address, cause, event, is_round_over, .. }) = setback else { return };
        if let Some(event) = event {
            self.emit(host, uplinks, Event { peer: Some(address.to_string()), ..event });
        }
        if is_round_over {
            self.note_outage(host.now(), uplinks, cause);
        }
    }

    pub(super) fn note_outage(&mut self, now: Duration, uplinks: &mut Uplinks, cause: String) {
        self.outage = Some(Outage { since: self.outage.as_ref().map_or(now, |outage| outage.since), cause });
        self.for_members(uplinks, |uplink, totals| {
            if uplink.transfer.is_none() {
                uplink.note_outage(now, totals);
            }
        });
    }

    /// Takes what has happened on the connection of a link that is up.
    pub(super) fn receive(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        connection: Handle,
        input: Input<'_>,
    ) {
        let Some(index) = self.up.iter().position(|up| up.connection == connection) else { return };
        if let Err(ending) = self.take_input(host, uplinks, index, input) {
            self.end(host, uplinks, index, &ending);
        }
    }

    fn take_input(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        index: usize,
        input: Input<'_>,
    ) -> Result<(), Ending> {
        let Some(up) = self.up.get_mut(index) else { return Ok(()) };
        match input {
            Input::Data(bytes) => up.link.receive(bytes),
            Input::Done(_) => up.link.collect_signatures(),
            Input::Ended(cause) => return Err(up.link.lost(cause)),
            Input::Accepted { .. } | Input::Connected => {}
        }
        for request in up.link.take_unsigned() {
            if let Some(&Some(id)) = up.channels.get(&up.link.channel_of(request))
                && let Some(uplink) = uplinks.all.get_mut(&id)
            {
                uplink.refuse_unsigned(host, &mut uplinks.totals, up, request.tid);
                uplinks.pending.push(id);
            }
        }
        let now = host.now();
        while let Some(up) = self.up.get_mut(index)
            && let Some(synced) = up.link.next_frame(now)?
        {
            let frame = up.link.verify(synced)?.open()?;
            up.clocks = (frame.time(), now);
            self.take_frame(host, uplinks, index, frame)?;
        }
        Ok(())
    }

    fn take_frame(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        index: usize,
        frame: Opened,
    ) -> Result<(), Ending> {
        let Some(up) = self.up.get_mut(index) else { return Ok(()) };
        let channel = up.link.channel_of(frame.header());
        let is_control = frame.header().pid == CONTROL_PID;
        let signal = if is_control && up.link.has_channels() { Signal::decode(frame.pdu()) } else { None };
        let owner = up.channels.get(&channel).copied();
        let uplink = owner.flatten().and_then(|id| uplinks.all.get_mut(&id));
        uplinks.pending.extend(owner.flatten());
        match (signal, uplink) {
            (Some(Signal::Mark), _) => up.link.give_receipt(host.now()),
            (Some(Signal::Receipt), _) => up.link.take_receipt(host.now()),
            (Some(Signal::Site(news)), _) => {
                let is_reload = up.news.is_some();
                self.has_new_settings |= is_reload;
                let is_old_policy = self.policies.note(up.link.peer_key().fingerprint(), news.policy);
                up.take_news(host, news);
                // A reload that goes back is an `undo`, and no cause for alarm.
                if is_old_policy && !is_reload {
                    let event = Event::new(Kind::Warning, Code::OldPolicy, OLD_POLICY);
                    host.emit(up.about(self.site.about(event)));
                }
                // The server has new settings, and may now have a device that it lacked.
                self.for_members(uplinks, |uplink, _| uplink.ask_at(uplink.unsettled_until));
            }
            (Some(Signal::Facts(facts)), Some(uplink)) => uplink.take_facts(host, up, channel, facts),
            (Some(Signal::Close(reason)), uplink) => {
                up.channels.remove(&channel);
                up.link.close_channel(channel);
                let Some(uplink) = uplink else { return Ok(()) };
                uplink.take_refusal(host, &mut uplinks.totals, up, reason.clone());
                return self.look_elsewhere(host, uplink, &mut uplinks.totals, reason);
            }
            (Some(_), _) => {}
            (None, _)
                if is_control
                    && channel == Channel::LINK
                    && Control::decode(frame.pdu()) == Control::Retire =>
            {
                up.is_retiring = true
            }
            (None, Some(uplink)) => uplink.take_frame(host, &mut uplinks.totals, up, frame)?,
            // This is a keep-alive, or it was on its way when the channel was closed.
            (None, None) if is_control || owner.is_some() => {}
            (None, None) => return Err(Fault::Unexpected("its channel is not open").into()),
        }
        Ok(())
    }

    /// Has an uplink whose channel was refused try the site's other servers, if there are any.
    fn look_elsewhere(
        &mut self,
        host: &mut dyn Host,
        uplink: &mut Uplink,
        totals: &mut Totals,
        reason: String,
    ) -> Result<(), Ending> {
        match &mut self.dialler {
            Some(dialler) if self.sharing == Sharing::Apart => {
                let setback = dialler.failed(host, &HandshakeError::Refused(reason.clone()));
                if setback.is_some_and(|setback| setback.is_round_over) {
                    uplink.note_outage(host.now(), totals);
                }
                return Err(Ending::Other(reason));
            }
            Some(_) if self.site.servers.len() > 1 => uplink.transfer = Some(Sharing::Apart),
            Some(_) | None => uplink.note_outage(host.now(), totals),
        }
        Ok(())
    }

    /// Ends one of the links that are up. If it carried the channels, the next takes over.
    pub(super) fn end(&mut self, host: &mut dyn Host, uplinks: &mut Uplinks, index: usize, ending: &Ending) {
        if index >= self.up.len() {
            return;
        }
        let mut up = self.up.remove(index);
        let cause = ending.to_string();
        let is_orderly = up.is_retiring;
        host.close(up.connection);
        if let Some(alert) = ending.alert() {
            self.emit(host, uplinks, up.about(alert));
        }
        if index > 0 {
            let reason = format!("a server no longer stands by: {cause}");
            return host.emit(up.about(self.site.about(Event::new(Kind::LinkDown, Code::Call, reason))));
        }
        self.for_members(uplinks, |uplink, totals| {
            uplink.lose_channel(host, totals, &mut up, &cause, is_orderly);
            uplink.ask_at(Duration::ZERO);
        });
        if let Some(dialler) = &mut self.dialler {
            dialler.lost(host, is_orderly);
        }
        if !is_orderly && self.up.is_empty() {
            self.outage = Some(Outage { since: host.now(), cause });
        }
        self.expect_call(host.now());
    }

    /// Whether nothing needs it any more.
    pub(super) fn is_idle(&self) -> bool {
        self.members.is_empty() && !self.is_kept
    }

    /// Does all that is due, and says when more will be.
    pub(super) fn poll(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        pacer: &mut Pacer,
    ) -> Option<Duration> {
        let now = host.now();
        let mut next = None;
        let mut index = 0;
        while let Some(up) = self.up.get_mut(index) {
            match tend(host, &mut uplinks.totals, up) {
                Ok(due) => {
                    next = earliest([next, Some(due)]);
                    index += 1;
                }
                Err(ending) => self.end(host, uplinks, index, &ending),
            }
        }
        if self.expected_by.take_if(|time| *time <= now).is_some() {
            const CAUSE: &str = "the site has not dialled in";
            self.emit(host, uplinks, Event::new(Kind::LinkDown, Code::Unreachable, CAUSE));
            self.note_outage(now, uplinks, CAUSE.to_owned());
        }
        if self.up.is_empty()
            && let Some(dialler) = &mut self.dialler
        {
            let setback = dialler.poll(host, pacer);
            next = dialler.deadline();
            self.take_setback(host, uplinks, setback);
        }
        earliest([next, self.expected_by])
    }
}

/// Keeps a link alive, and writes what it has to send. Says when to call again.
fn tend(host: &mut dyn Host, totals: &mut Totals, up: &mut Established) -> Result<Duration, Ending> {
    let next = up.link.tend(host.now(), Duration::ZERO)?;
    up.link.flush_to(host, &mut totals.signer, totals.outstanding <= 1)?;
    if up.is_retiring && up.outstanding == 0 {
        return Err(Ending::Other("the link is replaced by a new one".to_owned()));
    }
    Ok(next)
}
