//! From one row of a sheet to one row of a map.

mod numbers;
mod place;

use std::collections::BTreeSet;

use policy::MAP_COLUMNS;
use protocols::Space;
use rust_decimal::Decimal;

use self::numbers::Scale;
use crate::address::{self, Place};
use crate::columns::{Column, Columns, Dialect};
use crate::questions::Question;
use crate::sheet::{Row, shortened};
use crate::words::{self, Type, key};
use crate::{Choices, WordOrder};

/// A name is cut to this many characters, which leaves room for what tells two apart.
const MAX_NAME: usize = 96;
const MAX_ENG_UNIT: usize = 24;
const MAX_DESCRIPTION: usize = 500;

/// One row of a map, as text.
#[derive(Default)]
pub(crate) struct MapRow {
    pub(crate) name: String,
    pub(crate) address: String,
    pub(crate) kind: &'static str,
    pub(crate) word_order: &'static str,
    pub(crate) scale: String,
    offset: String,
    eng_unit: String,
    min: String,
    max: String,
    values: String,
    pub(crate) access: &'static str,
    unit_id: String,
    description: String,
}

impl MapRow {
    pub(crate) fn cells(&self) -> [&str; MAP_COLUMNS.len()] {
        let Self {
            name,
            address,
            kind,
            word_order,
            scale,
            offset,
            eng_unit,
            min,
            max,
            values,
            access,
            unit_id,
            description,
        } = self;
        [
            name,
            address,
            kind,
            word_order,
            scale,
            offset,
            eng_unit,
            min,
            max,
            values,
            access,
            unit_id,
            description,
        ]
    }

    pub(crate) fn is_bounded(&self) -> bool {
        !self.min.is_empty() || !self.max.is_empty() || !self.values.is_empty()
    }
}

/// What has become of one row.
pub(crate) struct Converted {
    /// The row's name in the sheet.
    pub(crate) name: String,
    /// The map's row, or why there is none.
    pub(crate) result: Result<MapRow, String>,
    pub(crate) remarks: Vec<String>,
    /// What was not said, and had to be filled in for now.
    pub(crate) open: BTreeSet<Question>,
    /// The row's type word, if that is not known.
    pub(crate) unknown_type: Option<String>,
}

/// Converts the rows of one table.
pub(crate) struct Converter<'a> {
    columns: &'a Columns<'a>,
    choices: Choices,
    /// Whether the numbers in the address column are a manual's references.
    has_references: bool,
    /// Whether they are in hex, with no mark to say so.
    is_hex: bool,
}

/// The conversion of one row, under way.
struct Conversion<'a> {
    converter: &'a Converter<'a>,
    row: &'a Row,
    remarks: Vec<String>,
    open: BTreeSet<Question>,
    unknown_type: Option<String>,
}

impl<'a> Converter<'a> {
    pub(crate) fn new(columns: &'a Columns<'a>, choices: Choices) -> Self {
        // A spreadsheet drops the leading zeros of a coil's reference, so only the registers can tell.
        let is_bit = |row: &&Row| {
            words::table(columns.cell(row, Column::Table)).is_some_and(address::holds_bits)
                || words::data_type(columns.cell(row, Column::Type)).is_some_and(|kind| kind.name == "bool")
        };
        let has_registers = columns.rows().any(|row| !is_bit(&row));
        let mut references = 0;
        let mut others = 0;
        for row in columns.rows().filter(|row| !has_registers || !is_bit(row)) {
            let Some((text, _)) = address::split_bit(columns.cell(row, Column::Address)) else { continue };
            let table = words::table(columns.cell(row, Column::Table));
            match address::reference(text, None) {
                Some(place) if table.is_none_or(|table| table == place.space) => references += 1,
                _ if address::number(text, false).is_some() => others += 1,
                _ => {}
            }
        }
        let is_hex = is_hex(columns);
        let has_references = references > others && choices.base != Some(0) && !is_hex;
        Self { columns, choices, has_references, is_hex }
    }

