//! A device as the command line names it, and as `server.toml` has it.

use std::str::FromStr;

use files::Name;
use protocols::{Protocol, Transport};
use shared::config::HostPort;

use super::draft::{heading, quoted};

/// The port of ISO-TSAP, which no Modbus device uses.
const S7_PORT: u16 = 102;

/// A device as the command line names it: `[NAME=][PROTOCOL://]ADDRESS`.
#[derive(Clone)]
pub(super) struct Plc {
    pub(super) name: Option<Name>,
    protocol: Option<Protocol>,
    address: String,
}

/// A device whose table is to be written.
pub(super) struct Device {
    pub(super) name: Name,
    pub(super) protocol: Protocol,
    pub(super) address: String,
    /// Further lines of its table.
    pub(super) settings: Vec<String>,
}

impl FromStr for Plc {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let (name, rest) = text.split_once('=').map_or((None, text), |(name, rest)| (Some(name), rest));
        let (protocol, address) =
            rest.split_once("://").map_or((None, rest), |(protocol, address)| (Some(protocol), address));
        Ok(Self {
            name: name.map(str::parse).transpose()?,
            protocol: protocol.map(str::parse).transpose()?,
            address: address.to_owned(),
        })
    }
}

impl Plc {
    pub(super) fn into_device(self, name: Name, protocol: Option<Protocol>) -> anyhow::Result<Device> {
        let address = self.address.parse::<HostPort>();
        let protocol = self.protocol.or(protocol);
        let protocol = match (protocol, address) {
            (Some(protocol), _) if protocol.transport() == Transport::Serial && !self.address.is_empty() => {
                protocol
            }
            (_, Err(cause)) => {
                anyhow::bail!("`{}`: {cause}; a serial port is written as rtu:///dev/ttyUSB0", self.address)
            }
            (Some(protocol), _) => protocol,
            (None, Ok(address)) if address.port() == S7_PORT => Protocol::S7,
            (None, Ok(_)) => Protocol::Modbus,
        };
        Ok(Device { name, protocol, address: self.address, settings: Vec::new() })
    }
}

impl Device {
    pub(super) fn port(&self) -> Option<u16> {
        self.address.parse().ok().map(|address: HostPort| address.port())
    }

    pub(super) fn table(&self) -> String {
        let settings: String = self.settings.iter().map(|line| format!("{line}\n")).collect();
        format!(
            "{}address = {}\n{}{settings}",
            heading("device", &self.name),
            quoted(&self.address),
            protocol_line(self.protocol)
        )
    }
}

pub(super) fn protocol_line(protocol: Protocol) -> String {
    if protocol == Protocol::default() { String::new() } else { format!("protocol = \"{protocol}\"\n") }
}

/// Returns how HMIs most likely speak to such a device.
pub(super) fn route_protocol(device: Protocol) -> Protocol {
    if device.transport() == Transport::Udp { device } else { device.hmi_side() }
}
