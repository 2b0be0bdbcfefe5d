//! The tightest policy that admits what was seen.

mod events;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use protocols::{Destination, Function, Protocol, Region, UnitId, Variant};

use crate::Report;
use crate::tally::{Pair, Shape, Span, widen};

/// More would not be a policy that anyone can review.
const MAX_RULES: usize = 100_000;

#[derive(Default)]
pub struct Lessons {
    /// By client, and by Level where events tell it.
    roles: BTreeMap<(String, Option<u8>), Role>,
    /// The address and protocol of each device in a capture.
    devices: BTreeMap<String, (SocketAddr, &'static str)>,
    /// What each such device needs beyond the specification.
    variants: BTreeMap<String, Variant>,
    rules: usize,
    requests: u64,
    malformed: u64,
    has_events: bool,
    /// Events whose details were folded away, and lines that are no events.
    unusable: u64,
    losses: Vec<String>,
}

/// A server in a capture, as `server.toml` needs it.
#[non_exhaustive]
pub struct LearnedDevice {
    pub name: String,
    pub address: SocketAddr,
    pub protocol: Protocol,
    /// Lines of its table.
    pub settings: Vec<String>,
}

/// A master in a capture.
#[non_exhaustive]
pub struct LearnedClient {
    pub name: String,
    pub address: Option<IpAddr>,
    pub devices: BTreeSet<String>,
    pub requests: u64,
}

#[derive(Default)]
struct Role {
    sources: BTreeSet<IpAddr>,
    rules: BTreeMap<(Scope, Function), Rule>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Scope {
    device: String,
    unit: UnitId,
    destination: Option<Destination>,
}

#[derive(Default)]
struct Rule {
    regions: Vec<Region>,
    /// Some request's addresses could not be known, so the rule can name none.
    is_open: bool,
    /// Some of it was seen only inside another command's data.
    is_embedded: bool,
    requests: u64,
    exceptions: u64,
    written: Span,
}

/// One kind of request, and how often it was seen.
struct Sighting<'a> {
    client: String,
    level: Option<u8>,
    source: Option<IpAddr>,
    device: String,
    shape: &'a Shape,
    requests: u64,
    exceptions: u64,
    written: Span,
}

/// Such as `hmi-10-0-0-1`.
pub fn learned_name(prefix: &str, address: IpAddr) -> String {
    format!("{prefix}-{}", address.to_string().replace(['.', ':'], "-"))
}

impl Lessons {
    pub fn study_capture(&mut self, report: &Report) -> Result<(), String> {
        if report.lacks_rows {
            return Err("it has too many different requests to learn from; filter out any scanner".to_owned());
        }
        self.losses.extend(report.losses.iter().cloned());
        for exchange in &report.exchanges {
            let device = self.device_name(exchange.server, exchange.protocol);
            if let Some(variant) = report.variants.get(&exchange.server) {
                self.variants.entry(device.clone()).or_default().include(variant);
            }
            self.note(Sighting {
                client: learned_name("hmi", exchange.master),
                level: None,
                source: Some(exchange.master),
                device: device.clone(),
                shape: &exchange.shape,
                requests: exchange.requests,
                exceptions: exchange.exceptions.values().sum(),
                written: exchange.written,
            })?;
            // A capture may begin in mid-connection, and no HMI can do anything without connecting.
            let opener =
                exchange.protocol.parse().ok().and_then(|protocol: Protocol| protocol.dialect().opener());
            if let (Some(opener), Some(role)) =
                (opener, self.roles.get_mut(&(learned_name("hmi", exchange.master), None)))
            {
                role.rules.entry((Scope { device, unit: UnitId(0), destination: None }, opener)).or_default();
            }
        }
        for (pair, shape) in &report.embedded {
            self.note_embedded(pair, shape)?;
        }
        Ok(())
    }

    /// Grants a command that stood inside another's data, since the gateway refuses the outer one otherwise.
    fn note_embedded(&mut self, pair: &Pair, shape: &Shape) -> Result<(), String> {
        let client = learned_name("hmi", pair.master);
        let device = self.device_name(pair.server, pair.protocol.name());
        let scope = Scope { device: device.clone(), unit: shape.unit, destination: shape.destination };
        self.note(Sighting {
            client: client.clone(),
            level: None,
            source: Some(pair.master),
            device,
            shape,
            requests: 0,
            exceptions: 0,
            written: None,
        })?;
        if let Some(function) = shape.function
            && let Some(role) = self.roles.get_mut(&(client, None))
        {
            role.rules.entry((scope, function)).or_default().is_embedded = true;
        }
        Ok(())
    }

    pub fn devices(&self) -> impl Iterator<Item = LearnedDevice> {
        self.devices.iter().map(|(name, (address, protocol))| LearnedDevice {
            name: name.clone(),
            address: *address,
            protocol: protocol.parse().unwrap_or_default(),
            settings: self.variants.get(name).map(Variant::settings).unwrap_or_default(),
        })
    }

    pub fn clients(&self) -> impl Iterator<Item = LearnedClient> {
        self.roles.iter().map(|((name, _), role)| LearnedClient {
            name: name.clone(),
            address: role.sources.first().copied(),
            devices: role.rules.keys().map(|(scope, _)| scope.device.clone()).collect(),
            requests: role.rules.values().fold(0, |sum, rule| rule.requests.saturating_add(sum)),
        })
    }

    /// The address alone, unless that host has several servers.
    fn device_name(&mut self, server: SocketAddr, protocol: &'static str) -> String {
        let short = learned_name("plc", server.ip());
        if *self.devices.entry(short.clone()).or_insert((server, protocol)) == (server, protocol) {
            return short;
        }
        let long = format!("{short}-{}-{protocol}", server.port());
        self.devices.insert(long.clone(), (server, protocol));
        long
    }

    fn note(&mut self, seen: Sighting<'_>) -> Result<(), String> {
        let shape = seen.shape;
        let Some(function) = shape.function.filter(|_| !shape.is_malformed) else {
            self.malformed = self.malformed.saturating_add(seen.requests);
            return Ok(());
        };
        self.requests = self.requests.saturating_add(seen.requests);
        let role = self.roles.entry((seen.client, seen.level)).or_default();
        role.sources.extend(seen.source);
        let (scope, before) = (
            Scope { device: seen.device, unit: shape.unit, destination: shape.destination },
            role.rules.len(),
        );
        // What a command only reads goes under the reading function, or it could be written too.
        let reader = |region: &Region| match region.space.named_functions() {
            _ if function.is_pure_read() => function,
            Some((read, _)) => read,
            None => Function::modbus(3),
        };
        let regions = shape.reads.iter().map(|region| (reader(region), region));
        for (function, region) in regions.chain(shape.writes.iter().map(|region| (function, region))) {
            let regions = &mut role.rules.entry((scope.clone(), function)).or_default().regions;
            // Merging only when the list would have to grow keeps it short at little cost.
            if regions.len() == regions.capacity() {
                *regions = Region::merge(std::mem::take(regions));
                regions.reserve(regions.len());
            }
            regions.push(*region);
        }
        let rule = role.rules.entry((scope, function)).or_default();
        rule.is_open |= !shape.is_complete;
        rule.requests = rule.requests.saturating_add(seen.requests);
        rule.exceptions += seen.exceptions;
        seen.written.into_iter().flat_map(<[u32; 2]>::from).for_each(|value| widen(&mut rule.written, value));
        self.rules += role.rules.len() - before;
        if self.rules > MAX_RULES { Err(format!("it needs more than {MAX_RULES} rules")) } else { Ok(()) }
    }
}
