//! A `[device.NAME]` table, and the combinations of its keys that make no sense.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use files::{FileError, Interval, List, Name, Number, Source, Spanned, Text};
use protocols::{Protocol, Transport, UnitId, Variant};
use serde::Deserialize;
use shared::config::{self, HostPort, forbid};
use shared::facts::MAX_WIDE_RANGES;
use shared::frame::Tid;
use shared::host::{Endpoint, Parity, Tuning};
use shared::serial::{Pace, PortText};

use super::device::{Device, MatchBy, Relax, can_match_by_order, has_bus_dialect};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3);

/// A key that may be missing, with its place in the file.
type Setting<T> = Option<Spanned<T>>;

/// A `[device.NAME]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as [device.tank]")]
pub(super) struct DeviceText {
    address: Spanned<List<String>>,
    protocol: Option<Text<Protocol>>,
    bind: Setting<String>,
    timeout: Setting<Text<Interval>>,
    in_flight: Setting<Number<1, 64>>,
    connect_delay: Option<Text<Interval>>,
    gap: Option<Text<Interval>>,
    match_by: Setting<MatchBy>,
    relax: Setting<List<Relax>>,
    wide: Setting<List<files::Scalar>>,
    connection: Setting<Sharing>,
    connect: Setting<Connect>,
    share_reads: Setting<bool>,
    transaction_id: Setting<TransactionId>,
    unit_map: Setting<BTreeMap<String, Number<0, 255>>>,
    echo: Setting<bool>,
    broadcast: Setting<bool>,
    bridge: Setting<bool>,
    baud: Setting<Number<50, 4_000_000>>,
    parity: Setting<Parity>,
    stop_bits: Setting<Number<1, 2>>,
    data_bits: Setting<Number<7, 8>>,
}

/// The values of `connection`.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "kebab-case")]
enum Sharing {
    Shared,
    PerHmi,
}

files::any_case!(Sharing);

/// The values of `connect`.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "kebab-case")]
enum Connect {
    Always,
    OnDemand,
}

files::any_case!(Connect);

/// The values of `transaction_id`.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "kebab-case")]
enum TransactionId {
    Renumber,
    Keep,
}

files::any_case!(TransactionId);

pub(super) fn load_all(
    source: &Source,
    texts: BTreeMap<Name, DeviceText>,
) -> Result<BTreeMap<Name, Arc<Device>>, FileError> {
    if texts.is_empty() {
        return Err(FileError::at(source.path(), 1, "there is no [device.NAME] table"));
    }
    let mut devices = BTreeMap::new();
    let mut claims = BTreeMap::new();
    for (name, text) in texts {
        let place = source.place(&text.address);
        let device = text.load(source, name.clone())?;
        for claim in device.endpoints.iter().filter_map(|endpoint| exclusive_claim(endpoint, device.tuning)) {
            if let Some(other) = claims.insert(claim, name.clone()) {
                return Err(place.error(format!(
                    "device {other} has this port; make a line one device, and its stations units"
                )));
            }
        }
        devices.insert(name, Arc::new(device));
    }
    Ok(devices)
}

/// Returns what no other device may use too. Two devices on one serial port, or between the same two ports, would
/// take each other's replies.
fn exclusive_claim(endpoint: &Endpoint, tuning: Tuning) -> Option<String> {
    match (endpoint, tuning.source) {
        (Endpoint::Serial { .. }, _) => Some(endpoint.to_string()),
        (_, Some(source)) if source.port() != 0 => Some(format!("{} {endpoint}", source.port())),
        _ => None,
    }
}

/// Whether a key is there, with this value.
fn is<T: PartialEq>(setting: &Setting<T>, value: T) -> bool {
    setting.as_ref().is_some_and(|setting| *setting.get_ref() == value)
}

