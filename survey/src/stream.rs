//! One direction of a TCP connection, put back in order.

/// This many segments are kept while an earlier one is missing. Plant protocols have few in flight.
const MAX_HELD: usize = 32;
const MAX_HELD_BYTES: usize = 16 * 1024;
/// A segment this far back lies before any window, so the ports are in use for another connection.
const MAX_REWIND: i32 = 1 << 20;

/// The segments that have come, and the sequence number that is due.
#[derive(Default)]
pub(crate) struct Stream {
    next: Option<u32>,
    held: Vec<Segment>,
}

/// The data of one TCP packet.
pub(crate) struct Segment {
    pub(crate) sequence: u32,
    pub(crate) time: f64,
    pub(crate) bytes: Vec<u8>,
}

/// The next part of a stream.
pub(crate) enum Piece {
    Bytes(f64, Vec<u8>),
    /// The capture lacks some bytes here.
    Gap,
}

fn distance(from: u32, to: u32) -> i32 {
    to.wrapping_sub(from) as i32
}

impl Stream {
    pub(crate) fn start_if_unknown(&mut self, sequence: u32) {
        self.next.get_or_insert(sequence);
    }

    /// Adds a segment. Returns whether it reaches beyond the bytes that have been handed out.
    pub(crate) fn push(&mut self, segment: Segment) -> bool {
        let ahead = distance(*self.next.get_or_insert(segment.sequence), segment.sequence);
        if ahead < -MAX_REWIND {
            *self = Self { next: Some(segment.sequence), held: Vec::new() };
        } else if ahead.saturating_add(segment.bytes.len() as i32) <= 0 {
            return false;
        }
        self.held.push(segment);
        true
    }

    /// Returns the next bytes in order, or a gap that will not be filled. What the peer has `acknowledged` will not
    /// be sent again, so a hole before it is final.
    pub(crate) fn next_piece(&mut self, acknowledged: Option<u32>, is_over: bool) -> Option<Piece> {
        let next = self.next?;
        let (index, first) =
            self.held.iter().enumerate().min_by_key(|(_, held)| distance(next, held.sequence))?;
        let ahead = distance(next, first.sequence);
        if ahead > 0 {
            let is_full = self.held.len() > MAX_HELD
                || self.held.iter().map(|held| held.bytes.len()).sum::<usize>() > MAX_HELD_BYTES;
            let is_final =
                acknowledged.is_some_and(|acknowledged| distance(first.sequence, acknowledged) >= 0);
            if !is_over && !is_full && !is_final {
                return None;
            }
            self.next = Some(first.sequence);
            return Some(Piece::Gap);
        }
        let Segment { time, mut bytes, .. } = self.held.remove(index);
        bytes.drain(..bytes.len().min(ahead.unsigned_abs() as usize));
        self.next = Some(next.wrapping_add(bytes.len() as u32));
        Some(Piece::Bytes(time, bytes))
    }
}
