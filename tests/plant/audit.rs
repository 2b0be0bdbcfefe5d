//! Proof of who commanded what.

use crate::support::*;

pub const AUDITED: Setup<'static> = Setup { server: "audit = \"audit.jsonl\"", ..PLAIN };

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
        6 => asked.reply(&exception(WRITE_REGISTER, ILLEGAL_ADDRESS)),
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
}

#[test]
fn the_gateway_never_vouches_for_what_it_did_not_write() {
    let invent =
        "sed -n '/\"request\",/{s/\\[1]/[666]/; s/$/ /p}' audit.jsonl > more; cat more >> audit.jsonl";
    for (script, is_running) in
        [(invent, true), (invent, false), (": > audit.jsonl", true), ("rm audit.jsonl", true)]
    {
        let mut pair = Pair::start(AUDITED);
        let mut hmi = pair.hmi();
        hmi.ask(&write(10, 1));
        wait_until("the outcome", || !records(&pair.site, "outcome").is_empty());
        if !is_running {
            pair.server.stop();
        }
        pair.site.shell(script).ok();
        if !is_running {
            verify(&pair.site, "audit.jsonl").expect(1, "FAILED");
            pair.restart_server();
            hmi.await_service();
        }
        hmi.ask(&write(10, 2));
        pair.server.expect(json!({"event": "alert", "stage": "audit", "code": "altered"}));
        pair.server.stop();
        verify(&pair.site, "audit.jsonl").expect(1, "FAILED");
        assert!(!pair.site.run(MODBUS_S, "audit show audit.jsonl").expect(1, "FAILED").out.contains(" 666"));
    }
}

#[test]
fn checkpoints_that_left_by_syslog_show_that_a_tail_was_cut_off() {
    let site = Site::new();
    let collector = crate::fins::udp_socket(site.port());
    let server = format!("{}\nsyslog = \"udp://{}\"", AUDITED.server, collector.local_addr().unwrap());
    let mut pair = Pair::start_at(site, Setup { server: &server, ..PLAIN });
    pair.hmi().ask(&write(10, 1));
    pair.server.stop();
    let (last, mut heard) =
        (format!("\"seq\":{}", pair.site.read("audit.jsonl").lines().count()), String::new());
    while !heard.contains(&last) {
        heard += &(String::from_utf8(crate::fins::receive(&collector).0).unwrap() + "\n");
    }
    pair.site.write("syslog", heard);
    pair.site.shell("sed '/\"request\",/,$d' audit.jsonl > cut.jsonl").ok();
    verify(&pair.site, "cut.jsonl").expect(0, "give --witness");
    for witness in ["syslog", "server.jsonl"] {
        verify(&pair.site, &format!("audit.jsonl --witness {witness}")).expect(0, "The witness confirms");
        verify(&pair.site, &format!("cut.jsonl --witness {witness}")).expect(1, "tail was cut off");
    }
}

#[test]
fn a_stalled_disk_leaves_no_gap_and_a_full_one_leaves_a_true_count() {
    for (trouble, recorded) in [("disk.stalled", 6), ("disk.full", 1)] {
        let mut pair = Pair::start(AUDITED);
        pair.site
            .shell(&format!("cc -shared -fPIC -o disk.so '{}'", repository("tests/peers/disk.c").display()))
            .ok();
        pair.server.stop();
        pair.server = Daemon::start_under(&pair.site, "env LD_PRELOAD=./disk.so", SERVER_GW, "server");
        pair.server.expect(json!({"event": "checkpoint"}));
        let mut hmi = pair.hmi();
        hmi.await_service();
        pair.site.write(trouble, "");
        (1..=5).for_each(|number| assert_eq!(hmi.ask(&write(10, number)), write(10, number)));
        pair.server.expect(json!({"event": "alert", "stage": "audit", "code": "write"}));
        pair.site.shell(&format!("rm {trouble}")).ok();
        pair.server.expect(json!({"reason": "written again"}));
        hmi.ask(&write(10, 6));
        pair.server.stop();
        let verdict =
            verify(&pair.site, "audit.jsonl").expect(0, &format!("{recorded} request(s) are exactly")).out;
        let unrecorded: u64 =
            records(&pair.site, "gap").iter().map(|gap| gap["unrecorded_requests"].as_u64().unwrap()).sum();
        assert_eq!((unrecorded, verdict.contains("GAP")), (6 - recorded, recorded < 6));
    }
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
    verify(&pair.site, "audit.1 --server-key old-plant.pub --pinned-only").expect(1, "--client-key hmi=FILE");
    verify(&pair.site, "audit.1 --server-key old-plant.pub")
        .expect(0, "rest on the server's word")
        .expect(0, "vouches for NO record");
    verify(&pair.site, "audit.jsonl").expect(0, "name the older files too").expect(0, "vouches for records");
}

