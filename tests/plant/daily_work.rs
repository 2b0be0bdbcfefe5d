//! The days after the first: `remove`, `mode`, `set` and `reinstate`, and the auditor's questions.

use crate::support::*;

const REFUSED: [u8; 2] = [0x86, ILLEGAL_FUNCTION];

fn tool(pair: &Pair, arguments: &str) -> Ran {
    pair.site.run(MODBUS_S, arguments)
}

#[test]
fn mode_enforce_ends_monitor_mode_in_every_role() {
    let pair = Pair::start(Setup { role: &format!("mode = \"monitor\" # for now\n{READ_ONLY}"), ..PLAIN });
    tool(&pair, "mode enforce").expect(0, "enforced in every role");
    assert_eq!((pair.hmi().ask(&write(1, 1)), pair.plc.pdus().len()), (REFUSED.to_vec(), 0));
    assert!(pair.site.read("policy.toml").contains("# for now"));
}

#[test]
fn a_command_prints_only_the_warnings_that_it_brings_about() {
    let pair = Pair::start(PLAIN);
    assert!(tool(&pair, "add role first --functions 6").err.contains("no client holds role first"));
    let warnings = tool(&pair, "add role second --functions 6").err;
    assert!(warnings.contains("role second") && !warnings.contains("role first"), "{warnings}");
    assert!(tool(&pair, "reload").err.contains("role first"));
}

