//! The simulated PLC's coils and registers.

use std::collections::BTreeMap;

use protocols::{Protocol, Region, Space, UnitId, Values, Variant};

const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_VALUE: u8 = 3;

/// The cells that have been written. All others have their first values.
#[derive(Default)]
pub(super) struct Memory(BTreeMap<(Space, u32), u16>);

impl Memory {
    pub(super) fn execute(&mut self, request: &[u8]) -> Vec<u8> {
        let code = request.first().copied().unwrap_or_default();
        let Ok(account) = Protocol::Modbus.dialect().parse(&Variant::STRICT, UnitId(1), request) else {
            return vec![code | 0x80, ILLEGAL_VALUE];
        };
        if !account.complete {
            return vec![code | 0x80, ILLEGAL_FUNCTION];
        }
        for access in &account.accesses {
            let Region { space, first, .. } = access.region;
            match &access.written {
                Some(Values::Cells(cells)) => {
                    self.0.extend((first..).map(|address| (space, address)).zip(cells.iter().copied()))
                }
                Some(Values::Mask { and, or }) => {
                    self.0.insert((space, first), self.cell(space, first) & and | or & !and);
                }
                _ => {}
            }
        }
        match account.reads().next().map(|region| self.read(region)) {
            Some(data) => [&[code, data.len() as u8], data.as_slice()].concat(),
            None => request.iter().copied().take(if code == 22 { 7 } else { 5 }).collect(),
        }
    }

    fn cell(&self, space: Space, address: u32) -> u16 {
        self.0.get(&(space, address)).copied().unwrap_or(match space {
            Space::Coil => 0,
            Space::Discrete => address as u16 % 2,
            _ => address as u16,
        })
    }

    fn read(&self, Region { space, first, last }: Region) -> Vec<u8> {
        let cells: Vec<u16> = (first..=last).map(|address| self.cell(space, address)).collect();
        match space {
            Space::Coil | Space::Discrete => cells
                .chunks(8)
                .map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | *bit as u8))
                .collect(),
            _ => cells.into_iter().flat_map(u16::to_be_bytes).collect(),
        }
    }
}
