//! Both gateways on virtual time, through seeded schedules of cuts, delays, restarts and reloads.
//!
//! `SEED=n` runs one schedule and prints its events.
#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]

mod network;
mod plant;
mod schedule;

use std::collections::BTreeMap;

use crate::schedule::{Files, Schedule};

const SCHEDULES: u64 = 1000;

#[test]
fn nothing_is_let_through_doubled_misdelivered_or_left_unanswered() {
    let only = std::env::var("SEED").ok().map(|seed| seed.parse().unwrap());
    let seeds: Vec<u64> = only.map_or((0..SCHEDULES).collect(), |seed| vec![seed]);
    let files = &Files::new();
    let mut seen = BTreeMap::<String, u64>::new();
    std::thread::scope(|scope| {
        let run = |share: &[u64]| {
            share
                .iter()
                .flat_map(|seed| Schedule::new(*seed, files, only.is_some()).run())
                .collect::<Vec<_>>()
        };
        let workers: Vec<_> =
            seeds.chunks(seeds.len().div_ceil(4)).map(|share| scope.spawn(move || run(share))).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .for_each(|(what, count)| *seen.entry(what).or_default() += count);
    });
    println!("{seen:#?}");
    // The schedules must really get into these corners.
    for corner in [
        "success",
        "exception 1",
        "exception 10",
        "exception 11",
        "alert late",
        "alert revoked",
        "device late",
        "device timeout",
    ] {
        assert!(only.is_some() || seen.get(corner).is_some_and(|count| *count >= 20), "{corner}");
    }
}
