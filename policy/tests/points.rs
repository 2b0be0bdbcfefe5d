//! Maps, and limits on their points, against a decoder that shares no code with them.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

use std::path::Path;
use std::time::Duration;

use files::Source;
use modbus_s_policy::{Policy, State, Verdict, WriteRates};
use proptest::prelude::*;
use protocols::{Access, Account, Protocol, Region, UnitId, Values, Variant};

const ALL: &str = "allow = [{ functions = \"all\" }]";

fn load(map: impl AsRef<[u8]>, top: &str, role: &str) -> Result<Policy, String> {
    let text = format!("points.t = \"t.csv\"\n{top}\n[role.r]\nlevel = 1\n{role}");
    Policy::parse_with(&Source::new(Path::new("p.toml"), &text), |_, path| Source::table(path, map.as_ref()))
        .map_err(|error| error.to_string())
}

fn modbus(pdu: &str) -> Account {
    let pdu = hex::decode(pdu.replace(' ', "")).unwrap();
    Protocol::Modbus.dialect().parse(&Variant::STRICT, UnitId(1), &pdu).unwrap()
}

fn write(area: &str, first: u32, count: u32, values: Values) -> Account {
    let region = Region::counted(area.parse().unwrap(), first, count).unwrap();
    let function = region.space.named_functions().map_or(protocols::Function::modbus(16), |(_, write)| write);
    let access = Access { region, written: Some(values), also_granted_by: None };
    Account { accesses: vec![access], complete: true, ..function.bare_account() }
}

/// Judges a request while every address holds `held`. Returns `ok`, or the refusal's code and its words.
fn judge_at(
    policy: &Policy,
    unit: u8,
    account: &Account,
    held: &[u16],
    mut meter: Option<(&mut WriteRates, u64)>,
) -> String {
    let device = "t".parse().unwrap();
    let mut state = State::default();
    loop {
        let coarse = policy.assume(&"r".parse().unwrap()).unwrap().coarse(&device, UnitId(unit)).unwrap();
        let meter = meter.as_mut().map(|(rates, second)| (&mut **rates, Duration::from_secs(*second)));
        match coarse.judge(account, &[], Some, &state, meter) {
            Ok(Verdict::Granted(_)) => return "ok".to_owned(),
            Ok(Verdict::Pending(_)) if held.is_empty() => return "pending".to_owned(),
            Ok(Verdict::Pending(pending)) => {
                pending.needs.into_iter().for_each(|need| state.set(need, Ok(held.to_vec())))
            }
            Err(objection) => return format!("{}: {objection}", objection.code()),
        }
    }
}

fn judge(policy: &Policy, account: &Account) -> String {
    judge_at(policy, 1, account, &[], None)
}

/// Spells thousandths as a decimal number.
fn decimal(thousandths: i128) -> String {
    format!(
        "{}{}.{:03}0",
        if thousandths < 0 { "-" } else { "" },
        thousandths.abs() / 1000,
        thousandths.abs() % 1000
    )
}

