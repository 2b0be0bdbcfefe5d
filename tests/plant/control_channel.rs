//! `modbus-s reload`, and `status` without a console.

use crate::support::*;

#[test]
fn reload_returns_when_the_policy_is_in_force() {
    let pair = Pair::start(PLAIN);
    pair.site.write("policy.toml", policy(READ_ONLY));
    pair.site.run(MODBUS_S, "reload server.toml").expect(0, "is in force: listening on");
    assert_eq!(
        (pair.hmi().ask(&write(10, 1)), pair.plc.commands()),
        (exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), vec![])
    );
    pair.site.run(MODBUS_S, "reload").expect(0, "client.toml is in force");
    pair.site.run(MODBUS_S, "status --config client.toml").expect(0, "client-gw");
}

#[test]
fn reload_reports_what_only_the_gateway_can_know() {
    let mut pair = Pair::start(PLAIN);
    pair.site.edit("server.toml", &pair.link.to_string(), &pair.plc.address.to_string());
    pair.site.run(MODBUS_S, "reload --config server.toml").expect(1, "cannot listen on");
    pair.site.run(MODBUS_S, "status --config server.toml").expect(1, "the last reload failed");
    pair.site.write("policy.toml", "broken");
    pair.site.run(MODBUS_S, "reload").expect(1, "policy.toml:1");
    assert_eq!(pair.hmi().ask(&write(10, 1)), write(10, 1));
    pair.client.stop();
    pair.site.run(MODBUS_S, "reload client.toml").expect(2, "no gateway");
    pair.site.run(MODBUS_S, "status --config client.toml").expect(2, "no gateway");
}

#[test]
fn a_refused_revocation_shows_in_the_status() {
    let pair = Pair::start(PLAIN);
    pair.site.rename("plant.key", "mislaid.key");
    pair.site.run(MODBUS_S, "revoke hmi").expect(1, "NOT IN FORCE");
    pair.site.run(MODBUS_S, "status --config server.toml").expect(1, "the last reload failed");
}

#[test]
fn a_folders_server_that_cannot_be_asked_is_not_passed_over() {
    let mut pair = Pair::start(PLAIN);
    pair.server.stop();
    assert!(pair.site.run(MODBUS_S, "status --config .").err.contains("server.toml: no gateway"));
    pair.site.edit("server.toml", &pair.link.to_string(), &pair.plc.address.to_string());
    pair.site.run(MODBUS_S, "reload").expect(2, "cannot be asked");
    assert!(pair.site.run(MODBUS_S, "reload").out.contains("client.toml is in force"));
}

#[test]
#[ignore = "needs root"]
fn another_user_can_neither_reload_nor_look() {
    let pair = Pair::start(PLAIN);
    pair.site.write("policy.toml", policy(READ_ONLY));
    pair.site.shell(&format!("chmod 755 .; chown 65534 plant.key; cp '{MODBUS_S}' modbus-s")).ok();
    for command in ["reload server.toml", "status --config server.toml"] {
        pair.site
            .run("setpriv", &format!("--reuid 65534 --regid 65534 --clear-groups ./modbus-s {command}"))
            .expect(2, "only root and its own user");
    }
    assert_eq!(
        (pair.hmi().ask(&write(10, 1)), pair.server.count(json!({"event": "reload"}))),
        (write(10, 1), 0)
    );
}

#[test]
#[ignore = "needs root"]
fn a_stranger_who_takes_the_gateways_name_is_neither_believed_nor_in_the_way() {
    let mut pair = Pair::start(PLAIN);
    let folder = pair.site.folder.path().canonicalize().unwrap();
    let hash = <sha2::Sha256 as sha2::Digest>::digest(format!("{}/server.toml", folder.display()));
    let port = format!("ABSTRACT-LISTEN:modbus-s-{},fork", hex::encode(&hash[..16]));
    pair.site.write("answer", "{\"Ok\":[\"forged\"]}\n");
    pair.site.shell("chmod 755 .").ok();
    let mut command = std::process::Command::new("setpriv");
    command
        .args("--reuid 65534 --regid 65534 --clear-groups socat -d -d".split(' '))
        .args([&port, "EXEC:cat answer"]);
    let _stranger = Daemon::spawn(&pair.site, "stranger", &mut command).saying("listening");
    assert!(!pair.site.run(MODBUS_S, "reload server.toml").expect(0, "listening on").out.contains("forged"));
    pair.server.stop();
    pair.site.run(MODBUS_S, "reload server.toml").expect(2, "user 65534's");
}
