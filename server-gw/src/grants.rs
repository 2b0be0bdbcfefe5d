//! Ends the roles that are held for a time.
//!
//! An end is kept on the monotonic clock and only ever moves nearer. So setting the time of day back
//! neither revives a role nor lengthens it.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use files::{Moment, Name};
use policy::{Grant, Policy};
use shared::event::{Code, Event, Kind, TimedRole};
use shared::status::AccessStatus;

/// The time of day is looked at this often, because it may jump forwards while nothing else happens.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// This many grants are remembered after they have left the policy, since an older file might bring them back.
const MAX_REMEMBERED: usize = 4096;

/// What makes a grant the same one in two policies.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    until: Moment,
    client: Name,
    role: Name,
}

fn key(grant: &Grant) -> Key {
    Key { until: grant.until, client: grant.client.clone(), role: grant.role.clone() }
}

/// A grant that is in force.
struct Running {
    grant: Grant,
    /// When it ends, on the monotonic clock.
    end: Duration,
}

/// What has happened to a timed role.
#[derive(Clone, Copy)]
enum AccessChange {
    Granted,
    Expired,
    Revoked,
}

/// The timed roles that the gateway has seen.
#[derive(Default)]
pub(crate) struct Grants {
    running: BTreeMap<Key, Running>,
    /// The ends of those that have expired or were taken away.
    past: BTreeMap<Key, Duration>,
}

fn timed_role(grant: &Grant) -> TimedRole {
    TimedRole { role: grant.role.to_string(), until: grant.until.to_string(), purpose: grant.reason.clone() }
}

fn event(change: AccessChange, grant: &Grant) -> Event {
    let Grant { role, until, reason, .. } = grant;
    let (code, what) = match change {
        AccessChange::Granted => (Code::Granted, format!("role {role} is held until {until}")),
        AccessChange::Expired => (Code::Expired, format!("role {role} ended at {until}")),
        AccessChange::Revoked => (
            Code::Revoked,
            format!("role {role} is no longer held until {until}: it was taken away, or given another end"),
        ),
    };
    let text = if reason.is_empty() { what } else { format!("{what} ({reason})") };
    let event = Event::new(Kind::Access, code, text).client(&grant.client).level(grant.level);
    Event { term: Some(Box::new(timed_role(grant))), ..event }
}

impl Grants {
    /// Takes a new policy's grants, and withdraws from it those that have ended. Returns the events for the changes.
    pub(crate) fn adopt(&mut self, policy: &mut Policy, today: SystemTime, now: Duration) -> Vec<Event> {
        let mut before = std::mem::take(&mut self.running);
        let mut news = Vec::new();
        for grant in policy.grants() {
            let running = before.remove(&key(grant)).map(|running| running.end);
            let past = self.past.remove(&key(grant));
            let end = running.or(past).unwrap_or(Duration::MAX).min(now + grant.until.left_at(today));
            if end > now {
                if running.is_none() {
                    news.push(event(AccessChange::Granted, grant));
                }
                self.running.insert(key(grant), Running { grant: grant.clone(), end });
            } else {
                if past.is_none() {
                    news.push(event(AccessChange::Expired, grant));
                }
                self.past.insert(key(grant), end);
            }
        }
        let mut events = Vec::new();
        for (key, Running { grant, end }) in before {
            events.push(event(AccessChange::Revoked, &grant));
            self.past.insert(key, end);
        }
        while self.past.len() > MAX_REMEMBERED + policy.grants().len() {
            self.past.pop_first();
        }
        policy.withdraw(|grant| !self.running.contains_key(&key(grant)));
        events.extend(news);
        events
    }

    /// Whether no role is held for a time.
    pub(crate) fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// Withdraws what has ended since the last call. Returns the events for that.
    pub(crate) fn expire(&mut self, policy: &mut Policy, today: SystemTime, now: Duration) -> Vec<Event> {
        for running in self.running.values_mut() {
            running.end = running.end.min(now + running.grant.until.left_at(today));
        }
        let mut events = Vec::new();
        for (key, Running { grant, end }) in self.running.extract_if(.., |_, running| running.end <= now) {
            self.past.insert(key, end);
            events.push(event(AccessChange::Expired, &grant));
        }
        if !events.is_empty() {
            policy.withdraw(|grant| !self.running.contains_key(&key(grant)));
        }
        events
    }

    /// Returns when `expire` is to be called again.
    pub(crate) fn next_look(&self, now: Duration) -> Option<Duration> {
        self.running.values().map(|running| running.end.min(now + LOOK_INTERVAL)).min()
    }

    /// Returns the roles that are held. `now` may be a second old.
    pub(crate) fn status(&self, now: Duration) -> Vec<AccessStatus> {
        let status = |Running { grant, end }: &Running| AccessStatus {
            client: grant.client.to_string(),
            term: timed_role(grant),
            seconds_left: end.saturating_sub(now).as_secs(),
        };
        self.running.values().map(status).collect()
    }
}
