//! A request as an engineer types it.

use anyhow::{Context, anyhow, bail, ensure};
use policy::{Area, Functions, Point, Reference};
use protocols::{Access, Account, Function, Malformed, Protocol, Region, Space, UnitId, Values, Variant};

pub(super) const HELP: &str = "Requests:
  read holding:10-19        read 40011-40020          read db1:0-3        read dm:100
  write holding:10 8000     write 40011 1 2 3         write coil:0 1      write db1:4 255
  write tank/dose 2.5       write tank/mode auto      read tank/level
  s7.control                fins.force                06 000A 1F40 (hex)

One value is written with Modbus function 5 or 6, several or a range with 15 or 16.
For S7 a value is a byte, and for FINS a word.
A register that the device has as `wide` takes a 32-bit number, or a float such as 80.0.
Exit status: 0 if the request would be forwarded, 1 if not, or if that depends on a --state that is not given.";

/// A request that was typed. One that the gateway would refuse as malformed is no mistake in the command.
pub(super) struct Parsed {
    pub(super) unit: UnitId,
    pub(super) account: Result<Account, Malformed>,
    /// Its bytes. They are empty where the words name none.
    pub(super) pdu: Vec<u8>,
}

impl Parsed {
    fn without_pdu(unit: Option<UnitId>, account: Account) -> Self {
        Self { unit: unit.unwrap_or_default(), account: Ok(account), pdu: Vec::new() }
    }
}

pub(super) fn parse(
    text: &str,
    protocol: Protocol,
    variant: &Variant,
    unit: Option<UnitId>,
) -> anyhow::Result<Parsed> {
    let text = text.to_ascii_lowercase().replace([',', '='], " ");
    match text.split_whitespace().collect::<Vec<_>>().as_slice() {
        ["read", place] => memory(variant, region(place)?, None, unit, false),
        ["write", place, values @ ..] if !values.is_empty() => {
            let region = region(place)?;
            let is_wide = region.space == Space::Holding && variant.wide_bank(region.first).is_some();
            let cell =
                |text: &&str| if is_wide { wide_value(text) } else { value(text).map(|word| vec![word]) };
            memory(
                variant,
                region,
                Some(values.iter().map(cell).collect::<Result<_, _>>()?),
                unit,
                place.contains(['-', '–']),
            )
        }
        [name] if name.contains('.') => {
            let function = name
                .parse::<Functions>()
                .map_err(anyhow::Error::msg)?
                .single()
                .context("not an operation")?;
            Ok(Parsed::without_pdu(unit, function.bare_account()))
        }
        digits => {
            let digits: String =
                digits.iter().map(|word| word.trim_start_matches("0x").replace(':', "")).collect();
            let pdu = hex::decode(digits)
                .map_err(|_| anyhow!("the request is neither words nor hex; see --help"))?;
            Ok(from_pdu(protocol, variant, &pdu, unit))
        }
    }
}

/// Makes a read of a point, or a write of an engineering value to it.
pub(super) fn for_point(
    point: &Point,
    value: Option<&str>,
    variant: &Variant,
    unit: Option<UnitId>,
) -> anyhow::Result<Parsed> {
    let unit = unit.or(point.unit());
    let mut region = point.region();
    let is_wide =
        matches!(region.space, Space::Holding | Space::Input) && variant.wide_bank(region.first).is_some();
    if is_wide {
        region.last = region.first;
    }
    let Some(value) = value else { return memory(variant, region, None, unit, false) };
    let write = point.write(value).map_err(anyhow::Error::msg)?;
    match (write.written.clone(), region.space.named_functions()) {
        (Some(Values::Cells(cells)), _) if is_wide => memory(variant, region, Some(vec![cells]), unit, false),
        (Some(Values::Cells(cells)), _) => {
            memory(variant, region, Some(cells.chunks(1).map(<[u16]>::to_vec).collect()), unit, false)
        }
        (_, Some((_, function))) => Ok(Parsed::without_pdu(
            unit,
            Account { accesses: vec![write], complete: true, ..function.bare_account() },
        )),
        (Some(Values::Mask { and, or }), None) if region.space == Space::Holding => {
            let fields = [region.first as u16, and, or].into_iter().flat_map(u16::to_be_bytes);
            Ok(from_pdu(Protocol::Modbus, variant, &[22].into_iter().chain(fields).collect::<Vec<_>>(), unit))
        }
        _ => bail!("Modbus cannot write {}", region.space),
    }
}

/// Reads the `ADDRESS=VALUE` of `--state`.
pub(super) fn cell(address: &str, contents: &str) -> anyhow::Result<(Region, u16)> {
    Ok((region(&address.to_ascii_lowercase())?, value(contents)?))
}

