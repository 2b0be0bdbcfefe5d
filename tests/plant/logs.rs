//! Logs never stall traffic, lose no kind of alert, and hold no secret.

use std::io::Read;
use std::net::{TcpListener, UdpSocket};
use std::process::{Command, Stdio};

use crate::support::*;

#[test]
fn a_flood_is_folded_into_counts_and_hides_nothing() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    let mut hmi = pair.hmi();
    (0..1000).for_each(|address| {
        assert_eq!(hmi.ask(&write(address, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION))
    });
    hmi.ask(&[3]);
    pair.server.stop();
    assert_eq!(pair.server.count(json!({"code": "function"})), 1000);
    assert_eq!(pair.server.count(json!({"code": "malformed"})), 1);
    assert!(pair.server.events().len() < 400);
}

#[test]
fn a_blocked_standard_error_a_blocked_log_and_a_dead_collector_stall_nothing() {
    let mut pair = Pair::start(Setup { role: "mode = \"monitor\"", ..PLAIN });
    pair.server.kill();
    let deaf = TcpListener::bind(pair.site.port()).unwrap();
    pair.site.edit(
        "server.toml",
        "events",
        &format!("syslog = \"tcp://{}\"\nevents", deaf.local_addr().unwrap()),
    );
    pair.site.shell("rm server.jsonl; mkfifo server.jsonl").ok();
    let mut command = Command::new(SERVER_GW);
    pair.server = Daemon::spawn_as_is(
        &pair.site,
        "none",
        command.args(["--config", "server.toml"]).stderr(Stdio::piped()),
    );
    let mut hmi = pair.hmi();
    hmi.await_service();
    // Monitor mode keeps every different request, which is several pipes full.
    (0..1500).for_each(|address| assert_eq!(hmi.ask(&write(address, 1)), write(address, 1)));
    let mut stderr = pair.server.child.stderr.take().unwrap();
    pair.server.stop();
    let mut text = String::new();
    stderr.read_to_string(&mut text).unwrap();
    assert!(text.lines().count() < 1500, "standard error was never blocked");
}

#[test]
fn a_full_disk_is_reported_and_its_events_are_kept() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    pair.site.edit("server.toml", "server.jsonl", "/dev/full");
    pair.server.signal(Signal::HUP);
    wait_until("the warning", || pair.server.log().contains("cannot write to `events`: No space left"));
    assert_eq!(
        [pair.hmi().ask(&write(10, 1)), pair.hmi().ask(&read(1))],
        [exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), value(1)]
    );
    pair.site.edit("server.toml", "/dev/full", "server.jsonl");
    pair.server.signal(Signal::HUP);
    assert_eq!(pair.server.next_alert()["code"], "function");
}

#[test]
fn sighup_reopens_a_rotated_log_even_if_the_reload_fails() {
    let mut pair = Pair::start(PLAIN);
    pair.site.rename("server.jsonl", "server.jsonl.1");
    pair.site.write("policy.toml", "broken");
    pair.server.signal(Signal::HUP);
    pair.server.forget_events();
    pair.server.expect(json!({"event": "reload_failed"}));
}

#[test]
fn foreign_text_stays_on_its_line_and_no_log_holds_a_key() {
    let mut pair = Pair::start(PLAIN);
    let key = pair.site.read("plant.key");
    for policy in ["\"\\nALERT forged\\u001b[2J\" = 1", &key] {
        pair.site.write("policy.toml", policy);
        pair.server.signal(Signal::HUP);
        pair.server.expect(json!({"event": "reload_failed"}));
    }
    pair.server.stop();
    let logs = pair.server.log() + &pair.site.read("server.jsonl");
    assert!(logs.contains("forged") && !logs.contains('\x1b') && !logs.contains("\nALERT"), "{logs}");
    assert!(!logs.contains(&key.lines().nth(1).unwrap()[24..48]));
}

#[test]
fn syslog_messages_follow_rfc_5424() {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    let server = format!("syslog = \"udp://{}\"", collector.local_addr().unwrap());
    let pair = Pair::start(Setup { server: &server, role: READ_ONLY, ..PLAIN });
    pair.hmi().ask(&write(10, 1));
    let message = wait_for("the alert", || {
        let mut buffer = [0; 4096];
        let length = collector.recv(&mut buffer).unwrap();
        String::from_utf8(buffer[..length].to_vec()).ok().filter(|message| message.contains(" alert "))
    });
    let fields: Vec<&str> = message.splitn(8, ' ').collect();
    assert_eq!([fields[0], fields[3], fields[5], fields[6]], ["<28>1", "server-gw", "alert", "-"]);
    assert!(matches(&serde_json::from_str(fields[7]).unwrap(), &json!({"time": fields[1], "stage": "fine"})));
}

#[test]
fn systemd_is_told_of_readiness_liveness_reload_and_stop() {
    let mut pair = Pair::start(PLAIN);
    pair.server.kill();
    let manager = std::os::unix::net::UnixDatagram::bind(pair.site.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let script = format!("WATCHDOG_PID=$$ WATCHDOG_USEC=300000 exec {SERVER_GW} --config server.toml");
    let server = Daemon::spawn(
        &pair.site,
        "server",
        Command::new("sh").args(["-c", &script]).env("NOTIFY_SOCKET", pair.site.path("notify")),
    );
    for (signal, word) in [
        (None, "READY=1"),
        (None, "WATCHDOG=1"),
        (Some(Signal::HUP), "RELOADING=1"),
        (None, "READY=1"),
        (Some(Signal::TERM), "STOPPING=1"),
    ] {
        signal.into_iter().for_each(|signal| server.signal(signal));
        wait_until(word, || {
            let mut buffer = [0; 256];
            manager.recv(&mut buffer).unwrap();
            buffer.starts_with(word.as_bytes())
        });
    }
}

#[test]
fn an_abstract_notify_socket_is_told_too() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};
    let mut pair = Pair::start(PLAIN);
    pair.server.kill();
    let name = format!("notify-{}", pair.site.ip);
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Command::new(SERVER_GW);
    command.args(["--config", "server.toml"]).env("NOTIFY_SOCKET", format!("@{name}"));
    let (_server, mut buffer) = (Daemon::spawn(&pair.site, "server", &mut command), [0; 7]);
    manager.recv(&mut buffer).unwrap();
    assert_eq!(&buffer, b"READY=1");
}