impl DeviceText {
    fn load(self, source: &Source, name: Name) -> Result<Device, FileError> {
        let protocol = self.protocol.as_ref().map(|Text(protocol)| *protocol).unwrap_or_default();
        self.check_combination(source, protocol)?;
        let timeout = config::timeout(source, self.timeout.clone(), DEFAULT_TIMEOUT)?;
        let (endpoints, tuning) = self.endpoints(source, protocol, timeout)?;
        let pace = endpoints.first().map(Pace::of).unwrap_or_default();
        let is_stateful = protocol.dialect().is_stateful();
        let is_shared = !is_stateful && !is(&self.connection, Sharing::PerHmi);
        let has_fixed_port = tuning.source.is_some_and(|source| source.port() != 0);
        let cause = "each HMI has a connection of its own here, so `bind` can name no port";
        forbid(source, &self.bind, has_fixed_port && !is_shared, cause)?;
        // An HMI with a connection of its own agrees with the device how much it may send at once.
        // With FINS' datagrams, one that is lost must not hold up the others.
        let is_concurrent = is_stateful || protocol.has_heedless_hmis();
        let default_in_flight = if is_concurrent { Tid::PER_HMI.into() } else { 1 };
        let is_bridge = protocol.is_serial_line() || is(&self.broadcast, true);
        Ok(Device {
            name,
            endpoints,
            tuning,
            pace,
            protocol,
            variant: self.variant(source)?,
            timeout,
            in_flight: self.in_flight.map_or(default_in_flight, |count| count.into_inner().0 as usize),
            connect_delay: self.connect_delay.map(|Text(Interval(delay))| delay).unwrap_or_default(),
            gap: self.gap.map(|Text(Interval(gap))| gap).unwrap_or_default().max(pace.gap()),
            match_by: self.match_by.map(Spanned::into_inner).unwrap_or_default(),
            relax: self.relax.map(|relax| relax.into_inner().0).unwrap_or_default(),
            is_shared,
            shares_reads: is(&self.share_reads, true),
            is_on_demand: is(&self.connect, Connect::OnDemand),
            keeps_ids: is(&self.transaction_id, TransactionId::Keep),
            may_broadcast: is_bridge || !(is(&self.broadcast, false) || is(&self.bridge, false)),
            unit_map: self.unit_map.map(|map| unit_map(source, &map, is_bridge)).transpose()?,
            echo: self.echo.map(Spanned::into_inner).into(),
            is_bridge,
            may_have_stations: !is(&self.bridge, false),
        })
    }

    fn endpoints(
        &self,
        source: &Source,
        protocol: Protocol,
        timeout: Duration,
    ) -> Result<(Vec<Endpoint>, Tuning), FileError> {
        let Self { baud, parity, stop_bits, data_bits, .. } = self;
        let port = PortText { baud, parity, stop_bits, data_bits };
        let mut tuning = Tuning::default();
        let mut endpoints = Vec::new();
        tuning.source = self.bind.as_ref().map(|text| local_address(source, text)).transpose()?;
        for text in self.address.get_ref().iter() {
            let address = || {
                let address: HostPort = text.parse().map_err(|cause| source.error(&self.address, cause))?;
                let is_mixed = address
                    .literal()
                    .zip(tuning.source)
                    .is_some_and(|(far, near)| far.is_ipv4() != near.is_ipv4());
                forbid(source, &self.bind, is_mixed, "`bind` and `address` must both be IPv4, or both IPv6")?;
                Ok(address)
            };
            let endpoint = match (port.load(source, protocol, text)?, protocol.transport()) {
                (Some((endpoint, of_port)), _) => {
                    tuning = of_port;
                    endpoint
                }
                (None, Transport::Udp) => Endpoint::Udp { address: address()? },
                (None, _) => Endpoint::Tcp { address: address()?, bind: None, patience: Some(timeout) },
            };
            if endpoints.contains(&endpoint) {
                return Err(source.error(&self.address, format!("the list names {endpoint} twice")));
            }
            endpoints.push(endpoint);
        }
        if endpoints.is_empty() {
            return Err(source.error(&self.address, "the list names no address"));
        }
        Ok((endpoints, tuning))
    }

    fn relaxes(&self, what: Relax) -> bool {
        self.relax.as_ref().is_some_and(|relax| relax.get_ref().contains(&what))
    }

    fn variant(&self, source: &Source) -> Result<Variant, FileError> {
        let mut variant = Variant::STRICT;
        variant.takes_any_length = self.relaxes(Relax::Length);
        variant.takes_any_request = self.relaxes(Relax::Request);
        let Some(wide) = &self.wide else { return Ok(variant) };
        let range = |files::Scalar(text): &files::Scalar| {
            let range = files::parse_range(text, u16::MAX.into());
            let range = range.map_err(|cause| source.error(wide, format!("`{text}`: {cause}")))?;
            Ok((*range.start() as u16, *range.end() as u16))
        };
        variant.widen(wide.get_ref().iter().map(range).collect::<Result<Vec<_>, FileError>>()?);
        let cause = format!("`wide` takes up to {MAX_WIDE_RANGES} ranges");
        forbid(source, &self.wide, variant.wide().len() > MAX_WIDE_RANGES, &cause)?;
        Ok(variant)
    }

