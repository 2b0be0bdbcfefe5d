//! The requests that are timed, and the check of every reply.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use mio::{Events, Interest, Poll, Token};
use protocols::{Protocol, UnitId, Variant};

use crate::lab::Hmi;

const PATIENCE: Duration = Duration::from_secs(10);

/// The read that is timed.
pub(super) struct Probe {
    pub(super) unit: UnitId,
    pub(super) request: Vec<u8>,
    /// What the simulator answers. A real PLC's values change, so for that only the size is checked.
    pub(super) reply: Vec<u8>,
    knows_values: bool,
}

impl Probe {
    pub(super) fn new(unit: UnitId, address: u16, count: u16, knows_values: bool) -> anyhow::Result<Self> {
        let last = address.checked_add(count - 1).context("--address and --count run past register 65535")?;
        let request = [&[3][..], &address.to_be_bytes(), &count.to_be_bytes()].concat();
        let reply =
            [3, count as u8 * 2].into_iter().chain((address..=last).flat_map(u16::to_be_bytes)).collect();
        Ok(Self { unit, request, reply, knows_values })
    }

    fn check(&self, reply: &[u8]) -> anyhow::Result<()> {
        let modbus = Protocol::Modbus.dialect();
        if let Some(code) = modbus.error_code(reply) {
            bail!(
                "the read got exception 0x{code:02X}; see --unit, --address and --count, and the gateways' logs"
            );
        }
        modbus.check_reply_as(&Variant::STRICT, &self.request, reply).context("a reply is wrong")?;
        ensure!(!self.knows_values || reply == self.reply, "a reply has the wrong values");
        Ok(())
    }

    /// Times the requests of one HMI, which sends each when the last is answered. A tenth more warm up the path.
    pub(super) fn latencies(&self, address: SocketAddr, requests: u32) -> anyhow::Result<Vec<Duration>> {
        let mut hmi = Hmi::connect(address, None)?;
        let warm_up = requests.div_ceil(10);
        let time = |_| {
            let start = Instant::now();
            let reply = hmi.ask(self.unit, &self.request)?;
            let elapsed = start.elapsed();
            self.check(&reply).map(|()| elapsed)
        };
        let mut times = (0..warm_up + requests).map(time).collect::<anyhow::Result<Vec<_>>>()?;
        Ok(times.split_off(warm_up as usize))
    }

    /// Returns the requests a second of `count` such HMIs. They all run on this thread, so that they cost the cores
    /// little, and all are connected before the clock starts.
    pub(super) fn throughput(
        &self,
        addresses: &[SocketAddr],
        count: usize,
        duration: Duration,
    ) -> anyhow::Result<f64> {
        let mut poll = Poll::new()?;
        let mut events = Events::with_capacity(count);
        let mut hmis = Vec::new();
        let mut connected = Vec::new();
        for (index, address) in (0..count).zip(addresses.iter().copied().cycle()) {
            // The first request pays for any handshake.
            let mut hmi = Hmi::connect(address, None)?;
            hmi.send(self.unit, &self.request)?;
            connected.push((index, hmi));
        }
        for (index, mut hmi) in connected {
            self.check(&hmi.await_reply()?)?;
            let mut hmi = hmi.into_nonblocking()?;
            poll.registry().register(&mut hmi.stream, Token(index), Interest::READABLE)?;
            hmis.push(hmi);
        }
        let start = Instant::now();
        let mut waiting = count;
        let mut answered = 0u32;
        for hmi in &mut hmis {
            hmi.send(self.unit, &self.request)?;
        }
        while waiting > 0 {
            poll.poll(&mut events, Some(PATIENCE))?;
            ensure!(!events.is_empty(), "no reply");
            for event in &events {
                let hmi = hmis.get_mut(event.token().0).context("an unknown connection")?;
                let reply = match hmi.receive() {
                    Ok(Some(reply)) => reply,
                    Ok(None) => continue,
                    Err(error) if would_block(&error) => continue,
                    Err(error) => return Err(error),
                };
                self.check(&reply)?;
                answered += 1;
                if start.elapsed() < duration { hmi.send(self.unit, &self.request)? } else { waiting -= 1 }
            }
        }
        Ok(f64::from(answered) / start.elapsed().as_secs_f64())
    }
}

fn would_block(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Returns a percentile by nearest rank, in microseconds.
pub(super) fn percentile(sorted: &[Duration], share: f64) -> f64 {
    let rank = (sorted.len() as f64 * share).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).map_or(0.0, |time| time.as_nanos() as f64 / 1000.0)
}