#[test]
fn set_changes_one_key_and_refuses_what_would_not_load() {
    let pair = Pair::start(Setup { device: "in_flight = 2 # tried", ..PLAIN });
    let before = pair.site.read("server.toml");
    for (arguments, words) in [
        ("sing writes", "unknown key"),
        ("device.tnak.gap 1s", "no table `tnak`"),
        ("device 1", "whole table"),
    ] {
        tool(&pair, &format!("set {arguments}")).expect(2, words);
    }
    tool(&pair, "set device.tank.in_flight 4").expect(0, "is in force");
    assert_eq!(pair.site.read("server.toml"), before.replace("2 # tried", "4 # tried"));
    tool(&pair, "set sign writes").expect(0, "writes signed");
    tool(&pair, "set sign --unset").expect(0, "all frames signed");
    tool(&pair, &format!("set console {} --config client.toml", pair.site.port()))
        .expect(0, "client.toml is in force");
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

#[test]
fn remove_rule_takes_out_one_rule_and_leaves_the_comments() {
    let role = "allow = [\n  # the dose\n  { functions = 6, addresses = [10] },\n  { functions = 6, addresses = [11] }, # the speed\n]";
    let pair = Pair::start(Setup { role, ..PLAIN });
    for arguments in ["operator", "operator 0", "operator 3"] {
        tool(&pair, &format!("remove rule {arguments}")).expect(2, "2  { functions = 6, addresses = [11] }");
    }
    tool(&pair, "remove rule operator 1").expect(0, "now denied: write register (6) at holding:10");
    let mut hmi = pair.hmi();
    hmi.ask(&write(10, 1));
    hmi.ask(&write(11, 1));
    assert_eq!(pair.plc.pdus(), [write(11, 1)]);
    assert!(
        pair.site
            .read("policy.toml")
            .contains("# the dose\n  { functions = 6, addresses = [11] }, # the speed")
    );
}

#[test]
fn a_refusal_blames_the_unit_only_if_the_role_has_the_function_elsewhere() {
    let pair =
        Pair::start(Setup { role: "allow = [{ functions = 6, units = [7] }, { functions = 4 }]", ..PLAIN });
    pair.hmi().ask(&write(10, 1));
    pair.hmi().ask(&read(10));
    wait_until("both alerts", || pair.server.count(json!({"stage": "fine"})) == 2);
    tool(&pair, "refusals")
        .expect(0, "(write register) on unit 1 of tank")
        .expect(0, "(read holding registers)\n");
    assert!(pair.plc.pdus().is_empty());
}

#[test]
fn a_grant_for_good_of_a_right_that_is_held_for_a_time_is_told_as_a_change() {
    let pair = Pair::start(Setup { role: READ_ONLY, route: "level = 'any'", ..PLAIN });
    tool(&pair, "add role dosing --functions 6").ok();
    tool(&pair, "grant hmi dosing --for 1h").ok();
    tool(&pair, "grant hmi dosing --for 2h").expect(0, "From then on");
    tool(&pair, "grant hmi dosing --permanent")
        .expect(0, "From then on")
        .expect(0, "now allowed: write register");
}

#[test]
fn no_log_is_written_into_a_sites_own_files() {
    let pair = Pair::start(PLAIN);
    for file in ["policy.toml", "server.toml", "plant.key", "hmi.pub"] {
        let before = pair.site.read(file);
        for log in ["events", "audit"] {
            tool(&pair, &format!("set {log} {file}")).expect(2, "is no log");
        }
        assert_eq!(pair.site.read(file), before);
    }
}

#[test]
fn an_edit_that_waits_stays_out_when_a_command_fails_and_is_told_when_one_succeeds() {
    let pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    pair.site.write("policy.toml", policy(ALLOW_ALL));
    tool(&pair, &format!("set console {}", pair.plc.address)).expect(1, "Nothing was changed");
    assert_eq!((pair.hmi().ask(&write(1, 1)), pair.plc.pdus().len()), (REFUSED.to_vec(), 0));
    tool(&pair, "set sign writes")
        .expect(0, "an earlier edit to the files of server.toml has come into force");
}

#[test]
fn remove_rule_takes_single_addresses_out_and_the_rule_with_the_last() {
    let pair = Pair::start(Setup { role: "allow = [{ functions = 6, addresses = [1, '3-6'] }]", ..PLAIN });
    tool(&pair, "remove rule operator 1 --address 2").expect(2, "no address 2");
    tool(&pair, "remove rule operator 1 --address 4").ok();
    assert!(pair.site.read("policy.toml").contains("addresses = [1, 3, \"5-6\"] }"));
    let mut hmi = pair.hmi();
    for address in 3..=5 {
        hmi.ask(&write(address, 1));
    }
    for address in [1, 3, 5, 6] {
        tool(&pair, &format!("remove rule operator 1 --address {address}")).ok();
    }
    assert_eq!(hmi.ask(&write(6, 1)), REFUSED);
    assert_eq!(pair.plc.pdus(), [write(3, 1), write(5, 1)]);
}

#[test]
fn reinstate_lets_only_a_revoked_client_in_again() {
    let pair = Pair::start(PLAIN);
    tool(&pair, "reinstate hmi").expect(2, "no revoked client hmi");
    tool(&pair, "revoke hmi").ok();
    tool(&pair, "reinstate hmi").expect(0, "Its roles: operator.");
    tool(&pair, "reload").ok();
    let mut hmi = pair.hmi();
    hmi.await_service();
    assert_eq!(hmi.ask(&write(1, 1)), write(1, 1));
}

#[test]
fn audit_show_says_what_a_question_by_name_cannot_find() {
    let mut pair = Pair::start(Setup { server: "audit = 'audit.jsonl'", ..PLAIN });
    pair.hmi().ask(&write(1, 1));
    pair.site.write("sheet.txt", "name,address,type\ndose,40002,u16\n");
    tool(&pair, "points import sheet.txt --device tank").ok();
    pair.server.stop();
    let show =
        |flags: &str| tool(&pair, &format!("audit show audit.jsonl --server-key plant.pub {flags}")).ok();
    assert!(show("--point tank/dose").contains("1 write(s) came while the device had no map"));
    assert!(show("--client hmj").contains("no key of a client hmj"));
    assert!(!show("--client hmi").contains("spelt"));
}

#[test]
fn what_is_taken_out_leaves_the_comments_around_it() {
    let site = Site::new();
    site.write("m.csv", "name,address,type\ndose,40002,u16\n");
    let role = "# one\n[[role.operator.allow]]\nfunctions = 5\n\n[[role.operator.allow]]\nfunctions = 6\n\
        addresses = [\n  # two\n  1,\n  2, # three\n  3,\n]\n\n[[role.operator.allow]]\nfunctions = 16\n\
        addresses = 1\nreferences = '40031'\n[points]\n# four\npump = 'm.csv'\n";
    let device = format!("# five\ngap = '1ms'\n[device.pump]\naddress = '{}'", site.port());
    let pair = Pair::start_at(site, Setup { role, device: &device, ..PLAIN });
    tool(&pair, "remove rule operator 3 --address 1").expect(2, "has `references`");
    for change in [
        "remove rule operator 2 --address 3",
        "remove rule operator 1",
        "remove device pump",
        "set device.tank.gap --unset",
    ] {
        tool(&pair, change).ok();
    }
    let files = pair.site.read("policy.toml") + &pair.site.read("server.toml");
    for comment in ["# one", "# two", "2, # three", "# four", "# five"] {
        assert!(files.contains(comment), "{comment}: {files}");
    }
    for gone in ["functions = 5", "3,", "pump", "gap"] {
        assert!(!files.contains(gone), "{gone}: {files}");
    }
}

#[test]
fn a_port_that_an_edit_by_hand_has_freed_goes_to_no_other_route() {
    for is_loaded in [false, true] {
        let mut pair = Pair::start(PLAIN);
        let freed = pair.site.port();
        let before = pair.site.read("client.toml");
        pair.site.write("client.toml", format!("{before}\n{}", route(freed, pair.link, "tank")));
        pair.client.reload();
        pair.site.write("client.toml", &before);
        if is_loaded {
            pair.client.reload();
        }
        tool(&pair, &format!("add status --port {}", freed.port())).expect(2, "or has had it");
    }
}

#[test]
fn a_role_in_dotted_keys_goes_without_the_comments_above_it() {
    let mut pair = Pair::start(PLAIN);
    let before = pair.site.read("policy.toml");
    pair.site.write(
        "policy.toml",
        format!(
            "# approved\nrole.a.level = 5\n# rules\nrole.a.allow = [\n  {{ functions = 3 }},\n]\n{before}"
        ),
    );
    pair.server.reload();
    tool(&pair, "remove role a").ok();
    assert_eq!(
        pair.site.read("policy.toml"),
        format!("# approved\n# rules\n{}", before.trim_start_matches('\n'))
    );
}
