//! Whether a reply answers its request.

use super::length::{self, Length};
use super::limits::{EXCEPTION, max_pdu};
use super::request;
use crate::account::Account;
use crate::message::{Malformed, Misfit};
use crate::reader::{Reader, bits, words};
use crate::region::Space;
use crate::variant::Variant;

/// Checks that a reply has its request's function, the right size, and the fields that it must repeat.
pub(crate) fn check(variant: &Variant, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
    let reply = without_spare_bytes(variant, request, reply);
    let (&code, asked) = request.split_first().ok_or(Misfit::Size)?;
    let (&replied, body) = reply.split_first().ok_or(Misfit::Size)?;
    if replied == code | EXCEPTION {
        return if body.len() == 1 { Ok(()) } else { Err(Misfit::Size) };
    }
    if replied != code {
        return Err(Misfit::Function);
    }
    let is_specified =
        reply.len() <= max_pdu(variant, code) && size_fits(variant, code, asked, body) == Ok(true);
    // A reply that is shorter than it says has lost something, so it is never tolerated.
    let is_tolerated =
        variant.takes_any_length && length::of_reply(reply, request) == Length::Known(reply.len());
    if !is_specified && !is_tolerated {
        return Err(Misfit::Size);
    }
    let echoed = match code {
        5 | 6 | 21 | 22 => asked.len(),
        15 | 16 => 4,
        8 => 2,
        43 => 1,
        _ => 0,
    };
    if asked.get(..echoed) == body.get(..echoed) { Ok(()) } else { Err(Misfit::Echo) }
}

/// Returns the reply up to the end that its function states, if the device may send spare bytes.
pub(super) fn without_spare_bytes<'a>(variant: &Variant, request: &[u8], reply: &'a [u8]) -> &'a [u8] {
    if variant.takes_any_length
        && let Length::Known(length) = length::of_reply(reply, request)
    {
        return reply.get(..length).unwrap_or(reply);
    }
    reply
}

/// Whether a reply has the size that its request calls for. `asked` and `body` are their bytes after the function
/// code.
fn size_fits(variant: &Variant, code: u8, asked: &[u8], body: &[u8]) -> Result<bool, Malformed> {
    let mut fields = Reader(body);
    let mut range = Reader(asked);
    let range = range.u16().and_then(|first| Ok((u32::from(first), u32::from(range.u16()?))));
    let fits = match code {
        1 | 2 => fields.counted()?.len() == range?.1.div_ceil(8) as usize,
        3 | 4 | 23 => {
            let (first, count) = range?;
            fields.counted()?.len() == 2 * (count + variant.wide_among(first, count)) as usize
        }
        6 if range.is_ok_and(|(address, _)| variant.wide_bank(address).is_some()) => fields.rest().len() == 6,
        5 | 6 | 11 | 15 | 16 => fields.rest().len() == 4,
        7 => fields.rest().len() == 1,
        8 => fields.rest().len() >= 4,
        12 => fields.counted()?.len() >= 6,
        17 => fields.counted().is_ok(),
        20 => fields.counted()?.len() + 2 == request::file_records(variant, &mut Reader(asked), false)?,
        21 | 22 => fields.rest().len() == asked.len(),
        24 => {
            let bytes = usize::from(fields.u16()?);
            let count = usize::from(fields.u16()?);
            count <= 31 && bytes == 2 + count * 2 && fields.rest().len() == count * 2
        }
        43 if asked.first() == Some(&14) => {
            let [.., stated] = fields.array::<6>()?;
            let mut objects = 0;
            while !fields.is_empty() {
                fields.u8()?;
                fields.counted()?;
                objects += 1;
            }
            // Each part of a long reply may state the count of all parts, as the specification's example does.
            (usize::from(stated.min(1))..=stated.into()).contains(&objects)
        }
        _ => {
            fields.rest();
            true
        }
    };
    Ok(fits && fields.is_empty())
}

pub(super) fn values_read(account: &Account, reply: &[u8]) -> Vec<Vec<u16>> {
    match (account.reads().next(), reply) {
        (Some(region), [1..=4 | 23, _, data @ ..]) => match region.space {
            Space::Coil | Space::Discrete => vec![bits(data, region.count())],
            _ => vec![words(data)],
        },
        _ => Vec::new(),
    }
}
