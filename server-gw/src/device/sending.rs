//! The last step before a device: which queued job goes next, and which has waited too long.

use std::time::Duration;

use protocols::{Refusal, UnitId};
use shared::event::{Code, Event, Kind, Stage};
use shared::host::Host;

use super::discipline::{Context, Discipline};
use super::job::{Dropped, Gate, Job, Report};
use crate::checks::Sendable;
use crate::config::Device;

/// A request waits at least this long for a connection: long enough to bridge a reconnection, and short enough to be
/// a prompt refusal.
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(1);

/// A wait in the queue is worth an event from this length on, which is a good part of the time that the least patient
/// HMIs wait.
const LONG_WAIT: Duration = Duration::from_millis(150);

/// A connection has at least this long to open, which lets a lost SYN be sent once more.
const CONNECT_TIME: Duration = Duration::from_secs(2);

/// Returns how long a connection has to open. A device with a long `timeout` is taken to be on a slow line.
pub(super) fn time_to_connect(device: &Device) -> Duration {
    CONNECT_TIME.max(device.timeout * 2 / 3)
}

/// Returns the wait in the queue that is worth an event. On a serial line, and with a long `timeout`, more is normal.
fn long_wait(device: &Device) -> Duration {
    let wait = LONG_WAIT.max(device.timeout / 20);
    if device.can_pipeline() { wait } else { 6 * wait }
}

/// A time without a connection.
#[derive(Clone, Copy)]
pub(super) struct Outage {
    since: Duration,
    /// How long a request waits for its end.
    wait: Duration,
}

impl Outage {
    /// Notes an outage that began at `since`. Requests wait until every address but the last may have timed out.
    pub(super) fn new(device: &Device, since: Duration) -> Self {
        let others = time_to_connect(device) * device.endpoints.len().saturating_sub(1) as u32;
        Self { since, wait: others + WAIT_FOR_CONNECTION.max(device.timeout / 3) }
    }
}

/// What the jobs wait for whose turn it would be.
#[derive(Clone, Copy, Default)]
pub(super) struct Awaited {
    pub(super) audit: bool,
    pub(super) state: bool,
}

/// Sends what may be sent.
pub(super) fn send_queued(discipline: &mut dyn Discipline, context: &mut Context<'_>, gate: Gate) -> Awaited {
    let mut awaited = Awaited::default();
    while !context.queue.is_empty() && context.now >= context.wire.not_before && discipline.has_room(context)
    {
        if context.wire.is_on_trial && context.wire.requests_answered < 2 && discipline.in_flight() > 0 {
            break;
        }
        // The queue is set aside, because the discipline looks at the context to choose from it.
        let mut queue = std::mem::take(context.queue);
        let mut sendable = None;
        let next = queue.pop(|job| {
            let is_held = job.is_held(gate.cleared);
            awaited.audit |= is_held;
            sendable = job.approved.sendable();
            awaited.state |= sendable.is_none();
            sendable.is_some() && !is_held && !job.is_kept_out(gate) && is_ready(discipline, context, job)
        });
        *context.queue = queue;
        let Some((job, sendable)) = next.zip(sendable) else { break };
        send_or_refuse(discipline, context, job, sendable);
    }
    awaited
}

/// Whether a job can leave the queue now, to be sent or to be refused.
fn is_ready(discipline: &dyn Discipline, context: &Context<'_>, job: &Job) -> bool {
    if context.unfinished.is_some_and(|unfinished| !unfinished.admits(job, context.now)) {
        return false;
    }
    let Some(unit) = context.device.wire_unit(job.ticket().header.unit) else { return true };
    is_skipped(context, unit, job) || !discipline.holds_back(context, unit, job)
}

fn send_or_refuse(
    discipline: &mut dyn Discipline,
    context: &mut Context<'_>,
    mut job: Job,
    sendable: Sendable,
) {
    let now = context.now;
    if let Some(dropped) = overdue(context.host, &job, now, None) {
        return context.reports.push(Report::NotSent(job, dropped));
    }
    let Some(unit) = context.device.wire_unit(job.ticket().header.unit) else {
        context.warn(Code::UnitMap, "the unit is not in the device's `unit_map`", Some(&job));
        return context.reports.push(job.refused(Refusal::Unreachable));
    };
    if is_skipped(context, unit, &job) {
        context.units.asked(unit, now, None);
        return context.reports.push(job.refused(Refusal::NoReply));
    }
    let waited = context.time_queued(job.ticket().arrived..now);
    if waited >= long_wait(context.device) {
        report_long_wait(context, waited);
    }
    job.sent = now;
    if let Some(job) = discipline.send(context, unit, job, sendable) {
        context.queue.push_front(job);
    }
}

/// Ends early the flights that no HMI waits for, where they are in the way. The others keep their
/// time, so that their outcomes become known.
pub(super) fn cut_short(discipline: &mut dyn Discipline, context: &Context<'_>) {
    for flight in discipline.flights() {
        // On a new connection the HMI's next command could overtake this one.
        let must_finish = !flight.job.is_read() && context.device.redials_after_loss();
        let is_in_the_way = context.queue.next_jobs().any(|job| flight.unfinished().admits(job, context.now));
        if is_in_the_way && !must_finish {
            flight.cut_short(context.now);
        }
    }
}

/// Whether a job fails at once because its unit is dead. A broadcast is never answered, so silence says nothing against it.
fn is_skipped(context: &Context<'_>, unit: UnitId, job: &Job) -> bool {
    let Context { device, now, .. } = context;
    context.units.is_skipped(unit, *now, device.timeout)
        && (job.is_read() || !device.protocol.dialect().is_broadcast(unit))
}

/// Tells that a request has waited long for its turn, and which settings would shorten that.
pub(super) fn report_long_wait(context: &mut Context<'_>, waited: Duration) {
    let device = context.device;
    let mut cures = vec!["poll less", "lower `timeout` if some requests get no reply"];
    if device.can_share_reads() && !device.shares_reads {
        cures.insert(0, "set `share_reads` if HMIs read the same");
    }
    if device.can_pipeline() {
        cures.insert(0, "raise `in_flight` if the device takes several requests at once");
    }
    let waited = waited.as_millis();
    let reason = format!("a request waited {waited} ms for its turn; {}", cures.join(", or "));
    context.warn(Code::Backlog, reason, None);
}

/// Returns why a queued job is dropped, if it has waited too long.
pub(super) fn overdue(
    host: &mut dyn Host,
    job: &Job,
    now: Duration,
    outage: Option<Outage>,
) -> Option<Dropped> {
    let request = job.approved.request();
    if let Some(Outage { since, wait }) = outage {
        let patience = since.max(request.ticket.arrived) + wait;
        return if now >= patience.min(request.deadline) { Some(Dropped::UNREACHABLE) } else { None };
    }
    if now < request.deadline {
        return None;
    }
    let reason = "the request's deadline passed in the queue: the device is slower than it is polled; see `in_flight` and the route's `timeout`";
    host.emit(job.approved.about(Event::new(Kind::Device, Code::Queue, reason).stage(Stage::Expired)));
    Some(Dropped::EXPIRED)
}
