//! Keeps the routes' serial ports open, through unplugging and changes of settings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use shared::event::{Code, Event, Kind};
use shared::host::{Handle, Host, Input};

use crate::config::{Entrance, Route};

/// The pause before a port is tried again. It is well within the 2 s in which service must be back.
const RETRY: Duration = Duration::from_millis(250);

/// The serial ports of all routes.
#[derive(Default)]
pub(crate) struct SerialPorts(BTreeMap<Entrance, Port>);

/// One serial port.
struct Port {
    /// Its route, or `None` for a port that is only waiting to be closed.
    route: Option<Arc<Route>>,
    state: State,
    has_failed: bool,
}

/// Whether a port is open.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Closed {
        until: Duration,
    },
    Opening(Handle),
    /// Its uplink has it, as an HMI.
    Open(Handle),
}

impl SerialPorts {
    pub(crate) fn configure(&mut self, host: &mut dyn Host, routes: &BTreeMap<Entrance, Arc<Route>>) {
        for (entrance, port) in &mut self.0 {
            port.route = routes.get(entrance).cloned();
            if let State::Opening(handle) = port.state {
                host.close(handle);
                port.state = State::Closed { until: Duration::ZERO };
            }
        }
        for (entrance, route) in routes.iter().filter(|(_, route)| route.serial_port.is_some()) {
            let state = State::Closed { until: Duration::ZERO };
            self.0.entry(entrance.clone()).or_insert(Port {
                route: Some(route.clone()),
                state,
                has_failed: false,
            });
        }
    }

    /// Takes the result of opening a port. Returns the port's entrance if it is now open.
    pub(crate) fn handle(
        &mut self,
        host: &mut dyn Host,
        handle: Handle,
        input: &Input<'_>,
    ) -> Option<Entrance> {
        let (entrance, port) = self.0.iter_mut().find(|(_, port)| port.state == State::Opening(handle))?;
        let route = port.route.as_ref()?;
        let Input::Ended(cause) = input else {
            if std::mem::take(&mut port.has_failed) {
                host.emit(route.about(Event::new(Kind::LinkUp, Code::Port, format!("{entrance} is open"))));
            }
            port.state = State::Open(handle);
            return Some(entrance.clone());
        };
        if !std::mem::replace(&mut port.has_failed, true) {
            let reason = format!("cannot open {entrance}: {cause}");
            host.emit(route.about(Event::new(Kind::LinkDown, Code::Port, reason)));
        }
        host.close(handle);
        port.state = State::Closed { until: host.now() + RETRY };
        None
    }

    /// Notes that a connection was closed, which may have been a port.
    pub(crate) fn closed(&mut self, handle: Handle, now: Duration) {
        if let Some(port) = self.0.values_mut().find(|port| port.state == State::Open(handle)) {
            port.state = State::Closed { until: now + RETRY };
        }
    }

    /// Opens what is due, and says when more will be.
    pub(crate) fn poll(&mut self, host: &mut dyn Host) -> Option<Duration> {
        self.0.retain(|_, port| port.route.is_some() || matches!(port.state, State::Open(_)));
        let retry = |port: &mut Port| {
            let State::Closed { until } = port.state else { return None };
            if until > host.now() {
                return Some(until);
            }
            let (endpoint, tuning) = port.route.as_ref()?.serial_port.as_ref()?;
            port.state = State::Opening(host.dial_tuned(endpoint, *tuning));
            None
        };
        self.0.values_mut().filter_map(retry).min()
    }
}
