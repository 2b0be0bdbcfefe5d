//! Access that ends by itself, and `grant` and `revoke`.

use crate::audit::{records, verify};
use crate::support::*;

const ROLES: &str =
    "allow = [{ functions = \"read\" }]\n[role.service]\nlevel = 50\nallow = [{ functions = \"all\" }]";
const VISIT: Setup<'static> = Setup {
    server: "audit = \"audit.jsonl\"",
    route: "level = \"highest\"\ntimeout = \"1min\"",
    role: ROLES,
    ..PATIENT
};

fn grant(pair: &Pair, term: &str) {
    pair.site
        .run(MODBUS_S, &format!("grant hmi service --for {term} --reason ticket-4711"))
        .expect(0, "is in force");
    await_level(pair, 50);
}

fn await_level(pair: &Pair, level: u8) {
    wait_until("the Level", || pair.status("client")["routes"][0]["level"] == level);
}

#[test]
fn a_vendors_visit_begins_by_command_and_ends_by_itself() {
    let mut pair = Pair::start(VISIT);
    pair.restart_server_with_false_clocks();
    let mut hmi = pair.hmi();
    hmi.await_service();
    assert_eq!(hmi.ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    grant(&pair, "2h");
    pair.server.expect(json!({"event": "access", "code": "granted", "client": "hmi", "role": "service", "purpose": "ticket-4711"}));
    assert_eq!(hmi.ask(&write(10, 2)), write(10, 2));
    let access = &pair.status("server")["access"][0];
    assert!(
        access["client"] == "hmi" && (7000..=7202).contains(&access["seconds_left"].as_u64().unwrap()),
        "{access}"
    );

    let reloads = pair.server.count(json!({"event": "reload"}));
    pair.site.write("ahead", [0; 121]);
    pair.server.expect(json!({"event": "access", "code": "expired", "purpose": "ticket-4711"}));
    assert_eq!(hmi.ask(&write(10, 3)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    await_level(&pair, 30);
    assert_eq!((hmi.ask(&read(0)), pair.server.count(json!({"event": "reload"}))), (value(0), reloads));
    assert_eq!(pair.status("server")["access"], json!([]));

    pair.restart_server_with_false_clocks();
    hmi.await_service();
    assert_eq!(
        (hmi.ask(&write(10, 4)), pair.plc.commands()),
        (exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), vec![write(10, 2)])
    );
    pair.server.stop();
    let changes: Vec<_> =
        records(&pair.site, "access").iter().map(|record| record["change"].clone()).collect();
    assert_eq!(changes, ["granted", "expired", "expired"]);
    verify(&pair.site, "audit.jsonl").ok();
    pair.site
        .run(MODBUS_S, "audit show audit.jsonl --client hmi")
        .expect(0, "granted: client hmi, role service");
}

#[test]
fn a_queued_write_does_not_outlive_its_role() {
    let mut pair = Pair::start(VISIT);
    pair.restart_server_with_false_clocks();
    grant(&pair, "1h");
    pair.plc.hold();
    let mut hmi = pair.hmi();
    [read(1), write(10, 1)].iter().for_each(|pdu| _ = hmi.send(1, pdu));
    pair.hmi().await_arrival();
    wait_until("the queue", || pair.status("server")["devices"][0]["queued"] == 1);
    pair.site.write("ahead", [0; 61]);
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    assert_eq!(
        [(); 2].map(|()| hmi.receive().1),
        [value(1), exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec()]
    );
    assert_eq!(pair.plc.pdus(), [read(1)]);
}

#[test]
fn setting_the_clock_back_neither_lengthens_a_role_nor_revives_it() {
    let mut pair = Pair::start(Setup { route: "level = 50", ..VISIT });
    pair.restart_server_with_false_clocks();
    pair.site.run(MODBUS_S, "grant hmi service --for 3s").ok();
    pair.site.write("back", [0; 600]);
    pair.server.reload();
    pair.server.expect(json!({"event": "access", "code": "expired"}));
    pair.server.reload();
    let granted = pair.site.read("policy.toml");
    pair.set_role(ROLES);
    pair.site.write("policy.toml", granted);
    pair.server.reload();
    wait_until("the refusal", || {
        pair.hmi().ask(&write(10, 1)) == exception(WRITE_REGISTER, ILLEGAL_FUNCTION)
    });
    assert_eq!((pair.plc.commands(), pair.server.count(json!({"code": "granted"}))), (vec![], 1));
}

#[test]
fn revoke_ends_a_role_or_a_client_at_once_and_its_key_keeps_its_name() {
    let mut pair = Pair::start(VISIT);
    let (before, mut hmi) = (pair.site.read("policy.toml"), pair.hmi());
    grant(&pair, "2h");
    pair.site.run(MODBUS_S, "revoke hmi service").expect(0, "no longer holds");
    assert_eq!(
        (hmi.ask(&write(10, 1)), pair.site.read("policy.toml")),
        (exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), before)
    );
    pair.server.expect(json!({"event": "access", "code": "revoked", "role": "service"}));
    pair.site.run(MODBUS_S, "revoke hmi").expect(0, "is revoked");
    assert_eq!(hmi.ask(&read(1))[0], 0x83);
    pair.restart_server();
    pair.server.expect(json!({"stage": "handshake", "code": "key", "client": "hmi", "reason": "is revoked"}));
    pair.site.write("policy.toml", "[role.none]\nlevel = 1");
    pair.site.rename("hmi.pub", "laptop.pub");
    pair.server.reload();
    pair.server.expect(json!({"code": "key", "client": "hmi"}));
    pair.restart_server();
    pair.server.expect(json!({"code": "key", "client": "laptop"}));
    assert_eq!(pair.plc.bytes(), b"");
}

#[test]
fn a_grant_that_cannot_come_into_force_is_taken_back_and_a_revocation_says_so() {
    let pair = Pair::start(VISIT);
    let before = pair.site.read("policy.toml");
    pair.site.edit("server.toml", &pair.link.to_string(), &pair.plc.address.to_string());
    pair.site.run(MODBUS_S, "grant hmi service --for 1h").expect(1, "Nothing was granted");
    for (command, cause) in [
        ("grant hmi admin --for 1h", "no role admin"),
        ("grant nobody service --for 1h", "no client nobody"),
        ("grant hmi operator --for 1h", "with no end already"),
        ("grant hmi service --until 2001-01-01T00:00:00Z", "has passed"),
        ("grant hmi service --until 2101-01-01T00:00:00", "its zone"),
        ("grant hmi service", "--for"),
        ("revoke hmi service", "does not hold"),
    ] {
        pair.site.run(MODBUS_S, command).expect(2, cause);
    }
    assert_eq!(pair.site.read("policy.toml"), before);
    pair.site.run(MODBUS_S, "revoke hmi").expect(1, "NOT IN FORCE");
}

#[test]
fn a_locked_folder_stops_a_grant_but_not_a_revocation() {
    let pair = Pair::start(VISIT);
    let (before, lock) = (pair.site.read("policy.toml"), std::fs::File::open(pair.site.path(".")).unwrap());
    lock.lock().unwrap();
    let both = format!("'{MODBUS_S}' grant hmi service --for 2h & '{MODBUS_S}' revoke hmi; ! wait $!");
    let said = pair.site.shell(&both).expect(0, "is revoked").err;
    assert!(said.contains("run this again when it has finished"), "{said}");
    assert_eq!(pair.site.read("policy.toml").replace("revoked = true\n", "").trim(), before.trim());
}

#[test]
fn a_role_that_revoke_cannot_find_in_the_text_is_not_called_revoked() {
    let pair = Pair::start(VISIT);
    let roles = policy(ROLES).replace("[\"operator\"]", "[\"operator\", 0x10]");
    pair.site.write("policy.toml", roles + "\n[role.16]\nlevel = 16");
    pair.site.run(MODBUS_S, "revoke hmi 16").expect(2, "cannot be edited");
}

#[test]
fn edits_keep_comments_layout_and_line_ends() {
    let mut pair = Pair::start(VISIT);
    pair.server.stop();
    let layouts = ["\"operator\" # why", "[\n  \"operator\", # why\n]", "[ \"operator\" ]  # why"];
    for (roles, line_end) in layouts.into_iter().zip(["\n", "\r\n", "\n"]) {
        let text = format!("# Head\n\n{}# Foot\n", policy(ROLES).replace("[\"operator\"]", roles))
            .replace('\n', line_end);
        pair.site.write("policy.toml", &text);
        let mut command = std::process::Command::new(MODBUS_S);
        command
            .args("grant hmi service --until 2101-01-01T01:00:00+01:00 --reason".split(' '))
            .arg("\" }]\n[x] \\ é");
        pair.site.run_command(&mut command).expect(0, "No gateway here runs");
        pair.site
            .run(MODBUS_S, "policy show policy.toml")
            .expect(0, "until 2101-01-01T00:00:00Z (\" }]\\n[x] \\ é)");
        pair.site.run(MODBUS_S, "revoke hmi service").ok();
        let words = |text: &str| text.replace([' ', '[', ']'], "");
        assert_eq!(words(&pair.site.read("policy.toml")), words(&text));
    }
}
