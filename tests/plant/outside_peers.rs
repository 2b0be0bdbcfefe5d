//! Other people's programs at either end, and beside the link.

use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs mbpoll, pymodbus and libmodbus"]
fn mbpoll_and_pymodbus_reach_a_libmodbus_server() {
    let site = Site::new();
    let address = site.port();
    let _plc = Daemon::libmodbus(&site, &["tcp", &address.ip().to_string(), &address.port().to_string()]);
    let mut pair =
        Pair::start_at(site, Setup { address: Some(&address.to_string()), uses_rsa: true, ..PLAIN });
    let printed = pair.site.python(&format!("modbus_client.py {}", pair.route)).ok();
    assert_eq!(printed, "read [10, 11]\nwrite [7787]\ncoils [True, False, True]\nboth [7787, 5, 9]\n");
    let mbpoll = format!("-1 -0 -o 10 -r 10 -p {} {}", pair.route.port(), pair.route.ip());
    pair.site.run("mbpoll", &mbpoll).expect(0, "7787");
    pair.site.run("mbpoll", &format!("{mbpoll} 1234 5678")).expect(0, "Written 2");
    pair.set_role(READ_ONLY);
    pair.site.run("mbpoll", &format!("{mbpoll} 1")).expect(1, "Illegal function");
    assert_eq!(Hmi::connect(address).ask(&read(10)), value(1234));
}

#[test]
#[ignore = "needs rsyslog"]
fn rsyslog_parses_alerts_and_gets_those_raised_while_it_was_down() {
    for transport in ["udp", "tcp"] {
        let site = Site::new();
        let (collector, folder) = (site.port(), site.folder.path().display());
        let settings = format!(
            "module(load=\"im{transport}\")\ninput(type=\"im{transport}\" address=\"{}\" port=\"{}\")\n\
             template(name=\"t\" type=\"string\" string=\"%protocol-version% %pri-text% %app-name% %msgid% %msg%\\n\")\n\
             action(type=\"omfile\" file=\"{folder}/collected\" template=\"t\")\n",
            collector.ip(),
            collector.port()
        );
        site.write("rsyslog.conf", settings);
        let arguments = format!("-n -f {folder}/rsyslog.conf -i {folder}/pid");
        let server = format!("syslog = \"{transport}://{collector}\"");
        let pair = Pair::start_at(site, Setup { server: &server, role: READ_ONLY, ..PLAIN });
        assert_eq!(pair.hmi().ask(&write(77, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
        let _rsyslog =
            Daemon::spawn(&pair.site, "rsyslog", Command::new("rsyslogd").args(arguments.split(' ')));
        let line = wait_for("an alert", || {
            pair.hmi().ask(&write(10, 1));
            pair.site
                .read("collected")
                .lines()
                .find(|line| line.contains(" alert ") && line.ends_with('}'))
                .map(str::to_owned)
        });
        let event: Value =
            serde_json::from_str(line.strip_prefix("1 daemon.warning server-gw alert ").unwrap()).unwrap();
        assert_eq!(event["stage"], "fine");
        assert!(transport == "udp" || event["writes"][0] == "holding:77");
    }
}

#[test]
#[ignore = "needs tshark"]
fn the_dissector_shows_the_clear_fields_of_our_own_link() {
    let pair = Pair::start(Setup { server: "sign = \"writes\"", has_relay: true, ..PLAIN });
    let mut hmi = pair.hmi();
    hmi.ask_unit(9, &read(1));
    hmi.ask_unit(5, &write(1, 1));
    // A site that dials out would have sent this first.
    let call = shared::handshake::call(&keys::PublicKey::load(&pair.site.path("plant.pub")).unwrap());
    let call: String = call.iter().map(|byte| format!("{byte:02x} ")).collect();
    // Segments of 37 bytes split and join frames, as TCP may.
    let segments = |mark: &str, to| -> String {
        let dump = |piece: &[u8]| piece.iter().map(|byte| format!(" {byte:02x}")).collect::<String>();
        pair.relay.bytes(to).chunks(37).map(|piece| format!("{mark} 0000{}\n", dump(piece))).collect()
    };
    pair.site.write(
        "link.txt",
        format!("O 0000 {call}\n") + &segments("I", To::Server) + &segments("O", To::Client),
    );
    pair.site.write("modbus-s.lua", std::fs::read(repository("deploy/wireshark/modbus-s.lua")).unwrap());
    pair.site.shell("text2pcap -q -D -T 40000,501 link.txt link.pcapng; chmod -R a+rX .").ok();
    // Wireshark runs no Lua as root.
    let user = if rustix::process::geteuid().is_root() {
        "setpriv --reuid=nobody --regid=nogroup --clear-groups"
    } else {
        ""
    };
    let fields = ["syn", "channel", "level", "hmi", "unit", "sealed_length", "signature"]
        .map(|field| format!("-e modbus_s.{field}"))
        .join(" ");
    let tshark = format!("HOME=$PWD {user} tshark -X lua_script:modbus-s.lua -r link.pcapng");
    let printed = pair.site.shell(&format!("{tshark} -Y 'modbus_s.pid != 0xffff' -T fields {fields}")).ok();
    let wanted =
        [(To::Server, 0, 9, 29), (To::Server, 1, 5, 44), (To::Client, 0, 9, 28), (To::Client, 1, 5, 29)];
    let wanted = wanted.map(|(to, number, unit, sealed)| {
        let frame = pair.relay.frame(to, number);
        format!(
            "{}\t1\t30\t1\t{unit}\t{sealed}\t{}\n",
            hex::encode(&frame[..16]),
            hex::encode(&frame[26 + sealed..])
        )
    });
    assert_eq!(printed, wanted.concat());
    assert_eq!(pair.site.shell(&format!("{tshark} -Y '_ws.malformed || _ws.lua.error'")).ok(), "");
}
