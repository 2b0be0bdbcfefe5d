//! The client gateway's state as registers, for an HMI.

use crate::support::*;

#[test]
fn an_hmi_reads_the_gateways_state_also_with_every_link_down() {
    let site = Site::new();
    let port = site.port();
    let route = format!("[[route]]\nlisten = \"{port}\"\nstatus = true\nallow_from = \"127.0.0.1\"");
    let mut pair = Pair::start_at(site, Setup { route: &route, role: READ_ONLY, ..PLAIN });
    let own = pair.route.port();
    let mut hmi = Hmi::connect(port);
    let mut expect = |wanted: &[(u16, u8)]| {
        wait_until(&format!("{wanted:?}"), || {
            wanted.iter().all(|(address, value)| hmi.ask(&read(*address)) == [3, 2, 0, *value])
        });
    };
    expect(&[(0, 1), (2, 0), (3, 0), (4, 0), (own, 1)]);
    pair.hmi().ask(&write(1, 1));
    expect(&[(0, 1), (4, 1)]);
    let map = repository("policy/examples/gateway-status.csv");
    pair.site
        .run(MODBUS_S, &format!("points read gateway --map {} --via {port}", map.display()))
        .expect(0, "1 (all is well)");
    pair.site.run(MODBUS_S, &format!("add device pump {}", pair.plc.address)).ok();
    pair.site.run(MODBUS_S, "remove device pump").ok();
    pair.plc.switch_off();
    expect(&[(0, 0), (3, 1), (own, 2)]);
    pair.server.stop();
    expect(&[(0, 0), (2, 1), (5, 1), (own, 4)]);

    assert_eq!(hmi.ask(&write(0, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert_eq!(hmi.ask(&bytes("04 ffff 0002")), exception(4, 2));
    assert_eq!(hmi.ask(&bytes("04 0000 007e")), exception(4, 3));
    Hmi::connect_from(7, port).expect_closed();
    assert_eq!(pair.plc.pdus().len(), 0);
}

#[test]
fn s7_sessions_raise_no_alarm_and_count_as_one_route_and_a_reload_revives_no_plc() {
    let site = Site::new();
    let port = site.port();
    let route = format!("protocol = 's7'\n[[route]]\nlisten = '{port}'\nstatus = true");
    let mut pair = Pair::start_at(site, Setup { route: &route, ..crate::s7::S7 });
    let mut panel = Hmi::connect(port);
    let mut expect = |address: u16, value: u8| {
        wait_until(&format!("register {address}"), || panel.ask(&read(address)) == [3, 2, 0, value]);
    };
    expect(0, 1);
    // The spare channel cannot open while the server is frozen.
    pair.server.signal(Signal::STOP);
    let session = pair.hmi();
    let links = wait_for("the spare", || {
        pair.status("client")["links"].as_array().filter(|all| all.len() == 2).cloned()
    });
    pair.server.signal(Signal::CONT);
    assert!(links.iter().all(|link| link["up"] == true), "{links:?}");
    drop(session);
    pair.plc.switch_off();
    pair.hmi().send_raw(&bytes(crate::s7::CONNECT));
    expect(3, 1);
    pair.site.run(MODBUS_S, "set device.tank.timeout 2s").ok();
    assert_eq!(pair.status("server")["devices"][0]["up"], false);
    pair.server.kill();
    let _waiting = [(); 3].map(|()| Hmi::connect(pair.route));
    wait_until("the sessions", || pair.status("client")["links"].as_array().unwrap().len() > 1);
    expect(5, 1);
}

#[test]
fn add_status_opens_a_port_for_the_hmis_that_the_routes_admit() {
    let pair = Pair::start(Setup { route: "allow_from = '127.0.0.1'", ..PLAIN });
    let port = pair.site.port();
    pair.site
        .run(MODBUS_S, &format!("add status --port {}", pair.route.port()))
        .expect(2, "a route has that port");
    pair.site
        .run(MODBUS_S, &format!("add status --port {}", port.port()))
        .expect(0, &format!("status on {port}"));
    let mut hmi = Hmi::connect(port);
    wait_until("all to be well", || hmi.ask(&read(0)) == [3, 2, 0, 1]);
    Hmi::connect_from(7, port).expect_closed();
}

#[test]
#[ignore = "needs rsyslog"]
fn the_manuals_recipe_sends_an_alert_by_mail() {
    let site = Site::new();
    let collector = site.port();
    let relay = std::net::TcpListener::bind(site.port()).unwrap();
    let smtp = relay.local_addr().unwrap();
    let manual = std::fs::read_to_string(repository("docs/monitoring.md")).unwrap();
    let recipe = manual.split("```rsyslog\n").nth(1).unwrap().split("```").next().unwrap();
    let recipe = recipe
        .replace(
            "address=\"127.0.0.1\" port=\"10514\"",
            &format!("address=\"{}\" port=\"{}\"", collector.ip(), collector.port()),
        )
        .replace(
            "server=\"mail.example.net\" port=\"25\"",
            &format!("server=\"{}\" port=\"{}\"", smtp.ip(), smtp.port()),
        );
    assert!(!recipe.contains("mail.example.net"));
    site.write("rsyslog.conf", recipe);
    let arguments = format!("-n -f {0}/rsyslog.conf -i {0}/pid", site.folder.path().display());
    let _rsyslog =
        Daemon::spawn(&site, "rsyslog", std::process::Command::new("rsyslogd").args(arguments.split(' ')));
    let pair = Pair::start_at(
        site,
        Setup { server: &format!("syslog = \"tcp://{collector}\""), role: READ_ONLY, ..PLAIN },
    );
    pair.hmi().ask(&write(77, 1));
    relay.set_nonblocking(true).unwrap();
    let mut mail = Hmi::over(wait_for("rsyslog", || relay.accept().ok()).0);
    mail.framing = Framing::Segment;
    mail.send_raw(b"220 ready\r\n");
    let mut text = String::new();
    while !text.ends_with("\r\n.\r\n") {
        text += &String::from_utf8_lossy(&mail.receive_raw().unwrap());
        if text.ends_with("DATA\r\n") {
            mail.send_raw(b"354 go on\r\n");
        } else if text.ends_with("\r\n") && !text.contains("DATA\r\n") {
            mail.send_raw(b"250 ok\r\n");
        }
    }
    assert!(text.contains("Subject: Modbus-S alert") && text.contains("may not use function 6"), "{text}");
}
