//! Commands as a table, CSV or JSON, written as they come.

use std::io::{self, BufWriter, Stdout, Write};

use audit::{Outcome, Row};
use policy::Reference;
use protocols::Region;
use serde::Serialize;

use super::Verdict;
use super::points::PointWrite;

/// The table's columns, each with its width. A longer cell pushes the rest of its row along.
const COLUMNS: [(&str, usize); 12] = [
    ("Record", 7),
    ("Time", 24),
    ("Client", 14),
    ("HMI", 21),
    ("Device", 10),
    ("Unit", 4),
    ("Function", 8),
    ("Address", 16),
    ("Reference", 11),
    ("Outcome", 10),
    ("Was", 8),
    ("Values", 0),
];
const CSV_HEADING: &str = "seq,time,client,hmi,device,unit,function,address,reference,outcome,previous,values,client_time,level,monitored,verified";

/// The form in which commands are printed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Table,
    Csv,
    Json,
}

/// Standard output, and how many rows have gone to it.
pub(super) struct Output {
    form: Form,
    /// Whether keys were given.
    is_verifying: bool,
    /// Whether CSV has a column for points.
    pub(super) has_points: bool,
    out: BufWriter<Stdout>,
    rows: u64,
    unverified_rows: u64,
}

/// A row as JSON has it, with its region in words.
#[derive(Serialize)]
struct JsonRow<'a> {
    #[serde(flatten)]
    row: &'a Row,
    address: Option<String>,
    reference: Option<String>,
    points: &'a [PointWrite],
}

fn outcome(row: &Row) -> String {
    match (row.outcome, row.code) {
        (_, Some(code)) if row.partly => format!("some item rejected 0x{code:02X}"),
        (Some(Outcome::Rejected), Some(code)) => format!("rejected 0x{code:02X}"),
        (Some(Outcome::Rejected), None) => "rejected".to_owned(),
        (Some(Outcome::Done), _) => "done".to_owned(),
        (Some(Outcome::NoReplyDue), _) => "no reply due".to_owned(),
        (Some(Outcome::Unknown), _) => "unknown".to_owned(),
        (Some(Outcome::NotSent), _) => "not sent".to_owned(),
        (None, _) => "not recorded".to_owned(),
    }
}

/// Returns what was there and what was written, in the `part` of a row that is asked for.
fn values(row: &Row, part: Option<Region>) -> [String; 2] {
    let is_plain = row.action.as_deref() == Some("write") && row.first_bit.is_none();
    let (skipped, count) = match (row.region, part) {
        (Some(whole), Some(part)) if is_plain => ((part.first - whole.first) as usize, part.count()),
        _ => (0, usize::MAX),
    };
    let join = |texts: &mut dyn Iterator<Item = String>| {
        texts.skip(skipped).take(count).collect::<Vec<_>>().join(" ")
    };
    let previous =
        join(&mut row.previous.iter().map(|value| value.map_or("?".to_owned(), |value| value.to_string())));
    let written = join(&mut row.values.iter().map(u32::to_string));
    let written = match (row.action.as_deref(), row.first_bit) {
        (_, Some(bit)) => format!("from bit {bit}: {written}"),
        (Some(action), _) if !is_plain => format!("{action}: {written}"),
        _ => written,
    };
    [previous, written]
}

/// Returns what was there and what was written, as the values of points.
fn point_values(points: &[PointWrite]) -> [String; 2] {
    let previous = points.iter().map(|point| point.previous.as_deref().unwrap_or("?"));
    let written = points
        .iter()
        .map(|write| format!("{} = {}", write.point, write.value.as_deref().unwrap_or("a part")));
    [previous.collect::<Vec<_>>().join("; "), written.collect::<Vec<_>>().join("; ")]
}

/// Whether the points' values tell all that was written to a region.
fn tell_all(points: &[PointWrite], part: Option<Region>) -> bool {
    let told = Region::merge(points.iter().map(|point| point.region).collect());
    let covers = |part: Region| told.iter().any(|told| told.first <= part.first && part.last <= told.last);
    part.is_some_and(covers) && points.iter().all(|point| point.value.is_some() && !point.is_bit)
}

