//! Questions that an investigator puts to the audit log.

use crate::audit::{AUDITED, records, verify};
use crate::support::*;
use crate::{fins, s7};

const KEYS: &str = "--server-key plant.pub --policy policy.toml";

/// These fields of each command that is shown.
fn shown(site: &Site, filters: &str, fields: &[&str]) -> Value {
    let printed = site.run(MODBUS_S, &format!("audit show audit.jsonl --json {KEYS} {filters}")).ok();
    let document: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(document["verified"], true);
    let pick = |row: &Value| fields.iter().map(|field| row[field].clone()).collect::<Value>();
    document["commands"].as_array().unwrap().iter().map(pick).collect()
}

#[test]
fn who_changed_a_register_is_one_question_block_writes_included() {
    let mut pair = Pair::start(AUDITED);
    pair.plc.behave(|asked| match asked.pdu() {
        [6, .., 0, 13] => asked.reply(&exception(WRITE_REGISTER, ILLEGAL_VALUE)),
        [6, .., 0, 14] => asked.hang_up(),
        _ => asked.answer(),
    });
    let [mut panel, mut laptop] = [5, 6].map(|host| Hmi::connect_from(host, pair.route));
    panel.ask(&write(10, 1));
    laptop.ask(&bytes("10 0009 0003 06 0007 0008 0009"));
    for request in
        [write(12, 2), bytes("05 000A FF00"), write(10, 13), write(10, 3), write(10, 14), write(10, 4)]
    {
        panel.await_service();
        panel.ask(&request);
    }
    pair.server.stop();
    let [panel, laptop] = [panel, laptop].map(|hmi| hmi.stream.local_addr().unwrap().to_string());
    let wanted = json!([
        [panel, "40011", [1], [null], "done"],
        [laptop, "40010-40012", [7, 8, 9], [null, 1, null], "done"],
        [panel, "40011", [13], [8], "rejected"],
        [panel, "40011", [3], [8], "done"],
        [panel, "40011", [14], [3], "unknown"],
        [panel, "40011", [4], [null], "done"],
    ]);
    for filter in ["--reference 40011", "--area holding:10 --client hmi --device tank --since 2020-01-01"] {
        assert_eq!(shown(&pair.site, filter, &["hmi", "reference", "values", "previous", "outcome"]), wanted);
    }
    for filter in [
        "--client other",
        "--device pump",
        "--until 2020-01-01",
        "--since 2999-01-01T00:00Z",
        "--area holding:13-99",
    ] {
        assert_eq!(shown(&pair.site, filter, &[]), json!([]), "{filter}");
    }
    let csv = pair
        .site
        .run(MODBUS_S, "audit show audit.jsonl --csv --area coil --reference 40011")
        .expect(0, "NOT VERIFIED")
        .out;
    assert!(csv.contains(&format!(",hmi,{laptop},tank,1,16,holding:10,40011,done,1,8,")), "{csv}");
    assert!(csv.contains(",'00011,") && csv.lines().skip(1).all(|row| row.ends_with(",false")), "{csv}");
    pair.site
        .run(MODBUS_S, &format!("audit show audit.jsonl {KEYS}"))
        .expect(0, "OK: ")
        .expect(0, "rejected 0x03");

    pair.site.edit("audit.jsonl", "[7,8,9]", "[7,1,9]");
    let printed =
        pair.site.run(MODBUS_S, &format!("audit show audit.jsonl --json {KEYS}")).expect(1, "FAILED").out;
    let document: Value = serde_json::from_str(&printed).unwrap();
    let rows = document["commands"].as_array().unwrap();
    let verified: Vec<_> = [&document].into_iter().chain(rows).map(|part| part["verified"] == true).collect();
    assert_eq!(verified, [false, true, false, false, false, false, false, false]);
    assert!(!printed.contains("[7,1,9]") && rows.iter().all(|row| row["previous"] == json!([null])));
}

#[test]
fn writes_that_overtook_one_another_leave_the_value_unknown() {
    let mut pair = Pair::start(Setup { server: AUDITED.server, device: "in_flight = 2", ..PLAIN });
    let (mut one, mut other) = (pair.hmi(), pair.hmi());
    one.ask(&write(10, 1));
    pair.plc.behave(|asked| {
        if asked.pdu() != write(10, 2) {
            asked.answer()
        }
    });
    one.send(1, &write(10, 2));
    let overtaken = pair.plc.request(1);
    other.ask(&write(10, 3));
    overtaken.answer();
    one.receive();
    (4..=5).for_each(|value| _ = one.ask(&write(10, value)));
    pair.server.stop();
    assert_eq!(shown(&pair.site, "", &["previous"]), json!([[[null]], [[null]], [[null]], [[null]], [[4]]]));
}

