//! Rights that add up, and that change under a running link.

use crate::audit::records;
use crate::s7;
use crate::support::*;

const ANY: &str = "level = \"any\"";
const ROLES: &str = r#"allow = [{ functions = "read" }, { functions = [6, 16], addresses = 10 }]
limit = [{ address = 10, type = "u16", max = 4 }]
[role.narrow]
level = 50
allow = [{ functions = [6, 16], addresses = 11 }]
[role.wide]
level = 60
allow = [{ functions = "all" }]"#;

fn tool(pair: &Pair, arguments: &str) -> Ran {
    pair.site.run(MODBUS_S, arguments)
}

#[test]
fn a_request_passes_if_one_held_role_allows_the_whole_of_it() {
    let mut pair = Pair::start(Setup { role: ROLES, route: ANY, server: "audit = \"audit.jsonl\"", ..PLAIN });
    let printed = tool(&pair, "grant hmi narrow --for 1h").expect(0, "holding:11").out;
    assert!(!printed.contains("now denied"), "{printed}");
    let mut hmi = pair.hmi();
    for allowed in [write(10, 4), write(11, 9)] {
        assert_eq!(hmi.ask(&allowed), allowed);
    }
    assert_eq!(hmi.ask(&write(10, 5)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    pair.server.expect(json!({"event": "alert", "code": "value", "level": 30}));
    assert_eq!(hmi.ask(&bytes("10 000a 0002 04 0001 0001")), exception(16, ILLEGAL_FUNCTION));
    assert_eq!((pair.plc.pdus(), pair.links_opened()), (vec![write(10, 4), write(11, 9)], 1));
    pair.server.stop();
    let roles: Vec<_> =
        records(&pair.site, "request").into_iter().map(|record| record["role"].clone()).collect();
    assert_eq!(roles, ["operator", "narrow"]);
    crate::audit::verify(&pair.site, "audit.jsonl").expect(0, "");
    tool(&pair, "policy explain policy.toml --client hmi write holding:10 4")
        .expect(0, "ALLOWED by role operator");
}

#[test]
fn the_tools_judge_as_the_routes_act() {
    let pair = Pair::start(Setup { role: ROLES, route: "level = \"highest\"", ..PLAIN });
    pair.site.write("old.toml", pair.site.read("policy.toml"));
    tool(&pair, "grant hmi narrow --for 1h").expect(0, "- now denied: write register (6)");
    assert_eq!(pair.hmi().ask(&write(10, 4)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    tool(&pair, "policy explain policy.toml --client hmi write holding:10 4").expect(1, "DENIED");
    tool(&pair, "policy explain policy.toml --client hmi --level any write holding:10 4")
        .expect(0, "ALLOWED");
    tool(&pair, "policy diff old.toml policy.toml").expect(1, "now denied");
    tool(&pair, "policy show policy.toml").expect(0, "acts in role narrow alone");
    assert!(pair.plc.pdus().is_empty());
}

#[test]
fn grant_and_revoke_say_when_a_limit_goes_and_comes_back() {
    let pair = Pair::start(Setup { role: ROLES, route: ANY, ..PLAIN });
    tool(&pair, "grant hmi wide --for 1h")
        .expect(0, "more values of holding:10 (40011) as u16, now any and before 0 to 4");
    tool(&pair, "revoke hmi wide")
        .expect(0, "some values of holding:10 (40011) as u16, now 0 to 4 and before any");
}

#[test]
fn a_change_of_roles_costs_no_queued_read_and_no_device_connection() {
    for level in [ANY, "level = \"highest\""] {
        let route = format!("timeout = \"1min\"\npipelining = true\n{level}");
        let device = "timeout = \"1min\"\nconnection = \"per-hmi\"";
        let pair = Pair::start(Setup { role: ROLES, route: &route, device, ..PLAIN });
        let mut hmi = pair.hmi();
        assert_eq!(hmi.ask(&read(1)), value(1));
        tool(&pair, "grant hmi wide --for 1h").ok();
        wait_until("the new Level", || pair.status("client")["routes"][0]["level"] == 60);
        pair.plc.hold();
        for request in [read(2), write(20, 1), read(3)] {
            hmi.send(1, &request);
        }
        wait_until("the queue", || pair.status("server")["devices"][0]["queued"] == 2);
        tool(&pair, "revoke hmi wide").ok();
        pair.plc.request(1).answer();
        pair.plc.request(2).answer();
        let answers = [(); 3].map(|()| hmi.receive().1);
        assert_eq!(answers, [value(2), exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), value(3)]);
        assert_eq!(
            (pair.plc.pdus(), pair.plc.connections(), pair.links_opened()),
            (vec![read(1), read(2), read(3)], 1, 1)
        );
    }
}

#[test]
fn an_s7_session_outlives_a_grant_and_its_end() {
    let role = format!("{READ_ONLY}\n[role.service]\nlevel = 50\n{ALLOW_ALL}");
    let (mut pair, mut hmi) =
        s7::start(Setup { role: &role, route: "protocol = \"s7\"\nlevel = \"any\"", ..s7::S7 });
    let command = s7::write_job(s7::item(2, 1, 1, 0, 0), "0004 0008 01");
    tool(&pair, "grant hmi service --for 1h").ok();
    assert_eq!(hmi.exchange(&command), s7::reply_to(&command));
    tool(&pair, "grant hmi service --for 1s").ok();
    pair.server.expect(json!({"event": "access", "code": "expired"}));
    assert_ne!(hmi.exchange(&command), s7::reply_to(&command));
    let poll = s7::read_job(&[s7::item(4, 1, 1, 0, 0)]);
    assert_eq!(hmi.exchange(&poll), s7::reply_to(&poll));
    assert_eq!((pair.plc.requests().len(), pair.plc.connections()), (4, 1));
}

#[test]
fn the_client_learns_why_a_request_was_refused_unless_refusals_are_dropped() {
    let mut pair = Pair::start(Setup { role: ROLES, ..PLAIN });
    assert_eq!(pair.hmi().ask(&write(10, 5)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    pair.client
        .expect(json!({"code": "denied", "reason": "outside the limit of 0 to 4", "writes": ["holding:10"]}));
    assert_eq!(
        pair.status("client")["refusals"][0]["reason"],
        "5 for holding:10 (40011) is outside the limit of 0 to 4"
    );
    pair.site.edit("server.toml", "listen", "on_deny = \"drop\"\nlisten");
    pair.server.reload();
    let mut hmi = pair.hmi();
    hmi.send(1, &write(12, 1));
    assert_eq!(hmi.ask(&read(1)), value(1));
    assert_eq!(pair.status("client")["refusals"].as_array().unwrap().len(), 1);
    assert_eq!(pair.plc.pdus(), [read(1)]);
}
