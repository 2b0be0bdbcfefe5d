//! Parsing of request PDUs. Whatever the variant, the length and the byte counts must be exact.

use super::limits::{EXCEPTION, MAX_PDU, max_pdu};
use crate::account::{Access, Account, Values};
use crate::function::Function;
use crate::message::Malformed;
use crate::reader::{Reader, bits, require, words};
use crate::region::{Region, Space};
use crate::variant::Variant;

/// Parses a request PDU into its account.
pub(crate) fn parse(variant: &Variant, pdu: &[u8]) -> Result<Account, Malformed> {
    let mut fields = Reader(pdu);
    let code = fields.u8()?;
    require(code != 0 && code < EXCEPTION, "its function code is not from 1 to 127")?;
    require(pdu.len() <= max_pdu(variant, code), "it is longer than its function allows")?;
    let function = Function::modbus(code);
    let single = |access| Account::of(function, vec![access]);
    let account = match code {
        1 => Account::of(function, read(variant, &mut fields, Space::Coil, 2000)?),
        2 => Account::of(function, read(variant, &mut fields, Space::Discrete, 2000)?),
        3 => Account::of(function, read(variant, &mut fields, Space::Holding, 125)?),
        4 => Account::of(function, read(variant, &mut fields, Space::Input, 125)?),
        5 => single(write_coil(variant, &mut fields)?),
        6 => {
            let region = cell(&mut fields, Space::Holding)?;
            single(registers(variant, region, fields.take(register_bytes(variant, region)?)?))
        }
        7 | 11 | 12 | 17 => Account::without_addresses(function),
        8 => Account::without_addresses(diagnostics(&mut fields)?),
        15 => single(write_coils(variant, &mut fields)?),
        16 => single(write_registers(variant, &mut fields, 123)?),
        20 | 21 => {
            file_records(variant, &mut fields, code == 21)?;
            Account::without_addresses(function)
        }
        22 => {
            let region = cell(&mut fields, Space::Holding)?;
            single(Access::write(region, Values::Mask { and: fields.u16()?, or: fields.u16()? }))
        }
        23 => {
            let mut accesses = read(variant, &mut fields, Space::Holding, 125)?;
            for read in &mut accesses {
                read.also_granted_by = Some(Function::modbus(3));
            }
            accesses.push(write_registers(variant, &mut fields, 121)?);
            Account::of(function, accesses)
        }
        // How many registers follow the pointer is up to the device.
        24 => Account { complete: false, ..single(Access::read(cell(&mut fields, Space::Holding)?)) },
        43 => Account::without_addresses(encapsulated(&mut fields)?),
        _ => {
            fields.rest();
            Account::without_addresses(function)
        }
    };
    fields.finish()?;
    Ok(account)
}

fn cell(fields: &mut Reader<'_>, space: Space) -> Result<Region, Malformed> {
    let address = fields.u16()?.into();
    Ok(Region { space, first: address, last: address })
}

fn range(fields: &mut Reader<'_>, space: Space, most: u16) -> Result<Region, Malformed> {
    let first = fields.u16()?;
    let count = fields.u16()?;
    require((1..=most).contains(&count), "its quantity is outside what the function allows")?;
    Region::counted(space, first.into(), count.into()).ok_or(Malformed("its range runs past address 65535"))
}

/// Parses the address and quantity of a read.
///
/// With `relax = ["request"]`, a read counts for all that a device could make of it. A quantity of 0 stands for as
/// much as a reply holds, and a range past the last address also for the first addresses.
fn read(
    variant: &Variant,
    fields: &mut Reader<'_>,
    space: Space,
    most: u16,
) -> Result<Vec<Access>, Malformed> {
    if !variant.takes_any_request {
        return Ok(vec![Access::read(range(fields, space, most)?)]);
    }
    let first = u32::from(fields.u16()?);
    let count = match fields.u16()? {
        0 if matches!(space, Space::Coil | Space::Discrete) => 2048,
        0 => 128,
        stated => u32::from(stated),
    };
    let last = first + count - 1;
    let end = space.last_address();
    let mut reads = vec![Access::read(Region { space, first, last: last.min(end) })];
    if last > end {
        reads.push(Access::read(Region { space, first: 0, last: last - end - 1 }));
    }
    Ok(reads)
}

