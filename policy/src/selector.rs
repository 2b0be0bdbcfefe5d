//! The ways in which a rule names functions, units and addresses.

use std::ops::RangeInclusive;
use std::str::FromStr;

use files::parse_range;
use protocols::{Function, Operation, Region, Space};

/// One entry of `functions`.
#[derive(Debug, Clone, PartialEq)]
pub enum Functions {
    /// Every function, except the operations that the gateway cannot understand.
    All,
    /// Every function that is certain to change nothing.
    Read,
    /// A range of Modbus function codes.
    Codes(RangeInclusive<u32>),
    /// A range of the sub-functions of 8 or 43.
    SubFunctions(u8, RangeInclusive<u32>),
    /// One operation of S7 or FINS.
    Named(&'static Operation),
}

impl Functions {
    pub(crate) fn contains(&self, function: Function) -> bool {
        match (self, function) {
            (Self::All, Function::Named(operation)) => !operation.is_opaque(),
            (Self::All, _) => true,
            (Self::Read, _) => function.is_pure_read(),
            (Self::Codes(codes), Function::Modbus { code, .. }) => codes.contains(&code.into()),
            (Self::SubFunctions(of, subs), Function::Modbus { code, sub: Some(sub) }) => {
                *of == code && subs.contains(&sub.into())
            }
            (Self::Named(named), Function::Named(operation)) => *named == operation,
            _ => false,
        }
    }

    /// Returns the function, if this names exactly one.
    pub fn single(&self) -> Option<Function> {
        let only = |range: &RangeInclusive<u32>| {
            if range.start() == range.end() { Some(*range.start()) } else { None }
        };
        match self {
            Self::All | Self::Read => None,
            Self::Codes(codes) => Some(Function::modbus(only(codes)? as u8)),
            Self::SubFunctions(code, subs) => {
                Some(Function::Modbus { code: *code, sub: Some(only(subs)? as u16) })
            }
            Self::Named(operation) => Some(Function::Named(operation)),
        }
    }
}

impl FromStr for Functions {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if let Some((code, subs)) = text.split_once('/') {
            return match files::parse_number(code) {
                Some(8) => Ok(Self::SubFunctions(8, parse_range(subs, 0xffff)?)),
                Some(43) => Ok(Self::SubFunctions(43, parse_range(subs, 0xff)?)),
                _ => Err("only functions 8 and 43 have sub-functions".to_owned()),
            };
        }
        match text.to_ascii_lowercase().as_str() {
            "all" => Ok(Self::All),
            "read" => Ok(Self::Read),
            name if name.starts_with(char::is_alphabetic) => {
                Operation::named(name).map(Self::Named).ok_or_else(|| {
                    let names: String =
                        Operation::all().map(|operation| format!(", {}", operation.name)).collect();
                    format!("expected function codes, or one of all, read, write{names}")
                })
            }
            _ => {
                match parse_range(text, 127) {
                    Ok(codes) if *codes.start() > 0 => Ok(Self::Codes(codes)),
                    _ => Err("expected a function code from 1 to 127, or a rising range such as \"1-6\""
                        .to_owned()),
                }
            }
        }
    }
}

/// One entry of a rule's `functions`. `"write"` stands for several.
pub(crate) struct FunctionGroup(pub(crate) Vec<Functions>);

impl FunctionGroup {
    /// Returns the plain writes of each protocol.
    pub(crate) fn writes() -> Self {
        let modbus = [5, 6, 15, 16, 22, 23].map(|code| Functions::Codes(code..=code));
        let named = ["s7.write", "fins.write"].into_iter().filter_map(Operation::named).map(Functions::Named);
        Self(modbus.into_iter().chain(named).collect())
    }
}

impl FromStr for FunctionGroup {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("write") { Ok(Self::writes()) } else { Ok(Self(vec![text.parse()?])) }
    }
}

/// Returns the table that a Modbus function works on, if its addresses can be known.
pub(crate) fn table_of(code: u8) -> Option<Space> {
    match code {
        1 | 5 | 15 => Some(Space::Coil),
        2 => Some(Space::Discrete),
        4 => Some(Space::Input),
        3 | 6 | 16 | 22 | 23 => Some(Space::Holding),
        _ => None,
    }
}

/// Returns the operations of S7 or FINS that change this memory at addresses that they name.
pub(crate) fn named_writers(space: Space) -> impl Iterator<Item = Function> {
    let write = space.named_functions().map(|(_, write)| write);
    let is_fins = space.named_functions() == Space::FinsData.named_functions();
    let force = if is_fins { Operation::named("fins.force").map(Function::Named) } else { None };
    [write, force].into_iter().flatten()
}

