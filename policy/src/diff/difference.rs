//! One difference between two roles, and its wording.

use std::fmt;

use files::Name;
use protocols::Function;

use super::reach::{Extent, FunctionRun, function_runs};
use crate::describe::{self, list, numbered, place};
use crate::selector::{ByteSet, FunctionGroup, Functions};

/// Up to this many functions are each given their description.
const MAX_DESCRIBED: usize = 4;

/// What a change does to the requests that it concerns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Effect {
    Allowed,
    Denied,
    /// Some become allowed, and some denied.
    Changed,
}

/// What a difference is about.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Requests {
        functions: Vec<FunctionRun>,
        extent: Extent,
        networks: ByteSet,
        nodes: ByteSet,
    },
    /// The limits on a value that could be written before too.
    Limits(String),
    Other(String),
}

/// Something that one role allows and the other does not.
#[derive(Debug)]
pub(super) struct Difference {
    pub(super) effect: Effect,
    pub(super) subject: Subject,
    /// The devices that it concerns, or none if it is about the whole role. `None` stands for the devices that
    /// neither role names.
    pub(super) devices: Vec<Option<Name>>,
    pub(super) is_for_all_devices: bool,
    pub(super) units: ByteSet,
    /// The names of the points that it concerns, if its subject has only addresses.
    pub(super) points: String,
}

fn spell(&(function, last): &FunctionRun) -> String {
    match function {
        Function::Modbus { sub: Some(first), .. } if first != last => format!("{function}-{last}"),
        _ => function.to_string(),
    }
}

/// Takes a group of functions out of `runs`, if they hold all of it.
fn take_group(runs: &mut Vec<FunctionRun>, is_member: &dyn Fn(Function) -> bool) -> bool {
    let count_members = |runs: &[FunctionRun]| -> u32 {
        let count = |&(function, last): &FunctionRun| match function {
            Function::Modbus { sub: Some(first), .. } => u32::from(last - first) + 1,
            Function::Modbus { sub: None, .. } | Function::Named(_) => 1,
        };
        runs.iter().filter(|(function, _)| is_member(*function)).map(count).sum()
    };
    let is_whole = count_members(runs) == count_members(&function_runs(std::iter::empty()));
    if is_whole {
        runs.retain(|(function, _)| !is_member(*function));
    }
    is_whole
}

fn functions_in_words(runs: &[FunctionRun]) -> String {
    let FunctionGroup(writes) = FunctionGroup::writes();
    let is_write = |function| writes.iter().any(|write| write.contains(function));
    let is_other =
        |function| Functions::All.contains(function) && !function.is_pure_read() && !is_write(function);
    let groups: [(&str, &dyn Fn(Function) -> bool); 3] = [
        ("every read", &Function::is_pure_read),
        ("every write", &is_write),
        ("every function that is no read or write", &is_other),
    ];
    let mut rest = runs.to_vec();
    let mut parts = Vec::new();
    for (words, is_member) in groups {
        if take_group(&mut rest, is_member) {
            parts.push(words.to_owned());
        }
    }
    if !rest.is_empty() {
        parts.push(single_functions_in_words(&rest));
    }
    list(parts)
}

fn single_functions_in_words(runs: &[FunctionRun]) -> String {
    if runs.len() <= MAX_DESCRIBED {
        let in_words = |run: &FunctionRun| {
            let spelt = spell(run);
            if spelt.contains('-') { spelt } else { describe::function(run.0) }
        };
        return list(runs.iter().map(in_words));
    }
    let mut codes = Vec::new();
    let mut parts = Vec::new();
    for run in runs {
        match run.0 {
            Function::Modbus { code, sub: None } => codes.push(code),
            _ => parts.push(spell(run)),
        }
    }
    if !codes.is_empty() {
        parts.insert(0, describe::runs(codes));
    }
    format!("functions {}", list(parts))
}

fn extent_in_words(extent: &Extent) -> String {
    match extent {
        Extent::Only(regions) if regions.is_empty() => "with no address".to_owned(),
        Extent::Only(regions) => format!("at {}", list(regions.iter().copied().map(place))),
        Extent::AllBut(regions) if regions.is_empty() => "at any address".to_owned(),
        Extent::AllBut(regions) => {
            format!("at any address besides {}", list(regions.iter().copied().map(place)))
        }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.subject {
            Subject::Limits(text) | Subject::Other(text) => f.write_str(text)?,
            Subject::Requests { functions, extent, networks, nodes } => {
                write!(f, "{} {}", functions_in_words(functions), extent_in_words(extent))?;
                if !self.points.is_empty() {
                    write!(f, " [{}]", self.points)?;
                }
                if *networks != ByteSet::ONLY_ZERO || *nodes != ByteSet::ALL {
                    write!(f, ", {}, {}", numbered("network", *networks), numbered("node", *nodes))?;
                }
            }
        }
        if !self.is_for_all_devices {
            let unnamed = "devices that the role does not name";
            write!(
                f,
                ", on {}",
                list(self.devices.iter().map(|device| device.as_deref().unwrap_or(unnamed)))
            )?;
        } else if !self.devices.is_empty() {
            f.write_str(", on any device")?;
        }
        if self.units != ByteSet::ALL {
            write!(f, ", {}", numbered("unit", self.units))?;
        }
        Ok(())
    }
}
