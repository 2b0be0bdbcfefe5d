//! Long runs. They assert on what happened, and only print how long it took.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::audit::verify;
use crate::support::*;

fn numbered(number: u32) -> Vec<u8> {
    write((number >> 16) as u16 + 1, number as u16)
}

/// A PLC that can be killed: a process in front of the one that keeps the record.
fn mortal_plc(site: &Site, listen: std::net::SocketAddr, recorder: &Plc) -> Daemon {
    let from = format!("tcp-listen:{},bind={},reuseaddr,nodelay", listen.port(), listen.ip());
    Daemon::spawn(
        site,
        "socat",
        Command::new("socat").args([from, format!("tcp:{},nodelay", recorder.address)]),
    )
}

#[test]
#[ignore = "a long run"]
fn kill_9_of_each_part_under_numbered_writes() {
    let site = Site::new();
    let front = site.port();
    let mut pair = Pair::start_at(
        site,
        Setup { server: "audit = \"audit.jsonl\"", address: Some(&front.to_string()), ..PLAIN },
    );
    let mut plc = mortal_plc(&pair.site, front, &pair.plc);
    let (route, is_done, mut slowest) = (pair.route, AtomicBool::new(false), [Duration::ZERO; 3]);
    let write_on = |first: u32| {
        let (mut answers, mut hmi) = (BTreeMap::new(), None);
        for number in (first..first + 1_000_000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            let connect =
                || wait_for("the route", || std::net::TcpStream::connect(route).ok().map(Hmi::over));
            let connected = hmi.get_or_insert_with(connect);
            drop(connected.stream.write_all(&mbap(1, 1, &numbered(number))));
            let answer = connected.receive_raw().map(|reply| reply[7..].to_vec());
            hmi.take_if(|_| answer.is_none());
            answers.insert(numbered(number), answer);
        }
        answers
    };
    let answers: BTreeMap<_, _> = std::thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || write_on(writer * 1_000_000)));
        for round in 0..60 {
            pair.plc.request(pair.plc.pdus().len() + 20 + round);
            match round % 3 {
                0 => pair.restart_client(),
                1 => pair.restart_server(),
                _ => plc.kill(),
            }
            if round % 3 != 0 {
                plc.kill();
                plc = mortal_plc(&pair.site, front, &pair.plc);
            }
            let back = Instant::now();
            pair.hmi().await_service();
            slowest[round % 3] = slowest[round % 3].max(back.elapsed());
        }
        is_done.store(true, Ordering::Relaxed);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    pair.server.stop();
    let mut executed = BTreeMap::<_, u32>::new();
    pair.plc.commands().into_iter().for_each(|command| *executed.entry(command).or_default() += 1);
    for (request, answer) in &answers {
        let allowed = match answer.as_deref() {
            None => 0..=1,
            Some(reply) if reply == exception(WRITE_REGISTER, TARGET_SILENT) => 0..=1,
            Some(reply) if reply == exception(WRITE_REGISTER, PATH_UNAVAILABLE) => 0..=0,
            Some(echo) if echo == request => 1..=1,
            other => panic!("{other:?}"),
        };
        assert!(allowed.contains(executed.get(request).unwrap_or(&0)), "{request:?}: {answer:?}");
    }
    verify(&pair.site, "audit.jsonl").ok();
    assert!(crate::audit::records(&pair.site, "request").len() >= executed.len());
    println!(
        "{} writes, {} executed; slowest return after client, server, PLC: {slowest:.2?}",
        answers.len(),
        executed.len()
    );
}

#[test]
#[ignore = "a long run"]
fn a_thousand_links_to_a_hundred_devices() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let site = Site::new();
    let plcs: Vec<Plc> = (0..100).map(|_| Plc::start(site.port(), Framing::Mbap)).collect();
    let devices: String = plcs
        .iter()
        .enumerate()
        .map(|(number, plc)| format!("[device.d{number}]\naddress = \"{}\"\n", plc.address))
        .collect();
    let mut pair = Pair::start_at(site, Setup { device: &devices, uses_rsa: true, ..PLAIN });
    let listens: Vec<_> = (0..1000).map(|_| pair.site.port()).collect();
    let routes = listens
        .iter()
        .enumerate()
        .map(|(number, listen)| route(*listen, pair.link, &format!("d{}", number % 100)));
    pair.site.write("client.toml", client_config("client", "hmi", &routes.collect::<String>()));
    pair.restart_client();
    let mut hmis: Vec<Hmi> = listens.iter().map(|listen| Hmi::connect(*listen)).collect();
    hmis.iter_mut().for_each(Hmi::await_service);
    pair.restart_server();
    let back = Instant::now();
    hmis.iter_mut().for_each(Hmi::await_service);
    println!("1,000 RSA links serve again {:.2?} after the server's restart", back.elapsed());
    (1..).zip(&mut hmis).for_each(|(number, hmi)| _ = hmi.send(1, &write(number, 1)));
    (1..).zip(&mut hmis).for_each(|(number, hmi)| assert_eq!(hmi.receive().1, write(number, 1)));
    for (number, plc) in (1..).zip(&plcs) {
        let mut commands = plc.commands();
        commands.sort();
        assert_eq!(commands, (0..10).map(|turn| write(number + 100 * turn, 1)).collect::<Vec<_>>());
    }
    println!(
        "resident: server {} KB, client {} KB",
        pair.server.resident_kilobytes(),
        pair.client.resident_kilobytes()
    );
}

