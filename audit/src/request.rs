//! The record of a command: who asked for what, and the proof.

use std::net::SocketAddr;

use files::Name;
use protocols::{Access, Account, Region, Space, UnitId, Values, Variant};
use serde::{Deserialize, Serialize};
use shared::event::FunctionField;
use shared::frame::{Evidence, Header};
use shared::provenance::Provenance;

/// A command as the gateway knows it.
pub struct Asked<'a> {
    /// The client that sent it.
    pub client: &'a Name,
    /// The address of the client's gateway.
    pub peer: SocketAddr,
    /// The device that it is for.
    pub device: &'a Name,
    /// The header of its frame.
    pub header: Header,
    /// The HMI and the time, as the client tells them.
    pub provenance: Option<Provenance>,
    /// What it does.
    pub account: &'a Account,
    /// Whether only monitor mode let it through.
    pub is_monitored: bool,
    /// The frame that proves who sent it.
    pub signed: Option<Signed<'a>>,
    /// A description of a TLS client's certificate, in place of a signature.
    pub certificate: Option<String>,
}

/// A frame, and the fingerprints of the keys that made its link.
pub struct Signed<'a> {
    /// The fingerprint of the client's key.
    pub client_key: &'a str,
    /// The fingerprint of the server's key.
    pub server_key: &'a str,
    /// The frame, and the key that opens it.
    pub evidence: Evidence,
}

/// A command as the log holds it.
#[derive(Serialize, Deserialize)]
pub struct RequestRecord {
    pub(crate) client: Name,
    pub(crate) peer: String,
    /// The HMI's address. It is the client's word, under the client's signature.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hmi: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_time: Option<String>,
    /// The Level that the client signed.
    pub(crate) level: u8,
    /// The role that allowed the command. It is the server's word, and may have another Level.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) role: Option<String>,
    pub(crate) device: Name,
    #[serde(flatten)]
    pub(crate) command: Command,
    /// What the server read from the devices just before, because the command's rules need it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) state: Vec<StateRecord>,
    /// Monitor mode let it through.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) monitored: bool,
    pub(crate) client_signature: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) certificate: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) proof: Option<Proof>,
}

/// One value that the server has read. It is the server's word.
#[derive(Serialize, Deserialize)]
pub(crate) struct StateRecord {
    pub(crate) device: Name,
    pub(crate) unit: u8,
    pub(crate) area: String,
    pub(crate) address: u32,
    /// The value's 16-bit words, or its one bit.
    pub(crate) values: Vec<u16>,
}

/// A signed frame, with all that a reader needs to open and verify it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Proof {
    pub(crate) client_key: String,
    pub(crate) server_key: String,
    #[serde(with = "hex")]
    pub(crate) frame: Vec<u8>,
    #[serde(with = "hex")]
    pub(crate) frame_key: [u8; 32],
}

/// What a command does, in readable fields.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Command {
    pub(crate) unit: u8,
    pub(crate) function: FunctionField,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sub_function: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) network: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) node: Option<u8>,
    pub(crate) accesses: Vec<AccessRecord>,
}

/// One read or write of a command.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct AccessRecord {
    pub(crate) action: String,
    pub(crate) area: String,
    pub(crate) address: u32,
    pub(crate) count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_bit: Option<u8>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) values: Vec<u32>,
    /// Each register holds 32 bits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) wide: bool,
}

/// Returns the `hmi` and `client_time` fields of a record.
pub(crate) fn origin_fields(provenance: Option<Provenance>) -> (Option<String>, Option<String>) {
    let hmi = provenance.and_then(|origin| origin.hmi).map(|hmi| hmi.to_string());
    let client_time = provenance.map(|origin| origin.time());
    (hmi, client_time)
}

impl From<Asked<'_>> for RequestRecord {
    fn from(asked: Asked<'_>) -> Self {
        let proof = asked.signed.map(|Signed { client_key, server_key, evidence }| Proof {
            client_key: client_key.to_owned(),
            server_key: server_key.to_owned(),
            frame: evidence.frame,
            frame_key: evidence.key.disclose(),
        });
        let (hmi, client_time) = origin_fields(asked.provenance);
        Self {
            client: asked.client.clone(),
            peer: asked.peer.to_string(),
            hmi,
            client_time,
            level: asked.header.level.0,
            role: None,
            device: asked.device.clone(),
            command: Command::new(asked.header.unit, asked.account),
            state: Vec::new(),
            monitored: asked.is_monitored,
            client_signature: proof.is_some(),
            certificate: asked.certificate,
            proof,
        }
    }
}

