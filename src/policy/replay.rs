//! `modbus-s policy test`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::ensure;
use files::{FileError, Name};
use policy::{Client, Denial, Policy, WriteRates};
use protocols::{Account, Level, Protocol};
use server_gw::Device;
use survey::{Request, learned_name};

use super::judge::{Question, origin_for};
use super::{ANY_DEVICE, Devices, client_in, devices_for, load};
use crate::reading;
use crate::survey::Ports;
use crate::table::{self, row};

/// Different refusals. More are only counted.
const MAX_LISTED: usize = 1000;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if all of it is admitted, else 1.")]
pub struct TestArguments {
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
    /// The Level to act in [default: an event's own if it is still held, else the client's lowest]
    #[arg(long)]
    level: Option<u8>,
    /// Count what only monitor mode would let through as refused
    #[arg(long)]
    enforce: bool,
    /// The server's configuration, for the devices' settings [default: a server.toml beside the policy that names it]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    ports: Ports,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Refused,
    /// It depends on what an event does not hold, or on the route's `level`.
    Unknown,
    Monitored,
}

struct Finding {
    fate: Fate,
    code: &'static str,
    why: String,
}

struct Trial<'a> {
    arguments: &'a TestArguments,
    policy: &'a Policy,
    settings: Devices,
    /// Those that the policy names.
    devices: BTreeSet<&'a Name>,
    rates: WriteRates,
    requests: u64,
    totals: BTreeMap<Fate, u64>,
    /// By fate, client, device, request and the denial's code: the count, and the first one's reason.
    listed: BTreeMap<(Fate, [String; 3], &'static str), (u64, String)>,
}

