//! Commands in the order that they were given, each with its outcome and with what it overwrote.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use files::Name;
use protocols::{Access, Region, Space};
use serde::Serialize;

use crate::record::{Body, Open, Outcome, Record};
use crate::request::{AccessRecord, RequestRecord};

/// At most this many commands wait for their outcome, which is more than a gateway can have outstanding. Past this,
/// the oldest is shown without one.
const MAX_WAITING: usize = 16 * 1024;
/// At most this many values are remembered, in about 30 MB. Past this, addresses that were not written before show no
/// earlier value.
const MAX_CELLS: usize = 500_000;

/// One write of a command, or a command that names none.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Row {
    /// The number of the command's record.
    pub seq: u64,
    /// When the server recorded the command.
    pub time: String,
    /// The time that the client signed, if it did.
    pub client_time: Option<String>,
    /// The client that sent the command.
    pub client: Name,
    /// The HMI's address, as its client gateway tells it.
    pub hmi: Option<String>,
    /// The Level that the command stated.
    pub level: u8,
    /// The role that allowed it, if the log tells.
    pub role: Option<String>,
    /// The device that it was for.
    pub device: Name,
    /// The unit that it was for.
    pub unit: u8,
    /// Its function, as a policy spells it.
    pub function: String,
    /// The kind of write: `write`, `mask` or `fill`.
    pub action: Option<String>,
    /// The addresses that were written.
    #[serde(skip)]
    pub region: Option<Region>,
    /// The write, as a request has it.
    #[serde(skip)]
    pub write: Option<Access>,
    /// The first bit that was written, if single bits were.
    pub first_bit: Option<u8>,
    /// The values that were written.
    pub values: Vec<u32>,
    /// For each of `values`, what the gateway read there just before, or else what the log last wrote there.
    pub previous: Vec<Option<u32>>,
    /// What became of the command, if that was recorded.
    pub outcome: Option<Outcome>,
    /// The device's error code, if it rejected the command.
    pub code: Option<u16>,
    /// The device refused one of the command's items, and may have carried out this one.
    pub partly: bool,
    /// Whether only monitor mode let the command through.
    pub monitored: bool,
    /// Whether the signatures of its records were checked, and hold.
    pub verified: bool,
}

/// A command whose rows have not been handed out yet.
struct Waiting {
    seq: u64,
    time: String,
    request: Box<RequestRecord>,
    outcome: Option<Outcome>,
    code: Option<u16>,
    /// It overtook a write to the same memory, or was overtaken by one.
    has_raced: bool,
    is_verified: bool,
}

/// One address of one unit. The order of the fields keeps a run of addresses together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cell {
    /// The device's number in `History::devices`.
    device: usize,
    network: Option<u8>,
    node: Option<u8>,
    space: Space,
    address: u32,
    unit: u8,
}

/// Returns the name under which a value is remembered. Only an instance block is certain to be its data block.
fn exact_name(space: Space) -> Space {
    if let Space::S7Instance(_) = space { space.memory() } else { space }
}

/// Returns every name under which the memory of `space` may have been remembered.
fn aliases(space: Space) -> Vec<Space> {
    let mut names = vec![space.memory(), Space::S7Peripheral];
    if space.memory() == Space::FinsCurrentBank {
        names.extend((0..=u8::MAX).map(Space::FinsExtended));
    }
    names.retain(|name| name.may_be(space));
    names
}

/// Turns a log's records into rows. It remembers what was written, so that a row can show what it overwrote.
#[derive(Default)]
pub struct History {
    waiting: VecDeque<Waiting>,
    /// The commands that have no outcome yet, by their records' numbers.
    unsettled: BTreeSet<u64>,
    /// This many of the oldest waiting commands will get no outcome.
    orphans: usize,
    devices: BTreeMap<Name, usize>,
    cells: BTreeMap<Cell, u32>,
    /// The numbers of `gap` records. Commands that went unrecorded there may have written anything.
    gaps: VecDeque<u64>,
    /// Whether the log has failed its check, and so may have lost any record.
    is_broken: bool,
}

