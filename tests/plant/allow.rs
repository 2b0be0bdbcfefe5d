//! `refusals` and `allow`.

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
    let too_high = bytes("10 000a 0001 02 0009");
    refuse(&pair, &too_high, "function 16");
    // The rule goes into the role that has the limit, and not into the one that refused.
    tool(&pair, "allow last --yes").ok();
    assert_eq!(pair.hmi().ask(&too_high), exception(16, ILLEGAL_FUNCTION));
    assert_eq!(pair.hmi().ask(&write(12, 1)), write(12, 1));
    assert_eq!(pair.plc.pdus(), [write(12, 1)]);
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
fn allow_lifts_no_key_switch_no_cap_and_no_rule_for_one_bit() {
    let guards = [
        (
            "functions = 6, addresses = 11 }]\nonly_if = [{ point = \"tank/remote\", is = 1 }]",
            "only if tank/remote",
        ),
        ("functions = 6, addresses = 11 }]\nwrite_rate = \"1/h\"", "only 1 in 1h"),
        ("functions = \"write\", points = \"tank/fan\" }]", "only some bits of holding:11"),
    ];
    for (guard, words) in guards {
        let site = Site::new();
        site.write("tank.csv", "name,address,type\nremote,discrete:0,bool\nfan,holding:11.0,bool\n");
        let role = format!(
            "{READ_ONLY}\n[points]\ntank = \"tank.csv\"\n[role.service]\nlevel = 20\nallow = [{{ {guard}"
        );
        let pair = Pair::start_at(site, Setup { role: &role, route: ANY, ..PLAIN });
        tool(&pair, "grant hmi service --for 1h").ok();
        let block = bytes("10 000b 0002 04 fffe 0001");
        refuse(&pair, &block, "holding:11-12");
        tool(&pair, "allow last --yes").expect(2, words);
        assert_eq!(pair.hmi().ask(&block), exception(16, ILLEGAL_FUNCTION));
        assert_eq!(pair.plc.commands().len(), 0);
    }
}

#[test]
fn a_role_that_allow_makes_shares_every_count_with_its_original() {
    let caps = ["write_rate = \"1/h\"", "limit = [{ address = 10, type = \"u16\", write_rate = \"1/h\" }]"];
    for (cap, term) in caps.into_iter().flat_map(|cap| [(cap, ""), (cap, "--for 1h")]) {
        let role = format!(
            "allow = [{{ functions = 6, addresses = 10 }}]\n{cap}\n[client.other]\nkey = \"plant.pub\"\nroles = \"operator\""
        );
        let pair = Pair::start(Setup { role: &role, route: ANY, ..PLAIN });
        assert_eq!(pair.hmi().ask(&write(10, 1)), write(10, 1));
        let block = bytes("10 000a 0002 04 0001 0001");
        refuse(&pair, &block, "holding:10-11");
        tool(&pair, &format!("allow last --yes {term}")).expect(0, "gets a new role");
        assert_eq!(pair.hmi().ask(&block), exception(16, ILLEGAL_FUNCTION));
        pair.server.expect_ever(json!({"code": "rate"}));
        assert_eq!(pair.hmi().ask(&write(10, 2)), REFUSED);
        assert_eq!(pair.plc.commands(), [write(10, 1)]);
    }
}

#[test]
fn allow_puts_no_rule_in_a_role_that_the_route_does_not_act_in() {
    let role = format!("{READ_ONLY}\n[role.service]\nlevel = 50\n{READ_ONLY}");
    let pair = Pair::start(Setup { role: &role, route: "level = \"highest\"", ..PLAIN });
    tool(&pair, "grant hmi service --for 1h").ok();
    refuse(&pair, &write(1, 1), "holding:1");
    tool(&pair, "allow last --yes").expect(2, "no role that it holds for good");
}

#[test]
fn learning_in_monitor_mode_does_not_take_a_limit_away() {
    let role =
        format!("mode = \"monitor\"\n{LIMITED}\n[role.viewer]\nlevel = 40\nmode = \"monitor\"\n{READ_ONLY}");
    let mut pair = Pair::start(Setup { role: &role, route: ANY, ..PLAIN });
    tool(&pair, "grant hmi viewer --permanent").ok();
    assert_eq!(pair.hmi().ask(&write(10, 5)), write(10, 5));
    pair.server.expect(json!({"event": "alert", "code": "value", "level": 30}));
    pair.site.write("policy.toml", tool(&pair, "learn server.jsonl --keep policy.toml").ok());
    tool(&pair, "mode enforce").ok();
    assert_eq!(pair.hmi().ask(&write(10, 6)), REFUSED);
    assert_eq!(pair.plc.commands(), [write(10, 5)]);
}