#[test]
#[ignore = "a long run"]
fn a_flood_of_idle_and_garbage_connections_beside_a_polling_hmi() {
    let pair = Pair::start(Setup { uses_rsa: true, has_relay: true, server: "sign = \"writes\"", ..PLAIN });
    let recorded = pair.relay.bytes(To::Server);
    let hello = &recorded[..5 + usize::from(u16::from_be_bytes([recorded[3], recorded[4]]))];
    let mut hmi = pair.hmi();
    let mut poll = |goes_on: &dyn Fn(usize) -> bool| {
        let mut times = Vec::new();
        while goes_on(times.len()) {
            let start = Instant::now();
            assert_eq!(hmi.ask(&read(1)), value(1));
            times.push(start.elapsed());
            std::thread::sleep(Duration::from_millis(1));
        }
        times.sort();
        [times[times.len() / 2], times[times.len() * 99 / 100]]
    };
    let calm = poll(&|done| done < 2000);
    let flooded = std::thread::scope(|scope| {
        let flood = scope.spawn(|| {
            // A real flood is made on other machines' cores. On Linux this affects one thread.
            rustix::process::nice(19).unwrap();
            let (mut open, mut random) = (std::collections::VecDeque::new(), fastrand::Rng::with_seed(1));
            for number in 0..30_000 {
                let mut stranger = Hmi::connect_from(random.u8(2..20), pair.link);
                let garbage: Vec<u8> = (0..200).map(|_| random.u8(..)).collect();
                drop(stranger.stream.write_all([&[][..], &garbage, hello][number % 3]));
                open.push_front(stranger);
                open.truncate(900);
            }
        });
        poll(&|done| done == 0 || !flood.is_finished())
    });
    let links_lost = pair.server.count(json!({"event": "link_down", "client": "hmi"}));
    assert_eq!((pair.links_opened(), links_lost), (1, 0));
    let (lines, resident) = (pair.server.events().len(), pair.server.resident_kilobytes());
    assert!(lines < 3000, "repeats were not folded: {lines} events");
    println!(
        "a poll's p50 and p99: {calm:.2?} calm, {flooded:.2?} beside 30,000 connections; {lines} events, {resident} KB"
    );
}

#[test]
#[ignore = "a long run"]
fn a_million_requests_leave_memory_and_descriptors_flat() {
    let role = r#"allow = [{ functions = [3, 6], addresses = "0-99" }]"#;
    let pair = Pair::start(Setup { server: "sign = \"writes\"", device: "in_flight = 16", role, ..PLAIN });
    pair.plc.stop_recording();
    let batch: Vec<_> = (0..50)
        .map(|number| match number {
            0 => (write(1, 1), write(1, 1)),
            1 => (read(100), exception(READ_HOLDING, ILLEGAL_FUNCTION).to_vec()),
            _ => (read(number), value(number)),
        })
        .collect();
    let wire: Vec<u8> = batch.iter().flat_map(|(request, _)| mbap(1, 1, request)).collect();
    let idle = [&pair.server, &pair.client].map(Daemon::descriptors);
    let run = |batches: usize| {
        for _ in 0..batches {
            let mut hmi = pair.hmi();
            hmi.send_raw(&wire);
            batch.iter().for_each(|(_, reply)| assert_eq!(hmi.receive().1, *reply));
        }
        wait_until("the descriptors of an idle pair", || {
            [&pair.server, &pair.client].map(Daemon::descriptors) == idle
        });
        [&pair.server, &pair.client].map(Daemon::resident_kilobytes)
    };
    let (early, late) = (run(2000), run(18_000));
    println!(
        "server and client: {early:?} KB after 100,000 requests, {late:?} KB after 1,000,000; {idle:?} descriptors"
    );
    // Two bytes lost for each request would show.
    assert!(early.iter().zip(late).all(|(early, late)| late < early + 1500));
}
