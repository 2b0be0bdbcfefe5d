//! What happens in a schedule, and when.

use std::time::Duration;

use crate::network::micros;

pub const TROUBLE: Duration = Duration::from_secs(8);

/// The way between the gateways.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Way {
    Near,
    /// A round trip of 600 ms, with the default settings.
    Far,
    /// A round trip of 2.5 s at 9600 bit/s, with RSA keys and `timeout = "30s"`.
    Slow,
}

impl Way {
    /// How much longer everything takes.
    pub fn stretch(self) -> u32 {
        if self == Self::Slow { 10 } else { 1 }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Ask,
    AskAndHalfClose,
    /// An idle HMI closes its connection and asks on a new one at once.
    Reconnect,
    HmiLeaves,
    Harm,
    Stall,
    /// A reload that makes the client's role end at a fixed time of day.
    LimitRole,
    /// The hosts' time of day is set back by an hour.
    SetClockBack,
    /// A reload that gives the client other roles, which together allow the same.
    Regrant,
    /// A reload that replaces the link.
    SwitchKey,
    KillClient,
    KillServer,
    KillPlc,
    StopClient,
    StopServer,
    SuspendServer,
    /// A reload, or a start if it is down.
    ConfigureClient,
    ConfigureServer,
    StartPlc,
}

use Step::*;

/// Each with what ends it.
const TROUBLES: [(Step, Option<Step>); 16] = [
    (LimitRole, None),
    (LimitRole, Some(SetClockBack)),
    (Stall, None),
    (Harm, None),
    (Harm, None),
    (Harm, None),
    (HmiLeaves, None),
    (SuspendServer, None),
    (ConfigureClient, None),
    (ConfigureServer, Some(ConfigureServer)),
    (ConfigureServer, Some(ConfigureServer)),
    (KillClient, Some(ConfigureClient)),
    (KillServer, Some(ConfigureServer)),
    (KillPlc, Some(StartPlc)),
    (StopClient, Some(ConfigureClient)),
    (StopServer, Some(ConfigureServer)),
];

/// Without trouble, the traffic begins when all is up.
pub fn plan(random: &mut fastrand::Rng, way: Way, is_untroubled: bool) -> Vec<(Duration, Step)> {
    let ready = is_untroubled.then_some(Duration::from_secs(if way == Way::Near { 1 } else { 3 }));
    let mut steps: Vec<_> =
        [ConfigureClient, ConfigureServer, StartPlc].map(|step| (micros(random, 200_000), step)).into();
    for _ in 0..if ready.is_some() { 0 } else { random.u8(1..8) } {
        let (at, pause) = (micros(random, 7_000_000), micros(random, 1_000_000));
        let (step, remedy) = random.choice(TROUBLES).unwrap();
        steps.push((at, step));
        steps.extend(remedy.map(|remedy| (at + pause, remedy)));
        // Trouble is most telling with requests under way.
        steps.extend((0..3).map(|_| (at.saturating_sub(micros(random, 40_000)), Ask)));
    }
    for _ in 0..15 {
        let at = ready.unwrap_or_default() + micros(random, TROUBLE.as_micros() as u64);
        steps.push((at, random.choice([Ask, Ask, Ask, AskAndHalfClose, Reconnect]).unwrap()));
    }
    for _ in 0..3 {
        let at = ready.unwrap_or_default() + micros(random, TROUBLE.as_micros() as u64);
        steps.extend([(at, Ask), (at + micros(random, 20_000), Regrant)]);
    }
    // What such a line must ride out.
    match (ready, way) {
        (Some(ready), Way::Far) => steps.push((ready + micros(random, 7_000_000), SwitchKey)),
        (Some(ready), Way::Slow) => steps.push((ready + micros(random, 7_000_000), Stall)),
        _ => {}
    }
    steps.sort_by_key(|(at, _)| *at);
    steps.into_iter().map(|(at, step)| (at * way.stretch(), step)).collect()
}