#[test]
fn allow_leads_round_no_limit_by_another_role_or_another_unit() {
    for (unit, limit) in [(0, ""), (255, ""), (1, ""), (255, ", units = 1")] {
        // The routes act in the higher role by default, and that one has no limit.
        let role = format!(
            "allow = [{{ functions = 6, units = 1, addresses = 11 }}]\n\
             limit = [{{ address = 10, type = 'u16', max = 4{limit} }}]\n[role.viewer]\nlevel = 40\n{READ_ONLY}"
        );
        let mut pair = Pair::start(Setup { role: &role, route: ANY, ..PLAIN });
        pair.site.edit("policy.toml", "[\"operator\"]", "[\"operator\", \"viewer\"]");
        pair.server.reload();
        pair.hmi().ask_unit(unit, &write(10, 1));
        wait_until("the refusal", || tool(&pair, "refusals").out.contains("holding:10"));
        let status = tool(&pair, "allow last --yes").status;
        assert_eq!(status, if limit.is_empty() { 0 } else { 2 });
        assert_eq!(pair.hmi().ask_unit(unit, &write(10, 9000)), REFUSED);
        assert!(pair.plc.pdus().is_empty());
    }
}

#[test]
fn rights_for_a_time_do_not_copy_one_anothers_limits() {
    let pair = Pair::start(Setup { role: LIMITED, route: ANY, ..PLAIN });
    for address in 20..23 {
        refuse(&pair, &write(address, 1), &format!("holding:{address}"));
        tool(&pair, "allow last --yes --for 1h").ok();
    }
    assert_eq!(pair.site.read("policy.toml").matches("address = 11").count(), 4);
}

#[test]
fn allow_leads_round_no_limit_on_a_device_that_is_known_as_unit_255() {
    let role = "allow = [{ functions = 6, units = 255, addresses = 10 }]\n\
        limit = [{ address = 10, units = 255, type = 'u16', max = 4 }]";
    let pair = Pair::start(Setup { role, route: ANY, ..PLAIN });
    refuse(&pair, &write(10, 9000), "holding:10");
    for term in ["", "--for 1h"] {
        tool(&pair, &format!("allow last --yes {term}")).expect(2, "unit 1 may be another name");
    }
    assert_eq!((pair.hmi().ask(&write(10, 9000)), pair.plc.pdus().len()), (REFUSED.to_vec(), 0));
}

#[test]
fn allow_widens_no_other_route_than_the_one_that_asked() {
    let role = format!("{LIMITED}\n[role.viewer]\nlevel = 10\n{READ_ONLY}");
    let mut pair = Pair::start(Setup { role: &role, route: "level = 10", ..PLAIN });
    pair.site.edit("policy.toml", "[\"operator\"]", "[\"operator\", \"viewer\"]");
    pair.server.reload();
    let second = route(pair.site.port(), pair.link, "tank") + "level = 30\n";
    pair.site.write("client.toml", format!("{}\n{second}", pair.site.read("client.toml")));
    pair.client.reload();
    refuse(&pair, &write(11, 1), "holding:11");
    let before = pair.site.read("policy.toml");
    tool(&pair, "allow last --yes").expect(2, "never widens");
    assert_eq!(pair.site.read("policy.toml"), before);
}

#[test]
fn allow_leaves_the_role_that_new_clients_get_as_it_is() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, route: ANY, ..PLAIN });
    pair.site.write("policy.toml", pair.site.read("policy.toml").replace("operator", "viewer"));
    pair.server.reload();
    refuse(&pair, &write(1, 1), "holding:1");
    tool(&pair, "allow last --yes").expect(0, "gets a new role");
    tool(&pair, "remove rule viewer 2").expect(2, "say which");
}

#[test]
fn allow_leads_no_vendor_function_round_a_key_switch() {
    let site = Site::new();
    site.write("tank.csv", "name,address,type\nkey,holding:0,u16\n");
    let role = format!(
        "allow = [{{ functions = 6 }}]\nonly_if = [{{ point = 'tank/key', is = 1 }}]\n\
         [points]\ntank = 'tank.csv'\n[role.guest]\nlevel = 40\n{READ_ONLY}"
    );
    let mut pair = Pair::start_at(site, Setup { role: &role, route: ANY, ..PLAIN });
    pair.site.edit("policy.toml", "[\"operator\"]", "[\"operator\", \"guest\"]");
    pair.server.reload();
    refuse(&pair, &[0x41, 1], "function 65");
    tool(&pair, "allow last --yes").ok();
    assert_eq!(pair.hmi().ask(&[0x41, 1]), exception(0x41, ILLEGAL_FUNCTION));
    assert!(pair.plc.commands().is_empty());
}

#[test]
fn allow_leads_no_vendor_function_round_a_rule_for_one_bit() {
    let site = Site::new();
    site.write("tank.csv", "name,address,type\nlamp,holding:20.0,bool\n");
    let role = "allow = [{ functions = 'write', points = 'tank/lamp' }]\n[points]\ntank = 'tank.csv'";
    let pair = Pair::start_at(site, Setup { role, route: ANY, ..PLAIN });
    refuse(&pair, &[0x41, 1], "function 65");
    tool(&pair, "allow last --yes").expect(2, "only some bits");
    assert_eq!(pair.hmi().ask(&[0x41, 1]), exception(0x41, ILLEGAL_FUNCTION));
    assert!(pair.plc.pdus().is_empty());
}
