//! A device's map: its CSV file, and the points in it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use files::{FileError, Name, Source};
use protocols::{Region, UnitId};

use super::layout;
use super::point::Point;
use super::row::{CellError, DecimalMark, MAP_COLUMNS};

/// A point is held against this many that overlap it.
const MAX_COMPARED: usize = 64;

/// Columns with these titles are the user's own, and are not read. Any other title may be a misspelt bound.
const REMARK_COLUMNS: [&str; 6] = ["comment", "comments", "note", "notes", "remark", "remarks"];

/// The points of one device.
pub struct Map {
    source: Source,
    /// The points, sorted by their addresses.
    points: Vec<Arc<Point>>,
    by_name: BTreeMap<String, Arc<Point>>,
}

/// Where each of `MAP_COLUMNS` stands in the file's rows.
struct Header {
    positions: [Option<usize>; MAP_COLUMNS.len()],
    remarks: Vec<usize>,
    width: usize,
}

impl Header {
    fn new(record: &csv::StringRecord) -> Result<Self, String> {
        let mut positions = [None; MAP_COLUMNS.len()];
        let mut remarks = Vec::new();
        for (position, title) in record.iter().enumerate().filter(|(_, title)| !title.is_empty()) {
            let spelt = title.to_ascii_lowercase().replace(' ', "_");
            if REMARK_COLUMNS.contains(&spelt.as_str()) {
                remarks.push(position);
                continue;
            }
            let known = MAP_COLUMNS.iter().zip(&mut positions).find(|(name, _)| **name == spelt);
            let Some((_, slot)) = known else {
                return Err(format!(
                    "column {}: a map has no column `{title}`, only {}; `modbus-s points import` reads a vendor's sheet",
                    position + 1,
                    MAP_COLUMNS.join(", ")
                ));
            };
            if slot.replace(position).is_some() {
                return Err(format!("column `{title}` stands twice"));
            }
        }
        match MAP_COLUMNS.iter().zip(positions).take(3).find(|(_, position)| position.is_none()) {
            Some((name, _)) => Err(format!("the header has no column `{name}`")),
            None => Ok(Self { positions, remarks, width: record.len() }),
        }
    }

    fn point(&self, record: &csv::StringRecord, mark: DecimalMark) -> Result<Point, String> {
        let is_stray = |(position, cell): &(usize, &str)| {
            let has_heading = self.positions.contains(&Some(*position)) || self.remarks.contains(position);
            *position >= self.width || (!cell.is_empty() && !has_heading)
        };
        if let Some((position, _)) = record.iter().enumerate().find(is_stray) {
            return Err(format!(
                "column {} has no heading; a cell that holds the separator, such as a decimal comma, needs quotes",
                position + 1
            ));
        }
        let cells =
            self.positions.map(|position| position.and_then(|position| record.get(position)).unwrap_or(""));
        Point::from_row(cells, mark)
            .map_err(|CellError { column, cause }| format!("column `{column}`: {cause}"))
    }
}

/// Whether a line is Excel's note of the separator, or a comment.
fn is_remark(first_cell: &str) -> bool {
    first_cell.starts_with('#') || first_cell.starts_with("sep=")
}

/// Returns the separator of the header, which is the first line with a word in it.
fn separator(text: &str) -> (u8, DecimalMark) {
    let is_header =
        |line: &&str| line.contains(char::is_alphabetic) && !is_remark(line.trim_start_matches(['"', ' ']));
    match text.lines().find(is_header).unwrap_or_default() {
        header if header.contains(';') => (b';', DecimalMark::Comma),
        header if header.contains(',') => (b',', DecimalMark::Point),
        _ => (b'\t', DecimalMark::Unknown),
    }
}

impl Map {
    /// Parses a device's map. An error names the file, the row and the column.
    pub fn parse(device: &Name, source: Source) -> Result<Self, FileError> {
        let error =
            |line: usize, cause: String| FileError::at(source.path(), line, format!("row {line}, {cause}"));
        let (delimiter, mark) = separator(source.text());
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .trim(csv::Trim::All)
            .from_reader(source.text().as_bytes());
        let mut header: Option<Header> = None;
        let mut by_name = BTreeMap::<String, Arc<Point>>::new();
        let mut record = csv::StringRecord::new();
        while reader.read_record(&mut record).map_err(|cause| FileError::new(source.path(), cause))? {
            let start = record.position().map_or(0, |position| position.byte() as usize);
            let text = source.text().get(start..reader.position().byte() as usize).unwrap_or_default();
            // The reader's position is that of the empty lines before the row.
            let line = source.line_at(start + text.len() - text.trim_start_matches('\n').len());
            // A quote that is never closed would swallow the rows after it, and their bounds.
            if text.trim().contains('\n') && swallows_rows(&record, delimiter) {
                return Err(error(line, "a quote is not closed".into()));
            }
            let is_comment = is_remark(record.get(0).unwrap_or_default())
                && (header.is_none() || record.iter().skip(1).all(str::is_empty));
            if is_comment || record.iter().all(str::is_empty) {
                continue;
            }
            let Some(header) = &header else {
                header = Some(Header::new(&record).map_err(|cause| error(line, cause))?);
                continue;
            };
            let mut point = header.point(&record, mark).map_err(|cause| error(line, cause))?;
            let name = point.name;
            point.name = format!("{device}/{name}");
            point.line = line;
            if let Some(other) = by_name.insert(name, Arc::new(point)) {
                return Err(error(line, format!("column `name`: row {} is {} too", other.line, other.name)));
            }
        }
        // A map without points is most likely a file caught half written, which on a reload would lift its bounds.
        if by_name.is_empty() {
            return Err(FileError::at(source.path(), 1, "the map has no points"));
        }
        let mut points: Vec<_> = by_name.values().cloned().collect();
        points.sort_by_key(|point| (point.layout.place(), point.layout.bit, point.line));
        Ok(Self { source, points, by_name })
    }

