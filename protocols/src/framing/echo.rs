//! Strips the echo of an RS-485 adapter that hands back what is sent, and finds out whether there is one.
//!
//! The reply to many commands is a copy of the request, so the echo of either passes for the other.
//! A *telling* frame is one that the other side would never send. Echoes come back in order, so a
//! line is clean when a later frame is heard where a telling frame's echo should have come first.
//! No clock takes part: silence proves nothing.

use std::collections::VecDeque;

use crate::modbus::crc::{self, ENVELOPE};
use crate::modbus::limits::MAX_PDU;
use crate::protocol::Protocol;

/// More frames than this are never under way at once.
const MAX_DUE: usize = 64;
/// More bytes than this between two frames of our own are not searched for a damaged echo.
const MAX_OTHERS: usize = 1024;
/// A line without bias adds a byte or so to a frame.
const MAX_STRAYS: usize = 3;
/// A line that was clean may begin to echo, so only this many copies in a row are believed.
const FIRST_RUN: u32 = 4;
/// Each run that turns out to be honest lets the next be longer by this factor.
const RUN_GROWTH: u32 = 16;

/// What is known of the line.
#[derive(Clone, Copy, PartialEq)]
enum Line {
    Unknown,
    Echoes,
    Clean,
}

/// A frame that was sent and has not come back.
struct Due {
    frame: Vec<u8>,
    is_telling: bool,
    /// An earlier telling frame has not come back either.
    follows_missing: bool,
}

/// One part of what was heard on the line.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub enum Piece {
    /// Bytes that others have sent.
    Others(Vec<u8>),
    /// An echo was cut out. No frame goes on across it.
    Echo,
    /// As `Echo`, on a line that was not known to echo.
    FirstEcho,
    /// This frame was cut out, though it may have been the other side's.
    Doubt(Vec<u8>),
}

/// Separates the echoes of one side's frames from what the other side sends.
pub struct EchoFilter {
    protocol: Protocol,
    setting: Option<bool>,
    line: Line,
    due: VecDeque<Due>,
    /// Whether the last telling frame has not come back.
    has_missing: bool,
    /// What has been heard and not passed on yet.
    held: Vec<u8>,
    /// What has been passed on. Unless it is all sound frames, it may hold a damaged echo.
    others: Vec<u8>,
    /// How many copies were believed since the last telling frame, and how many may be.
    run: u32,
    longest_run: u32,
}

impl EchoFilter {
    /// `setting` says whether the line echoes, if the user has told.
    pub fn new(protocol: Protocol, setting: Option<bool>) -> Self {
        Self {
            protocol,
            setting,
            line: match setting {
                None => Line::Unknown,
                Some(true) => Line::Echoes,
                Some(false) => Line::Clean,
            },
            due: VecDeque::new(),
            has_missing: false,
            held: Vec::new(),
            others: Vec::new(),
            run: 0,
            longest_run: FIRST_RUN,
        }
    }

    /// Whether a copy could be neither believed nor dismissed, unless a telling frame is sent first.
    pub fn is_unknown(&self) -> bool {
        self.line == Line::Unknown
    }

    /// Whether what is heard next may be an echo.
    pub fn is_echo_due(&self) -> bool {
        self.line != Line::Clean && !self.due.is_empty()
    }

    /// Whether bytes are held back that may begin an echo, or the other side's frame.
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Notes a frame that is being sent.
    pub fn sent(&mut self, frame: &[u8], is_telling: bool) {
        if is_telling {
            if !self.are_sound(&[]) {
                self.void_evidence();
            }
            self.others.clear();
            self.run = 0;
        }
        if self.due.len() >= MAX_DUE {
            self.due.pop_front();
        }
        self.due.push_back(Due { frame: frame.to_vec(), is_telling, follows_missing: self.has_missing });
        self.has_missing |= is_telling;
    }

    /// Forgets all that is under way. A master does so before a request, since the line may have been dead.
    pub fn forget(&mut self) {
        self.due.clear();
        self.held.clear();
        self.others.clear();
        self.has_missing = false;
        self.run = 0;
    }

    /// Notes that a master has heard its reply. Returns whether an expected echo failed to come before it.
    pub fn answered(&mut self) -> bool {
        let was_expected = self.line == Line::Echoes && !self.due.is_empty();
        if self.line != Line::Clean && self.has_missing && self.are_sound(&[]) {
            self.learn_of_missing_echo();
        }
        self.due.clear();
        was_expected
    }

    /// Takes bytes from the line. `next_piece` hands them on.
    pub fn push(&mut self, bytes: &[u8]) {
        self.held.extend_from_slice(bytes);
    }

    /// The next part of what was heard. Bytes that may be the start of an echo are held back.
    pub fn next_piece(&mut self) -> Option<Piece> {
        match self.find_due() {
            None => self.pass(self.held.len()),
            Some((0, index)) if self.held.len() >= self.due.get(index)?.frame.len() => self.judge(index),
            Some((start, _)) => self.pass(start),
        }
    }

