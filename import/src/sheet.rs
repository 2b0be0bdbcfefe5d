//! Reads CSV, TSV and XLSX files into rows of text, within limits.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::path::Path;

use calamine::{DataRef, Dimensions, Reader, Xlsx};
use files::{FileError, Source};
use policy::DecimalMark;

const MIB: u64 = 1024 * 1024;
const MAX_FILE: u64 = 16 * MIB;
/// An XLSX file may unpack to this much, and its cells may hold this much text.
const MAX_UNPACKED: u64 = 64 * MIB;
const MAX_ROWS: usize = 200_000;
/// Columns to the right of this many are not read.
const MAX_COLUMNS: usize = 128;
const MAX_CELLS: usize = 4_000_000;
/// The separator of a text file is found in this many lines.
const LINES_SAMPLED: usize = 50;

/// The sheets of a file. A text file has one.
pub struct Workbook(pub(crate) Vec<Sheet>);

/// One table.
pub(crate) struct Sheet {
    pub(crate) name: String,
    /// The rows that are not empty.
    pub(crate) rows: Vec<Row>,
    pub(crate) mark: DecimalMark,
}

/// One row of a table.
pub(crate) struct Row {
    /// Its number, as a spreadsheet or an editor shows it.
    pub(crate) number: usize,
    pub(crate) cells: Vec<String>,
}

/// How much of a file has been read so far.
#[derive(Default)]
struct Tally {
    rows: usize,
    cells: usize,
    bytes: u64,
}

impl Tally {
    /// Puts a cell into the rows, which must come in order.
    fn add(&mut self, rows: &mut Vec<Row>, number: usize, column: usize, text: &str) -> Result<(), String> {
        if column >= MAX_COLUMNS || text.trim().is_empty() {
            return Ok(());
        }
        if rows.last().is_none_or(|row| row.number != number) {
            self.rows += 1;
            rows.push(Row { number, cells: Vec::new() });
        }
        let Some(Row { cells, .. }) = rows.last_mut() else { return Ok(()) };
        self.cells += (column + 1).saturating_sub(cells.len());
        self.bytes += text.len() as u64;
        if self.rows > MAX_ROWS || self.cells > MAX_CELLS || self.bytes > MAX_UNPACKED {
            let text = MAX_UNPACKED / MIB;
            return Err(format!(
                "larger than the limit of {MAX_ROWS} rows, {MAX_CELLS} cells or {text} MiB of text"
            ));
        }
        cells.resize(cells.len().max(column + 1), String::new());
        if let Some(cell) = cells.get_mut(column) {
            *cell = text.trim().to_owned();
        }
        Ok(())
    }
}

impl Workbook {
    /// Reads a CSV, TSV or XLSX file. It goes by the contents, and not by the name.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let error = |cause: String| FileError::new(path, cause);
        let file = std::fs::File::open(path).map_err(|cause| error(format!("cannot open: {cause}")))?;
        let mut bytes = Vec::new();
        file.take(MAX_FILE + 1)
            .read_to_end(&mut bytes)
            .map_err(|cause| error(format!("cannot read: {cause}")))?;
        Self::from_bytes(path, &bytes)
    }

    /// Reads a file's contents. Errors name `path`.
    pub fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self, FileError> {
        let sheets = match bytes {
            _ if bytes.len() as u64 > MAX_FILE => {
                Err(format!("larger than the limit of {} MiB", MAX_FILE / MIB))
            }
            [b'P', b'K', 3, 4, ..] => xlsx(bytes),
            [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                Err("this is an old or a protected Excel file; save it as XLSX or CSV".into())
            }
            _ => text(&Source::table(path, bytes)?).map(|sheet| vec![sheet]),
        };
        sheets.map(Self).map_err(|cause| FileError::new(path, cause))
    }
}

fn text(source: &Source) -> Result<Sheet, String> {
    let sample = || source.text().lines().take(LINES_SAMPLED);
    // Decimal commas and prose put commas into any file, so the separator is the one that most lines have several of.
    let lines_with = |separator: char| sample().filter(|line| line.matches(separator).count() >= 2).count();
    let header_has =
        |separator: char| sample().find(|line| !line.is_empty()).is_some_and(|line| line.contains(separator));
    let candidates = [(',', DecimalMark::Point), (';', DecimalMark::Comma), ('\t', DecimalMark::Unknown)];
    let best =
        candidates.into_iter().max_by_key(|(separator, _)| (lines_with(*separator), header_has(*separator)));
    let (separator, mark) = best.unwrap_or((',', DecimalMark::Point));
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator as u8)
        .has_headers(false)
        .flexible(true)
        .from_reader(source.text().as_bytes());
    let mut rows = Vec::new();
    let mut tally = Tally::default();
    let mut record = csv::StringRecord::new();
    while reader.read_record(&mut record).map_err(|error| error.to_string())? {
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let read = source.text().get(start..reader.position().byte() as usize).unwrap_or_default();
        let number = source.line_at(start + read.len() - read.trim_start_matches('\n').len());
        let holds_a_row = |cell: &str| {
            cell.lines().skip(1).any(|line| line.matches(separator).count() + 2 >= record.len().max(4))
        };
        let runs_to_the_end = read.trim().contains('\n') && read.matches('"').count() % 2 == 1;
        if runs_to_the_end || record.iter().any(holds_a_row) {
            return Err(format!(
                "row {number} has a quote that is not closed, which would swallow the rows after it"
            ));
        }
        for (column, cell) in record.iter().enumerate() {
            tally.add(&mut rows, number, column, cell)?;
        }
    }
    Ok(Sheet { name: String::new(), rows, mark })
}

