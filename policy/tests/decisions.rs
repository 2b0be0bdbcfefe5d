//! The ways round a rule that must not work, and the engine against a naive model.
#![allow(deprecated)]
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use std::path::Path;
use std::time::Duration;

use files::Source;
use modbus_s_policy::{Denial, Granted, Origin, Policy, WriteRates};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use protocols::{Level, Protocol, UnitId};

fn parse(text: &str) -> Result<Policy, String> {
    Policy::parse(&Source::new(Path::new("p.toml"), text)).map_err(|error| error.to_string())
}

fn role(body: &str) -> Policy {
    parse(&format!("[role.r]\nlevel = 1\n{body}\n[client.c]\nkey = 'c.pub'\nroles = ['r']\n")).unwrap()
}

fn origin(address: &str, mac: Option<&str>) -> Origin {
    Origin { address: address.parse().unwrap(), mac: mac.map(|mac| mac.parse().unwrap()) }
}

fn decide(
    policy: &Policy,
    device: &str,
    unit: u8,
    pdu: &str,
    meter: Option<(&mut WriteRates, Duration)>,
) -> Result<Granted, Denial> {
    let pdu = hex::decode(pdu.replace(' ', "")).unwrap();
    let account = Protocol::Modbus.dialect().parse(&protocols::Variant::STRICT, UnitId(unit), &pdu).unwrap();
    let acting = policy.identify(&"c".parse().unwrap(), Level(1), origin("127.0.0.1", None))?;
    acting.coarse(&device.parse().unwrap(), UnitId(unit))?.fine_with(&account, &[], Some, meter)
}

#[track_caller]
fn expect(policy: &Policy, cases: &[(u8, &str, &str)]) {
    for &(unit, pdu, verdict) in cases {
        let found = decide(policy, "tank", unit, pdu, None).map_or_else(|denial| denial.code(), |_| "ok");
        assert_eq!(found, verdict, "unit {unit}, {pdu}");
    }
}

#[test]
fn every_address_needs_a_rule_and_rules_may_share_a_request() {
    let policy = role(
        "allow = [{ functions = [16], addresses = ['10-11', 13] }, { functions = [16], references = '40015' }]",
    );
    expect(
        &policy,
        &[
            (1, "10 000A 0002 04 0000 0000", "ok"),
            (1, "10 000D 0002 04 0000 0000", "ok"),
            (1, "10 0009 0002 04 0000 0000", "address"),
            (1, "10 000B 0003 06 0000 0000 0000", "address"),
            (1, "10 000E 0002 04 0000 0000", "address"),
            (1, "06 000A 0000", "function"),
        ],
    );
}

#[test]
fn a_reference_names_one_table() {
    let policy = role("allow = [{ functions = 'all', references = ['00001', 30108, '465536'] }]");
    expect(
        &policy,
        &[
            (1, "05 0000 FF00", "ok"),
            (1, "06 0000 0001", "address"),
            (1, "04 006B 0001", "ok"),
            (1, "03 006B 0001", "address"),
            (1, "03 FFFF 0001", "ok"),
        ],
    );
}

#[test]
fn function_23_needs_its_own_rule_to_write_and_may_read_under_3() {
    let policy = role(
        "allow = [{ functions = [23], addresses = [10] }, { functions = [3], addresses = [11] },\n\
         { functions = [6, 16], addresses = [12] }]",
    );
    expect(
        &policy,
        &[
            (1, "17 000A 0002 000A 0001 02 0000", "ok"),
            (1, "17 000A 0003 000A 0001 02 0000", "address"),
            (1, "17 000A 0001 000B 0001 02 0000", "address"),
            (1, "17 000A 0001 000C 0001 02 0000", "address"),
        ],
    );
    expect(&role("allow = [{ functions = 'read' }]"), &[(1, "17 000A 0001 000A 0001 02 0000", "function")]);
}

#[test]
fn read_holds_nothing_that_changes_a_device() {
    let policy = role("allow = [{ functions = ['read', '8/10'] }]");
    expect(
        &policy,
        &[
            (1, "08 0000 1234", "ok"),
            (1, "08 0000 1234 5678", "function"),
            (1, "08 000A 0000", "ok"),
            (1, "2B 0E 01 00", "ok"),
            (1, "08 0001 0000", "function"),
            (1, "08 0004 0000", "function"),
            (1, "2B 0D 00", "function"),
            (1, "41", "function"),
        ],
    );
}

