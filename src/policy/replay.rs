//! `modbus-s policy test`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::ensure;
use files::{FileError, Name};
use policy::{Client, Denial, Policy, State, WriteRates};
use protocols::{Account, Level, LevelChoice, Protocol};
use server_gw::Device;
use survey::{Request, learned_name};

use super::judge::{Question, Ruling, origin_for};
use super::{ANY_DEVICE, Devices, devices_for, load};
use crate::clients::{Routes, client_in};
use crate::reading;
use crate::survey::Ports;
use crate::table::{self, row};

/// This many different refusals are listed. More are only counted.
const MAX_LISTED: usize = 1000;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if all of it is admitted, else 1.")]
pub(crate) struct TestArguments {
    /// The policy; its keys are not needed
    file: PathBuf,
    /// Captures, or a server gateway's event logs
    #[arg(required = true, value_name = "CAPTURE_OR_EVENTS")]
    inputs: Vec<PathBuf>,
    /// Whose the requests are [default: as events or `learn` name them, by `from`, or the only client]
    #[arg(long)]
    client: Option<Name>,
    /// Which device they are for [default: as events or `learn` name it, by its address, or the only device]
    #[arg(long)]
    device: Option<Name>,
    /// The routes' `level` [default: as the client's routes here have it, else an event's own Level, else lowest]
    #[arg(long)]
    level: Option<LevelChoice>,
    /// Count what only monitor mode would let through as refused
    #[arg(long)]
    enforce: bool,
    /// The server's configuration, for the devices' settings [default: a server.toml beside the policy that names it]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    ports: Ports,
}

/// What would become of a request that is not simply allowed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Refused,
    /// It depends on what an event does not hold, or on the route's `level`.
    Unknown,
    Monitored,
}

/// Why a request would not simply be allowed.
struct Finding {
    fate: Fate,
    code: &'static str,
    why: String,
}

/// What the requests on one line of the list have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Listed {
    fate: Fate,
    client: String,
    device: String,
    request: String,
    code: &'static str,
}

/// A replay under way.
struct Trial<'a> {
    arguments: &'a TestArguments,
    policy: &'a Policy,
    settings: Devices,
    routes: Routes,
    /// The devices that the policy names.
    devices: BTreeSet<&'a Name>,
    rates: WriteRates,
    requests: u64,
    totals: BTreeMap<Fate, u64>,
    /// The lines of the list, each with its count and the first request's reason.
    listed: BTreeMap<Listed, (u64, String)>,
}

pub(crate) fn test(arguments: &TestArguments) -> crate::Verdict {
    let policy = load(&arguments.file)?;
    if let Some(name) = &arguments.client {
        client_in(&policy, name)?;
    }
    let mut trial = Trial {
        arguments,
        policy: &policy,
        settings: devices_for(&arguments.file, arguments.config.as_deref())?,
        devices: policy.devices().into_keys().collect(),
        routes: Routes::beside(&arguments.file),
        rates: WriteRates::default(),
        requests: 0,
        totals: BTreeMap::new(),
        listed: BTreeMap::new(),
    };
    for path in &arguments.inputs {
        let mut file = reading::open(path)?;
        let take = |request| trial.take(&request);
        let notes = if survey::is_capture(file.fill_buf().map_err(|error| FileError::new(path, error))?) {
            survey::replay_capture(file, &arguments.ports.ports, take).map(|report| report.notes)
        } else {
            survey::replay_events(file, take).map(|count| match count {
                0 => Vec::new(),
                _ => vec![format!("{count} alert(s) or line(s) lack the details, and were not tested.")],
            })
        };
        for note in notes.map_err(|cause| FileError::new(path, cause))? {
            crate::warn(FileError::new(path, note));
        }
    }
    ensure!(
        trial.requests > 0,
        "there is no request to test: events hold only what a whitelist refused or would have; for a capture, try --port"
    );
    trial.print()
}

