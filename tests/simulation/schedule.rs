//! One schedule: traffic and trouble at random moments, then calm, in which service must return.

use std::collections::BTreeMap;
use std::time::Duration;

use client_gw::ClientGateway;
use server_gw::ServerGateway;
use shared::event::{Event, FunctionField, Kind as EventKind, Stage};
use shared::gateway::Gateway;
use shared::host::Handle;

use crate::bus::DEAD_UNIT;
use crate::hmis::{self, Hmis};
use crate::ledger::Ledger;
use crate::network::{Network, Node, PLC_PORT, micros};
use crate::plc::Device;
use crate::process::Process;
use crate::site::{CELLS, Files, HOLDINGS, Kind, POLICIES, REVOKED, ROLE_END, Shape, TIMED};
use crate::steps::{self, Step, Way};
use crate::wire::{Action, Dialect, Outcome, VENDOR};

/// The longest stall or suspension, a silent link's detection, and a reconnection.
const RECOVERY: Duration = Duration::from_secs(15);

pub struct Schedule<'a> {
    seed: u64,
    files: &'a Files,
    is_verbose: bool,
    kind: Kind,
    way: Way,
    shape: Shape,
    /// The server's configuration, with the first variant of its policy.
    server_text: String,
    /// The server's key.
    key: u8,
    /// Nothing fails, so nothing may be lost.
    is_untroubled: bool,
    /// One HMI, and a PLC that takes one connection.
    is_exclusive: bool,
    timeout: Duration,
    network: Network,
    ledger: Ledger,
    hmis: Hmis,
    device: Box<dyn Device>,
    client: Process<ClientGateway>,
    server: Process<ServerGateway>,
    policy: usize,
    has_role_ended: bool,
    is_calm: bool,
    /// Connections made before this one may be closed by the client gateway.
    doomed_before: Handle,
    seen: BTreeMap<String, u64>,
}

impl<'a> Schedule<'a> {
    pub fn new(seed: u64, files: &'a Files, is_verbose: bool) -> Self {
        let (client, server, seen) = Default::default();
        let (mut network, kind) = (Network::new(seed), Kind::ALL[seed as usize % Kind::ALL.len()]);
        let is_untroubled = network.random.u8(..4) == 0;
        let has_state = kind.dialect().opening().is_some();
        let (way, one_way, time_per_byte, timeout) = match network.random.u8(..40) {
            0 => (Way::Slow, 1250, 1042, 30),
            1..6 if is_untroubled && !has_state && !kind.is_bus() && kind != Kind::ModbusPerHmi => {
                (Way::Far, 300, 0, 5)
            }
            _ => (Way::Near, 0, 0, if is_untroubled { 5 } else { 2 }),
        };
        let dials_out = network.random.bool();
        let is_released = !dials_out && network.random.u8(..3) == 0;
        // A released server costs a handshake for each route and each such HMI, and that line carries few at once.
        let is_crowded = is_released && way == Way::Slow;
        let shape =
            Shape { dials_out, is_released, routes: if is_crowded { 1 } else { network.random.usize(1..4) } };
        let is_untroubled = is_untroubled && !(has_state && is_crowded);
        network.line.one_way = Duration::from_millis(one_way);
        network.line.time_per_byte = Duration::from_micros(time_per_byte);
        let is_exclusive = is_untroubled && has_state && way == Way::Near && network.random.bool();
        let timeout = Duration::from_secs(timeout);
        let mut ledger = Ledger::default();
        ledger.lifetime = timeout + Duration::from_millis(10);
        network.has_bus = kind.is_bus();
        Self {
            seed,
            files,
            is_verbose,
            kind,
            way,
            shape,
            server_text: String::new(),
            key: 0,
            is_untroubled,
            is_exclusive,
            timeout,
            device: kind.device(&mut network.random, is_exclusive),
            network,
            ledger,
            hmis: Hmis::new(kind.dialect(), shape.routes),
            client,
            server,
            policy: 0,
            has_role_ended: false,
            is_calm: is_untroubled,
            doomed_before: Handle(0),
            seen,
        }
    }

