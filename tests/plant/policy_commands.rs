//! Reading, comparing and trying policies, and files as people give them.

use crate::setup::capture;
use crate::support::*;

const OLD: &str = r#"
[role.viewer]
level = 10
allow = [{ functions = "read" }]
[role.operator]
level = 30
allow = [{ functions = "read" }, { devices = "tank", functions = [6, 16], addresses = "10-19" }]
limit = [{ address = 10, type = "u16", max = 8000 }]
[client.hmi]
key = "hmi.pub"
roles = ["viewer", "operator"]
"#;

#[test]
fn show_and_explain_speak_plainly() {
    let site = Site::new();
    site.write("p.toml", OLD);
    site.run(MODBUS_S, "policy show p.toml --client hmi")
        .expect(
            0,
            "on tank: may write register (6), write registers (16), only at holding:10-19 (40011-40020)",
        )
        .expect(0, "holding:10 (40011) as u16 must be from 0 to 8000");
    site.run(MODBUS_S, "policy explain p.toml --client hmi write 40011 5")
        .expect(1, "role operator would allow it");
    assert!(
        !site
            .run(MODBUS_S, "policy explain p.toml --client hmi write 40011 9000")
            .out
            .contains("would allow")
    );
    site.run(MODBUS_S, "policy explain p.toml --client hmi write coil:5-5 0").expect(1, "function 15");
    site.run(MODBUS_S, "policy explain p.toml --client hmi read holding:40011")
        .expect(0, "address on the wire");
}

#[test]
fn diff_goes_by_meaning() {
    let site = Site::new();
    site.write("old.toml", OLD);
    for (from, to, told) in [
        ("addresses = \"10-19\"", "references = [\"40015-40020\", \"40011-40014\"]", ""),
        ("operator", "fitter", ""),
        ("address = 10,", "reference = 40011, min = 0,", ""),
        (
            "10-19",
            "10-20",
            "+ now allowed: write register (6), write registers (16) at holding:20 (40021), on tank",
        ),
        ("[6, 16]", "6", "- now denied: write registers (16) at holding:10-19"),
        ("8000", "9000", "+ now allowed: more values of holding:10"),
        ("level = 30", "level = 30\nmode = \"monitor\"", "everything, in monitor mode"),
        ("level = 30", "level = 30\nwrite_rate = \"1/s\"", "writes: 1 in 1s"),
        ("\"operator\"]", "{ role = \"operator\", until = 2101-01-01T00:00:00Z }]", "until 2101"),
        ("\"operator\"]", "{ role = \"operator\", until = 2001-01-01T00:00:00Z }]", "- now denied"),
        ("key =", "from = \"10.0.0.0/8\"\nkey =", "from 10.0.0.0/8; before, from anywhere"),
        ("key =", "revoked = true\nkey =", "- now denied"),
        ("hmi.pub", "other.pub", "its key is other.pub"),
    ] {
        site.write("new.toml", OLD.replace(from, to));
        site.run(MODBUS_S, "policy diff old.toml new.toml").expect(i32::from(!told.is_empty()), told);
    }
}

#[test]
fn a_capture_is_replayed_with_its_values() {
    let (site, plc) = (Site::new(), "127.0.0.1:502".parse().unwrap());
    site.write("p.toml", OLD);
    site.write("good.pcap", capture(plc, &[(9, read(0)), (9, write(10, 8000))], 999));
    site.write(
        "bad.pcap",
        capture(plc, &[(9, write(10, 8001)), (9, write(10, 8002)), (8, write(20, 1))], 999),
    );
    site.run(MODBUS_S, "policy test p.toml good.pcap")
        .expect(1, "role operator would allow it, with --level 30");
    site.run(MODBUS_S, "policy test p.toml good.pcap --level 30")
        .expect(0, "Of 2 request(s), 0 would be refused");
    site.run(MODBUS_S, "policy test p.toml bad.pcap --level 30")
        .expect(1, "8001 for holding:10")
        .expect(1, "3 would be refused");
    site.write("learned.toml", site.run(MODBUS_S, "learn good.pcap").ok());
    site.run(MODBUS_S, "policy test learned.toml good.pcap").ok();
    site.run(MODBUS_S, "policy test learned.toml bad.pcap")
        .expect(1, "no client for it")
        .expect(1, "1 would be refused");
    site.write("s.toml", "listen = '127.0.0.1:1'\nkey = 'k'\npolicy = 'p.toml'\n[device.tank]\naddress = '127.0.0.1:502'\nunit_map = { 2 = 2 }");
    site.run(MODBUS_S, "policy test p.toml good.pcap --level 30 --config s.toml").expect(1, "unit_map");
    site.run(MODBUS_S, "policy test p.toml good.pcap --config s.toml --device tnak")
        .expect(1, "no such device");
    site.write("p.toml", format!("mode = \"monitor\"{OLD}"));
    site.run(MODBUS_S, "policy test p.toml bad.pcap").expect(0, "3 would pass only by monitor mode");
    site.run(MODBUS_S, "policy test p.toml bad.pcap --enforce").expect(1, "3 would be refused");
}

