//! Commands in the order that they were given, each with its outcome and with what it overwrote.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use files::Name;
use protocols::{Region, Space};
use serde::Serialize;

use crate::record::{Body, Open, Outcome, Record};
use crate::request::{AccessRecord, RequestRecord};

/// More commands than a gateway can have outstanding. Past this the oldest is shown without an outcome.
const MAX_WAITING: usize = 16 * 1024;
/// About 30 MB. Past this, addresses that were not written before show no earlier value.
const MAX_CELLS: usize = 500_000;

/// One write of a command, or a command that names none.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Row {
    pub seq: u64,
    pub time: String,
    pub client_time: Option<String>,
    pub client: Name,
    pub hmi: Option<String>,
    pub level: u8,
    pub device: Name,
    pub unit: u8,
    pub function: String,
    /// `write`, `mask` or `fill`.
    pub action: Option<String>,
    #[serde(skip)]
    pub region: Option<Region>,
    pub first_bit: Option<u8>,
    pub values: Vec<u32>,
    /// For each of `values`, what the log last wrote there, if that is known.
    pub previous: Vec<Option<u32>>,
    pub outcome: Option<Outcome>,
    pub code: Option<u16>,
    /// The device refused one of the command's items, and may have carried out this one.
    pub partly: bool,
    pub monitored: bool,
    pub verified: bool,
}

struct Waiting {
    seq: u64,
    time: String,
    request: Box<RequestRecord>,
    outcome: Option<(Outcome, Option<u16>)>,
    /// It overtook a write to the same memory, or was overtaken by one.
    has_raced: bool,
    is_verified: bool,
}

/// Device, network and node, memory, address and unit.
type Cell = (usize, [Option<u8>; 2], Space, u32, u8);

/// The name under which a value is remembered. Only an instance block is certain to be its data block.
fn exact_name(space: Space) -> Space {
    if let Space::S7Instance(_) = space { space.memory() } else { space }
}

/// Every name under which the memory of `space` may have been remembered.
fn aliases(space: Space) -> Vec<Space> {
    let mut names = vec![space.memory(), Space::S7Peripheral];
    if space.memory() == Space::FinsCurrentBank {
        names.extend((0..=u8::MAX).map(Space::FinsExtended));
    }
    names.retain(|name| name.may_be(space));
    names
}

#[derive(Default)]
pub struct History {
    waiting: VecDeque<Waiting>,
    unsettled: BTreeSet<u64>,
    /// The first so many will get no outcome.
    orphans: usize,
    devices: BTreeMap<Name, usize>,
    cells: BTreeMap<Cell, u32>,
    /// Commands that went unrecorded may have written anything.
    gaps: VecDeque<u64>,
    /// A log that fails may have lost any record.
    is_broken: bool,
}

impl History {
    pub fn take(&mut self, Record { seq, time, body, is_verified, .. }: Record) {
        match body {
            Body::Request(mut request) => {
                request.proof = None;
                self.waiting.push_back(Waiting {
                    seq,
                    time,
                    request,
                    outcome: None,
                    has_raced: false,
                    is_verified,
                });
                self.unsettled.insert(seq);
            }
            Body::Outcome { request, outcome, code } => {
                _ = self.settle(request, (outcome, code), is_verified)
            }
            Body::Open(Open { start: true, .. }) => self.end(),
            Body::Gap { unrecorded_requests: 1.. } if self.waiting.is_empty() => self.cells.clear(),
            Body::Gap { unrecorded_requests: 1.. } => self.gaps.push_back(seq),
            _ => {}
        }
    }

    fn settle(&mut self, request: u64, outcome: (Outcome, Option<u16>), is_verified: bool) -> Option<()> {
        let index_of =
            |waiting: &VecDeque<Waiting>, seq| waiting.binary_search_by_key(&seq, |waiting| waiting.seq).ok();
        let (index, mut has_raced) = (index_of(&self.waiting, request)?, false);
        self.unsettled.remove(&request);
        let is_unsent = outcome.0 == Outcome::NotSent;
        for &earlier in self.unsettled.range(..request).filter(|_| !is_unsent) {
            let Some(earlier) = index_of(&self.waiting, earlier) else { continue };
            if self.waiting.get(earlier)?.request.overlaps(&self.waiting.get(index)?.request) {
                (self.waiting.get_mut(earlier)?.has_raced, has_raced) = (true, true);
            }
        }
        let waiting = self.waiting.get_mut(index)?;
        waiting.outcome = Some(outcome);
        waiting.has_raced |= has_raced;
        waiting.is_verified &= is_verified;
        Some(())
    }

