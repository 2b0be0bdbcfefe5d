//! Identical reads that wait together: sending them once, or suggesting that.
//!
//! A read joins another only at the moment when that is sent, and never past a command of its own
//! HMI. So no reply is older than its request, and an HMI reads its own write.

use std::time::Duration;

use shared::event::{Code, Event, Kind};

use super::discipline::Context;
use super::job::Job;

/// Fewer identical reads than this in the queue are not worth a word.
const MANY: usize = 3;
/// A shorter wait than this is not worth one either.
const NOTICEABLE_WAIT: Duration = Duration::from_millis(20);
/// The queue is searched for identical reads this often, and much less often once the setting was suggested.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const ADVICE_INTERVAL: Duration = Duration::from_secs(3600);

/// Takes the queued reads that the reply to `job` answers too.
pub(super) fn take_followers(context: &mut Context<'_>, job: &Job) -> Vec<Job> {
    let now = context.now;
    // Other reads, such as that of a FIFO queue, may change what the next one finds.
    let is_plain_read = matches!(job.pdu(), [1..=4, ..]) && !job.is_state_read();
    if context.queue.is_empty() || !is_plain_read || !context.device.can_share_reads() {
        return Vec::new();
    }
    let is_identical = |other: &Job| {
        other.pdu() == job.pdu()
            && !other.is_state_read()
            && other.ticket().header.unit == job.ticket().header.unit
            && now < other.approved.request().deadline
    };
    if context.device.shares_reads {
        return context.queue.extract_leading_reads(is_identical);
    }
    if now >= context.wire.next_sharing_advice
        && context.time_queued(job.ticket().arrived..now) >= NOTICEABLE_WAIT
    {
        context.wire.next_sharing_advice = now + LOOK_INTERVAL;
        let count = context.queue.leading_reads().filter(|other| is_identical(other)).count();
        if count >= MANY {
            context.wire.next_sharing_advice = now + ADVICE_INTERVAL;
            let reason = format!(
                "{count} identical reads wait for the device; with share_reads = true it would answer them as one"
            );
            context
                .host
                .emit(Event::new(Kind::Warning, Code::ShareReads, reason).device(&context.device.name));
        }
    }
    Vec::new()
}