/// One entry of `addresses`, `units`, `networks` or `nodes`.
pub(crate) struct Numbers<const MAX: u32>(pub(crate) RangeInclusive<u32>);

impl<const MAX: u32> FromStr for Numbers<MAX> {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        parse_range(text, MAX).map(Self)
    }
}

/// Returns a warning for wire addresses that read like a manual's references to input or holding registers.
pub(crate) fn misread_reference(
    range: &RangeInclusive<u32>,
    reference_key: &str,
    area_key: &str,
) -> Option<String> {
    if *range.start() <= 30_000 {
        return None;
    }
    let text = Region { space: Space::Holding, first: *range.start(), last: *range.end() }.range_text();
    let Reference(meant) = text.parse().ok()?;
    Some(format!(
        "{text} looks like a manual's reference, but is taken for an address on the wire; for {meant}, write \
         `{reference_key} = \"{text}\"`, and if the wire's is meant, `{area_key} = \"{}:{text}\"`",
        meant.space
    ))
}

/// A set of units, networks or nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub(crate) struct ByteSet([u128; 2]);

impl ByteSet {
    pub(crate) const ALL: Self = Self([u128::MAX; 2]);
    pub(crate) const ONLY_ZERO: Self = Self([1, 0]);

    pub(crate) fn of(members: impl IntoIterator<Item = u8>) -> Self {
        let mut low = 0;
        let mut high = 0;
        for member in members {
            let half = if member < 128 { &mut low } else { &mut high };
            *half |= 1 << (member % 128);
        }
        Self([low, high])
    }

    pub(crate) fn contains(self, member: u8) -> bool {
        let [low, high] = self.0;
        let half = if member < 128 { low } else { high };
        (half >> (member % 128)) & 1 == 1
    }

    pub(crate) fn members(self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(move |member| self.contains(*member))
    }

    /// Returns the one member, unless there are none or several.
    pub(crate) fn only(self) -> Option<u8> {
        let first = self.members().next()?;
        if self == Self::of([first]) { Some(first) } else { None }
    }

    pub(crate) fn union(self, other: Self) -> Self {
        let [low, high] = self.0;
        let [other_low, other_high] = other.0;
        Self([low | other_low, high | other_high])
    }

    pub(crate) fn includes(self, other: Self) -> bool {
        self.union(other) == self
    }

    pub(crate) fn meets(self, other: Self) -> bool {
        self.0.iter().zip(other.0).any(|(mine, theirs)| mine & theirs != 0)
    }
}

/// One entry of `areas`: `"holding:10-19"`, or a whole memory such as `"coil"`.
pub struct Area(pub Region);

impl FromStr for Area {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let Some((space, range)) = text.split_once(':') else {
            return Ok(Self(Region::whole(text.trim().parse()?)));
        };
        let space: Space = space.trim().parse()?;
        let (first, last) = parse_range(range, space.last_address())?.into_inner();
        Ok(Self(Region { space, first, last }))
    }
}

/// One entry of `references`, numbered as in device manuals: `"40108-40110"` or `"400108"`.
pub struct Reference(pub Region);

impl Reference {
    /// Spells a region as a manual would. Returns `None` outside Modbus.
    pub fn text(Region { space, first, last }: Region) -> Option<String> {
        let (_, table) = Space::MODBUS.into_iter().zip([0, 1, 3, 4]).find(|(known, _)| *known == space)?;
        let digits = if last < 9999 { 4 } else { 5 };
        let [first, last] = [first, last].map(|address| format!("{table}{:0digits$}", address + 1));
        Some(if first == last { first } else { format!("{first}-{last}") })
    }
}

impl FromStr for Reference {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
        let (space, first) = reference(first.trim())?;
        let (last_space, last) = reference(last.trim())?;
        if space != last_space || first > last {
            return Err("a range of references must rise, and stay within one table");
        }
        Ok(Self(Region { space, first, last }))
    }
}

fn reference(text: &str) -> Result<(Space, u32), &'static str> {
    const FORM: &str = "a reference has five or six digits and starts with 0, 1, 3 or 4, such as \"40108\" or \
                        \"00017\"; zero-based wire addresses go under `addresses`";
    if !matches!(text.len(), 5 | 6) || !text.bytes().all(|digit| digit.is_ascii_digit()) {
        return Err(FORM);
    }
    let (table, number) = text.split_at_checked(1).ok_or(FORM)?;
    let space = match table {
        "0" => Space::Coil,
        "1" => Space::Discrete,
        "3" => Space::Input,
        "4" => Space::Holding,
        _ => return Err(FORM),
    };
    match number.parse::<u32>() {
        Ok(number @ 1..=65536) => Ok((space, number - 1)),
        _ => Err("references count from 1 to 65536: the first holding register is 40001"),
    }
}
