//! What becomes of a decision: the audit log, a device's queue, and at last exactly one answer.

use std::collections::BTreeMap;
use std::time::Duration;

use files::Name;
use policy::{State, WriteRates};
use protocols::Refusal;
use shared::conversation::Answer;
use shared::event::{Code, Event, Kind, Stage};
use shared::frame::Evidence;
use shared::host::Host;
use shared::link::MAX_OUTSTANDING;
use shared::status::{Traffic, Verdict};
use shared::timers::earliest;

use crate::checks::{Checks, Decision, Refused};
use crate::config::{OnDeny, Settings};
use crate::device::{Devices, Dropped, Job, Report};
use crate::recorder::{Clearance, Recorder};
use crate::request::{ChannelId, Identity, Sender, Ticket};

/// A client may have this many channels, on all its links together.
pub(crate) const MAX_CHANNELS: usize = 4096;

/// What is due to a channel.
pub(crate) enum Delivery {
    /// One of its requests has ended. If the whitelist has refused it, the text says why.
    Answer(Ticket, Answer, Option<String>),
    /// The device has sent this of its own accord.
    Unsolicited(Vec<u8>),
    /// The device connection that held the HMI's state is gone.
    StateLost,
    /// The connection that this HMI had to itself has ended. A later request would open another.
    Disconnected { hmi: u16 },
}

/// All that sessions hand their requests to.
pub(crate) struct Dispatch {
    pub(crate) settings: Settings,
    pub(crate) devices: Devices,
    pub(crate) audit: Recorder,
    pub(crate) traffic: Traffic,
    pub(crate) deliveries: Vec<(ChannelId, Delivery)>,
    /// How many channels each client has. Those from outside its `from` or `mac` are counted apart, so that a stolen
    /// key cannot use up the owner's.
    channels: BTreeMap<(Name, bool), usize>,
    rates: WriteRates,
    /// An empty list, which takes the place of the devices' reports while those are handled.
    spare_reports: Vec<Report>,
    /// Requests that are queued or at a device.
    pub(crate) outstanding: usize,
}

