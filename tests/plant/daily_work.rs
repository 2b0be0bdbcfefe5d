//! The days after the first: `refusals` and `allow`, `remove`, `mode`, `history` and `undo`, and the auditor's questions.

use crate::support::*;

const ANY: &str = "level = \"any\"";
const LIMITED: &str = "allow = [{ functions = \"read\" }, { functions = 6, addresses = 10 }]\n\
    limit = [{ address = 10, type = \"u16\", max = 4 }, { address = 11, type = \"u16\", max = 4 }]";
const REFUSED: [u8; 2] = [0x86, ILLEGAL_FUNCTION];

fn tool(pair: &Pair, arguments: &str) -> Ran {
    pair.site.run(MODBUS_S, arguments)
}

/// Has a request refused, and waits until the event log tells of it.
fn refuse(pair: &Pair, request: &[u8], listed_as: &str) {
    assert_eq!(pair.hmi().ask(request), exception(request[0], ILLEGAL_FUNCTION));
    wait_until("the refusal", || tool(pair, "refusals --last 1").out.contains(listed_as));
}

#[test]
fn allow_asks_adds_exactly_that_request_and_never_widens_a_limit() {
    for term in ["", "--for 1h"] {
        let pair = Pair::start(Setup { role: LIMITED, route: ANY, ..PLAIN });
        refuse(&pair, &write(10, 5), "holding:10");
        tool(&pair, &format!("allow last --yes {term}")).expect(2, "never widens");
        refuse(&pair, &write(11, 1), "holding:11");
        tool(&pair, &format!("allow 2 {term}"))
            .expect(1, "+ now allowed: write register (6) at holding:11")
            .expect(1, "Nothing was changed");
        assert_eq!(pair.hmi().ask(&write(11, 1)), REFUSED);
        pair.site.shell(&format!("echo y | {MODBUS_S} allow 2 {term}")).expect(0, "has the rule for that");
        let mut hmi = pair.hmi();
        for (unit, request) in [(1, write(11, 5)), (1, write(12, 1)), (2, write(11, 1)), (1, write(11, 1))] {
            hmi.ask_unit(unit, &request);
        }
        assert_eq!(
            pair.plc.requests().iter().map(|asked| (asked.unit(), asked.pdu().to_vec())).collect::<Vec<_>>(),
            [(1, write(11, 1))]
        );
        refuse(&pair, &[0x41, 1], "function 65");
        tool(&pair, &format!("allow last --yes {term}")).expect(2, "round the device's limits");
    }
}

#[test]
fn allow_gives_other_clients_nothing_and_lifts_no_other_roles_limit() {
    let role = format!(
        "{LIMITED}\n[role.viewer]\nlevel = 40\n{READ_ONLY}\n[client.other]\nkey = \"plant.pub\"\nroles = \"operator\""
    );
    let pair = Pair::start(Setup { role: &role, route: ANY, ..PLAIN });
    refuse(&pair, &write(12, 1), "holding:12");
    tool(&pair, "allow last --yes").expect(0, "gets a new role, hmi-learned");
    tool(&pair, "allow last --yes").expect(2, "has a rule for that already");
    tool(&pair, "policy explain policy.toml --client other --level any --device tank write holding:12 1")
        .expect(1, "DENIED");
    tool(&pair, "grant hmi viewer --permanent").ok();
    refuse(&pair, &bytes("10 000a 0001 02 0009"), "function 16");
    tool(&pair, "allow last --yes").expect(2, "never widens");
    assert_eq!(pair.hmi().ask(&write(12, 1)), write(12, 1));
}

#[test]
fn allow_never_admits_what_failed_the_clients_identity() {
    let mut pair = Pair::start(PLAIN);
    pair.site.edit("policy.toml", "roles =", "from = \"10.0.0.1\"\nroles =");
    pair.server.reload();
    wait_until("a refusal", || {
        pair.hmi().ask(&write(1, 1));
        tool(&pair, "refusals").out.contains("source address")
    });
    tool(&pair, "allow last --yes").expect(2, "because of who sent it");
}

