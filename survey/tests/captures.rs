//! One made-up conversation must read the same through every kind of capture.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use etherparse::PacketBuilder;
use modbus_s_survey::{Lessons, Report, survey};

#[derive(Clone)]
struct Segment {
    micros: u64,
    to_server: bool,
    sequence: u32,
    acknowledged: u32,
    bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Wrapping {
    link: u32,
    prefix: &'static str,
    ipv6: bool,
    port: u16,
}

const ETHERNET: Wrapping =
    Wrapping { link: 1, prefix: "020000000001 020000000002 0800", ipv6: false, port: 502 };

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// Ten polls 100 ms apart, answered in 2 ms, with a value that rises; then a write that fails.
fn conversation() -> Vec<Segment> {
    let polls = (0..10).map(|n| {
        (
            format!("{n:04X} 0000 0006 01 03 000A 0002"),
            format!("{n:04X} 0000 0007 01 03 04 0007 {:04X}", 50 + n / 2),
        )
    });
    let write = ("0063 0000 0006 01 06 0014 0009".to_owned(), "0063 0000 0003 01 86 02".to_owned());
    segments_of(polls.chain([write]))
}

fn segments_of(exchanges: impl Iterator<Item = (String, String)>) -> Vec<Segment> {
    // The sequence numbers wrap on the way.
    let (mut next, mut segments) = ([1000, u32::MAX - 30], Vec::new());
    for (number, (request, reply)) in (0..).zip(exchanges) {
        for (to_server, text, delay) in [(true, request, 0), (false, reply, 2000)] {
            let (own, bytes) = (usize::from(to_server), bytes(&text));
            let (sequence, acknowledged) = (next[own], next[1 - own]);
            next[own] = sequence.wrapping_add(bytes.len() as u32);
            segments.push(Segment {
                micros: number * 100_000 + delay,
                to_server,
                sequence,
                acknowledged,
                bytes,
            });
        }
    }
    segments
}

fn frame(segment: &Segment, Wrapping { prefix, ipv6, port, .. }: Wrapping) -> Vec<u8> {
    let ((from, from_port), (to, to_port)) =
        if segment.to_server { ((1, 40_000), (2, port)) } else { ((2, port), (1, 40_000)) };
    let ip = if ipv6 {
        PacketBuilder::ipv6([from; 16], [to; 16], 9)
    } else {
        PacketBuilder::ipv4([192, 0, 2, from], [192, 0, 2, to], 9)
    };
    let mut frame = bytes(prefix);
    ip.tcp(from_port, to_port, segment.sequence, 1000)
        .ack(segment.acknowledged)
        .write(&mut frame, &segment.bytes)
        .unwrap();
    // Ethernet pads short frames.
    frame.extend([0; 4]);
    frame
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn pcap(segments: &[Segment], wrapping: Wrapping) -> Vec<u8> {
    let mut file = words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, 65535, wrapping.link]);
    for segment in segments {
        let frame = frame(segment, wrapping);
        file.extend(words(&[
            (segment.micros / 1_000_000) as u32,
            (segment.micros % 1_000_000) as u32,
            frame.len() as u32,
            frame.len() as u32,
        ]));
        file.extend(frame);
    }
    file
}

/// With nanosecond times.
fn pcapng(segments: &[Segment]) -> Vec<u8> {
    let block = |kind: u32, body: Vec<u8>| {
        [words(&[kind, body.len() as u32 + 12]), body.clone(), words(&[body.len() as u32 + 12])].concat()
    };
    let mut file = [
        block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX])),
        block(1, words(&[1, 0, 0x1_0009, 9, 0])),
    ]
    .concat();
    for segment in segments {
        let mut frame = frame(segment, ETHERNET);
        let head = words(&[0, 0, segment.micros as u32 * 1000, frame.len() as u32, frame.len() as u32]);
        frame.resize(frame.len().next_multiple_of(4), 0);
        file.extend(block(6, [head, frame].concat()));
    }
    file
}

fn read(file: &[u8]) -> Report {
    survey(file, &[]).unwrap()
}

