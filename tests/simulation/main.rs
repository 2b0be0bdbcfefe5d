//! Both gateways on virtual time, before every kind of device, through seeded schedules of trouble.
//!
//! `SCHEDULES=n` sets how many are run. `SEED=n` runs one, and prints its events.
#![allow(unreachable_pub, clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]

mod bus;
mod cable;
mod hmis;
mod ledger;
mod lines;
mod network;
mod plc;
mod process;
mod process_rules;
mod schedule;
mod site;
mod steps;
mod wire;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::schedule::Schedule;
use crate::site::{Files, Kind};

type Counts = BTreeMap<String, u64>;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|number| number.parse().unwrap())
}

fn add(mut sum: Counts, more: Counts) -> Counts {
    more.into_iter().for_each(|(what, count)| *sum.entry(what).or_default() += count);
    sum
}

/// Runs the seeds that the environment asks for, on all cores, and adds up what they counted.
fn run_all(run_one: impl Fn(u64, bool) -> Counts + Sync) -> Option<Counts> {
    run_share(1, run_one)
}

/// Runs one in `divisor` of those seeds, for schedules that are long.
fn run_share(divisor: u64, run_one: impl Fn(u64, bool) -> Counts + Sync) -> Option<Counts> {
    if let Some(seed) = setting("SEED") {
        println!("{:#?}", run_one(seed, true));
        return None;
    }
    let seeds: Vec<u64> = (0..setting("SCHEDULES").unwrap_or(1000).div_ceil(divisor)).collect();
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run = |share: &[u64]| {
        let failure = |_| Counts::from([("failed".to_owned(), 1)]);
        let results = share.iter().map(|seed| catch_unwind(AssertUnwindSafe(|| run_one(*seed, false))));
        results.map(|result| result.unwrap_or_else(failure)).fold(Counts::new(), add)
    };
    let seen = std::thread::scope(|scope| {
        let workers: Vec<_> = seeds
            .chunks(seeds.len().div_ceil(threads))
            .map(|share| scope.spawn(move || run(share)))
            .collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).fold(Counts::new(), add)
    });
    println!("{} schedules: {seen:#?}", seeds.len());
    assert_eq!(seen.get("failed"), None);
    Some(seen)
}

#[test]
fn whatever_is_right_on_a_cable_is_right_through_the_pair() {
    let files = &Files::new();
    let Some(seen) = run_all(|seed, is_verbose| cable::compare(seed, files, is_verbose)) else { return };
    for corner in cable::CORNERS {
        assert!(seen.get(*corner).is_some_and(|count| *count >= 10), "{corner}");
    }
}

#[test]
fn no_step_or_interlock_is_passed_through_the_gateway() {
    let files = &Files::new();
    let Some(seen) = run_share(10, |seed, is_verbose| process_rules::run(seed, files, is_verbose)) else {
        return;
    };
    for corner in process_rules::CORNERS {
        assert!(seen.get(corner).is_some_and(|count| *count >= 10), "{corner}");
    }
}

#[test]
fn a_device_that_nobody_asks_is_dialled_less_and_less() {
    let dials = cable::dials_in_an_idle_hour(&Files::new());
    assert!((100..140).contains(&dials), "{dials}");
}

#[test]
fn nothing_is_let_through_doubled_misdelivered_or_left_unanswered() {
    let files = &Files::new();
    let Some(seen) = run_all(|seed, is_verbose| Schedule::new(seed, files, is_verbose).run()) else { return };
    // The schedules must really get into these corners.
    let outcomes = Kind::ALL
        .iter()
        .flat_map(|kind| ["success", "not executed"].map(|outcome| format!("{kind:?} {outcome}")));
    let events = [
        "alert late",
        "alert revoked",
        "access expired",
        "alert embedded",
        "warning late",
        "Modbus unknown",
        "SerialPort unknown",
        "Slow way success",
        "Far way success",
        "device failover",
        "batch",
        "dialling server, 3 route(s) success",
        "released server, 3 route(s) success",
        "listening server, 3 route(s) success",
    ];
    let troubles =
        ["late", "timeout", "echo", "garbage", "stray", "queue"].map(|code| format!("device {code}"));
    for corner in outcomes.chain(events.map(str::to_owned)).chain(troubles) {
        assert!(seen.get(&corner).is_some_and(|count| *count >= 10), "{corner}");
    }
}

/// In this schedule the server is suspended between a write and its reply, on a line that may echo.
#[test]
fn a_pause_of_the_host_is_not_taken_for_the_lines_delay() {
    assert!(Schedule::new(63985, &Files::new(), false).run().contains_key("Ascii success"));
}