/// Returns the largest quantity of a write. With `relax = ["request"]`, only the byte count bounds it.
fn most_written(variant: &Variant, specified: u16) -> u16 {
    if variant.takes_any_request { u16::MAX } else { specified }
}

fn write_coil(variant: &Variant, fields: &mut Reader<'_>) -> Result<Access, Malformed> {
    let region = cell(fields, Space::Coil)?;
    let value = fields.u16()?;
    let is_sound = matches!(value, 0 | 0xff00) || variant.takes_any_request;
    require(is_sound, "a coil's value is neither 0x0000 nor 0xFF00")?;
    Ok(Access::write(region, Values::Cells(vec![u16::from(value != 0)])))
}

fn write_coils(variant: &Variant, fields: &mut Reader<'_>) -> Result<Access, Malformed> {
    let region = range(fields, Space::Coil, most_written(variant, 1968))?;
    let data = values(fields, region.count().div_ceil(8))?;
    Ok(Access::write(region, Values::Cells(bits(data, region.count()))))
}

fn write_registers(variant: &Variant, fields: &mut Reader<'_>, most: u16) -> Result<Access, Malformed> {
    let region = range(fields, Space::Holding, most_written(variant, most))?;
    Ok(registers(variant, region, values(fields, register_bytes(variant, region)?)?))
}

/// Returns how many bytes the values of these registers take. A write across both widths is refused, because devices
/// differ in where they would put its values.
fn register_bytes(variant: &Variant, region: Region) -> Result<usize, Malformed> {
    match variant.wide_among(region.first, region.count() as u32) as usize {
        0 => Ok(region.count() * 2),
        wide if wide == region.count() => Ok(wide * 4),
        _ => Err(Malformed("it writes registers of 16 and of 32 bits at once")),
    }
}

fn registers(variant: &Variant, region: Region, data: &[u8]) -> Access {
    let values = match variant.wide_bank(region.first) {
        Some(bank) => Values::Wide {
            values: data.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect(),
            bank,
        },
        None => Values::Cells(words(data)),
    };
    Access::write(region, values)
}

fn values<'a>(fields: &mut Reader<'a>, expected: usize) -> Result<&'a [u8], Malformed> {
    require(usize::from(fields.u8()?) == expected, "its byte count does not match its quantity")?;
    fields.take(expected)
}

fn diagnostics(fields: &mut Reader<'_>) -> Result<Function, Malformed> {
    let sub = fields.u16()?;
    let data = fields.rest();
    let fits = match sub {
        1 => matches!(data, [0 | 0xff, 0]),
        3 => matches!(data, [_, 0]),
        2 | 4 | 10..=18 | 20 => data == [0, 0],
        _ => !data.is_empty() && data.len().is_multiple_of(2),
    };
    require(fits, "its data does not fit its diagnostic sub-function")?;
    // Many serial stations end this function after two bytes of data, and take the rest for a new request.
    let sub = if data.len() == 2 { Some(sub) } else { None };
    Ok(Function::Modbus { code: 8, sub })
}

/// Checks the records of function 20 or 21. Returns the length that the reply to a read will have.
pub(super) fn file_records(
    variant: &Variant,
    fields: &mut Reader<'_>,
    with_data: bool,
) -> Result<usize, Malformed> {
    let mut records = Reader(fields.counted()?);
    require(!records.is_empty(), "it names no file record")?;
    let mut reply_length = 2;
    while !records.is_empty() {
        require(records.u8()? == 6, "a file reference type is not 6")?;
        let file = records.u16()?;
        let first = usize::from(records.u16()?);
        let count = usize::from(records.u16()?);
        let is_specified = file != 0 && first + count <= 10_000;
        require(count != 0 && (is_specified || variant.takes_any_request), "a file record is out of range")?;
        if with_data {
            records.take(count * 2)?;
        }
        reply_length += 2 + count * 2;
    }
    require(with_data || reply_length <= MAX_PDU, "its reply would not fit in a PDU")?;
    Ok(reply_length)
}

fn encapsulated(fields: &mut Reader<'_>) -> Result<Function, Malformed> {
    let mei_type = fields.u8()?;
    if mei_type == 14 {
        let [kind, _object] = fields.array()?;
        require((1..=4).contains(&kind), "its device identification code is not from 1 to 4")?;
    } else {
        fields.rest();
    }
    Ok(Function::Modbus { code: 43, sub: Some(mei_type.into()) })
}
