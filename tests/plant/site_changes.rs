//! Commands that change a site: all files or none, and success only for what is in force.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const SERVER: &str = "server/server.toml";
const CLIENT: &str = "client/client.toml";
const POLICY: &str = "server/policy.toml";

fn start(site: &Site, program: &str, config: &str) -> Daemon {
    Daemon::spawn(site, &config.replace('/', "-"), Command::new(program).args(["--config", config]))
        .saying("started")
}

/// A site as `init` makes it, with a role that may write register 10.
fn init(site: &Site, folder: &str) -> (Plc, SocketAddr) {
    let (plc, route) = (Plc::start(site.port(), Framing::Mbap), SocketAddr::from((site.ip, 15020)));
    site.run(
        MODBUS_S,
        &format!(
            "init {folder} --server {} --listen {route} --type ed25519 --plc {}",
            site.port(),
            plc.address
        ),
    )
    .ok();
    site.run(MODBUS_S, &format!("add role writer --functions 6 --area holding:10 --config {folder}")).ok();
    (plc, route)
}

/// Every file of the site with its contents, but for the logs.
fn snapshot(site: &Site) -> String {
    site.shell("find . -type f ! -name '*.jsonl' ! -name '*.log' | sort | xargs sha256sum").ok()
}

/// Whether a write reaches the PLC. A link that is being replaced may cost an attempt.
fn may_write(route: SocketAddr, register: u16) -> bool {
    let mut answer = Vec::new();
    wait_until("a verdict", || {
        answer = Hmi::connect(route).ask(&write(register, 1));
        !matches!(answer[..], [_, PATH_UNAVAILABLE | TARGET_SILENT])
    });
    answer == write(register, 1)
}

#[test]
fn a_grant_after_a_plain_init_takes_effect_and_keeps_its_reason_as_typed() {
    let site = Site::new();
    let (_plc, route) = init(&site, ".");
    let _gateways = [start(&site, SERVER_GW, SERVER), start(&site, CLIENT_GW, CLIENT)];
    site.run(MODBUS_S, "grant control-room writer --for 1h --reason ซ่อมปั๊ม-मरम्मत").ok();
    wait_until("the grant", || may_write(route, 10));
    assert!(site.read(POLICY).contains("ซ่อมปั๊ม-मरम्मत"));
    site.run(MODBUS_S, &format!("policy show {POLICY}")).expect(0, "ซ่อมปั๊ม-मरम्मत");
}

#[test]
fn a_gateway_that_has_loaded_other_bytes_is_no_success() {
    let site = Site::new();
    init(&site, "plant");
    let mut command = Command::new("sh");
    command.args(["-c", &format!("cd plant && exec '{SERVER_GW}' --config {SERVER}")]);
    let _server = Daemon::spawn(&site, "server", &mut command).saying("started");
    site.shell("mv plant plant.old; cp -a plant.old plant").ok();
    let ran = site.run(MODBUS_S, "revoke control-room --config plant").expect(1, "has loaded other files");
    assert!(ran.out.trim_end().lines().last().unwrap().contains("NOT IN FORCE"), "{}", ran.out);
    assert!(site.read(&format!("plant/{POLICY}")).contains("revoked = true"));
    site.run(MODBUS_S, "reload plant/server/server.toml").expect(2, "has loaded other files");
}

#[test]
fn every_gateway_that_shares_the_policy_is_reloaded_and_the_last_line_says_where_none_runs() {
    let site = Site::new();
    init(&site, ".");
    let ran = site.run(MODBUS_S, "grant control-room writer --permanent").ok();
    assert!(ran.trim_end().lines().last().unwrap().contains("Nothing is in force yet"), "{ran}");
    let second = format!(
        "listen = \"{}\"\nkey = \"../server/plant.key\"\npolicy = \"../server/policy.toml\"\n",
        site.port()
    );
    site.shell("mkdir other").ok();
    site.write("other/b.toml", format!("{second}[device.plc]\naddress = \"{}\"", site.port()));
    site.shell(
        "cd server; mv policy.toml first.toml; cp first.toml second.toml; ln -s first.toml policy.toml",
    )
    .ok();
    let other = start(&site, SERVER_GW, "other/b.toml");
    site.run(MODBUS_S, "add role idle").expect(0, "Not all is in force yet");
    let gateways = [start(&site, SERVER_GW, SERVER), other];
    site.shell("ln -sfn second.toml server/policy.toml").ok();
    site.run(MODBUS_S, "revoke control-room").expect(0, "other/b.toml is in force");
    for gateway in gateways {
        gateway.saying("0 client(s)");
    }
}

