//! Turns a vendor's register sheet into a map. No daemon uses this crate.
//!
//! It finds what a sheet says. Where the sheet is silent, and a wrong guess would move or loosen a limit, it asks.

mod address;
mod choices;
mod columns;
mod convert;
mod questions;
mod sheet;
mod words;

use std::collections::BTreeMap;

use policy::{DecimalMark, MAP_COLUMNS, Point};

pub use self::choices::{Choices, ColumnChoice, Factor, Limits, Table, TypeChoice, WordOrder};
use self::columns::Columns;
use self::convert::{Converter, MapRow};
use self::questions::Questions;
pub use self::sheet::Workbook;

/// A sheet as a map.
pub struct Imported {
    /// The map's text.
    pub map: String,
    /// How many points it has.
    pub points: usize,
    /// How many of those have bounds.
    pub bounded: usize,
    /// How many rows were left out.
    pub skipped: usize,
    /// What was taken for granted, and each row that was skipped, renamed or taken without its limits.
    pub notes: Vec<String>,
}

/// Why there is no map.
#[derive(Debug)]
pub enum Failure {
    /// The sheet leaves things open. These lines say what, and how each choice would read a row.
    MustBeTold(Vec<String>),
    /// The sheet cannot be used.
    Unusable(String),
}

/// Makes a map from the register table in a workbook.
pub fn import(workbook: &Workbook, choices: &Choices) -> Result<Imported, Failure> {
    let columns = Columns::find(workbook, choices)?;
    let converter = Converter::new(&columns, choices.clone());
    let mut notes = converter.assumptions();
    let mut questions = Questions::default();
    let mut rows = Vec::new();
    let mut names = Names::default();
    let mut skipped = 0;
    for row in columns.rows() {
        let mut converted = converter.convert(row);
        questions.note(row, &converted);
        let mut label = format!("row {}", row.number);
        if !converted.name.is_empty() {
            label += &format!(" ({})", sheet::shortened(&converted.name));
        }
        match converted.result {
            Ok(mut point) => {
                converted.remarks.extend(names.make_unique(&mut point, row.number));
                notes.extend(converted.remarks.iter().map(|remark| format!("{label}: {remark}")));
                rows.push(point);
            }
            Err(cause) => {
                skipped += 1;
                notes.push(format!("{label}: skipped: {cause}"));
            }
        }
    }
    questions.ask(&columns, choices, rows.len())?;
    if rows.is_empty() {
        let first =
            notes.iter().find(|note| note.contains("skipped")).map_or("it has only a header", String::as_str);
        return Err(Failure::Unusable(format!("no row can be read: {first}")));
    }
    let bounded = rows.iter().filter(|row| row.is_bounded()).count();
    let map = to_csv(&rows).map_err(|error| Failure::Unusable(error.to_string()))?;
    Ok(Imported { map, points: rows.len(), bounded, skipped, notes })
}

/// The names that are taken, each with the sheet's row that has it.
#[derive(Default)]
struct Names(BTreeMap<String, usize>);

impl Names {
    /// Gives a point whose name is taken another one, and says so.
    fn make_unique(&mut self, point: &mut MapRow, row: usize) -> Option<String> {
        let Some(&first) = self.0.get(&point.name) else {
            self.0.insert(point.name.clone(), row);
            return None;
        };
        let by_address = format!("{} {}", point.name, point.address.replace(':', " "));
        let numbered = (row..).map(|number| format!("{by_address} {number}"));
        point.name =
            std::iter::once(by_address.clone()).chain(numbered).find(|name| !self.0.contains_key(name))?;
        self.0.insert(point.name.clone(), row);
        let mut remark = format!("renamed to `{}`, because row {first} has that name", point.name);
        if point.access == "rw" {
            remark += "; if both are one setpoint, a limit on one does not bind the other";
        }
        Some(remark)
    }
}

fn to_csv(rows: &[MapRow]) -> Result<String, Box<dyn std::error::Error>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(MAP_COLUMNS)?;
    for row in rows {
        writer.write_record(row.cells())?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// Reads a row as the gateway will.
fn as_point(row: &MapRow) -> Result<Point, policy::CellError> {
    Point::from_row(row.cells(), DecimalMark::Point)
}
