//! A device's queue. Each HMI keeps its order, HMIs take turns, and writes alternate with reads.

use std::collections::{BTreeMap, VecDeque};

use super::job::{Dropped, Job, Report};
use crate::request::HmiId;

/// Past this, only an HMI with nothing queued gets in, so that busy ones cannot shut it out.
const CROWDED: usize = 1024;
const FULL: usize = 8192;

/// The jobs that wait for one line.
#[derive(Default)]
pub(super) struct Queue {
    by_hmi: BTreeMap<HmiId, VecDeque<Job>>,
    /// The HMIs whose next job is a write, in the order of their turns.
    writers: VecDeque<HmiId>,
    /// The HMIs whose next job is a read.
    readers: VecDeque<HmiId>,
    write_went_last: bool,
    len: usize,
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn has_room_for(&self, hmi: HmiId) -> bool {
        self.len < CROWDED || (self.len < FULL && !self.by_hmi.contains_key(&hmi))
    }

    pub(super) fn push(&mut self, job: Job) {
        let hmi = job.hmi();
        let jobs = self.by_hmi.entry(hmi).or_default();
        jobs.push_back(job);
        self.len += 1;
        if jobs.len() == 1 {
            self.line_up(hmi);
        }
    }

    /// Makes a job the next to go: one that was just taken, or one of the gateway's own reads.
    pub(super) fn push_front(&mut self, job: Job) {
        let hmi = job.hmi();
        self.leave_turns(hmi);
        self.write_went_last = job.is_read();
        let turns = if job.is_read() { &mut self.readers } else { &mut self.writers };
        turns.push_front(hmi);
        self.by_hmi.entry(hmi).or_default().push_front(job);
        self.len += 1;
    }

    /// Takes the next job in turn among those that are `ready`.
    pub(super) fn pop(&mut self, mut ready: impl FnMut(&Job) -> bool) -> Option<Job> {
        let mut turns = [&mut self.writers, &mut self.readers];
        if self.write_went_last {
            turns.reverse();
        }
        let mut is_ready =
            |hmi: &HmiId| self.by_hmi.get(hmi).and_then(VecDeque::front).is_some_and(&mut ready);
        let hmi = turns.into_iter().find_map(|hmis| hmis.remove(hmis.iter().position(&mut is_ready)?))?;
        let job = self.by_hmi.get_mut(&hmi)?.pop_front()?;
        self.len -= 1;
        self.write_went_last = !job.is_read();
        // The gateway's own reads follow one another, so that no poll's late reply can be taken for the last of them.
        if job.is_state_read() && self.next_of(hmi).is_some() {
            self.readers.push_front(hmi);
        } else {
            self.line_up(hmi);
        }
        Some(job)
    }

    /// Takes out and reports the jobs that `judge` refuses.
    pub(super) fn sweep(
        &mut self,
        reports: &mut Vec<Report>,
        mut judge: impl FnMut(&mut Job) -> Option<Dropped>,
    ) {
        let before = reports.len();
        for jobs in self.by_hmi.values_mut() {
            for _ in 0..jobs.len() {
                let Some(mut job) = jobs.pop_front() else { break };
                match judge(&mut job) {
                    Some(dropped) => reports.push(Report::NotSent(job, dropped)),
                    None => jobs.push_back(job),
                }
            }
        }
        if reports.len() > before {
            self.len -= reports.len() - before;
            let hmis = [std::mem::take(&mut self.writers), std::mem::take(&mut self.readers)];
            for hmi in hmis.into_iter().flatten() {
                self.line_up(hmi);
            }
        }
    }

    /// Takes out an HMI's jobs, but for the first if `is_spared`.
    pub(super) fn withdraw(&mut self, hmi: HmiId, is_spared: impl FnOnce(&Job) -> bool) -> Vec<Job> {
        let mut spares_next = self.by_hmi.get(&hmi).and_then(VecDeque::front).is_some_and(is_spared);
        self.extract(hmi, |_| !std::mem::take(&mut spares_next))
    }

    /// Takes out those of an HMI's jobs that `choose` picks. The HMI keeps its turn where it can.
    pub(super) fn extract(&mut self, hmi: HmiId, mut choose: impl FnMut(&mut Job) -> bool) -> Vec<Job> {
        let Some(jobs) = self.by_hmi.get_mut(&hmi) else { return Vec::new() };
        let next_was_read = jobs.front().map(Job::is_read);
        let mut chosen = Vec::new();
        for mut job in std::mem::take(jobs) {
            if choose(&mut job) {
                chosen.push(job);
            } else {
                jobs.push_back(job);
            }
        }
        self.len -= chosen.len();
        if jobs.front().map(Job::is_read) != next_was_read {
            self.leave_turns(hmi);
            self.line_up(hmi);
        }
        chosen
    }

    pub(super) fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.by_hmi.values().flatten()
    }

    /// Returns each HMI's next job.
    pub(super) fn next_jobs(&self) -> impl Iterator<Item = &Job> {
        self.by_hmi.values().filter_map(VecDeque::front)
    }

    /// Returns one HMI's next job.
    pub(super) fn next_of(&mut self, hmi: HmiId) -> Option<&mut Job> {
        self.by_hmi.get_mut(&hmi)?.front_mut()
    }

    /// Returns the stops that no other kind of command of their own HMI stands in front of.
    pub(super) fn waiting_stops(&self) -> impl Iterator<Item = &Job> {
        let commands_of_each = self.by_hmi.values().map(|jobs| jobs.iter().filter(|job| !job.is_read()));
        commands_of_each.flat_map(|commands| commands.take_while(|job| job.approved.is_stop()))
    }

    /// Returns the reads that no command of their own HMI stands in front of.
    pub(super) fn leading_reads(&self) -> impl Iterator<Item = &Job> {
        self.by_hmi.values().flat_map(|jobs| jobs.iter().take_while(|job| job.is_read()))
    }

    /// Takes out those of the leading reads that `is_wanted` picks.
    pub(super) fn extract_leading_reads(&mut self, is_wanted: impl Fn(&Job) -> bool) -> Vec<Job> {
        let mut hmis: Vec<_> = self.leading_reads().filter(|job| is_wanted(job)).map(Job::hmi).collect();
        hmis.dedup();
        let mut reads = Vec::new();
        for hmi in hmis {
            let mut is_leading = true;
            reads.extend(self.extract(hmi, |job| {
                is_leading &= job.is_read();
                is_leading && is_wanted(job)
            }));
        }
        reads
    }

    fn leave_turns(&mut self, hmi: HmiId) {
        self.writers.retain(|other| *other != hmi);
        self.readers.retain(|other| *other != hmi);
    }

    /// Gives an HMI the last turn among those with its kind of next job, or forgets it if it has none.
    fn line_up(&mut self, hmi: HmiId) {
        match self.by_hmi.get(&hmi).and_then(VecDeque::front) {
            Some(job) if job.is_read() => self.readers.push_back(hmi),
            Some(_) => self.writers.push_back(hmi),
            None => drop(self.by_hmi.remove(&hmi)),
        }
    }
}
