//! Operators' files: keys, mistakes and Windows.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn sound_files() -> Site {
    let site = Site::new();
    ["plant", "hmi"].into_iter().for_each(|name| site.key(name));
    site.write("policy.toml", policy(r#"allow = [{ functions = [3, "6", "0x10"] }]"#));
    site.write(
        "server.toml",
        server_config("server", site.port(), "[device.tank]\naddress = \"127.0.0.1:1\"\n"),
    );
    site.write("client.toml", client_config("client", "hmi", &route(site.port(), "127.0.0.1:1", "tank")));
    site
}

fn check(site: &Site, file: &str) -> Ran {
    let (program, config) =
        if file == "client.toml" { (CLIENT_GW, file) } else { (SERVER_GW, "server.toml") };
    site.run(program, &format!("--config {config} --check"))
}

#[test]
fn a_mistake_is_told_with_file_line_and_cause() {
    let site = sound_files();
    for (file, old, new, line, cause) in [
        ("server.toml", "events", "evnts", 4, "unknown key `evnts`"),
        ("server.toml", "127.0.0.1:1", "127.0.0.1", 6, "HOST:PORT"),
        ("server.toml", "address", "timeout = 3\naddress", 6, "timeout|3s|unit"),
        ("server.toml", "address", "baud = 9600\naddress", 6, "rtu"),
        ("server.toml", "\"127.0.0.1:1\"", "[]", 6, "names no address"),
        ("server.toml", "\"127.0.0.1:1\"", "[\"127.0.0.1:1\", \"127.0.0.1:1\"]", 6, "twice"),
        ("server.toml", "address", "wide = \"7999-7001\"\naddress", 6, "backwards"),
        ("server.toml", "address", "bind = \"::1\"\naddress", 6, "both be IPv4"),
        ("server.toml", "address", "bind = \"127.0.0.1:9600\"\nprotocol = \"s7\"\naddress", 6, "no port"),
        ("server.toml", "address", "in_flight = 2\nrelax = \"length\"\naddress", 6, "must be 1"),
        ("server.toml", "address", "data_bits = 7\nprotocol = \"rtu\"\naddress", 6, "eight"),
        ("client.toml", "device", "protocol = \"rtu\"\ndevice", 4, "rtu-over-tcp"),
        ("client.toml", "device", "on_failure = \"close\"\nprotocol = \"modbus-udp\"\ndevice", 7, "silence"),
        ("client.toml", "device", "units = 1\ndevice", 7, "RTU and ASCII"),
        ("client.toml", "server_key = \"plant.pub\"", "", 4, "missing key `server_key`"),
        ("server.toml", "plant.key", "plant.pub", 2, "plant.pub"),
        ("server.toml", "server.jsonl", "nowhere/x", 4, "folder"),
        ("server.toml", "events", "console = \"0.0.0.0:9501\"\nevents", 4, "console_token"),
        ("client.toml", "plant.pub", "gone.pub", 6, "cannot open"),
        ("client.toml", &format!("{}:", site.ip), "0.0.0.0:", 4, "allow_from"),
        ("client.toml", "\"tank\"", "“tank”", 7, "U+201C"),
        ("policy.toml", "\"operator\"", "\"admin\"", 3, "no role `admin`"),
        ("policy.toml", "\"0x10\"", "200", 6, "1 to 127"),
        ("policy.toml", "functions = [3, \"6\", \"0x10\"]", "units = [1]", 6, "missing key `functions`"),
        ("policy.toml", "[role", "[client.twin]\nkey = \"hmi.pub\"\nroles = []\n[role", 5, "duplicate key"),
    ] {
        let sound = site.read(file);
        site.edit(file, old, new);
        let told = check(&site, file).expect(1, &format!("{file}:{line}: ")).err;
        assert!(cause.split('|').any(|cause| told.contains(cause)), "{told}");
        site.write(file, sound);
        check(&site, file).expect(0, "is sound");
    }
    site.run(SERVER_GW, "--config /dev/zero").expect(1, "larger than the limit");
}

#[test]
fn files_saved_on_windows_load_like_clean_ones() {
    let encodings: [fn(&str) -> Vec<u8>; 2] =
        [|text| text.into(), |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect()];
    for encode in encodings {
        let site = sound_files();
        let clean = ["server.toml", "client.toml"].map(|file| check(&site, file).ok());
        for file in
            ["server.toml", "client.toml", "policy.toml", "plant.key", "plant.pub", "hmi.key", "hmi.pub"]
        {
            site.write(file, encode(&format!("\u{feff}{}", site.read(file).replace('\n', "\r\n"))));
        }
        assert_eq!(["server.toml", "client.toml"].map(|file| check(&site, file).ok()), clean);
        site.run(MODBUS_S, "policy explain policy.toml --client hmi write 40001 1 2")
            .expect(0, "policy.toml:6");
    }
}

#[test]
fn keygen_never_overwrites_and_a_key_that_others_can_read_is_refused() {
    let site = sound_files();
    site.run(MODBUS_S, "keygen new --type ed25519 --dir keys").ok();
    let key = site.read("keys/new.key");
    site.run(MODBUS_S, "keygen new --type ed25519 --dir keys").expect(2, "never overwritten");
    assert_eq!(site.read("keys/new.key"), key);
    assert_eq!(std::fs::metadata(site.path("keys/new.key")).unwrap().permissions().mode() & 0o777, 0o600);
    site.shell("chmod 640 plant.key").ok();
    site.run(SERVER_GW, "--config server.toml").expect(1, "chmod 600 plant.key");
}

#[test]
fn policy_check_warns_and_can_be_strict() {
    let site = sound_files();
    site.write(
        "policy.toml",
        policy("allow = [\n{ functions = \"all\" },\n{ functions = 3 }]\n[role.twin]\nlevel = 30"),
    );
    site.run(MODBUS_S, "policy check policy.toml")
        .expect(0, "policy.toml:8: dead rule")
        .expect(0, "duplicate Level");
    site.run(MODBUS_S, "policy check --strict policy.toml").expect(1, "warning");
}

#[test]
#[ignore = "needs openssl"]
fn keys_made_by_openssl_work_and_openssl_reads_ours() {
    for (server, client) in [
        ("genrsa -traditional -out plant.key 2048", "genpkey -algorithm ed25519 -out hmi.key"),
        ("genpkey -algorithm rsa -pkeyopt rsa_keygen_bits:3072 -out plant.key", "genrsa -out hmi.key 4096"),
    ] {
        let site = Site::new();
        let public = "openssl rsa -in plant.key -RSAPublicKey_out -out plant.pub; openssl pkey -in hmi.key -pubout -out hmi.pub";
        site.shell(&format!("openssl {server}; openssl {client}; {public}")).ok();
        assert_eq!(Pair::start_at(site, PLAIN).hmi().ask(&read(1)), value(1));
    }
    let site = sound_files();
    for kind in ["rsa2048", "ed25519"] {
        site.run(MODBUS_S, &format!("keygen {kind} --type {kind}")).ok();
        assert_eq!(
            site.run("openssl", &format!("pkey -in {kind}.key -pubout")).ok(),
            site.read(&format!("{kind}.pub"))
        );
    }
    site.shell("openssl genrsa -out weak.key 1024; openssl pkey -in weak.key -pubout -out plant.pub; mv weak.key plant.key").ok();
    ["server.toml", "client.toml"].into_iter().for_each(|file| drop(check(&site, file).expect(1, "2048")));
}
