//! A device's settings, and what follows from them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use files::Name;
use protocols::{
    Decoder, Discipline, EchoSetting, Embedded, Misfit, Protocol, Tag, Transport, UnitId, Variant, Wiring,
};
use serde::Deserialize;
use shared::host::{Endpoint, Tuning};
use shared::serial::Pace;

/// How a reply is paired with its request.
#[derive(Clone, Copy, PartialEq, Default, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub(crate) enum MatchBy {
    #[default]
    Id,
    Order,
}

files::any_case!(MatchBy);

/// A check of a device's replies or requests that is waived.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub(crate) enum Relax {
    Unit,
    Echo,
    Length,
    Request,
}

files::any_case!(Relax);

/// The settings of one device.
#[derive(PartialEq)]
pub struct Device {
    pub(crate) name: Name,
    /// Its addresses, in the order in which they are tried. There is at least one.
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) tuning: Tuning,
    pub(crate) pace: Pace,
    pub(crate) protocol: Protocol,
    pub(crate) variant: Variant,
    pub(crate) timeout: Duration,
    pub(crate) in_flight: usize,
    pub(crate) connect_delay: Duration,
    pub(crate) gap: Duration,
    pub(crate) match_by: MatchBy,
    pub(crate) relax: Vec<Relax>,
    pub(crate) is_shared: bool,
    /// Identical reads that wait together go to the device once.
    pub(crate) shares_reads: bool,
    /// A connection is held only while HMIs ask.
    pub(crate) is_on_demand: bool,
    /// The device sees each HMI's own transaction ids.
    pub(crate) keeps_ids: bool,
    pub(crate) echo: EchoSetting,
    /// Whether a command to unit 0 is a broadcast that gets no reply.
    pub(crate) is_bridge: bool,
    /// Unless the settings deny it, a command to unit 0 may be a broadcast.
    pub(crate) may_broadcast: bool,
    /// Unless the settings deny it, any device may be a bridge to a serial line.
    pub(crate) may_have_stations: bool,
    pub(super) unit_map: Option<BTreeMap<UnitId, UnitId>>,
}

impl Device {
    /// Whether this is one of the device's addresses.
    pub fn has_address(&self, address: std::net::SocketAddr) -> bool {
        self.endpoints.iter().any(|endpoint| endpoint.to_string().parse() == Ok(address))
    }

    /// Whether HMIs can ask this unit. With a `unit_map`, only the listed ones exist.
    pub fn has_unit(&self, unit: UnitId) -> bool {
        self.wire_unit(unit).is_some()
    }

    /// Returns the protocol that the device speaks.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Returns how the device departs from the specification.
    pub fn variant(&self) -> &Variant {
        &self.variant
    }

    /// Returns the requests that a station could find inside the frame that the device is sent, as far as they
    /// matter.
    pub fn embedded(&self, unit: UnitId, request: &[u8], is_read: bool) -> Vec<Embedded> {
        // An ASCII frame begins with a colon, which its hexadecimal data cannot hold.
        if self.protocol.is_text() || (!is_read && !self.may_have_stations) {
            return Vec::new();
        }
        let mut found =
            self.protocol.dialect().embedded(&self.variant, self.wire_unit(unit).unwrap_or(unit), request);
        // Where replies have ids, the reply to an embedded read can be taken for no other.
        found.retain(|inner| is_read || self.protocol.is_serial_line() || !inner.account.is_pure_read());
        found
    }

    /// Whether different units are known to be different stations. Any other device may answer to every unit.
    pub(crate) fn has_stations(&self) -> bool {
        self.is_bridge || self.unit_map.is_some()
    }

    /// Returns the unit as the device knows it. With a `unit_map`, only the listed units exist.
    pub(crate) fn wire_unit(&self, unit: UnitId) -> Option<UnitId> {
        let Some(map) = &self.unit_map else { return Some(unit) };
        map.get(&unit).copied()
    }

    /// Returns the unit that HMIs and the policy know `wire_unit` as.
    pub fn policy_unit(&self, wire_unit: UnitId) -> Option<UnitId> {
        let Some(map) = &self.unit_map else { return Some(wire_unit) };
        map.iter().find(|(_, to)| **to == wire_unit).map(|(from, _)| *from)
    }

    pub(crate) fn decoder(&self) -> Decoder {
        let mut wiring = Wiring::default();
        wiring.variant = self.variant.clone();
        wiring.source_node = match self.tuning.source.map(|source| source.ip()) {
            Some(IpAddr::V4(address)) if !address.is_unspecified() => address.octets().last().copied(),
            _ => None,
        };
        self.protocol.decoder_with(wiring)
    }

    pub(crate) fn check_reply(&self, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
        match self.protocol.dialect().check_reply_as(&self.variant, request, reply) {
            Err(Misfit::Echo) if self.relax.contains(&Relax::Echo) => Ok(()),
            fit => fit,
        }
    }

