//! What the user has said about a sheet.

use std::str::FromStr;

use protocols::Space;
use rust_decimal::Decimal;

use crate::columns::Column;
use crate::words;

/// The answers to what a sheet leaves open.
#[derive(Clone, Default)]
pub struct Choices {
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// The unit of the rows that name none.
    pub unit_id: Option<u8>,
    /// The number of the first address: 0 or 1.
    pub base: Option<u8>,
    /// The table of the rows that name none.
    pub table: Option<Table>,
    /// The word order of the rows that name none.
    pub word_order: Option<WordOrder>,
    /// What the factor does to a raw value.
    pub factor: Option<Factor>,
    /// What the limits are stated in.
    pub limits: Option<Limits>,
    /// Columns that have unusual titles.
    pub columns: Vec<ColumnChoice>,
    /// Types that have unusual words.
    pub types: Vec<TypeChoice>,
}

/// One of Modbus's four tables.
#[derive(Clone, Copy, PartialEq)]
pub struct Table(pub(crate) Space);

/// Which register of several holds the upper 16 bits.
#[derive(Clone, Copy, PartialEq)]
pub enum WordOrder {
    /// The first does.
    HighFirst,
    /// The last does.
    LowFirst,
}

/// What a sheet's factor does to a raw value, to give the engineering one.
#[derive(Clone, Copy, PartialEq)]
pub enum Factor {
    /// A factor of 10 makes 5 into 50.
    Multiplies,
    /// A factor of 10 makes 5 into 0.5.
    Divides,
}

/// What a sheet's limits are stated in.
#[derive(Clone, Copy, PartialEq)]
pub enum Limits {
    /// They are values as the register holds them.
    Raw,
    /// They are engineering values.
    Scaled,
    /// They are left out.
    Ignore,
}

/// One of the sheet's columns, and what it holds: `OURS=THEIRS`.
#[derive(Clone)]
pub struct ColumnChoice {
    pub(crate) ours: Column,
    pub(crate) theirs: String,
}

/// One of the sheet's type words, and what it means: `THEIRS=TYPE[*SCALE]`.
#[derive(Clone)]
pub struct TypeChoice {
    pub(crate) theirs: String,
    pub(crate) meaning: words::Type,
    pub(crate) scale: Option<Decimal>,
}

impl WordOrder {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::HighFirst => "high-first",
            Self::LowFirst => "low-first",
        }
    }
}

impl FromStr for Table {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let space = text.parse().ok().filter(|space| Space::MODBUS.contains(space));
        space.map(Self).ok_or("expected holding, input, coil or discrete")
    }
}

impl FromStr for WordOrder {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = [Self::HighFirst, Self::LowFirst].into_iter().find(|order| order.word() == text);
        found.ok_or("expected high-first or low-first")
    }
}

impl FromStr for Factor {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "multiplies" => Ok(Self::Multiplies),
            "divides" => Ok(Self::Divides),
            _ => Err("expected multiplies or divides"),
        }
    }
}

impl FromStr for Limits {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "raw" => Ok(Self::Raw),
            "scaled" => Ok(Self::Scaled),
            "ignore" => Ok(Self::Ignore),
            _ => Err("expected raw, scaled or ignore"),
        }
    }
}

impl FromStr for ColumnChoice {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let (ours, theirs) = text.split_once('=').ok_or("expected OURS=THEIRS, such as name=Tag")?;
        Ok(Self { ours: ours.trim().parse()?, theirs: theirs.trim().to_owned() })
    }
}

impl FromStr for TypeChoice {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected THEIRS=TYPE or THEIRS=TYPE*SCALE, such as 2=i16*0.1";
        let (theirs, ours) = text.rsplit_once('=').ok_or(FORM)?;
        let (kind, scale) = match ours.split_once('*') {
            Some((kind, scale)) => {
                (kind, Some(words::decimal(scale.trim()).filter(|scale| !scale.is_zero()).ok_or(FORM)?))
            }
            None => (ours, None),
        };
        Ok(Self { theirs: theirs.trim().to_owned(), meaning: words::data_type(kind).ok_or(FORM)?, scale })
    }
}