#[test]
fn unknown_addresses_match_no_rule_that_names_addresses() {
    let policy = role("allow = [{ functions = 'all', addresses = ['0-65535'] }]");
    for pdu in ["5A 00", "08 0001 0000", "15 09 06 0004 0007 0001 06AF", "18 0000", "11"] {
        expect(&policy, &[(1, pdu, "address")]);
    }
}

#[test]
fn limits_hold_however_the_value_is_written() {
    let policy = role(
        "allow = [{ functions = 'all' }]\nlimit = [\n\
         { units = [1], address = 10, type = 'u16', min = 1, max = 8000 },\n\
         { address = 11, type = 'i16', min = -5, max = 5 },\n\
         { address = 20, type = 'f32', min = 0, max = 0.1 },\n\
         { reference = 40031, type = 'u32', word_order = 'low-first', max = 70000 },\n\
         { address = 40, type = 'i32', min = -70000 },\n\
         { address = 50, type = 'f32', min = 0 }]",
    );
    expect(
        &policy,
        &[
            (1, "06 000A 1F40", "ok"),
            (1, "06 000A 1F41", "value"),
            (1, "06 000A 0000", "value"),
            (1, "10 0009 0002 04 0001 1F41", "value"),
            (1, "17 0000 0001 000A 0001 02 1F41", "value"),
            (1, "16 000A FFFF 0000", "value"),
            (1, "16 0009 FFFF 0000", "ok"),
            (2, "06 000A 1F41", "ok"),
            (0, "06 000A 1F41", "value"),
            (1, "05 000A 0000", "ok"),
            (1, "06 000B FFFB", "ok"),
            (1, "06 000B FFFA", "value"),
            (1, "10 0014 0002 04 3DCC CCCD", "ok"),
            (1, "10 0014 0002 04 3DCC CCCE", "value"),
            (1, "10 0014 0002 04 7FC0 0000", "value"),
            (1, "06 0014 0000", "value"),
            (1, "06 0015 0000", "value"),
            (1, "10 0013 0002 04 0000 0000", "value"),
            (1, "10 001E 0002 04 1170 0001", "ok"),
            (1, "10 001E 0002 04 1171 0001", "value"),
            (1, "10 0028 0002 04 FFFE EE90", "ok"),
            (1, "10 0028 0002 04 FFFE EE8F", "value"),
            (1, "10 0032 0002 04 7F80 0000", "value"),
        ],
    );
}

#[test]
fn the_write_rate_counts_granted_writes_in_a_sliding_period() {
    let policy = role("write_rate = '2/s'\nallow = [{ functions = [3, 6] }]");
    let mut rates = WriteRates::default();
    let (write, read, denied) = ("06 0000 0001", "03 0000 0001", "05 0000 0000");
    for (millis, pdu, passes) in [
        (0, denied, false),
        (0, write, true),
        (900, write, true),
        (999, write, false),
        (999, read, true),
        (1000, write, true),
        (1899, write, false),
    ] {
        let meter = Some((&mut rates, Duration::from_millis(millis)));
        assert_eq!(decide(&policy, "tank", 1, pdu, meter).is_ok(), passes, "{pdu} at {millis} ms");
    }
}

#[test]
fn monitor_mode_waives_the_whitelist_but_not_who_the_client_is() {
    let policy = parse(
        "mode = 'monitor'\n[role.r]\nlevel = 1\n[role.s]\nlevel = 2\nmode = 'enforce'\n[role.t]\nlevel = 3\n\
         [client.c]\nkey = 'k'\nroles = ['r', 's']\nfrom = '127.0.0.0/24'\n\
         [client.m]\nkey = 'k'\nroles = 'r'\nmac = '02-00-5E-10-00-01'",
    )
    .unwrap();
    assert_eq!(decide(&policy, "tank", 1, "06 0000 0001", None).unwrap().waived().unwrap().code(), "device");
    let identify = |client: &str, level, address, mac| {
        let acting = policy.identify(&client.parse().unwrap(), Level(level), origin(address, mac));
        acting
            .and_then(|acting| acting.coarse(&"d".parse().unwrap(), UnitId(1)).map(drop))
            .map_or_else(|d| d.code(), |()| "ok")
    };
    assert_eq!(identify("c", 1, "::ffff:127.0.0.9", None), "ok");
    assert_eq!(identify("c", 2, "127.0.0.1", None), "device");
    assert_eq!(identify("c", 3, "127.0.0.1", None), "level");
    assert_eq!(identify("c", 1, "127.0.1.1", None), "source");
    assert_eq!(identify("m", 1, "127.0.0.1", Some("02:00:5e:10:00:01")), "ok");
    assert_eq!(identify("m", 1, "127.0.0.1", Some("02:00:5e:10:00:02")), "mac");
    assert_eq!(identify("m", 1, "127.0.0.1", None), "mac");
}

