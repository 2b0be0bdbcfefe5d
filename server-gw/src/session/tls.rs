//! A Modbus/TCP Security client: plain Modbus/TCP inside TLS, with the role in its certificate.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use files::Name;
use policy::{Denial, Origin};
use protocols::{Level, LevelChoice, Protocol};
use rustls::Connection;
use rustls::pki_types::UnixTime;
use shared::conversation::{Conversation, MAX_UNANSWERED};
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::Header;
use shared::handshake::{Agreed, output};
use shared::host::{Handle, Host, Input};
use shared::link::{Ending, MAX_OUTSTANDING};
use shared::lobby::Visit;
use shared::signer::Signer;
use shared::status::Verdict;

use super::certificate::Holder;
use super::{OpenChannel, Session};
use crate::checks::Request;
use crate::config::Settings;
use crate::dispatch::{Delivery, Dispatch};
use crate::request::{ChannelId, Credential, Door, HmiId, Identity, Sender, Ticket};

/// The server's end of a Modbus/TCP Security connection.
pub(crate) struct TlsSession {
    connection: Handle,
    port: SocketAddr,
    tls: Connection,
    /// What came with the handshake's last record.
    early: Vec<u8>,
    conversation: Conversation,
    sender: Arc<Sender>,
    /// What its certificate says, whether or not the port takes it.
    named_role: Option<Name>,
    level: Level,
    timeout: Duration,
    outstanding: usize,
    is_winding_down: bool,
}

impl TlsSession {
    pub(crate) fn open(
        host: &mut dyn Host,
        settings: &Settings,
        visit: &Visit<Door>,
        agreed: Agreed,
        no_room: impl FnOnce(&Identity) -> Option<Event>,
    ) -> Result<Self, Box<Event>> {
        let refuse = |reason: String| Event::alert(Stage::Handshake, Code::Role, reason);
        let &Visit { connection, peer, purpose: Door::Port(port), .. } = visit else {
            return Err(refuse("the peer is no client gateway".to_owned()).into());
        };
        let Holder { name, role: named_role, description } = Holder::of(agreed.peer_key()).map_err(refuse)?;
        let offered = settings.tls_ports.get(&port).ok_or_else(|| refuse("the port is closed".to_owned()))?;
        let device = offered.device.clone();
        let role = named_role.clone().filter(|role| offered.roles.contains(role));
        let lack = match &named_role {
            _ if role.is_some() => None,
            Some(role) => {
                Some(format!("the certificate ({description}) names role {role}, which is not in `roles`"))
            }
            None => Some(format!("the certificate ({description}) names no role")),
        };
        let credential = Credential::Certificate { role, description };
        let misplaced = lack.as_ref().map(|_| Denial::NoRole);
        let identity = Arc::new(Identity { name, peer, credential, lineage: None, misplaced });
        let mut session = Self {
            connection,
            port,
            tls: agreed.tls,
            early: agreed.rest,
            conversation: Conversation::new(Protocol::Modbus),
            sender: Arc::new(Sender { identity, device, protocol: Protocol::Modbus }),
            named_role,
            level: Level::default(),
            timeout: Duration::ZERO,
            outstanding: 0,
            is_winding_down: false,
        };
        session.take_settings(host, settings).map_err(|reason| session.sender.about(refuse(reason)))?;
        if let Some(event) = no_room(&session.sender.identity) {
            return Err(session.sender.about(event).into());
        }
        // The profile wants such a client told so, by an exception to each request.
        if let Some(lack) = lack {
            host.emit(session.sender.about(refuse(format!("{lack}; all that it asks is refused"))));
        }
        Ok(session)
    }

    fn decrypt(&mut self, mut records: &[u8]) -> Result<Vec<u8>, Ending> {
        let failed = |error: &dyn std::fmt::Display| Ending::Other(format!("TLS failed: {error}"));
        let mut plain = Vec::new();
        while !records.is_empty() && self.tls.read_tls(&mut records).map_err(|error| failed(&error))? > 0 {
            self.tls.process_new_packets().map_err(|error| failed(&error))?;
            match self.tls.reader().read_to_end(&mut plain) {
                Ok(_) => self.is_winding_down = true,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(failed(&error)),
            }
        }
        Ok(plain)
    }

    fn submit_new(&mut self, host: &mut dyn Host, dispatch: &mut Dispatch) {
        let origin = Origin { address: self.sender.identity.peer.ip(), mac: None };
        for asked in self.conversation.unanswered().filter(|request| !request.sent) {
            asked.sent = true;
            let header = Header { level: self.level, unit: asked.message.unit, ..Header::default() };
            let ticket = Ticket {
                channel: ChannelId::whole(self.connection),
                header,
                signed: false,
                number: asked.number,
                arrived: asked.arrived,
            };
            let request = Request {
                ticket,
                sender: self.sender.clone(),
                choice: LevelChoice::Fixed(self.level),
                origin,
                provenance: None,
                deadline: asked.deadline,
                pdu: asked.message.pdu.clone(),
            };
            let decision = dispatch.checks(asked.arrived).certified(request);
            dispatch.submit(
                host,
                decision,
                None,
                asked.message.tag.0 as u16,
                self.outstanding >= MAX_OUTSTANDING,
            );
            self.outstanding += 1;
        }
        for given_up in self.conversation.take_given_up().iter().filter(|request| !request.is_doubtful) {
            let hmi = HmiId { channel: ChannelId::whole(self.connection), hmi: 0 };
            dispatch
                .devices
                .give_up(host, &self.sender.device, hmi, |ticket| ticket.number == given_up.number);
        }
    }