/// Lays big-endian bytes out as a device has them.
fn cells(bytes: &[u8], area: &str, is_low_first: bool) -> Vec<u16> {
    let mut words: Vec<&[u8]> = bytes.chunks(2).collect();
    if is_low_first {
        words.reverse();
    }
    match area {
        "db1" => words.concat().into_iter().map(u16::from).collect(),
        _ => words.iter().map(|word| u16::from(word[0]) * 256 + u16::from(word[1])).collect(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, failure_persistence: None, ..ProptestConfig::default() })]

    /// The model computes in whole thousandths, so it is exact.
    #[test]
    fn a_whole_number_passes_exactly_if_its_scaled_value_is_within_the_bounds(
        bits in prop::sample::select(vec![8u32, 16, 32, 64]), is_signed: bool, is_low_first: bool,
        area in prop::sample::select(vec!["holding", "db1", "dm"]),
        scale in prop::sample::select(vec![1i128, 10, 100, 300, 500, 1000, 2500, 10_000, -100, -1000]),
        offset in -50_000i128..50_000, ends: [u64; 2], slack in [0i128..2, 0i128..2], near in -2i128..=2, pick in 0usize..3, any: u64,
    ) {
        let area = if bits == 8 { "db1" } else { area };
        let fit = |number: i128| (number << (128 - bits)) >> (128 - bits) & if is_signed { -1 } else { (1 << bits) - 1 };
        let mut ends = ends.map(|end| fit(end.into()));
        ends.sort_by_key(|end| end * scale);
        let [min, max] = [ends[0] * scale + offset - slack[0], ends[1] * scale + offset + slack[1]];
        let raw = fit([ends[0] + near, ends[1] + near, any.into()][pick]);
        let map = format!(
            "name,address,type,word_order,scale,offset,min,max\np,{area}:8,{}{bits},{}-first,{},{},{},{}",
            if is_signed { 'i' } else { 'u' }, if is_low_first { "low" } else { "high" },
            decimal(scale), decimal(offset), decimal(min), decimal(max),
        );
        let cells = cells(&raw.to_be_bytes()[16 - bits as usize / 8..], area, is_low_first);
        let verdict = judge(&load(&map, "", ALL).unwrap(), &write(area, 8, cells.len() as u32, Values::Cells(cells)));
        prop_assert_eq!(verdict == "ok", (min..=max).contains(&(raw * scale + offset)), "{} with {}: {}", map, raw, verdict);
    }

    #[test]
    fn a_float_on_its_bound_passes_and_one_beyond_does_not(
        is_double: bool, is_low_first: bool, area in prop::sample::select(vec!["holding", "db1", "dm"]),
        scale in prop::sample::select(vec![1i128, 100, 300, 1000, 7000, -100]), offset in prop::sample::select(vec![0i128, -40_000, 273_150]),
        min in -100_000i128..100_000, span in 0i128..100_000,
    ) {
        let map = format!(
            "name,address,type,word_order,scale,offset,min,max\np,{area}:8,{},{}-first,{},{},{},{}",
            if is_double { "f64" } else { "f32" }, if is_low_first { "low" } else { "high" },
            decimal(scale), decimal(offset), decimal(min), decimal(min + span),
        );
        let policy = load(&map, "", ALL).unwrap();
        let real = |thousandths: i128| decimal(thousandths).parse::<f64>().unwrap();
        let cases = [(real(min), true), (real(min + span), true), (real(min - 1), false), (real(min + span + 1), false), (f64::NAN, false), (f64::INFINITY, false)];
        for (value, passes) in cases {
            let raw = (value - real(offset)) / real(scale);
            let bytes = if is_double { raw.to_be_bytes().to_vec() } else { (raw as f32).to_be_bytes().to_vec() };
            let cells = cells(&bytes, area, is_low_first);
            let verdict = judge(&policy, &write(area, 8, cells.len() as u32, Values::Cells(cells)));
            prop_assert_eq!(verdict == "ok", passes, "{} with {}: {}", map, value, verdict);
        }
    }
}

#[test]
fn a_map_reads_the_same_however_a_spreadsheet_has_saved_it() {
    let forms: [&[u8]; 6] = [
        "name,address,type,scale,Eng Unit,max,Remarks\ntemp,40011,i16,0.1,°C,30.5,checked\n".as_bytes(),
        "\u{feff}Name;Address;Type;Scale;eng_unit;Max\r\n;;;;;\r\n\r\ntemp;40011;I16;0,1;°C;30,5\r\n".as_bytes(),
        b"sep=;\nmax;eng_unit;scale;type;address;name\n30,5;\xb0C;0,1;i16;holding:10;temp",
        "name\taddress\ttype\tscale\teng_unit\tmax\n temp \t400011\ti16\t0.1\t°C\t30,5\n".as_bytes(),
        "\"name\",\"address\",\"type\",\"scale\",\"eng_unit\",\"max\",\n\"temp\",\"40011\",\"i16\",\"0,1\",\"°C\",\"30,5\",\n".as_bytes(),
        "# Boiler\nname,address,type,scale,eng_unit,max,description\n# Water\ntemp,40011,i16,1e-1,°C,30.5,\"two\nlines\"\n".as_bytes(),
    ];
    for form in forms {
        let policy = load(form, "", ALL).unwrap();
        assert_eq!(judge(&policy, &modbus("06 000a 0131")), "ok");
        assert_eq!(
            judge(&policy, &modbus("06 000a 0132")),
            "value: r tried to set t/temp (40011) to 30.6 °C; it may be at most 30.5"
        );
    }
}

