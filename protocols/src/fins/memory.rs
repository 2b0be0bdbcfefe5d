//! The commands that name memory. Rules count in words, so a bit stands for the word that holds it.

use super::{FORCE, READ, WRITE};
use crate::reader::{Reader, require, words};
use crate::{Access, Account, Malformed, Region, Space, Values};

struct Address {
    space: Space,
    word: u16,
    width: Width,
}

#[derive(Clone, Copy, PartialEq)]
enum Width {
    Word,
    /// From this bit of the word on.
    Bit(u8),
    /// One byte for each address.
    Flag,
}

impl Address {
    /// Only the codes of the CS, CJ and CP series are known. The CV series' codes and "the current
    /// bank" are other names for the same memory, and would lead round a rule.
    fn read(fields: &mut Reader<'_>) -> Result<Option<Self>, Malformed> {
        let (code, word, bit) = (fields.u8()?, fields.u16()?, fields.u8()?);
        let space = match code & 0x7f {
            0x30 => Space::FinsCio,
            0x31 => Space::FinsWork,
            0x32 => Space::FinsHolding,
            0x33 => Space::FinsAuxiliary,
            0x02 => Space::FinsData,
            bank @ 0x20..=0x2c => Space::FinsExtended(bank - 0x20),
            0x09 if code == 0x89 => Space::FinsTimer,
            0x09 => Space::FinsTimerFlag,
            _ => return Ok(None),
        };
        let width = match (code, bit) {
            (0x09, 0) => Width::Flag,
            (0x80.., 0) => Width::Word,
            (..0x80, ..16) if code != 0x09 => Width::Bit(bit),
            _ => return Ok(None),
        };
        Ok(Some(Self { space, word, width }))
    }

    fn region(&self, count: u16) -> Option<Region> {
        let words = match self.width {
            Width::Bit(first) if count > 0 => (u32::from(first) + u32::from(count)).div_ceil(16),
            _ => count.into(),
        };
        Region::counted(self.space, self.word.into(), words)
    }

    fn values(&self, count: u16, data: &[u8]) -> Result<Values, Malformed> {
        require(
            data.len() == usize::from(count) << u8::from(self.width == Width::Word),
            "its data is not as long as its count says",
        )?;
        let bytes = || data.iter().map(|byte| u16::from(*byte)).collect();
        Ok(match self.width {
            Width::Word => Values::Cells(words(data)),
            Width::Flag => Values::Cells(bytes()),
            Width::Bit(first_bit) => Values::Bits { first_bit, bits: bytes() },
        })
    }
}

pub(super) fn parse(command: u16, body: &[u8]) -> Result<Account, Malformed> {
    let fields = &mut Reader(body);
    let read = |address: Option<Address>, count| address?.region(count).map(Access::read);
    let write =
        |address: Option<Address>, count, values| Some(Access::write(address?.region(count)?, values));
    let in_words = |address: Option<Address>| address.filter(|address| address.width == Width::Word);
    let (function, accesses) = match command {
        0x0101 => (READ, vec![read(Address::read(fields)?, fields.u16()?)]),
        0x0104 => (
            READ,
            (0..body.len().div_ceil(4).max(1))
                .map(|_| Ok(read(Address::read(fields)?, 1)))
                .collect::<Result<_, _>>()?,
        ),
        0x0102 => {
            let (address, count, data) = (Address::read(fields)?, fields.u16()?, fields.rest());
            let values = address.as_ref().map(|address| address.values(count, data)).transpose()?;
            (WRITE, vec![values.and_then(|values| write(address, count, values))])
        }
        0x0103 => {
            (WRITE, vec![write(in_words(Address::read(fields)?), fields.u16()?, Values::Fill(fields.u16()?))])
        }
        0x0105 => {
            let (from, to, count) =
                (in_words(Address::read(fields)?), in_words(Address::read(fields)?), fields.u16()?);
            let source = read(from, count).map(|access| Access { also_granted_by: Some(READ), ..access });
            (WRITE, vec![source, write(to, count, Values::Unknown)])
        }
        _ => (FORCE, (0..fields.u16()?.max(1)).map(|_| forced(fields)).collect::<Result<_, _>>()?),
    };
    Reader(fields.rest()).finish()?;
    Ok(Account {
        complete: accesses.iter().all(Option::is_some),
        ..Account::of(function, accesses.into_iter().flatten().collect())
    })
}

/// The value is FINS' own: 0 or 1 forces the bit, and from 0x8000 on it is released.
fn forced(fields: &mut Reader<'_>) -> Result<Option<Access>, Malformed> {
    let bits = vec![fields.u16()?];
    Ok(Address::read(fields)?.and_then(|address| {
        let values = match address.width {
            Width::Bit(first_bit) => Values::Bits { first_bit, bits },
            Width::Flag => Values::Cells(bits),
            Width::Word => return None,
        };
        Some(Access::write(address.region(1)?, values))
    }))
}