    fn expel(&self, host: &mut dyn Host, kind: Kind, malformed: protocols::Malformed) -> Ending {
        let reason = format!("closed an HMI's connection: {malformed}");
        host.emit(self.sender.about(Event::new(kind, Code::Hmi, reason).stage(Stage::Frame)));
        Ending::Other(malformed.to_string())
    }
}

impl Session for TlsSession {
    fn identity(&self) -> &Identity {
        &self.sender.identity
    }

    fn channels(&self) -> Vec<OpenChannel> {
        let id = ChannelId::whole(self.connection);
        vec![OpenChannel { id, sender: self.sender.clone(), outstanding: self.outstanding }]
    }

    fn receive(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        input: Input<'_>,
    ) -> Result<(), Ending> {
        let records = match input {
            Input::Data(bytes) if !self.is_winding_down => [&std::mem::take(&mut self.early), bytes].concat(),
            // It may have closed only its own half, and still wait for replies.
            Input::Ended(_) => {
                self.is_winding_down = true;
                if !self.conversation.is_half_closing(host.now()) {
                    let hmi = HmiId { channel: ChannelId::whole(self.connection), hmi: 0 };
                    dispatch.devices.cancel(host, &self.sender.device, hmi);
                }
                return Ok(());
            }
            _ => return Ok(()),
        };
        let plain = self.decrypt(&records).inspect_err(|ending| {
            host.emit(self.sender.about(Event::alert(Stage::Decrypt, Code::Tls, ending)))
        })?;
        let received = self.conversation.receive(&plain, host.now(), self.timeout);
        self.submit_new(host, dispatch);
        let turned_away = received.map_err(|malformed| self.expel(host, Kind::Alert, malformed))?;
        for _ in 0..turned_away {
            dispatch.traffic.count(Verdict::Busy, None);
        }
        if turned_away > 0 {
            let reason = format!("an HMI has more than {MAX_UNANSWERED} requests unanswered");
            host.emit(self.sender.about(Event::new(Kind::Limit, Code::Pipeline, reason)));
        }
        Ok(())
    }

    fn deliver(&mut self, host: &mut dyn Host, _: ChannelId, delivery: Delivery) {
        match delivery {
            Delivery::Answer(ticket, answer, _) => {
                self.outstanding -= 1;
                self.conversation.answer_at(host.now(), ticket.number, answer);
            }
            Delivery::Disconnected { .. } => self.is_winding_down = true,
            Delivery::Unsolicited(_) | Delivery::StateLost => {}
        }
    }

    fn poll(&mut self, host: &mut dyn Host, _: &mut Signer, _: bool) -> Result<Option<Duration>, Ending> {
        self.conversation.deliver(|wire| {
            // TLS is emptied after every answer, so it has room for the next.
            drop(self.tls.writer().write_all(wire));
            host.send(self.connection, &output(&mut self.tls));
            host.flush(self.connection);
        });
        let is_finished = self.is_winding_down && self.conversation.is_idle();
        if is_finished {
            self.tls.send_close_notify();
        }
        host.send(self.connection, &output(&mut self.tls));
        if is_finished {
            return Err(Ending::Other("the TLS session is closed".to_owned()));
        }
        self.conversation
            .partial_deadline(host.now())
            .map_err(|malformed| self.expel(host, Kind::Warning, malformed))
    }

    fn review(&mut self, host: &mut dyn Host, dispatch: &mut Dispatch) -> Result<(), String> {
        self.take_settings(host, &dispatch.settings)
    }

    fn wind_down(&mut self, _: Duration) {
        self.is_winding_down = true;
    }
}

impl TlsSession {
    /// Takes its Level and its `timeout` from the settings. Fails if those do not let the peer in.
    fn take_settings(&mut self, host: &dyn Host, settings: &Settings) -> Result<(), String> {
        let port = settings.tls_ports.get(&self.port).filter(|port| port.device == self.sender.device);
        let port = port.ok_or("the port no longer leads to this device")?;
        let Credential::Certificate { role, description } = &self.sender.identity.credential else {
            return Ok(());
        };
        if let Some(role) = role {
            match settings.whitelist.policy.role(role) {
                Some(granted) if port.roles.contains(role) => self.level = granted.level,
                _ => {
                    return Err(format!(
                        "the certificate ({description}) names role {role}, which is not in `roles`"
                    ));
                }
            }
        } else if self.named_role.as_ref().is_some_and(|role| port.roles.contains(role)) {
            // It gets its role by connecting again.
            self.is_winding_down = true;
        }
        self.timeout = port.timeout;
        let (own, issuers) =
            self.tls.peer_certificates().and_then(<[_]>::split_first).ok_or("there is no certificate")?;
        let now =
            UnixTime::since_unix_epoch(host.time_of_day().duration_since(UNIX_EPOCH).unwrap_or_default());
        let verified = port.verifier.verify_client_cert(own, issuers, now);
        verified
            .map(drop)
            .map_err(|error| format!("the certificate ({description}) is no longer accepted: {error}"))
    }
}