#[test]
fn what_is_ambiguous_in_a_map_is_named_by_file_row_and_column() {
    let cases = [
        ("name,address,type\n\na,200,u16", "t.csv:3: row 3, column `address`"),
        ("name,address,type\na,40011.1,bool", "column `address`: `40011.1`: write a bit after its area"),
        ("name,address,type\na,40011,f32", "column `word_order`"),
        (
            "name;address;type;max\na;40011;u16;1.500",
            "column `max`: `1.500` may have a mark between thousands",
        ),
        ("name,address,type,max\na,40011,u16,\"1,500\"", "column `max`"),
        ("name,address,type,min,max\na,40011,u16,0,5,4", "row 2, column 6 has no heading"),
        ("name,address,type,maximum\na,40011,u16,4", "row 1, column 4: a map has no column `maximum`"),
        ("name,address,type\na,40011,u16\na,40012,u16", "row 3, column `name`: row 2 is t/a too"),
        ("name,address,type,access\na,10017,bool,rw", "dropped a coil's leading 0"),
        ("name,address,type,description\na,40011,u16,\"3 inch\nb,40012,u16,", "a quote is not closed"),
        ("name,address,type,min,max\na,40011,u16,0.2,0.8", "no value of type u16"),
        ("name,address,type,scale\na,40011,u16,0", "column `scale`"),
        ("name,address,type\na\u{1b}[2J,40011,u16", "column `name`"),
        ("name,address,type\n", "the map has no points"),
    ];
    for (map, message) in cases {
        let error = load(map, "", ALL).err().unwrap_or_default();
        assert!(error.contains(message), "{map}: {error}");
    }
}

const MAP: &str = "name,address,type,word_order,min,max,unit_id
dose,holding:10,f32,high-first,0.5,4,3\nlow,holding:20.0,bool\nhigh,holding:20.9,bool\ncount,holding:30,u16
pump,coil:3,bool\nlevel,input:4,f32,high-first\nspeed,db1:4,u16,,,100\nrun,db1:8.2,bool,,,0\nbank,e1:5,u16,,,9";

#[test]
fn there_is_no_way_round_a_maps_bounds() {
    let policy = load(MAP, "", ALL).unwrap();
    let too_much = modbus("10 000a 0002 04 43c8 0000");
    for unit in [3, 0, 255] {
        assert!(judge_at(&policy, unit, &too_much, &[], None).starts_with("value"), "{unit}");
    }
    assert_eq!(judge_at(&policy, 4, &too_much, &[], None), "ok");
    let ways = [
        "06 000a 4020",
        "06 000b 0000",
        "16 000a 0000 43c8",
        "10 0009 0003 06 0000 43c8 0000",
        "17 0000 0001 000a 0002 04 43c8 0000",
    ];
    let bit = |first_bit, value| Values::Bits { first_bit, bits: vec![value] };
    let others = [
        write("di1", 4, 2, Values::Cells(vec![0, 101])),
        write("db1", 5, 1, bit(7, 1)),
        write("db1", 8, 1, bit(2, 1)),
        write("db1", 8, 1, Values::Cells(vec![4])),
        write("ecurrent", 0, 9, Values::Fill(10)),
        write("e1", 5, 1, Values::Unknown),
    ];
    for account in ways.map(modbus).iter().chain(&others) {
        assert!(judge_at(&policy, 3, account, &[], None).starts_with("value"), "{account}");
    }
    assert_eq!(judge(&policy, &write("db1", 8, 1, bit(3, 1))), "ok");
}