    /// Returns how often each outcome and event occurred.
    pub fn run(mut self) -> BTreeMap<String, u64> {
        let is_flaky = !self.is_untroubled && self.network.random.u8(..3) > 0;
        self.set_flaky(is_flaky);
        for (at, step) in steps::plan(&mut self.network.random, self.way, self.is_untroubled) {
            self.run_until(at);
            self.take(step);
        }
        self.is_calm = true;
        self.set_flaky(false);
        self.run_until(self.network.now + RECOVERY * self.way.stretch());
        if !self.is_untroubled {
            self.take(Step::ConfigureClient);
            self.take(Step::ConfigureServer);
        }
        self.check_service();
        let writable = POLICIES[self.policy].unwrap();
        for outcome in self.ledger.close(self.is_untroubled, writable) {
            *self.seen.entry(format!("{:?} {outcome}", self.kind)).or_default() += 1;
            *self.seen.entry(format!("{:?} way {outcome}", self.way)).or_default() += 1;
            let Shape { dials_out, is_released, routes } = self.shape;
            let peer = if dials_out {
                "dialling"
            } else if is_released {
                "released"
            } else {
                "listening"
            };
            *self.seen.entry(format!("{peer} server, {routes} route(s) {outcome}")).or_default() += 1;
        }
        self.seen.insert("batch".to_owned(), self.network.batches);
        std::mem::take(&mut self.seen)
    }

    fn configure_server(&mut self, key: u8) {
        let source = self.files.server(self.kind, self.shape, key, self.policy, &mut self.network.random);
        self.server_text = source.text().to_owned();
        self.reload_server(0);
    }

    /// Reloads or starts the server, with one of the variants of its policy.
    fn reload_server(&mut self, holding: usize) {
        let source = self.files.source(&self.server_text.replace("-0.toml", &format!("-{holding}.toml")));
        let mut settings = ServerGateway::load(&source).unwrap().settings;
        // In a troubled schedule, a released server is now and then upgraded and rolled back.
        if self.shape.is_released
            && (self.is_calm || self.way != Way::Near || self.network.random.u8(..4) > 0)
        {
            settings.decline_channels();
        }
        self.server.configure_with(&mut self.network, Node::Server(self.server.life), settings);
    }

    fn set_flaky(&mut self, is_flaky: bool) {
        self.device.set_flaky(is_flaky);
        self.network.is_lossy = is_flaky;
    }

    fn check_service(&mut self) {
        let (pause, unit) = (self.ledger.lifetime + Duration::from_millis(90), self.first_unit());
        // A silent device connection is found only by a request. If that unit has timed out before
        // while another answered, the connection has the benefit of the doubt for 30 s.
        let attempts = if self.kind.dialect() == Dialect::Modbus { 18 } else { 3 };
        self.run_until(self.network.now + pause);
        let is_served = (0..attempts).any(|_| {
            let probe = self.hmis.ask(&mut self.network, &mut self.ledger, 0, unit, Action::Write(CELLS[0]));
            self.run_until(self.network.now + pause);
            self.ledger.entry(probe.unwrap()).outcome == Some(Outcome::Written)
        });
        assert!(is_served, "service did not return");
        for index in 0..hmis::COUNT {
            self.hmis.leave(&mut self.network, &mut self.ledger, index);
        }
        self.run_until(
            self.network.now + Duration::from_millis(500) * self.way.stretch() + self.network.line.one_way,
        );
        let status = self.server.gateway.as_ref().unwrap().status();
        let outstanding: usize = status.links.iter().map(|link| link.outstanding).sum();
        assert_eq!(
            (status.links.len(), outstanding, status.devices[0].queued),
            (self.shape.routes, 0, 0),
            "something leaked"
        );
    }

    fn first_unit(&self) -> u8 {
        (self.kind.dialect() == Dialect::Modbus).into()
    }

