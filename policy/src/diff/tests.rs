//! The comparison against the gateway's own decisions, on random pairs of roles.
#![allow(deprecated)]

use std::path::Path;

use files::{Name, Source};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use protocols::{Access, Account, Destination, Function, Region, Space, UnitId, Values};

use super::difference::{Difference, Effect, Subject};
use super::reach::Extent;
use super::roles::compare;
use crate::selector::table_of;
use crate::{Functions, Policy};

const FUNCTIONS: [&str; 13] = [
    "3",
    "6",
    "16",
    "22",
    "5",
    "8/1",
    "8/2",
    "90",
    "s7.write",
    "s7.status",
    "fins.write",
    "fins.control",
    "fins.force",
];

fn rule() -> impl Strategy<Value = String> {
    let functions = [&FUNCTIONS[..], &["read", "all", "3-6", "8", "8/1-2"]].concat();
    let scope = select(vec![
        "",
        "devices = 'a',",
        "devices = ['a', 'b'],",
        "units = 1,",
        "units = '0-1', devices = 'b',",
        "networks = [0, 1], nodes = 1,",
    ]);
    let places = vec![
        "",
        "addresses = '0-1',",
        "addresses = 2,",
        "references = '40002-40003',",
        "areas = ['holding', 'db1:0-1'],",
        "areas = ['dm:1-2', 'coil:0'],",
    ];
    (scope, select(places), vec(select(functions), 1..3))
        .prop_map(|(scope, places, functions)| format!("{{ {scope} {places} functions = {functions:?} }}"))
}

fn limit() -> impl Strategy<Value = String> {
    let place = select(vec![
        "address = 1",
        "address = 2, units = 1",
        "area = 'dm:1'",
        "area = 'db1:0', devices = 'a'",
    ]);
    (place, 1..4).prop_map(|(place, max)| format!("{{ {place}, type = 'u16', max = {max} }}"))
}

