//! Public captures of real plants. Their bytes cross the pair on loopback; their addresses are never used.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use protocols::Protocol;

use crate::fins::{FINS_TCP, FINS_UDP, over_udp, receive, udp_socket};
use crate::s7::S7;
use crate::support::*;

fn files(protocol: &str, ending: &str) -> Vec<PathBuf> {
    let folder = PathBuf::from(std::env::var("CAPTURES").expect("CAPTURES names the folder of captures"))
        .join(protocol);
    let all = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path().canonicalize().unwrap());
    let mut found: Vec<_> =
        all.filter(|path| path.extension().unwrap().to_str().unwrap().starts_with(ending)).collect();
    found.sort();
    assert!(!found.is_empty());
    found
}

fn named(protocol: &str, ending: &str, part: &str) -> PathBuf {
    files(protocol, ending).into_iter().find(|path| path.to_str().unwrap().contains(part)).unwrap()
}

fn lines(path: &PathBuf) -> Vec<Value> {
    std::fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn field(line: &Value, name: &str) -> Vec<u8> {
    bytes(line[name].as_str().unwrap())
}

fn survey(site: &Site, capture: &std::path::Path) -> Value {
    serde_json::from_str(&site.run(MODBUS_S, &format!("survey --json {}", capture.display())).ok()).unwrap()
}

/// A row for each packet, and in it the values of each field.
fn tshark(site: &Site, capture: &std::path::Path, filter: &str, fields: &str) -> Vec<Vec<String>> {
    let fields: String = fields.split(' ').map(|field| format!(" -e {field}")).collect();
    let printed =
        site.shell(&format!("tshark -r {} -Y '{filter}' -T fields{fields}", capture.display())).ok();
    printed.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}

fn tally(items: impl Iterator<Item = (String, u64)>) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    items.for_each(|(name, count)| *counts.entry(name).or_default() += count);
    counts
}

fn by_function(report: &Value) -> BTreeMap<String, u64> {
    let name =
        |exchange: &Value| exchange["function"].as_str().unwrap().split('/').next().unwrap().to_owned();
    tally(
        report["exchanges"]
            .as_array()
            .unwrap()
            .iter()
            .map(|exchange| (name(exchange), exchange["requests"].as_u64().unwrap())),
    )
}

#[test]
#[ignore = "needs the captures"]
fn every_modbus_exchange_crosses_unchanged() {
    let pair = Pair::start(PLAIN);
    pair.plc.hold();
    let (mut hmi, mut crossed, mut malformed) = (pair.hmi(), 0, Vec::new());
    for line in files("modbus", "jsonl").iter().flat_map(lines) {
        let (request, response) = (field(&line, "request"), field(&line, "response"));
        hmi.send_raw(&request);
        if matches!(request[7], 20 | 21) {
            malformed.push(hmi.receive().1);
            continue;
        }
        let asked = pair.plc.request(crossed);
        assert_eq!(asked.bytes[2..], request[2..]);
        asked.send(&[&asked.bytes[..2], &response[2..]].concat());
        assert_eq!(hmi.receive_raw(), Some(response), "{line}");
        crossed += 1;
    }
    assert_eq!(
        (crossed, malformed),
        (
            773,
            vec![exception(READ_FILE, ILLEGAL_VALUE).to_vec(), exception(WRITE_FILE, ILLEGAL_VALUE).to_vec()]
        )
    );
}

#[test]
#[ignore = "needs the captures"]
fn every_s7_conversation_crosses_unchanged() {
    let pair = Pair::start(Setup { device: "protocol = \"s7\"\ntimeout = \"1min\"", ..S7 });
    pair.plc.hold();
    let mut crossed = 0;
    for path in files("s7", "jsonl") {
        let mut streams = BTreeMap::<u64, (Hmi, Option<Asked>)>::new();
        for line in lines(&path) {
            let (hmi, last) =
                streams.entry(line["stream"].as_u64().unwrap()).or_insert_with(|| (pair.hmi(), None));
            let frame = field(&line, "frame");
            if line["dir"] == "s2c" {
                last.as_ref().unwrap().send(&frame);
                assert_eq!(hmi.receive_raw(), Some(frame), "{line}");
                continue;
            }
            hmi.send_raw(&frame);
            // Empty fragments carry nothing.
            if frame.len() > 7 {
                assert_eq!(last.insert(pair.plc.request(crossed)).bytes, frame, "{line}");
                crossed += 1;
            }
        }
    }
    assert!(crossed > 900);
    assert_eq!(pair.server.count(json!({"event": "alert"})), 0);
}

