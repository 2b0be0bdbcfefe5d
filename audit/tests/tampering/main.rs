//! Seeded histories, honest and tampered with. What passes here is what docs/audit.md names as beyond any log.
#![allow(unreachable_pub, clippy::unwrap_used, clippy::indexing_slicing, clippy::string_slice)]

mod editor;
mod gateway;

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::editor::Disguise;
use crate::gateway::{Gateway, P256, key};

fn histories(usual: u64) -> impl Iterator<Item = (u64, Rng, Gateway)> {
    let count = std::env::var("HISTORIES").map_or(usual, |count| count.parse().unwrap());
    (0..count).map(|seed| {
        let (mut rng, mut gateway) = (Rng::with_seed(seed), Gateway::start());
        for _ in 0..rng.usize(1..12) {
            gateway.step(&mut rng);
        }
        (seed, rng, gateway)
    })
}

#[test]
fn no_honest_history_fails() {
    for (seed, _, gateway) in histories(200) {
        let summary = gateway.verify(true).map_err(|finding| format!("seed {seed}: {finding}")).unwrap();
        let written: Vec<_> = gateway.lines.iter().map(|(line, _)| line.clone()).collect();
        assert_eq!((summary.records as usize, gateway.found()), (written.len(), written), "seed {seed}");
    }
}

#[test]
fn without_a_key_nothing_can_be_added_and_only_the_ends_taken_away() {
    let mut caught = BTreeSet::new();
    for (seed, mut rng, mut gateway) in histories(600) {
        let state = if gateway.is_running() {
            rng.choice(["running", "stopped", "crashed"]).unwrap()
        } else {
            "down"
        };
        match state {
            "stopped" => gateway.stop(),
            "crashed" => gateway.crash(&mut rng),
            _ => {}
        }
        let (kind, edited_at) = (editor::meddle(&gateway, &mut rng), gateway.lines.len());
        for _ in 0..rng.usize(..4) {
            gateway.step(&mut rng);
        }
        let case = format!("seed {seed}: {kind} while {state}");
        // The command demands a file.
        if gateway.files().is_empty() || gateway.verify(false).is_err() {
            caught.insert((kind, state));
            continue;
        }
        let found = gateway.found();
        let is_found = |(line, _): &&(String, bool)| found.contains(line);
        assert!(gateway.lines.iter().filter(is_found).map(|(line, _)| line).eq(&found), "{case}");
        let (before, since) = gateway.lines.split_at(edited_at);
        let from_first: Vec<_> = before.iter().skip_while(|line| !is_found(line)).collect();
        let tail: Vec<_> = from_first.iter().copied().skip_while(is_found).collect();
        assert!(!tail.iter().any(is_found), "{case}");
        if tail.iter().any(|(_, is_witnessed)| *is_witnessed) {
            assert!(gateway.verify(true).is_err(), "{case}: the witness is not heard");
            assert!(
                state != "running" || !since.iter().any(|line| is_found(&line)),
                "{case}: the gateway did not notice"
            );
        }
    }
    assert_eq!(caught.len(), 10 * 4, "{caught:?}");
}

#[test]
fn a_key_can_leave_out_only_commands_of_its_own_time_and_a_witness_finds_those() {
    let mut passed = 0;
    for (seed, mut rng, gateway) in histories(200) {
        let (number, requests) =
            (rng.u8(..=gateway.key), gateway.found().concat().matches("\"frame_key\"").count());
        let (left_out, mut seen, mut kept) = (rng.usize(..=requests), 0, String::new());
        editor::rewrite(&gateway, &key(number), |request| {
            seen += 1;
            (seen != left_out).then(|| request.to_owned()).inspect(|request| kept += request)
        });
        let has_later =
            (number + 1..=gateway.key).any(|later| kept.contains(&key(later).public().fingerprint()));
        let verdict = gateway.verify(false);
        assert!(verdict.is_err() || !has_later, "seed {seed}");
        assert!(gateway.verify(true).is_err(), "seed {seed}");
        passed += usize::from(verdict.is_ok());
    }
    assert!(passed > 50, "the forgeries are not good enough to show anything");
}

#[test]
fn a_retired_key_cannot_pass_for_the_current_ones_successor_or_hide_in_format_1() {
    for (disguise, finding) in [
        (Disguise::None, "not in force"),
        (Disguise::Successor, "not in force"),
        (Disguise::Format1, "format 1 took"),
    ] {
        let mut gateway = Gateway::start();
        gateway.stop();
        gateway.rotate();
        gateway.key = 1;
        gateway.command(2);
        editor::rewrite_after(&gateway, &key(0), disguise, |request| {
            request.contains("[1]").then(|| request.to_owned())
        });
        assert!(gateway.verify(false).is_err_and(|found| found.contains(finding)), "{disguise:?}");
    }
}

#[test]
fn a_log_that_is_emptied_after_a_failed_write_does_not_pass_for_a_rotation() {
    let mut gateway = Gateway::start();
    gateway.lose_the_disk();
    std::fs::write(gateway.path("audit.jsonl"), "").unwrap();
    gateway.command(1);
    assert!(gateway.verify(false).is_err_and(|found| found.contains("emptied")));
}

