//! What an HMI's message asks for.

use super::cotp::{CONNECT_REQUEST, DISCONNECT_REQUEST, connect_parameters};
use super::header::{Kind, PROTOCOL_ID, Pdu, READ_VARIABLES, WRITE_VARIABLES};
use super::items::{Item, parse_data, parse_items};
use crate::account::{Access, Account};
use crate::function::Function;
use crate::message::Malformed;
use crate::operations::s7::*;
use crate::reader::{Reader, require};
use crate::variant::Variant;

const PLUS_ID: u8 = 0x72;
const LONGEST_TSAP_NAME: usize = 20;

pub(super) fn parse(variant: &Variant, message: &[u8]) -> Result<Account, Malformed> {
    match *message {
        [_, code, ..] if code & 0xf0 == CONNECT_REQUEST => {
            let is_routed = connect_parameters(message)?.iter().any(|(_, value)| may_hold_route(value));
            Ok(if is_routed { Account::without_addresses(ROUTE) } else { harmless(CONNECT) })
        }
        // python-snap7 sends one byte more than the header counts.
        [length @ 6..=254, DISCONNECT_REQUEST, ..]
            if matches!(message.len().checked_sub(length.into()), Some(1 | 2)) =>
        {
            Ok(harmless(CONNECT))
        }
        [2, 0xf0, 0x80, PROTOCOL_ID, ..] => {
            let pdu = Pdu::parse(message)?;
            match (pdu.kind, pdu.parameters.first()) {
                (Kind::Job, _) => job(variant, &pdu),
                (Kind::UserData, _) => user_data(variant, &pdu),
                // In a download the PLC asks for each piece, and the sender answers.
                (_, Some(0x1b | 0x1c)) => Ok(Account::without_addresses(DOWNLOAD)),
                _ => Ok(Account::without_addresses(OTHER)),
            }
        }
        // Newer CPUs go on in TLS records after the first exchange.
        [2, 0xf0, 0x80, PLUS_ID, ..] | [2, 0xf0, 0x80, 0x14..=0x17, 3, 1..=4, ..] => {
            Ok(Account::without_addresses(PLUS))
        }
        _ => Err(Malformed("it is neither a connection request nor S7 data")),
    }
}

/// Whether a TSAP may route through the PLC. A plain one is a few bytes, or a short name that may follow two bytes. A
/// route is longer, and binary.
fn may_hold_route(tsap: &[u8]) -> bool {
    let is_name = tsap.iter().skip(2).all(|byte| (b' '..=b'~').contains(byte));
    tsap.len() > if is_name { LONGEST_TSAP_NAME } else { 4 }
}

/// Whether a message asks for watched variables, cyclic reads or alarms.
pub(super) fn subscribes(message: &[u8]) -> bool {
    let service = Pdu::parse(message).ok().and_then(|pdu| pdu.service());
    service
        .is_some_and(|service| matches!((service.group, service.function), (1, _) | (2, 1 | 5 | 7) | (4, 2)))
}

/// Makes the account of a request that touches no memory. A rule that names areas has no reason to refuse it.
fn harmless(function: Function) -> Account {
    Account::of(function, Vec::new())
}

fn job(variant: &Variant, pdu: &Pdu<'_>) -> Result<Account, Malformed> {
    let mut fields = Reader(pdu.parameters);
    let function = match fields.u8()? {
        0xf0 => {
            require(fields.rest().len() == 7 && pdu.data.is_empty(), "its set-up has the wrong length")?;
            return Ok(harmless(CONNECT));
        }
        code @ (READ_VARIABLES | WRITE_VARIABLES) => {
            let count = fields.u8()?.into();
            let items = parse_items(variant, &mut fields, count)?;
            fields.finish()?;
            require(code == WRITE_VARIABLES || pdu.data.is_empty(), "a read carries data")?;
            return if code == READ_VARIABLES { Ok(reads(&items)) } else { writes(&items, pdu.data) };
        }
        0x1a..=0x1c => DOWNLOAD,
        0x1d..=0x1f => UPLOAD,
        0x29 => CONTROL,
        0x28 => program_service(fields)?,
        _ => OTHER,
    };
    Ok(Account::without_addresses(function))
}

fn program_service(mut fields: Reader<'_>) -> Result<Function, Malformed> {
    fields.take(7)?;
    let arguments = fields.u16()?;
    fields.take(arguments.into())?;
    let name = fields.counted()?;
    fields.finish()?;
    Ok(match name {
        b"_INSE" | b"_INS2" | b"_DELE" => DOWNLOAD,
        b"P_PROGRAM" | b"_MODU" | b"_GARB" => CONTROL,
        _ => OTHER,
    })
}

fn reads(items: &[Item]) -> Account {
    let accesses = items.iter().filter_map(Item::regions).flatten().copied().map(Access::read).collect();
    Account { complete: items.iter().all(|item| item.regions().is_some()), ..Account::of(READ, accesses) }
}

fn writes(items: &[Item], data: &[u8]) -> Result<Account, Malformed> {
    let mut account = Account::of(WRITE, Vec::new());
    for (index, (item, datum)) in items.iter().zip(parse_data(data, items.len())?).enumerate() {
        let is_last = index + 1 == items.len();
        account.complete &= datum.is_exact;
        account.complete &= is_last || item.agrees_on_end(&datum);
        match item.written(&datum)? {
            Some((region, values)) => account.accesses.push(Access::write(region, values)),
            None => account.complete = false,
        }
    }
    Ok(account)
}

fn user_data(variant: &Variant, pdu: &Pdu<'_>) -> Result<Account, Malformed> {
    let service = match pdu.service() {
        Some(service) if pdu.is_user_request() => service,
        _ => return Ok(Account::without_addresses(OTHER)),
    };
    let function = match (service.group, service.function) {
        (2, 1 | 5 | 7) => {
            return Ok(subscription(variant, pdu.data).unwrap_or(Account::without_addresses(READ)));
        }
        (2, 4) => return Ok(harmless(READ)),
        (4, 1 | 2 | 19) => return Ok(harmless(STATUS)),
        (7, 1 | 3) => return Ok(harmless(CLOCK_READ)),
        (1, _) => DEBUG,
        (3, 1..=3) => BLOCKS,
        (4, 7 | 8 | 11) => ALARM,
        (5, 1 | 2) => PASSWORD,
        (7, 2 | 4) => CLOCK_WRITE,
        _ => OTHER,
    };
    Ok(Account::without_addresses(function))
}

fn subscription(variant: &Variant, data: &[u8]) -> Result<Account, Malformed> {
    let mut fields = Reader(parse_data(data, 1)?.first().map_or(&[], |datum| datum.bytes));
    let count = fields.u16()?;
    let _interval = fields.u16()?;
    let items = parse_items(variant, &mut fields, count.into())?;
    fields.finish()?;
    Ok(reads(&items))
}
