//! The tightest policy that admits what was seen.

mod events;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use protocols::{Destination, Function, Protocol, Region, UnitId, Variant};

use crate::report::Report;
use crate::tally::{Pair, Shape, Span, widen};

/// At most this many rules are learned. More would not be a policy that anyone can review.
const MAX_RULES: usize = 100_000;

/// What captures and events have shown of who does what.
#[derive(Default)]
pub struct Lessons {
    /// The roles by client, and by Level where events tell it.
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
    /// A name that is made from its address.
    pub name: String,
    /// Its address.
    pub address: SocketAddr,
    /// The protocol that it speaks.
    pub protocol: Protocol,
    /// Further lines of its table.
    pub settings: Vec<String>,
}

/// A master in a capture.
#[non_exhaustive]
pub struct LearnedClient {
    /// A name that is made from its address.
    pub name: String,
    /// Its address.
    pub address: Option<IpAddr>,
    /// The devices that it has asked.
    pub devices: BTreeSet<String>,
    /// How many requests it has sent.
    pub requests: u64,
}

/// What one client was seen to do in one Level.
#[derive(Default)]
struct Role {
    sources: BTreeSet<IpAddr>,
    rules: BTreeMap<(Scope, Function), Rule>,
}

/// Where a request goes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Scope {
    device: String,
    unit: UnitId,
    destination: Option<Destination>,
}

/// What was seen of one function in one scope.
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

/// Makes a name from an address, such as `hmi-10-0-0-1`.
pub fn learned_name(prefix: &str, address: IpAddr) -> String {
    format!("{prefix}-{}", address.to_string().replace(['.', ':'], "-"))
}

impl Lessons {
    /// Learns from the requests in a survey.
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
            let protocol: Option<Protocol> = exchange.protocol.parse().ok();
            if let Some(opener) = protocol.and_then(|protocol| protocol.dialect().opener())
                && let Some(role) = self.roles.get_mut(&(learned_name("hmi", exchange.master), None))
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

    /// Returns the servers that the captures showed.
    pub fn devices(&self) -> impl Iterator<Item = LearnedDevice> {
        self.devices.iter().map(|(name, (address, protocol))| LearnedDevice {
            name: name.clone(),
            address: *address,
            protocol: protocol.parse().unwrap_or_default(),
            settings: self.variants.get(name).map(Variant::settings).unwrap_or_default(),
        })
    }

    /// Returns the masters that were seen.
    pub fn clients(&self) -> impl Iterator<Item = LearnedClient> {
        self.roles.iter().map(|((name, _), role)| LearnedClient {
            name: name.clone(),
            address: role.sources.first().copied(),
            devices: role.rules.keys().map(|(scope, _)| scope.device.clone()).collect(),
            requests: role.rules.values().fold(0, |sum, rule| rule.requests.saturating_add(sum)),
        })
    }

    /// Returns a server's name. That is made from its address alone, unless the host has several servers.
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
        let function = match shape.function {
            Some(function) if !shape.is_malformed => function,
            _ => {
                self.malformed = self.malformed.saturating_add(seen.requests);
                return Ok(());
            }
        };
        self.requests = self.requests.saturating_add(seen.requests);
        let role = self.roles.entry((seen.client, seen.level)).or_default();
        role.sources.extend(seen.source);
        let scope = Scope { device: seen.device, unit: shape.unit, destination: shape.destination };
        let before = role.rules.len();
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
        if let Some((min, max)) = seen.written {
            widen(&mut rule.written, min);
            widen(&mut rule.written, max);
        }
        self.rules += role.rules.len() - before;
        if self.rules > MAX_RULES { Err(format!("it needs more than {MAX_RULES} rules")) } else { Ok(()) }
    }
}