/// Quotes a cell so that a spreadsheet takes it for text. It would take a cell that starts with `=` for a formula,
/// and `00017` or `8/1` for a number or a date.
fn csv_cell(text: &str) -> String {
    let text = files::printable(text);
    let is_misread = text.trim_start().starts_with(['=', '+', '-', '@'])
        || (text.len() > 1 && text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit()))
        || (text.contains('/') && text.starts_with(|first: char| first.is_ascii_digit()));
    let text = if is_misread { format!("'{text}") } else { text };
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

fn table_line<'a>(cells: impl Iterator<Item = &'a str>) -> String {
    let padded = cells.zip(COLUMNS).map(|(cell, (_, width))| format!("{:width$}", files::printable(cell)));
    padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
}

impl Output {
    pub(super) fn new(form: Form, is_verifying: bool) -> Self {
        Self {
            form,
            is_verifying,
            has_points: false,
            out: BufWriter::new(io::stdout()),
            rows: 0,
            unverified_rows: 0,
        }
    }

    fn begin(&mut self) -> io::Result<()> {
        match self.form {
            Form::Table => writeln!(self.out, "{}", table_line(COLUMNS.iter().map(|(name, _)| *name))),
            Form::Csv => writeln!(self.out, "{CSV_HEADING}{}", if self.has_points { ",points" } else { "" }),
            Form::Json => write!(self.out, "{{\"commands\":["),
        }
    }

    /// Prints the `part` of a row that is asked for. JSON always has the whole write.
    pub(super) fn row(&mut self, row: &Row, part: Option<Region>, points: &[PointWrite]) -> io::Result<()> {
        self.rows += 1;
        self.unverified_rows += u64::from(!row.verified);
        if self.rows == 1 {
            self.begin()?;
        }
        if self.form == Form::Json {
            let address = row.region.map(|region| format!("{region:#}"));
            let reference = row.region.and_then(Reference::text);
            let text = serde_json::to_string(&JsonRow { row, address, reference, points })?;
            return write!(self.out, "{}\n{text}", if self.rows == 1 { "" } else { "," });
        }
        let [mut previous, mut written] = values(row, part);
        let [points_before, points_after] = point_values(points);
        if self.form == Form::Table && !points.is_empty() {
            previous = points_before;
            written = if tell_all(points, part) {
                points_after.clone()
            } else {
                format!("{points_after} (raw: {written})")
            };
        }
        let cells = [
            row.seq.to_string(),
            row.time.clone(),
            row.client.to_string(),
            row.hmi.clone().unwrap_or_default(),
            row.device.to_string(),
            row.unit.to_string(),
            row.function.clone(),
            part.map(|part| format!("{part:#}")).unwrap_or_default(),
            part.and_then(Reference::text).unwrap_or_default(),
            outcome(row),
            previous,
            written,
        ];
        if self.form == Form::Table {
            let mark = if self.is_verifying && !row.verified { "  NOT VERIFIED" } else { "" };
            return writeln!(self.out, "{}{mark}", table_line(cells.iter().map(String::as_str)));
        }
        let mut more = vec![
            row.client_time.clone().unwrap_or_default(),
            row.level.to_string(),
            row.monitored.to_string(),
            row.verified.to_string(),
        ];
        if self.has_points {
            more.push(points_after);
        }
        writeln!(
            self.out,
            "{}",
            cells.iter().chain(&more).map(|cell| csv_cell(cell)).collect::<Vec<_>>().join(",")
        )
    }

    pub(super) fn finish(mut self, verdict: &Verdict) -> io::Result<()> {
        if self.rows == 0 {
            self.begin()?;
        }
        match self.form {
            Form::Table => writeln!(self.out, "\n{}", verdict.text())?,
            Form::Csv => verdict.tell_on_standard_error(),
            Form::Json => {
                let is_verified = verdict.is_verified() && self.unverified_rows == 0;
                let lines = serde_json::to_string(&verdict.lines)?;
                writeln!(self.out, "\n],\"verified\":{is_verified},\"verdict\":{lines}}}")?;
            }
        }
        self.out.flush()
    }
}
