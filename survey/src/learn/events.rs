//! What monitor mode let through, read from a server gateway's event log.

use std::io::{BufRead, Read};
use std::net::{IpAddr, SocketAddr};

use files::{Name, Text};
use policy::{Area, Functions};
use protocols::{Destination, Function, UnitId};
use serde::Deserialize;

use super::{Lessons, Sighting};
use crate::tally::Shape;

const MAX_LINE: u64 = 1024 * 1024;

#[derive(Deserialize)]
struct Event {
    event: String,
    #[serde(default)]
    forwarded: bool,
    client: Option<Name>,
    peer: Option<String>,
    level: Option<u8>,
    device: Option<Name>,
    unit: Option<u8>,
    function: Option<serde_json::Value>,
    sub_function: Option<u16>,
    #[serde(default)]
    reads: Vec<Text<Area>>,
    #[serde(default)]
    writes: Vec<Text<Area>>,
    #[serde(default)]
    unknown_addresses: bool,
    network: Option<u8>,
    node: Option<u8>,
    count: Option<u64>,
}

impl Lessons {
    /// Requests that were refused teach nothing: they may be an attacker's.
    pub fn study_events(&mut self, mut log: impl BufRead) -> Result<(), String> {
        let (mut line, mut events) = (Vec::new(), 0u64);
        loop {
            line.clear();
            (&mut log)
                .take(MAX_LINE)
                .read_until(b'\n', &mut line)
                .map_err(|error| format!("cannot read: {error}"))?;
            if line.is_empty() {
                break;
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            match serde_json::from_slice::<Event>(text) {
                Ok(event) => {
                    events += 1;
                    if event.event == "alert" && event.forwarded {
                        self.study_event(&event)?;
                    }
                }
                Err(_) => self.unusable = self.unusable.saturating_add((!text.is_empty()).into()),
            }
        }
        self.has_events = true;
        if events > 0 {
            return Ok(());
        }
        Err("neither a pcap, a pcapng nor a gateway's event log in UTF-8; unpack it if it is compressed"
            .to_owned())
    }

    fn study_event(&mut self, event: &Event) -> Result<(), String> {
        let requests = event.count.unwrap_or(1);
        let (Some(client), Some(device), Some(shape)) = (&event.client, &event.device, event.shape()) else {
            self.unusable = self.unusable.saturating_add(requests);
            return Ok(());
        };
        let address =
            |peer: &String| peer.parse().map(|peer: SocketAddr| peer.ip()).or(peer.parse::<IpAddr>()).ok();
        self.note(Sighting {
            client: client.to_string(),
            level: event.level,
            source: event.peer.as_ref().and_then(address),
            device: device.to_string(),
            shape: &shape,
            requests,
            exceptions: 0,
            written: None,
        })
    }
}

impl Event {
    fn shape(&self) -> Option<Shape> {
        let function = match self
            .function
            .as_ref()?
            .to_string()
            .trim_matches('"')
            .parse::<Functions>()
            .ok()?
            .single()?
        {
            Function::Modbus { code: code @ (8 | 43), .. } => Function::Modbus {
                code,
                sub: Some(self.sub_function.filter(|sub| code == 8 || *sub <= 0xff)?),
            },
            function => function,
        };
        let is_modbus = matches!(function, Function::Modbus { .. });
        let is_foreign =
            |Text(Area(region)): &Text<Area>| region.space.named_functions().is_none() != is_modbus;
        if self.reads.iter().chain(&self.writes).any(is_foreign) {
            return None;
        }
        let regions = |areas: &[Text<Area>]| areas.iter().map(|Text(Area(region))| *region).collect();
        Some(Shape {
            unit: UnitId(self.unit?),
            destination: self.network.zip(self.node).map(|(network, node)| Destination { network, node }),
            function: Some(function),
            is_malformed: false,
            is_complete: !self.unknown_addresses,
            reads: regions(&self.reads),
            writes: regions(&self.writes),
        })
    }
}
