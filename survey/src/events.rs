//! Reads a server gateway's event log.

use std::io::{self, BufRead, Read};
use std::net::{IpAddr, SocketAddr};

use files::{Name, Text};
use policy::{Area, Functions};
use protocols::{Destination, Function, UnitId};
use serde::Deserialize;

use crate::tally::Shape;

const MAX_LINE: u64 = 1024 * 1024;

/// The fields of an event that tell of a request.
#[derive(Deserialize)]
pub(crate) struct Event {
    event: String,
    pub(crate) stage: Option<String>,
    pub(crate) code: Option<String>,
    #[serde(default)]
    pub(crate) forwarded: bool,
    pub(crate) client: Option<Name>,
    peer: Option<String>,
    pub(crate) level: Option<u8>,
    pub(crate) device: Option<Name>,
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

/// Hands over each alert, and says how many lines are no events.
pub(crate) fn read(
    mut log: impl BufRead,
    mut take: impl FnMut(&Event) -> Result<(), String>,
) -> Result<u64, String> {
    let unreadable = |error| format!("cannot read: {error}");
    // Windows PowerShell saves UTF-16.
    let word: Option<fn([u8; 2]) -> u16> = match log.fill_buf().map_err(unreadable)? {
        [0xff, 0xfe, ..] | [b'{', 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, b'{', ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let mut events = 0u64;
    let mut others = 0;
    while let Some(line) = next_line(&mut log, word).map_err(unreadable)? {
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        match serde_json::from_slice::<Event>(text) {
            Ok(event) if event.event == "alert" => {
                take(&event)?;
                events += 1;
            }

            Ok(_) => events += 1,
            Err(_) => others += u64::from(!text.is_empty()),
        }
    }
    if events == 0 {
        Err("neither a pcap, a pcapng nor a gateway's event log; of archives, only gzip is unpacked"
            .to_owned())
    } else {
        Ok(others)
    }
}

fn next_line(log: &mut impl BufRead, word: Option<fn([u8; 2]) -> u16>) -> io::Result<Option<Vec<u8>>> {
    let mut log = log.take(MAX_LINE);
    let Some(word) = word else {
        let mut line = Vec::new();
        log.read_until(b'\n', &mut line)?;
        return Ok(if line.is_empty() { None } else { Some(line) });
    };
    let mut words = Vec::new();
    let mut pair = [0; 2];
    while words.last() != Some(&b'\n'.into()) {
        match log.read_exact(&mut pair) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            Err(error) => return Err(error),
            Ok(()) => words.push(word(pair)),
        }
    }
    Ok(if words.is_empty() { None } else { Some(String::from_utf16_lossy(&words).into_bytes()) })
}

impl Event {
    pub(crate) fn count(&self) -> u64 {
        self.count.unwrap_or(1)
    }

    pub(crate) fn source(&self) -> Option<IpAddr> {
        let peer = self.peer.as_ref()?;
        peer.parse().map(|peer: SocketAddr| peer.ip()).or(peer.parse()).ok()
    }

    /// Returns the request that the event tells of, unless it lacks the details.
    pub(crate) fn shape(&self) -> Option<Shape> {
        let spelt = self.function.as_ref()?.to_string();
        let functions: Functions = spelt.trim_matches('"').parse().ok()?;
        let function = match functions.single()? {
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