#[test]
fn a_change_that_a_gateway_refuses_leaves_no_trace() {
    let site = Site::new();
    let (plc, route) = init(&site, ".");
    let _gateways = [start(&site, SERVER_GW, SERVER), start(&site, CLIENT_GW, CLIENT)];
    let before = snapshot(&site);
    let _taken = TcpListener::bind((route.ip(), route.port() + 1)).unwrap();
    site.run(MODBUS_S, &format!("add device pump {}", plc.address)).expect(1, "Nothing was changed");
    assert_eq!(snapshot(&site), before);
    assert!(!site.run(MODBUS_S, "status").out.contains("pump"));
}

#[test]
fn ctrl_c_takes_a_change_back() {
    let site = Site::new();
    init(&site, ".");
    let server = start(&site, SERVER_GW, SERVER);
    let before = snapshot(&site);
    server.pause();
    let mut command = Command::new(MODBUS_S);
    command.args(["add", "client", "vendor", "--type", "ed25519"]);
    let mut child = site.prepare(&mut command).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the change", || site.read(POLICY).contains("vendor"));
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    wait_until("the old policy", || !site.read(POLICY).contains("vendor"));
    server.signal(Signal::CONT);
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(snapshot(&site), before);
}

#[test]
fn a_new_route_leads_to_this_site_and_spares_the_consoles_port() {
    let site = Site::new();
    let (plc, _) = init(&site, ".");
    let ours = site.read(CLIENT);
    site.run(MODBUS_S, "keygen far --type ed25519 --dir client").ok();
    let (far, ip) = (site.port(), site.ip);
    let theirs = format!(
        "\n[[route]]\nlisten = \"{ip}:16000\"\nserver = \"{far}\"\nserver_key = \"far.pub\"\ndevice = \"pump\"\n"
    );
    site.write(CLIENT, format!("console = \"{ip}:15021\"\n{ours}{theirs}"));
    site.run(MODBUS_S, &format!("add device pump {}", plc.address)).expect(0, ":15022 to pump");
    let text = site.read(CLIENT);
    assert!(text.rsplit("[[route]]").next().unwrap().contains("plant.pub"), "{text}");
    site.run(MODBUS_S, &format!("add device fan --config {CLIENT}")).expect(2, "--server");
    site.run(MODBUS_S, &format!("add device fan --server {far} --config {CLIENT}"))
        .expect(0, ":16001 to fan");
}

#[test]
fn a_new_client_gets_the_keys_of_both_servers() {
    let site = Site::new();
    init(&site, ".");
    site.run(MODBUS_S, "keygen standby --type ed25519 --dir client").ok();
    site.edit(CLIENT, "server_key = \"plant.pub\"", "server_key = [\"standby.pub\", \"plant.pub\"]");
    site.run(MODBUS_S, "add client vendor --type ed25519").ok();
    assert_eq!(site.read("clients/vendor/plant-2.pub"), site.read("client/standby.pub"));
    assert!(site.read("clients/vendor/client.toml").contains("[\"plant.pub\", \"plant-2.pub\"]"));
}

#[test]
fn an_address_that_looks_like_a_reference_and_a_misspelt_limit_are_caught() {
    let site = Site::new();
    init(&site, ".");
    site.run(MODBUS_S, "add role a --functions 6 --area holding:40201-40202")
        .expect(0, "write --reference 40201-40202");
    site.run(MODBUS_S, "add role b --functions 6 --reference 40201-40202").expect(0, "200-201");
    site.write(
        POLICY,
        site.read(POLICY) + "limit = [{ devices = [\"PLC\"], address = 200, type = \"u16\", max = 9 }]\n",
    );
    site.run(SERVER_GW, &format!("--check --config {SERVER}")).expect(1, "the gateway's device is `plc`");
    site.run(MODBUS_S, &format!("policy check {POLICY}")).expect(2, "the gateway's device is `plc`");
}

