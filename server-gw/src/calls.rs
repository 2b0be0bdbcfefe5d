//! The client gateways that this server dials, and keeps a link to.

use std::collections::BTreeMap;
use std::time::Duration;

use shared::config::HostPort;
use shared::dialler::{Dialler, Pacer, Setback};
use shared::event::Event;
use shared::handshake::{self, HandshakeError, Opening};
use shared::host::{Handle, Host, Input};
use shared::lobby::{Lobby, Visit};
use shared::patience::Patience;
use shared::status::CallStatus;

use crate::config::Settings;
use crate::request::Door;

/// Until a link has told how slow the line is, every other attempt allows for a round trip of several seconds.
const SLOW_FIRST_CONTACT: Duration = Duration::from_secs(15);

/// One call for each address in `connect_to`.
#[derive(Default)]
pub(crate) struct Calls {
    calls: BTreeMap<HostPort, Call>,
    pacer: Pacer,
}

/// The attempts to keep a link to one address.
struct Call {
    dialler: Dialler,
    state: State,
    /// Whether a link has told the client's `timeout`.
    knows_patience: bool,
}

/// Whether a call has its link.
enum State {
    /// It has none. This is why its last attempt failed.
    Down(Option<String>),
    Linked,
    /// Another address leads to the same client gateway, and has the link on this connection.
    StandingBy(Handle),
}

impl Calls {
    /// Dials exactly these addresses from now on, and at once. Returns the connections to other addresses.
    pub(crate) fn configure(&mut self, host: &mut dyn Host, addresses: &[HostPort]) -> Vec<Handle> {
        let mut unwanted = Vec::new();
        for (_, call) in self.calls.extract_if(.., |address, _| !addresses.contains(address)) {
            call.dialler.hang_up(host);
            unwanted.extend(call.dialler.connection());
        }
        for address in addresses {
            let call = self.calls.entry(address.clone()).or_insert_with(|| Call {
                dialler: Dialler::new(std::slice::from_ref(address), None, Patience::USUAL),
                state: State::Down(None),
                knows_patience: false,
            });
            call.dialler.hurry();
        }
        unwanted
    }

    fn call_on(&mut self, connection: Handle) -> Option<&mut Call> {
        self.calls.values_mut().find(|call| call.dialler.connection() == Some(connection))
    }

    /// Whether this server has dialled the connection.
    pub(crate) fn owns(&self, connection: Handle) -> bool {
        self.calls.values().any(|call| call.dialler.connection() == Some(connection))
    }

    /// Takes the result of dialling. An open connection gets the call, and goes to the lobby.
    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        lobby: &mut Lobby<Door>,
        settings: &Settings,
        connection: Handle,
        input: &Input<'_>,
    ) {
        let Some(call) = self.call_on(connection).filter(|call| call.dialler.is_dialling(connection)) else {
            return;
        };
        let setback = match (input, Opening::accept(connection, settings.link_tls.clone())) {
            (Input::Connected, Ok(opening)) => {
                let peer = call.dialler.connected(host, connection);
                host.send(connection, &handshake::call(settings.key.public()));
                let visit = Visit { connection, peer, began: host.now(), purpose: Door::Call };
                return lobby.escort(visit, opening, call.dialler.patience.for_handshake());
            }
            (Input::Connected, Err(error)) => call.dialler.unreachable(host, &error.to_string()),
            (Input::Ended(cause), _) => call.dialler.unreachable(host, cause),
            (Input::Accepted { .. } | Input::Data(_) | Input::Done(_), _) => None,
        };
        call.report(host, setback);
    }

    /// Notes that a handshake has failed. If the peer was refused, `alert` says so.
    pub(crate) fn failed(
        &mut self,
        host: &mut dyn Host,
        connection: Handle,
        error: &HandshakeError,
        alert: Event,
    ) {
        let Some(call) = self.call_on(connection) else { return };
        let mut setback = call.dialler.failed(host, error);
        if let Some(setback) = &mut setback
            && !matches!(error, HandshakeError::Ended(_) | HandshakeError::TimedOut)
        {
            setback.event = Some(alert);
        }
        call.report(host, setback);
    }

    /// Notes that a connection has become a link.
    pub(crate) fn linked(&mut self, connection: Handle, patience: Patience) {
        if let Some(call) = self.call_on(connection) {
            call.state = State::Linked;
            call.dialler.patience = patience;
            call.knows_patience = true;
        }
    }

    /// Notes that a link has ended. If another has replaced it, dialling again would only replace that one.
    pub(crate) fn lost(
        &mut self,
        host: &mut dyn Host,
        connection: Handle,
        cause: &str,
        successor: Option<Handle>,
    ) {
        for call in self.calls.values_mut() {
            let was_linked = call.dialler.connection() == Some(connection);
            if was_linked {
                call.dialler.lost(host, false);
            }
            if was_linked || matches!(call.state, State::StandingBy(other) if other == connection) {
                call.state = successor.map_or(State::Down(Some(cause.to_owned())), State::StandingBy);
            }
        }
    }

    /// Dials what is due, and says when more will be.
    pub(crate) fn poll(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let is_down = |call: &Call| matches!(call.state, State::Down(_));
        for call in self.calls.values_mut().filter(|call| is_down(call)) {
            let setback = call.dialler.poll(host, &mut self.pacer);
            call.report(host, setback);
        }
        self.calls.values().filter(|call| is_down(call)).filter_map(|call| call.dialler.deadline()).min()
    }

    pub(crate) fn status(&self) -> Vec<CallStatus> {
        let status = |(address, call): (&HostPort, &Call)| match &call.state {
            State::Down(cause) => {
                CallStatus { address: address.to_string(), up: false, cause: cause.clone() }
            }
            State::Linked => CallStatus { address: address.to_string(), up: true, cause: None },
            State::StandingBy(_) => CallStatus {
                address: address.to_string(),
                up: true,
                cause: Some(handshake::LINKED_ALREADY.to_owned()),
            },
        };
        self.calls.iter().map(status).collect()
    }
}

impl Call {
    fn report(&mut self, host: &mut dyn Host, setback: Option<Setback>) {
        let Some(Setback { address, cause, event, was_silent, .. }) = setback else { return };
        if let Some(event) = event {
            host.emit(Event { peer: Some(address.to_string()), ..event });
        }
        if !self.knows_patience {
            let is_longer_next = was_silent && self.dialler.patience == Patience::USUAL;
            self.dialler.patience =
                if is_longer_next { Patience::of(SLOW_FIRST_CONTACT) } else { Patience::USUAL };
        }
        self.state = State::Down(Some(cause));
    }
}
