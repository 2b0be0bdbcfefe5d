//! A device's queue. Each HMI keeps its order, HMIs take turns, and writes alternate with reads.

use std::collections::{BTreeMap, VecDeque};

use super::job::{Job, Report, Sweeping};
use crate::request::Asker;

/// Past this, only an HMI with nothing queued gets in, so that busy ones cannot shut it out.
const CROWDED: usize = 1024;
const FULL: usize = 8192;

#[derive(Default)]
pub(super) struct Queue {
    by_asker: BTreeMap<Asker, VecDeque<Job>>,
    /// Askers whose next job is a write, and those whose next is a read.
    writers: VecDeque<Asker>,
    readers: VecDeque<Asker>,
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

    pub(super) fn has_room_for(&self, asker: Asker) -> bool {
        self.len < CROWDED || (self.len < FULL && !self.by_asker.contains_key(&asker))
    }

    pub(super) fn push(&mut self, job: Job) {
        let asker = job.asker();
        let jobs = self.by_asker.entry(asker).or_default();
        jobs.push_back(job);
        self.len += 1;
        if jobs.len() == 1 {
            self.line_up(asker);
        }
    }

    /// Makes a job that was just taken the next again.
    pub(super) fn put_back(&mut self, job: Job) {
        let asker = job.asker();
        self.leave_turns(asker);
        self.write_went_last = job.is_read();
        let turns = if job.is_read() { &mut self.readers } else { &mut self.writers };
        turns.push_front(asker);
        self.by_asker.entry(asker).or_default().push_front(job);
        self.len += 1;
    }

    /// The next job in turn among those that are `ready`.
    pub(super) fn pop(&mut self, mut ready: impl FnMut(&Job) -> bool) -> Option<Job> {
        let mut turns = [&mut self.writers, &mut self.readers];
        if self.write_went_last {
            turns.reverse();
        }
        let mut is_ready =
            |asker: &Asker| self.by_asker.get(asker).and_then(VecDeque::front).is_some_and(&mut ready);
        let asker =
            turns.into_iter().find_map(|askers| askers.remove(askers.iter().position(&mut is_ready)?))?;
        let job = self.by_asker.get_mut(&asker)?.pop_front()?;
        self.len -= 1;
        self.write_went_last = !job.is_read();
        self.line_up(asker);
        Some(job)
    }

    /// Takes out and reports the jobs that `judge` refuses.
    pub(super) fn sweep(&mut self, reports: &mut Vec<Report>, mut judge: impl FnMut(&mut Job) -> Sweeping) {
        let before = reports.len();
        for jobs in self.by_asker.values_mut() {
            for _ in 0..jobs.len() {
                let Some(mut job) = jobs.pop_front() else { break };
                match judge(&mut job) {
                    Some((why, stage)) => reports.push(Report::NotSent(job, why, stage)),
                    None => jobs.push_back(job),
                }
            }
        }
        if reports.len() > before {
            self.len -= reports.len() - before;
            let askers = [std::mem::take(&mut self.writers), std::mem::take(&mut self.readers)];
            askers.into_iter().flatten().for_each(|asker| self.line_up(asker));
        }
    }

    /// Takes out an HMI's jobs, but for the first if `is_spared`.
    pub(super) fn withdraw(&mut self, asker: Asker, is_spared: impl FnOnce(&Job) -> bool) -> VecDeque<Job> {
        let Some(jobs) = self.by_asker.get_mut(&asker) else { return VecDeque::new() };
        let withdrawn = jobs.split_off(jobs.front().is_some_and(is_spared).into());
        self.len -= withdrawn.len();
        if jobs.is_empty() {
            self.by_asker.remove(&asker);
            self.leave_turns(asker);
        }
        withdrawn
    }

    /// Takes out those of an HMI's jobs that `choose` picks. The HMI keeps its turn where it can.
    pub(super) fn extract(&mut self, asker: Asker, mut choose: impl FnMut(&mut Job) -> bool) -> Vec<Job> {
        let Some(jobs) = self.by_asker.get_mut(&asker) else { return Vec::new() };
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
            self.leave_turns(asker);
            self.line_up(asker);
        }
        chosen
    }

    /// Each HMI's next job.
    pub(super) fn next_jobs(&self) -> impl Iterator<Item = &Job> {
        self.by_asker.values().filter_map(VecDeque::front)
    }

    /// The reads that no command of their own HMI stands in front of.
    pub(super) fn leading_reads(&self) -> impl Iterator<Item = &Job> {
        self.by_asker.values().flat_map(|jobs| jobs.iter().take_while(|job| job.is_read()))
    }

    /// Takes out those of the leading reads that `is_wanted` picks.
    pub(super) fn extract_leading_reads(&mut self, is_wanted: impl Fn(&Job) -> bool) -> Vec<Job> {
        let mut askers: Vec<_> = self.leading_reads().filter(|job| is_wanted(job)).map(Job::asker).collect();
        askers.dedup();
        let mut reads = Vec::new();
        for asker in askers {
            let mut is_leading = true;
            reads.extend(self.extract(asker, |job| {
                is_leading &= job.is_read();
                is_leading && is_wanted(job)
            }));
        }
        reads
    }

    fn leave_turns(&mut self, asker: Asker) {
        self.writers.retain(|other| *other != asker);
        self.readers.retain(|other| *other != asker);
    }

    fn line_up(&mut self, asker: Asker) {
        match self.by_asker.get(&asker).and_then(VecDeque::front) {
            Some(job) if job.is_read() => self.readers.push_back(asker),
            Some(_) => self.writers.push_back(asker),
            None => drop(self.by_asker.remove(&asker)),
        }
    }
}