    fn ask(&mut self, hmi: usize) {
        for _ in 0..self.network.random.u8(1..4) {
            let (mut unit, random) = (self.first_unit(), &mut self.network.random);
            let mut action = CELLS.get(random.usize(..5)).copied().map_or(Action::Read, Action::Write);
            match random.u8(..12) {
                _ if self.kind.dialect() != Dialect::Modbus => {}
                0 => action = Action::HideInRead,
                1 => (unit, action) = (2, Action::HideInWrite),
                2 if !self.hmis.ignores_ids(hmi) => (unit, action) = (0, Action::Write(CELLS[0])),
                3 if self.kind.is_bus() && !self.is_untroubled => unit = DEAD_UNIT,
                4..8 => unit = 2,
                8 if self.kind.is_bus() => action = Action::VendorRead,
                _ => {}
            }
            self.hmis.ask(&mut self.network, &mut self.ledger, hmi, unit, action);
        }
    }

    fn take(&mut self, step: Step) {
        if self.is_verbose {
            println!("{:?} {step:?}", self.network.now);
        }
        let (network, client, server) =
            (&mut self.network, Node::Client(self.client.life), Node::Server(self.server.life));
        let hmi = if self.is_exclusive { 0 } else { network.random.usize(..hmis::COUNT) };
        let (coin, key) =
            (network.random.bool(), u8::from(network.random.u8(..40) == 0 || self.way == Way::Slow));
        match step {
            Step::AskAndHalfClose if !self.is_exclusive && self.kind.dialect() != Dialect::FinsUdp => {
                self.ask(hmi);
                self.hmis.half_close(&mut self.network, hmi);
            }
            Step::Reconnect if self.hmis.is_idle(hmi) => {
                self.hmis.leave(network, &mut self.ledger, hmi);
                self.ask(hmi);
            }
            Step::Ask | Step::AskAndHalfClose | Step::Reconnect => self.ask(hmi),
            Step::HmiLeaves => self.hmis.leave(network, &mut self.ledger, hmi),
            Step::Harm => network.harm(),
            Step::Stall if self.way == Way::Slow => network.stall(Duration::from_secs(10)),
            Step::Stall => {
                let length = micros(&mut network.random, 6_000_000);
                network.stall(length);
            }
            Step::SwitchKey => self.configure_server(1 - self.key),
            Step::Regrant
                if !self.shape.is_released
                    && self.server.gateway.is_some()
                    && !self.server.is_stopping
                    && self.policy != TIMED =>
            {
                let holding = network.random.usize(..HOLDINGS.len());
                self.reload_server(holding);
            }
            Step::KillClient => self.client.kill(network, client, coin),
            Step::KillServer => self.server.kill(network, server, coin),
            // A serial port tells when it goes.
            Step::KillPlc => {
                network.close_all(Node::Plc, coin && !matches!(self.kind, Kind::SerialPort | Kind::Ascii))
            }
            Step::StopClient => self.client.stop(network, client),
            Step::StopServer => self.server.stop(network, server),
            Step::SuspendServer => self.server.suspend(network.now + micros(&mut network.random, 7_000_000)),
            Step::StartPlc => {
                let is_standby = self.kind == Kind::Redundant && coin;
                network.listen(Node::Plc, PLC_PORT + u16::from(is_standby), self.kind.has_datagrams());
            }
            Step::ConfigureClient if !self.client.is_stopping => {
                if self.client.gateway.is_none() {
                    self.doomed_before = network.listen(client, 0, false);
                }
                self.client.configure(
                    network,
                    client,
                    &self.files.client(self.kind, self.shape, key, self.timeout),
                );
            }
            Step::ConfigureServer if !self.server.is_stopping => {
                // What waited through a suspension is judged by the old policy.
                self.server.wake(network, server);
                self.observe();
                let random = &mut self.network.random;
                let revokes = !self.is_calm && self.server.gateway.is_some() && random.u8(..6) == 0;
                self.policy = if revokes { REVOKED } else { random.usize(..2) };
                self.key = key;
                self.configure_server(key);
            }
            // A gateway that starts or reloads after the clock was set back has only that clock to go by.
            Step::LimitRole
                if self.server.gateway.is_some()
                    && !self.server.is_stopping
                    && network.clock_lag.is_zero() =>
            {
                self.server.wake(network, server);
                self.observe();
                self.policy = TIMED;
                self.configure_server(self.key);
            }
            Step::SetClockBack => network.clock_lag += Duration::from_secs(3600),
            Step::ConfigureClient | Step::ConfigureServer | Step::LimitRole | Step::Regrant => {}
        }
        self.observe();
    }

