//! Requests that a device goes on answering. A new policy must judge them like those in the queue.

use std::collections::BTreeSet;

use policy::{Origin, Policy};
use protocols::{Access, Account, Function, Level, Region};
use shared::frame::Header;

use crate::checks::{Approved, would_allow};
use crate::request::Sender;

/// Far more variables than a PLC serves on one connection.
const MAX_KEPT: usize = 4096;

#[derive(Default)]
pub(super) struct Subscriptions(BTreeSet<Subscription>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Subscription {
    level: Level,
    function: Function,
    complete: bool,
    region: Option<Region>,
}

impl Subscriptions {
    pub(super) fn note(&mut self, approved: &Approved) {
        let (request, account) = (approved.request(), approved.account());
        if self.0.len() <= MAX_KEPT && request.sender.protocol.dialect().subscribes(&request.pdu) {
            let (level, function, complete) =
                (request.ticket.header.level, account.function, account.complete);
            let regions = account.reads().map(Some).chain([None]);
            self.0.extend(regions.map(|region| Subscription { level, function, complete, region }));
        }
    }

    /// Only the connection's end stops what the device sends.
    pub(super) fn review(&self, policy: &Policy, sender: &Sender, origin: Origin) -> Result<(), String> {
        if self.0.len() > MAX_KEPT {
            return Err(format!(
                "the HMI has subscribed to over {MAX_KEPT} variables, too many to judge again"
            ));
        }
        let judge = |&Subscription { level, function, complete, region }| {
            let accesses = region.into_iter().map(Access::read).collect();
            let account = Account { function, accesses, complete, destination: None };
            would_allow(policy, sender, origin, Header { level, ..Header::default() }, &account)
        };
        self.0
            .iter()
            .try_for_each(judge)
            .map_err(|denial| format!("a subscription is no longer allowed: {denial}"))
    }
}