pub fn test(arguments: &TestArguments) -> crate::Verdict {
    let policy = load(&arguments.file)?;
    arguments.client.iter().try_for_each(|name| client_in(&policy, name).map(drop))?;
    let (settings, devices) =
        (devices_for(&arguments.file, arguments.config.as_deref())?, policy.devices().into_keys().collect());
    let (rates, totals, listed) = Default::default();
    let mut trial =
        Trial { arguments, policy: &policy, settings, devices, rates, requests: 0, totals, listed };
    for path in &arguments.inputs {
        let (mut file, take) = (reading::open(path)?, |request| trial.take(&request));
        let notes = if survey::is_capture(file.fill_buf().map_err(|error| FileError::new(path, error))?) {
            survey::replay_capture(file, &arguments.ports.ports, take).map(|report| report.notes)
        } else {
            let note = |count| {
                (count > 0)
                    .then(|| format!("{count} alert(s) or line(s) lack the details, and were not tested."))
            };
            survey::replay_events(file, take).map(|count| note(count).into_iter().collect())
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
    fn client(&self, request: &Request) -> Option<&'a Client> {
        if let Some(name) = self.arguments.client.as_ref().or(request.client.as_ref()) {
            return self.policy.client(name);
        }
        let source = request.source?;
        let only = |mut clients: Box<dyn Iterator<Item = &'a Client> + 'a>| {
            clients.next().filter(|_| clients.next().is_none())
        };
        let is_near =
            move |client: &&Client| client.from.iter().flatten().any(|network| network.contains(source));
        (learned_name("hmi", source).parse().ok().and_then(|name| self.policy.client(&name)))
            .or_else(|| only(Box::new(self.policy.clients().filter(is_near))))
            .or_else(|| {
                only(Box::new(self.policy.clients())).filter(|client| !is_learned("hmi", &client.name))
            })
    }

    fn device(&self, request: &Request) -> Option<Name> {
        let given = self.arguments.device.clone().or(request.device.clone());
        given.or_else(|| request.server.and_then(|(address, protocol)| self.device_at(address, protocol)))
    }

    fn device_at(&self, address: SocketAddr, protocol: Protocol) -> Option<Name> {
        let short = learned_name("plc", address.ip());
        let [long, short] =
            [format!("{short}-{}-{protocol}", address.port()), short].map(|name| name.parse::<Name>().ok());
        let configured = self.settings.iter().find(|(_, device)| {
            device.has_address(address) && device.protocol().hmi_side() == protocol.hmi_side()
        });
        let only = match (self.devices.first(), self.devices.len()) {
            (None, _) => self
                .settings
                .keys()
                .next()
                .filter(|_| self.settings.len() == 1)
                .cloned()
                .or(ANY_DEVICE.parse().ok()),
            (Some(only), 1) if !is_learned("plc", only) && self.settings.len() <= 1 => {
                Some(Name::clone(only))
            }
            _ => None,
        };
        configured
            .map(|(name, _)| name.clone())
            .or(long.filter(|long| self.devices.contains(long)))
            .or(only)
            .or(short)
    }

    fn take(&mut self, request: &Request) {
        self.requests = self.requests.saturating_add(request.count);
        let (client, Some(device)) = (self.client(request), self.device(request)) else { return };
        let protocol = request.server.map(|(_, protocol)| protocol).unwrap_or_default();
        let account = match self.settings.get(&device).filter(|_| request.server.is_some()) {
            Some(settings) => protocol.dialect().parse(settings.variant(), request.unit, &request.pdu).ok(),
            None => request.account.clone(),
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
            format!(", function {}{areas}", account.function)
        });
        let who = who.or(request.source.map(|source| source.to_string())).unwrap_or_default();
        let key = (fate, [who, device.to_string(), format!("unit {}{what}", request.unit)], code);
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
        let logged = request.level.filter(|level| client.roles.contains_key(level));
        let level = self
            .arguments
            .level
            .map(Level)
            .or(logged)
            .or(client.roles.keys().next().copied())
            .unwrap_or_default();
        // In a capture the source is the HMI's, and the link will come from its client gateway.
        let origin = origin_for(client, request.source.filter(|_| request.server.is_none()), None);
        let protocol = request.server.map(|(_, protocol)| protocol).unwrap_or_default();
        let settings = self.settings.get(device).map(|settings| &**settings);
        let question = Question::new(
            (self.policy, client, origin),
            (device, settings),
            request.unit,
            account,
            (protocol, &request.pdu),
        );
        let Some((denial, is_waived)) = question.ask(level, request.time.map(|time| (&mut self.rates, time)))
        else {
            let highest =
                client.roles.keys().last().filter(|_| self.arguments.level.is_none() && logged.is_none());
            let role = client.roles.get(&level).and_then(|role| self.policy.role(role));
            let (code, why) = match request.code.as_deref() {
                _ if highest.is_some_and(|highest| {
                    question.ask(*highest, None).is_some_and(|(_, is_waived)| !is_waived)
                }) =>
                {
                    ("level", "the client's lowest role allows it and its highest does not; see --level")
                }
                _ if role.is_some_and(|role| role.monitored) && !self.arguments.enforce => return None,
                Some("embedded") => ("embedded", "it was refused for its data, which an event does not hold"),
                Some("rate") if role.is_some_and(policy::Role::has_write_rate) => {
                    ("rate", "it was refused for its rate, and events hold only the refused")
                }
                _ => return None,
            };
            return Some(Finding { fate: Fate::Unknown, code, why: why.to_owned() });
        };
        let other = question.roles_that_allow().find(|(other, _)| **other != level);
        let hint = other
            .map(|(level, role)| format!("; role {role} would allow it, with --level {level}"))
            .unwrap_or_default();
        let (fate, why) = match &denial {
            _ if is_waived && !self.arguments.enforce => (Fate::Monitored, format!("{denial}{hint}")),
            Denial::UncheckableValue { region, .. } if request.server.is_none() => {
                (Fate::Unknown, format!("{region:#} has a limit, and an event holds no values"))
            }
            _ => (Fate::Refused, format!("{denial}{hint}")),
        };
        Some(Finding { fate, code: denial.code(), why })
    }

    fn print(&self) -> crate::Verdict {
        let mut rows = vec![row!["Would be", "Times", "Client", "Device", "Request", "Why"]];
        for ((fate, [client, device, request], _), (count, why)) in &self.listed {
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

/// Such a name stands for one address, and so for no other.
fn is_learned(prefix: &str, name: &str) -> bool {
    let address = name.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('-')).unwrap_or_default();
    [".", ":"].iter().any(|separator| address.replace('-', separator).parse::<IpAddr>().is_ok())
}