impl History {
    /// Takes the next record of the log.
    pub fn take(&mut self, Record { seq, time, body, is_verified, .. }: Record) {
        match body {
            Body::Request(mut request) => {
                request.proof = None;
                self.waiting.push_back(Waiting {
                    seq,
                    time,
                    request,
                    outcome: None,
                    code: None,
                    has_raced: false,
                    is_verified,
                });
                self.unsettled.insert(seq);
            }
            Body::Outcome { request, outcome, code } => self.settle(request, outcome, code, is_verified),
            Body::Open(Open { start: true, .. }) => self.end(),
            Body::Gap { unrecorded_requests: 1.. } if self.waiting.is_empty() => self.cells.clear(),
            Body::Gap { unrecorded_requests: 1.. } => self.gaps.push_back(seq),
            _ => {}
        }
    }

    /// Gives a waiting command its outcome.
    fn settle(&mut self, request: u64, outcome: Outcome, code: Option<u16>, is_verified: bool) {
        let Some(index) = self.index_of(request) else { return };
        self.unsettled.remove(&request);
        let overtaken = if outcome == Outcome::NotSent { Vec::new() } else { self.overtaken_by(index) };
        for earlier in &overtaken {
            if let Some(earlier) = self.waiting.get_mut(*earlier) {
                earlier.has_raced = true;
            }
        }
        if let Some(command) = self.waiting.get_mut(index) {
            // Earlier releases called a command rejected when its reply had left the outcome open.
            let is_modbus = command.request.command.function.to_string().parse::<u8>().is_ok();
            let is_open = if is_modbus { matches!(code, Some(0x05 | 0x0b)) } else { code == Some(0x0205) };
            command.outcome = Some(if is_open { Outcome::Unknown } else { outcome });
            command.code = code;
            command.has_raced |= !overtaken.is_empty();
            command.is_verified &= is_verified;
        }
    }

    fn index_of(&self, seq: u64) -> Option<usize> {
        self.waiting.binary_search_by_key(&seq, |waiting| waiting.seq).ok()
    }

    /// Returns the indices of the earlier commands to the same memory that still have no outcome.
    fn overtaken_by(&self, index: usize) -> Vec<usize> {
        let Some(command) = self.waiting.get(index) else { return Vec::new() };
        let overlaps = |earlier: &usize| {
            self.waiting.get(*earlier).is_some_and(|earlier| earlier.request.overlaps(&command.request))
        };
        self.unsettled.range(..command.seq).filter_map(|seq| self.index_of(*seq)).filter(overlaps).collect()
    }

    /// Stops showing earlier values, because the log has failed its check.
    pub fn distrust(&mut self) {
        self.is_broken = true;
    }

    /// Notes that no more outcomes will come for the commands that were taken.
    pub fn end(&mut self) {
        self.orphans = self.waiting.len();
        self.unsettled.clear();
    }

    /// Returns the rows of the next command, once its outcome is settled.
    pub fn next_rows(&mut self) -> Option<Vec<Row>> {
        let must_go = self.orphans > 0 || self.waiting.len() > MAX_WAITING;
        let command = self.waiting.pop_front_if(|first| first.outcome.is_some() || must_go)?;
        self.orphans = self.orphans.saturating_sub(1);
        self.unsettled.remove(&command.seq);
        while self.gaps.pop_front_if(|gap| *gap < command.seq).is_some() {
            self.cells.clear();
        }
        let writes = command.request.command.accesses.iter().filter(|access| access.action != "read");
        let rows: Vec<_> = writes.map(|write| self.overwrite(&command, write)).collect();
        if !rows.is_empty() {
            return Some(rows);
        }
        self.forget_device(&command);
        Some(vec![command.row()])
    }

    /// Forgets a device's values after a command that names no address. Such a command, a vendor's or a restart, may
    /// have written anything.
    fn forget_device(&mut self, command: &Waiting) {
        let may_have_run = !matches!(command.outcome, Some(Outcome::NotSent | Outcome::Rejected));
        if may_have_run && let Some(&number) = self.devices.get(&command.request.device) {
            self.cells.retain(|cell, _| cell.device != number);
        }
    }

