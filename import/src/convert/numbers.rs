//! A row's scale and its limits.

use rust_decimal::Decimal;

use super::{Conversion, MapRow, as_text, one_line, spelt};
use crate::columns::{Column, Dialect};
use crate::questions::Question;
use crate::sheet::shortened;
use crate::words::{self, key};
use crate::{Factor, Limits, address};

/// An engineering value is the raw one × `factor` + `offset`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Scale {
    pub(super) factor: Decimal,
    pub(super) offset: Decimal,
}

impl Scale {
    pub(super) const NONE: Self = Self { factor: Decimal::ONE, offset: Decimal::ZERO };

    /// Returns the engineering values of two raw ones, the lower first.
    fn span(self, [low, high]: [Option<Decimal>; 2]) -> [Option<Decimal>; 2] {
        let value =
            |raw: Option<Decimal>| raw.map(|raw| raw.saturating_mul(self.factor).saturating_add(self.offset));
        if self.factor.is_sign_negative() { [value(high), value(low)] } else { [value(low), value(high)] }
    }
}

impl Conversion<'_> {
    pub(super) fn scale(&mut self, of_type: Option<Decimal>) -> Result<Scale, String> {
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

    /// Returns the sheet's minimum and maximum.
    pub(super) fn limits(&self) -> Result<[Option<Decimal>; 2], String> {
        let range = self.cell(Column::Range);
        let stated = [
            self.limit(Column::Min, self.cell(Column::Min))?,
            self.limit(Column::Max, self.cell(Column::Max))?,
        ];
        let [min, max] = stated;
        if key(range).is_empty() || (min.is_some() && max.is_some()) {
            return Ok(stated);
        }
        let [from, to] = split_range(range).ok_or(format!("`{}` is not a range", shortened(range)))?;
        Ok([min.or(self.limit(Column::Range, from.trim())?), max.or(self.limit(Column::Range, to.trim())?)])
    }

    fn limit(&self, column: Column, text: &str) -> Result<Option<Decimal>, String> {
        // This is the end of a float's range, and so no limit.
        if text.replace(',', ".").parse::<f64>().is_ok_and(|number| number.abs() > 1e28) {
            return Ok(None);
        }
        match address::number(text, true) {
            Some(number) if key(self.converter.columns.title(column)).contains("hex") => {
                Ok(Some(number.into()))
            }
            Some(_) | None => self.number(text),
        }
    }

    pub(super) fn add_limits(&mut self, row: &mut MapRow, scale: Scale) -> Result<(), String> {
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
        row.values = as_text(one_line(values, usize::from(u16::MAX)).replace(';', "|"));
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