#[track_caller]
fn assert_whole(report: &Report) {
    assert_eq!((report.requests, report.replies, report.masters.len(), report.servers.len()), (11, 11, 1, 1));
    let [poll, write] = &report.exchanges[..] else { unreachable!() };
    assert_eq!(
        (poll.reads[0].as_str(), poll.requests, poll.period_ms, poll.mean_response_ms),
        ("holding:10-11", 10, Some(100.0), Some(2.0))
    );
    assert_eq!((write.writes[0].as_str(), write.exceptions.get(&2)), ("holding:20", Some(&1)));
    let cell = &report.values[0];
    assert_eq!((cell.address, cell.min, cell.max, cell.changes, cell.reads), (11, 50, 54, 4, 10));
}

#[test]
fn every_wrapping_reads_alike() {
    for wrapping in [
        ETHERNET,
        Wrapping { prefix: "020000000001 020000000002 8100 0007 0800", ..ETHERNET },
        Wrapping { prefix: "020000000001 020000000002 88A8 0001 8100 0007 86DD", ipv6: true, ..ETHERNET },
        Wrapping { link: 0, prefix: "02000000", ..ETHERNET },
        Wrapping { link: 0, prefix: "1E000000", ipv6: true, ..ETHERNET },
        Wrapping { link: 101, prefix: "", ..ETHERNET },
        Wrapping { link: 113, prefix: "0000 0304 0006 0000000000000000 0800", ..ETHERNET },
        Wrapping { link: 276, prefix: "0800 0000 00000001 0304 00 06 0000000000000000", ..ETHERNET },
        Wrapping { port: 5020, ..ETHERNET },
        Wrapping { port: 50_200, ..ETHERNET },
    ] {
        assert_whole(&read(&pcap(&conversation(), wrapping)));
    }
    assert_whole(&read(&pcapng(&conversation())));
}

#[test]
fn split_repeated_overlapping_and_reordered_segments_count_once() {
    for seed in 0..200 {
        let (mut random, mut segments) = (fastrand::Rng::with_seed(seed), conversation());
        for whole in segments.split_off(1) {
            let cut = random.usize(1..whole.bytes.len());
            let head = Segment { bytes: whole.bytes[..cut].to_vec(), ..whole.clone() };
            let tail = Segment {
                bytes: whole.bytes[cut..].to_vec(),
                sequence: whole.sequence.wrapping_add(cut as u32),
                ..whole.clone()
            };
            let mut pieces: Vec<_> = [head, tail].into_iter().chain(random.bool().then_some(whole)).collect();
            random.shuffle(&mut pieces);
            segments.extend(pieces);
        }
        assert_whole(&read(&pcap(&segments, ETHERNET)));
    }
}

#[test]
fn coalesced_requests_are_all_counted() {
    let requests: Vec<_> = conversation().into_iter().filter(|segment| segment.to_server).collect();
    let all = Segment {
        bytes: requests.iter().flat_map(|segment| segment.bytes.clone()).collect(),
        ..requests[0].clone()
    };
    let report = read(&pcap(&[all], ETHERNET));
    assert_eq!((report.requests, report.servers[0].unanswered), (11, 11));
}

#[test]
fn a_start_in_mid_message_and_a_lost_packet_cost_only_their_own_messages() {
    let mut segments = conversation();
    segments[0].bytes.drain(..5);
    segments[0].sequence = segments[0].sequence.wrapping_add(5);
    segments.remove(7);
    let report = read(&pcap(&segments, ETHERNET));
    assert_eq!((report.requests, report.replies, report.servers[0].unanswered), (10, 10, 1));
    assert!(report.notes.concat().contains("1 gap(s)"));
}

#[test]
fn a_file_cut_off_anywhere_gives_what_came_before() {
    for file in [pcap(&conversation(), ETHERNET), pcapng(&conversation())] {
        let counts: Vec<u64> = (0..file.len())
            .map(|length| survey(&file[..length], &[]).map_or(0, |report| report.requests))
            .collect();
        assert!(counts.is_sorted() && counts.last() == Some(&11));
        assert!(read(&file[..file.len() - 1]).notes[0].contains("cut off"));
    }
    assert!(survey(&b"\x1f\x8b..."[..], &[]).is_err_and(|cause| cause.contains("unpack")));
}