impl<'a> Trial<'a> {
    /// Returns the client that a request is from: as it is named, by its source, or the only one.
    fn client(&self, request: &Request) -> Option<&'a Client> {
        if let Some(name) = self.arguments.client.as_ref().or(request.client.as_ref()) {
            return self.policy.client(name);
        }
        let source = request.source?;
        if let Ok(learned) = learned_name("hmi", source).parse()
            && let Some(client) = self.policy.client(&learned)
        {
            return Some(client);
        }
        let is_near = |client: &&Client| client.from.iter().flatten().any(|network| network.contains(source));
        if let Some(client) = only(self.policy.clients().filter(is_near)) {
            return Some(client);
        }
        only(self.policy.clients()).filter(|client| !is_learned("hmi", &client.name))
    }

    fn device(&self, request: &Request) -> Option<Name> {
        let given = self.arguments.device.clone().or(request.device.clone());
        given.or_else(|| request.server.and_then(|(address, protocol)| self.device_at(address, protocol)))
    }

    /// Returns the device that a server in a capture stands for.
    fn device_at(&self, address: SocketAddr, protocol: Protocol) -> Option<Name> {
        let is_there = |device: &Device| {
            device.has_address(address) && device.protocol().hmi_side() == protocol.hmi_side()
        };
        if let Some((name, _)) = self.settings.iter().find(|(_, device)| is_there(device)) {
            return Some(name.clone());
        }
        let short = learned_name("plc", address.ip());
        if let Ok(long) = format!("{short}-{}-{protocol}", address.port()).parse::<Name>()
            && self.devices.contains(&long)
        {
            return Some(long);
        }
        if self.devices.is_empty() {
            return only(self.settings.keys()).cloned().or(ANY_DEVICE.parse().ok());
        }
        match only(self.devices.iter().copied()) {
            Some(named) if !is_learned("plc", named) && self.settings.len() <= 1 => Some(named.clone()),
            _ => short.parse().ok(),
        }
    }

    fn take(&mut self, request: &Request) {
        self.requests = self.requests.saturating_add(request.count);
        let client = self.client(request);
        let Some(device) = self.device(request) else { return };
        let protocol = request.server.map(|(_, protocol)| protocol).unwrap_or_default();
        let account = match self.settings.get(&device) {
            Some(settings) if request.server.is_some() => {
                protocol.dialect().parse(settings.variant(), request.unit, &request.pdu).ok()
            }
            _ => request.account.clone(),
        };
        let refused = |code, why: &str| Some(Finding { fate: Fate::Refused, code, why: why.to_owned() });
        let settings = self.settings.get(&device);
        let speaks =
            |device: &Device| request.server.is_none() || device.protocol().hmi_side() == protocol.hmi_side();
        let finding = match (client, &account) {
            _ if !self.settings.is_empty() && !settings.is_some_and(|device| speaks(device)) => {
                refused("device", "the server has no such device, or not with this protocol; see --device")
            }
            _ if settings.is_some_and(|device| !device.has_unit(request.unit)) => {
                refused("unit_map", "the unit is not in the device's `unit_map`")
            }
            (None, _) => refused("client", "the policy has no client for it; see --client"),
            (_, None) => refused("malformed", "the request is malformed"),
            (Some(client), Some(account)) => self.judge(request, client, &device, account),
        };
        let Some(Finding { fate, code, why }) = finding else { return };
        let total = self.totals.entry(fate).or_default();
        *total = total.saturating_add(request.count);
        let who = client.map(|client| &client.name).or(request.client.as_ref()).map(ToString::to_string);
        let what = account.map_or(String::new(), |account| {
            let areas: String =
                account.accesses.iter().map(|access| format!(" {:#}", access.region)).collect();
            let regions: Vec<_> = account.accesses.iter().map(|access| access.region).collect();
            let names = self.policy.maps().names_in(&device, &regions);
            let names = if names.is_empty() { names } else { format!(" [{names}]") };
            format!(", function {}{areas}{names}", account.function)
        });
        let who = who.or(request.source.map(|source| source.to_string())).unwrap_or_default();
        let key = Listed {
            fate,
            client: who,
            device: device.to_string(),
            request: format!("unit {}{what}", request.unit),
            code,
        };
        if self.listed.len() < MAX_LISTED || self.listed.contains_key(&key) {
            let (count, _) = self.listed.entry(key).or_insert((0, why));
            *count = count.saturating_add(request.count);
        }
    }

    fn judge(
        &mut self,
        request: &Request,
        client: &Client,
        device: &Name,
        account: &Account,
    ) -> Option<Finding> {
        if request.code.as_deref() == Some("mac") && client.macs.is_some() {
            let why = "it was refused for its MAC address, which an event does not hold".to_owned();
            return Some(Finding { fate: Fate::Unknown, code: "mac", why });
        }
        let routes = self.routes.levels(client, if &**device == ANY_DEVICE { None } else { Some(device) });
        let logged = request.level.filter(|level| client.roles.contains_key(level)).map(LevelChoice::Fixed);
        let known = self.arguments.level.or(only(routes.iter().copied())).or(logged);
        let choice = known.or(routes.first().copied()).unwrap_or_default();
        // In a capture the source is the HMI's, and the link will come from its client gateway.
        let link_source = if request.server.is_none() { request.source } else { None };
        let question = Question {
            policy: self.policy,
            client,
            origin: origin_for(client, link_source, None),
            device,
            settings: self.settings.get(device).map(|settings| &**settings),
            unit: request.unit,
            account,
            protocol: request.server.map(|(_, protocol)| protocol).unwrap_or_default(),
            pdu: &request.pdu,
            state: &State::default(),
        };
        let (level, ruling) = question.ask(choice, request.time.map(|time| (&mut self.rates, time)));
        let (denial, is_waived) = match ruling {
            Ruling::Allowed => {
                let others = if routes.is_empty() { [LevelChoice::Highest].into() } else { routes };
                return self.doubt(
                    request,
                    &question,
                    level,
                    if known.is_some() { BTreeSet::new() } else { others },
                );
            }
            Ruling::Depends(points) => {
                let why = format!("it depends on the value that {} had then", points.join(", "));
                return Some(Finding { fate: Fate::Unknown, code: "state", why });
            }
            Ruling::Waived(denial) => (denial, true),
            Ruling::Denied(denial) => (denial, false),
        };
        let other = question.roles_that_allow().find(|(other, _)| **other != level);
        let hint = other
            .map(|(level, role)| format!("; role {role} would allow it, with --level {level}"))
            .unwrap_or_default();
        let (fate, why) = match denial.denial() {
            _ if is_waived && !self.arguments.enforce => (Fate::Monitored, format!("{denial}{hint}")),
            Denial::UncheckableValue { region, .. } if request.server.is_none() => {
                (Fate::Unknown, format!("{region:#} has a limit, and an event holds no values"))
            }
            _ => (Fate::Refused, format!("{denial}{hint}")),
        };
        Some(Finding { fate, code: denial.code(), why })
    }

    /// Returns why a request that is allowed in `level` might be refused all the same. Its route may have one of `others`.
    fn doubt(
        &self,
        request: &Request,
        question: &Question<'_>,
        level: Level,
        others: BTreeSet<LevelChoice>,
    ) -> Option<Finding> {
        let unknown = |code, why: &str| Some(Finding { fate: Fate::Unknown, code, why: why.to_owned() });
        let roles = &question.client.roles;
        if let Some(other) =
            others.into_iter().find(|other| matches!(question.ask(*other, None), (_, Ruling::Denied(_))))
        {
            return unknown(
                "level",
                &format!(
                    "one of the client's roles allows it, and a route with level = {other} does not; see --level"
                ),
            );
        }
        let role = self.policy.role(roles.get(&level)?)?;
        if role.monitored && !self.arguments.enforce {
            return None;
        }
        match request.code.as_deref() {
            Some("embedded") => {
                unknown("embedded", "it was refused for its data, which an event does not hold")
            }
            Some("rate") if role.has_write_rate() => {
                unknown("rate", "it was refused for its rate, and events hold only the refused")
            }
            _ => None,
        }
    }

    fn print(&self) -> crate::Verdict {
        let mut rows = vec![row!["Would be", "Times", "Client", "Device", "Request", "Why"]];
        for (Listed { fate, client, device, request, .. }, (count, why)) in &self.listed {
            let fate = match fate {
                Fate::Refused => "REFUSED",
                Fate::Unknown => "UNKNOWN",
                Fate::Monitored => "monitored",
            };
            rows.push(row![fate, count, client, device, request, why]);
        }
        if rows.len() > 1 {
            say!(
                "{}\n{}",
                table::render(&rows),
                if self.listed.len() == MAX_LISTED { "... and maybe more\n" } else { "" }
            );
        }
        let [refused, unknown, monitored] = [Fate::Refused, Fate::Unknown, Fate::Monitored]
            .map(|fate| self.totals.get(&fate).copied().unwrap_or_default());
        let extra = |count, what| if count > 0 { format!(", {count} {what}") } else { String::new() };
        say!(
            "Of {} request(s), {refused} would be refused{}{}.",
            self.requests,
            extra(unknown, "cannot be judged"),
            extra(monitored, "would pass only by monitor mode (see --enforce)")
        );
        Ok(refused == 0 && unknown == 0)
    }
}

/// Returns the one item, unless there are none or several.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let first = items.next()?;
    if items.next().is_none() { Some(first) } else { None }
}

/// Whether a name is one that `learn` made from an address. Such a name stands for no other address.
fn is_learned(prefix: &str, name: &str) -> bool {
    let address = name.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('-')).unwrap_or_default();
    [".", ":"].iter().any(|separator| address.replace('-', separator).parse::<IpAddr>().is_ok())
}
