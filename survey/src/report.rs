//! A survey's result. Its JSON is a contract.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use protocols::{Region, Space, Variant};
use serde::Serialize;

use crate::series::Trend;
use crate::tally::{Pair, Remark, Row, Shape, Span, Tally};

/// What a capture shows.
#[derive(Serialize)]
pub struct Report {
    /// How many packets it has.
    pub packets: u64,
    /// The time of its first packet, in seconds since 1970.
    pub start: f64,
    /// How long it lasts.
    pub seconds: f64,
    /// How many requests it has.
    pub requests: u64,
    /// How many messages from servers it has.
    pub replies: u64,
    /// The hosts that ask.
    pub masters: Vec<Party>,
    /// The ports that answer.
    pub servers: Vec<Party>,
    /// The different requests.
    pub exchanges: Vec<Exchange>,
    /// The addresses whose values were seen. Those that change most come first.
    pub values: Vec<Cell>,
    /// The same for registers that hold 32 bits each.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub wide_values: Vec<Cell<u32>>,
    /// Requests over time.
    pub traffic: Trend,
    /// What was skipped, and what a device needs.
    pub notes: Vec<String>,
    #[serde(skip)]
    pub(crate) lacks_rows: bool,
    /// Why requests may be missing.
    #[serde(skip)]
    pub(crate) losses: Vec<String>,
    #[serde(skip)]
    pub(crate) variants: BTreeMap<SocketAddr, Variant>,
    #[serde(skip)]
    pub(crate) embedded: Vec<(Pair, Shape)>,
}

/// The counts of one master or one server.
#[derive(Default, Serialize)]
pub struct Party {
    pub address: String,
    pub protocols: BTreeSet<&'static str>,
    pub peers: BTreeSet<String>,
    pub units: BTreeSet<u8>,
    pub requests: u64,
    /// How many of its requests are not pure reads.
    pub commands: u64,
    pub exceptions: u64,
    pub unanswered: u64,
    pub mean_response_ms: Option<f64>,
    pub max_response_ms: Option<f64>,
    #[serde(skip)]
    response_seconds: f64,
    #[serde(skip)]
    replies: u64,
}

/// Requests that differ in nothing but their values.
#[derive(Serialize)]
pub struct Exchange {
    /// The host that asks.
    pub master: IpAddr,
    /// The port that answers.
    pub server: SocketAddr,
    /// The protocol's name.
    pub protocol: &'static str,
    /// The unit that is asked.
    pub unit: u8,
    /// The function, as a policy spells it.
    pub function: String,
    /// What the function does.
    pub function_name: &'static str,
    /// Whether the requests break the protocol's rules.
    pub malformed: bool,
    /// Whether they are certain to change nothing.
    pub pure_read: bool,
    /// The regions that they read.
    pub reads: Vec<String>,
    /// The regions that they write.
    pub writes: Vec<String>,
    /// How many there are.
    pub requests: u64,
    /// How many were answered.
    pub replies: u64,
    /// How many were not.
    pub unanswered: u64,
    /// How many were rejected, by error code.
    pub exceptions: BTreeMap<u16, u64>,
    /// The median time between them.
    pub period_ms: Option<f64>,
    /// The mean time to a reply.
    pub mean_response_ms: Option<f64>,
    /// The longest time to a reply.
    pub max_response_ms: Option<f64>,
    #[serde(skip)]
    pub(crate) shape: Shape,
    #[serde(skip)]
    pub(crate) written: Span,
}

/// The values that one address was seen to hold.
#[derive(Serialize)]
pub struct Cell<Value = u16> {
    /// The server that has it.
    pub server: SocketAddr,
    /// The unit that has it.
    pub unit: u8,
    /// Its memory.
    pub area: String,
    /// Its address on the wire.
    pub address: u32,
    /// The lowest value.
    pub min: Value,
    /// The highest value.
    pub max: Value,
    /// The latest value.
    pub last: Value,
    /// How often it was read.
    pub reads: u64,
    /// How often it was written.
    pub writes: u64,
    /// How often its value changed.
    pub changes: u64,
    /// Its value over time, if that changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trend: Option<Trend<Value>>,
}

impl<Value: Copy> Cell<Value> {
    fn map<Other>(&self, convert: fn(Value) -> Other) -> Cell<Other> {
        let Self { server, unit, address, reads, writes, changes, .. } = *self;
        let [min, max, last] = [self.min, self.max, self.last].map(convert);
        let area = self.area.clone();
        let trend = self.trend.as_ref().map(|trend| trend.map(convert));
        Cell { server, unit, area, address, min, max, last, reads, writes, changes, trend }
    }
}

fn milliseconds(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e3
}

impl Report {
    /// Returns the cells of both widths that change or are written, most changes first.
    pub fn live_values(&self) -> Vec<Cell<u32>> {
        let narrow = self.values.iter().map(|cell| cell.map(u32::from));
        let all = narrow.chain(self.wide_values.iter().map(|cell| cell.map(u32::from)));
        let mut live: Vec<_> = all.filter(|cell| cell.changes > 0 || cell.writes > 0).collect();
        live.sort_by_key(|cell| Reverse(cell.changes));
        live
    }