#[test]
fn codes_may_be_spelled_in_any_way() {
    for spelling in ["[16]", "['16']", "['0x10']", "[0x10]", "16", "' 15 - 0X10 '"] {
        let policy = role(&format!("allow = [{{ functions = {spelling} }}]"));
        expect(&policy, &[(1, "10 0000 0001 02 0000", "ok"), (1, "11", "function")]);
    }
}

#[test]
fn mistakes_give_line_and_cause() {
    for (body, cause) in [
        ("allow = [{ function = [3] }]", "unknown key `function`"),
        ("allow = [{ units = [1] }]", "missing key `functions`"),
        ("allow = [{ functions = [128] }]", "from 1 to 127"),
        ("allow = [{ functions = ['3/1'] }]", "only functions 8 and 43"),
        ("allow = [{ functions = [3], addresses = ['9-1'] }]", "backwards"),
        ("allow = [{ functions = [3], references = [108] }]", "five or six digits"),
        ("allow = [{ functions = [3], references = [40000] }]", "count from 1"),
        ("allow = [{ functions = [3], references = ['30001-40001'] }]", "one table"),
        ("limit = [{ address = 1, type = 'u16', max = 70000 }]", "does not fit"),
        ("limit = [{ address = 1, type = 'f32', max = nan }]", "does not fit"),
        ("limit = [{ address = 65535, type = 'u32', max = 1 }]", "past address 65535"),
        ("limit = [{ address = 1, type = 'u16', min = 2, max = 1 }]", "above"),
        ("write_rate = 10", "such as \"10/s\""),
        ("mode = “monitor”", "U+201C"),
    ] {
        let error = parse(&format!("[role.r]\nlevel = 1\n{body}\n")).err().unwrap();
        assert!(error.starts_with("p.toml:3: ") && error.contains(cause), "{body}: {error}");
    }
}

#[test]
fn doubtful_policies_are_warned_of() {
    for (body, warning) in [
        ("allow = [{ functions = 'read' }, { functions = [3], units = [1] }]", "already allows"),
        ("allow = [{ functions = [3], units = [] }]", "lists is empty"),
        ("allow = [{ functions = [6], references = [30001] }]", "none of its functions"),
        ("allow = [{ functions = [3] }]\nlimit = [{ address = 1, type = 'u16', max = 1 }]", "dead limit"),
        (
            "allow = [{ functions = 'all' }]\nlimit = [{ address = 1, type = 'u16', max = 1 }]",
            "vendor functions",
        ),
        ("allow = [{ functions = [3] }]\n[role.s]\nlevel = 1", "duplicate Level"),
        ("mode = 'monitor'", "monitor mode"),
    ] {
        let warnings = role(body).warnings();
        assert!(warnings.iter().any(|found| found.cause.contains(warning)), "{body}: {warnings:?}");
    }
    for example in [include_str!("../examples/paper.toml"), include_str!("../examples/water-tank.toml")] {
        assert!(parse(example).unwrap().warnings().is_empty());
    }
}

#[derive(Debug, Clone)]
struct NaiveRule {
    device: Option<bool>,
    unit: Option<u8>,
    codes: Vec<u8>,
    ranges: Option<Vec<(u16, u16)>>,
}

/// Unit, address, whether it is 32 bits wide, and the highest value.
type NaiveLimit = (Option<u8>, u16, bool, u32);

fn code() -> impl Strategy<Value = u8> {
    prop::sample::select(vec![3, 6, 16, 22, 23, 65])
}

