//! The status page, the metrics and `modbus-s status`.

use std::io::Read;
use std::net::SocketAddr;
use std::process::Command;

use crate::support::*;

const TOKEN: &str = "0123456789abcdef0123";

fn request(console: SocketAddr, head: &str) -> String {
    let (mut visitor, mut response) = (Hmi::connect(console), String::new());
    visitor.send_raw(format!("{head}\r\n\r\n").as_bytes());
    drop(visitor.stream.read_to_string(&mut response));
    response
}

pub fn get(console: SocketAddr, path: &str) -> String {
    request(console, &format!("GET {path} HTTP/1.1\r\nHost: {console}"))
}

/// The server's console, then the client's.
fn watched(extra: &str) -> (Pair, [SocketAddr; 2]) {
    let site = Site::new();
    site.secret("token", TOKEN);
    let consoles = [site.port(), site.port()];
    let [server, client] = consoles.map(|console| format!("console = \"{console}\"\n{extra}"));
    let pair = Pair::start_at(site, Setup { server: &server, client: &client, role: READ_ONLY, ..PLAIN });
    [read(1), read(2), write(10, 1)].iter().for_each(|request| _ = pair.hmi().ask(request));
    (pair, consoles)
}

#[test]
fn metrics_count_every_request_once() {
    let (_pair, [server, client]) = watched("");
    for (console, line) in [
        (server, "modbuss_requests_total{verdict=\"forwarded\",stage=\"none\"} 2\n"),
        (server, "modbuss_requests_total{verdict=\"denied\",stage=\"fine\"} 1\n"),
        (server, "modbuss_alerts_total{stage=\"fine\"} 1\n"),
        (server, "modbuss_request_duration_seconds_count 2\n"),
        (server, "modbuss_device_up{device=\"tank\"} 1\n"),
        (server, "modbuss_links{name=\"hmi\",device=\"tank\"} 1\n"),
        (client, "modbuss_requests_total{verdict=\"denied\",stage=\"none\"} 1\n"),
    ] {
        wait_until(line, || get(console, "/metrics").contains(line));
    }
}

#[test]
fn health_and_the_exit_status_follow_devices_and_links() {
    let (mut pair, [server, client]) = watched("");
    assert!(get(server, "/healthz").starts_with("HTTP/1.1 200"));
    wait_until("the alert", || {
        pair.site.run(MODBUS_S, &format!("status {server}")).ok().contains("may not use function 6")
    });
    pair.plc.switch_off();
    wait_until("ill health", || get(server, "/healthz").starts_with("HTTP/1.1 503"));
    let status =
        pair.site.run(MODBUS_S, &format!("status {server} --json")).expect(1, "device tank is down").out;
    assert_eq!(serde_json::from_str::<Value>(&status).unwrap()["devices"][0]["up"], false);
    pair.server.kill();
    wait_until("ill health", || get(client, "/healthz").contains("has no link"));
    pair.site.run(MODBUS_S, &format!("status {server}")).expect(2, "is the gateway running");
}

#[test]
fn the_console_only_reads_and_checks_the_host_header() {
    let (_pair, [console, _]) = watched("");
    for (head, status) in [
        ("GET / HTTP/1.1\r\nHost: localhost:80", "200"),
        ("GET /status.json HTTP/1.1\r\nHost: rebound.example", "403|421"),
        ("GET /status.json HTTP/1.1\r\nHost: 127.0.0.1.example", "403|421"),
        ("POST / HTTP/1.1\r\nHost: localhost", "405"),
        ("GET /../plant.key HTTP/1.1\r\nHost: localhost", "404"),
        ("\x16\x03\x01", "400"),
    ] {
        let response = request(console, head);
        assert!(status.contains(&response[9..12]), "{head}: {response}");
    }
}

