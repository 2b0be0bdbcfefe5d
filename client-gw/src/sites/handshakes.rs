//! Handshakes with sites, whichever side has dialled, and what becomes of the links that they make.

use std::net::SocketAddr;
use std::time::Duration;

use shared::channel::Channel;
use shared::event::{Code, Event, Kind};
use shared::facts::Facts;
use shared::handshake::{self, HandshakeError, Lineage, Opening};
use shared::host::{Handle, Host, Input};
use shared::link::Ending;
use shared::lobby::{Arrival, Progress, Visit};
use shared::patience::Patience;
use shared::signal::Purpose;

use super::Sites;
use super::hello::{Attempt, LinkId, is_about_one_device};
use super::link::SiteLink;
use crate::established::Established;
use crate::uplink::{Sharing, Uplinks};

/// A site may have this many servers dialled in at once.
const MAX_SERVERS: usize = 4;

impl SiteLink {
    /// Returns what a new handshake is to say. Without an uplink, the hello names a device that no server looks at.
    fn attempt(&self, id: LinkId, uplinks: &Uplinks, now: Duration) -> Option<Attempt> {
        let mut members = self.members.iter().filter_map(|id| uplinks.all.get(id));
        let purpose = match members.find(|uplink| !uplink.is_deserted()) {
            Some(uplink) => uplink.route.purpose(),
            None => Purpose { device: "-".parse().ok()?, pid: 0, wants_units: false },
        };
        Some(Attempt {
            link: id,
            site: self.site.clone(),
            dialled: self.dialler.as_ref().and_then(|dialler| dialler.address().cloned()),
            lineage: Lineage { id: self.lineage, attempt: now.as_micros() as u64 },
            purpose,
        })
    }

    /// Keeps the one uplink that a server without channels has been asked for, and sends the others to links of their
    /// own. Returns the one that stays.
    fn keep_one(&mut self, uplinks: &mut Uplinks, purpose: &Purpose) -> Option<u64> {
        if self.sharing == Sharing::Shared {
            self.sharing = Sharing::OneDevice;
        }
        let is_meant = |id: &u64| {
            uplinks
                .all
                .get(id)
                .is_some_and(|uplink| uplink.route.purpose() == *purpose && uplink.transfer.is_none())
        };
        let kept = self.members.iter().copied().find(is_meant);
        for id in self.members.iter().filter(|id| Some(**id) != kept) {
            if let Some(uplink) = uplinks.all.get_mut(id) {
                uplink.transfer.get_or_insert(Sharing::OneDevice);
                uplinks.pending.push(*id);
            }
        }
        kept
    }

    /// Puts a new link to use, or has it stand by. `facts` are those of its one device, if it has no channels.
    fn take_link(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        mut up: Established,
        purpose: &Purpose,
        facts: Option<Facts>,
    ) {
        // A server that dials again has given up its last link, perhaps with the address that it had.
        if let Some(index) = self.up.iter().position(|old| old.instance == up.instance) {
            if self.up.get(index).is_some_and(|old| old.attempt > up.attempt) {
                return host.close(up.connection);
            }
            self.end(host, uplinks, index, &Ending::Other("the server has dialled again".to_owned()));
        }
        if self.up.len() >= MAX_SERVERS {
            let reason = format!("a further server is turned away: a site may have {MAX_SERVERS} dialled in");
            host.emit(up.about(self.site.about(Event::new(Kind::Limit, Code::Links, reason))));
            return host.close(up.connection);
        }
        up.is_retiring = !up.suits(&self.site) || up.site.patience != self.site.patience;
        if let Some(facts) = facts {
            let kept = self.keep_one(uplinks, purpose);
            up.channels.insert(Channel::LINK, kept);
            match kept.and_then(|id| uplinks.all.get_mut(&id)) {
                Some(uplink) => uplink.take_facts(host, &up, Channel::LINK, facts),
                None => up.is_retiring = true,
            }
        }
        if self.up.is_empty() {
            self.outage = None;
            self.expected_by = None;
            // The server has ended this link's predecessors, with all that was held back on them.
            self.for_members(uplinks, |uplink, _| uplink.unsettled_until = Duration::ZERO);
        } else {
            host.emit(up.about(self.site.about(Event::new(
                Kind::LinkUp,
                Code::Call,
                "a further server stands by",
            ))));
        }
        let connection = up.connection;
        self.up.push(up);
        // Frames may have come in one piece with the server's hello.
        self.receive(host, uplinks, connection, Input::Data(&[]));
    }
}

impl Sites {
    /// Takes a connection to the port for sites.
    pub(crate) fn accept(&mut self, host: &mut dyn Host, connection: Handle, peer: SocketAddr) {
        let visit = Visit { connection, peer, began: host.now(), purpose: None };
        self.lobby.admit(host, visit, None);
    }

