//! Limits and conditions as the policy's file has them.

use std::sync::Arc;

use files::{FileError, List, Name, Scalar, Source, Spanned, Text};
use protocols::{Region, Space};
use serde::Deserialize;

use super::{Allowed, Condition, Limit, MaxStep};
use crate::points::layout::{Kind, Layout, WordOrder};
use crate::points::row::Address;
use crate::points::scale::Figure;
use crate::points::{Maps, Point};
use crate::rate::{Period, Rate};
use crate::rule::{ByteRanges, Scope};
use crate::selector::{Numbers, Reference, misread_reference};

const MODBUS_ONLY: &str = "the gateway reads only Modbus devices";

/// One entry of `limit`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a limit such as { point = \"tank/dose\", max = 4 }")]
pub(crate) struct LimitText {
    point: Option<String>,
    devices: Option<List<Name>>,
    units: ByteRanges,
    address: Option<Text<Numbers<65535>>>,
    reference: Option<Text<Reference>>,
    area: Option<Text<Address>>,
    #[serde(rename = "type")]
    kind: Option<Text<Kind>>,
    word_order: Option<Text<WordOrder>>,
    min: Option<Text<Figure>>,
    max: Option<Text<Figure>>,
    values: Option<List<ValueText>>,
    writing: Option<List<ValueText>>,
    max_step: Option<Text<Figure>>,
    per: Option<Text<Period>>,
    write_rate: Option<Text<Rate>>,
    #[serde(default)]
    only_if: Vec<Spanned<ConditionText>>,
}

/// One entry of `only_if`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a condition such as { point = \"tank/level\", min = 20 }")]
pub(crate) struct ConditionText {
    point: String,
    min: Option<Text<Figure>>,
    max: Option<Text<Figure>>,
    #[serde(alias = "values")]
    is: Option<List<ValueText>>,
}

/// An engineering value, or one of a point's words.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a number, or a word from the point's `values`")]
enum ValueText {
    Switch(bool),
    Other(Scalar),
}

fn figure(text: &Option<Text<Figure>>) -> Option<Figure> {
    text.as_ref().map(|Text(figure)| *figure)
}

fn listed(point: &Point, values: &Option<List<ValueText>>) -> Result<Option<Allowed>, String> {
    let Some(values) = values else { return Ok(None) };
    if values.is_empty() {
        return Err("a list of values is empty".into());
    }
    let range = |value: &ValueText| match value {
        ValueText::Switch(is_on) => point.raw_range(if *is_on { "1" } else { "0" }),
        ValueText::Other(Scalar(text)) => point.raw_range(text),
    };
    Ok(Some(Allowed::of(values.iter().map(range).collect::<Result<_, _>>()?)))
}

impl ConditionText {
    pub(crate) fn load_all(
        source: &Source,
        maps: &Maps,
        texts: &[Spanned<Self>],
    ) -> Result<Vec<Condition>, FileError> {
        let load = |text: &Spanned<Self>| {
            text.get_ref().load(maps, source.line(text)).map_err(|cause| source.error(text, cause))
        };
        texts.iter().map(load).collect()
    }

    fn load(&self, maps: &Maps, line: usize) -> Result<Condition, String> {
        let (device, point) = maps.find_one(&self.point)?;
        if !point.layout.is_modbus() {
            return Err(format!("{} cannot be a condition: {MODBUS_ONLY}", point.title()));
        }
        let range = Allowed::between(point, figure(&self.min), figure(&self.max))?;
        let allowed =
            Allowed::both(range, listed(point, &self.is)?).ok_or("a condition needs `min`, `max` or `is`")?;
        if allowed.is_empty() {
            return Err(format!("no value of {} meets the condition", point.name));
        }
        Ok(Condition { line, device: device.clone(), point: point.clone(), allowed })
    }
}

impl LimitText {
    /// Returns one limit for each point that the texts name.
    pub(crate) fn load_all(
        source: &Source,
        maps: &Maps,
        texts: Vec<Spanned<Self>>,
    ) -> Result<Vec<Limit>, FileError> {
        let mut limits = Vec::new();
        for text in texts {
            let line = source.line(&text);
            let mut text = text.into_inner();
            let error = |cause: String| FileError::at(source.path(), line, cause);
            let only_if = ConditionText::load_all(source, maps, &text.only_if)?;
            for limit in text.subjects(maps, line).map_err(error)? {
                limits.push(text.fill(Limit { only_if: only_if.clone(), ..limit }).map_err(error)?);
            }
        }
        Ok(limits)
    }

