//! Commands that wait for their device while the policy changes.

use crate::support::*;

const ANY: Setup<'static> = Setup { route: "level = \"any\"\ntimeout = \"1min\"", ..PATIENT };

/// Queues a write from each of `count` HMIs, behind a read that the PLC holds.
fn queue(pair: &Pair, count: u16) -> Vec<Hmi> {
    pair.plc.hold();
    let mut hmis = vec![pair.hmi()];
    hmis[0].send(1, &read(1));
    pair.plc.request(0);
    for value in 1..=count {
        let mut hmi = pair.hmi();
        hmi.send(1, &write(10, value));
        wait_until("the queue", || pair.status("server")["devices"][0]["queued"] == value);
        hmis.push(hmi);
    }
    hmis
}

/// Lets the PLC answer, and waits until every HMI has its answer.
fn finish(pair: &Pair, hmis: Vec<Hmi>) {
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    for mut hmi in hmis {
        hmi.receive();
    }
}

#[test]
fn a_queued_command_counts_once_when_another_role_takes_it_over() {
    let role = format!(
        "{ALLOW_ALL}\n[role.twin]\nlevel = 40\n{ALLOW_ALL}\n[[limit]]\naddress = 10\ntype = \"u16\"\nwrite_rate = \"1/h\""
    );
    let pair = Pair::start(Setup { role: &role, ..ANY });
    pair.site.run(MODBUS_S, "grant hmi twin --permanent").ok();
    let hmis = queue(&pair, 1);
    pair.site.run(MODBUS_S, "revoke hmi operator").ok();
    finish(&pair, hmis);
    assert_eq!(pair.hmi().ask(&write(10, 2)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    assert_eq!(pair.plc.pdus()[1..], [write(10, 1)]);
}

#[test]
fn a_tighter_cap_holds_for_what_is_queued_and_an_unchanged_one_costs_nothing() {
    for (cap, passing) in [("3/h", 3), ("2/h", 2)] {
        let mut pair = Pair::start(Setup { role: &format!("{ALLOW_ALL}\nwrite_rate = \"3/h\""), ..ANY });
        let hmis = queue(&pair, 3);
        pair.set_role(&format!("{ALLOW_ALL}\nwrite_rate = \"{cap}\""));
        finish(&pair, hmis);
        assert_eq!(pair.plc.pdus()[1..], (1..=passing).map(|value| write(10, value)).collect::<Vec<_>>());
    }
}

#[test]
fn a_queued_command_is_judged_in_the_role_that_its_route_has_now() {
    let role = format!("{ALLOW_ALL}\n[role.viewer]\nlevel = 10\n{READ_ONLY}");
    let pair = Pair::start(Setup { role: &role, ..PATIENT });
    let hmis = queue(&pair, 2);
    pair.site.run(MODBUS_S, "grant hmi viewer --permanent").expect(0, "now denied");
    finish(&pair, hmis);
    assert_eq!(pair.plc.pdus(), [read(1)]);
}
