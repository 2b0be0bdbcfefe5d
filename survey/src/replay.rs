//! The requests of a capture or of an event log, one by one.

use std::io::{BufRead, Read};

use protocols::{Access, Account, Function, Level, Region, Values};

use crate::flows::Flows;
use crate::report::Report;
use crate::request::Request;
use crate::tally::Shape;
use crate::{capture, events};

/// Hands each request of a capture to `take`. Returns the survey too, whose notes tell what was skipped.
pub fn replay_capture(
    file: impl Read + Send,
    ports: &[u16],
    mut take: impl FnMut(Request),
) -> Result<Report, String> {
    let mut flows = Flows::new(ports);
    flows.tally.requests_seen = Some(Vec::new());
    let ending = capture::read(file, |frame| {
        flows.take(&frame);
        for request in flows.tally.requests_seen.iter_mut().flat_map(|seen| seen.drain(..)) {
            take(request);
        }
    })?;
    let mut tally = flows.finish();
    for request in tally.requests_seen.take().unwrap_or_default() {
        take(request);
    }
    Ok(Report::new(tally, ending))
}

/// Hands the request of each whitelist alert to `take`. Returns how many alerts and other lines lack the details.
pub fn replay_events(log: impl BufRead, mut take: impl FnMut(Request)) -> Result<u64, String> {
    let mut unusable = 0u64;
    let others = events::read(log, |event| {
        match (event.shape(), &event.client, &event.device) {
            _ if !matches!(event.stage.as_deref(), Some("coarse" | "fine")) && !event.forwarded => {}
            (Some(shape), Some(client), Some(device)) => take(Request {
                source: event.source(),
                client: Some(client.clone()),
                level: event.level.map(Level),
                device: Some(device.clone()),
                unit: shape.unit,
                account: if event.code.as_deref() == Some("malformed") { None } else { account(&shape) },
                count: event.count(),
                code: event.code.clone(),
                ..Request::default()
            }),
            _ => unusable = unusable.saturating_add(event.count()),
        }
        Ok(())
    })?;
    Ok(unusable.saturating_add(others))
}

fn account(shape: &Shape) -> Option<Account> {
    let function = shape.function?;
    let read = |region: &Region| {
        let reader = region.space.named_functions().map_or(Function::modbus(3), |(read, _)| read);
        let also_granted_by = if function.is_pure_read() { None } else { Some(reader) };
        Access { also_granted_by, ..Access::read(*region) }
    };
    let write = |region: &Region| Access { written: Some(Values::Unknown), ..Access::read(*region) };
    let accesses = shape.reads.iter().map(read).chain(shape.writes.iter().map(write)).collect();
    Some(Account { function, accesses, complete: shape.is_complete, destination: shape.destination })
}
