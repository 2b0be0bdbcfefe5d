//! The echo filter, with the bytes arriving in pieces of every size.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use modbus_s_protocols::{EchoFilter, EchoSetting, Piece, Protocol, Tag, UnitId};

const ON: &[u8] = &[6, 0, 10, 0, 1];
const OFF: &[u8] = &[6, 0, 10, 0, 0];
const READ: &[u8] = &[3, 0, 7, 0, 1];
const VALUE: &[u8] = &[3, 2, 0, 7];

struct Line {
    protocol: Protocol,
    size: usize,
    filter: EchoFilter,
}

impl Line {
    fn frame(&self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        self.protocol.decoder().codec.encode(Tag::default(), UnitId(unit), pdu, &mut frame);
        frame
    }

    fn send(&mut self, pdu: &[u8]) {
        self.filter.sent(&self.frame(1, pdu), pdu[0] != 6);
    }

    /// Returns what the filter passes on.
    fn hear(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut passed = Vec::new();
        for chunk in bytes.chunks(self.size) {
            self.filter.push(chunk);
            while let Some(piece) = self.filter.next_piece() {
                if let Piece::Others(bytes) = piece {
                    passed.extend(bytes);
                }
            }
        }
        passed
    }

    fn passes(&mut self, pdu: &[u8]) -> bool {
        !self.hear(&self.frame(1, pdu)).is_empty()
    }
}

fn on_every_line(setting: EchoSetting, test: impl Fn(Line)) {
    for protocol in ["rtu", "ascii"].map(|name| name.parse().unwrap()) {
        for size in 1..=40 {
            test(Line { protocol, size, filter: EchoFilter::new(protocol, setting) });
        }
    }
}

#[test]
fn every_frame_under_way_is_cut_out_whatever_crosses_it() {
    for setting in [EchoSetting::Detect, EchoSetting::Present] {
        on_every_line(setting, |mut line| {
            line.send(ON);
            line.send(OFF);
            let other = line.frame(9, READ);
            let wire = [other.clone(), line.frame(1, ON), other.clone(), line.frame(1, OFF)].concat();
            assert_eq!(line.hear(&wire), [other.clone(), other].concat());
        });
    }
}

#[test]
fn a_copy_is_believed_only_where_a_telling_frame_should_have_come_first() {
    on_every_line(EchoSetting::Detect, |mut line| {
        line.send(ON);
        assert!(!line.passes(ON));
        line.send(VALUE);
        line.hear(&line.frame(0, &[0x84, 2]));
        line.send(ON);
        assert!(line.passes(ON));
    });
}

#[test]
fn a_damaged_echo_does_not_prove_the_line_clean() {
    on_every_line(EchoSetting::Detect, |mut line| {
        line.send(VALUE);
        line.send(ON);
        let mut damaged = line.frame(1, VALUE);
        damaged[4] ^= 1;
        assert_eq!(line.hear(&[damaged.clone(), line.frame(1, ON)].concat()), damaged);
    });
}

#[test]
fn a_clean_line_that_begins_to_echo_is_not_obeyed_in_a_loop() {
    on_every_line(EchoSetting::Detect, |mut line| {
        line.send(VALUE);
        let obeyed = (0..1000).take_while(|_| {
            line.send(ON);
            line.passes(ON)
        });
        assert_eq!(obeyed.count(), 4);
    });
}

#[test]
fn an_echo_that_the_line_has_shown_outranks_the_setting() {
    on_every_line(EchoSetting::Absent, |mut line| {
        for _ in 0..100 {
            line.send(ON);
            assert!(line.passes(ON));
        }
        line.send(VALUE);
        line.send(ON);
        assert!(!line.passes(VALUE) && !line.passes(ON));
    });
}

#[test]
fn a_panel_that_cycles_through_a_read_and_many_writes_loses_none() {
    on_every_line(EchoSetting::Detect, |mut line| {
        for _ in 0..10 {
            assert!(line.passes(READ));
            line.send(VALUE);
            for register in 0..8 {
                let write = [6, 0, register, 0, 1];
                assert!(line.passes(&write));
                line.send(&write);
            }
        }
    });
}

#[test]
fn echoes_that_were_dropped_in_doubt_do_not_lengthen_a_loop() {
    on_every_line(EchoSetting::Detect, |mut line| {
        for _ in 0..3 {
            line.send(OFF);
            assert!(!line.passes(OFF));
        }
        line.send(VALUE);
        let obeyed = (0..1000).take_while(|_| {
            line.send(ON);
            line.passes(ON)
        });
        assert_eq!(obeyed.count(), 4);
    });
}

#[test]
fn no_request_stays_held_back_for_how_it_ends() {
    let protocol = "rtu".parse().unwrap();
    let mut line = Line { protocol, size: 300, filter: EchoFilter::new(protocol, EchoSetting::Detect) };
    for value in 0..2000u16 {
        // Noise now and then leaves it unclear where frames end.
        let noise = if value % 500 == 499 { &[9; 7][..] } else { &[] };
        let request =
            [noise, &line.frame(1, &[&[16, 0, 10, 0, 1, 2][..], &value.to_be_bytes()].concat())].concat();
        let mut heard = line.hear(&request);
        if let Some(Piece::Others(rest)) = line.filter.piece_at_silence() {
            heard.extend(rest);
        }
        assert_eq!(heard, request);
        line.filter.sent(&line.frame(1, &[16, 0, 10, 0, 1]), false);
    }
}
