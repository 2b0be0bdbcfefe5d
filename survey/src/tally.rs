//! The counts that a capture adds up to.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};

use protocols::{Account, Destination, Function, Message, Protocol, Region, Space, UnitId, Values, Variant};

use crate::request::Request;
use crate::series::Series;

// With these a survey stays within about 300 MB, whatever the capture.
const MAX_ROWS: usize = 100_000;
const MAX_REGIONS: usize = 1_000_000;
const MAX_CELLS: usize = 500_000;
const MAX_TRENDS: usize = 5000;
const MAX_EMBEDDED: usize = 10_000;
const MAX_VARIANTS: usize = 4096;
const MAX_WIDE_RANGES: usize = 256;
const MAX_ERROR_CODES: usize = 16;
/// A poll's period is the median of its last intervals.
const INTERVALS_KEPT: usize = 31;

/// A master, and the server that it asks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pair {
    pub(crate) master: IpAddr,
    pub(crate) server: SocketAddr,
    pub(crate) protocol: Protocol,
}

/// All that the whitelist sees of a request, short of its values.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Shape {
    pub(crate) unit: UnitId,
    pub(crate) destination: Option<Destination>,
    /// The function, or `None` if a malformed request does not tell.
    pub(crate) function: Option<Function>,
    pub(crate) is_malformed: bool,
    pub(crate) is_complete: bool,
    pub(crate) reads: Vec<Region>,
    pub(crate) writes: Vec<Region>,
}

impl Shape {
    fn of(unit: UnitId, account: &Account) -> Self {
        Self {
            unit,
            destination: account.destination,
            function: Some(account.function),
            is_malformed: false,
            is_complete: account.complete,
            reads: account.reads().collect(),
            writes: account.writes().collect(),
        }
    }

    fn malformed(unit: UnitId, function: Option<Function>) -> Self {
        Self {
            unit,
            destination: None,
            function,
            is_malformed: true,
            is_complete: false,
            reads: Vec::new(),
            writes: Vec::new(),
        }
    }
}

/// The counts of one shape of request between one pair.
#[derive(Default)]
pub(crate) struct Row {
    pub(crate) requests: u64,
    pub(crate) replies_due: u64,
    pub(crate) replies: u64,
    pub(crate) errors: BTreeMap<u16, u64>,
    pub(crate) written: Span,
    pub(crate) intervals: VecDeque<f32>,
    last_time: f64,
    pub(crate) response_sum: f64,
    pub(crate) response_max: f64,
}

/// The lowest and the highest value.
pub(crate) type Span = Option<(u32, u32)>;

pub(crate) fn widen(span: &mut Span, value: u32) {
    *span = Some(span.map_or((value, value), |(min, max)| (min.min(value), max.max(value))));
}

/// What was seen of one address.
#[derive(Default)]
pub(crate) struct History {
    pub(crate) span: Span,
    pub(crate) last: u32,
    last_time: f64,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) changes: u64,
    pub(crate) series: Option<Box<Series>>,
}

/// Something in a capture that was skipped or lost.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Remark {
    UnknownLink,
    Fragment,
    CutPacket,
    Retransmission,
    Gap,
    Unreadable,
    Unasked,
    TooManyRows,
    TooManyCells,
}

impl Remark {
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::UnknownLink => {
                "packet(s) are not Ethernet, Linux cooked, loopback or raw IP, and were skipped"
            }
            Self::Fragment => "IP fragment(s) were skipped",
            Self::CutPacket => "packet(s) were cut short by the snapshot length; capture whole packets",
            Self::Retransmission => "retransmitted segment(s) were counted once",
            Self::Gap => "gap(s) in TCP streams: the capture missed packets",
            Self::Unreadable => "segment(s) did not start with a message, and were skipped",
            Self::Unasked => "message(s) from servers answer no captured request",
            Self::TooManyRows => "request(s) are only in the totals: there are too many different ones",
            Self::TooManyCells => "value(s) were left out: there are too many different addresses",
        }
    }
}

/// All that has been counted so far.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) packets: u64,
    pub(crate) requests: u64,
    pub(crate) replies: u64,
    pub(crate) period: Option<(f64, f64)>,
    pub(crate) traffic: Series,
    pub(crate) index: BTreeMap<(Pair, Shape), usize>,
    pub(crate) rows: Vec<Row>,
    regions: usize,
    pub(crate) cells: BTreeMap<(SocketAddr, UnitId, Space, u32), History>,
    trends: usize,
    /// What each server was seen to need beyond the specification.
    pub(crate) variants: BTreeMap<SocketAddr, Variant>,
    /// The commands that stood inside other commands' data. A policy must grant those too.
    pub(crate) embedded: BTreeSet<(Pair, Shape)>,
    pub(crate) remarks: BTreeMap<Remark, u64>,
    /// The requests that a replay has yet to take, while there is one.
    pub(crate) requests_seen: Option<Vec<Request>>,
}

