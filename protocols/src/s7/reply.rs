//! Replies: whether one fits its request, what it says, and the gateway's own refusals.

use super::cotp::{CONNECT_CONFIRM, CONNECT_REQUEST, DISCONNECT_REQUEST, TRANSPORT_ERROR};
use super::header::{Kind, Pdu, READ_VARIABLES, WRITE_VARIABLES};
use super::items::parse_data;
use crate::account::Account;
use crate::message::{Misfit, Refusal};

const ITEM_OK: u8 = 0xff;
const ITEM_ACCESS_DENIED: u8 = 0x03;

pub(super) fn refusal(request: &[u8], why: Refusal) -> Option<Vec<u8>> {
    if let [_, code, _, _, high, low, ..] = *request
        && code & 0xf0 == CONNECT_REQUEST
    {
        return Some(vec![6, DISCONNECT_REQUEST, high, low, 0, 0, 0]);
    }
    let asked = Pdu::parse(request).or_else(|_| Pdu::header(request).map(|(header, _)| header)).ok()?;
    let error: u16 = match why {
        Refusal::Denied => 0x8104,
        Refusal::Malformed => 0x8500,
        Refusal::Busy | Refusal::Unreachable => 0x8304,
        Refusal::NoReply => 0x8404,
    };
    let reply = |kind, error, parameters: &[u8], data: &[u8]| {
        Some(Pdu { kind, reference: asked.reference, error, parameters, data }.encode())
    };
    match (asked.service(), asked.parameters) {
        _ if asked.is_reply() => None,
        (Some(service), _) => {
            let [high, low] = error.to_be_bytes();
            let parameters = [
                0,
                1,
                0x12,
                8,
                0x12,
                0x80 | service.group,
                service.function,
                service.sequence,
                0,
                0,
                high,
                low,
            ];
            reply(Kind::UserData, 0, &parameters, &[0x0a, 0, 0, 0])
        }
        // HMIs show a refused item as a bad value and carry on, where a refused job may make them reconnect.
        (None, &[READ_VARIABLES, count, ..]) if why == Refusal::Denied => reply(
            Kind::AckData,
            0,
            &[READ_VARIABLES, count],
            &[ITEM_ACCESS_DENIED, 0, 0, 0].repeat(count.into()),
        ),
        (None, &[WRITE_VARIABLES, count, ..]) if why == Refusal::Denied => {
            reply(Kind::AckData, 0, &[WRITE_VARIABLES, count], &vec![ITEM_ACCESS_DENIED; count.into()])
        }
        _ => reply(Kind::Ack, error, &[], &[]),
    }
}

pub(super) fn check(request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
    let Ok(asked) = Pdu::parse(request) else {
        let answers = reply.get(1).is_some_and(|code| {
            matches!(code & 0xf0, CONNECT_CONFIRM | DISCONNECT_REQUEST | TRANSPORT_ERROR)
        });
        return if answers { Ok(()) } else { Err(Misfit::Function) };
    };
    let reply = Pdu::parse(reply).map_err(|_| Misfit::Size)?;
    let fits = match (asked.service(), reply.service(), asked.parameters, reply.parameters) {
        (Some(asked), Some(reply), ..) => (asked.group, asked.function) == (reply.group, reply.function),
        (_, None, _, parameters) if reply.error != 0 || parameters.is_empty() => true,
        (None, None, &[code @ (READ_VARIABLES | WRITE_VARIABLES), asked, ..], &[replied, answered, ..])
            if code == replied && asked != answered =>
        {
            return Err(Misfit::Items { asked, answered });
        }
        (None, None, [READ_VARIABLES | WRITE_VARIABLES, ..], _) => {
            asked.parameters.get(..2) == reply.parameters.get(..2)
        }
        (None, None, ..) => asked.parameters.first() == reply.parameters.first(),
        _ => false,
    };
    if fits && reply.is_reply() && reply.reference == asked.reference {
        Ok(())
    } else {
        Err(Misfit::Function)
    }
}

/// Returns the error of the whole reply, or else that of its first failed item.
pub(super) fn error_code(reply: &[u8]) -> Option<u16> {
    let reply = Pdu::parse(reply).ok()?;
    let item_codes: Vec<u8> = match *reply.parameters {
        [READ_VARIABLES, count] => parse_data(reply.data, count.into())
            .unwrap_or_default()
            .iter()
            .map(|datum| datum.return_code)
            .collect(),
        [WRITE_VARIABLES, _] => reply.data.to_vec(),
        _ => Vec::new(),
    };
    let whole = reply.service().map_or(reply.error, |service| service.error);
    if whole != 0 {
        return Some(whole);
    }
    item_codes.into_iter().find(|code| *code != ITEM_OK).map(u16::from)
}

pub(super) fn values_read(account: &Account, reply: &[u8]) -> Option<Vec<Vec<u16>>> {
    let reply = Pdu::parse(reply).ok()?;
    if !account.complete || *reply.parameters != [READ_VARIABLES, account.accesses.len() as u8] {
        return None;
    }
    let data = parse_data(reply.data, account.accesses.len()).ok()?;
    let values = account.reads().zip(data).map(|(region, datum)| datum.cells(region).unwrap_or_default());
    Some(values.collect())
}
