//! Strips the echo of an RS-485 adapter that hands back what is sent, and finds out whether there is one.
//!
//! The reply to many commands is a copy of the request, so the echo of either passes for the other.
//! A *telling* frame is one that the other side would never send. Echoes come back in order, so a
//! line is clean when a later frame is heard where a telling frame's echo should have come first.
//! No clock takes part: silence proves nothing.

use std::collections::VecDeque;

use super::rtu::MAX_STRAYS;
use crate::modbus::crc::{self, ENVELOPE};
use crate::modbus::limits::MAX_PDU;
use crate::protocol::Protocol;

/// More frames than this are never under way at once.
const MAX_DUE: usize = 64;
/// A master remembers this many frames of requests that got no reply, whose echoes may have stalled.
const MAX_OVERDUE: usize = 4;
/// This much noise, or a frame of this length, may hide a damaged echo.
const MAX_OTHERS: usize = 1024;
/// A line that was clean may begin to echo, so only this many copies in a row are believed.
const FIRST_RUN: u32 = 4;
/// Each test that does not come back lets the next run be longer by this factor.
const RUN_GROWTH: u32 = 16;
const LONGEST_RUN: u32 = 1024;

/// What the settings say about a line's echo.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum EchoSetting {
    /// `echo` is not set, so the gateway finds out.
    #[default]
    Detect,
    /// `echo = true`: the line hands back what is sent.
    Present,
    /// `echo = false`: it does not.
    Absent,
}

impl From<Option<bool>> for EchoSetting {
    fn from(echo: Option<bool>) -> Self {
        match echo {
            None => Self::Detect,
            Some(true) => Self::Present,
            Some(false) => Self::Absent,
        }
    }
}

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
    /// An echo was cut out, on a line that was not known to echo.
    FirstEcho,
    /// This frame was cut out, though it may have been the other side's.
    Doubt(Vec<u8>),
}

/// Separates the echoes of one side's frames from what the other side sends.
pub struct EchoFilter {
    protocol: Protocol,
    setting: EchoSetting,
    line: Line,
    due: VecDeque<Due>,
    /// Whether the last telling frame has not come back.
    has_missing: bool,
    /// What has been heard and not passed on yet.
    held: Vec<u8>,
    /// How much of that has been passed on all the same, because the line fell silent.
    released: usize,
    /// What has been passed on. Unless it is all sound frames, it may hold a damaged echo.
    others: Vec<u8>,
    /// How many copies were believed since the last telling frame.
    run: u32,
    /// How many copies in a row may be believed.
    longest_run: u32,
}

impl EchoFilter {
    /// Makes a filter for a line on which nothing has been sent yet.
    pub fn new(protocol: Protocol, setting: EchoSetting) -> Self {
        Self {
            protocol,
            setting,
            line: match setting {
                EchoSetting::Detect => Line::Unknown,
                EchoSetting::Present => Line::Echoes,
                EchoSetting::Absent => Line::Clean,
            },
            due: VecDeque::new(),
            has_missing: false,
            held: Vec::new(),
            released: 0,
            others: Vec::new(),
            run: 0,
            longest_run: FIRST_RUN,
        }
    }

    /// Whether the line is known to hand back what is sent.
    pub fn echoes(&self) -> bool {
        self.line == Line::Echoes
    }

    /// Whether the line is known not to echo.
    pub fn is_clean(&self) -> bool {
        self.line == Line::Clean
    }

    /// Whether what is heard next may be an echo.
    pub fn is_echo_due(&self) -> bool {
        self.line != Line::Clean && !self.due.is_empty()
    }

    /// Whether the echo of this frame may still come.
    pub fn is_due(&self, frame: &[u8]) -> bool {
        self.line != Line::Clean && self.due.iter().any(|due| due.frame == frame)
    }

    /// Whether a copy could be neither believed nor dismissed, unless a telling frame is sent first.
    pub fn needs_probe(&self) -> bool {
        self.line == Line::Unknown || self.is_echo_due()
    }

    /// Whether bytes are held back that may begin an echo, or the other side's frame.
    pub fn is_holding(&self) -> bool {
        self.held.len() > self.released
    }

