//! A dead server gateway is replaced from a backup.

use crate::audit::verify;
use crate::support::*;

const AUDITED: Setup<'static> =
    Setup { server: "audit = \"audit.jsonl\"", route: "level = \"any\"", ..PLAIN };
const SETTINGS: &str = "server.toml policy.toml *.pub *.csv .modbus-s-history";
const LOG: &str = "audit.jsonl audit.jsonl.head";

fn tool(pair: &Pair, arguments: &str) -> Ran {
    pair.site.run(MODBUS_S, arguments)
}

/// Copies files as a backup does. The log has every record so far.
fn back_up(pair: &Pair, archive: &str, files: &str) {
    wait_until("the log's end", || {
        let last = pair.site.read("audit.jsonl").lines().count();
        pair.server.count(json!({"event": "checkpoint", "seq": last})) > 0
    });
    pair.site.shell(&format!("tar --ignore-failed-read -cf {archive} {files}")).ok();
}

/// Kills the server, and leaves nothing of it but the archives, its key, and its events as `witness`.
fn replace_host(pair: &mut Pair, archives: &str) {
    back_up(pair, "whole.tar", LOG);
    pair.server.kill();
    pair.site.shell(&format!("mv server.jsonl witness; rm -rf {SETTINGS} {LOG}")).ok();
    pair.site.shell(&format!("for archive in {archives}; do tar -xf $archive; done")).ok();
}

fn start_server(pair: &mut Pair) {
    pair.server = Daemon::start(&pair.site, SERVER_GW, "server");
    tool(pair, "reload client.toml").ok();
}

/// Expects that the client is shut out, and that none of its commands has reached the PLC since `before`.
#[track_caller]
fn expect_shut_out(pair: &mut Pair, before: &[Vec<u8>]) {
    start_server(pair);
    pair.server.expect(json!({"event": "alert", "stage": "handshake"}));
    assert_eq!(pair.hmi().ask(&write(9, 9)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    assert_eq!(pair.plc.commands(), before);
}

fn command(pair: &Pair, value: u16) {
    let mut hmi = pair.hmi();
    hmi.await_service();
    assert_eq!(hmi.ask(&write(1, value)), write(1, value));
    wait_until("the outcome", || {
        pair.site.read("audit.jsonl").lines().last().unwrap().contains("\"outcome\"")
    });
}

#[test]
fn the_logs_last_policy_comes_back_with_its_maps_and_keys() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "backup.tar", SETTINGS);
    pair.site.write("sheet.txt", "name,address,type,min,max\ndose,40002,u16,0,4\n");
    for change in
        ["points import sheet.txt --device tank", "add client vendor --role operator --type ed25519"]
    {
        tool(&pair, change).ok();
    }
    command(&pair, 1);
    let files = ["policy.toml", "tank.csv", "vendor.pub"];
    let last = files.map(|name| pair.site.read(name));
    tool(&pair, "recover").expect(2, "stop it first");
    replace_host(&mut pair, "backup.tar whole.tar");
    tool(&pair, "recover").expect(1, "client vendor: + let in").expect(1, "Nothing was changed");
    assert!(!pair.site.path("tank.csv").exists());
    tool(&pair, "recover --yes --witness witness").expect(0, "The audit log goes on after record");
    assert_eq!(files.map(|name| pair.site.read(name)), last);
    start_server(&mut pair);
    command(&pair, 2);
    assert_eq!(pair.hmi().ask(&write(1, 5)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert_eq!(pair.plc.commands(), [write(1, 1), write(1, 2)]);
    pair.server.stop();
    verify(&pair.site, "audit.jsonl --witness witness --witness server.jsonl")
        .expect(0, "2 request(s) are exactly");
}

#[test]
fn a_client_that_was_revoked_since_the_backup_stays_out() {
    // The log tells the whole policy. A witness tells only which keys were let in.
    for (archives, flags, status) in
        [("whole.tar", "", 0), ("", "--witness witness", 1), ("old.tar", "--witness witness", 1)]
    {
        let mut pair = Pair::start(AUDITED);
        tool(&pair, "add role guest").ok();
        back_up(&pair, "backup.tar", SETTINGS);
        back_up(&pair, "old.tar", LOG);
        tool(&pair, "revoke hmi").ok();
        tool(&pair, "remove role guest").ok();
        replace_host(&mut pair, &format!("backup.tar {archives}"));
        tool(&pair, &format!("recover --yes {flags}")).expect(status, "client hmi: - shut out");
        expect_shut_out(&mut pair, &[]);
    }
}

#[test]
fn a_key_that_was_replaced_in_its_file_stays_out() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "backup.tar", SETTINGS);
    pair.site.key("next");
    pair.site.rename("next.pub", "hmi.pub");
    pair.server.reload();
    replace_host(&mut pair, "backup.tar whole.tar");
    tool(&pair, "recover --yes").expect(0, "client hmi: - shut out");
    expect_shut_out(&mut pair, &[]);
}

#[test]
fn a_stale_copy_of_the_log_is_set_aside_and_the_new_file_agrees_with_the_witness() {
    let mut pair = Pair::start(AUDITED);
    command(&pair, 1);
    back_up(&pair, "backup.tar", &format!("{SETTINGS} {LOG}"));
    command(&pair, 2);
    replace_host(&mut pair, "backup.tar");
    tool(&pair, "recover --yes --witness witness").expect(0, "LACKS records 6 to 7");
    start_server(&mut pair);
    command(&pair, 3);
    pair.server.stop();
    verify(&pair.site, "audit.jsonl --witness witness --witness server.jsonl")
        .expect(0, "starts at record 8");
    pair.site.shell(&format!("{MODBUS_S} audit verify before-*/audit.jsonl --server-key plant.pub")).ok();
}