#[test]
fn undo_goes_back_change_by_change_and_lets_no_revoked_client_in_unasked() {
    let pair = Pair::start(Setup { role: READ_ONLY, route: ANY, ..PLAIN });
    tool(&pair, "undo --yes").expect(2, "no change to undo");
    tool(&pair, "mode monitor").expect(0, "MONITOR MODE");
    assert_eq!(pair.hmi().ask(&write(1, 1)), write(1, 1));
    pair.site.edit("server.toml", "[device.tank]", "[device.tank]\nin_flight = 2");
    tool(&pair, "reload").ok();
    tool(&pair, "revoke hmi").ok();
    let history = tool(&pair, "history").ok();
    for line in [
        "modbus-s mode monitor",
        "+ now allowed: everything, in monitor mode",
        "modbus-s reload",
        "+ device.tank.in_flight = 2",
        "modbus-s revoke hmi",
    ] {
        assert!(history.contains(line), "{line}\n{history}");
    }
    tool(&pair, "undo --yes").expect(2, "would let client hmi in again");
    pair.site.shell(&format!("printf 'n\\ny\\n' | {MODBUS_S} undo")).expect(1, "Nothing was changed");
    assert!(pair.site.read("policy.toml").contains("revoked = true"));
    pair.site.shell(&format!("printf 'y\\ny\\n' | {MODBUS_S} undo")).expect(0, "It is undone");
    tool(&pair, "undo --yes").expect(0, "- device.tank.in_flight = 2");
    tool(&pair, "undo --yes").expect(0, "mode monitor");
    assert_eq!(pair.site.read("policy.toml"), policy(READ_ONLY));
    tool(&pair, "undo --yes").expect(2, "no change to undo");
    let mut hmi = pair.hmi();
    hmi.await_service();
    assert_eq!(hmi.ask(&write(1, 2)), REFUSED);
    assert_eq!(pair.plc.commands(), [write(1, 1)]);
}

#[test]
fn each_edit_that_a_signal_has_put_in_force_is_in_the_history_and_is_undone_by_itself() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    let roles = [10, 11].map(|address| format!("allow = [{{ functions = 6, addresses = {address} }}]"));
    for role in &roles {
        pair.set_role(role);
    }
    let history = tool(&pair, "history").ok();
    assert_eq!(history.matches("an edit by hand, put in force by a reload").count(), 2, "{history}");
    assert_eq!(tool(&pair, "history").ok(), history);
    tool(&pair, "undo --yes").ok();
    assert_eq!(pair.site.read("policy.toml"), policy(&roles[0]));
}

#[test]
fn a_reload_that_cannot_write_the_history_is_in_it_later() {
    let pair = Pair::start(PLAIN);
    pair.site.write(".modbus-s-history", "");
    for level in ["level = 31", "level = 32"] {
        pair.site.write("policy.toml", policy(ALLOW_ALL).replace("level = 30", level));
        tool(&pair, "reload server.toml").expect(0, "the gateway remembers this change");
    }
    pair.site.shell("rm .modbus-s-history").ok();
    assert_eq!(tool(&pair, "history").ok().matches("put in force by a reload").count(), 2);
}

#[test]
fn undo_with_yes_gives_no_role_back_and_discards_no_edit() {
    let pair = Pair::start(PLAIN);
    tool(&pair, "revoke hmi operator").ok();
    tool(&pair, "undo --yes").expect(2, "give client hmi role operator again");
    let edited = pair.site.read("policy.toml") + "[[[";
    pair.site.write("policy.toml", &edited);
    tool(&pair, "undo --yes").expect(2, "discard an edit by hand");
    assert_eq!(pair.site.read("policy.toml"), edited);
    pair.site.shell(&format!("printf 'y\\ny\\n' | {MODBUS_S} undo")).expect(0, "It is undone");
    assert_eq!((pair.hmi().ask(&write(1, 1)), pair.plc.pdus().len()), (REFUSED.to_vec(), 0));
}

