//! Node-RED, unmodified, in front of the pair.

use std::process::Command;

use crate::support::*;

/// Polls register 7, and after each poll writes the next number to register 10.
fn flows(pair: &Pair) -> Value {
    let (host, port) = (pair.route.ip().to_string(), pair.route.port());
    json!([
        {"id": "tab", "type": "tab"},
        {"id": "plc", "type": "modbus-client", "clienttype": "tcp", "tcpHost": host, "tcpPort": port, "tcpType": "DEFAULT",
         "unit_id": 1, "bufferCommands": true, "commandDelay": 1, "clientTimeout": 6000, "reconnectOnTimeout": true, "reconnectTimeout": 200},
        {"id": "poll", "z": "tab", "type": "modbus-read", "server": "plc", "dataType": "HoldingRegister", "adr": 7, "quantity": 1,
         "rate": 200, "rateUnit": "ms", "wires": [["show", "count"], []]},
        {"id": "count", "z": "tab", "type": "function", "outputs": 1, "wires": [["write"]],
         "func": "const next = (context.get('n') || 0) + 1; context.set('n', next); return {payload: next};"},
        {"id": "write", "z": "tab", "type": "modbus-write", "server": "plc", "dataType": "HoldingRegister", "adr": 10, "quantity": 1, "wires": [[], []]},
        {"id": "show", "z": "tab", "type": "debug", "name": "polled", "active": true, "console": true, "complete": "payload"},
    ])
}

#[test]
#[ignore = "needs Node-RED"]
fn node_red_polls_and_writes_through_a_restart_of_the_server_gateway() {
    let role = "allow = [{ functions = 3 }, { functions = 6, addresses = 10 }]";
    let mut pair = Pair::start(Setup { role, uses_rsa: true, ..PLAIN });
    let modules = format!(
        "{}/node_modules",
        std::env::var("NODE_RED").expect("NODE_RED names the folder that it is installed in")
    );
    pair.site.write("flows.json", flows(&pair).to_string());
    let settings = json!({"httpAdminRoot": false, "httpNodeRoot": false, "telemetry": {"enabled": false}, "nodesDir": format!("{modules}/node-red-contrib-modbus")});
    pair.site.write("settings.js", format!("module.exports = {settings};"));
    let arguments = [
        &format!("{modules}/node-red/red.js"),
        "--userDir",
        ".",
        "--settings",
        "./settings.js",
        "flows.json",
    ];
    let node_red = Daemon::spawn(&pair.site, "node-red", Command::new("node").args(arguments));
    let writes = |pair: &Pair| -> Vec<_> { pair.plc.pdus().into_iter().filter(|pdu| pdu[0] == 6).collect() };
    let polls = || node_red.log().matches("[ 7 ]").count();

    wait_until("polls and writes", || polls() >= 5 && writes(&pair).len() >= 5);
    pair.server.kill();
    pair.client.expect(json!({"event": "link_down", "code": "unreachable"}));
    let before = (polls(), writes(&pair).len());
    pair.restart_server();
    wait_until("more of both", || polls() >= before.0 + 5 && writes(&pair).len() >= before.1 + 5);
    assert!(writes(&pair).is_sorted_by(|earlier, later| earlier < later), "a write was doubled or overtaken");
    assert_eq!(
        pair.client.count(json!({"event": "alert"})) + pair.server.count(json!({"event": "alert"})),
        0
    );
}