#[test]
fn a_copy_of_the_log_that_is_older_than_the_backup_brings_nobody_back() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "old.tar", LOG);
    tool(&pair, "revoke hmi").ok();
    back_up(&pair, "backup.tar", SETTINGS);
    replace_host(&mut pair, "backup.tar old.tar");
    tool(&pair, "recover --yes").expect(0, "last heard at");
    // Without the history, nothing tells which is the later.
    pair.site.shell("rm -r .modbus-s-history").ok();
    tool(&pair, "recover --yes").expect(2, "which the backup has revoked");
    expect_shut_out(&mut pair, &[]);
}

#[test]
fn without_a_log_or_a_witness_it_says_who_is_let_in() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "backup.tar", SETTINGS);
    replace_host(&mut pair, "backup.tar");
    tool(&pair, "recover").expect(0, "revoked since is LET IN again").expect(0, "    hmi: operator\n");
    tool(&pair, "recover --witness client.jsonl").expect(2, "no `start`, `reload` or `checkpoint` event");
}

#[test]
fn a_backup_that_was_simply_started_is_noticed_by_the_client_and_can_still_be_recovered() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "backup.tar", SETTINGS);
    for change in ["add role guest", "undo --yes", "revoke hmi operator"] {
        tool(&pair, change).ok();
    }
    wait_until("the news", || pair.status("client")["routes"][0]["level_held"] == false);
    assert_eq!(pair.client.count(json!({"code": "old_policy"})), 0);
    replace_host(&mut pair, "backup.tar whole.tar");
    start_server(&mut pair);
    pair.client.expect(json!({"event": "warning", "code": "old_policy"}));
    pair.server.stop();
    // That start may as well have been a return to the backup's policy on purpose.
    tool(&pair, "recover --yes").expect(2, "may be the later of the two");
    pair.site.shell(&format!("echo y | {MODBUS_S} recover")).expect(0, "    hmi: no role\n");
}

#[test]
fn a_log_that_was_edited_brings_no_policy_back() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..AUDITED });
    back_up(&pair, "backup.tar", SETTINGS);
    replace_host(&mut pair, "backup.tar whole.tar");
    pair.site.edit("audit.jsonl", "read", "all");
    tool(&pair, "recover --yes").expect(2, "does not verify");
    assert_eq!(pair.site.read("policy.toml"), policy(READ_ONLY));
}

#[test]
fn a_revocation_is_found_in_a_log_that_was_rotated_after_the_gateway_died() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "backup.tar", SETTINGS);
    tool(&pair, "revoke hmi").ok();
    replace_host(&mut pair, "backup.tar whole.tar");
    pair.site.rename("audit.jsonl", "audit.jsonl.1");
    tool(&pair, "recover --yes").expect(0, "client hmi: - shut out");
    expect_shut_out(&mut pair, &[]);
}

#[test]
fn a_witness_that_goes_on_under_another_key_is_warned_of() {
    let mut pair = Pair::start(AUDITED);
    back_up(&pair, "backup.tar", SETTINGS);
    pair.site.key("next");
    tool(&pair, "set key next.key").ok();
    replace_host(&mut pair, "backup.tar");
    tool(&pair, "recover --yes --witness witness").expect(0, "this backup is outdated");
}

#[test]
fn a_revocation_is_found_though_the_history_holds_the_same_policy_and_a_later_command() {
    for (backup, first) in [("reinstated.tar", "set device.tank.timeout 2s"), ("revoked.tar", "recover")] {
        let mut pair = Pair::start(AUDITED);
        tool(&pair, "revoke hmi").ok();
        back_up(&pair, "revoked.tar", SETTINGS);
        tool(&pair, "reinstate hmi").ok();
        back_up(&pair, "reinstated.tar", SETTINGS);
        back_up(&pair, "old.tar", LOG);
        tool(&pair, "revoke hmi").ok();
        replace_host(&mut pair, &format!("{backup} old.tar"));
        pair.site.shell(&format!("echo y | {MODBUS_S} {first}")).ok();
        pair.site
            .shell(&format!("echo y | {MODBUS_S} recover --witness witness"))
            .expect(0, "client hmi: - shut out");
        expect_shut_out(&mut pair, &[]);
    }
}

#[test]
fn what_was_taken_away_by_a_signal_just_before_the_backup_does_not_come_back_unasked() {
    for (taken, cause) in
        [("[\"operator\"]\nrevoked = true", "the backup has revoked"), ("[]", "may be the later")]
    {
        let mut pair = Pair::start(AUDITED);
        let wide = pair.site.read("policy.toml");
        let narrow = wide.replace("[\"operator\"]", taken);
        for text in [&narrow, &wide] {
            pair.site.write("policy.toml", text);
            tool(&pair, "reload").ok();
        }
        back_up(&pair, "old.tar", LOG);
        pair.site.write("policy.toml", &narrow);
        pair.server.reload();
        back_up(&pair, "backup.tar", SETTINGS);
        replace_host(&mut pair, "backup.tar old.tar");
        tool(&pair, "recover --yes").expect(2, cause);
        assert_eq!(pair.site.read("policy.toml"), narrow);
    }
}
