//! From a vendor's sheet to a named limit, and the names wherever a request is told.

use crate::support::*;

const SHEET: &str = "Register;Name;Type;Unit;Min;Max\n201;dose;REAL;mg/L;0,5;4\n203;<b>speed;UINT;rpm;;\n";
const IMPORT: &str = "points import sheet.csv --device tank --base 1 --table holding --word-order high-first";

pub fn dose(value: f32) -> Vec<u8> {
    [&bytes("10 00c8 0002 04")[..], &value.to_be_bytes()].concat()
}

fn tool(site: &Site, arguments: &str) -> Ran {
    site.run(MODBUS_S, arguments)
}

fn mapped_pair(setup: Setup<'_>) -> Pair {
    let pair = Pair::start(setup);
    pair.site.write("sheet.csv", SHEET);
    tool(&pair.site, IMPORT).expect(0, "2 point(s), 1 with bounds");
    pair
}

#[test]
fn three_commands_lead_from_a_sheet_to_an_enforced_named_limit() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, route: "level = \"any\"", ..PLAIN });
    pair.site.write("sheet.csv", SHEET);
    tool(&pair.site, "points import sheet.csv --device tank").expect(2, "--base 1");
    assert!(!pair.site.path("tank.csv").exists());
    for command in [IMPORT, "add role dosing --points tank/dose", "grant hmi dosing --permanent"] {
        tool(&pair.site, command).expect(0, "is in force");
    }
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&dose(4.0)), dose(4.0)[..5]);
    assert_eq!(hmi.ask(&dose(400.0)), exception(16, ILLEGAL_FUNCTION));
    let words = "hmi tried to set tank/dose (40201) to 400 mg/L; it may be 0.5 to 4";
    pair.server.expect(json!({"event": "alert", "code": "value", "reason": words}));
    pair.client.expect(json!({"code": "denied", "reason": words}));
    assert_eq!(hmi.ask(&write(202, 7)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    pair.server.expect(json!({"code": "address", "reason": "tried to set tank/<b>speed (40203) to 7 rpm"}));
    tool(&pair.site, "add role all --functions all").ok();
    tool(&pair.site, "grant hmi all --permanent").ok();
    assert_eq!(hmi.ask(&dose(400.0)), exception(16, ILLEGAL_FUNCTION));
    assert_eq!(pair.plc.pdus(), [dose(4.0)]);

    tool(&pair.site, "policy explain policy.toml --client hmi write tank/dose 400")
        .expect(1, words)
        .expect(1, "tank.csv:2: the limit");
    tool(&pair.site, "policy explain policy.toml --client hmi write tank/dose 0.5").expect(0, "ALLOWED");
    tool(&pair.site, "policy show policy.toml").expect(0, "tank/dose (40201) must be from 0.5 to 4 mg/L");
    tool(&pair.site, "policy test policy.toml server.jsonl").expect(1, "[tank/dose]");
    pair.site.edit("policy.toml", "[role.operator]", "[role.operator]\nmode = \"monitor\"");
    pair.server.reload();
    hmi.ask(&dose(400.0));
    pair.server.expect(json!({"forwarded": true}));
    tool(&pair.site, "learn server.jsonl --policy policy.toml").expect(0, "# tank/dose");
}

#[test]
fn a_record_is_read_by_the_map_of_its_time() {
    let mut pair = mapped_pair(Setup { server: "audit = \"audit.jsonl\"", ..PLAIN });
    let mut hmi = pair.hmi();
    for value in [0.5, 2.5] {
        hmi.ask(&dose(value));
    }
    pair.site.write("sheet.csv", SHEET.replace("mg/L;0,5;4", "ppm;0,5;40"));
    tool(&pair.site, IMPORT).expect(0, "more values of tank/dose (40201), now 0.5 to 40 ppm");
    hmi.ask(&dose(40.0));
    hmi.ask(&write(7, 7));
    pair.server.stop();
    let shown = tool(&pair.site, "audit show audit.jsonl --server-key plant.pub --point tank/dose").ok();
    let rows: Vec<String> = shown
        .lines()
        .filter_map(|line| Some(line.split_once("done")?.1.split_whitespace().collect::<Vec<_>>().join(" ")))
        .collect();
    assert_eq!(
        rows,
        ["? tank/dose = 0.5 mg/L", "0.5 mg/L tank/dose = 2.5 mg/L", "2.5 ppm tank/dose = 40 ppm"]
    );
    tool(&pair.site, "audit show audit.jsonl --csv")
        .expect(0, ",verified,points\n")
        .expect(0, ",tank/dose = 40 ppm\n");
    tool(&pair.site, "audit show audit.jsonl --point tank/does").expect(2, "matches no point");
    assert_eq!(tool(&pair.site, "audit policy audit.jsonl --map tank").ok(), pair.site.read("tank.csv"));
}

#[test]
fn without_a_map_the_log_reads_a_value_by_its_limits_type() {
    let role = format!("{ALLOW_ALL}\nlimit = [{{ address = 200, type = \"f32\", max = 4 }}]");
    let mut pair = Pair::start(Setup { server: "audit = \"audit.jsonl\"", role: &role, ..PLAIN });
    pair.hmi().ask(&dose(2.5));
    pair.server.stop();
    tool(&pair.site, "audit show audit.jsonl").expect(0, "holding:200 = 2.5");
}

#[test]
fn a_broken_map_leaves_the_old_bounds_in_force_and_no_other_file_is_overwritten() {
    let pair = mapped_pair(PLAIN);
    pair.site.edit("tank.csv", "0.5,4", "0.5,four");
    tool(&pair.site, "reload --config server.toml").expect(1, "tank.csv:2: row 2, column `max`");
    assert_eq!(pair.hmi().ask(&dose(400.0)), exception(16, ILLEGAL_FUNCTION));
    tool(&pair.site, &format!("{IMPORT} --out sheet.csv")).expect(2, "never overwritten");
    tool(&pair.site, &IMPORT.replace("tank", "tnak")).expect(2, "no device tnak");
    tool(&pair.site, IMPORT).expect(0, "is in force");
    assert_eq!(pair.plc.pdus().len(), 0);
}

#[test]
fn a_map_that_names_a_unit_as_no_hmi_sends_it_is_refused() {
    let pair = Pair::start(Setup { device: "unit_map = { 1 = 17 }", ..PLAIN });
    pair.site.write("sheet.csv", SHEET);
    tool(&pair.site, &format!("{IMPORT} --unit-id 17")).expect(2, "as HMIs send it");
}

#[test]
fn points_read_shows_live_values_and_sends_only_reads() {
    let pair = mapped_pair(PLAIN);
    pair.plc.behave(|asked| {
        asked.reply(&if asked.pdu()[2] == 200 { bytes("03 04 0000 4020") } else { bytes("83 02") })
    });
    let shown =
        tool(&pair.site, &format!("points read tank --via {}", pair.route)).expect(1, "exception 0x02").out;
    assert!(shown.contains("0000 4020  OUTSIDE 0.5 to 4 mg/L"), "{shown}");
    pair.plc.behave(|asked| asked.reply(&bytes("03 04 4020 0000")));
    tool(&pair.site, &format!("points read tank/d* --via {}", pair.route)).expect(0, "2.5 mg/L");
    assert!(pair.plc.pdus().iter().all(|pdu| pdu[0] == 3));
}

#[test]
#[ignore = "needs vendors' sheets in $MAPS"]
fn vendors_sheets_are_read_as_their_answers_say() {
    let site = Site::new();
    let import = |file: &str, flags: &str| {
        tool(
            &site,
            &format!("points import {}/{file} --device d --out - {flags}", std::env::var("MAPS").unwrap()),
        )
    };
    let victron = "--base 0 --table holding --word-order high-first --factor divides --limits scaled";
    let stiebel = "--base 1 --type 2=i16*0.1 --type 6=u16 --type 7=i16*0.01 --type 8=u16 --limits scaled";
    let answers = [
        ("kepware-modbus.csv", "", &["Tag10,holding:9,u16,,,,,,,,rw"][..]),
        (
            "victron-gx.xlsx",
            victron,
            &[
                "Battery Voltage (System),holding:840,u16,,0.1,",
                "Energy from AC-In 1 to AC-out,holding:74,u32,high-first,0.01,",
            ],
        ),
        (
            "stiebel-eltron-isg.csv",
            stiebel,
            &["OUTSIDE TEMPERATURE,input:506,i16,,0.1,", "Heating circuit 1,holding:1501,i16,,0.1,,°C,5,30,"],
        ),
        (
            "thessla-airpack.csv",
            "--base 0 --limits raw",
            &["bypass,coil:9,bool,", "supplyAirTemperatureManual,holding:4212,u16,,0.5,,°C,10,45,"],
        ),
    ];
    for (file, flags, rows) in answers {
        let asked = import(file, "").expect(if flags.is_empty() { 0 } else { 2 }, "").err;
        for flag in flags.split(' ').filter(|word| word.starts_with("--")) {
            assert!(asked.contains(flag), "{file} does not ask for {flag}:\n{asked}");
        }
        let map = import(file, flags).ok();
        for row in rows {
            assert!(map.contains(row), "{file} lacks {row}");
        }
    }
    import("ignition-address-map.csv", "").expect(2, "no header row");
}