impl Tally {
    pub(crate) fn packet(&mut self, time: f64) {
        self.packets += 1;
        self.period =
            Some(self.period.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
    }

    pub(crate) fn remark(&mut self, remark: Remark) {
        *self.remarks.entry(remark).or_default() += 1;
    }

    pub(crate) fn needs(&mut self, server: SocketAddr, tolerance: &Variant) {
        if self.variants.len() < MAX_VARIANTS || self.variants.contains_key(&server) {
            let variant = self.variants.entry(server).or_default();
            if variant.wide().len() < MAX_WIDE_RANGES {
                variant.include(tolerance);
            }
        }
    }

    /// Counts a request, and returns the index of its row.
    pub(crate) fn request(
        &mut self,
        pair: Pair,
        time: f64,
        request: &Message,
        account: Option<&Account>,
        expects_reply: bool,
    ) -> Option<usize> {
        self.requests += 1;
        self.traffic.add(time, 0);
        if let Some(seen) = &mut self.requests_seen {
            seen.push(Request {
                source: Some(pair.master),
                server: Some((pair.server, pair.protocol)),
                unit: request.unit,
                account: account.cloned(),
                pdu: request.pdu.clone(),
                time: std::time::Duration::try_from_secs_f64(time.min(u32::MAX.into())).ok(),
                count: 1,
                ..Request::default()
            });
        }
        let shape = match account {
            Some(account) => {
                self.note_embedded(pair, request, account);
                Shape::of(request.unit, account)
            }
            None => Shape::malformed(request.unit, pair.protocol.dialect().claimed_function(&request.pdu)),
        };
        let index = self.row_of((pair, shape))?;
        let row = self.rows.get_mut(index)?;
        if row.requests > 0 {
            row.intervals.truncate(INTERVALS_KEPT - 1);
            row.intervals.push_front((time - row.last_time).abs() as f32);
        }
        row.requests += 1;
        row.last_time = time;
        row.replies_due += u64::from(expects_reply);
        for access in account.iter().flat_map(|account| &account.accesses) {
            let values = match &access.written {
                Some(Values::Cells(cells)) => cells.iter().copied().map(u32::from).collect(),
                Some(Values::Wide { values, .. }) => values.clone(),
                _ => continue,
            };
            let row = self.rows.get_mut(index)?;
            for value in &values {
                widen(&mut row.written, *value);
            }
            self.values(pair, request.unit, time, access.region, &values, true);
        }
        Some(index)
    }

    /// Keeps the whole commands that the server gateway would find inside a command.
    fn note_embedded(&mut self, pair: Pair, request: &Message, account: &Account) {
        if account.is_pure_read() || pair.protocol.is_text() {
            return;
        }
        let variant = self.variants.get(&pair.server).cloned().unwrap_or_default();
        for inner in pair.protocol.dialect().embedded(&variant, request.unit, &request.pdu) {
            if !inner.is_whole || inner.account.is_pure_read() {
                continue;
            }
            if self.embedded.len() < MAX_EMBEDDED {
                self.embedded.insert((pair, Shape::of(inner.unit, &inner.account)));
            } else {
                *self.remarks.entry(Remark::TooManyRows).or_default() += 1;
            }
        }
    }

    fn row_of(&mut self, key: (Pair, Shape)) -> Option<usize> {
        if let Some(index) = self.index.get(&key) {
            return Some(*index);
        }
        if self.rows.len() >= MAX_ROWS || self.regions >= MAX_REGIONS {
            self.remark(Remark::TooManyRows);
            return None;
        }
        self.regions += key.1.reads.len() + key.1.writes.len();
        self.index.insert(key, self.rows.len());
        self.rows.push(Row::default());
        Some(self.rows.len() - 1)
    }

    pub(crate) fn answer(&mut self, row: Option<usize>, seconds: f64, error: Option<u16>) {
        let Some(row) = row.and_then(|row| self.rows.get_mut(row)) else { return };
        row.replies += 1;
        row.response_sum += seconds.max(0.0);
        row.response_max = row.response_max.max(seconds);
        if let Some(code) =
            error.filter(|code| row.errors.len() < MAX_ERROR_CODES || row.errors.contains_key(code))
        {
            *row.errors.entry(code).or_default() += 1;
        }
    }

    pub(crate) fn values(
        &mut self,
        pair: Pair,
        unit: UnitId,
        time: f64,
        region: Region,
        values: &[u32],
        written: bool,
    ) {
        for (address, &value) in (region.first..=region.last).zip(values) {
            let key = (pair.server, unit, region.space, address);
            if self.cells.len() >= MAX_CELLS && !self.cells.contains_key(&key) {
                self.remark(Remark::TooManyCells);
                continue;
            }
            let cell = self.cells.entry(key).or_default();
            if cell.span.is_some() && cell.last != value {
                cell.changes += 1;
                if cell.series.is_none() && self.trends < MAX_TRENDS {
                    self.trends += 1;
                    cell.series.insert(Box::default()).add(cell.last_time, cell.last);
                }
            }
            if let Some(series) = &mut cell.series {
                series.add(time, value);
            }
            widen(&mut cell.span, value);
            cell.last = value;
            cell.last_time = time;
            if written {
                cell.writes += 1;
            } else {
                cell.reads += 1;
            }
        }
    }
}