#[test]
fn a_record_of_format_1_that_no_checkpoint_follows_is_not_called_verified() {
    let site = crate::audit::stored(1);
    site.shell("sed -i '/\"outcome\",/q' audit.jsonl").ok();
    let csv = site.run(MODBUS_S, &format!("audit show audit.jsonl --csv {KEYS}")).ok();
    assert!(csv.lines().count() == 2 && csv.ends_with(",false\n"), "{csv}");
}

#[test]
fn s7_and_fins_writes_are_found_by_an_address_inside_them() {
    let (mut pair, mut hmi) = s7::start(Setup { server: AUDITED.server, ..s7::S7 });
    for data in ["0004 0020 01020304", "0004 0020 05060708"] {
        hmi.exchange(&s7::write_job(s7::item(2, 4, 10, 4, 0), data));
    }
    pair.server.stop();
    let wanted = json!([["db10:4-7", [null, null, null, null]], ["db10:4-7", [1, 2, 3, 4]]]);
    assert_eq!(shown(&pair.site, "--area db10:6", &["address", "previous"]), wanted);
    assert_eq!(shown(&pair.site, "--area db10:8 --area db11", &[]), json!([]));

    let mut pair = fins::over_tcp(Setup { server: AUDITED.server, ..fins::FINS_TCP });
    let mut hmi = pair.hmi();
    for command in ["0103 82 0064 00 000A 0007", "0102 82 0068 00 0002 0001 0002"] {
        hmi.exchange(&fins::envelope(2, &fins::frame("000100", command)));
    }
    pair.server.stop();
    let wanted = json!([["fill", [7], []], ["write", [1, 2], [7, 7]]]);
    assert_eq!(shown(&pair.site, "--area dm:105", &["action", "values", "previous"]), wanted);
}

#[test]
fn a_command_can_be_read_against_the_policy_of_its_time_after_its_client_is_gone() {
    let mut pair = Pair::start(AUDITED);
    let first = pair.site.read("policy.toml");
    pair.hmi().ask(&write(10, 1));
    let later = format!("# ü {}\n[role.nobody]\nlevel = 1\n{READ_ONLY}\n", "long ".repeat(30_000));
    pair.site.write("policy.toml", &later);
    pair.site.shell("rm hmi.pub").ok();
    pair.server.reload();
    pair.server.stop();
    let command = format!("audit policy audit.jsonl {KEYS}");
    assert_eq!(
        pair.site
            .run(MODBUS_S, &format!("{command} --record {}", records(&pair.site, "request")[0]["seq"]))
            .ok(),
        first
    );
    assert_eq!(pair.site.run(MODBUS_S, &command).ok(), later);
    verify(&pair.site, "audit.jsonl").expect(0, "1 request(s) rest on the server's word");
}

#[test]
fn an_alert_names_the_hmi() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    let mut hmi = Hmi::connect_from(5, pair.route);
    hmi.ask(&write(10, 1));
    assert_eq!(pair.server.next_alert()["hmi"], hmi.stream.local_addr().unwrap().to_string());
}

#[test]
#[ignore = "a long run"]
fn soak_a_million_records_are_verified_and_shown_in_bounded_memory() {
    let mut pair = Pair::start(Setup { server: AUDITED.server, ..crate::support::PATIENT });
    pair.plc.stop_recording();
    let mut hmis: Vec<_> = (0..10).map(|_| pair.hmi()).collect();
    for round in 0..3125 {
        let requests: Vec<_> = (0..16).flat_map(|id| mbap(id, 1, &write(round * 16 + id, round))).collect();
        hmis.iter_mut().for_each(|hmi| hmi.send_raw(&requests));
        hmis.iter_mut().for_each(|hmi| (0..16).for_each(|_| assert_eq!(hmi.receive().1[0], 6)));
    }
    pair.server.stop();
    let script = format!(
        "ulimit -d 49152; time '{MODBUS_S}' audit show audit.jsonl --csv {KEYS} | wc -l; du -m audit.jsonl"
    );
    let ran = pair.site.shell(&script).expect(0, "500000 request(s) are exactly").expect(0, "500001");
    println!("{}{}", ran.out, ran.err);
}
