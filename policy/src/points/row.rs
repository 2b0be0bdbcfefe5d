//! From one row of a map to its point. Nothing is guessed.

use std::str::FromStr;

use protocols::{Region, Space, UnitId};

use super::layout::{Kind, Layout, WordOrder};
use super::point::Point;
use super::scale::{Figure, Scale};
use crate::limit::Allowed;
use crate::selector::{Area, Reference};

/// The columns of a map. The first three are required.
pub const MAP_COLUMNS: [&str; 13] = [
    "name",
    "address",
    "type",
    "word_order",
    "scale",
    "offset",
    "eng_unit",
    "min",
    "max",
    "values",
    "access",
    "unit_id",
    "description",
];

/// A name, a unit or a value's word has at most this many characters, because it stands in alerts.
const MAX_TEXT: usize = 128;
/// A point has at most this many `values`.
const MAX_VALUES: usize = 1024;

/// What a spreadsheet's choice of separator says about the marks in its numbers.
#[derive(Clone, Copy, PartialEq)]
pub enum DecimalMark {
    /// Cells are parted by commas, so `1.500` is one and a half.
    Point,
    /// Cells are parted by semicolons, so `1,500` is one and a half.
    Comma,
    /// Neither can be told from a mark between thousands.
    Unknown,
}

impl DecimalMark {
    /// Returns a number with a decimal point. It fails if the number's mark may stand between thousands.
    pub fn normalize(self, text: &str) -> Result<String, String> {
        let sure = match self {
            Self::Point => Some('.'),
            Self::Comma => Some(','),
            Self::Unknown => None,
        };
        for mark in ['.', ','] {
            let Some((whole, fraction)) = text.trim_start_matches(['-', '+']).split_once(mark) else {
                continue;
            };
            let is_grouped = (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3;
            if is_grouped && sure != Some(mark) && fraction.bytes().all(|digit| digit.is_ascii_digit()) {
                return Err(format!(
                    "`{text}` may have a mark between thousands; write {whole}{fraction}, or {whole}{mark}{fraction}0"
                ));
            }
        }
        Ok(text.replace(',', ".").replace('\u{2212}', "-"))
    }
}

/// A cell that cannot be read.
pub struct CellError {
    /// The cell's column.
    pub column: &'static str,
    /// What is wrong with it.
    pub cause: String,
}

/// A value's first address, and its bit if it is one.
pub(crate) struct Address {
    pub(crate) start: Region,
    pub(crate) bit: Option<u8>,
}

impl FromStr for Address {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if !text.contains(':') && text.parse::<Space>().is_err() {
            return match text.parse() {
                Ok(Reference(start)) => Ok(Self { start, bit: None }),
                Err(_) if text.contains(['.', ',']) => {
                    Err("write a bit after its area, such as holding:20.3".into())
                }
                Err(_) => {
                    Err("this does not say which table it is in, or whether it counts from 0; write an area \
                    such as holding:200, or a reference of five or six digits such as 40201"
                        .into())
                }
            };
        }
        let (area, bit) = match text.split_once('.') {
            Some((area, bit)) => (area, Some(bit.parse().map_err(|_| "a bit is a number from 0 to 15")?)),
            None => (text, None),
        };
        let Area(start) = area.parse()?;
        Ok(Self { start, bit })
    }
}

/// One row, as the cells of `MAP_COLUMNS`.
struct Row<'a> {
    cells: [&'a str; MAP_COLUMNS.len()],
    mark: DecimalMark,
}

fn error_in(column: &'static str) -> impl Fn(String) -> CellError {
    move |cause| CellError { column, cause }
}

