//! Proof of who commanded what.

use sha2::{Digest, Sha256};

use crate::support::*;

const AUDITED: Setup<'static> = Setup { server: "audit = \"audit.jsonl\"", ..PLAIN };

pub fn verify(site: &Site, arguments: &str) -> Ran {
    site.run(MODBUS_S, &format!("audit verify {arguments} --policy policy.toml --server-key plant.pub"))
}

pub fn records(site: &Site, kind: &str) -> Vec<Value> {
    let all: Vec<Value> =
        site.read("audit.jsonl").lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    all.into_iter().filter(|record| record["record"] == kind).collect()
}

#[test]
fn a_command_is_on_the_disk_before_it_reaches_the_plc_and_its_outcome_after() {
    let mut pair = Pair::start(Setup { uses_rsa: true, ..AUDITED });
    let log = pair.site.path("audit.jsonl");
    pair.plc.behave(move |asked| match asked.pdu()[0] {
        16 if std::fs::read_to_string(&log).unwrap().contains("[7787,2]") => asked.answer(),
        3 => asked.answer(),
        6 => asked.reply(&[0x86, 2]),
        _ => asked.hang_up(),
    });
    let mut hmi = pair.hmi();
    ["03 0000 0001", "10 000A 0002 04 1E6B 0002", "06 000B 0001", "05 0001 FF00"]
        .iter()
        .for_each(|pdu| _ = hmi.ask(&bytes(pdu)));
    pair.server.stop();
    let accesses =
        json!([{"action": "write", "area": "holding", "address": 10, "count": 2, "values": [7787, 2]}]);
    let wanted = json!({"client": "hmi", "device": "tank", "unit": 1, "function": 16, "accesses": accesses});
    assert!(matches(&records(&pair.site, "request")[0], &wanted));
    let outcomes: Vec<_> =
        records(&pair.site, "outcome").iter().map(|record| record["outcome"].clone()).collect();
    assert_eq!(outcomes, ["done", "rejected", "unknown"]);
    pair.site.shell("rm *.key").ok();
    verify(&pair.site, "audit.jsonl").expect(0, "3 request(s) are exactly what their clients signed");
}

#[test]
fn any_record_edited_removed_doubled_or_moved_is_found() {
    let mut pair = Pair::start(AUDITED);
    (1..=3).for_each(|number| _ = pair.hmi().ask(&write(10, 7000 + number)));
    pair.server.stop();
    let lines: Vec<String> = pair.site.read("audit.jsonl").lines().map(str::to_owned).collect();
    let check = |change: &dyn Fn(&mut Vec<String>), finding: &str| {
        let mut forged = lines.clone();
        change(&mut forged);
        pair.site.write("forged.jsonl", forged.join("\n") + "\n");
        verify(&pair.site, "forged.jsonl").expect(1, finding);
    };
    for index in 0..lines.len() {
        check(&|lines| lines[index] = lines[index].replace("\"time\":\"2", "\"time\":\"3"), "edited");
        check(&|lines| lines.insert(index, lines[index].clone()), "FAILED");
        if index + 1 < lines.len() {
            check(&|lines| drop(lines.remove(index)), "removed");
            check(&|lines| lines.swap(index, index + 1), "FAILED");
        }
    }

    // Even whoever can rebuild the chain cannot put words into the client's mouth.
    for (old, new, finding) in [
        ("[7001]", "[7009]", "not the one that client hmi signed"),
        ("\"unit\":1", "\"unit\":2", "not the one that client hmi signed"),
        ("\"level\":30", "\"level\":31", "not the one that client hmi signed"),
        ("\"tank\"", "\"pump\"", "did not sign this frame"),
        ("\"hmi\"", "\"root\"", "is not client root's"),
    ] {
        check(&|lines| *lines = vec![lines[0].clone(), lines[1].replace(old, new)], finding);
    }
    let repeat = |lines: &mut Vec<String>| {
        let hash = |line: &String| hex::encode(Sha256::digest(line));
        let again = lines[1].replace("\"seq\":2", "\"seq\":3").replace(&hash(&lines[0]), &hash(&lines[1]));
        lines.splice(2.., [again]);
    };
    check(&repeat, "recorded twice");
}

