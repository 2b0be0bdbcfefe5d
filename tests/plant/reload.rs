//! SIGHUP: all or nothing, at once, and without loss.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

/// Runs `change` while an HMI writes rising numbers, each of which must be executed once.
fn without_loss(pair: &mut Pair, change: impl FnOnce(&mut Pair)) {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (mut hmi, is_done) = (pair.hmi(), AtomicBool::new(false));
    let sent = std::thread::scope(|scope| {
        let numbers = (0..u16::MAX).take_while(|_| !is_done.load(Ordering::Relaxed));
        let writer = scope
            .spawn(move || numbers.inspect(|n| assert_eq!(hmi.ask(&write(10, *n)), write(10, *n))).count());
        let done = Done(&is_done);
        pair.plc.request(0);
        change(pair);
        pair.plc.request(pair.plc.pdus().len() + 5);
        drop(done);
        writer.join().unwrap()
    });
    assert_eq!(pair.plc.pdus(), (0..sent as u16).map(|number| write(10, number)).collect::<Vec<_>>());
}

#[test]
fn untouched_links_lose_no_request() {
    let mut pair = Pair::start(PLAIN);
    without_loss(&mut pair, |pair| {
        for _ in 0..5 {
            pair.server.reload();
            pair.client.reload();
        }
    });
    assert_eq!((pair.links_opened(), pair.plc.connections()), (1, 1));
}

#[test]
fn both_keys_and_the_signing_mode_change_with_no_outage() {
    let mut pair = Pair::start(PLAIN);
    ["hmi2", "plant2"].into_iter().for_each(|name| pair.site.key(name));
    without_loss(&mut pair, |pair| {
        for (file, old, new, links) in [
            ("policy.toml", "\"hmi.pub\"", "[\"hmi.pub\", \"hmi2.pub\"]", 1),
            ("client.toml", "hmi.key", "hmi2.key", 2),
            ("policy.toml", "\"hmi.pub\", ", "", 2),
            ("client.toml", "\"plant.pub\"", "[\"plant.pub\", \"plant2.pub\"]", 2),
            ("server.toml", "plant.key", "plant2.key", 3),
            ("client.toml", "\"plant.pub\", ", "", 3),
            ("server.toml", "events", "sign = \"writes\"\nevents", 4),
        ] {
            pair.site.edit(file, old, new);
            if file == "client.toml" {
                pair.client.reload()
            } else {
                pair.server.reload()
            }
            wait_until("the new link", || pair.client.count(json!({"event": "link_up"})) == links);
        }
    });
    assert_eq!(
        pair.server.count(json!({"event": "alert"})) + pair.client.count(json!({"event": "alert"})),
        0
    );
}

#[test]
fn a_new_policy_applies_to_queued_requests() {
    let mut pair = Pair::start(PATIENT);
    pair.plc.hold();
    let mut hmi = pair.hmi();
    [read(1), write(10, 1), read(2)].iter().for_each(|pdu| _ = hmi.send(1, pdu));
    hmi.await_arrival();
    pair.set_role(READ_ONLY);
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    assert_eq!(
        [(); 3].map(|()| hmi.receive().1),
        [value(1), exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec(), value(2)]
    );
    assert_eq!(pair.plc.pdus(), [read(1), read(2)]);
}

#[test]
fn a_revoked_client_is_cut_off_with_its_queue() {
    let mut pair = Pair::start(PATIENT);
    pair.plc.hold();
    let mut hmi = pair.hmi();
    [read(1), write(10, 1)].iter().for_each(|pdu| _ = hmi.send(1, pdu));
    hmi.await_arrival();
    pair.site.key("other");
    pair.site.edit("policy.toml", "hmi.pub", "other.pub");
    pair.server.reload();
    pair.server.expect(json!({"code": "revoked", "client": "hmi"}));
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    assert_eq!([(); 2].map(|()| hmi.receive().1[1]), [0x0b; 2]);
    assert_eq!(hmi.ask(&write(10, 2)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    pair.site.edit("policy.toml", "other.pub", "hmi.pub");
    pair.server.reload();
    hmi.await_service();
    assert_eq!(pair.plc.commands(), [read(1)]);
}

#[test]
fn a_server_whose_key_is_no_longer_pinned_is_cut_off() {
    let mut pair = Pair::start(PLAIN);
    pair.site.key("other");
    pair.site.edit("client.toml", "plant.pub", "other.pub");
    pair.client.reload();
    assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    assert!(pair.plc.bytes().is_empty());
}

#[test]
fn a_reload_that_fails_anywhere_changes_nothing() {
    let mut pair = Pair::start(Setup { role: READ_ONLY, ..PLAIN });
    pair.site.write("policy.toml", policy(ALLOW_ALL));
    let (sound, taken) = (pair.site.read("server.toml"), pair.plc.address);
    for (broken, cause) in [
        (format!("{sound}timeuot = 1"), "server.toml:9: unknown key `timeuot`"),
        (sound.replace(&pair.link.to_string(), &taken.to_string()), "server.toml:1: cannot listen"),
        (format!("console = \"{taken}\"\n{sound}"), "server.toml:1: cannot listen"),
        (sound.replace("plant.key", "gone.key"), "gone.key"),
    ] {
        pair.site.write("server.toml", broken);
        pair.server.signal(Signal::HUP);
        pair.server.expect(json!({"event": "reload_failed", "reason": cause}));
        assert_eq!(pair.hmi().ask(&write(10, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    }
    pair.site.write("client.toml", "");
    pair.client.signal(Signal::HUP);
    pair.client.expect(json!({"event": "reload_failed"}));
    assert_eq!(pair.hmi().ask(&read(1)), value(1));
    assert_eq!(pair.plc.pdus(), [read(1)]);
}

#[test]
fn a_device_moves_and_a_route_is_removed() {
    let mut pair = Pair::start(PLAIN);
    let (moved, listen) = (Plc::start(pair.site.port(), Framing::Mbap), pair.site.port());
    let mut hmi = pair.hmi();
    hmi.ask(&read(1));
    pair.site.edit("server.toml", &pair.plc.address.to_string(), &moved.address.to_string());
    pair.server.reload();
    assert_eq!(hmi.ask(&read(2)), value(2));
    pair.site.edit("client.toml", &pair.route.to_string(), &listen.to_string());
    pair.client.reload();
    hmi.expect_closed();
    Hmi::connect(listen).await_service();
    assert_eq!((pair.plc.commands(), moved.commands()), (vec![read(1)], vec![read(2)]));
}

#[test]
fn queued_writes_are_held_to_the_rate_when_monitor_mode_ends() {
    let capped = format!("{ALLOW_ALL}\nwrite_rate = \"2/1h\"");
    let mut pair = Pair::start(Setup { role: &format!("{capped}\nmode = \"monitor\""), ..PATIENT });
    pair.plc.hold();
    let mut hmi = pair.hmi();
    (1..=4).for_each(|number| _ = hmi.send(1, &write(10, number)));
    hmi.await_arrival();
    pair.set_role(&capped);
    pair.plc.behave(Asked::answer);
    pair.plc.request(0).answer();
    assert_eq!([(); 4].map(|()| hmi.receive().1[0]), [6, 6, 0x86, 0x86]);
    assert_eq!(pair.plc.pdus(), [write(10, 1), write(10, 2)]);
}