#[test]
fn a_learned_policy_that_keeps_the_old_one_shuts_no_reader_out_and_widens_no_other_client() {
    let site = Site::new();
    let (_plc, route) = init(&site, ".");
    site.run(MODBUS_S, "add client historian --type ed25519").ok();
    site.write(POLICY, format!("mode = \"monitor\"\n{}# the last word\n", site.read(POLICY)));
    let mut gateways = [start(&site, SERVER_GW, SERVER), start(&site, CLIENT_GW, CLIENT)];
    assert!(may_write(route, 77));
    gateways[0].stop();
    let learned = site.run(MODBUS_S, &format!("learn server/server-events.jsonl --keep {POLICY}")).ok();
    assert!(learned.contains("# the last word"), "{learned}");
    site.write(POLICY, learned.replacen("mode = \"monitor\"\n", "", 1));
    for (client, request, status) in [
        ("control-room", "06004D0001", 0),
        ("control-room", "0300050001", 0),
        ("historian", "0300050001", 0),
        ("historian", "06004D0001", 1),
    ] {
        site.run(MODBUS_S, &format!("policy explain {POLICY} --client {client} {request}"))
            .expect(status, "Request");
    }
}

/// Ways to write a client's roles, with a comment in each place that can hold one.
const LAYOUTS: [&str; 5] = [
    "roles = \"viewer\" # c1\nrevoked = false # c2",
    "roles = [ # c1\n  \"viewer\", # c2\n  # c3\n  \"writer\" # c4\n] # c5",
    "roles = [\n  # c1\n  \"writer\", # c2\n  \"viewer\", # c3\n  # c4\n]\n# c5\nrevoked = false",
    "roles = [\"viewer\", \"writer\" # c1\n]",
    "roles = [\"writer\" # c1\n, \"viewer\"] # c2",
];

fn comments(site: &Site) -> BTreeSet<String> {
    let text = [POLICY, SERVER, CLIENT].map(|file| site.read(file)).join("\n");
    text.lines().filter_map(|line| Some(line[line.find("# ")?..].to_owned())).collect()
}

/// `SEQUENCES` sets how many are run.
#[test]
fn after_any_sequence_of_commands_and_kills_the_files_load_and_the_gateways_act_as_they_say() {
    let sequences = std::env::var("SEQUENCES").map_or(5, |count| count.parse().unwrap());
    for seed in 0..sequences {
        let random = &mut fastrand::Rng::with_seed(seed);
        let site = Site::new();
        let (plc, route) = init(&site, ".");
        site.edit(POLICY, "roles = [\"viewer\"]", LAYOUTS[seed as usize % LAYOUTS.len()]);
        let written = comments(&site);
        let _gateways = [start(&site, SERVER_GW, SERVER), start(&site, CLIENT_GW, CLIENT)];
        for step in 0..16 {
            let arguments = match random.u8(..8) {
                _ if step == 15 => "revoke control-room".to_owned(),
                0 | 1 => "grant control-room writer --for 1h --reason #1".to_owned(),
                2 => "grant control-room writer --permanent".to_owned(),
                3 | 4 => "revoke control-room writer".to_owned(),
                5 => format!("add device d{step} {}", plc.address),
                6 => format!("add client c{step} --type ed25519"),
                _ => format!("add role r{step} --functions 16"),
            };
            let context = format!("seed {seed}, step {step}: {arguments}");
            let mut command = Command::new(MODBUS_S);
            command.args(arguments.split(' '));
            let mut child =
                site.prepare(&mut command).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            if step < 15 && random.u8(..3) == 0 {
                std::thread::sleep(std::time::Duration::from_micros(random.u64(..60_000)));
                kill_process(Pid::from_child(&child), if random.bool() { Signal::KILL } else { Signal::INT })
                    .unwrap();
            }
            let has_succeeded = child.wait().unwrap().success();
            for (program, config) in [(SERVER_GW, SERVER), (CLIENT_GW, CLIENT)] {
                site.run(program, &format!("--check --config {config}")).expect(0, "is sound");
            }
            assert!(comments(&site).is_superset(&written), "{context}\n{}", site.read(POLICY));
            assert!(has_succeeded || step < 15, "{context}");
            if !has_succeeded {
                continue;
            }
            if step == 15 {
                assert_ne!(Hmi::connect(route).ask(&read(10)), value(10), "{context}");
            } else if site.read(POLICY).contains("\"writer\"") {
                wait_until("the role's link", || may_write(route, 10));
            } else {
                assert!(!may_write(route, 10), "{context}");
            }
        }
        // Every change is whole by now, since the last command has finished any that was cut off.
        let count = |file: &str, text: &str| site.read(file).matches(text).count();
        assert_eq!(count(SERVER, "[device.d"), count(CLIENT, "device = \"d"), "seed {seed}");
        assert_eq!(
            count(POLICY, "[client.c") - 1,
            site.shell("mkdir -p clients; ls clients").ok().lines().count(),
            "seed {seed}"
        );
    }
}
