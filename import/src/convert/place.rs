//! Where a row's value lies.

use protocols::Space;

use super::Conversion;
use crate::address::{self, Place};
use crate::columns::{Column, Dialect};
use crate::questions::Question;
use crate::sheet::shortened;
use crate::words::{self, key};
use crate::{Choices, Table};

impl Conversion<'_> {
    pub(super) fn place(&mut self) -> Result<Place, String> {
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
        // Some programs write the whole number 201 as 201.0.
        if bit == Some(0) && words::data_type(self.cell(Column::Type)).is_some_and(|kind| kind.name != "bool")
        {
            bit = None;
        }
        if bit == Some(1) && self.converter.columns.is_workbook() {
            self.remarks
                .push("taken as bit 1; a spreadsheet keeps bit 10 as .1 too, unless the cell is text".into());
        }
        if !key(self.cell(Column::Bit)).is_empty() {
            bit = Some(self.cell(Column::Bit).parse().map_err(|_| "its bit is not one number")?);
        }
        if let Some(place) = address::area(text, bit) {
            return Ok(place);
        }
        let number = address::number(text, self.converter.is_hex).ok_or_else(unknown)?;
        let table = match self.cell(Column::Table) {
            "" => None,
            word => Some(
                words::table(word)
                    .ok_or(format!("`{}` names no table that is known here", shortened(word)))?,
            ),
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
}