#[test]
fn a_token_is_demanded_on_every_route_and_never_shown() {
    let (pair, [console, _]) = watched("console_token = \"token\"");
    for path in ["/", "/metrics", "/healthz", "/status.json"] {
        let with = |token: &str| {
            request(
                console,
                &format!("GET {path} HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer {token}"),
            )
        };
        assert!(
            get(console, path).starts_with("HTTP/1.1 401") && with(&TOKEN[1..]).starts_with("HTTP/1.1 401")
        );
        assert!(with(TOKEN).starts_with("HTTP/1.1 200") && !with(TOKEN).contains(TOKEN));
    }
    pair.site.run(MODBUS_S, &format!("status {console}")).expect(2, "--token-file");
    pair.site.run(MODBUS_S, &format!("status {console} --token-file token")).ok();
    assert!(!pair.server.log().contains(TOKEN));
}

#[test]
fn idle_visitors_hold_up_neither_traffic_nor_others() {
    let (pair, [console, _]) = watched("");
    let _idle: Vec<Hmi> = (0..60).map(|_| Hmi::connect_from(66, console)).collect();
    assert_eq!(pair.hmi().ask(&read(1)), value(1));
    assert!(get(console, "/healthz").starts_with("HTTP/1.1 200"));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules_name_real_ones() {
    let (pair, consoles) = watched("");
    for console in consoles {
        pair.site.write("metrics", get(console, "/metrics").split_once("\r\n\r\n").unwrap().1);
        pair.site.shell("promtool check metrics < metrics").ok();
    }
    pair.site.write("rules.yml", std::fs::read(repository("deploy/prometheus/alerts.yml")).unwrap());
    pair.site.run("promtool", "check rules rules.yml").expect(0, "SUCCESS");
    let metrics = get(consoles[0], "/metrics");
    for name in pair.site.shell("grep -o 'modbuss_[a-z_]*' rules.yml").ok().lines() {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
}

/// With SCREENSHOTS set to a folder, it also leaves pictures there, as a phone and a desk have them.
fn page(pair: &Pair, console: SocketAddr, query: &str) -> String {
    let browse = |task: &[String]| {
        let (profile, mut browser) = (tempfile::tempdir().unwrap(), Command::new("chromium"));
        browser.args(
            "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
                .split(' '),
        );
        browser.args("--disable-component-update --disable-sync --virtual-time-budget=3000".split(' '));
        browser.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        browser.arg(format!("--user-data-dir={}", profile.path().display())).args(task);
        pair.site.run_command(browser.arg(format!("http://{console}/{query}"))).ok()
    };
    for folder in std::env::var("SCREENSHOTS").iter().filter(|_| query.starts_with('#')) {
        for size in ["390,1700", "1280,1000"] {
            browse(&[
                format!("--window-size={size}"),
                format!("--screenshot={folder}/{}-{size}.png", &query[1..]),
            ]);
        }
    }
    browse(&["--dump-dom".to_owned()])
}

#[test]
#[ignore = "needs chromium"]
fn both_pages_show_the_bad_states() {
    let (mut pair, [server, client]) = watched("");
    let lacking = route(pair.site.port(), pair.link, "tank") + "level = 99\n";
    pair.site.write("client.toml", pair.site.read("client.toml") + &lacking);
    pair.client.reload();
    let mut laptops = Vec::new();
    for name in ["laptop", "historian"] {
        let add = format!("add client {name} --type ed25519 --role operator --listen {}", pair.site.port());
        pair.site.run(MODBUS_S, &add).ok();
        let mut command = Command::new(CLIENT_GW);
        command.args(["--config", &format!("clients/{name}/client.toml")]);
        laptops.push(Daemon::spawn(&pair.site, name, &mut command).saying("link up"));
    }
    laptops.pop();
    for command in [
        "add role service --functions all",
        "grant hmi service --for 2h --reason <b>firmware</b>",
        "revoke laptop",
    ] {
        pair.site.run(MODBUS_S, command).ok();
    }
    let _hmi = pair.hmi();
    pair.plc.switch_off();
    wait_until("the repeats", || pair.server.count(json!({"code": "key"})) > 2);
    wait_until("the device", || get(client, "/healthz").contains("is down"));
    let [server, client] =
        [(server, "#server"), (client, "#client")].map(|(console, name)| page(&pair, console, name));
    for text in [
        "Needs attention: device tank is down",
        "gone since",
        "1 h 59 min",
        "&lt;b&gt;firmware",
        "Connection refused ×",
        "client laptop's",
    ] {
        assert!(server.contains(text), "{text}: {server}");
    }
    for text in
        ["device tank is down", "Level 99 not held", "write register (6) holding:10", "127.0.0.1</td>"]
    {
        assert!(client.contains(text), "{text}: {client}");
    }
}

#[test]
#[ignore = "needs chromium"]
fn the_page_shows_state_and_alarms_as_text_and_filters_them() {
    let (mut pair, [console, _]) = watched("");
    pair.site.write("policy.toml", "\"<img src=x id=injected>\" = 1");
    pair.server.signal(Signal::HUP);
    pair.server.expect(json!({"event": "reload_failed"}));
    let page = |query: &str| page(&pair, console, query);
    let all = page("");
    for text in [&pair.plc.address.to_string(), "may not use function 6", "&lt;img src=x id=injected&gt;"] {
        assert!(all.contains(text), "{text}: {all}");
    }
    assert!(!all.contains("<img"));
    for filtered in [page("?kind=whitelist"), page("?search=operator")] {
        assert!(filtered.contains("may not use function 6") && !filtered.contains("injected"));
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_sites_row_tells_of_its_device_and_a_cured_alarm_looks_cured() {
    let (mut pair, [server, client]) = watched("");
    pair.plc.switch_off();
    wait_until("the client to know", || pair.status("client")["devices"][0]["up"] == false);
    let sick = page(&pair, client, "#sick-site");
    for text in ["data-heading=\"Why\">device tank is down", "0 down, 1 in trouble, 0 up", "hmi, client-gw"] {
        assert!(sick.contains(text), "{text}: {sick}");
    }
    assert!(page(&pair, client, "?site=nowhere").contains("No site matches."));
    assert!(!page(&pair, server, "").contains("✓ cured"));
    pair.plc.switch_on();
    pair.hmi().await_service();
    assert!(page(&pair, server, "#cured").contains("Device down ✓ cured"));
}

#[test]
fn a_console_that_a_reload_removes_serves_nobody_any_more() {
    let (mut pair, [console, _]) = watched("");
    let mut lingering = Hmi::connect(console);
    lingering.send_raw(format!("GET /status.json HTTP/1.1\r\nHost: {console}\r\n").as_bytes());
    assert!(get(console, "/healthz").starts_with("HTTP/1.1 200"));
    pair.site.edit("server.toml", "console =", "# console =");
    pair.server.reload();
    lingering.send_raw(b"\r\n");
    assert_eq!(lingering.stream.read(&mut [0; 100]).unwrap_or(0), 0);
    wait_until("the port to close", || std::net::TcpStream::connect(console).is_err());
}

#[test]
fn a_console_moves_to_an_address_that_overlaps_its_old_one_and_back_if_the_reload_fails() {
    let (pair, [console, _]) = watched("");
    // This is the same address to the kernel, so the old listener is in the new one's way.
    let mapped = format!("[::ffff:{}]:{}", console.ip(), console.port());
    pair.site.edit("server.toml", &console.to_string(), &mapped);
    let taken = std::net::TcpListener::bind(pair.site.port()).unwrap();
    let taken_address = taken.local_addr().unwrap().to_string();
    pair.site.edit("server.toml", &pair.link.to_string(), &taken_address);
    pair.site.run(MODBUS_S, "reload server.toml").expect(1, "cannot listen");
    assert!(get(console, "/metrics").contains("200 OK"));
    pair.site.edit("server.toml", &taken_address, &pair.link.to_string());
    pair.site.run(MODBUS_S, "reload server.toml").ok();
    assert!(get(console, "/metrics").contains("200 OK"));
}
