//! A seeded plant: one device with its quirks, and HMIs with the requests that they will send.

use std::time::Duration;

use fastrand::Rng;

/// A write to this register logs its connection in.
pub const LOGIN: u16 = 9999;
/// All HMIs may poll this register. Every other one belongs to a single request.
const COMMON: u16 = 9000;
pub const DEAD_UNIT: u8 = 2;
const REQUESTS: u16 = 10;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Quirk {
    None,
    /// It serves eight requests in each scan of 100 ms.
    Scans,
    /// After a close it takes no connection for minutes.
    LocksOut,
    /// It closes 10 ms after each reply.
    HangsUp,
    /// It rejects writes without a login, and closes now and then.
    ForgetsLogins,
    /// It answers only transaction id 0.
    WantsIdZero,
    /// It is a serial line behind a converter.
    Serial,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Ids {
    Constant,
    /// It counts, and does not look at the ids of replies.
    Ignored,
    /// It counts, and waits on after a reply with an old id.
    Skips,
    /// It counts, and fails its request at a reply with an old id.
    Chokes,
    /// It counts, and connects anew at a reply with an old id.
    Reconnects,
    /// It is a serial master, and has none.
    None,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Rhythm {
    OneAtATime,
    /// It sends three requests at once.
    Bursts,
    /// It sends one each half second, whether the last was answered or not.
    Timer,
}

/// What the device does with a request.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Fate {
    Answered,
    Ignored,
    Delayed(Duration),
    AnsweredThenClosed,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub unit: u8,
    pub register: u16,
    pub is_write: bool,
    pub fate: Fate,
}

#[derive(Debug)]
pub struct HmiPlan {
    pub ids: Ids,
    pub rhythm: Rhythm,
    pub pause: Duration,
    pub reconnects_after_time_out: bool,
    pub dials_for_each: bool,
    pub requests: Vec<Request>,
}

#[derive(Debug)]
pub struct Plant {
    pub quirk: Quirk,
    pub latency: Duration,
    /// How long its HMIs wait for an answer.
    pub patience: Duration,
    pub shares_reads: bool,
    /// The gateways' adapters echo after this long: the one at a serial master, and the one at a serial device.
    pub master_echo: Option<Duration>,
    pub device_echo: Option<Duration>,
    pub hmis: Vec<HmiPlan>,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn millis(random: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(pick(random, choices))
}

impl Plant {
    pub fn new(seed: u64) -> Self {
        use Quirk::{ForgetsLogins, HangsUp, LocksOut, Scans, Serial, WantsIdZero};
        let random = &mut Rng::with_seed(seed);
        let quirk = pick(
            random,
            &[
                Quirk::None,
                Quirk::None,
                Quirk::None,
                Scans,
                LocksOut,
                HangsUp,
                ForgetsLogins,
                WantsIdZero,
                Serial,
                Serial,
            ],
        );
        let mut plant = Self {
            quirk,
            latency: millis(random, &[8, 20, 40]),
            patience: millis(random, &[500, 1000, 1200, 2000, 5000, 8000]),
            shares_reads: matches!(quirk, Quirk::None | Scans) && random.u8(..3) == 0,
            master_echo: None,
            device_echo: None,
            hmis: Vec::new(),
        };
        let count = match quirk {
            Scans => 14,
            LocksOut | Serial => 1,
            _ => pick(random, &[1, 1, 2, 4]),
        };
        for number in 0..count {
            let hmi = plant.plan_hmi(random, number, count == 1);
            plant.hmis.push(hmi);
        }
        if quirk == Serial && random.bool() {
            plant.device_echo = Some(millis(random, &[0, 3]));
        }
        if plant.hmis[0].ids == Ids::None && random.bool() {
            plant.master_echo = Some(millis(random, &[0, 5, 40, 400]));
        }
        plant
    }

    fn plan_hmi(&self, random: &mut Rng, number: u16, is_alone: bool) -> HmiPlan {
        let ids = match self.quirk {
            Quirk::WantsIdZero => Ids::Constant,
            Quirk::Serial if random.bool() => Ids::None,
            Quirk::LocksOut => pick(random, &[Ids::Constant, Ids::Skips, Ids::Chokes]),
            _ => pick(
                random,
                &[Ids::Constant, Ids::Ignored, Ids::Skips, Ids::Skips, Ids::Chokes, Ids::Reconnects],
            ),
        };
        // Such an HMI cannot be told from one that polls during its write, and is misled by a cable too.
        let ids =
            if ids == Ids::Ignored && self.patience < Duration::from_secs(1) { Ids::Skips } else { ids };
        let rhythm = match (ids, self.quirk) {
            (Ids::Skips, Quirk::None) if is_alone => {
                pick(random, &[Rhythm::OneAtATime, Rhythm::Bursts, Rhythm::Timer])
            }
            (Ids::Skips, Quirk::None) => pick(random, &[Rhythm::OneAtATime, Rhythm::Bursts]),
            _ => Rhythm::OneAtATime,
        };
        let may_close = self.quirk != Quirk::LocksOut && rhythm == Rhythm::OneAtATime && ids != Ids::None;
        HmiPlan {
            ids,
            rhythm,
            pause: millis(
                random,
                if self.quirk == Quirk::ForgetsLogins { &[50, 300] } else { &[0, 0, 20, 300, 2500] },
            ),
            reconnects_after_time_out: may_close && random.u8(..4) == 0,
            dials_for_each: self.quirk == Quirk::HangsUp,
            requests: self.plan_requests(random, number, ids),
        }
    }

    fn plan_requests(&self, random: &mut Rng, hmi: u16, ids: Ids) -> Vec<Request> {
        let first = 100 * (hmi + 1);
        if ids == Ids::None && random.u8(..3) == 0 {
            // The master only ever writes, to one register or to two in turn.
            let registers = random.u16(1..=2);
            let write = |index| Request {
                unit: 1,
                register: first + index % registers,
                is_write: true,
                fate: Fate::Answered,
            };
            return (0..REQUESTS).map(write).collect();
        }
        let delays = [self.patience * 6 / 10, self.patience * 13 / 10];
        let trouble = match self.quirk {
            Quirk::Scans | Quirk::HangsUp | Quirk::WantsIdZero => Fate::Answered,
            Quirk::ForgetsLogins => Fate::AnsweredThenClosed,
            // Nothing tells a reply that is later than twice the `timeout` from the next one.
            Quirk::Serial if random.bool() => Fate::Ignored,
            Quirk::Serial => Fate::Delayed(pick(random, &delays).min(Duration::from_secs(5))),
            Quirk::None | Quirk::LocksOut => {
                pick(random, &[Fate::Ignored, Fate::Delayed(delays[0]), Fate::Delayed(delays[1])])
            }
        };
        let has_dead_unit = trouble == Fate::Ignored && self.quirk != Quirk::LocksOut && random.bool();
        let troubled = [random.u16(..4), random.u16(6..2 * REQUESTS)];
        let mut requests = Vec::new();
        for index in 0..REQUESTS {
            let mut request = Request {
                unit: 1,
                register: first + index,
                is_write: random.u8(..3) == 0,
                fate: Fate::Answered,
            };
            if has_dead_unit {
                request.unit = (index % 3) as u8 + 1;
            } else if troubled.contains(&index) {
                request.fate = trouble;
            } else if !request.is_write && random.bool() {
                request.register = COMMON;
            }
            requests.push(request);
        }
        requests
    }

    pub fn fate(&self, register: u16) -> Fate {
        let mut requests = self.hmis.iter().flat_map(|hmi| &hmi.requests);
        requests.find(|request| request.register == register).map_or(Fate::Answered, |request| request.fate)
    }

    /// Whether no setting may be needed: the commonest plants have one HMI that asks one thing at a time.
    pub fn must_work_with_defaults(&self) -> bool {
        let [hmi] = &self.hmis[..] else { return self.quirk == Quirk::HangsUp };
        let is_prompt = hmi.rhythm == Rhythm::OneAtATime && hmi.pause < Duration::from_millis(500);
        let is_within_timeout = (Duration::from_secs(1)..Duration::from_secs(3)).contains(&self.patience);
        let is_by_id =
            matches!(self.quirk, Quirk::None | Quirk::LocksOut | Quirk::HangsUp | Quirk::ForgetsLogins);
        is_by_id && is_prompt && is_within_timeout
    }

    pub fn has_delays(&self) -> bool {
        self.hmis.iter().flat_map(|hmi| &hmi.requests).any(|request| matches!(request.fate, Fate::Delayed(_)))
    }
}