fn policy(rules: &[String], limits: &[String]) -> Policy {
    let text = format!("[role.r]\nlevel = 1\nallow = [{}]\nlimit = [{}]", rules.join(","), limits.join(","));
    Policy::parse(&Source::new(Path::new("p"), &text)).unwrap()
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn allows(policy: &Policy, device: &Name, unit: u8, account: &Account) -> bool {
    let coarse = policy.assume(&name("r")).unwrap().coarse(device, UnitId(unit));
    coarse.and_then(|coarse| coarse.fine_with(account, &[], Some, None)).is_ok()
}

fn request(function: Function, region: Option<Region>, value: u16, [network, node]: [u8; 2]) -> Account {
    let bare = function.bare_account();
    let access = |region: Region| Access {
        written: match function {
            _ if function.is_pure_read() => None,
            Function::Modbus { code: 22, .. } => Some(Values::Mask { and: 0, or: value }),
            _ => Some(Values::Cells([vec![0; region.count() - 1], vec![value]].concat())),
        },
        ..Access::read(region)
    };
    Account {
        complete: bare.complete || region.is_some(),
        accesses: region.map(access).into_iter().collect(),
        destination: bare.destination.map(|_| Destination { network, node }),
        function,
    }
}

fn universe() -> Vec<Account> {
    let mut accounts = Vec::new();
    for text in FUNCTIONS {
        let function = text.parse::<Functions>().unwrap().single().unwrap();
        let (space, count) = match (text, function) {
            (_, Function::Modbus { code, .. }) => (table_of(code), 1),
            ("s7.write", _) => (Some(Space::S7Block(1)), 2),
            ("fins.write" | "fins.force", _) => (Some(Space::FinsData), 1),
            _ => (None, 1),
        };
        let mut regions: Vec<_> = space
            .into_iter()
            .flat_map(|space| [0, 1, 2, 9].map(|first| Region::counted(space, first, count)))
            .collect();
        if space.is_none() || text.contains('.') {
            regions.push(None);
        }
        for region in regions {
            for (value, to) in [(0, [0, 0]), (0, [1, 1]), (0, [0, 1]), (2, [0, 0]), (3, [0, 1]), (9, [0, 0])]
            {
                accounts.push(request(function, region, value, to));
            }
        }
    }
    accounts
}

fn explains(difference: &Difference, device: &Name, unit: u8, account: &Account, effect: Effect) -> bool {
    let is_named = |difference: &Difference| {
        difference.devices.iter().any(|named| named.as_ref().is_none_or(|named| named == device))
    };
    let concerns = match &difference.subject {
        Subject::Limits(_) | Subject::Other(_) => !account.is_pure_read(),
        Subject::Requests { functions, extent, networks, nodes } => {
            let (Extent::Only(regions) | Extent::AllBut(regions)) = extent;
            let is_inside = |first| {
                account.accesses.iter().any(|access| {
                    regions
                        .iter()
                        .any(|region| region.overlaps(Region { first, last: first, ..access.region }))
                })
            };
            let mut addresses =
                account.accesses.iter().flat_map(|access| access.region.first..=access.region.last);
            functions.iter().any(|(first, last)| match (*first, account.function) {
                (
                    Function::Modbus { code, sub: Some(first) },
                    Function::Modbus { code: asked, sub: Some(sub) },
                ) => code == asked && (first..=*last).contains(&sub),
                (one, other) => one == other,
            }) && account
                .destination
                .is_none_or(|to| networks.contains(to.network) && nodes.contains(to.node))
                && if let Extent::Only(_) = extent {
                    addresses.any(is_inside)
                } else {
                    account.accesses.is_empty() || !addresses.all(is_inside)
                }
        }
    };
    concerns
        && [effect, Effect::Changed].contains(&difference.effect)
        && difference.units.contains(unit)
        && is_named(difference)
}

fn differences(old: &Policy, new: &Policy) -> Vec<Difference> {
    compare([old, new].map(|policy| policy.role(&name("r"))).each_ref().map(Option::as_slice))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_changed_decision_is_reported(
        kept in vec(rule(), 0..3), own in [vec(rule(), 0..2), vec(rule(), 0..2)], limits in [vec(limit(), 0..2), vec(limit(), 0..2)],
    ) {
        let [old, new] = [0, 1].map(|side| policy(&[&kept[..], &own[side]].concat(), &limits[side]));
        let found = differences(&old, &new);
        let accounts = universe();
        for (device, unit) in [("a", 1), ("a", 2), ("b", 0), ("b", 1), ("z", 0), ("z", 1), ("z", 2)] {
            let device = name(device);
            for account in &accounts {
                let effect = match [&old, &new].map(|policy| allows(policy, &device, unit, account)) {
                    [false, true] => Effect::Allowed,
                    [true, false] => Effect::Denied,
                    _ => continue,
                };
                prop_assert!(found.iter().any(|difference| explains(difference, &device, unit, account, effect)), "{device} {unit} {account:?}");
            }
        }
    }

    #[test]
    fn every_report_is_of_a_changed_decision(kept in vec(rule(), 0..3), own in [vec(rule(), 0..2), vec(rule(), 0..2)]) {
        let [old, new] = [0, 1].map(|side| policy(&[&kept[..], &own[side]].concat(), &[]));
        for difference in differences(&old, &new) {
            let Subject::Requests { functions, extent, networks, nodes } = &difference.subject else { unreachable!() };
            let unit = difference.units.members().last().unwrap();
            let to = [networks, nodes].map(|set| set.members().last().unwrap());
            for (device, (function, _)) in difference.devices.iter().flat_map(|device| functions.iter().map(move |run| (device, run))) {
                let region = match (extent, function) {
                    (Extent::Only(regions), _) => regions.last().map(|region| Region { first: region.last, ..*region }),
                    (_, Function::Modbus { code, .. }) => table_of(*code).and_then(|space| Region::counted(space, 9, 1)),
                    _ => None,
                };
                let mut account = request(*function, region, 0, to);
                account.complete |= matches!(extent, Extent::Only(_));
                let decisions = [&old, &new].map(|policy| allows(policy, &device.clone().unwrap_or(name("z")), unit, &account));
                prop_assert_eq!(decisions, [difference.effect == Effect::Denied, difference.effect == Effect::Allowed], "{} {}", difference, function);
            }
        }
    }

    #[test]
    fn order_and_repetition_are_no_difference(rules in vec(rule(), 0..4), limits in vec(limit(), 0..3)) {
        let again = |parts: &[String]| parts.iter().rev().chain(parts).cloned().collect::<Vec<_>>();
        prop_assert!(policy(&rules, &limits).diff(&policy(&again(&rules), &again(&limits))).is_empty());
    }
}

#[test]
fn a_rate_that_two_clients_no_longer_share_has_doubled() {
    let policy = |second: &str| {
        let role =
            |name| format!("[role.{name}]\nlevel = 1\nwrite_rate = '10/s'\nallow = [{{ functions = 6 }}]\n");
        let client = |name, role| format!("[client.{name}]\nkey = '{name}.pub'\nroles = ['{role}']\n");
        let text = [role("r"), role("s"), client("a", "r"), client("b", second)].concat();
        Policy::parse(&Source::new(Path::new("p"), &text)).unwrap()
    };
    let told = |old, new| -> Vec<_> {
        policy(old).diff(&policy(new)).iter().map(|change| format!("{}: {change}", change.who)).collect()
    };
    let one = "one cap of 10 in 1s as r";
    let two = "2 caps, of 10 in 1s as r, 10 in 1s as s";
    assert_eq!(
        told("r", "s"),
        [format!("clients a, b: + now allowed: more writes together: {two}; before, {one}")]
    );
    assert_eq!(
        told("s", "r"),
        [format!("clients a, b: - now denied: some writes together: {one}; before, {two}")]
    );
    assert_eq!(told("s", "s"), [""; 0]);
}

#[test]
fn a_group_of_functions_is_named_only_if_all_of_it_has_changed() {
    let gained = |functions: &str| {
        let new = policy(&[format!("{{ functions = [{functions}] }}")], &[]);
        differences(&policy(&["{ functions = [127] }".to_owned()], &[]), &new)
            .iter()
            .filter(|difference| difference.effect == Effect::Allowed)
            .map(ToString::to_string)
            .collect::<String>()
    };
    assert!(gained("'read', 'write', '8/12'").starts_with("every read, every write at any address"));
    assert!(gained("'read', 6").starts_with("every read, write register (6) at"));
    assert!(gained("'all'").starts_with("every read, every write, functions 8-10,"));
    assert!(!gained("'1-42', '43/0-13', 's7.write'").contains("every"));
}