    /// Says what is taken for granted about the whole sheet.
    pub(crate) fn assumptions(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.has_references {
            notes.push("addresses are read as references: 40001 is holding:0. If they are on the wire, give --base 0".into());
        }
        if self.is_hex {
            notes.push("addresses are read in hex".into());
        }
        if let Some(header) = self.columns.late_header() {
            notes.push(format!("row {header} is the header, and the rows above it are not read"));
        }
        if !self.columns.has(Column::Type) {
            notes.push(
                "the sheet has no types, so a register is u16, or i16 where its minimum is below 0".into(),
            );
        }
        let unread = self.columns.unread_titles();
        if !unread.is_empty() {
            let titles: Vec<String> = unread.into_iter().map(shortened).collect();
            notes.push(format!("columns that are not read (see --column): {}", titles.join(", ")));
        }
        notes
    }

    pub(crate) fn convert(&self, row: &Row) -> Converted {
        let mut conversion = Conversion {
            converter: self,
            row,
            remarks: Vec::new(),
            open: BTreeSet::new(),
            unknown_type: None,
        };
        let result = conversion.map_row();
        let name = conversion.cell(Column::Name).to_owned();
        Converted {
            name,
            result,
            remarks: conversion.remarks,
            open: conversion.open,
            unknown_type: conversion.unknown_type,
        }
    }
}

fn is_hex(columns: &Columns<'_>) -> bool {
    let is_bare_hex = |address: &str| {
        address.len() == 4
            && address.starts_with(|first: char| first.is_ascii_digit())
            && address::number(address, false).is_none()
            && address::number(address, true).is_some()
    };
    key(columns.title(Column::Address)).contains("hex") || columns.all(Column::Address).any(is_bare_hex)
}

fn spelt(number: Decimal) -> String {
    number.normalize().to_string()
}

/// Returns a sheet's text on one line, without what cannot be shown.
fn one_line(text: &str, most: usize) -> String {
    let is_shown = |character: &char| {
        character.is_whitespace() || files::printable(&format!("a{character}")).chars().count() == 2
    };
    let shown: String = text.chars().take(2 * most).filter(is_shown).collect();
    let line: String = shown.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(most).collect();
    line.trim_end().to_owned()
}

/// Keeps a spreadsheet from taking a text for a formula.
fn as_text(text: String) -> String {
    if text.starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text }
}

