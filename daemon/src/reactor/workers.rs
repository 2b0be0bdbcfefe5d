//! Threads for the slow work that a request or a link waits for. Within a lane, parties take turns, so that one link cannot hog it.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Condvar, Mutex};

use shared::host::{Handle, Job, Lane, Turn};

use super::{Mail, Mailbox};

/// The queue of each lane.
pub(super) struct Workers(BTreeMap<Lane, Arc<Queue>>);

#[derive(Default)]
struct Queue {
    jobs: Mutex<Jobs>,
    filled: Condvar,
}

/// Whose turn a job waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Party {
    Owner(Handle),
    Source(Option<IpAddr>),
}

/// The jobs of one lane.
#[derive(Default)]
struct Jobs {
    by_party: BTreeMap<Party, VecDeque<(Handle, Job)>>,
    turns: VecDeque<Party>,
    idle_threads: usize,
}

impl Workers {
    pub(super) fn start(mailbox: &Mailbox) -> io::Result<Self> {
        let mut lanes = BTreeMap::new();
        // A key signs one batch at a time, and there are two while one replaces the other.
        for (lane, threads) in [(Lane::Signing, 2), (Lane::Handshake, 1), (Lane::Disk, 1)] {
            let queue: &Arc<Queue> = lanes.entry(lane).or_default();
            for _ in 0..threads {
                let queue = queue.clone();
                let mailbox = mailbox.clone();
                let name = format!("{lane:?}").to_lowercase();
                std::thread::Builder::new().name(name).spawn(move || work(lane, &queue, &mailbox))?;
            }
        }
        Ok(Self(lanes))
    }

    pub(super) fn submit(&self, lane: Lane, owner: Handle, job: Job) {
        self.enqueue(lane, Party::Owner(owner), |jobs| jobs.push_back((owner, job)));
    }

    pub(super) fn submit_step(&self, owner: Handle, turn: Turn, job: Job) {
        let push = if turn.is_under_way { VecDeque::push_front } else { VecDeque::push_back };
        self.enqueue(Lane::Handshake, Party::Source(turn.source), |jobs| push(jobs, (owner, job)));
    }

    /// Drops the steps of a connection that has closed. Otherwise strangers could queue steps faster than their turns
    /// come.
    pub(super) fn withdraw_step(&self, closed: Handle) {
        let Some(Ok(mut jobs)) = self.0.get(&Lane::Handshake).map(|queue| queue.jobs.lock()) else { return };
        let Jobs { by_party, turns, .. } = &mut *jobs;
        by_party.retain(|party, jobs| {
            jobs.retain(|(owner, _)| *owner != closed || matches!(party, Party::Owner(_)));
            !jobs.is_empty()
        });
        if turns.len() > by_party.len() {
            turns.retain(|party| by_party.contains_key(party));
        }
    }

    fn enqueue(&self, lane: Lane, party: Party, push: impl FnOnce(&mut VecDeque<(Handle, Job)>)) {
        let Some(queue) = self.0.get(&lane) else { return };
        let Ok(mut jobs) = queue.jobs.lock() else { return };
        if !jobs.by_party.contains_key(&party) {
            jobs.turns.push_back(party);
        }
        push(jobs.by_party.entry(party).or_default());
        let has_sleepers = jobs.idle_threads > 0;
        drop(jobs);
        if has_sleepers {
            queue.filled.notify_one();
        }
    }
}

impl Queue {
    fn next(&self) -> Option<(Handle, Job)> {
        let mut jobs = self.jobs.lock().ok()?;
        jobs.idle_threads += 1;
        jobs = self.filled.wait_while(jobs, |jobs| jobs.turns.is_empty()).ok()?;
        jobs.idle_threads -= 1;
        let party = jobs.turns.pop_front()?;
        let owned = jobs.by_party.get_mut(&party)?;
        let job = owned.pop_front()?;
        if owned.is_empty() {
            jobs.by_party.remove(&party);
        } else {
            jobs.turns.push_back(party);
        }
        Some(job)
    }
}

fn work(lane: Lane, queue: &Queue, mailbox: &Mailbox) {
    // Strangers can ask for handshakes, so those yield to traffic. On Linux this affects one thread.
    if lane == Lane::Handshake {
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
    }
    while let Some((owner, job)) = queue.next() {
        mailbox.post(Mail::Done(owner, job()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_closed_connection_leaves_no_step_behind() {
        let queue = Arc::<Queue>::default();
        let workers = Workers([(Lane::Handshake, queue.clone())].into());
        for number in 1..=100 {
            let mut turn = Turn::default();
            turn.source = Some([10, 0, 0, number % 3].into());
            workers.submit_step(Handle(number.into()), turn, Box::new(|| Box::new(())));
        }
        for number in 1..100 {
            workers.withdraw_step(Handle(number));
        }
        assert_eq!(queue.next().unwrap().0, Handle(100));
        let jobs = queue.jobs.lock().unwrap();
        assert!(jobs.turns.is_empty() && jobs.by_party.is_empty());
    }
}