#[test]
fn a_name_or_a_rule_that_cannot_work_is_an_error() {
    let cases = [
        ("", "allow = [{ functions = 6, points = \"t/pumps*\" }]", "`t/pumps*` matches no point"),
        ("", "allow = [{ functions = 6, points = \"t/Dose\" }]", "there is t/dose"),
        ("", "allow = [{ functions = 6, points = \"x/dose\" }]", "no map for `x`"),
        ("limit = [{ point = \"t/level\", max = 1 }]", ALL, "cannot be written"),
        ("limit = [{ point = \"t/speed\", max_step = 1 }]", ALL, "reads only Modbus"),
        ("limit = [{ point = \"t/count\", per = \"1h\" }]", ALL, "`per` needs `max_step`"),
        ("limit = [{ point = \"t/count\", writing = 1, max = 4 }]", ALL, "`writing` would let"),
        ("limit = [{ point = \"t/count\", values = [0.5] }]", ALL, "between the values 0 and 1"),
        ("", "only_if = [{ point = \"t/run\", is = 1 }]", "reads only Modbus"),
        ("", "only_if = [{ point = \"t/low\" }]", "needs `min`, `max` or `is`"),
    ];
    for (top, role, message) in cases {
        let error = load(MAP, top, role).err().unwrap_or_default();
        assert!(error.contains(message), "{top}{role}: {error}");
    }
}

#[test]
fn overlapping_bounds_and_a_condition_that_its_role_can_write_are_questioned() {
    let map = "name,address,type,max\na,40011,u16,5\nb,40011,u16,50\nkey,coil:0,bool,";
    let policy = load(map, "", &format!("{ALL}\nonly_if = [{{ point = \"t/key\", is = true }}]")).unwrap();
    let warnings = format!("{:?}", policy.warnings());
    assert!(
        warnings.contains("t/b (40011) overlaps t/a (40011) in row 2")
            && warnings.contains("role r can write t/key"),
        "{warnings}"
    );
    assert!(judge(&policy, &modbus("06 000a 0006")).starts_with("value"));
}

#[test]
fn a_rule_for_one_bit_grants_no_other() {
    let policy =
        load(MAP, "", "allow = [{ functions = \"write\", points = [\"t/low\", \"t/run\"] }]").unwrap();
    assert_eq!(judge(&policy, &modbus("16 0014 fffe 0001")), "ok");
    assert!(judge(&policy, &modbus("16 0014 fffc 0001")).contains("may not change bit 1 of holding:20"));
    assert_eq!(judge(&policy, &modbus("06 0014 0201")), "pending");
    assert_eq!(judge_at(&policy, 1, &modbus("06 0014 0201"), &[0x200], None), "ok");
    assert!(judge_at(&policy, 1, &modbus("06 0014 0201"), &[0], None).starts_with("address"));
    assert!(judge(&policy, &write("db1", 8, 1, Values::Cells(vec![0]))).starts_with("address"));
}

#[test]
fn a_bit_that_stays_as_it_is_breaks_no_limit() {
    let policy = load(MAP, "limit = [{ point = \"t/high\", values = 0 }]", ALL).unwrap();
    assert_eq!(judge(&policy, &modbus("06 0014 0001")), "ok");
    assert_eq!(judge_at(&policy, 1, &modbus("06 0014 0201"), &[0x200], None), "ok");
    assert!(judge_at(&policy, 1, &modbus("10 0013 0002 04 0000 0201"), &[0], None).starts_with("value"));
    assert!(judge(&policy, &modbus("16 0014 fdff 0200")).starts_with("value"));
}

#[test]
fn steps_count_together_and_rewriting_a_value_is_no_step() {
    let top = "limit = [{ point = \"t/count\", max_step = 5, per = \"10s\" }, { point = \"t/dose\", max_step = 0.5 }]";
    let mut rates = WriteRates::default();
    for (second, from, to, verdict) in [
        (0, 10, 16, "step"),
        (0, 10, 13, "ok"),
        (1, 13, 11, "ok"),
        (2, 11, 12, "step"),
        (2, 11, 11, "ok"),
        (10, 11, 14, "ok"),
    ] {
        // Each is judged by a policy of its own, as after a reload.
        let found = judge_at(
            &load(MAP, top, ALL).unwrap(),
            1,
            &modbus(&format!("06 001e {to:04x}")),
            &[from],
            Some((&mut rates, second)),
        );
        assert!(found.starts_with(verdict), "{from} to {to}: {found}");
    }
    let words = |value: f32| [(value.to_bits() >> 16) as u16, value.to_bits() as u16];
    for (from, to, verdict) in
        [(1.1, 1.6, "ok"), (3.3, 2.8, "ok"), (1.1, 1.6001, "step"), (f32::NAN, 1.0, "step")]
    {
        let account = write("holding", 10, 2, Values::Cells(words(to).to_vec()));
        assert!(
            judge_at(&load(MAP, top, ALL).unwrap(), 3, &account, &words(from), None).starts_with(verdict),
            "{from} to {to}"
        );
    }
}