    /// Notes a frame that is being sent.
    pub fn sent(&mut self, frame: &[u8], is_telling: bool) {
        if is_telling {
            if !self.is_free_of_damage() {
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

    /// Notes a telling frame that is being sent as the answer to a frame which was dropped in doubt.
    pub fn sent_test(&mut self, frame: &[u8]) {
        self.sent(frame, true);
        self.longest_run = LONGEST_RUN.min(self.longest_run * RUN_GROWTH);
    }

    /// Notes that a master begins a request. What failed to come back earlier says nothing of the line now.
    pub fn begin_request(&mut self) {
        let kept = if self.line == Line::Clean { 0 } else { MAX_OVERDUE };
        self.due.drain(..self.due.len().saturating_sub(kept));
        if self.due.is_empty() {
            self.others.clear();
        }
        self.has_missing = false;
        self.run = 0;
    }

    /// Notes that a master has heard its reply. Returns whether an expected echo failed to come before it.
    pub fn answered(&mut self) -> bool {
        let was_expected = self.line == Line::Echoes && !self.due.is_empty();
        if self.line != Line::Clean && self.has_missing && self.is_free_of_damage() {
            self.learn_of_missing_echo();
        }
        self.due.clear();
        was_expected
    }

    /// Takes bytes from the line. `next_piece` hands them on.
    pub fn push(&mut self, bytes: &[u8]) {
        if self.protocol.is_text() {
            // Small letters mean the same, and one flipped bit makes one.
            self.held.extend(bytes.to_ascii_uppercase());
        } else {
            self.held.extend_from_slice(bytes);
        }
    }

    /// Returns the next part of what was heard. Bytes that may be the start of an echo are held back.
    pub fn next_piece(&mut self) -> Option<Piece> {
        match self.find_due() {
            None => self.pass(self.held.len()),
            Some((0, index)) if self.held.len() >= self.due.get(index)?.frame.len() => self.judge(index),
            Some((start, _)) => self.pass(start),
        }
    }

    /// Hands on what was held back, once the line has fallen silent. If that was an echo which has stalled, its rest
    /// is still cut out, so that it never becomes a frame.
    pub fn piece_at_silence(&mut self) -> Option<Piece> {
        let (_, index) = self.find_due()?;
        let due = self.due.get(index)?;
        // The start of a request can be a whole reply, and the other way round.
        if !due.is_telling && frame_length(self.protocol, &self.held).is_some() {
            if due.follows_missing && self.is_free_of_damage() {
                self.learn_of_missing_echo();
            }
            if self.line != Line::Clean {
                return None;
            }
        }
        let fresh = self.held.get(self.released..)?.to_vec();
        self.released = self.held.len();
        Some(Piece::Others(fresh))
    }

    /// Finds the first due frame that stands or begins in the held bytes. Returns its offset there, and its index in
    /// `due`.
    fn find_due(&self) -> Option<(usize, usize)> {
        for start in 0..self.held.len() {
            let (before, rest) = self.held.split_at_checked(start)?;
            let is_here = |due: &Due| {
                if rest.starts_with(&due.frame) {
                    // On a clean line, a telling frame in the middle of another is that one's data.
                    self.line != Line::Clean || !due.is_telling || self.ends_a_frame(before)
                } else {
                    // The last bytes of a sound frame begin no echo.
                    due.frame.starts_with(rest)
                        && (self.ends_a_frame(before) || !self.ends_a_frame(&self.held))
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
        let Due { frame, is_telling, .. } = self.due.get(index)?;
        let frame = frame.clone();
        let was_known = self.line == Line::Echoes;
        if *is_telling {
            // Echoes come in order, so those of earlier frames were lost.
            self.due.drain(..=index);
            self.line = Line::Echoes;
            self.longest_run = FIRST_RUN;
            self.cut_out(frame.len());
            return Some(if was_known { Piece::Echo } else { Piece::FirstEcho });
        }
        let mut alike = self.due.iter().filter(|due| due.frame == frame);
        let is_out_of_order = alike.all(|due| due.follows_missing) && self.is_free_of_damage();
        if is_out_of_order {
            self.learn_of_missing_echo();
        }
        if self.line == Line::Clean {
            return self.believe(frame);
        }
        self.due.remove(index);
        self.cut_out(frame.len());
        Some(if was_known && !is_out_of_order { Piece::Echo } else { Piece::Doubt(frame) })
    }

    /// Passes a copy on, unless there have been so many that they may be a loop. All stays due, in
    /// case that the missing echo does come after all.
    fn believe(&mut self, frame: Vec<u8>) -> Option<Piece> {
        let mut since_telling = self.due.iter().rev().take_while(|due| !due.is_telling);
        if self.setting == EchoSetting::Detect && since_telling.any(|due| due.frame == frame) {
            self.run = self.run.saturating_add(1);
            if self.run > self.longest_run {
                self.take_held(frame.len());
                return Some(Piece::Doubt(frame));
            }
        }
        self.pass(frame.len())
    }

    fn cut_out(&mut self, length: usize) {
        self.take_held(length);
        self.others.clear();
        self.void_evidence();
    }

    /// Takes one step towards a clean line. An echo can be lost, so a line that has echoed needs two.
    fn learn_of_missing_echo(&mut self) {
        self.line = match self.line {
            Line::Echoes if self.setting == EchoSetting::Present => Line::Echoes,
            Line::Echoes => Line::Unknown,
            Line::Unknown | Line::Clean => Line::Clean,
        };
    }

    /// Forgets that telling frames have failed to come back.
    fn void_evidence(&mut self) {
        self.has_missing = false;
        for due in &mut self.due {
            due.follows_missing = false;
        }
    }

    /// Takes bytes from the front of the held ones. Returns those of them that were not released before.
    fn take_held(&mut self, count: usize) -> Vec<u8> {
        let fresh = self.held.drain(..count).skip(self.released).collect();
        self.released = self.released.saturating_sub(count);
        fresh
    }

    /// Passes on the first `count` held bytes as the other side's.
    fn pass(&mut self, count: usize) -> Option<Piece> {
        if count == 0 {
            return None;
        }
        if self.others.len() < MAX_OTHERS {
            self.others.extend(self.held.iter().take(count));
            if self.others.len() >= MAX_OTHERS / 2 {
                self.others.drain(..end_of_frames(self.protocol, &self.others, |_| true));
            }
        }
        Some(Piece::Others(self.take_held(count)))
    }

    /// Whether what has been passed on is too sound to hold a damaged echo.
    fn is_free_of_damage(&self) -> bool {
        let heard = [&self.others, self.held.get(..self.released).unwrap_or_default()].concat();
        heard.len() < MAX_OTHERS && heard.len() - end_of_frames(self.protocol, &heard, |_| true) <= MAX_STRAYS
    }

    /// Whether what has been passed on, followed by `more`, ends between frames.
    fn ends_a_frame(&self, more: &[u8]) -> bool {
        if self.others.len() + more.len() >= MAX_OTHERS {
            return false;
        }
        let is_idle = |byte: &u8| matches!(byte, 0 | 0xff);
        let heard = [&self.others, more].concat();
        let rest = heard.get(end_of_frames(self.protocol, &heard, is_idle)..).unwrap_or_default();
        rest.len() <= MAX_STRAYS && rest.iter().all(is_idle)
    }
}

/// Returns the end of the sound frames that `bytes` begin with. A few strays may stand before each frame.
fn end_of_frames(protocol: Protocol, bytes: &[u8], is_stray: impl Fn(&u8) -> bool) -> usize {
    let mut end = 0;
    loop {
        let strays = bytes.iter().skip(end).take(MAX_STRAYS).take_while(|byte| is_stray(byte)).count();
        let frame_end = |start: usize| Some(start + frame_length(protocol, bytes.get(start..)?)?);
        match (end..=end + strays).find_map(frame_end) {
            Some(next) => end = next,
            None => return end,
        }
    }
}

/// Returns the length of the sound frame that `bytes` begin with.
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