#[test]
fn events_are_replayed_in_any_encoding_and_a_limit_is_not_guessed_at() {
    let mut pair = Pair::start(Setup { role: "mode = \"monitor\"", ..PLAIN });
    [read(1), write(10, 1), bytes("17 0001 0001 000B 0001 02 0001")]
        .iter()
        .for_each(|request| _ = pair.hmi().ask(request));
    pair.server.stop();
    let site = &pair.site;
    let learned = site.run(MODBUS_S, "learn server.jsonl").ok();
    site.write(
        "wide.jsonl",
        format!("\u{feff}{}", site.read("server.jsonl"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    assert_eq!(site.run(MODBUS_S, "learn wide.jsonl").ok(), learned);
    site.write("learned.toml", learned);
    site.run(MODBUS_S, "policy test learned.toml wide.jsonl").expect(0, "Of 3 request(s), 0 would");
    site.write("p.toml", OLD);
    site.run(MODBUS_S, "policy test p.toml server.jsonl --level 30")
        .expect(1, "1 would be refused, 1 cannot be judged");
    site.write("p.toml", policy(&format!("{ALLOW_ALL}\nwrite_rate = '1/s'")));
    site.write("rate.jsonl", site.read("server.jsonl").replace("\"code\":\"device\"", "\"code\":\"rate\""));
    site.run(MODBUS_S, "policy test p.toml rate.jsonl").expect(1, "for its rate");
}

#[test]
fn captures_come_packed_piped_in_rings_or_cut() {
    let (site, plc) = (Site::new(), "127.0.0.1:502".parse().unwrap());
    let whole = capture(plc, &[(9, read(0)), (9, read(1)), (8, write(40_011, 1))], 999);
    site.write("a.pcap", &whole);
    site.write("ring1.pcap", &whole[..24 + 68]);
    site.write("ring2.pcap", [&whole[..24], &whole[24 + 68..]].concat());
    let expected = site.run(MODBUS_S, "survey --json a.pcap").ok();
    for source in ["a.pcap.gz", "- < a.pcap", "- < a.pcap.gz", "ring1.pcap ring2.pcap"] {
        assert_eq!(
            site.shell(&format!("gzip -kf a.pcap; '{MODBUS_S}' survey --json {source}")).ok(),
            expected,
            "{source}"
        );
    }
    let learned = site.run(MODBUS_S, "learn a.pcap.gz").ok();
    assert!(learned.contains("areas = [\"holding:40011\"]") && !learned.contains("INCOMPLETE"), "{learned}");
    for snap in [30, 42, 48] {
        site.write("cut.pcap", capture(plc, &[(7, read(0))], snap));
        site.run(MODBUS_S, "learn a.pcap cut.pcap").expect(0, "# INCOMPLETE: 1 packet(s) were cut short");
    }
}

#[test]
fn words_load_as_meant_or_the_cure_is_named() {
    let mut pair = Pair::start(PLAIN);
    pair.server.stop();
    let site = &pair.site;
    site.shell("sed '/^-/d' plant.key | base64 -d > der.key; sed '/^-/d' hmi.pub | base64 -d > der.pub; chmod 600 der.key").ok();
    site.secret(
        "ssh.key",
        "-----BEGIN OPENSSH PRIVATE KEY-----\nb3BlbnNzaA==\n-----END OPENSSH PRIVATE KEY-----\n",
    );
    site.write("ssh.pub", "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5 eng@laptop\n");
    let limit = |text: &str| format!("limit = [{{ {text}, max = 1 }}]\nallow");
    for (file, old, new, status, told) in [
        (
            "policy.toml",
            "allow",
            &*limit("address = 40011, type = \"U16\""),
            0,
            "for holding:10, write `reference = \"40011\"`",
        ),
        ("policy.toml", "allow", &limit("address = 400011, type = \"u16\""), 1, "reference"),
        ("policy.toml", "allow", &limit("area = \"db1\", type = \"f32\""), 1, "one value"),
        ("policy.toml", "\"all\"", "4, addresses = \"30001-30010\"", 0, "for input:0-9"),
        ("policy.toml", "\"all\"", "3, addresses = [10-19]", 1, "needs quotes"),
        ("policy.toml", "level", "mode = \"Monitor\"\nlevel", 0, "MONITOR MODE"),
        (
            "policy.toml",
            "[\"operator\"]",
            "{ role = \"operator\", until = 2027-03-01T16:00:00 }",
            1,
            "its zone",
        ),
        ("policy.toml", "hmi.pub", "der.pub", 1, "openssl pkey -pubin -inform DER"),
        ("policy.toml", "hmi.pub", "ssh.pub", 1, "SSH key"),
        ("server.toml", "events", "audit = \"off\"\nevents", 0, "turns this log off"),
        ("server.toml", "events", "sign = \"ALL\"\non_deny = \"DROP\"\nevents", 0, "is sound"),
        (
            "server.toml",
            "address",
            "connection = \"Per-HMI\"\nwide = \"47001-47999\"\naddress",
            0,
            "reference for 7000",
        ),
        ("server.toml", "plant.key", r"C:\Users\eng\plant.key", 1, "single quotes"),
        ("server.toml", "plant.key", r"C:\new\test.key", 1, "single quotes"),
        ("server.toml", "plant.key", "der.key", 1, "openssl pkey -inform DER"),
        ("server.toml", "plant.key", "ssh.key", 1, "SSH key"),
        ("server.toml", "plant.key", "plant.pub", 1, "this is a public key"),
        ("server.toml", &format!("\"{}\"", pair.plc.address), "127.0.0.1:502", 1, "needs quotes"),
    ] {
        let sound = site.read(file);
        site.edit(file, old, new);
        site.run(SERVER_GW, "--check --config server.toml").expect(status, told);
        site.write(file, sound);
    }
    site.edit("server.toml", "events", "audit = \"off\"\nevents");
    Daemon::start(site, SERVER_GW, "server").stop();
    assert!(!site.path("off").exists());
}