#[test]
fn writing_picks_the_values_that_a_condition_and_a_rate_hold_for() {
    let top = "limit = [{ point = \"t/pump\", writing = 1, write_rate = \"2/h\", only_if = [{ point = \"t/level\", min = 20 }] }]";
    let policy = load(MAP, top, ALL).unwrap();
    let mut rates = WriteRates::default();
    let [full, low, nan] = [[0x41a0, 0], [0x4170, 0], [0x7fc0, 0]];
    let cases: [(&str, &[u16], &str); 7] = [
        ("05 0003 ff00", &low, "condition: t/pump may start only if t/level is at least 20; it is 15"),
        ("0f 0000 0008 01 08", &nan, "condition"),
        ("0f 0000 0008 01 f7", &[], "ok"),
        ("05 0003 ff00", &full, "ok"),
        ("0f 0002 0002 01 02", &full, "ok"),
        ("05 0003 ff00", &full, "rate"),
        ("05 0003 0000", &[], "ok"),
    ];
    for (unit, (pdu, held, verdict)) in (1..).zip(cases) {
        let found = judge_at(&policy, unit, &modbus(pdu), held, Some((&mut rates, 0)));
        assert!(found.starts_with(verdict), "{pdu}: {found}");
    }
}

#[test]
fn a_diff_tells_of_maps_and_process_rules() {
    let role = format!("{ALL}\n[client.c]\nkey = \"c.pub\"\nroles = \"r\"");
    let old = load(MAP, "limit = [{ point = \"t/count\", max_step = 5 }]", &role).unwrap();
    let new = load(MAP.replace("0.5,4", "0.5,40"), "", &role).unwrap();
    let changes: Vec<String> = old.diff(&new).iter().map(ToString::to_string).collect();
    assert!(
        changes.iter().any(|line| line
            .starts_with("+ now allowed: more values of t/dose (40011), now 0.5 to 40 and before 0.5 to 4")),
        "{changes:?}"
    );
    assert!(
        changes.iter().any(|line| line.contains("t/count (40031) may move by at most 5 in one step")),
        "{changes:?}"
    );
    assert!(old.diff(&old).is_empty());
}

#[test]
fn a_short_cap_neither_erases_nor_uses_up_a_long_one_on_other_units() {
    let limit = |units: &str, rate: &str| {
        format!("[[limit]]\npoint = \"t/p\"\nunits = {units}\nwrite_rate = \"{rate}\"\n")
    };
    let top = limit("[1, 2]", "2/h") + &limit("[3, 4]", "5/s");
    let policy = load("name,address,type\np,holding:1,u16", &top, ALL).unwrap();
    let mut rates = WriteRates::default();
    let mut passed = Vec::new();
    for second in [10, 20, 30] {
        for unit in [3, 1] {
            passed.push(
                judge_at(&policy, unit, &modbus("06 0001 0001"), &[], Some((&mut rates, second))) == "ok",
            );
        }
    }
    assert_eq!(passed, [true, true, true, true, true, false]);
}

#[test]
fn write_rate_of_needs_a_role_that_has_a_rate() {
    let other = |rest: &str| format!("[role.other]\nlevel = 2\n{rest}");
    let error = |top: &str, role: &str| {
        load("name,address,type\np,holding:1,u16", top, role).err().unwrap_or_default()
    };
    assert!(error(&other(""), "write_rate_of = \"other\"").contains("no role `other` with a `write_rate`"));
    let capped = other("write_rate = \"1/s\"");
    assert!(error(&capped, "write_rate_of = \"other\"\nwrite_rate = \"2/s\"").contains("not both"));
    assert_eq!(error(&capped, "write_rate_of = \"other\""), "");
}