#[test]
fn the_gateway_never_vouches_for_an_end_that_it_did_not_write() {
    let mut pair = Pair::start(AUDITED);
    pair.hmi().ask(&write(10, 1));
    wait_until("a checkpoint", || !records(&pair.site, "checkpoint").is_empty());
    let mut forged = vec![pair.site.read("audit.jsonl").lines().next().unwrap().to_owned()];
    for seq in 2..10 {
        let prev = hex::encode(Sha256::digest(forged.last().unwrap()));
        forged.push(format!(
            r#"{{"seq":{seq},"time":"","record":"gap","unrecorded_requests":0,"prev":"{prev}"}}"#
        ));
    }
    pair.site.write(
        "filler.jsonl",
        forged[..2]
            .join("\n")
            .replace(r#""gap","unrecorded_requests":0"#, r#""outcome","request":1,"outcome":"done""#)
            + "\n",
    );
    verify(&pair.site, "filler.jsonl").expect(1, "no request that awaits an outcome");
    std::fs::write(pair.site.path("audit.jsonl"), forged.join("\n") + "\n").unwrap();
    pair.hmi().ask(&write(10, 2));
    pair.server.expect(json!({"stage": "audit", "code": "altered"}));
    pair.server.stop();
    verify(&pair.site, "audit.jsonl").expect(1, "FAILED");
}

#[test]
fn a_restart_does_not_hide_that_records_are_missing() {
    let mut pair = Pair::start(AUDITED);
    pair.server.stop();
    pair.restart_server();
    let mut hmi = pair.hmi();
    hmi.await_service();
    hmi.ask(&write(10, 1));
    assert!(!verify(&pair.site, "audit.jsonl").ok().contains("no clean stop"));
    pair.site.shell("mv audit.jsonl audit.kept; mkdir audit.jsonl").ok();
    pair.server.signal(Signal::HUP);
    pair.server.expect(json!({"stage": "audit"}));
    assert_eq!(hmi.ask(&write(10, 2)), write(10, 2));
    pair.server.stop();
    pair.site.shell("rmdir audit.jsonl").ok();
    pair.restart_server();
    pair.server.stop();
    verify(&pair.site, "audit.kept audit.jsonl").expect(0, "no clean stop");
}

#[test]
fn the_chain_runs_on_through_a_crash_rotation_and_new_keys() {
    let mut pair = Pair::start(AUDITED);
    let mut hmi = pair.hmi();
    let mut command = || {
        hmi.await_service();
        assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    };
    command();
    pair.server.kill();
    pair.site.write("audit.jsonl", pair.site.read("audit.jsonl") + "{\"seq\":9,\"time\":\"20");
    verify(&pair.site, "audit.jsonl").expect(0, "a torn line");
    pair.restart_server();
    command();
    pair.site.rename("audit.jsonl", "audit.1");
    pair.server.reload();
    command();
    pair.server.stop();
    pair.site.rename("audit.jsonl", "audit.2");
    for name in ["plant", "hmi"] {
        pair.site.shell(&format!("mv {name}.pub old-{name}.pub; rm {name}.key")).ok();
        pair.site.key(name);
    }
    pair.client.reload();
    pair.restart_server();
    command();
    pair.server.stop();

    let old = "--server-key old-plant.pub --client-key hmi=old-hmi.pub";
    verify(&pair.site, &format!("audit.1 audit.2 audit.jsonl {old}"))
        .expect(0, "4 request(s) are exactly")
        .expect(0, "torn");
    verify(&pair.site, &format!("audit.1 audit.jsonl {old}")).expect(1, "removed");
    verify(&pair.site, "audit.1").expect(1, "--server-key");
    verify(&pair.site, "audit.1 --server-key old-plant.pub").expect(1, "--client-key hmi=FILE");
    verify(&pair.site, "audit.jsonl").expect(0, "name the older files too");
}

#[test]
fn when_the_log_cannot_be_written_the_operator_has_chosen_what_happens() {
    for choice in ["continue", "refuse"] {
        let server = format!("{}\non_audit_failure = \"{choice}\"", AUDITED.server);
        let mut pair = Pair::start(Setup { server: &server, ..PLAIN });
        let mut hmi = pair.hmi();
        hmi.ask(&write(10, 1));
        pair.site.shell("mv audit.jsonl audit.kept; mkdir audit.jsonl").ok();
        pair.server.signal(Signal::HUP);
        assert_eq!(pair.server.next_alert()["stage"], "audit");
        assert_eq!(hmi.ask(&write(10, 2)), if choice == "refuse" { vec![0x86, 0x0a] } else { write(10, 2) });
        assert_eq!(hmi.ask(&read(0)), value(0));
        pair.site.shell("rmdir audit.jsonl").ok();
        pair.server.expect(json!({"reason": "written again"}));
        hmi.ask(&write(10, 3));
        pair.server.stop();
        let executed = if choice == "refuse" { vec![1, 3] } else { vec![1, 2, 3] };
        assert_eq!(pair.plc.commands(), executed.iter().map(|number| write(10, *number)).collect::<Vec<_>>());
        verify(&pair.site, "audit.kept audit.jsonl")
            .expect(0, &format!("{} request(s) went on unrecorded", executed.len() - 2));
    }
}

/// Never write these files anew: users have stored logs like this one.
#[test]
fn a_stored_log_of_format_1_verifies() {
    let site = Site::new();
    site.shell(&format!("cp '{}'/* .", repository("tests/stored/audit-1").display())).ok();
    verify(&site, "audit.jsonl").expect(0, "9 request(s) are exactly what their clients signed");
}