impl Row<'_> {
    fn cell(&self, column: &str) -> &str {
        MAP_COLUMNS.iter().zip(self.cells).find(|(name, _)| **name == column).map_or("", |(_, cell)| cell)
    }

    fn optional<T: FromStr<Err: std::fmt::Display>>(
        &self,
        column: &'static str,
    ) -> Result<Option<T>, CellError> {
        match self.cell(column) {
            "" => Ok(None),
            text => text
                .parse()
                .map(Some)
                .map_err(|cause| CellError { column, cause: format!("`{text}`: {cause}") }),
        }
    }

    fn required<T: FromStr<Err: std::fmt::Display>>(&self, column: &'static str) -> Result<T, CellError> {
        self.optional(column)?.ok_or(CellError { column, cause: "it is empty".into() })
    }

    fn figure(&self, column: &'static str) -> Result<Option<Figure>, CellError> {
        let text = self.cell(column);
        if text.is_empty() {
            return Ok(None);
        }
        let number = self.mark.normalize(text).map_err(error_in(column))?;
        number.parse().map(Some).map_err(|cause| CellError { column, cause: format!("`{text}`: {cause}") })
    }

    fn layout(&self) -> Result<Layout, CellError> {
        let Address { start, bit } = self.required("address")?;
        let kind: Kind = self.required("type")?;
        let order: Option<WordOrder> = self.optional("word_order")?;
        let layout = Layout::new(start, bit, kind, order).map_err(error_in("address"))?;
        if layout.is_modbus() && kind.bits() > 16 && order.is_none() {
            let cause = format!("{kind} takes several registers; write high-first or low-first");
            return Err(CellError { column: "word_order", cause });
        }
        Ok(layout)
    }

    fn scale(&self, kind: Kind) -> Result<Scale, CellError> {
        let scale = Scale {
            factor: self.figure("scale")?.unwrap_or(Figure::ONE),
            offset: self.figure("offset")?.unwrap_or(Figure::ZERO),
        };
        let cause = match kind {
            _ if scale.factor.near == 0.0 => "a scale cannot be 0",
            Kind::Bool if scale != Scale::NONE => "a bool has no scale and no offset",
            _ => return Ok(scale),
        };
        Err(CellError { column: "scale", cause: cause.into() })
    }

    /// Reads `values` into the point's labels, and returns them as bounds.
    fn values(&self, point: &mut Point) -> Result<Option<Allowed>, String> {
        let text = unescaped(self.cell("values"));
        if text.is_empty() {
            return Ok(None);
        }
        if text.split('|').count() > MAX_VALUES {
            return Err(format!("a point has at most {MAX_VALUES} values"));
        }
        let mut ranges = Vec::new();
        let mut labels = Vec::new();
        for entry in text.split('|') {
            let (value, label) = entry.split_once('=').unwrap_or((entry, ""));
            let label = plain_text(label.trim())?;
            if label.contains('=') || label.parse::<Figure>().is_ok() {
                return Err(format!("`{entry}`: write values as 0=off|1=auto"));
            }
            let range = point.raw_range(&self.mark.normalize(value.trim())?)?;
            ranges.push(range);
            if !label.is_empty() {
                labels.push((range.0, label));
            }
        }
        point.labels = labels;
        Ok(Some(Allowed::of(ranges)))
    }

    fn is_read_only(&self) -> Result<Option<bool>, CellError> {
        match self.cell("access").to_ascii_lowercase().as_str() {
            "" => Ok(None),
            "r" | "ro" => Ok(Some(true)),
            "rw" | "r/w" | "w" => Ok(Some(false)),
            other => Err(CellError { column: "access", cause: format!("`{other}`: expected r, w or rw") }),
        }
    }

    fn unit(&self) -> Result<Option<UnitId>, CellError> {
        Ok(self.optional::<u8>("unit_id")?.map(UnitId))
    }
}

/// Takes text that stands in alerts. A spreadsheet's `'` before a sign, which keeps it from being a formula, is dropped.
fn plain_text(text: &str) -> Result<String, String> {
    if text.chars().count() > MAX_TEXT {
        return Err(format!("it is longer than {MAX_TEXT} characters"));
    }
    if files::printable(text) != text {
        return Err(format!("`{text}` holds a character that cannot be shown"));
    }
    Ok(unescaped(text).to_owned())
}

fn unescaped(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| rest.starts_with(['=', '+', '-', '@'])).unwrap_or(text)
}

impl Point {
    /// Reads one row of a map. `cells` stand in the order of [`MAP_COLUMNS`], and are trimmed.
    pub fn from_row(cells: [&str; MAP_COLUMNS.len()], mark: DecimalMark) -> Result<Self, CellError> {
        let row = Row { cells, mark };
        let name = plain_text(&row.required::<String>("name")?).map_err(error_in("name"))?;
        if name.contains(['/', '*', '?']) {
            return Err(CellError { column: "name", cause: format!("`{name}`: a name holds no /, * or ?") });
        }
        let layout = row.layout()?;
        let is_read_only = row.is_read_only()?;
        let mut point = Self {
            name,
            scale: row.scale(layout.kind)?,
            eng_unit: plain_text(row.cell("eng_unit")).map_err(error_in("eng_unit"))?,

            unit: row.unit()?,
            description: unescaped(row.cell("description")).to_owned(),
            ..Self::unnamed(layout)
        };
        if is_read_only == Some(false) && !layout.is_writable() {
            let hint = match layout.region.space {
                Space::Discrete => {
                    "; a spreadsheet may have dropped a coil's leading 0, so write it as coil:NUMBER"
                }
                _ => "",
            };
            let cause = format!("{} cannot be written{hint}", layout.address());
            return Err(CellError { column: "access", cause });
        }
        let values = row.values(&mut point).map_err(error_in("values"))?;
        let range =
            Allowed::between(&point, row.figure("min")?, row.figure("max")?).map_err(error_in("min"))?;
        point.allowed = Allowed::both(range, values);
        if point.allowed.as_ref().is_some_and(Allowed::is_empty) {
            let cause = format!("no value of type {} lies within the bounds", layout.kind);
            return Err(CellError { column: "min", cause });
        }
        Ok(point)
    }
}