impl RequestRecord {
    /// Names the role that has allowed the command.
    #[must_use]
    pub fn allowed_by(self, role: &Name) -> Self {
        Self { role: Some(role.to_string()), ..self }
    }
    /// Adds a value that was read for the command's rules.
    pub fn add_state(&mut self, device: &Name, unit: UnitId, region: Region, values: &[u16]) {
        let area = region.space.to_string();
        self.state.push(StateRecord {
            device: device.clone(),
            unit: unit.0,
            area,
            address: region.first,
            values: values.to_vec(),
        });
    }

    /// Returns what was read at one address that the command writes.
    pub(crate) fn read_before(&self, write: &AccessRecord, address: u32) -> Option<u32> {
        let is_own = |read: &&StateRecord| {
            read.device == self.device && read.unit == self.command.unit && read.area == write.area
        };
        self.state.iter().filter(is_own).find_map(|read| {
            match (address.checked_sub(read.address)?, read.values.as_slice()) {
                (0, [high, low]) if write.wide => Some(u32::from(*high) << 16 | u32::from(*low)),
                _ if write.wide => None,
                (offset, values) => values.get(offset as usize).copied().map(u32::from),
            }
        })
    }

    /// Whether both may name some of the same memory.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let end = |access: &AccessRecord| u64::from(access.address).saturating_add(access.count as u64);
        let meet = |one: &AccessRecord, other: &AccessRecord| {
            one.may_share_memory(other)
                && u64::from(one.address) < end(other)
                && u64::from(other.address) < end(one)
        };
        let others = &other.command.accesses;
        self.device == other.device
            && self.command.accesses.iter().any(|one| others.iter().any(|other| meet(one, other)))
    }
}

impl Command {
    /// Returns the variant in which the command reads as recorded. A request has one reading in all variants that
    /// take it, since its byte counts tell the registers' width.
    pub(crate) fn variant(&self) -> Variant {
        let mut variant = Variant::STRICT;
        variant.takes_any_request = true;
        variant.widen(self.accesses.iter().filter(|access| access.wide).filter_map(|access| {
            let first = u16::try_from(access.address).ok()?;
            Some((first, first.checked_add(u16::try_from(access.count.checked_sub(1)?).ok()?)?))
        }));
        variant
    }

    pub(crate) fn new(unit: UnitId, account: &Account) -> Self {
        let (function, sub_function) = FunctionField::of(account.function);
        Self {
            unit: unit.0,
            function,
            sub_function,
            network: account.destination.map(|to| to.network),
            node: account.destination.map(|to| to.node),
            accesses: account.accesses.iter().map(AccessRecord::new).collect(),
        }
    }
}

impl AccessRecord {
    fn may_share_memory(&self, other: &Self) -> bool {
        match (self.area.parse::<Space>(), other.area.parse()) {
            (Ok(own), Ok(other)) => own.may_be(other),
            _ => self.area == other.area,
        }
    }

    /// Returns the values of a write as a request has them.
    pub(crate) fn written(&self, region: Region) -> Values {
        let narrow = || self.values.iter().map(|value| *value as u16).collect();
        match (self.action.as_str(), self.first_bit, self.values.as_slice()) {
            (_, _, []) => Values::Unknown,
            // The record does not tell where the 32-bit registers begin. A point just before is taken for one of them.
            ("write", None, values) if self.wide => {
                Values::Wide { values: values.to_vec(), bank: Region { first: 0, ..region } }
            }
            ("write", None, _) => Values::Cells(narrow()),
            ("write", Some(first_bit), _) => Values::Bits { first_bit, bits: narrow() },
            ("mask", _, [and, or]) => Values::Mask { and: *and as u16, or: *or as u16 },
            ("fill", _, [value]) => Values::Fill(*value as u16),
            _ => Values::Unknown,
        }
    }

    fn new(Access { region, written, .. }: &Access) -> Self {
        let widened = |cells: &[u16]| cells.iter().copied().map(u32::from).collect();
        let (action, first_bit, values) = match written {
            None => ("read", None, Vec::new()),
            Some(Values::Cells(cells)) => ("write", None, widened(cells)),
            Some(Values::Wide { values, .. }) => ("write", None, values.clone()),
            Some(Values::Bits { first_bit, bits }) => ("write", Some(*first_bit), widened(bits)),
            Some(Values::Mask { and, or }) => ("mask", None, widened(&[*and, *or])),
            Some(Values::Fill(value)) => ("fill", None, widened(&[*value])),
            Some(Values::Unknown) => ("write", None, Vec::new()),
        };
        Self {
            action: action.to_owned(),
            area: region.space.to_string(),
            address: region.first,
            count: region.count(),
            first_bit,
            values,
            wide: matches!(written, Some(Values::Wide { .. })),
        }
    }
}