fn from_pdu(protocol: Protocol, variant: &Variant, pdu: &[u8], unit: Option<UnitId>) -> Parsed {
    let account = |unit| protocol.dialect().parse(variant, unit, pdu);
    let unit = unit.unwrap_or_else(|| {
        // Other protocols' PDUs name their unit, and parse with no other.
        [1].into_iter()
            .chain(0..=u8::MAX)
            .map(UnitId)
            .find(|unit| account(*unit).is_ok())
            .unwrap_or(UnitId(1))
    });
    Parsed { unit, account: account(unit), pdu: pdu.to_vec() }
}

fn region(text: &str) -> anyhow::Result<Region> {
    if text.starts_with(|first: char| first.is_ascii_digit()) {
        let hint = |cause| anyhow!("{cause}; here, a wire address is written as holding:{text}");
        return text.parse().map(|Reference(region)| region).map_err(hint);
    }
    let Area(region) = text.parse().map_err(anyhow::Error::msg)?;
    if let Ok(Reference(meant)) = region.range_text().parse()
        && meant.space == region.space
    {
        let note = format!(
            "{text} is an address on the wire; for a manual's reference, leave out `{}:`",
            region.space
        );
        std::io::Write::write_all(&mut std::io::stderr(), format!("note: {note}\n").as_bytes())?;
    }
    Ok(region)
}

fn value(text: &str) -> anyhow::Result<u16> {
    let unsigned = files::parse_number(text).and_then(|number| u16::try_from(number).ok());
    let value = unsigned.or_else(|| text.parse::<i16>().ok().map(i16::cast_unsigned));
    value.with_context(|| format!("`{text}` is not a 16-bit value; give a 32-bit one as its two words"))
}

/// Returns the two words of a whole number, or of a float if the text has a point.
fn wide_value(text: &str) -> anyhow::Result<Vec<u16>> {
    let signed = || text.parse::<i32>().ok().map(i32::cast_unsigned);
    let float = || if text.contains('.') { text.parse().ok().map(f32::to_bits) } else { None };
    let bits = files::parse_number(text).or_else(signed).or_else(float);
    let bits = bits.with_context(|| format!("`{text}` is not a 32-bit value"))?;
    Ok(vec![(bits >> 16) as u16, bits as u16])
}

/// Makes a read of a region, or a write of `values`, which has the words of each cell.
fn memory(
    variant: &Variant,
    mut region: Region,
    values: Option<Vec<Vec<u16>>>,
    unit: Option<UnitId>,
    is_range: bool,
) -> anyhow::Result<Parsed> {
    if let Some(values) = &values {
        ensure!(
            region.count() == 1 || region.count() == values.len(),
            "{region} needs {} values",
            region.count()
        );
        region = Region::counted(region.space, region.first, values.len() as u32)
            .context("it runs past the last address")?;
    }
    let values = values.map(|values| values.concat());
    let Some((read, write)) = region.space.named_functions() else {
        return Ok(from_pdu(
            Protocol::Modbus,
            variant,
            &modbus_pdu(region, values.as_deref(), is_range)?,
            unit,
        ));
    };
    let function: Function = if values.is_some() { write } else { read };
    let access = Access { region, written: values.map(Values::Cells), also_granted_by: None };
    Ok(Parsed::without_pdu(
        unit,
        Account { accesses: vec![access], complete: true, ..function.bare_account() },
    ))
}

fn modbus_pdu(region: Region, values: Option<&[u16]>, is_range: bool) -> anyhow::Result<Vec<u8>> {
    let count = u16::try_from(region.count()).unwrap_or(u16::MAX);
    let (code, word, data): (u8, u16, Vec<u8>) = match (region.space, values) {
        (Space::Coil, None) => (1, count, Vec::new()),
        (Space::Discrete, None) => (2, count, Vec::new()),
        (Space::Holding, None) => (3, count, Vec::new()),
        (_, None) => (4, count, Vec::new()),
        (Space::Coil, Some(bits)) if bits.iter().any(|bit| *bit > 1) => bail!("a coil is 0 or 1"),
        (Space::Coil, Some(&[bit])) if !is_range => (5, bit * 0xff00, Vec::new()),
        (Space::Holding, Some(&[word])) if !is_range => (6, word, Vec::new()),
        (Space::Holding, Some(&[high, low])) if count == 1 && !is_range => {
            return Ok([6]
                .into_iter()
                .chain([region.first as u16, high, low].into_iter().flat_map(u16::to_be_bytes))
                .collect());
        }
        (Space::Coil, Some(bits)) => (
            15,
            count,
            bits.chunks(8)
                .map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | *bit as u8))
                .collect(),
        ),
        (Space::Holding, Some(words)) => {
            (16, count, words.iter().flat_map(|word| word.to_be_bytes()).collect())
        }
        (space, _) => bail!("Modbus cannot write {space}"),
    };
    let mut pdu = vec![code];
    pdu.extend((region.first as u16).to_be_bytes());
    pdu.extend(word.to_be_bytes());
    if !data.is_empty() {
        pdu.push(data.len() as u8);
    }
    pdu.extend(data);
    Ok(pdu)
}