    /// Returns the setting with which a reply would have fitted.
    pub(crate) fn cure(&self, misfit: Misfit, request: &[u8], reply: &[u8]) -> Option<String> {
        match misfit {
            Misfit::Echo if has_bus_dialect(self.protocol) => Some("relax = [\"echo\"]".to_owned()),
            Misfit::Size => self.missing_setting(request, Some(reply)).or_else(|| self.cure_for_framing()),
            _ => None,
        }
    }

    /// Returns the setting that the device lacks for a request, and the reply to it, to be sound.
    pub(crate) fn missing_setting(&self, request: &[u8], reply: Option<&[u8]>) -> Option<String> {
        let missing = self.protocol.dialect().missing_tolerance(&self.variant, request, reply)?;
        Some(missing.settings().join(" and "))
    }

    /// Returns the setting that helps if a reply's header states a wrong length.
    pub(crate) fn cure_for_framing(&self) -> Option<String> {
        let has_header = has_bus_dialect(self.protocol) && !self.protocol.is_serial_line();
        if has_header && !self.variant.takes_any_length {
            Some("relax = [\"length\"]".to_owned())
        } else {
            None
        }
    }

    /// Whether the echo of a request, or a part of it, would pass for the reply.
    pub(crate) fn echo_fits(&self, unit: UnitId, request: &[u8]) -> bool {
        // With a relaxed length the echo of any read would fit. But no device answers a read with its copy.
        let mut variant = self.variant.clone();
        variant.takes_any_length = false;
        let answers = |reply: &[u8]| {
            let checked = self.protocol.dialect().check_reply_as(&variant, request, reply);
            matches!(checked, Ok(()) | Err(Misfit::Echo)) && self.check_reply(request, reply).is_ok()
        };
        let fits = |reply: Option<protocols::Message>| {
            reply.is_some_and(|reply| reply.unit == unit && answers(&reply.pdu))
        };
        if answers(request) {
            return true;
        }
        // A line without bias adds a zero, and a frame with a zero after it has a sound CRC too.
        [&[][..], &[0], &[0, 0]].into_iter().any(|strays| {
            let mut decoder = self.decoder();
            let mut frame = Vec::new();
            decoder.codec.encode(Tag::default(), unit, request, &mut frame);
            decoder.push(&[&frame, strays].concat());
            fits(decoder.next_message().unwrap_or_default())
                || fits(decoder.message_at_silence().unwrap_or_default())
        })
    }

    pub(crate) fn can_relax_unit(&self) -> bool {
        !self.protocol.is_serial_line()
    }

    pub(crate) fn can_match_by_order(&self) -> bool {
        can_match_by_order(self.protocol)
    }

    /// Whether a request that gets no reply can cost the connection, since no new id tells its late reply apart.
    pub(crate) fn redials_after_loss(&self) -> bool {
        self.match_by == MatchBy::Order || self.keeps_ids
    }

    /// Whether `share_reads` is a valid setting for the device.
    pub(crate) fn can_share_reads(&self) -> bool {
        self.is_shared && has_bus_dialect(self.protocol)
    }

    /// Whether an `in_flight` above 1 is a valid setting for the device.
    pub(crate) fn can_pipeline(&self) -> bool {
        !self.protocol.is_serial_line() && self.match_by == MatchBy::Id
    }

    /// Returns where the device's list has the address that `endpoint` leads to.
    pub(crate) fn position_of(&self, endpoint: &Endpoint) -> Option<usize> {
        // How long a TCP connection waits for acknowledgements is not worth a new one.
        self.endpoints.iter().position(|own| match (own, endpoint) {
            (Endpoint::Tcp { address, .. }, Endpoint::Tcp { address: other, .. }) => address == other,
            _ => own == endpoint,
        })
    }

    /// Whether a connection that was made with the `old` settings can go on with these.
    pub(crate) fn is_wired_like(&self, old: &Self) -> bool {
        self.protocol == old.protocol
            && self.match_by == old.match_by
            && self.keeps_ids == old.keeps_ids
            && self.echo == old.echo
            && self.tuning == old.tuning
            && self.variant == old.variant
    }

    pub(crate) fn time_to_send(&self, bytes: usize) -> Duration {
        self.pace.time_to_send(bytes)
    }

    /// Whether a link or an HMI that was made for `protocol` can be served.
    pub(crate) fn speaks(&self, protocol: Protocol) -> bool {
        self.protocol.hmi_side() == protocol
    }
}

/// Whether its requests name a station, as Modbus' do.
pub(super) fn has_bus_dialect(protocol: Protocol) -> bool {
    protocol.dialect().repeats_unit()
}

/// Whether `match_by = "order"` is a valid setting. Datagrams keep no order.
pub(super) fn can_match_by_order(protocol: Protocol) -> bool {
    protocol.discipline() == Discipline::ById && protocol.transport() == Transport::Tcp
}
