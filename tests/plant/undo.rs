//! `history` and `undo`.

use crate::support::*;

const ANY: &str = "level = \"any\"";
const REFUSED: [u8; 2] = [0x86, ILLEGAL_FUNCTION];

fn tool(pair: &Pair, arguments: &str) -> Ran {
    pair.site.run(MODBUS_S, arguments)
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
fn undo_with_yes_gives_no_role_back_that_was_swapped_or_cut_short() {
    let role = format!(
        "{ALLOW_ALL}\n[role.viewer]\nlevel = 30\n{READ_ONLY}\n[role.service]\nlevel = 50\n{ALLOW_ALL}"
    );
    let mut pair = Pair::start(Setup { role: &role, route: ANY, ..PLAIN });
    pair.site.edit("policy.toml", "[\"operator\"]", "[\"viewer\"]");
    pair.server.reload();
    tool(&pair, "undo --yes").expect(2, "give client hmi role operator again");
    assert_eq!((pair.hmi().ask(&write(1, 1)), pair.plc.pdus().len()), (REFUSED.to_vec(), 0));
    for length in ["8h", "1h"] {
        tool(&pair, &format!("grant hmi service --for {length}")).ok();
    }
    tool(&pair, "undo --yes").expect(2, "give client hmi role service again");
}

#[test]
fn undo_with_yes_gives_certificates_no_role_back() {
    let site = Site::new();
    site.write("policy.toml", policy(&format!("{ALLOW_ALL}\n[role.viewer]\nlevel = 10\n{READ_ONLY}")));
    let tls = "[[tls]]\nlisten = \"127.0.0.1:802\"\ndevice = \"tank\"\ncert = \"c\"\nkey = \"k\"\nclient_ca = \"a\"";
    let rest =
        format!("[device.tank]\naddress = \"{}\"\n{tls}\nroles = [\"operator\", \"viewer\"]\n", site.port());
    site.write("server.toml", server_config("server", site.port(), &rest));
    site.run(MODBUS_S, "add role guest").ok();
    site.edit("server.toml", "\"operator\", ", "");
    site.run(MODBUS_S, "remove role guest").ok();
    site.run(MODBUS_S, "undo --yes").ok();
    site.run(MODBUS_S, "undo --yes").expect(2, "let certificates name role operator");
}

#[test]
fn undo_with_yes_gives_no_role_back_behind_a_wider_grant() {
    let role = format!(
        "{ALLOW_ALL}\n[role.viewer]\nlevel = 30\n{READ_ONLY}\n[role.service]\nlevel = 50\n{ALLOW_ALL}"
    );
    for until in ["2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z"] {
        let pair = Pair::start(Setup { role: &role, route: ANY, ..PLAIN });
        let grant = format!("[\"operator\", {{ role = 'service', until = {until} }}]");
        for (old, new) in [("[\"operator\"]", &*grant), ("[\"operator\"", "[\"viewer\"")] {
            pair.site.edit("policy.toml", old, new);
            tool(&pair, "reload").ok();
        }
        tool(&pair, "undo --yes").expect(2, "give client hmi role operator again");
    }
}

#[test]
fn undo_with_yes_trusts_no_retired_key_and_no_dropped_hmi_again() {
    let pair = Pair::start(Setup { route: "allow_from = ['127.0.0.1', '127.0.0.7']", ..PLAIN });
    pair.site.key("next");
    for (old, new) in [(", '127.0.0.7'", ""), ("plant.pub", "next.pub")] {
        tool(&pair, "reload").ok();
        pair.site.edit("client.toml", old, new);
        tool(&pair, "reload").ok();
        tool(&pair, "undo --yes").expect(2, &format!("bring {} back", old.trim_matches([',', ' ', '\''])));
    }
}

#[test]
fn undo_with_yes_goes_back_to_no_policy_that_names_other_keys_by_the_same_words() {
    let pair = Pair::start(PLAIN);
    pair.site.key("next");
    pair.site.shell("mkdir v2; cp policy.toml v2; cp next.pub v2/hmi.pub").ok();
    tool(&pair, "set policy v2/policy.toml").ok();
    tool(&pair, "undo --yes").expect(2, "let client hmi in again");
}

#[test]
fn undo_with_yes_lets_no_client_in_however_a_maps_path_is_spelt() {
    for is_absolute in [false, true] {
        let site = Site::new();
        site.write("m.csv", "name,address,type\ndose,40002,u16\n");
        let map = if is_absolute { site.path("m.csv").display().to_string() } else { "./m.csv".to_owned() };
        let config = site.path("server.toml");
        let pair =
            Pair::start_at(site, Setup { role: &format!("{ALLOW_ALL}\n[points]\ntank = '{map}'"), ..PLAIN });
        tool(&pair, &format!("revoke hmi --config {}", config.display())).ok();
        tool(&pair, &format!("undo --yes --config {}", config.display()))
            .expect(2, "let client hmi in again");
    }
}

#[test]
fn undo_with_yes_gives_a_revoked_client_no_role_back() {
    let pair = Pair::start(PLAIN);
    for change in ["revoke hmi", "revoke hmi operator"] {
        tool(&pair, change).ok();
    }
    tool(&pair, "undo --yes").expect(2, "give client hmi role operator again");
}

#[test]
fn undo_with_yes_takes_back_no_new_key_or_address_of_a_client_even_if_it_is_revoked() {
    for (key, deed) in
        [("\"next.pub\"", "let client hmi in again"), ("\"hmi.pub\"\nfrom = '127.0.0.9'", "in from anywhere")]
    {
        let pair = Pair::start(PLAIN);
        pair.site.key("next");
        tool(&pair, "revoke hmi").ok();
        pair.site.edit("policy.toml", "\"hmi.pub\"", key);
        tool(&pair, "reload").ok();
        tool(&pair, "undo --yes").expect(2, deed);
    }
}

#[test]
fn undo_overwrites_nothing_that_was_changed_while_its_question_was_open() {
    let pair = Pair::start(PLAIN);
    tool(&pair, "revoke hmi").ok();
    let answers =
        "until grep -qs 'Go on' asked; do sleep 0.05; done; echo '# mine' >> policy.toml; printf 'y\\ny\\n'";
    pair.site
        .shell(&format!("({answers}) | {MODBUS_S} undo > asked 2>&1 || grep -q 'changed meanwhile' asked"))
        .ok();
    let policy = pair.site.read("policy.toml");
    assert!(policy.contains("revoked = true") && policy.contains("# mine"), "{policy}");
}