    /// Takes the result of dialling. An open connection goes to the lobby.
    pub(super) fn handle_dial(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        id: LinkId,
        connection: Handle,
        input: &Input<'_>,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let Some(attempt) = link.attempt(id, uplinks, host.now()) else { return };
        let Some(dialler) = &mut link.dialler else { return };
        let setback = match input {
            Input::Connected => match attempt.begin(host, connection) {
                Ok(opening) => {
                    let peer = dialler.connected(host, connection);
                    let visit = Visit { connection, peer, began: host.now(), purpose: Some(attempt) };
                    return self.lobby.escort(visit, opening, link.site.patience.for_handshake());
                }
                Err(error) => dialler.unreachable(host, &error.to_string()),
            },
            Input::Ended(cause) => dialler.unreachable(host, cause),
            Input::Accepted { .. } | Input::Data(_) | Input::Done(_) => None,
        };
        link.take_setback(host, uplinks, setback);
    }

    pub(super) fn handle_guest(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        connection: Handle,
        input: Input<'_>,
    ) {
        match self.lobby.handle(host, connection, input) {
            Progress::Waiting => {}
            Progress::Called(mark) => {
                if let Err(error) = self.answer(host, uplinks, connection, &mark)
                    && let Some(visit) = self.lobby.close(host, connection)
                {
                    self.take_failure(host, uplinks, &visit, &error);
                }
            }
            Progress::Arrived(visit, arrival) => {
                if let Err(error) = self.take_arrival(host, uplinks, &visit, *arrival) {
                    host.close(connection);
                    self.take_failure(host, uplinks, &visit, &error);
                }
            }
            Progress::Failed(visit, error) => self.take_failure(host, uplinks, &visit, &error),
        }
    }

    /// Begins the handshake with a server that has called. Only the keys of the site that it claims to be are pinned.
    fn answer(
        &mut self,
        host: &mut dyn Host,
        uplinks: &Uplinks,
        connection: Handle,
        mark: &str,
    ) -> Result<(), HandshakeError> {
        let now = host.now();
        let known = self.callers.get(mark).and_then(|id| self.links.get(id)?.attempt(*id, uplinks, now));
        if let Some(attempt) = known {
            let opening = attempt.begin(host, connection)?;
            let patience = attempt.site.patience;
            self.lobby.answer(connection, Some(attempt), opening, patience);
            return Ok(());
        }
        // A stranger gets as far as showing its key, so that both sides can say which key is missing.
        let config = handshake::client_config(self.key.as_ref().ok_or(HandshakeError::Noise)?, &[])?;
        let opening = Opening::connect_with(host, connection, config, &[], None)?;
        self.lobby.answer(connection, None, opening, Patience::USUAL);
        Ok(())
    }

    fn take_arrival(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        visit: &Visit<Option<Attempt>>,
        arrival: Arrival,
    ) -> Result<(), HandshakeError> {
        let gone = || HandshakeError::Ended("the site is no longer configured so".to_owned());
        let attempt = visit.purpose.as_ref().ok_or_else(gone)?;
        let (up, facts) = attempt.establish(host, visit, &arrival.agreed)?;
        if let Some(error) = arrival.ended {
            return Err(error);
        }
        let has_shared_link =
            self.links.get(&attempt.link).and_then(|link| self.shared_link(&link.site)).is_some();
        let link =
            self.links.get_mut(&attempt.link).filter(|link| up.is_trusted_by(&link.site)).ok_or_else(gone)?;
        // The server has been upgraded, so the site's links become one.
        if link.sharing == Sharing::OneDevice && facts.is_none() {
            if has_shared_link {
                link.for_members(uplinks, |uplink, _| uplink.transfer = Some(Sharing::Shared));
            } else {
                link.sharing = Sharing::Shared;
            }
        }
        link.take_link(host, uplinks, up, &attempt.purpose, facts);
        self.register(attempt.link);
        self.pending.push(attempt.link);
        Ok(())
    }

    pub(super) fn take_failure(
        &mut self,
        host: &mut dyn Host,
        uplinks: &mut Uplinks,
        visit: &Visit<Option<Attempt>>,
        error: &HandshakeError,
    ) {
        let known =
            visit.purpose.as_ref().and_then(|attempt| Some((attempt, self.links.get_mut(&attempt.link)?)));
        let Some((attempt, link)) = known else { return host.emit(Event::from(error).peer(visit.peer)) };
        self.pending.push(attempt.link);
        if matches!(error, HandshakeError::Refused(reason) if reason == handshake::LINKED_ALREADY)
            && attempt.dialled.is_none()
        {
            return;
        }
        if attempt.dialled.is_none() {
            // Only a server that has proved its key gets as far as refusing ours.
            let is_proven = matches!(error, HandshakeError::Rejected | HandshakeError::Refused(_));
            if is_proven && link.up.is_empty() {
                link.expected_by = None;
                link.note_outage(host.now(), uplinks, error.to_string());
            }
            let event = Event::from(error).peer(visit.peer);
            return host.emit(if is_proven { link.site.about(event) } else { event });
        }
        let mut setback = link.dialler.as_mut().and_then(|dialler| dialler.failed(host, error));
        if is_about_one_device(error) {
            link.keep_one(uplinks, &attempt.purpose);
        }
        // If the line held the notice back, the server knew no better. The next attempt may well succeed.
        let was_slow = host.now() > visit.began + Patience::USUAL.for_handshake();
        if let (Some(setback), HandshakeError::Ended(_)) = (&mut setback, error) {
            setback.is_round_over &= !was_slow;
        }
        link.take_setback(host, uplinks, setback);
    }
}
