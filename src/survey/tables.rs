//! A survey as tables, for the terminal and the HTML report alike.

use std::cmp::Reverse;

use survey::{Cell, Exchange, Report};

use super::points::Seen;
use crate::table::row;

/// One table of a survey.
pub(super) struct Table {
    pub(super) title: &'static str,
    /// Its rows, with the heading first.
    pub(super) rows: Vec<Vec<String>>,
    pub(super) left_out: usize,
}

pub(super) fn headline(report: &Report) -> String {
    let Report { packets, seconds, requests, replies, .. } = report;
    let hint = if *requests == 0 { " No Modbus, S7 or FINS was found; try --port." } else { "" };
    format!(
        "{packets} packets in {seconds:.1} s: {requests} requests, {replies} messages from servers.{hint}"
    )
}

fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    const MOST: usize = 4;
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    match items.split_at_checked(MOST) {
        Some((first, rest)) if !rest.is_empty() => format!("{} +{} more", first.join(" "), rest.len()),
        _ => items.join(" "),
    }
}

fn time(milliseconds: Option<f64>) -> String {
    milliseconds.map_or("-".to_owned(), |time| format!("{time:.1}"))
}

fn exchange_row(exchange: &Exchange) -> Vec<String> {
    let Exchange { master, server, unit, function, requests, unanswered, .. } = exchange;
    let name = if exchange.malformed { "MALFORMED" } else { exchange.function_name };
    let addresses = exchange.writes.iter().cloned().chain(
        exchange
            .reads
            .iter()
            .map(|read| if exchange.writes.is_empty() { read.clone() } else { format!("(reads {read})") }),
    );
    let exceptions = exchange.exceptions.iter().map(|(code, count)| format!("{count}×0x{code:02X}"));
    row![
        master,
        server,
        unit,
        format!("{function} {name}"),
        joined(addresses),
        requests,
        time(exchange.period_ms),
        time(exchange.mean_response_ms),
        unanswered,
        joined(exceptions),
    ]
}

pub(super) fn cell_name(cell: &Cell<u32>) -> String {
    format!("{}:{}", cell.area, cell.address)
}

pub(super) fn all(report: &Report, points: &[Seen], most: usize) -> Vec<Table> {
    let table = |title, heading: Vec<String>, rows: &mut dyn ExactSizeIterator<Item = Vec<String>>| Table {
        title,
        left_out: rows.len().saturating_sub(most),
        rows: std::iter::once(heading).chain(rows.take(most)).collect(),
    };
    let parties = [("Masters", "Servers", &report.masters), ("Servers", "Masters", &report.servers)];
    let parties = parties.map(|(title, peers, parties)| {
        let heading = row![
            "Address",
            "Protocol",
            peers,
            "Units",
            "Requests",
            "Commands",
            "Exceptions",
            "Unanswered",
            "Mean ms",
            "Max ms"
        ];
        let mut rows = parties.iter().map(|party| {
            row![
                party.address,
                joined(&party.protocols),
                party.peers.len(),
                joined(&party.units),
                party.requests,
                party.commands,
                party.exceptions,
                party.unanswered,
                time(party.mean_response_ms),
                time(party.max_response_ms),
            ]
        });
        table(title, heading, &mut rows)
    });
    let exchanges =
        [("Writes and other commands, most frequent first", false), ("Reads, most frequent first", true)];
    let exchanges = exchanges.map(|(title, is_read)| {
        let heading = row![
            "Master",
            "Server",
            "Unit",
            "Function",
            "Addresses",
            "Requests",
            "Period ms",
            "Mean ms",
            "Unanswered",
            "Exceptions"
        ];
        let mut chosen: Vec<_> =
            report.exchanges.iter().filter(|exchange| exchange.pure_read == is_read).collect();
        chosen.sort_by_key(|exchange| Reverse(exchange.requests));
        table(title, heading, &mut chosen.into_iter().map(exchange_row))
    });
    let live = report.live_values();
    let values = table(
        "Values that change or are written, most changes first",
        row!["Server", "Unit", "Address", "Min", "Max", "Last", "Changes", "Reads", "Writes"],
        &mut live.iter().map(|cell| {
            let Cell { server, unit, min, max, last, changes, reads, writes, .. } = cell;
            row![server, unit, cell_name(cell), min, max, last, changes, reads, writes]
        }),
    );
    let points = table(
        "Points, most writes first",
        row!["Server", "Unit", "Point", "Address", "Last", "Reads", "Writes"],
        &mut points.iter().map(|Seen { server, unit, point, address, last, reads, writes }| {
            row![server, unit, point, address, last.as_deref().unwrap_or("?"), reads, writes]
        }),
    );
    parties
        .into_iter()
        .chain(exchanges)
        .chain([points, values])
        .filter(|table| table.rows.len() > 1)
        .collect()
}
