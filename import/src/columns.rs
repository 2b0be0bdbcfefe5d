//! Finds a sheet's header, and what each of its columns holds.

use std::collections::BTreeMap;
use std::str::FromStr;

use policy::{DecimalMark, MAP_COLUMNS};

use crate::sheet::{Row, Sheet, Workbook, shortened};
use crate::words::{self, key};
use crate::{Choices, Failure};

/// The header is looked for in this many rows.
const ROWS_SEARCHED: usize = 50;

/// At most this many rows without an address are looked at for a further header.
const MAX_HEADINGS: usize = 2000;

/// Whether a cell fits some column.
type CellTest = fn(&str) -> bool;

/// What a column can hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Column {
    Name,
    Address,
    Bit,
    Table,
    Type,
    WordOrder,
    Scale,
    Offset,
    EngUnit,
    Min,
    Max,
    /// Both limits in one cell, such as `0 to 100`.
    Range,
    Values,
    Access,
    UnitId,
    Description,
    /// Kepware's kind of scaling. The next four are its end points, which are a span and no limits.
    Scaling,
    RawLow,
    RawHigh,
    ScaledLow,
    ScaledHigh,
    Negate,
}

/// Each column with its own name, and then its usual titles. The best title comes first, and all are as `key` has them.
const TITLES: [(Column, &str, &str); 22] = [
    (
        Column::Name,
        "name",
        "name tagname tag pointname point registername nickname variablename variable symbol signalname signal parametername parameter objectdesignation designation bezeichnung label",
    ),
    (
        Column::Address,
        "address",
        "logicaladdress modbusaddress address addressdec addressdecimal decimaladdress registeraddress modbusregister register registernumber registerno startaddress reference addr reg adresse addresshex hexaddress",
    ),
    (Column::Bit, "bit", "bit bitnumber bitindex bitposition bitoffset"),
    (
        Column::Table,
        "table",
        "table functioncode functioncodes function fc registertype regtype objecttype modbustype area",
    ),
    (Column::Type, "type", "datatype type dataformat format datentyp valuetype"),
    (Column::WordOrder, "word_order", "wordorder byteorder endianness endian order swap"),
    (
        Column::Scale,
        "scale",
        "scale scalefactor scalingfactor factor multiplier resolution divisor divider gain faktor",
    ),
    (Column::Offset, "offset", "offset"),
    (
        Column::EngUnit,
        "eng_unit",
        "engunit engunits engineeringunit engineeringunits unit units dbusunit uom eu einheit",
    ),
    (Column::Min, "min", "min minimum minvalue minimumvalue lowlimit lowerlimit rangemin low"),
    (Column::Max, "max", "max maximum maxvalue maximumvalue highlimit upperlimit rangemax high"),
    (Column::Range, "range", "range valuerange limits settingrange wertebereich"),
    (Column::Values, "values", "values allowedvalues enum enumeration"),
    (
        Column::Access,
        "access",
        "access clientaccess rw readwrite readwriterw writereadwr writable writeable zugriff",
    ),
    (Column::UnitId, "unit_id", "unitid slaveid slave slaveaddress"),
    (
        Column::Description,
        "description",
        "description comment comments addresscomment remarks notes beschreibung",
    ),
    (Column::Scaling, "scaling", "scaling"),
    (Column::RawLow, "raw_low", "rawlow"),
    (Column::RawHigh, "raw_high", "rawhigh"),
    (Column::ScaledLow, "scaled_low", "scaledlow"),
    (Column::ScaledHigh, "scaled_high", "scaledhigh"),
    (Column::Negate, "negate", "negatevalue"),
];

impl FromStr for Column {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let found = TITLES.iter().find(|(_, name, _)| key(name) == key(text));
        let names = || TITLES.map(|(_, name, _)| name).join(", ");
        found.map(|(column, ..)| *column).ok_or_else(|| format!("before the =, expected one of {}", names()))
    }
}

/// The program that has written a sheet, where that tells how to read it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    Any,
    /// It is a map already.
    Map,
    /// A CLICK PLC's nicknames, with addresses such as `DS1`.
    Click,
    /// A TIA Portal tag table, with addresses such as `%MW52`.
    Tia,
}

/// A register table: its columns, and the rows below its header.
pub(crate) struct Columns<'a> {
    sheet: &'a Sheet,
    header: &'a Row,
    positions: BTreeMap<Column, usize>,
    pub(crate) dialect: Dialect,
}