#[test]
fn the_chain_follows_the_log_to_another_path_but_not_back_into_an_old_file() {
    let mut pair = Pair::start(AUDITED);
    pair.hmi().ask(&write(10, 1));
    pair.site.edit("server.toml", "audit.jsonl", "other.jsonl");
    pair.server.reload();
    pair.hmi().ask(&write(10, 2));
    pair.site.edit("server.toml", "other.jsonl", "audit.jsonl");
    pair.server.signal(Signal::HUP);
    pair.server.expect(json!({"stage": "audit", "reason": "rename it"}));
    pair.site.rename("audit.jsonl", "audit.1");
    pair.server.expect(json!({"reason": "written again"}));
    pair.server.stop();
    assert!(!verify(&pair.site, "audit.1 other.jsonl audit.jsonl").ok().contains("no clean stop"));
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
        assert_eq!(
            hmi.ask(&write(10, 2)),
            if choice == "refuse" {
                exception(WRITE_REGISTER, PATH_UNAVAILABLE).to_vec()
            } else {
                write(10, 2)
            }
        );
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

pub fn stored(format: u8) -> Site {
    let site = Site::new();
    site.shell(&format!("cp '{}'/* .", repository(&format!("tests/stored/audit-{format}")).display())).ok();
    site
}

/// Never write these files anew: users have stored logs like them.
#[test]
fn a_stored_log_of_each_format_verifies_and_is_shown() {
    for (format, requests) in [(1, 9), (2, 6)] {
        let site = stored(format);
        verify(&site, "audit.jsonl")
            .expect(0, &format!("{requests} request(s) are exactly what their clients signed"));
        let shown: Value =
            serde_json::from_str(&site.run(MODBUS_S, "audit show audit.jsonl --json").ok()).unwrap();
        assert_eq!(shown["commands"].as_array().unwrap().len(), requests);
    }
}

#[test]
fn a_gateway_goes_on_from_a_stored_log_of_each_format() {
    for (format, requests) in [(1, 9), (2, 6)] {
        let site = stored(format);
        site.shell("mv plant.pub old-plant.pub; mv hmi.pub old-hmi.pub").ok();
        let mut pair = Pair::start_at(site, AUDITED);
        pair.hmi().ask(&write(10, 1));
        pair.server.stop();
        verify(&pair.site, "audit.jsonl --server-key old-plant.pub --client-key hmi=old-hmi.pub")
            .expect(0, &format!("{} request(s) are exactly", requests + 1));
    }
}

#[test]
#[ignore = "needs Python's cryptography"]
fn the_independent_script_agrees() {
    let check = format!("python3 '{}' audit.jsonl *.pub", repository("docs/check_audit.py").display());
    let site = stored(2);
    site.shell(&check).expect(0, "6 commands");
    for key_type in [keys::KeyType::Rsa2048, keys::KeyType::P256, keys::KeyType::Ed25519] {
        let site = Site::new();
        for name in ["plant", "hmi"] {
            key_type.generate().unwrap().save(site.folder.path(), name).unwrap();
        }
        let mut pair = Pair::start_at(site, Setup { server: AUDITED.server, ..crate::batches::BUSY });
        crate::batches::burst(&pair);
        pair.server.kill();
        pair.restart_server();
        pair.server.expect(json!({"event": "checkpoint"}));
        pair.site.shell(&check).expect(0, "16 commands");
        pair.site.edit("audit.jsonl", "[7]", "[8]");
        pair.site.shell(&check).expect(1, "FAILED");
    }
}
