//! Between engineering values and raw ones.
//!
//! Bounds are turned into raw values once, in decimal arithmetic. So a value exactly on a bound passes, although
//! 3 × 0.1 is more than 0.3 in binary floating point.

use std::fmt;
use std::str::FromStr;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::layout::{Kind, Raw};

/// A number as a user has written it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Figure {
    /// The number itself, if 28 decimal digits hold it.
    exact: Option<Decimal>,
    pub(crate) near: f64,
}

/// An engineering value is the raw one × `factor` + `offset`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Scale {
    pub(crate) factor: Figure,
    pub(crate) offset: Figure,
}

impl Figure {
    pub(crate) const ZERO: Self = Self { exact: Some(Decimal::ZERO), near: 0.0 };
    pub(crate) const ONE: Self = Self { exact: Some(Decimal::ONE), near: 1.0 };
}

impl FromStr for Figure {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(number) = files::parse_number(text) {
            return Ok(Self { exact: Some(number.into()), near: number.into() });
        }
        let near: f64 = text.parse().map_err(|_| "expected a number")?;
        if !near.is_finite() {
            return Err("this does not fit any type");
        }
        // The length is bounded, because the decimal parser takes a stack frame for each digit.
        let exact = match text {
            _ if text.len() > 40 => None,
            _ if text.contains(['e', 'E']) => Decimal::from_scientific(text).ok(),
            _ => Decimal::from_str_exact(text).ok(),
        };
        Ok(Self { exact, near })
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.exact {
            Some(exact) => exact.normalize().fmt(f),
            None => write!(f, "{:e}", self.near),
        }
    }
}

impl Scale {
    pub(crate) const NONE: Self = Self { factor: Figure::ONE, offset: Figure::ZERO };

    /// Whether a higher raw value is a lower engineering one.
    pub(crate) fn is_falling(self) -> bool {
        self.factor.near < 0.0
    }

    /// Returns the raw values just below and just above an engineering value. They are the same if the type can
    /// hold it. They may lie outside the type's range.
    pub(crate) fn around(self, value: Figure, kind: Kind) -> (Raw, Raw) {
        let near = (value.near - self.offset.near) / self.factor.near;
        let exact = self.exact_raw(value);
        let (one, other) = match (exact, kind) {
            (_, Kind::F32 | Kind::F64) => {
                // An HMI may scale in decimal or in binary, and then sends the nearest float.
                let decimal = exact.and_then(|exact| exact.to_string().parse().ok()).unwrap_or(near);
                let as_sent = |raw: f64| Raw::Real(if kind == Kind::F32 { (raw as f32).into() } else { raw });
                (as_sent(decimal), as_sent(near))
            }
            (Some(exact), _) => {
                let whole = |number: Decimal| Raw::Whole(number.to_i128().unwrap_or_default());
                let exact = snapped(exact);
                (whole(exact.floor()), whole(exact.ceil()))
            }
            (None, _) => (Raw::Whole(near.floor() as i128), Raw::Whole(near.ceil() as i128)),
        };
        if one <= other { (one, other) } else { (other, one) }
    }

    fn exact_raw(self, value: Figure) -> Option<Decimal> {
        value.exact?.checked_sub(self.offset.exact?)?.checked_div(self.factor.exact?)
    }

    /// Returns the largest raw difference that is no more than `step` in engineering units.
    pub(crate) fn raw_step(self, step: Figure, kind: Kind) -> f64 {
        let factor =
            Figure { exact: self.factor.exact.map(|exact| exact.abs()), near: self.factor.near.abs() };
        let (below, above) = Self { factor, offset: Figure::ZERO }.around(step, kind);
        if kind.is_float() { above.approximate() } else { below.approximate() }
    }

    /// Spells the engineering value of a raw one.
    pub(crate) fn show(self, raw: Raw, kind: Kind) -> String {
        if let Some(exact) = self.exact_value(raw) {
            // A scale such as 0.333333333333333 would otherwise show 3 as 0.999999999999999.
            let rounded = if exact.scale() > 9 { exact.round_sf(12).unwrap_or(exact) } else { exact };
            return rounded.normalize().to_string();
        }
        let value = raw.approximate() * self.factor.near + self.offset.near;
        let digits = match kind {
            Kind::F32 if self == Self::NONE => format!("{:e}", value as f32),
            Kind::F32 => format!("{value:.6e}"),
            _ if self == Self::NONE => format!("{value:e}"),
            _ => format!("{value:.13e}"),
        };
        let value: f64 = digits.parse().unwrap_or(value);
        if value == 0.0 || (1e-6..1e15).contains(&value.abs()) {
            value.to_string()
        } else {
            format!("{value:e}")
        }
    }

    fn exact_value(self, raw: Raw) -> Option<Decimal> {
        let Raw::Whole(raw) = raw else { return None };
        let raw = Decimal::try_from_i128_with_scale(raw, 0).ok()?;
        raw.checked_mul(self.factor.exact?)?.checked_add(self.offset.exact?)
    }
}

/// Rounds a raw value that misses a whole number only because a scale such as a third was cut off after 15 digits.
fn snapped(raw: Decimal) -> Decimal {
    let whole = raw.round();
    let error = (raw - whole).abs();
    let is_rounding_error = error < Decimal::new(1, 4) && error * Decimal::from(10u64.pow(13)) <= whole.abs();
    if is_rounding_error { whole } else { raw }
}
