//! One named value of a device.

use protocols::{Access, Region, UnitId};

use super::layout::{Kind, Layout, Raw, Written};
use super::scale::{Figure, Scale};
use crate::describe::place;
use crate::limit::Allowed;

/// A value in a device's memory, with its name, its scale and its bounds.
pub struct Point {
    /// The name as `device/point`. It is empty for a value that a limit names only by its address.
    pub(crate) name: String,
    pub(crate) layout: Layout,
    pub(crate) scale: Scale,
    pub(crate) eng_unit: String,
    /// The values that have a word, such as `1=auto`.
    pub(crate) labels: Vec<(Raw, String)>,
    /// The values that the map allows, if it bounds them.
    pub(crate) allowed: Option<Allowed>,

    pub(crate) unit: Option<UnitId>,
    pub(crate) description: String,
    /// The line of its row in the map.
    pub(crate) line: usize,
}

impl Point {
    /// Makes a point that has nothing but its place and its type.
    pub(crate) fn unnamed(layout: Layout) -> Self {
        Self {
            name: String::new(),
            layout,
            scale: Scale::NONE,
            eng_unit: String::new(),
            labels: Vec::new(),
            allowed: None,

            unit: None,
            description: String::new(),
            line: 0,
        }
    }

    /// Returns the point's name, such as `tank/dose`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the point's name matches a pattern such as `tank/pump*`.
    pub fn matches(&self, pattern: &str) -> bool {
        !self.name.is_empty() && super::map::matches(pattern, &self.name)
    }

    /// Returns the addresses that the point takes.
    pub fn region(&self) -> Region {
        self.layout.region
    }

    /// Returns its first address as a map has it, such as `holding:20.3`.
    pub fn address(&self) -> String {
        self.layout.address()
    }

    /// Returns its first address as a Modbus manual has it, such as `40021.3`.
    pub fn reference(&self) -> Option<String> {
        self.layout.reference()
    }

    /// Returns the unit that has the point, if the map names one.
    pub fn unit(&self) -> Option<UnitId> {
        self.unit
    }

    /// Returns the map's description. It is the sheet's text, and must be escaped.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// Returns the values that the map allows, in words, if it bounds them.
    pub fn bounds(&self) -> Option<String> {
        self.allowed.as_ref().map(|allowed| allowed.words_with_unit(self))
    }

    /// Spells the value in the contents of the point's addresses, such as `2.5 mg/L`.
    pub fn value_in(&self, cells: &[u16]) -> Option<String> {
        self.layout.decode(cells).map(|raw| self.quantity(raw))
    }

    /// Whether the contents of the point's addresses lie outside the map's bounds.
    pub fn is_out_of_bounds(&self, cells: &[u16]) -> bool {
        let Some(allowed) = &self.allowed else { return false };
        self.layout.decode(cells).is_some_and(|raw| !allowed.contains(raw))
    }

    /// Spells the value that a write gives the point, if the write tells.
    pub fn value_from(&self, write: &Access) -> Option<String> {
        match self.layout.written_by(write) {
            Written::Value(raw) | Written::WithNeighbours(raw) => Some(self.quantity(raw)),
            Written::Nothing | Written::Part | Written::Hidden => None,
        }
    }

    /// Returns the write that sets the point to an engineering value, or to one of its words.
    pub fn write(&self, value: &str) -> Result<Access, String> {
        let values = self.layout.encode(self.raw(value)?);
        Ok(Access { region: self.layout.region, written: Some(values), also_granted_by: None })
    }

    /// Returns the raw value of an engineering value or a word. The point must be able to hold it.
    pub(crate) fn raw(&self, text: &str) -> Result<Raw, String> {
        self.raw_range(text).map(|(below, _)| below)
    }

    /// Returns the lowest and the highest raw value that stand for an engineering value or a word.
    pub(crate) fn raw_range(&self, text: &str) -> Result<(Raw, Raw), String> {
        if let Some((raw, _)) = self.labels.iter().find(|(_, label)| label == text) {
            return Ok((*raw, *raw));
        }
        let kind = self.layout.kind;
        let figure: Figure = text.parse().map_err(|cause| format!("`{text}`: {cause}"))?;
        let (below, above) = self.scale.around(figure, kind);
        let (lowest, highest) = kind.extremes();
        if below < lowest || above > highest {
            return Err(format!("`{text}` does not fit the type {kind}"));
        }
        if below != above && !kind.is_float() {
            let [below, above] = [below, above].map(|raw| self.number(raw));
            return Err(format!("`{text}` lies between the values {below} and {above}"));
        }
        Ok((below, above))
    }

    /// Returns the name with the manual's reference, such as `tank/dose (40201)`.
    pub(crate) fn title(&self) -> String {
        match (self.name.as_str(), self.layout.bit) {
            ("", None) => place(self.layout.region),
            ("", Some(bit)) => format!("bit {bit} of {}", place(self.layout.region)),
            (name, _) => format!("{name} ({})", self.reference().unwrap_or_else(|| self.address())),
        }
    }

    /// Returns the name, or the address of a point that has none.
    pub(crate) fn short_title(&self) -> String {
        if self.name.is_empty() { self.title() } else { self.name.clone() }
    }

    /// Spells a value without its unit, such as `2.5` or `1 (auto)`.
    pub(crate) fn number(&self, raw: Raw) -> String {
        if self.name.is_empty() && self.layout.kind == Kind::F32 {
            // Only the decimal point tells a float from a whole number here.
            return format!("{:?}", raw.approximate() as f32);
        }
        let number = self.scale.show(raw, self.layout.kind);
        match self.labels.iter().find(|(value, label)| *value == raw && !label.is_empty()) {
            Some((_, label)) => format!("{number} ({label})"),
            None => number,
        }
    }

    /// Spells a value with its unit, such as `2.5 mg/L`.
    pub(crate) fn quantity(&self, raw: Raw) -> String {
        self.with_unit(self.number(raw))
    }

    pub(crate) fn with_unit(&self, text: String) -> String {
        if self.eng_unit.is_empty() { text } else { format!("{text} {}", self.eng_unit) }
    }
}