    /// Returns a limit that asks nothing yet, for each point that is meant.
    fn subjects(&mut self, maps: &Maps, line: usize) -> Result<Vec<Limit>, String> {
        let Some(pattern) = &self.point else { return Ok(vec![self.by_address(line)?]) };
        let has_address = self.address.is_some() || self.reference.is_some() || self.area.is_some();
        if has_address || self.kind.is_some() || self.word_order.is_some() || self.devices.is_some() {
            return Err("with `point`, the map gives the device, the address and the type".into());
        }
        let has_units = self.units.is_some();
        let units = Scope::new(None, self.units.take()).units;
        let mut limits = Vec::new();
        for (device, point) in maps.find(pattern)?.into_iter().filter(|(_, point)| point.layout.is_writable())
        {
            let mut limit = Limit::on(device, point, line);
            match point.unit {
                Some(unit) if has_units => {
                    return Err(format!("the map has {} in unit {unit}; leave `units` out", point.name));
                }
                Some(_) => {}
                None => limit.scope.units = units,
            }
            limits.push(limit);
        }
        if limits.is_empty() {
            return Err(format!("`{pattern}` is an input, which cannot be written, so it takes no limit"));
        }
        Ok(limits)
    }

    fn by_address(&mut self, line: usize) -> Result<Limit, String> {
        let mut doubt = None;
        let Address { start, bit } = match (self.address.take(), self.reference.take(), self.area.take()) {
            (Some(Text(Numbers(range))), None, None) => {
                doubt = misread_reference(&range, "reference", "area");
                Address {
                    start: Region { space: Space::Holding, first: *range.start(), last: *range.end() },
                    bit: None,
                }
            }
            (None, Some(Text(Reference(start))), None) => Address { start, bit: None },
            (None, None, Some(Text(address))) => address,
            _ => return Err("a limit needs one of `point`, `address`, `reference` and `area`".into()),
        };
        let Text(kind) = self.kind.take().ok_or("missing key `type`")?;
        let order = self.word_order.take().map(|Text(order)| order);
        let layout = Layout::new(start, bit, kind, order)?;
        if !layout.is_writable() {
            return Err(format!("a limit is for memory that can be written, and not for {}", start.space));
        }
        if kind.bits() < 32 && order.is_some() {
            return Err("`word_order` is for 32-bit and 64-bit types".into());
        }
        let (lowest, highest) = kind.extremes();
        for bound in [figure(&self.min), figure(&self.max)].into_iter().flatten() {
            let (below, above) = Point::unnamed(layout).scale.around(bound, kind);
            if below < lowest || above > highest {
                return Err(format!("`{bound}` does not fit the type"));
            }
        }
        let scope = Scope::new(self.devices.take(), self.units.take());
        Ok(Limit { doubt, ..Limit::within(scope, Arc::new(Point::unnamed(layout)), line) })
    }

    /// Gives a limit all that the text asks.
    fn fill(&self, mut limit: Limit) -> Result<Limit, String> {
        let point = &limit.point;
        let range = Allowed::between(point, figure(&self.min), figure(&self.max))?;
        limit.allowed = Allowed::both(range, listed(point, &self.values)?);
        limit.writing = listed(point, &self.writing)?;
        limit.max_step = self.step(point)?;
        limit.write_rate = self.write_rate.as_ref().map(|Text(rate)| *rate);
        match &limit.allowed {
            None if !limit.has_process_rules() => {
                Err("a limit needs `min`, `max`, `values`, `max_step`, `write_rate` or `only_if`".into())
            }
            Some(_) if limit.writing.is_some() => {
                Err("`writing` would let every other value past `min`, `max` and `values`; give those a limit of their own".into())
            }
            Some(allowed) if allowed.is_empty() && !point.name.is_empty() => {
                Err(format!("no value of {} lies within the bounds", point.name))
            }
            _ => Ok(limit),
        }
    }

    fn step(&self, point: &Point) -> Result<Option<MaxStep>, String> {
        let per = self.per.as_ref().map(|Text(Period(length))| *length);
        let Some(step) = figure(&self.max_step) else {
            return if per.is_some() { Err("`per` needs `max_step`".into()) } else { Ok(None) };
        };
        if !point.layout.is_modbus() {
            return Err(format!("{} takes no `max_step`: {MODBUS_ONLY}", point.title()));
        }
        let raw = point.scale.raw_step(step, point.layout.kind);
        if raw <= 0.0 {
            return Err(format!("`max_step` = {step} allows {} no step at all", point.short_title()));
        }
        Ok(Some(MaxStep { raw, words: point.with_unit(step.to_string()), per }))
    }
}