    fn observe(&mut self) {
        for frame in std::mem::take(&mut self.network.to_plc) {
            if self.is_verbose {
                println!("{:?} to the device: {}", self.network.now, hex::encode(&frame));
            }
            if let Some(request) = self.device.read_request(&frame) {
                let has_ended = self.policy == TIMED && self.network.now >= ROLE_END;
                let writable = if has_ended { None } else { POLICIES[self.policy] };
                self.ledger.forwarded(request, self.network.now, writable);
            }
        }
        for event in self.network.events.drain(..) {
            if self.is_verbose {
                println!("{:?} {event}", self.network.now);
            }
            self.has_role_ended |= self.policy == TIMED && self.network.now >= ROLE_END;
            let lacks_role = self.has_role_ended && event.stage == Some(Stage::Coarse);
            assert!(
                event.event != EventKind::Alert || is_deserved(&event) || lacks_role,
                "a false alarm: {event}"
            );
            *self.seen.entry(format!("{} {}", event.event.name(), event.code)).or_default() += 1;
        }
    }

    fn run_until(&mut self, limit: Duration) {
        for _ in 0..1_000_000 {
            let replies = self.device.poll(&mut self.network);
            let next = [self.network.next_arrival(), replies, self.client.due, self.server.due]
                .into_iter()
                .flatten()
                .min();
            self.network.now = self.network.now.max(next.unwrap_or(limit).min(limit));
            if next.is_none_or(|next| next > limit) {
                return;
            }
            let (network, client, server) =
                (&mut self.network, Node::Client(self.client.life), Node::Server(self.server.life));
            match network.take_arrival() {
                Some((node, handle, news)) if node == client => self.client.tell(network, node, handle, news),
                Some((node, handle, news)) if node == server => self.server.tell(network, node, handle, news),
                Some((Node::Plc, handle, news)) => self.device.tell(network, &mut self.ledger, handle, news),
                Some((Node::Hmi(_), handle, news)) => {
                    let has_state =
                        self.kind.dialect().opening().is_some() || self.kind == Kind::ModbusPerHmi;
                    let has_lost_state = has_state && !self.is_untroubled;
                    let is_down = self.client.gateway.is_none() || self.client.is_stopping;
                    // A UDP sender is forgotten after a minute of silence.
                    let may_be_idle = self.way == Way::Slow && self.kind.dialect() == Dialect::FinsUdp;
                    let may_end = has_lost_state || is_down || may_be_idle || handle < self.doomed_before;
                    self.hmis.tell(network, &mut self.ledger, handle, news, may_end);
                }
                None if self.client.due.is_some_and(|due| due <= network.now) => {
                    self.client.wake(network, client)
                }
                None if self.server.due.is_some_and(|due| due <= network.now) => {
                    self.server.wake(network, server)
                }
                _ => {}
            }
            self.observe();
        }
        panic!("a gateway is in a busy loop");
    }
}

/// Forbidden requests, a revoked or replaced key, and a command that was held back on a live link.
fn is_deserved(alert: &Event) -> bool {
    match alert.stage {
        Some(Stage::Fine) => ["address", "embedded"].contains(&alert.code),
        Some(Stage::Handshake) => ["revoked", "key", "refused"].contains(&alert.code),
        Some(Stage::Expired) => {
            let is_vendors = matches!(alert.function, Some(FunctionField::Code(VENDOR)));
            alert.code == "late" && (!alert.writes.is_empty() || is_vendors)
        }
        _ => false,
    }
}

impl Drop for Schedule<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{:?}, {:?}, {:?} at {:?}; run it alone with SEED={}",
                self.kind, self.way, self.shape, self.network.now, self.seed
            );
        }
    }
}