    /// Returns the row of one write, and remembers what it left in the device.
    fn overwrite(&mut self, command: &Waiting, write: &AccessRecord) -> Row {
        let mut row = command.row();
        let count = u32::try_from(write.count).unwrap_or_default();
        row.region = write.area.parse().ok().and_then(|space| Region::counted(space, write.address, count));
        row.action = Some(write.action.clone());
        row.first_bit = write.first_bit;
        row.values = write.values.clone();
        let Some(region) = row.region else { return row };
        row.write = Some(Access { region, written: Some(write.written(region)), also_granted_by: None });
        let start = self.first_cell(&command.request, region);
        let cells = (region.first..=region.last).map(|address| Cell { address, ..start });

        let is_plain =
            write.action == "write" && write.first_bit.is_none() && write.values.len() == write.count;
        let is_one_whole_cell = region.count() == 1 && write.first_bit.is_none();
        let shown = if is_plain { write.values.len() } else { usize::from(is_one_whole_cell) };
        let is_uncertain = command.has_raced || self.is_broken;
        row.previous = cells.clone().take(shown).map(|cell| self.cells.get(&cell).copied()).collect();
        if is_uncertain {
            row.previous.fill(None);
        }
        for (address, previous) in (region.first..).zip(&mut row.previous) {
            *previous = command.request.read_before(write, address).or(*previous);
        }
        if matches!(row.outcome, Some(Outcome::NotSent | Outcome::Rejected)) && !row.partly {
            return row;
        }

        self.forget_region(start, region);
        let values = match (write.action.as_str(), write.values.first()) {
            _ if is_uncertain || row.outcome != Some(Outcome::Done) => Vec::new(),
            ("fill", Some(value)) => vec![*value; write.count.min(MAX_CELLS)],
            _ if is_plain => write.values.clone(),
            _ => Vec::new(),
        };
        let room = MAX_CELLS.saturating_sub(self.cells.len());
        self.cells.extend(cells.zip(values).take(room));
        row
    }

    fn first_cell(&mut self, request: &RequestRecord, region: Region) -> Cell {
        let next_number = self.devices.len();
        Cell {
            device: *self.devices.entry(request.device.clone()).or_insert(next_number),
            network: request.command.network,
            node: request.command.node,
            space: exact_name(region.space),
            address: region.first,
            unit: request.command.unit,
        }
    }

    /// Forgets the values of a region that begins at `start`, under every name that its memory has.
    fn forget_region(&mut self, start: Cell, region: Region) {
        // A broadcast reaches every unit.
        let is_broadcast = start.unit == 0 && Space::MODBUS.contains(&region.space);
        for space in aliases(region.space) {
            let first = Cell { space, unit: 0, ..start };
            let last = Cell { space, address: region.last, unit: u8::MAX, ..start };
            self.cells
                .extract_if(first..=last, |cell, _| is_broadcast || cell.unit == start.unit)
                .for_each(drop);
        }
    }
}

impl Waiting {
    fn row(&self) -> Row {
        let RequestRecord {
            client,
            peer,
            hmi,
            client_time,
            level,
            role,
            device,
            command,
            monitored,
            certificate,
            ..
        } = &*self.request;
        let sub_function = command.sub_function.map(|sub| format!("/{sub}")).unwrap_or_default();
        Row {
            seq: self.seq,
            time: self.time.clone(),
            client_time: client_time.clone(),
            client: client.clone(),
            // A TLS client is its own HMI.
            hmi: hmi.clone().or(certificate.as_ref().map(|_| peer.clone())),
            level: *level,
            role: role.clone(),
            device: device.clone(),
            unit: command.unit,
            function: format!("{}{sub_function}", command.function),
            action: None,
            region: None,
            write: None,
            first_bit: None,
            values: Vec::new(),
            previous: Vec::new(),
            outcome: self.outcome,
            code: self.code,
            partly: self.outcome == Some(Outcome::Rejected)
                && command.accesses.iter().filter(|access| access.action != "read").count() > 1,
            monitored: *monitored,
            verified: self.is_verified,
        }
    }
}
