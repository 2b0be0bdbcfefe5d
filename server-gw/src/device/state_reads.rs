//! The gateway's own reads: which blocks hold what a command needs, and what their replies say.

use std::collections::BTreeSet;

use files::Name;
use policy::{Need, State};
use protocols::{Region, Space, UnitId};
use shared::conversation::Answer;

use crate::config::Device;

/// One read takes at most this many addresses, which is what Modbus allows for registers.
const MAX_COUNT: usize = 125;

/// Neighbouring addresses that are read with one request.
#[derive(Clone)]
pub(crate) struct Block {
    pub(crate) device: Name,
    pub(crate) unit: UnitId,
    pub(crate) region: Region,
    /// Whether it is one register of 32 bits.
    is_wide: bool,
    needs: Vec<Need>,
}

impl Block {
    /// Joins needs into blocks. No block spans a gap, because a device may refuse addresses that it does not have.
    pub(super) fn plan<'a>(
        needs: BTreeSet<Need>,
        device_of: impl Fn(&Name) -> Option<&'a Device>,
    ) -> Vec<Self> {
        let mut blocks: Vec<Self> = Vec::new();
        for need in needs {
            let is_register = matches!(need.region.space, Space::Holding | Space::Input);
            let is_wide = is_register
                && device_of(&need.device)
                    .is_some_and(|device| device.variant.wide_bank(need.region.first).is_some());
            let region =
                if is_wide { Region { last: need.region.first, ..need.region } } else { need.region };
            match blocks.last_mut() {
                Some(block) if !is_wide && block.can_take(&need) => {
                    block.region.last = block.region.last.max(region.last);
                    block.needs.push(need);
                }
                _ => blocks.push(Self {
                    device: need.device.clone(),
                    unit: need.unit,
                    region,
                    is_wide,
                    needs: vec![need],
                }),
            }
        }
        blocks
    }

    fn can_take(&self, need: &Need) -> bool {
        !self.is_wide
            && self.device == need.device
            && self.unit == need.unit
            && self.region.space == need.region.space
            && need.region.first <= self.region.last + 1
            && Region { last: need.region.last, ..self.region }.count() <= MAX_COUNT
    }

    fn function(&self) -> u8 {
        match self.region.space {
            Space::Coil => 1,
            Space::Discrete => 2,
            Space::Input => 4,
            // A policy needs nothing but Modbus's four tables.
            _ => 3,
        }
    }

    /// Returns the request that reads the block.
    pub(crate) fn pdu(&self) -> Vec<u8> {
        let [first, count] = [self.region.first as u16, self.region.count() as u16].map(u16::to_be_bytes);
        [[self.function()].as_slice(), &first, &count].concat()
    }

    /// Puts the outcome of the read into a state. `answer` is `None` if the read was never sent.
    pub(super) fn take(self, answer: Option<&Answer>, state: &mut State) {
        let cells = match self.cells(answer) {
            Ok(cells) => cells,
            Err(cause) => return self.fail(&cause, state),
        };
        for need in self.needs {
            let offset = (need.region.first - self.region.first) as usize;
            let count = if self.is_wide { cells.len() } else { need.region.count() };
            state.set(need, Ok(cells.iter().copied().skip(offset).take(count).collect()));
        }
    }

    /// Notes in a state that the block cannot be read.
    pub(super) fn fail(self, cause: &str, state: &mut State) {
        for need in self.needs {
            state.set(need, Err(cause.to_owned()));
        }
    }

    fn cells(&self, answer: Option<&Answer>) -> Result<Vec<u16>, String> {
        let device = &self.device;
        let reply = match answer {
            Some(Answer::Reply(reply)) => reply.as_slice(),
            Some(Answer::Refused(_) | Answer::Silence) => {
                return Err(format!("device {device} does not answer"));
            }
            None => return Err(format!("device {device} is out of reach")),
        };
        let count = if self.is_wide { 2 } else { self.region.count() };
        let is_bits = matches!(self.region.space, Space::Coil | Space::Discrete);
        let length = if is_bits { count.div_ceil(8) } else { 2 * count };
        let data = match reply {
            [function, _, data @ ..] if *function == self.function() && data.len() == length => data,
            [0x80..=0xff, code] => {
                return Err(format!("device {device} answers with exception 0x{code:02X}"));
            }
            _ => return Err(format!("the reply of device {device} has the wrong length")),
        };
        if is_bits {
            return Ok(data
                .iter()
                .flat_map(|byte| (0..8).map(move |bit| u16::from(byte >> bit & 1)))
                .collect());
        }
        Ok(data.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect())
    }
}