#[test]
fn a_long_capture_keeps_its_trends_short() {
    let mut segments = conversation();
    segments.iter_mut().for_each(|segment| segment.micros *= 100_000);
    let report = read(&pcap(&segments, ETHERNET));
    assert!(report.seconds / report.traffic.seconds_per_point <= 120.0);
    assert_eq!(report.traffic.points.iter().map(|point| point.count).sum::<u64>(), 11);
}

#[test]
fn the_learned_policy_is_tight_and_tells_what_was_seen() {
    let mut lessons = Lessons::default();
    lessons.study_capture(&read(&pcap(&conversation(), ETHERNET))).unwrap();
    let text = lessons.policy().unwrap();
    let rules = r#"allow = [
  # read holding registers: 10 seen
  { devices = ["plc-192-0-2-2"], units = [1], functions = [3], addresses = ["10-11"] },
  # write register: 1 seen, values 9 to 9, 1 rejected by the device
  { devices = ["plc-192-0-2-2"], units = [1], functions = [6], addresses = [20] },
]"#;
    assert!(text.contains(rules) && text.contains("address = \"192.0.2.2:502\""), "{text}");
}

#[test]
fn an_event_whose_area_is_of_another_protocol_teaches_nothing() {
    let event = |function: &str, area: &str| {
        format!(
            r#"{{"event":"alert","forwarded":true,"client":"a","device":"d","unit":1,"function":{function},"writes":["{area}"]}}"#
        )
    };
    let log = [event("6", "holding:7"), event("6", "db153"), event("\"s7.write\"", "coil:1")].join("\n");
    let mut lessons = Lessons::default();
    lessons.study_events(log.as_bytes()).unwrap();
    let text = lessons.policy().unwrap();
    assert!(text.contains("addresses = [7] }") && text.contains("INCOMPLETE: 2 event(s)"), "{text}");
}

#[test]
fn what_a_device_takes_beyond_the_specification_is_understood_and_named() {
    let exchanges = [
        ("03 1B59 0002", "03 08 42C80000 00000001"),
        ("10 1B5A 0001 04 00010000", "10 1B5A 0001"),
        ("03 02BD 0348", "03 04 47C35000"),
        ("03 0000 0FFF", "83 03"),
    ];
    let framed = |pdu: &str| format!("0001 0000 {:04X} 01 {pdu}", bytes(pdu).len() + 1);
    let segments =
        segments_of(exchanges.into_iter().map(|(request, reply)| (framed(request), framed(reply))));
    let report = read(&pcap(&segments, ETHERNET));
    let cells: Vec<_> = report.wide_values.iter().map(|cell| (cell.address, cell.min, cell.max)).collect();
    assert_eq!(
        (cells, report.values.len()),
        (vec![(7002, 1, 0x1_0000), (7001, 0x42c8_0000, 0x42c8_0000)], 0)
    );
    assert_eq!(report.exchanges.iter().filter(|exchange| exchange.malformed).count(), 1);
    let mut lessons = Lessons::default();
    lessons.study_capture(&report).unwrap();
    let policy = lessons.policy().unwrap();
    for part in [
        "wide = [\"7001-7002\"]",
        "relax = [\"length\", \"request\"]",
        "functions = [3], addresses = [\"701-1540\", \"7001-7002\"]",
        "functions = [16], addresses = [7002]",
    ] {
        assert!(policy.contains(part), "{part} in {policy}");
    }
}

#[test]
fn the_learned_policy_grants_a_command_that_a_setpoint_holds_by_chance() {
    let setpoint =
        ("0001 0000 0009 01 10 0621 0001 02 00E6".to_owned(), "0001 0000 0006 01 10 0621 0001".to_owned());
    let mut lessons = Lessons::default();
    lessons.study_capture(&read(&pcap(&segments_of([setpoint].into_iter()), ETHERNET))).unwrap();
    let text = lessons.policy().unwrap();
    assert!(text.contains("units = [16], functions = [6], addresses = [8448]"), "{text}");
    assert!(text.contains("write register: ONLY INSIDE ANOTHER COMMAND'S DATA"), "{text}");
}