impl<'a> Conversion<'a> {
    fn cell(&self, column: Column) -> &'a str {
        self.converter.columns.cell(self.row, column)
    }

    /// Returns what the user has chosen. Without that it notes the question, and returns `meanwhile`.
    fn chosen<T>(&mut self, choice: Option<T>, question: Question, meanwhile: T) -> T {
        if choice.is_none() {
            self.open.insert(question);
        }
        choice.unwrap_or(meanwhile)
    }

    fn number(&self, text: &str) -> Result<Option<Decimal>, String> {
        if matches!(key(text).as_str(), "" | "na") {
            return Ok(None);
        }
        let number = words::decimal(&self.converter.columns.mark().normalize(text)?);
        number.map(Some).ok_or(format!("`{}` is not a number", shortened(text)))
    }

    fn map_row(&mut self) -> Result<MapRow, String> {
        if self.converter.columns.is_shifted(self.row) {
            return Err("it has more cells than the header".into());
        }
        if self.cell(Column::Address).is_empty() || self.cell(Column::Name).is_empty() {
            return Err(format!(
                "it has no {}",
                if self.cell(Column::Address).is_empty() { "address" } else { "name" }
            ));
        }
        let mut place = self.place()?;
        let (kind, type_scale) = self.data_type(&place)?;
        // TIA Portal writes a value of eight bytes as the first bit of its first byte.
        if kind.name.ends_with("64") && place.bit == Some(0) && !Space::MODBUS.contains(&place.space) {
            place.bit = None;
        }
        if place.width.is_some_and(|width| !kind.name.ends_with(&width.to_string())) {
            return Err(format!("its address is not as wide as its type, {}", kind.name));
        }
        let scale = if kind.name == "bool" { Scale::NONE } else { self.scale(type_scale)? };
        let is_input = matches!(place.space, Space::Input | Space::Discrete);
        if is_input && self.cell(Column::Table).is_empty() && words::access(self.cell(Column::Access)) == "rw"
        {
            return Err(format!("it can be written, and {} cannot; see --base and --table", place.text()));
        }
        let mut row = MapRow {
            name: self.name(&place),
            address: place.text(),
            kind: kind.name,
            word_order: self.word_order(kind, &place)?,
            scale: if scale.factor == Decimal::ONE { String::new() } else { spelt(scale.factor) },
            offset: if scale.offset.is_zero() { String::new() } else { spelt(scale.offset) },
            access: if is_input { "r" } else { words::access(self.cell(Column::Access)) },
            unit_id: self.unit_id(),
            ..MapRow::default()
        };
        self.add_texts(&mut row);
        crate::as_point(&row).map_err(|error| error.cause)?;
        if let Err(cause) = self.add_limits(&mut row, scale) {
            self.remarks.push(format!("taken without its limits: {cause}"));
            row = MapRow { min: String::new(), max: String::new(), values: String::new(), ..row };
        }
        Ok(row)
    }

    fn data_type(&mut self, place: &Place) -> Result<(Type, Option<Decimal>), String> {
        let word = self.cell(Column::Type);
        if let Some(choice) =
            self.converter.choices.types.iter().find(|choice| choice.theirs.eq_ignore_ascii_case(word))
            && !(word.is_empty() && place.holds_bits())
        {
            return Ok((choice.meaning, choice.scale));
        }
        let plain = |name| Ok((Type { name, order: None }, None));
        match words::data_type(word) {
            Some(kind) => Ok((kind, None)),
            None if place.holds_bits() && Space::MODBUS.contains(&place.space) => plain("bool"),
            None if self.converter.columns.has(Column::Type) => {
                self.unknown_type = Some(word.to_owned());
                Err(format!("its type `{0}` is not known; see --type", shortened(word)))
            }
            None if matches!(self.limits(), Ok([Some(min), _]) if min.is_sign_negative()) => plain("i16"),
            None => plain("u16"),
        }
    }

    fn word_order(&mut self, kind: Type, place: &Place) -> Result<&'static str, String> {
        let stated = kind.order.or(words::word_order(self.cell(Column::WordOrder))?);
        if !kind.name.ends_with("32") && !kind.name.ends_with("64") {
            return Ok("");
        }
        if stated.is_none() && !key(self.cell(Column::WordOrder)).is_empty() {
            self.remarks.push(format!(
                "its word order `{}` is not known, so --word-order holds",
                shortened(self.cell(Column::WordOrder))
            ));
        }
        let usual =
            if self.converter.columns.dialect == Dialect::Click { Some(WordOrder::LowFirst) } else { None };
        let order = stated.or(self.converter.choices.word_order).or(usual);
        if !Space::MODBUS.contains(&place.space) {
            return Ok(order.map_or("", WordOrder::word));
        }
        Ok(self.chosen(order, Question::WordOrder, WordOrder::HighFirst).word())
    }

    fn name(&mut self, place: &Place) -> String {
        let theirs = self.cell(Column::Name);
        let line = one_line(theirs, MAX_NAME).replace(['/', '*', '?'], "_");
        let name = match line.trim_start_matches(['=', '+', '-', '@', '\'', '#', ' ']) {
            "" => place.text().replace(':', " "),
            name => name.to_owned(),
        };
        if name != theirs {
            self.remarks.push(format!("renamed to `{name}`"));
        }
        name
    }

    fn unit_id(&self) -> String {
        match self.cell(Column::UnitId) {
            "" => self.converter.choices.unit_id.map(|unit| unit.to_string()).unwrap_or_default(),
            unit => unit.to_owned(),
        }
    }

    /// Adds the unit and the description. What is too long for a unit, such as a list of states, is description.
    fn add_texts(&self, row: &mut MapRow) {
        let unit = one_line(self.cell(Column::EngUnit), MAX_DESCRIPTION);
        let description = one_line(self.cell(Column::Description), MAX_DESCRIPTION);
        if unit.chars().count() > MAX_ENG_UNIT || unit.contains(['=', ';']) {
            row.description = as_text(format!("{description} {unit}").trim().to_owned());
            return;
        }
        row.description = as_text(description);
        if unit != "-" {
            row.eng_unit = as_text(unit);
        }
    }
}