#[test]
fn not_even_the_current_key_puts_words_into_a_clients_mouth() {
    for (old, new, finding) in [
        ("[1]", "[9]", "not the one that client hmi signed"),
        ("\"unit\":0", "\"unit\":2", "not the one that client hmi signed"),
        ("\"level\":0", "\"level\":1", "not the one that client hmi signed"),
        ("127.0.0.1:9", "127.0.0.2:9", "the HMI or the time"),
        ("\"client_time\":\"2", "\"client_time\":\"3", "the HMI or the time"),
        ("\"hmi\":\"127.0.0.1:9\",", "", "the HMI or the time"),
        ("\"tank\"", "\"pump\"", "did not sign this frame"),
        ("\"client\":\"hmi\"", "\"client\":\"root\"", "is not client root's"),
    ] {
        let mut gateway = Gateway::start();
        gateway.command(1);
        editor::rewrite(&gateway, &key(0), |request| Some(request.replace(old, new)));
        assert!(gateway.verify(false).is_err_and(|found| found.contains(finding)), "{old}");
    }

    let (mut gateway, mut first) = (Gateway::start(), None);
    gateway.command(2);
    editor::rewrite(&gateway, &key(0), |request| Some(request.replacen("\"time\":\"2", "\"time\":\"3", 1)));
    assert!(
        gateway
            .verify(false)
            .unwrap()
            .remarks
            .concat()
            .contains("2 request(s) were recorded over 5 minutes from")
    );
    editor::rewrite(&gateway, &key(0), |request| Some(first.get_or_insert(request.to_owned()).clone()));
    assert!(gateway.verify(false).is_err_and(|found| found.contains("recorded twice")));
}

#[test]
fn the_start_of_the_next_file_cannot_be_copied_to_the_end_of_the_last() {
    let mut gateway = Gateway::start();
    gateway.stop();
    gateway.rotate();
    gateway.command(1);
    let [old, new] =
        ["audit.0", "audit.jsonl"].map(|name| std::fs::read_to_string(gateway.path(name)).unwrap());
    std::fs::write(gateway.path("audit.0"), old + new.split_inclusive('\n').next().unwrap()).unwrap();
    assert!(gateway.verify(false).is_err_and(|found| found.contains("removed, doubled or moved")));
}

#[test]
fn zeros_cannot_stand_in_for_a_line_feed() {
    let mut gateway = Gateway::start();
    gateway.command(1);
    let text = std::fs::read_to_string(gateway.path("audit.jsonl")).unwrap();
    let (first, rest) = text.split_once('\n').unwrap();
    std::fs::write(
        gateway.path("audit.jsonl"),
        [first, &"\0".repeat(512 * 1024 - first.len()), rest].concat(),
    )
    .unwrap();
    assert!(gateway.verify(false).is_err_and(|found| found.contains("not a record")));
}

#[test]
fn a_recorded_key_does_not_give_a_pinned_clients_command_to_another() {
    let mut gateway = Gateway::start();
    gateway.command(1);
    editor::rewrite_after(&gateway, &key(0), Disguise::RenamedClient, |request| Some(request.to_owned()));
    assert!(gateway.verify(false).is_err_and(|found| found.contains("is not client bob's")));
}

#[test]
fn a_record_of_today_cannot_leave_out_what_the_first_release_did_not_know() {
    let mut gateway = Gateway::start();
    let write = hex::decode("8000020001000063002a01029000000000011234").unwrap();
    gateway.other_command = Some((protocols::Protocol::FinsUdp, write));
    gateway.command(1);
    assert!(gateway.verify(false).is_ok());
    editor::rewrite(&gateway, &key(0), |request| {
        let (before, rest) = request.split_once("\"accesses\":[").unwrap();
        Some(format!("{before}\"accesses\":[]{}", rest.split_once("}]").unwrap().1))
    });
    assert!(gateway.verify(false).is_err_and(|found| found.contains("not the one that client hmi signed")));
}

#[test]
fn an_open_record_with_its_other_ecdsa_signature_does_not_pass_for_a_crash() {
    let mut gateway = Gateway::start();
    gateway.stop();
    gateway.rotate();
    gateway.key = P256;
    gateway.step(&mut Rng::with_seed(0));
    gateway.kill();
    let open = gateway.found().into_iter().rfind(|line| line.contains("\"first_in_file\":true")).unwrap();
    let twin = editor::negate_signature(&open) + "\n";
    let genuine = std::fs::read(gateway.path("audit.jsonl")).unwrap();
    // Alone in its place it holds, so the forgery is a sound one.
    std::fs::write(gateway.path("audit.jsonl"), &twin).unwrap();
    assert!(gateway.verify(false).is_ok());
    std::fs::write(gateway.path("audit.jsonl"), genuine).unwrap();
    gateway.rotate();
    std::fs::write(gateway.path("audit.jsonl"), twin).unwrap();
    assert!(gateway.verify(false).is_err_and(|found| found.contains("removed, doubled or moved")));
}

#[test]
fn a_handover_cannot_be_used_twice() {
    let mut gateway = Gateway::start();
    for number in [1, 0, 1, 0, 1] {
        gateway.switch_to(number);
        gateway.command(1);
    }
    assert!(gateway.verify(true).is_ok_and(|summary| summary.remarks.is_empty()));
    let to_first = format!("\"server_key\":\"{}\",\"handover\"", key(0).public().fingerprint());
    let open = gateway.found().into_iter().rfind(|line| line.contains(&to_first)).unwrap();
    editor::open_again(&gateway, &open, &key(0));
    assert!(gateway.verify(false).is_err_and(|found| found.contains("signs again")));
}
