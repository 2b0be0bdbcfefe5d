//! What rules allow one function, in a form that is equal where the decisions are.

use std::collections::BTreeSet;

use protocols::{Function, Operation, Region, Space};

use crate::coverage::Coverage;
use crate::rule::Rule;
use crate::selector::{Functions, named_writers, table_of};

/// A function, and for 8 and 43 the last sub-function that every rule treats as this one.
pub(super) type FunctionRun = (Function, u16);

/// The addresses that a difference concerns.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Extent {
    /// Only these regions.
    Only(Vec<Region>),
    /// All but these regions, and also requests whose addresses cannot be known.
    AllBut(Vec<Region>),
}

/// Divides all functions into runs that each of `rules` treats alike.
pub(super) fn function_runs<'a>(rules: impl Iterator<Item = &'a Rule> + Clone) -> Vec<FunctionRun> {
    let mut runs: Vec<_> =
        (1..=127).filter(|code| *code != 43).map(|code| (Function::modbus(code), 0)).collect();
    for (code, end) in [(8, 0x1_0000), (43, 0x100)] {
        // These are where "read" begins and ends.
        let read_bounds: &[u32] = if code == 8 { &[0, 1, 2, 3, 11, 19] } else { &[0, 14, 15] };
        let mut starts: BTreeSet<u32> = read_bounds.iter().copied().collect();
        starts.insert(end);
        for functions in rules.clone().flat_map(|rule| &rule.functions) {
            if let Functions::SubFunctions(of, subs) = functions
                && *of == code
            {
                starts.extend([*subs.start(), subs.end() + 1]);
            }
        }
        let pairs = starts.iter().zip(starts.iter().skip(1));
        runs.extend(
            pairs.map(|(first, next)| {
                (Function::Modbus { code, sub: Some(*first as u16) }, (next - 1) as u16)
            }),
        );
    }
    runs.extend(Operation::all().map(|operation| (Function::Named(operation), 0)));
    runs
}

/// Whether requests of this function name addresses in that memory.
fn names(function: Function, space: Space) -> bool {
    match (function, space.named_functions()) {
        (Function::Modbus { code, .. }, _) => table_of(code) == Some(space),
        (Function::Named(_), Some((read, _))) => {
            function == read || named_writers(space).any(|writer| writer == function)
        }
        (Function::Named(_), None) => false,
    }
}

/// Returns the addresses that `rules` let one function reach, less those where a limit refuses it.
pub(super) fn reach<'a>(
    function: Function,
    rules: impl Iterator<Item = &'a Rule>,
    limited: &[Region],
) -> Coverage {
    let table =
        if let Function::Modbus { code, .. } = function { table_of(code).map(Region::whole) } else { None };
    let mut regions = match (Coverage::of(rules), table) {
        (Coverage::Regions(_), None) if function.bare_account().complete => return Coverage::Everything,
        (Coverage::Regions(regions), _) => regions,
        (Coverage::Everything, Some(table)) => vec![table],
        (other, _) => return other,
    };
    regions.retain(|region| names(function, region.space));
    if function == Function::modbus(22) {
        regions = subtract(&regions, limited);
    }
    // Ending a subscription is a read that names no memory.
    let needs_no_address = function.is_pure_read() && names(function, Space::S7Marker);
    match regions.as_slice() {
        [] if !needs_no_address => Coverage::Nothing,
        [only] if Some(*only) == table => Coverage::Everything,
        _ => Coverage::Regions(regions),
    }
}

/// Returns what `more` allows and `less` does not.
pub(super) fn beyond(more: &Coverage, less: &Coverage) -> Option<Extent> {
    match (more, less) {
        (Coverage::Nothing, _) | (_, Coverage::Everything) => None,
        (Coverage::Everything, Coverage::Nothing) => Some(Extent::AllBut(Vec::new())),
        (Coverage::Everything, Coverage::Regions(known)) => Some(Extent::AllBut(known.clone())),
        (Coverage::Regions(regions), Coverage::Nothing) => Some(Extent::Only(regions.clone())),
        (Coverage::Regions(regions), Coverage::Regions(known)) => {
            let rest = subtract(regions, known);
            if rest.is_empty() { None } else { Some(Extent::Only(rest)) }
        }
    }
}

/// Returns `regions` without `holes`. Both must be merged.
fn subtract(regions: &[Region], holes: &[Region]) -> Vec<Region> {
    let mut rest = Vec::new();
    for &region in regions {
        let from = holes.partition_point(|hole| (hole.space, hole.last) < (region.space, region.first));
        let mut first = region.first;
        for hole in holes.get(from..).unwrap_or_default().iter().take_while(|hole| hole.overlaps(region)) {
            if hole.first > first {
                rest.push(Region { first, last: hole.first - 1, ..region });
            }
            first = hole.last + 1;
        }
        if first <= region.last {
            rest.push(Region { first, ..region });
        }
    }
    rest
}
