//! `modbus-s doctor` names the cause, the file and the cure of each everyday fault.

use crate::support::*;

/// Waits until `doctor` fails with all these words. The gateways may need a moment to meet the fault.
#[track_caller]
fn expect_fault(pair: &Pair, words: &[&str]) {
    wait_until(&format!("doctor to say {words:?}"), || {
        let ran = pair.site.run(MODBUS_S, "doctor");
        println!("{}{}", ran.out, ran.err);
        ran.status == 1 && words.iter().all(|word| ran.out.contains(word))
    });
}

#[test]
fn a_sound_site_is_well_and_gets_only_a_read() {
    let pair = Pair::start(PLAIN);
    pair.site.run(MODBUS_S, "doctor").expect(0, "to tank: unit 1 answers").expect(0, "All is well");
    assert_eq!(pair.plc.pdus(), [read(0)]);
    pair.site.edit("policy.toml", "level = 30", "level = 31");
    expect_fault(&pair, &["runs with other files", "modbus-s reload"]);
}

#[test]
fn a_wrong_key_and_a_wrong_device_name_are_named() {
    let mut pair = Pair::start(PLAIN);
    pair.site.edit("client.toml", "plant.pub", "hmi.pub");
    pair.client.reload();
    expect_fault(&pair, &["`server_key` in client.toml names the wrong key"]);
    pair.site.edit("client.toml", "hmi.pub", "plant.pub");
    pair.site.edit("client.toml", "tank", "tnak");
    pair.client.reload();
    expect_fault(&pair, &["there is no device tnak", "give `device` in client.toml"]);
}

#[test]
fn a_wrong_unit_a_dead_plc_and_a_closed_port_are_told_apart() {
    let mut pair = Pair::start(Setup { device: "timeout = \"200ms\"", ..PLAIN });
    pair.plc.behave(|asked| {
        if asked.unit() == 7 {
            asked.answer();
        }
    });
    expect_fault(&pair, &["unit 1 does not answer", "--unit N"]);
    wait_until("unit 7 to answer", || pair.site.run(MODBUS_S, "doctor --unit 7").status == 0);
    pair.plc.switch_off();
    expect_fault(&pair, &["the server cannot reach the PLC", "`address` under [device.tank]"]);
    pair.server.stop();
    expect_fault(&pair, &["is closed or out of reach", "`server` in client.toml"]);
}

#[test]
fn a_refused_read_an_expired_grant_and_a_revoked_client_are_named() {
    let mut pair = Pair::start(Setup { role: "allow = [{ functions = 4 }]", ..PLAIN });
    expect_fault(&pair, &["the server refuses a read", "may not use function 3"]);
    pair.site.edit(
        "policy.toml",
        "[\"operator\"]",
        "[{ role = \"operator\", until = 2020-01-01T00:00:00Z }]",
    );
    pair.server.reload();
    expect_fault(&pair, &["to client hmi in policy.toml has expired", "does not hold the role"]);
    pair.site.run(MODBUS_S, "revoke hmi").ok();
    expect_fault(&pair, &["client hmi is revoked", "policy has revoked this client"]);
    assert_eq!(pair.plc.pdus().len(), 0);
}

#[test]
fn a_clock_that_is_far_off_is_named() {
    let mut pair = Pair::start(PLAIN);
    pair.site.write("ahead", [0; 90]);
    pair.restart_server_with_false_clocks();
    expect_fault(&pair, &["s ahead of this host's", "NTP"]);
}

#[test]
fn a_route_that_shuts_this_host_out_is_no_fault() {
    let pair = Pair::start(Setup { route: "allow_from = ['127.0.0.9']", ..PLAIN });
    wait_until("the link", || pair.site.run(MODBUS_S, "doctor").status == 0);
    pair.site
        .run(MODBUS_S, "doctor")
        .expect(0, "add 127.0.0.1 to its `allow_from`")
        .expect(0, "could not be tested");
    assert!(pair.plc.pdus().is_empty());
}

#[test]
fn a_stopped_servers_host_is_not_blamed_for_another_hosts_files() {
    let site = Site::new();
    site.key("hmi");
    site.run(
        MODBUS_S,
        &format!("init plant --plc {} --client hmi.pub --type ed25519 --server {}", site.port(), site.port()),
    )
    .ok();
    site.run(MODBUS_S, "doctor --config plant").expect(1, "start it: server-gw").expect(1, "1 fault(s)");
}