impl<'a> Columns<'a> {
    /// Finds the one sheet of a workbook that has a register table.
    pub(crate) fn find(Workbook(sheets): &'a Workbook, choices: &Choices) -> Result<Self, Failure> {
        let names = |sheets: &mut dyn Iterator<Item = &Sheet>| {
            sheets.map(|sheet| format!("`{}`", shortened(&sheet.name))).collect::<Vec<_>>().join(", ")
        };
        let is_chosen =
            |sheet: &&Sheet| choices.sheet.as_ref().is_none_or(|name| name.eq_ignore_ascii_case(&sheet.name));
        if !sheets.iter().any(|sheet| is_chosen(&sheet)) {
            return Err(Failure::Unusable(format!(
                "it has no such sheet, only {}",
                names(&mut sheets.iter())
            )));
        }
        let mut tables: Vec<Self> =
            sheets.iter().filter(is_chosen).filter_map(|sheet| Self::in_sheet(sheet, choices)).collect();
        if tables.len() > 1 {
            let names = names(&mut tables.iter().map(|table| table.sheet));
            return Err(Failure::MustBeTold(vec![format!("Which sheet? --sheet NAME, of {names}")]));
        }
        if let Some(table) = tables.first() {
            table.expect_one_table(choices).map_err(Failure::Unusable)?;
        }
        tables.pop().ok_or_else(|| {
            let rows = sheets.iter().filter(is_chosen).flat_map(|sheet| sheet.rows.iter().take(ROWS_SEARCHED));
            let widest = rows.min_by_key(|row| std::cmp::Reverse(row.cells.len()));
            let seen = widest.map(|row| format!(" Row {} reads: {}", row.number, shortened(&row.cells.join(", ")))).unwrap_or_default();
            let chosen: String = choices.columns.iter().map(|choice| format!(", and `{}`", choice.theirs)).collect();
            Failure::Unusable(format!(
                "no header row has a column of names and one of addresses{chosen}. If it has a header, name those with \
                 --column name=TITLE --column address=TITLE. If it has none, add one.{seen}"
            ))
        })
    }

    fn in_sheet(sheet: &'a Sheet, choices: &Choices) -> Option<Self> {
        let candidates =
            sheet.rows.iter().take(ROWS_SEARCHED).filter_map(|header| Self::below(sheet, header, choices));
        // Two known titles may stand in a note above the table. With a third, the first such row is the header.
        candidates.min_by_key(|columns| columns.positions.len() < 3)
    }

    /// Fails if a further header or a heading changes how the rows after it are to be read.
    fn expect_one_table(&self, choices: &Choices) -> Result<(), String> {
        let wordy = self
            .rows()
            .filter(|row| !self.cell(row, Column::Address).contains(|digit: char| digit.is_ascii_digit()));
        for row in wordy.take(MAX_HEADINGS) {
            let is_other_header =
                Self::below(self.sheet, row, choices).is_some_and(|other| other.positions != self.positions);
            let names_a_table =
                matches!(row.cells.as_slice(), [only] if words::table_by_name(only).is_some());
            if is_other_header || (names_a_table && !self.tells_each_table()) {
                return Err(format!(
                    "row {} begins another table; give all rows one header, and a column `Table`",
                    row.number
                ));
            }
        }
        Ok(())
    }

    /// Whether each row says by itself which table it is in.
    fn tells_each_table(&self) -> bool {
        self.has(Column::Table)
            || self.all(Column::Address).any(|address| address.contains(':') || address.len() >= 5)
    }

    /// Returns the number of the header's row, if rows with several cells stand above it.
    pub(crate) fn late_header(&self) -> Option<usize> {
        let mut above = self.sheet.rows.iter().take_while(|row| row.number < self.header.number);
        if above.any(|row| row.cells.len() > 2) { Some(self.header.number) } else { None }
    }

    pub(crate) fn is_workbook(&self) -> bool {
        !self.sheet.name.is_empty()
    }