impl Dispatch {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            devices: Devices::default(),
            audit: Recorder::default(),
            traffic: Traffic::default(),
            deliveries: Vec::new(),
            channels: BTreeMap::new(),
            rates: WriteRates::default(),
            spare_reports: Vec::new(),
            outstanding: 0,
        }
    }

    pub(crate) fn checks(&mut self, now: Duration) -> Checks<'_> {
        Checks {
            policy: &self.settings.whitelist.policy,
            devices: &self.settings.devices,
            rates: &mut self.rates,
            now,
        }
    }

    /// Returns how many channels a peer's client has.
    pub(crate) fn channels_of(&self, identity: &Identity) -> usize {
        self.channels.get(&account_of(identity)).copied().unwrap_or_default()
    }

    /// Counts a new channel, and reports it.
    pub(crate) fn open_channel(&mut self, host: &mut dyn Host, sender: &Sender) {
        *self.channels.entry(account_of(&sender.identity)).or_default() += 1;
        host.emit(sender.about(Event::new(Kind::LinkUp, Code::None, &sender.identity.credential)));
    }

    /// Reports a channel's end, and drops what it has queued.
    pub(crate) fn close_channel(&mut self, host: &mut dyn Host, id: ChannelId, sender: &Sender, cause: &str) {
        let account = account_of(&sender.identity);
        if let Some(count @ 2..) = self.channels.remove(&account) {
            self.channels.insert(account, count - 1);
        }
        host.emit(sender.about(Event::new(Kind::LinkDown, Code::None, cause)));
        self.devices.forget(&sender.device, id);
    }

    /// Applies the settings to all that is already queued.
    pub(crate) fn judge_queues(&mut self, host: &mut dyn Host) {
        let Self { devices, settings, audit, rates, .. } = self;
        let mut checks =
            Checks { policy: &settings.whitelist.policy, devices: &settings.devices, rates, now: host.now() };
        devices.sweep(|job| judge_again(host, &mut checks, audit, job, None));
        devices.supersede_again(host, |_| true);
    }

    /// Runs the last check on the commands whose state has been read.
    fn advance_turns(&mut self, host: &mut dyn Host) {
        let Self { devices, settings, audit, rates, .. } = self;
        let mut checks =
            Checks { policy: &settings.whitelist.policy, devices: &settings.devices, rates, now: host.now() };
        devices
            .advance_turns(host, |host, job, state| judge_again(host, &mut checks, audit, job, Some(state)));
    }

    /// Queues an approved request, or answers a refused one. `is_full` says that the sender has too many
    /// outstanding.
    pub(crate) fn submit(
        &mut self,
        host: &mut dyn Host,
        decision: Decision,
        evidence: Option<Evidence>,
        transaction_id: u16,
        is_full: bool,
    ) {
        let approved = match decision {
            Ok(approved) => approved,
            Err(refused) => {
                let verdict = Verdict::of(&Answer::Refused(refused.why));
                let reason = Some(refused.alert.reason.clone());
                self.answer(
                    refused.ticket,
                    Answer::Refused(refused.why),
                    verdict,
                    refused.alert.stage,
                    reason,
                );
                return host.emit(refused.alert);
            }
        };
        self.outstanding += 1;
        let evidence = if approved.account().is_pure_read() { None } else { evidence };
        let job = Job::new(approved, evidence, transaction_id);
        if is_full {
            let reason = format!("the link has {MAX_OUTSTANDING} requests outstanding");
            host.emit(job.approved.request().sender.about(Event::new(Kind::Limit, Code::Link, reason)));
            return self.devices.reports.push(job.refused(Refusal::Busy));
        }
        self.devices.submit(host, job, |host, job| {
            if let Some(alert) = job.approved.waiver() {
                host.emit(alert);
            }
            record(host, &mut self.audit, job);
        });
    }

    fn answer(
        &mut self,
        ticket: Ticket,
        answer: Answer,
        verdict: Verdict,
        stage: Option<Stage>,
        reason: Option<String>,
    ) {
        self.traffic.count(verdict, stage);
        let is_secret = self.settings.on_deny == OnDeny::Drop;
        let delivery = match answer {
            Answer::Refused(Refusal::Denied) if is_secret => Delivery::Answer(ticket, Answer::Silence, None),
            Answer::Refused(Refusal::Denied | Refusal::Malformed) if !is_secret => {
                Delivery::Answer(ticket, answer, reason)
            }
            _ => Delivery::Answer(ticket, answer, None),
        };
        self.deliveries.push((ticket.channel, delivery));
    }

    /// Moves all that can move, and says when more can.
    pub(crate) fn poll(&mut self, host: &mut dyn Host) -> Option<Duration> {
        if let Some(Clearance { after, up_to, is_refusal }) = self.audit.clearance(host) {
            if is_refusal {
                let is_refused =
                    |job: &Job| job.record.is_some_and(|record| (after + 1..=up_to).contains(&record));
                let dropped = Dropped { why: Refusal::Unreachable, stage: Some(Stage::Audit) };
                self.devices.sweep(|job| if is_refused(job) { Some(dropped) } else { None });
            }
            self.devices.clear_records(up_to);
        }
        loop {
            let due = self.devices.poll(host);
            let spare = std::mem::take(&mut self.spare_reports);
            let mut reports = std::mem::replace(&mut self.devices.reports, spare);
            for report in reports.drain(..) {
                if let Some(report) = self.devices.note_report(report, host.now()) {
                    self.conclude(host, report);
                }
            }
            self.spare_reports = reports;
            if !self.devices.has_work() {
                self.advance_turns(host);
            }
            if !self.devices.has_work() {
                return earliest([due, self.devices.next_turn_wakeup(host.now()), self.audit.poll(host)]);
            }
        }
    }

    /// Records and counts what a device has reported, and passes it to its session.
    fn conclude(&mut self, host: &dyn Host, report: Report) {
        let (job, answer, stage, was_sent) = match report {
            Report::Unsolicited(channel, pdu) => {
                return self.deliveries.push((channel, Delivery::Unsolicited(pdu)));
            }
            Report::StateLost(channel) => return self.deliveries.push((channel, Delivery::StateLost)),
            Report::Disconnected(owner) => {
                return self.deliveries.push((owner.channel, Delivery::Disconnected { hmi: owner.hmi }));
            }
            Report::NotSent(job, Dropped { why, stage }) => (job, Answer::Refused(why), stage, false),
            Report::Sent(job, answer) => (job, answer, None, true),
        };
        let request = job.approved.request();
        self.outstanding -= 1;
        if let Some(record) = job.record {
            let from_device = if was_sent { Some(&answer) } else { None };
            self.audit.record_outcome(record, from_device, request.sender.protocol, host.time_of_day());
        }
        if let Answer::Reply(_) = answer {
            self.traffic.time(host.now().saturating_sub(request.ticket.arrived));
        }
        let verdict = match Verdict::of(&answer) {
            Verdict::Forwarded if job.approved.is_waived() => Verdict::Monitored,
            verdict => verdict,
        };
        self.answer(request.ticket, answer, verdict, stage, job.denial);
    }
}

/// Judges a queued job again, and records it if it has passed only now. Returns why it is dropped, if it is.
fn judge_again(
    host: &mut dyn Host,
    checks: &mut Checks<'_>,
    audit: &mut Recorder,
    job: &mut Job,
    state: Option<State>,
) -> Option<Dropped> {
    let was_waived = job.approved.is_waived();
    if let Err(refused) = job.approved.check_again(checks, state) {
        let Refused { alert, why, .. } = *refused;
        let stage = alert.stage;
        job.denial = Some(alert.reason.clone());
        host.emit(alert);
        return Some(Dropped { why, stage });
    }
    if !was_waived && let Some(alert) = job.approved.waiver() {
        host.emit(alert);
    }
    record(host, audit, job);
    None
}

/// Gives a command its audit record, unless it has one or still awaits the last check.
fn record(host: &dyn Host, audit: &mut Recorder, job: &mut Job) {
    if job.record.is_none() && audit.is_on() && job.approved.needs().is_none() {
        job.record = audit.record(&job.approved, job.evidence.take(), host.time_of_day());
    }
}

fn account_of(identity: &Identity) -> (Name, bool) {
    (identity.name.clone(), identity.misplaced.is_some())
}