    /// Returns the map's file.
    pub fn source(&self) -> &Source {
        &self.source
    }

    pub(crate) fn path(&self) -> &Path {
        self.source.path()
    }

    /// Returns the points, in the order of their addresses.
    pub fn points(&self) -> &[Arc<Point>] {
        &self.points
    }

    /// Returns the points whose names, without the device's, match a pattern. `*` is any text, and `?` one character.
    pub fn matching<'a>(&'a self, pattern: &'a str) -> impl Iterator<Item = &'a Arc<Point>> {
        let prefix = pattern.split(['*', '?']).next().unwrap_or_default();
        let most = if prefix == pattern { 1 } else { usize::MAX };
        let from_prefix = self.by_name.range(prefix.to_owned()..).take(most);
        let candidates = from_prefix.take_while(move |(name, _)| name.starts_with(prefix));
        candidates.filter(move |(name, _)| matches(pattern, name)).map(|(_, point)| point)
    }

    /// Returns the points of a unit that lie in a region, or reach into it.
    pub fn touched(&self, unit: UnitId, region: Region) -> impl Iterator<Item = &Arc<Point>> {
        self.touched_in_any_unit(region)
            .filter(move |point| unit == UnitId::BROADCAST || point.unit.is_none_or(|own| own == unit))
    }

    pub(crate) fn touched_in_any_unit(&self, region: Region) -> impl Iterator<Item = &Arc<Point>> {
        layout::touched(&self.points, |point| point.layout, region)
    }

    /// Returns a warning for each point that shares memory with an earlier one, and has other bounds.
    pub fn warnings(&self) -> Vec<FileError> {
        let mut warnings = Vec::new();
        for point in self.points.iter().filter(|point| point.layout.is_writable()) {
            let mut others =
                self.touched(point.unit.unwrap_or_default(), point.layout.region).take(MAX_COMPARED);
            if let Some(other) = others.find(|other| other.line < point.line && disagree(point, other)) {
                let cause = format!(
                    "{} overlaps {} in row {}, with other bounds; a write must keep the bounds of both",
                    point.title(),
                    other.title(),
                    other.line
                );
                warnings.push(FileError::at(self.path(), point.line, cause));
            }
        }
        warnings
    }
}

/// Whether a cell that runs over several lines holds what looks like a further row.
fn swallows_rows(record: &csv::StringRecord, delimiter: u8) -> bool {
    let is_row = |line: &str| {
        let cells = || line.split(char::from(delimiter)).map(|cell| cell.trim_matches([' ', '"']));
        cells().count() >= 3 && cells().any(|cell| cell.parse::<super::row::Address>().is_ok())
    };
    record.iter().any(|cell| cell.lines().skip(1).any(is_row))
}

fn disagree(one: &Point, other: &Point) -> bool {
    let are_apart = one.layout.bit.zip(other.layout.bit).is_some_and(|(one, other)| one != other);
    let is_bounded = one.allowed.is_some() || other.allowed.is_some();
    !are_apart && is_bounded && (one.layout != other.layout || one.allowed != other.allowed)
}

/// Whether a name matches a pattern.
pub(super) fn matches(pattern: &str, name: &str) -> bool {
    let mut rest_of_pattern = pattern.chars();
    let mut rest_of_name = name.chars();
    // These are the two rests just after the latest `*`, which takes one more character at each mismatch.
    let mut after_star = None;
    loop {
        let name_before = rest_of_name.clone();
        match (rest_of_pattern.next(), rest_of_name.next()) {
            (None, None) => return true,
            (Some('*'), _) => {
                rest_of_name = name_before;
                after_star = Some((rest_of_pattern.clone(), rest_of_name.clone()));
            }
            (Some(wanted), Some(found)) if wanted == '?' || wanted == found => {}
            _ => {
                let Some((pattern, name)) = &mut after_star else { return false };
                if name.next().is_none() {
                    return false;
                }
                rest_of_pattern = pattern.clone();
                rest_of_name = name.clone();
            }
        }
    }
}