#[test]
#[ignore = "needs the captures"]
fn the_real_fins_exchanges_cross_unchanged() {
    let (tcp, (udp, plc)) =
        (Pair::start(Setup { role: READ_ONLY, ..FINS_TCP }), over_udp(Setup { role: READ_ONLY, ..FINS_UDP }));
    tcp.plc.hold();
    let (mut hmi, sender) = (tcp.hmi(), udp_socket(([127, 0, 0, 1], 0).into()));
    for (number, line) in lines(&named("fins", "jsonl", "cp1l")).iter().enumerate() {
        let (request, response) = (field(line, "request"), field(line, "response"));
        if line["transport"] == "tcp" {
            hmi.send_raw(&request);
            assert_eq!(tcp.plc.request(number).bytes, request);
            tcp.plc.request(number).send(&response);
            assert_eq!(hmi.receive_raw(), Some(response));
        } else {
            sender.send_to(&request, udp.route).unwrap();
            let (arrived, gateway) = receive(&plc);
            assert_eq!((&arrived[..9], &arrived[10..]), (&request[..9], &request[10..]));
            plc.send_to(&[&response[..9], &arrived[9..10], &response[10..]].concat(), gateway).unwrap();
            assert_eq!(receive(&sender).0, response);
        }
    }
}

#[test]
#[ignore = "needs the captures and tshark"]
fn modbus_counts_agree_with_tshark() {
    let site = Site::new();
    for capture in files("modbus", "pcap") {
        let report = survey(&site, &capture);
        let [requests, replies] = ["dst", "src"].map(|end| {
            let rows =
                tshark(&site, &capture, &format!("modbus && tcp.{end}port == 502"), "modbus.func_code");
            tally(rows.iter().flat_map(|row| row[0].split(',')).map(|code| (code.to_owned(), 1)))
        });
        assert_eq!(by_function(&report), requests);
        assert_eq!(report["replies"], replies.values().sum::<u64>());
    }
}

#[test]
#[ignore = "needs the captures"]
fn the_html_report_stands_alone_and_keeps_a_file_name_as_text() {
    let site = Site::new();
    std::os::unix::fs::symlink(named("modbus", "pcap", "plant1"), site.path("<script>.pcap")).unwrap();
    site.run(MODBUS_S, "survey <script>.pcap --html report.html").expect(0, "7990 requests");
    let page = site.read("report.html");
    assert!(page.contains("&lt;script&gt;.pcap") && page.matches("<svg").count() == 49);
    assert!(!["<script", "src=", "href=", "url("].iter().any(|outside| page.contains(outside)));
}

#[test]
#[ignore = "needs the captures and tshark"]
fn s7_is_classified_and_addressed_as_tshark_reads_it() {
    let site = Site::new();
    let fields = "s7comm.param.func s7comm.param.userdata.funcgroup s7comm.param.userdata.subfunc s7comm.param.pistart.servicename";
    for capture in files("s7", "pcap") {
        let rows = tshark(&site, &capture, "tcp.dstport == 102 && (s7comm || cotp.type == 0x0e)", fields);
        let messages =
            rows.iter().flat_map(|row| row[0].split(',').map(|code| [code, &row[1], &row[2], &row[3]]));
        let theirs = messages.map(|fields| match fields {
            ["", "", ..] | ["0xf0", ..] => "s7.connect",
            ["0x04", ..] | [_, "2", ..] => "s7.read",
            ["0x05", ..] => "s7.write",
            ["0x1a" | "0x1b" | "0x1c", ..] | [.., "_INSE" | "_DELE"] => "s7.download",
            ["0x1d" | "0x1e" | "0x1f", ..] => "s7.upload",
            ["0x28" | "0x29", ..] => "s7.control",
            [_, "3", ..] => "s7.blocks",
            [_, "4", ..] => "s7.status",
            [_, "7", "1" | "3", _] => "s7.clock-read",
            [_, "7", ..] => "s7.clock-write",
            other => panic!("{other:?}"),
        });
        let report = survey(&site, &capture);
        assert_eq!(
            by_function(&report),
            tally(theirs.map(|name| (name.to_owned(), 1))),
            "{}",
            capture.display()
        );

        // Where each job's first item starts, if it is in a data block.
        let filter = "tcp.dstport == 102 && s7comm.header.rosctr == 1 && s7comm.param.item.area";
        let rows = tshark(
            &site,
            &capture,
            filter,
            "s7comm.param.item.area s7comm.param.item.db s7comm.param.item.address.byte",
        );
        let exchanges = report["exchanges"].to_string();
        for row in rows.iter().filter(|row| row[0].starts_with("0x84")) {
            let start =
                format!("[\"db{}:{}", row[1].split(',').next().unwrap(), row[2].split(',').next().unwrap());
            assert!(
                exchanges.contains(&format!("{start}-")) || exchanges.contains(&format!("{start}\"")),
                "{start}"
            );
        }
    }
}

