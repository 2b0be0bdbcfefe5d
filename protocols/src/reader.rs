//! Bounds-checked reading of big-endian fields.

use crate::message::Malformed;

const SHORT: Malformed = Malformed("it is shorter than its fields require");

/// The bytes that are still to be read. Each method takes its field from the front.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(SHORT)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|_| SHORT)
    }

    pub(crate) fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    /// Takes a count byte, and then that many bytes.
    pub(crate) fn counted(&mut self) -> Result<&'a [u8], Malformed> {
        let count = self.u8()?;
        self.take(count.into())
    }

    pub(crate) fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Fails if bytes are left.
    pub(crate) fn finish(self) -> Result<(), Malformed> {
        require(self.is_empty(), "it has bytes after its last field")
    }
}

/// Fails with the text `otherwise` unless the condition holds.
pub(crate) fn require(holds: bool, otherwise: &'static str) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed(otherwise)) }
}

pub(crate) fn words(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect()
}

/// Returns the first `count` bits, lowest first.
pub(crate) fn bits(bytes: &[u8], count: usize) -> Vec<u16> {
    bytes.iter().flat_map(|byte| (0..8).map(move |bit| u16::from(byte >> bit & 1))).take(count).collect()
}