fn naive_rule() -> impl Strategy<Value = NaiveRule> {
    let ranges = option::weighted(0.8, vec((0..10_u16, 0..6_u16), 1..3));
    (option::weighted(0.3, any::<bool>()), option::weighted(0.3, 0..3_u8), vec(code(), 1..5), ranges)
        .prop_map(|(device, unit, codes, ranges)| NaiveRule { device, unit, codes, ranges })
}

fn policy_text(rules: &[NaiveRule], limits: &[NaiveLimit]) -> String {
    let units = |unit: Option<u8>| unit.map_or(String::new(), |unit| format!(", units = [{unit}]"));
    let rules = rules.iter().map(|rule| {
        let device = rule.device.map_or(String::new(), |device| format!(", devices = ['{device}']"));
        let ranges = rule.ranges.as_ref().map_or(String::new(), |ranges| {
            let ranges: Vec<String> =
                ranges.iter().map(|(first, more)| format!("{first}-{}", first + more)).collect();
            format!(", addresses = {ranges:?}")
        });
        format!("{{ functions = {:?}{device}{}{ranges} }},", rule.codes, units(rule.unit))
    });
    let limits = limits.iter().map(|(unit, address, wide, max)| {
        format!(
            "{{ address = {address}, type = 'u{}', max = {max}{} }},",
            if *wide { 32 } else { 16 },
            units(*unit)
        )
    });
    format!("allow = [{}]\nlimit = [{}]", rules.collect::<String>(), limits.collect::<String>())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(502), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_engine_agrees_with_a_model_that_walks_every_address(
        rules in vec(naive_rule(), 0..7),
        limits in vec((option::of(0..3_u8), 0..12_u16, any::<bool>(), 0..3_u32), 0..3),
        requests in vec((any::<bool>(), 0..3_u8, code(), 0..12_u16, vec(0..3_u16, 1..4), 0..12_u16), 40),
    ) {
        let policy = role(&policy_text(&rules, &limits));
        for (device, unit, code, first, mut values, read_first) in requests {
            if matches!(code, 6 | 22) {
                values.truncate(1);
            }
            let (count, data) = (values.len() as u16, values.iter().map(|value| format!("{value:04x}")).collect::<String>());
            let block = format!("{first:04x}{count:04x}{:02x}{data}", count * 2);
            let pdu = match code {
                3 => format!("03{first:04x}{count:04x}"),
                6 => format!("06{first:04x}{data}"),
                16 => format!("10{block}"),
                22 => format!("16{first:04x}ffff0000"),
                23 => format!("17{read_first:04x}0002{block}"),
                _ => "41".to_owned(),
            };
            let allows = |code: u8, address: Option<u16>| rules.iter().any(|rule| {
                let names = |ranges: &Vec<(u16, u16)>| {
                    ranges.iter().any(|&(first, more)| address.is_some_and(|at| (first..=first + more).contains(&at)))
                };
                rule.device.is_none_or(|named| named == device)
                    && rule.unit.is_none_or(|named| named == unit)
                    && rule.codes.contains(&code)
                    && rule.ranges.as_ref().is_none_or(names)
            });
            let written = |address: u16| address.checked_sub(first).and_then(|at| values.get(usize::from(at))).map(|&v| u32::from(v));
            let holds = |&(limited_unit, address, wide, max): &NaiveLimit| {
                let words: Vec<Option<u32>> = (address..=address + u16::from(wide)).map(written).collect();
                let applies = limited_unit.is_none_or(|named| named == unit || unit == 0) && words.iter().any(Option::is_some);
                !applies || code != 22 && words.iter().try_fold(0, |value, word| Some(value << 16 | (*word)?)).is_some_and(|v| v <= max)
            };
            let expected = if code == 65 { allows(65, None) } else {
                (first..first + count).all(|address| allows(code, Some(address)))
                    && (code != 23 || (read_first..read_first + 2).all(|at| allows(23, Some(at)) || allows(3, Some(at))))
                    && (code == 3 || limits.iter().all(holds))
            };
            prop_assert_eq!(decide(&policy, &device.to_string(), unit, &pdu, None).is_ok(), expected, "unit {} {}", unit, pdu);
        }
    }
}