/// Fails if an archive unpacks to too much. The sizes that it states may be false, so it is unpacked to be sure.
fn check_unpacked_size(bytes: &[u8]) -> Result<(), String> {
    let broken = |error: &dyn std::fmt::Display| format!("not a sound XLSX file: {error}");
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(|error| broken(&error))?;
    let mut room = MAX_UNPACKED;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|error| broken(&error))?;
        let size = match part.size() {
            stated if stated > room => stated,
            _ => std::io::copy(&mut part.take(room + 1), &mut std::io::sink())
                .map_err(|error| broken(&error))?,
        };
        room = room
            .checked_sub(size)
            .ok_or(format!("it unpacks to more than the limit of {} MiB", MAX_UNPACKED / MIB))?;
    }
    Ok(())
}

fn xlsx(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    check_unpacked_size(bytes)?;
    let broken = |error: calamine::XlsxError| format!("not a sound XLSX file: {error}");
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(broken)?;
    let worksheets =
        workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == calamine::SheetType::WorkSheet);
    let names: Vec<String> = worksheets.map(|sheet| sheet.name.clone()).collect();
    if names.len() > MAX_COLUMNS {
        return Err(format!("it has more than the limit of {MAX_COLUMNS} sheets"));
    }
    let mut tally = Tally::default();
    let mut sheets = Vec::new();
    for name in names {
        let mut rows = Vec::new();
        for ((row, column), text) in filled_cells(&mut workbook, &name)? {
            tally.add(&mut rows, row as usize + 1, column as usize, &text)?;
        }
        sheets.push(Sheet { name, rows, mark: DecimalMark::Unknown });
    }
    Ok(sheets)
}

/// Returns the cells of a worksheet that look filled, by row and column.
///
/// They are taken one by one, because a sheet's whole range may span billions of empty ones.
fn filled_cells(
    workbook: &mut Xlsx<Cursor<&[u8]>>,
    name: &str,
) -> Result<BTreeMap<(u32, u32), String>, String> {
    let broken = |error: calamine::XlsxError| format!("not a sound XLSX file: {error}");
    let mut filled = BTreeMap::new();
    let mut room = MAX_UNPACKED;
    let mut fill = |filled: &mut BTreeMap<_, _>, position: (u32, u32), text: String| -> Result<(), String> {
        // Each cell also costs memory of its own.
        room = room
            .checked_sub(text.len() as u64 + 16)
            .ok_or(format!("its cells hold more than the limit of {} MiB", MAX_UNPACKED / MIB))?;
        if !text.is_empty() {
            filled.entry(position).or_insert(text);
        }
        Ok(())
    };
    let mut cells = workbook.worksheet_cells_reader(name).map_err(broken)?;
    while let Some(cell) = cells.next_cell().map_err(broken)? {
        fill(&mut filled, cell.get_position(), cell_text(cell.get_value()))?;
    }
    drop(cells);
    let mut formulas = workbook.worksheet_cells_reader(name).map_err(broken)?;
    while let Some(cell) = formulas.next_formula().map_err(broken)? {
        if !cell.get_value().is_empty() {
            fill(&mut filled, cell.get_position(), "(a formula without a result)".to_owned())?;
        }
    }
    drop(formulas);
    // A cell that is merged over several rows holds for each of them.
    for Dimensions { start: (top, column), end: (bottom, _) } in
        workbook.merge_cells_by_sheet_name(name).map_err(broken)?
    {
        let Some(text) = filled.get(&(top, column)).cloned() else { continue };
        for row in top..=bottom {
            fill(&mut filled, (row, column), text.clone())?;
        }
    }
    Ok(filled)
}

fn cell_text(value: &DataRef<'_>) -> String {
    match value {
        DataRef::Int(number) => number.to_string(),
        // A spreadsheet shows 15 digits, and what lies beyond those is rounding.
        DataRef::Float(number) => {
            let text = format!("{number:.14e}").parse().unwrap_or(*number).to_string();
            // A further 0 keeps 1.125 from being taken for a text with a mark between thousands.
            if DecimalMark::Unknown.normalize(&text).is_ok() { text } else { text + "0" }
        }
        DataRef::String(text) => text.clone(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::Bool(is_true) => is_true.to_string(),
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => "(a date)".to_owned(),
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

/// Cuts a sheet's text to a length that fits a message.
pub(crate) fn shortened(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}…", text.split_at(end).0),
        None => text.to_owned(),
    }
}