    pub(crate) fn new(tally: Tally, ending: Option<&str>) -> Self {
        let (start, end) = tally.period.unwrap_or_default();
        let mut masters = BTreeMap::<IpAddr, Party>::new();
        let mut servers = BTreeMap::<SocketAddr, Party>::new();
        let mut exchanges = Vec::new();
        for ((pair, shape), index) in tally.index {
            let Some(row) = tally.rows.get(index) else { continue };
            let Pair { master, server, .. } = pair;
            let exchange = Exchange::new(pair, shape, row);
            masters.entry(master).or_default().add(master.to_string(), server.to_string(), &exchange, row);
            servers.entry(server).or_default().add(server.to_string(), master.to_string(), &exchange, row);
            exchanges.push(exchange);
        }
        let cells = tally.cells.into_iter().map(|((server, unit, space, address), history)| {
            let (min, max) = history.span.unwrap_or_default();
            Cell {
                server,
                unit: unit.0,
                area: space.to_string(),
                address,
                min,
                max,
                last: history.last,
                reads: history.reads,
                writes: history.writes,
                changes: history.changes,
                trend: history.series.map(|series| series.trend(start)),
            }
        });
        let is_wide = |cell: &Cell<u32>| {
            let is_register =
                [Space::Holding, Space::Input].iter().any(|space| space.to_string() == cell.area);
            let is_in_bank = tally
                .variants
                .get(&cell.server)
                .is_some_and(|variant| variant.wide_bank(cell.address).is_some());
            cell.max > u16::MAX.into() || (is_register && is_in_bank)
        };
        let mut cells: Vec<_> = cells.collect();
        cells.sort_by_key(|cell| Reverse(cell.changes));
        let wide_values = cells.extract_if(.., |cell| is_wide(cell)).collect();
        let values = cells.into_iter().map(|cell| cell.map(|value| value as u16)).collect();
        let remarks = tally.remarks.iter().map(|(remark, count)| format!("{count} {}.", remark.words()));
        let needs = tally.variants.iter().map(|(server, variant)| {
            format!(
                "{server} departs from the specification, and needs {}.",
                variant.settings().join(" and ")
            )
        });
        let is_loss = |(remark, _): &(&Remark, &u64)| {
            matches!(remark, Remark::CutPacket | Remark::Gap | Remark::UnknownLink)
        };
        let losses = tally
            .remarks
            .iter()
            .filter(is_loss)
            .map(|(remark, count)| format!("{count} {}.", remark.words()));
        Self {
            losses: ending.map(str::to_owned).into_iter().chain(losses).collect(),
            packets: tally.packets,
            start,
            seconds: milliseconds(end - start).round() / 1000.0,
            requests: tally.requests,
            replies: tally.replies,
            masters: masters.into_values().collect(),
            servers: servers.into_values().collect(),
            exchanges,
            values,
            wide_values,
            traffic: tally.traffic.trend(start).map(|_| 0),
            notes: ending.map(str::to_owned).into_iter().chain(needs).chain(remarks).collect(),
            lacks_rows: tally.remarks.contains_key(&Remark::TooManyRows),
            variants: tally.variants,
            embedded: tally.embedded.into_iter().collect(),
        }
    }
}

impl Party {
    fn add(&mut self, address: String, peer: String, exchange: &Exchange, row: &Row) {
        self.address = address;
        self.peers.insert(peer);
        self.protocols.insert(exchange.protocol);
        self.units.insert(exchange.unit);
        self.requests += exchange.requests;
        if !exchange.pure_read {
            self.commands += exchange.requests;
        }
        self.exceptions += exchange.exceptions.values().sum::<u64>();
        self.unanswered += exchange.unanswered;
        self.response_seconds += row.response_sum;
        self.replies += row.replies;
        if self.replies > 0 {
            self.mean_response_ms = Some(milliseconds(self.response_seconds / self.replies as f64));
        }
        self.max_response_ms =
            self.max_response_ms.into_iter().chain(exchange.max_response_ms).reduce(f64::max);
    }
}

impl Exchange {
    fn new(pair: Pair, shape: Shape, row: &Row) -> Self {
        let mut intervals: Vec<f32> = row.intervals.iter().copied().collect();
        intervals.sort_unstable_by(f32::total_cmp);
        let text = |regions: &[Region]| regions.iter().map(Region::to_string).collect();
        // Two intervals are the least that could be called a rhythm.
        let period = if intervals.len() >= 2 { intervals.get(intervals.len() / 2) } else { None };
        Self {
            master: pair.master,
            server: pair.server,
            protocol: pair.protocol.name(),
            unit: shape.unit.0,
            function: shape.function.map_or("unknown".to_owned(), |function| function.to_string()),
            function_name: shape.function.map_or("", |function| function.describe()),
            malformed: shape.is_malformed,
            pure_read: !shape.is_malformed && shape.function.is_some_and(|function| function.is_pure_read()),
            reads: text(&shape.reads),
            writes: text(&shape.writes),
            requests: row.requests,
            replies: row.replies,
            unanswered: row.replies_due - row.replies,
            exceptions: row.errors.clone(),
            period_ms: period.map(|period| milliseconds((*period).into())),
            mean_response_ms: if row.replies > 0 {
                Some(milliseconds(row.response_sum / row.replies as f64))
            } else {
                None
            },
            max_response_ms: if row.replies > 0 { Some(milliseconds(row.response_max)) } else { None },
            shape,
            written: row.written,
        }
    }
}