#[test]
#[ignore = "needs the captures and tshark"]
fn fins_is_classified_as_tshark_names_it() {
    let site = Site::new();
    for capture in files("fins", "pcap") {
        let rows = tshark(&site, &capture, "omron.icf.dtb == 0", "_ws.col.Info tcp.payload udp.payload");
        assert!(!rows.is_empty());
        for row in rows {
            let frame = if row[1].is_empty() { bytes(&row[2]) } else { bytes(&row[1])[16..].to_vec() };
            let name = row[0].to_lowercase();
            let Ok(account) = Protocol::FinsUdp.dialect().parse(
                &protocols::Variant::STRICT,
                protocols::UnitId(frame[5]),
                &frame,
            ) else {
                assert!(capture.to_str().unwrap().contains("synthetic"), "{name}");
                continue;
            };
            let words: &[&str] = match account.function.to_string().as_str() {
                "fins.read" => &["memory area read"],
                "fins.write" => &["memory area write", "memory area fill", "memory area transfer"],
                "fins.status" => &["read", "loop-back"],
                "fins.clock-read" => &["clock read"],
                "fins.clock-write" => &["clock write"],
                "fins.force" => &["forced set/reset"],
                "fins.control" => &["run", "stop", "reset"],
                "fins.maintain" => {
                    &["clear", "access right", "cycle time", "broadcast test", "name set", "name delete"]
                }
                "fins.program-read" => &["area read", "table read"],
                "fins.program-write" => {
                    &["area write", "area clear", "table write", "protect", "file transfer"]
                }
                "fins.file-read" | "fins.file-write" => &["file", "volume", "card"],
                other => panic!("{name} is {other}"),
            };
            assert!(words.iter().any(|word| name.contains(word)), "{name} is {account}");
        }
    }
}

