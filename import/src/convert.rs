//! From one row of a sheet to one row of a map.

use std::collections::BTreeSet;

use policy::MAP_COLUMNS;
use protocols::Space;
use rust_decimal::Decimal;

use crate::address::{self, Place};
use crate::columns::{Column, Columns, Dialect};
use crate::questions::Question;
use crate::sheet::{Row, shortened};
use crate::words::{self, Type, key};
use crate::{Choices, Factor, Limits, Table, WordOrder};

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
}

/// The conversion of one row, under way.
struct Conversion<'a> {
    converter: &'a Converter<'a>,
    row: &'a Row,
    remarks: Vec<String>,
    open: BTreeSet<Question>,
    unknown_type: Option<String>,
}

/// An engineering value is the raw one × `factor` + `offset`.
#[derive(Clone, Copy, PartialEq)]
struct Scale {
    factor: Decimal,
    offset: Decimal,
}

impl Scale {
    const NONE: Self = Self { factor: Decimal::ONE, offset: Decimal::ZERO };

    /// Returns the engineering values of two raw ones, the lower first.
    fn span(self, [low, high]: [Option<Decimal>; 2]) -> [Option<Decimal>; 2] {
        let value =
            |raw: Option<Decimal>| raw.map(|raw| raw.saturating_mul(self.factor).saturating_add(self.offset));
        if self.factor.is_sign_negative() { [value(high), value(low)] } else { [value(low), value(high)] }
    }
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
        let has_references = references > others && choices.base != Some(0) && !is_hex(columns);
        Self { columns, choices, has_references }
    }

    /// Says what is taken for granted about the whole sheet.
    pub(crate) fn assumptions(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.has_references {
            notes.push("addresses are read as references: 40001 is holding:0. If they are on the wire, give --base 0".into());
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
    key(columns.title(Column::Address)).contains("hex")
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

    fn place(&mut self) -> Result<Place, String> {
        let whole = self.cell(Column::Address);
        let unknown = || format!("`{}` is no address that is known here", shortened(whole));
        match self.converter.columns.dialect {
            Dialect::Tia => return address::siemens(whole).ok_or_else(unknown),
            Dialect::Click => return address::click(whole).ok_or_else(unknown),
            Dialect::Any | Dialect::Map if whole.starts_with('%') => {
                return Err(format!(
                    "`{}` lies elsewhere on each make of PLC; only TIA Portal's tag tables are read so",
                    shortened(whole)
                ));
            }
            Dialect::Any | Dialect::Map => {}
        }
        let (text, mut bit) = address::split_bit(whole).ok_or_else(unknown)?;
        if !self.cell(Column::Bit).is_empty()
            && words::data_type(self.cell(Column::Type)).is_none_or(|kind| kind.name == "bool")
        {
            bit = Some(self.cell(Column::Bit).parse().map_err(|_| "its bit is not one number")?);
        }
        if let Some(place) = address::area(text, bit) {
            return Ok(place);
        }
        let number = address::number(text, is_hex(self.converter.columns)).ok_or_else(unknown)?;
        let table = match self.cell(Column::Table) {
            "" => None,
            word => words::table(word),
        };
        if self.converter.has_references {
            return self.by_reference(text, number, bit, table);
        }
        let Choices { table: told, base, .. } = self.converter.choices;
        let Table(space) = self.chosen(table.map(Table).or(told), Question::Table, Table(Space::Holding));
        let base = self.chosen(base, Question::Base, 0);
        let address =
            number.checked_sub(base.into()).ok_or("its address is 0, and addresses count from 1")?;
        Ok(Place::new(space, address, bit))
    }

    fn by_reference(
        &self,
        text: &str,
        number: u32,
        bit: Option<u8>,
        table: Option<Space>,
    ) -> Result<Place, String> {
        let is_bool = words::data_type(self.cell(Column::Type)).is_some_and(|kind| kind.name == "bool");
        let is_written = words::access(self.cell(Column::Access)) == "rw";
        let place = address::reference(text, bit);
        // These are coils whose references have lost their leading zeros.
        let is_coil = match &place {
            _ if table.is_some() => table == Some(Space::Coil),
            Some(place) => place.space == Space::Discrete && is_written && text.len() == 5,
            None => is_bool && bit.is_none() && text.len() < 5,
        };
        match place {
            Some(_) if is_coil && table.is_none() => Err(format!(
                "{text} is a discrete input, yet can be written; if it is a coil, write it as 0{text}"
            )),
            _ if is_coil => {
                Ok(Place::new(Space::Coil, number.checked_sub(1).ok_or("references count from 1")?, bit))
            }
            Some(place) if table.is_none_or(|table| table == place.space) => Ok(place),
            Some(place) => Err(format!("{text} is in the table {}, and its row names another", place.space)),
            None => Err(format!("{text} is no reference, as the sheet's other addresses are")),
        }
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
        let usual =
            if self.converter.columns.dialect == Dialect::Click { Some(WordOrder::LowFirst) } else { None };
        let order = stated.or(self.converter.choices.word_order).or(usual);
        if !Space::MODBUS.contains(&place.space) {
            return Ok(order.map_or("", WordOrder::word));
        }
        Ok(self.chosen(order, Question::WordOrder, WordOrder::HighFirst).word())
    }

    fn scale(&mut self, of_type: Option<Decimal>) -> Result<Scale, String> {
        let mut scale = self.span_scale()?;
        let in_column =
            self.number(self.cell(Column::Scale)).map_err(|cause| format!("its factor: {cause}"))?;
        if let Some(factor) = in_column.filter(|factor| *factor != Decimal::ONE) {
            let columns = self.converter.columns;
            let by_title = match key(columns.title(Column::Scale)).as_str() {
                "multiplier" | "resolution" => Some(Factor::Multiplies),
                "divisor" | "divider" => Some(Factor::Divides),
                _ if columns.dialect == Dialect::Map => Some(Factor::Multiplies),
                _ => None,
            };
            scale.factor = match self.chosen(
                self.converter.choices.factor.or(by_title),
                Question::Factor,
                Factor::Multiplies,
            ) {
                _ if factor.is_zero() => return Err("its factor is 0".into()),
                Factor::Multiplies => factor,
                Factor::Divides => quotient(Decimal::ONE, factor)?,
            };
        }
        scale.factor = scale.factor.saturating_mul(of_type.unwrap_or(Decimal::ONE));
        if let Some(offset) =
            self.number(self.cell(Column::Offset)).map_err(|cause| format!("its offset: {cause}"))?
        {
            scale.offset = offset;
        }
        Ok(scale)
    }

    /// Returns the scale that Kepware gives by four end points.
    fn span_scale(&self) -> Result<Scale, String> {
        match key(self.cell(Column::Scaling)).as_str() {
            "" | "none" => return Ok(Scale::NONE),
            "linear" => {}
            _ => {
                return Err(format!("its scaling `{}` is not linear", shortened(self.cell(Column::Scaling))));
            }
        }
        let end = |column| self.number(self.cell(column))?.ok_or("its scaling lacks an end point".to_owned());
        let raw_low = end(Column::RawLow)?;
        let scaled_low = end(Column::ScaledLow)?;
        let factor = quotient(
            end(Column::ScaledHigh)?.saturating_sub(scaled_low),
            end(Column::RawHigh)?.saturating_sub(raw_low),
        )?;
        let offset = scaled_low.saturating_sub(raw_low.saturating_mul(factor));
        let is_negated = matches!(key(self.cell(Column::Negate)).as_str(), "1" | "true" | "yes");
        Ok(if is_negated { Scale { factor: -factor, offset: -offset } } else { Scale { factor, offset } })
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

    /// Returns the sheet's minimum and maximum.
    fn limits(&self) -> Result<[Option<Decimal>; 2], String> {
        let range = self.cell(Column::Range);
        let [min, max] = match [self.cell(Column::Min), self.cell(Column::Max)] {
            ["", ""] if !key(range).is_empty() => {
                split_range(range).ok_or(format!("`{}` is not a range", shortened(range)))?
            }
            both => both,
        };
        Ok([self.number(min.trim())?, self.number(max.trim())?])
    }

    fn add_limits(&mut self, row: &mut MapRow, scale: Scale) -> Result<(), String> {
        let stated = self.limits()?;
        let values = self.cell(Column::Values);
        if stated == [None, None] && values.is_empty() {
            return Ok(());
        }
        if stated == [Some(Decimal::ZERO); 2] {
            return Err("0 to 0 stands for none".into());
        }
        let is_plain = scale == Scale::NONE || self.converter.columns.dialect == Dialect::Map;
        let told = self.converter.choices.limits.or(if is_plain { Some(Limits::Scaled) } else { None });
        let limits = self.chosen(told, Question::Limits, Limits::Scaled);
        let [min, max] = match limits {
            Limits::Raw => scale.span(stated),
            Limits::Scaled => stated,
            Limits::Ignore => return Err("--limits ignore".into()),
        };
        let whole =
            words::extremes(row.kind).map(|(lowest, highest)| scale.span([Some(lowest), Some(highest)]));
        let is_whole =
            whole.is_some_and(|[lowest, highest]| min.is_some() && min <= lowest && max >= highest);
        if is_whole && row.kind != "bool" {
            self.remarks.push("taken without its limits: they are the type's whole range".into());
        } else if !is_whole {
            row.min = min.map(spelt).unwrap_or_default();
            row.max = max.map(spelt).unwrap_or_default();
        }
        crate::as_point(row).map_err(|error| error.cause)?;
        row.values = one_line(values, usize::from(u16::MAX)).replace(';', "|");
        let is_raw = limits == Limits::Raw && scale != Scale::NONE;
        if !values.is_empty() && (is_raw || crate::as_point(row).is_err()) {
            self.remarks.push(format!("taken without its values, `{}`", shortened(values)));
            row.values.clear();
        }
        Ok(())
    }
}

/// Divides, to the 15 digits that a spreadsheet keeps.
fn quotient(dividend: Decimal, divisor: Decimal) -> Result<Decimal, String> {
    let quotient = dividend.checked_div(divisor).and_then(|quotient| quotient.round_sf(15));
    quotient.filter(|quotient| !quotient.is_zero()).ok_or("its scale is 0, or has no end".into())
}

/// Splits a range such as `-5 to 40`, `0..100` or `10-90`.
fn split_range(text: &str) -> Option<[&str; 2]> {
    let by_word =
        [" to ", "...", "..", "…", "~", "–", " bis "].into_iter().find_map(|word| text.split_once(word));
    let by_hyphen = || {
        let (position, _) = text.char_indices().skip(1).find(|(_, character)| *character == '-')?;
        Some((text.get(..position)?, text.get(position + 1..)?))
    };
    by_word.or_else(by_hyphen).map(|(min, max)| [min, max])
}