    /// Refuses the settings that would be ignored, or that would let a reply reach the wrong request.
    #[rustfmt::skip]
    fn check_combination(&self, source: &Source, protocol: Protocol) -> Result<(), FileError> {
        let is_line = protocol.is_serial_line();
        let is_foreign = !has_bus_dialect(protocol);
        let only_modbus = "this setting is for Modbus devices";
        forbid(source, &self.relax, is_foreign, only_modbus)?;
        forbid(source, &self.wide, is_foreign, only_modbus)?;
        forbid(source, &self.unit_map, is_foreign, only_modbus)?;
        forbid(source, &self.broadcast, is_foreign, only_modbus)?;
        forbid(source, &self.bridge, is_foreign, only_modbus)?;
        forbid(source, &self.match_by, !can_match_by_order(protocol), "this setting is for protocol = \"modbus\"")?;
        forbid(source, &self.bind, protocol.transport() == Transport::Serial, "a serial port has no local address")?;
        forbid(source, &self.echo, !is_line, "this setting is for a serial line, on a port or behind a converter")?;

        let denies_broadcast = is(&self.broadcast, false);
        let denies_bridge = is(&self.bridge, false);
        forbid(source, &self.broadcast, is_line && denies_broadcast, "on a serial line unit 0 is always the broadcast address")?;
        forbid(source, &self.bridge, denies_bridge && !is_line && is(&self.broadcast, true), "only a bridge has broadcasts")?;
        forbid(source, &self.relax, is_line && self.relaxes(Relax::Unit), "on a serial line only the unit tells whose reply it is")?;

        let several = self.in_flight.as_ref().is_some_and(|count| count.get_ref().0 > 1);
        let by_order = is(&self.match_by, MatchBy::Order);
        let goes_by_function = self.relaxes(Relax::Length) && protocol.transport() == Transport::Tcp;
        forbid(source, &self.in_flight, several && (is_line || by_order), "without transaction ids, `in_flight` must be 1")?;
        forbid(source, &self.in_flight, several && goes_by_function, "with relax = [\"length\"] a short reply would run into the next, so `in_flight` must be 1")?;
        forbid(source, &self.relax, by_order && goes_by_function, "with neither a sound id nor a sound length, nothing tells where a reply begins")?;

        let is_per_hmi = protocol.dialect().is_stateful() || is(&self.connection, Sharing::PerHmi);
        forbid(source, &self.share_reads, is_foreign, only_modbus)?;
        forbid(source, &self.share_reads, is_per_hmi && is(&self.share_reads, true), "HMIs with a connection of their own share no reads")?;
        forbid(source, &self.connect, is_per_hmi && is(&self.connect, Connect::Always), "an HMI's own connection is opened only when that HMI asks")?;
        forbid(source, &self.transaction_id, is_foreign || is_line, "this setting is for protocol = \"modbus\" or \"modbus-udp\"")?;
        forbid(source, &self.transaction_id, !is_per_hmi && is(&self.transaction_id, TransactionId::Keep), "HMIs' own ids would collide on a shared connection; set connection = \"per-hmi\"")?;

        let shares_state = protocol.dialect().is_stateful() && is(&self.connection, Sharing::Shared);
        forbid(source, &self.connection, is_line && is(&self.connection, Sharing::PerHmi), "a serial line is always shared")?;
        forbid(source, &self.connection, shares_state, "this protocol's connections have state and cannot be shared")
    }
}

fn local_address(source: &Source, text: &Spanned<String>) -> Result<SocketAddr, FileError> {
    let address = text.get_ref().parse().or_else(|_| text.get_ref().parse().map(|ip| SocketAddr::new(ip, 0)));
    address
        .map_err(|_| source.error(text, "expected a local address, such as 192.168.1.1 or 192.168.1.1:9600"))
}

/// Reads a `unit_map`. It refuses two ways to one unit and a hidden broadcast, which would lead round a rule that
/// names units.
fn unit_map(
    source: &Source,
    text: &Spanned<BTreeMap<String, Number<0, 255>>>,
    is_bridge: bool,
) -> Result<BTreeMap<UnitId, UnitId>, FileError> {
    let mut map = BTreeMap::new();
    for (from, Number(to)) in text.get_ref() {
        let from = files::parse_number(from).and_then(|unit| u8::try_from(unit).ok()).map(UnitId);
        let from = from.ok_or_else(|| source.error(text, "a unit is a number from 0 to 255"))?;
        let to = UnitId(*to as u8);
        if map.values().any(|other| *other == to) || map.insert(from, to).is_some() {
            return Err(
                source.error(text, format!("{from} = {to}: each unit may stand only once on either side"))
            );
        }
        // A device with several units is a bridge to a serial line, whatever it speaks.
        let may_broadcast = is_bridge || text.get_ref().len() > 1;
        if may_broadcast && to == UnitId::BROADCAST && from != to {
            return Err(source.error(text, "only unit 0 may be mapped to the broadcast address"));
        }
    }
    Ok(map)
}
