//! Requests that carry another inside them, for a station that loses track of where frames begin.

use crate::support::*;

/// Three file records to read. The last eight bytes are an RTU frame that writes register 12.
const HIDING_READ: &str = "1415 06012000000007 060101070000 0106000c1e030068";
const HONEST_READ: &str = "14 07 06 0004 0001 0002";

#[test]
fn no_kind_of_device_is_sent_a_read_that_hides_a_write() {
    for (device, framing) in [("", Framing::Mbap), ("protocol = \"rtu-over-tcp\"", Framing::Segment)] {
        let mut pair = Pair::start(Setup { device, framing, role: READ_ONLY, ..PLAIN });
        pair.plc.hold();
        let mut hmi = Hmi::connect(pair.route);
        assert_eq!(hmi.ask(&bytes(HIDING_READ)), exception(READ_FILE, ILLEGAL_FUNCTION));
        assert_eq!(pair.server.next_alert()["code"], "embedded");
        hmi.send(1, &bytes(HONEST_READ));
        let first = pair.plc.request(0).bytes;
        assert!(first == rtu(1, &bytes(HONEST_READ)) || first[7..] == bytes(HONEST_READ), "{first:02x?}");
    }
}

#[test]
fn what_a_command_hides_needs_a_grant_of_its_own() {
    let role = "allow = [{ functions = [6, 16, 23], addresses = \"100-119\" }, { functions = [21, 65] }]";
    let pair = Pair::start(Setup { role, ..PLAIN });
    let (mut hmi, mut granted) = (pair.hmi(), Vec::new());
    for head in ["10 0064 0004 08", "17 0064 0001 0064 0004 08", "15 0F 06 0001 0000 0004", "41"] {
        let hiding = |address| [bytes(head), rtu(1, &write(address, 7))].concat();
        assert_eq!(hmi.ask(&hiding(12)), [hiding(12)[0] | EXCEPTION, ILLEGAL_FUNCTION], "{head}");
        assert_eq!(hmi.ask(&hiding(112)), proper_reply(&hiding(112)), "{head}");
        granted.push(hiding(112));
    }
    assert_eq!(pair.plc.pdus(), granted);
}

#[test]
fn a_write_cannot_hide_in_the_data_of_an_echo_request() {
    let (mut pair, line) = serial("echo = false");
    pair.set_role(READ_ONLY);
    let two_frames = [rtu(1, &bytes("08 0000 0000")), rtu(1, &write(10, 1))].concat();
    let mut hmi = pair.hmi();
    assert_eq!(
        [hmi.ask(&two_frames[1..]), hmi.ask(&bytes("08 0000 0000 0000"))],
        [exception(DIAGNOSTICS, ILLEGAL_FUNCTION); 2]
    );
    line.serve(&mut hmi, 1, &bytes("08 0000 1234"));
}

#[test]
#[ignore = "needs libmodbus"]
fn a_libmodbus_station_obeys_a_hidden_write_but_not_through_the_pair() {
    let site = Site::new();
    let [_near, far] = cable(&site, ["tty", "far"]);
    let _station = Daemon::libmodbus(&site, &["rtu", "far", "1"]);
    let device = "protocol = \"rtu\"\nparity = \"none\"\ntimeout = \"1s\"";
    let pair = Pair::start_at(site, Setup { address: Some("tty"), device, role: READ_ONLY, ..PLAIN });
    let mut hmi = pair.hmi();
    let refusal = hmi.ask(&bytes(HIDING_READ));
    hmi.await_service();
    assert_eq!((hmi.ask(&read(12)), refusal), (value(12), exception(READ_FILE, ILLEGAL_FUNCTION).to_vec()));
    far.send(&rtu(1, &bytes(HIDING_READ)));
    wait_until("the write that went round the pair", || hmi.ask(&read(12)) == value(0x1e03));
}

#[test]
fn a_read_hides_no_coil_write_of_any_value_and_no_header_of_any_length() {
    let pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    let mut hmi = pair.hmi();
    for request in [
        "14 0E 06 0001 0105 000C 06 81CE 0900 0001",
        "14 15 06 0001 0000 0001 06 0500 0001 0001 06 0001 0001 0001",
    ] {
        assert_eq!(hmi.ask(&bytes(request)), exception(READ_FILE, ILLEGAL_FUNCTION), "{request}");
    }
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn a_setpoint_that_holds_a_read_by_chance_is_written() {
    // A needless wait for the embedded read's reply would outlast the route's time-out.
    let (mut pair, line) = serial("echo = false\ntimeout = \"4s\"");
    pair.set_role("allow = [{ units = 1, functions = [3, 6, 12, 16] }]");
    let mut hmi = pair.hmi();
    // The first holds a read for unit 16, and the second one for its own unit.
    for request in [bytes("10 02D2 0002 04 42900000"), write(268, 37)] {
        line.serve(&mut hmi, 1, &request);
        line.serve(&mut hmi, 1, &read(1));
    }
    // This one holds function 12 for its own unit. Only a request with the same function would wait.
    line.serve(&mut hmi, 1, &bytes("10 0001 0002 04 010C0025"));
    hmi.send(1, &[12]);
    line.expect(1, &[12]);
}

#[test]
fn a_setpoint_that_holds_a_command_by_chance_needs_a_line_that_opts_out() {
    let setpoint = bytes("10 0621 0001 02 00E6");
    let role = "allow = [{ units = 1, functions = [3, 16] }]";
    let (mut pair, line) = serial("echo = false");
    pair.set_role(role);
    let mut hmi = pair.hmi();
    assert_eq!(hmi.ask(&setpoint), exception(WRITE_REGISTERS, ILLEGAL_FUNCTION));
    pair.server.expect(json!({"code": "embedded", "reason": "bridge = false"}));
    line.serve(&mut hmi, 1, &read(1));

    let (mut pair, line) = serial("echo = false\nbridge = false");
    pair.set_role(role);
    line.serve(&mut pair.hmi(), 1, &setpoint);

    let (mut pair, line) = serial("protocol = \"ascii\"\necho = false");
    pair.set_role(role);
    pair.hmi().send(1, &setpoint);
    line.expect_raw(b":0110062100010200E6DF\r\n");
}

#[test]
fn a_command_that_a_write_only_begins_dies_before_the_next_request() {
    let pair = Pair::start(Setup { device: "in_flight = 4", ..PLAIN });
    let mut hmi = pair.hmi();
    hmi.send_raw(
        &[mbap(1, 1, &bytes("10 0064 0005 0A 0002 10 000C 0007 0E 1E03")), mbap(2, 1, &read(0x6593))]
            .concat(),
    );
    let [begun, next] = [0, 1].map(|number| pair.plc.request(number).at);
    assert!(next - begun > std::time::Duration::from_millis(500), "libmodbus waits that long for the rest");
}

#[test]
fn honest_data_that_looks_like_a_frame_reaches_a_device_that_is_no_bridge() {
    let role = "allow = [{ units = 1, functions = [16, 20, 21] }]";
    let pair = Pair::start(Setup { role, device: "bridge = false", ..PLAIN });
    let (mut hmi, request) = (pair.hmi(), [bytes("10 0064 0004 08"), rtu(2, &write(12, 7))].concat());
    assert_eq!(
        [hmi.ask(&request), hmi.ask(&bytes(HIDING_READ))],
        [proper_reply(&request), exception(READ_FILE, ILLEGAL_FUNCTION).to_vec()]
    );
    let records = bytes("15 13 06 0001 0000 0006 0006 0001 0002 0003 0004 0005");
    assert_eq!(Pair::start(Setup { role, ..PLAIN }).hmi().ask(&records), records);
}