#[test]
fn mode_enforce_ends_monitor_mode_in_every_role() {
    let pair = Pair::start(Setup { role: &format!("mode = \"monitor\" # for now\n{READ_ONLY}"), ..PLAIN });
    tool(&pair, "mode enforce").expect(0, "enforced in every role");
    assert_eq!((pair.hmi().ask(&write(1, 1)), pair.plc.pdus().len()), (REFUSED.to_vec(), 0));
    assert!(pair.site.read("policy.toml").contains("# for now"));
}

#[test]
fn remove_takes_out_what_add_has_put_in() {
    let mut pair = Pair::start(PLAIN);
    let files = || {
        ["server.toml", "client.toml", "policy.toml"].map(|name| pair.site.read(name).trim_end().to_owned())
    };
    let before = files();
    let additions = [
        format!("add device pump {}", pair.site.port()),
        "add role guest".into(),
        "add client vendor --role guest --type ed25519".into(),
    ];
    for command in additions {
        tool(&pair, &command).ok();
    }
    tool(&pair, "remove role guest").expect(2, "client vendor holds role guest");
    for command in ["remove client vendor", "remove role guest", "remove device pump"] {
        tool(&pair, command).expect(0, "is removed");
    }
    assert_eq!(files(), before);
    tool(&pair, "remove device tank").expect(2, "no route left");
    tool(&pair, "remove site north").expect(2, "no client gateway here has a site north");
    tool(&pair, "remove client hmi").ok();
    pair.server.expect(json!({"event": "alert", "code": "revoked"}));
}

#[test]
fn an_auditor_learns_who_could_do_what_and_when() {
    let mut pair = Pair::start(Setup { server: "audit = \"audit.jsonl\"", role: READ_ONLY, ..PLAIN });
    let first = pair.site.read("policy.toml");
    pair.server.expect(json!({"event": "checkpoint"}));
    let then = crate::audit::records(&pair.site, "policy")[0]["time"].as_str().unwrap().to_owned();
    tool(&pair, "add role dosing --functions 6 --area holding:10").ok();
    tool(&pair, "grant hmi dosing --for 1h --reason calibration").ok();
    pair.server.stop();
    let changes = tool(&pair, "audit changes audit.jsonl --server-key plant.pub").ok();
    for line in [
        "client hmi, role operator: on any device: may read",
        "+ now allowed: write register (6) at holding:10",
        "granted: client hmi, role dosing",
    ] {
        assert!(changes.contains(line), "{line}\n{changes}");
    }
    assert_eq!(tool(&pair, &format!("audit policy audit.jsonl --at {then}")).ok(), first);
    assert_eq!(tool(&pair, "audit policy audit.jsonl --at 2999-01-01").ok(), pair.site.read("policy.toml"));
    tool(&pair, "audit policy audit.jsonl --at 2001-01-01").expect(2, "no policy for that record or time");
}

#[test]
fn flags_of_init_turn_on_the_log_the_pages_and_monitor_mode() {
    let site = Site::new();
    let user = site.shell("id -u").ok();
    site.run(
        MODBUS_S,
        &format!("init . --plc {} --type ed25519 --audit --console --monitor --owner {user}", site.port()),
    )
    .ok();
    site.run(SERVER_GW, "--check --config server/server.toml").expect(0, "MONITOR MODE");
    assert!(site.read("server/server.toml").contains("\naudit = \"audit.jsonl\"\nconsole = "));
    assert!(site.read("client/client.toml").contains("\nconsole = "));
    site.run(MODBUS_S, "keygen k --type ed25519 --owner no-such-user")
        .expect(2, "cannot be given to no-such-user");
}