#[test]
#[ignore = "needs the captures and tshark"]
fn the_policy_learned_from_the_plant_admits_its_traffic_and_no_write_one_address_further() {
    let site = Site::new();
    let learned = site.run(MODBUS_S, &format!("learn {}", named("modbus", "pcap", "plant1").display())).ok();
    let mut exchanges = Vec::new();
    for row in tshark(
        &site,
        &named("modbus", "pcap", "plant1"),
        "modbus && tcp.dstport == 502",
        "ip.src ip.dst tcp.payload",
    ) {
        let mut segment = bytes(&row[2]);
        let requests = std::iter::from_fn(|| Framing::Mbap.take(&mut segment));
        exchanges.extend(
            requests
                .map(|request| json!({"client": row[0], "server": row[1], "request": hex::encode(request)})),
        );
    }
    assert_eq!(exchanges.len(), 7990);
    let name =
        |prefix: &str, address: &Value| format!("{prefix}-{}", address.as_str().unwrap().replace('.', "-"));
    let client = name("hmi", &exchanges[0]["client"]);
    ["plant", &client].into_iter().for_each(|name| site.key(name));
    let (plc, link) = (Plc::start(site.port(), Framing::Mbap), site.port());
    let names: BTreeSet<_> = exchanges.iter().map(|line| name("plc", &line["server"])).collect();
    let routes: BTreeMap<_, _> = names.into_iter().map(|name| (name, site.port())).collect();
    let devices: String =
        routes.keys().map(|device| format!("[device.{device}]\naddress = \"{}\"\n", plc.address)).collect();
    site.write("policy.toml", learned);
    site.write("server.toml", server_config("server", link, &devices));
    site.write(
        "client.toml",
        client_config(
            "client",
            &client,
            &routes.iter().map(|(device, listen)| route(*listen, link, device)).collect::<String>(),
        ),
    );
    site.run(MODBUS_S, "policy check --strict policy.toml").ok();
    let gateways = [Daemon::start(&site, SERVER_GW, "server"), Daemon::start(&site, CLIENT_GW, "client")];
    wait_until("the links", || gateways[1].count(json!({"event": "link_up"})) == routes.len() as u64);
    plc.behave(|asked| asked.reply(&[asked.pdu()[0] | 0x80, 0x55]));

    let mut hmis: BTreeMap<_, _> = routes.values().map(|listen| (*listen, Hmi::connect(*listen))).collect();
    let mut last_written = BTreeMap::new();
    for line in &exchanges {
        let (request, listen) = (field(line, "request"), routes[&name("plc", &line["server"])]);
        assert_eq!(hmis.get_mut(&listen).unwrap().exchange(&request)[8], 0x55, "{line}");
        if let [code @ (15 | 16), high, low, _, count, ..] = request[7..] {
            let last = last_written.entry((listen, code)).or_insert(0);
            *last = (u16::from_be_bytes([high, low]) + u16::from(count) - 1).max(*last);
        }
    }
    assert!(last_written.len() >= 13);
    for ((listen, code), last) in &last_written {
        let write = |address: u16| {
            bytes(&format!("{code:02X} {address:04X} 0001 {}", if *code == 15 { "01 01" } else { "02 0001" }))
        };
        assert_eq!(
            [*last, last + 1].map(|address| Hmi::connect(*listen).ask_unit(255, &write(address))[1]),
            [0x55, 1]
        );
    }
    assert_eq!(plc.pdus().len(), exchanges.len() + last_written.len());
}

#[test]
#[ignore = "needs the captures"]
fn every_learned_policy_admits_its_captures_requests() {
    let site = Site::new();
    for (folder, part, protocol) in [
        ("s7", "snap7", "s7"),
        ("s7", "download", "s7"),
        ("s7", "wincc", "s7"),
        ("modbus", "icsnpp", "modbus"),
    ] {
        site.write(
            "p.toml",
            site.run(MODBUS_S, &format!("learn {}", named(folder, "pcap", part).display())).ok(),
        );
        for line in lines(&named(folder, "jsonl", part)).iter().filter(|line| line["dir"] != "s2c").take(60) {
            let (unit, pdu) = match protocol {
                "s7" => (0, field(line, "frame").split_off(4)),
                _ => (field(line, "request")[6], field(line, "request").split_off(7)),
            };
            let [client, server] =
                ["client", "server"].map(|end| line[end].as_str().unwrap().replace('.', "-"));
            let arguments = format!(
                "policy explain p.toml --client hmi-{client} --device plc-{server} --unit {unit} --protocol {protocol} {}",
                hex::encode(&pdu)
            );
            let is_refused =
                pdu.len() == 3 && protocol == "s7" || protocol == "modbus" && matches!(pdu[0], 20 | 21);
            site.run(MODBUS_S, &arguments)
                .expect(is_refused.into(), if is_refused { "malformed" } else { "ALLOWED" });
        }
    }
}

#[test]
#[ignore = "needs captures"]
fn what_is_learned_from_the_middle_of_a_connection_lets_its_hmi_connect() {
    let site = Site::new();
    let capture = named("s7", "pcap", "plant1_polling");
    let first = &survey(&site, &capture)["exchanges"][0];
    let host = |field: &str| first[field].as_str().unwrap().split(':').next().unwrap().replace('.', "-");
    site.write("p.toml", site.run(MODBUS_S, &format!("learn {}", capture.display())).ok());
    let explain = format!(
        "policy explain p.toml --client hmi-{} --device plc-{} --unit 0 --protocol s7",
        host("master"),
        host("server")
    );
    for opening in ["11E00000000100C0010AC1020100C2020102", "02F080320100000000000800 00F0000001000101E0"] {
        site.run(MODBUS_S, &format!("{explain} {opening}")).expect(0, "ALLOWED");
    }
}