    fn below(sheet: &'a Sheet, header: &'a Row, choices: &Choices) -> Option<Self> {
        let titles: Vec<String> = header.cells.iter().map(|title| key(title)).collect();
        let position_of = |title: &str| titles.iter().position(|own| !own.is_empty() && own == title);
        let mut columns = Self { sheet, header, positions: BTreeMap::new(), dialect: Dialect::Any };
        if position_of("logicaladdress").is_some() {
            columns.dialect = Dialect::Tia;
        } else if position_of("nickname").is_some()
            && let Some(address) = position_of("address")
        {
            columns.dialect = Dialect::Click;
            columns.positions.insert(Column::Address, address);
        }
        for choice in &choices.columns {
            columns.positions.insert(choice.ours, position_of(&key(&choice.theirs))?);
        }
        // A title may have a remark in brackets, as `Min (°C)` has.
        let bare: Vec<String> = header
            .cells
            .iter()
            .map(|title| key(title.split(['(', '[']).next().unwrap_or_default()))
            .collect();
        for (column, _, usual) in TITLES {
            let is_free = |position: &usize| !columns.positions.values().any(|taken| taken == position);
            let among = |titles: &[String]| {
                usual.split(' ').filter_map(|title| titles.iter().position(|own| own == title)).find(is_free)
            };
            if let Some(position) = among(&titles).or_else(|| among(&bare)) {
                columns.positions.entry(column).or_insert(position);
            }
        }
        columns.go_by_contents(choices);
        let is_ours = |title: &String| MAP_COLUMNS.contains(&title.as_str());
        if header.cells.iter().all(is_ours)
            && columns.all(Column::Address).any(|address| address.contains(':'))
        {
            columns.dialect = Dialect::Map;
        }
        if columns.has(Column::Name) && columns.has(Column::Address) { Some(columns) } else { None }
    }

    /// Settles the titles that have two meanings.
    fn go_by_contents(&mut self, choices: &Choices) {
        let is_chosen = |column: Column| choices.columns.iter().any(|choice| choice.ours == column);
        let is_table = |cell: &str| {
            words::data_type(cell).is_none()
                && cell.contains(char::is_alphabetic)
                && words::table(cell).is_some()
        };
        let is_type = |cell: &str| words::data_type(cell).is_some();
        let is_number = |cell: &str| words::decimal(&cell.replace(',', ".")).is_some();
        let others: [(Column, Column, CellTest); 5] = [
            (Column::Type, Column::Table, is_table),
            (Column::Table, Column::Type, is_type),
            (Column::Scaling, Column::Scale, is_number),
            (Column::Offset, Column::Address, is_number),
            (Column::Description, Column::Name, |_| true),
        ];
        for (from, to, fits) in others {
            let is_plain = self.has(from)
                && self.all(from).next().is_some()
                && self.all(from).take(ROWS_SEARCHED).all(fits);
            if is_plain
                && !is_chosen(from)
                && !self.has(to)
                && let Some(position) = self.positions.remove(&from)
            {
                self.positions.insert(to, position);
            }
        }
        // Without a factor beside it, an offset is most often the address again, counted from 0.
        if !self.has(Column::Scale) && !is_chosen(Column::Offset) {
            self.positions.remove(&Column::Offset);
        }
    }

    pub(crate) fn has(&self, column: Column) -> bool {
        self.positions.contains_key(&column)
    }

    /// Returns the sheet's title of a column, or nothing.
    pub(crate) fn title(&self, column: Column) -> &'a str {
        self.cell(self.header, column)
    }

    /// Returns the titles of the columns that are not read.
    pub(crate) fn unread_titles(&self) -> Vec<&'a str> {
        let is_unread = |(position, title): &(usize, &String)| {
            !title.is_empty() && !self.positions.values().any(|read| read == position)
        };
        self.header.cells.iter().enumerate().filter(is_unread).map(|(_, title)| title.as_str()).collect()
    }

    /// Returns a row's cell in a column, or nothing.
    pub(crate) fn cell(&self, row: &'a Row, column: Column) -> &'a str {
        self.positions.get(&column).and_then(|position| row.cells.get(*position)).map_or("", String::as_str)
    }

    /// Returns the cells of a column that are not empty.
    pub(crate) fn all(&self, column: Column) -> impl Iterator<Item = &'a str> {
        self.rows().map(move |row| self.cell(row, column)).filter(|cell| !cell.is_empty())
    }

    /// Returns the rows below the header, without comments.
    pub(crate) fn rows(&self) -> impl Iterator<Item = &'a Row> {
        let is_comment = |row: &Row| matches!(row.cells.as_slice(), [only] if only.starts_with(['#', ';']));
        self.sheet.rows.iter().filter(move |row| row.number > self.header.number && !is_comment(row))
    }

    /// Whether a row has more cells than the header, so that some of them stand in the wrong column.
    pub(crate) fn is_shifted(&self, row: &Row) -> bool {
        !self.is_workbook() && row.cells.len() > self.header.cells.len()
    }

    pub(crate) fn mark(&self) -> DecimalMark {
        self.sheet.mark
    }
}
