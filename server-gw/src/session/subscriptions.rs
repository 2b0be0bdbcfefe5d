//! Requests that a device goes on answering. A new policy must judge them like those in the queue.

use std::collections::BTreeSet;

use policy::{Origin, Policy};
use protocols::{Access, Account, Function, Level, LevelChoice, Region};
use shared::frame::Header;

use crate::checks::{Approved, would_allow};
use crate::request::Sender;

/// This many are remembered, which is far more variables than a PLC serves on one connection.
const MAX_KEPT: usize = 4096;

/// The subscriptions that one HMI has made.
#[derive(Default)]
pub(super) struct Subscriptions(BTreeSet<Subscription>);

/// One region that a subscription reads, or with `None` the subscription itself.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Subscription {
    level: Level,
    choice: LevelChoice,
    function: Function,
    complete: bool,
    region: Option<Region>,
}

impl Subscriptions {
    /// Remembers a request if it is a subscription.
    pub(super) fn note(&mut self, approved: &Approved) {
        let request = approved.request();
        let account = approved.account();
        if self.0.len() <= MAX_KEPT && request.sender.protocol.dialect().subscribes(&request.pdu) {
            let level = request.ticket.header.level;
            let Account { function, complete, .. } = *account;
            let regions = account.reads().map(Some).chain([None]);
            self.0.extend(regions.map(|region| Subscription {
                level,
                choice: request.choice,
                function,
                complete,
                region,
            }));
        }
    }

    /// Fails if the policy no longer allows a subscription. Only the connection's end stops what the device sends.
    pub(super) fn review(&self, policy: &Policy, sender: &Sender, origin: Origin) -> Result<(), String> {
        if self.0.len() > MAX_KEPT {
            return Err(format!(
                "the HMI has subscribed to over {MAX_KEPT} variables, too many to judge again"
            ));
        }
        let judge = |&Subscription { level, choice, function, complete, region }| {
            let accesses = region.into_iter().map(Access::read).collect();
            let account = Account { function, accesses, complete, destination: None };
            would_allow(policy, sender, choice, origin, Header { level, ..Header::default() }, &account)
        };
        self.0
            .iter()
            .try_for_each(judge)
            .map_err(|denied| format!("a subscription is no longer allowed: {}", denied.objection))
    }
}