    /// From here on no earlier value is shown.
    pub fn distrust(&mut self) {
        self.is_broken = true;
    }

    /// No more outcomes will come for what has been taken.
    pub fn end(&mut self) {
        self.orphans = self.waiting.len();
        self.unsettled.clear();
    }

    /// The rows of the next command, once its outcome is settled.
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

    /// A command that names no address, such as a vendor's or a restart, may have written anything.
    fn forget_device(&mut self, command: &Waiting) {
        let may_have_run = !matches!(command.outcome, Some((Outcome::NotSent | Outcome::Rejected, _)));
        if may_have_run && let Some(&number) = self.devices.get(&command.request.device) {
            self.cells.retain(|(device, ..), _| *device != number);
        }
    }

    fn overwrite(&mut self, command: &Waiting, write: &AccessRecord) -> Row {
        let (mut row, request) = (command.row(), &command.request);
        let count = u32::try_from(write.count).unwrap_or_default();
        row.region = write.area.parse().ok().and_then(|space| Region::counted(space, write.address, count));
        (row.action, row.first_bit, row.values) =
            (Some(write.action.clone()), write.first_bit, write.values.clone());
        let Some(Region { space, first, last }) = row.region else { return row };
        let next_number = self.devices.len();
        let device = *self.devices.entry(request.device.clone()).or_insert(next_number);
        let named = |space, address, unit| {
            (device, [request.command.network, request.command.node], space, address, unit)
        };
        let cell = |address, unit| named(exact_name(space), address, unit);
        let is_plain =
            write.action == "write" && write.first_bit.is_none() && write.values.len() == write.count;
        let shown = if is_plain {
            write.values.len()
        } else {
            usize::from(first == last && write.first_bit.is_none())
        };
        row.previous = (first..=last)
            .take(shown)
            .map(|address| self.cells.get(&cell(address, row.unit)).copied())
            .collect();
        let is_uncertain = command.has_raced || self.is_broken;
        if is_uncertain {
            row.previous.fill(None);
        }
        if matches!(row.outcome, Some(Outcome::NotSent | Outcome::Rejected)) && !row.partly {
            return row;
        }
        // A broadcast reaches every unit.
        let is_broadcast = row.unit == 0 && Space::MODBUS.contains(&space);
        for name in aliases(space) {
            let range = named(name, first, 0)..=named(name, last, u8::MAX);
            self.cells.extract_if(range, |(.., unit), _| is_broadcast || *unit == row.unit).for_each(drop);
        }
        let values = match (write.action.as_str(), write.values.first()) {
            _ if is_uncertain || row.outcome != Some(Outcome::Done) => Vec::new(),
            ("fill", Some(value)) => vec![*value; write.count.min(MAX_CELLS)],
            _ if is_plain => write.values.clone(),
            _ => Vec::new(),
        };
        let room = MAX_CELLS.saturating_sub(self.cells.len());
        self.cells.extend((first..=last).map(|address| cell(address, row.unit)).zip(values).take(room));
        row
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
            device: device.clone(),
            unit: command.unit,
            function: format!("{}{sub_function}", command.function),
            action: None,
            region: None,
            first_bit: None,
            values: Vec::new(),
            previous: Vec::new(),
            outcome: self.outcome.map(|(outcome, _)| outcome),
            code: self.outcome.and_then(|(_, code)| code),
            partly: matches!(self.outcome, Some((Outcome::Rejected, _)))
                && command.accesses.iter().filter(|access| access.action != "read").count() > 1,
            monitored: *monitored,
            verified: self.is_verified,
        }
    }
}