    /// The line has fallen silent. Hands on what was held back, if it is no echo that has stalled.
    pub fn piece_at_silence(&mut self) -> Option<Piece> {
        let (_, index) = self.find_due()?;
        let due = self.due.get(index)?;
        let is_frame = skip_frames(self.protocol, &self.held).is_empty() && self.held.len() > ENVELOPE;
        let is_after_noise = !self.are_sound(&[]);
        // A zero begins a broadcast, but far more often it ends the frame before.
        let is_harmless = due.is_telling && (is_frame || is_after_noise || self.held == [0]);
        if is_frame && !due.is_telling && due.follows_missing && !is_after_noise {
            self.learn_of_missing_echo();
        }
        if is_harmless || self.line == Line::Clean { self.pass(self.held.len()) } else { None }
    }

    /// The first place in the held bytes where a due frame stands or begins, and which frame that is.
    fn find_due(&self) -> Option<(usize, usize)> {
        for start in 0..self.held.len() {
            let (before, rest) = self.held.split_at_checked(start)?;
            let is_here = |due: &Due| {
                if rest.starts_with(&due.frame) {
                    // On a clean line, a telling frame in the middle of another is that one's data.
                    self.line != Line::Clean || !due.is_telling || self.are_sound(before)
                } else {
                    // The last bytes of a sound frame begin no echo.
                    due.frame.starts_with(rest) && (self.are_sound(before) || !self.are_sound(&self.held))
                }
            };
            if let Some(index) = self.due.iter().position(is_here) {
                return Some((start, index));
            }
        }
        None
    }

    /// Decides on a due frame that the held bytes begin with.
    fn judge(&mut self, index: usize) -> Option<Piece> {
        let Due { frame, is_telling, follows_missing } = self.due.get(index)?;
        let length = frame.len();
        let was_known = self.line == Line::Echoes;
        if *is_telling {
            // Echoes come in order, so those of earlier frames were lost.
            self.due.drain(..=index);
            self.line = Line::Echoes;
            self.cut_out(length);
            return Some(if was_known { Piece::Echo } else { Piece::FirstEcho });
        }
        let is_out_of_order = *follows_missing && self.are_sound(&[]);
        if is_out_of_order {
            self.learn_of_missing_echo();
        }
        if self.line == Line::Clean {
            // All stays due, in case that the missing echo does come after all.
            if self.run < self.longest_run || self.setting.is_some() {
                self.run = self.run.saturating_add(1);
                return self.pass(length);
            }
            self.line = Line::Unknown;
        }
        let due = self.due.remove(index)?;
        self.cut_out(length);
        if was_known && !is_out_of_order {
            return Some(Piece::Echo);
        }
        self.longest_run =
            self.longest_run.saturating_mul(RUN_GROWTH).min(FIRST_RUN * RUN_GROWTH * RUN_GROWTH);
        Some(Piece::Doubt(due.frame))
    }

    fn cut_out(&mut self, length: usize) {
        self.held.drain(..length);
        self.others.clear();
        self.void_evidence();
    }

    /// Takes one step towards a clean line. An echo can be lost, so a line that has echoed needs two.
    fn learn_of_missing_echo(&mut self) {
        self.line = match self.line {
            Line::Echoes if self.setting == Some(true) => Line::Echoes,
            Line::Echoes => Line::Unknown,
            Line::Unknown | Line::Clean => Line::Clean,
        };
    }

    fn void_evidence(&mut self) {
        self.has_missing = false;
        for due in &mut self.due {
            due.follows_missing = false;
        }
    }

    fn pass(&mut self, count: usize) -> Option<Piece> {
        if count == 0 {
            return None;
        }
        let bytes: Vec<u8> = self.held.drain(..count).collect();
        if self.others.len() < MAX_OTHERS {
            self.others.extend_from_slice(&bytes);
        }
        Some(Piece::Others(bytes))
    }

    /// Whether what has been passed on, followed by `more`, is nothing but sound frames and stray bytes.
    fn are_sound(&self, more: &[u8]) -> bool {
        self.others.len() + more.len() < MAX_OTHERS
            && skip_frames(self.protocol, &[&self.others, more].concat()).is_empty()
    }
}

/// What is left of `bytes` after the sound frames and stray bytes that they begin with.
fn skip_frames(protocol: Protocol, mut bytes: &[u8]) -> &[u8] {
    let mut strays = 0;
    loop {
        let length = match (frame_length(protocol, bytes), bytes) {
            (Some(length), _) => {
                strays = 0;
                length
            }
            (None, [0 | 0xff, ..]) if strays < MAX_STRAYS => {
                strays += 1;
                1
            }
            (None, _) => return bytes,
        };
        bytes = bytes.get(length..).unwrap_or_default();
    }
}

/// The length of the sound frame that `bytes` begin with.
fn frame_length(protocol: Protocol, bytes: &[u8]) -> Option<usize> {
    if !protocol.is_text() {
        return crc::shortest_frame(bytes.get(..MAX_PDU + ENVELOPE).unwrap_or(bytes));
    }
    let line = bytes.split_inclusive(|byte| *byte == b'\n').next()?;
    let mut decoder = protocol.decoder();
    decoder.push(line);
    let is_sound = line.starts_with(b":") && matches!(decoder.next_message(), Ok(Some(_)));
    if is_sound { Some(line.len()) } else { None }
}
