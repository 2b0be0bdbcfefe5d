//! `modbus-s sim`: a simulated PLC that answers for every unit.

mod memory;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::anyhow;
use protocols::{Message, Protocol};
use shared::listeners::cannot_listen;

use self::memory::Memory;

/// The simulator takes this many connections, each on a thread of its own.
const MAX_CONNECTIONS: usize = 1024;

#[derive(clap::Args)]
#[command(
    after_help = "Holding register n starts as n, input register n is n, and odd discrete inputs are on."
)]
pub(crate) struct Arguments {
    /// Where to listen for Modbus/TCP
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5502")]
    listen: SocketAddr,
    /// Take this long for each request, one at a time, such as 20ms
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, default_value = "0s")]
    delay: Duration,
}

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let port = TcpListener::bind(arguments.listen)
        .map_err(|error| anyhow!(cannot_listen(arguments.listen, &error)))?;
    say!("A simulated PLC listens on {}. Ctrl-C stops it.", port.local_addr()?);
    Arc::new(Plc { delay: arguments.delay, ..Plc::default() }).accept(&port);
    Ok(true)
}

/// A simulated PLC.
#[derive(Default)]
pub(crate) struct Plc {
    memory: Mutex<Memory>,
    requests: AtomicU64,
    /// How long each request takes. Meanwhile no other is served.
    delay: Duration,
}

impl Plc {
    /// Runs one in the background, on a free loopback port. It takes `delay` for each request.
    pub(crate) fn start(delay: Duration) -> anyhow::Result<(Arc<Self>, SocketAddr)> {
        let plc = Arc::new(Self { delay, ..Self::default() });
        let port = TcpListener::bind("127.0.0.1:0")?;
        let started = (plc.clone(), port.local_addr()?);
        thread::spawn(move || plc.accept(&port));
        Ok(started)
    }

    pub(crate) fn requests_received(&self) -> u64 {
        self.requests.load(Ordering::SeqCst)
    }

    fn accept(self: Arc<Self>, port: &TcpListener) {
        for stream in port.incoming() {
            match stream {
                Ok(stream) if Arc::strong_count(&self) <= MAX_CONNECTIONS => {
                    let plc = self.clone();
                    drop(thread::Builder::new().spawn(move || drop(plc.serve(stream))));
                }
                _ => thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    fn serve(&self, mut stream: TcpStream) -> anyhow::Result<()> {
        stream.set_nodelay(true)?;
        let mut decoder = Protocol::Modbus.decoder();
        let mut buffer = [0; 4096];
        let mut replies = Vec::new();
        while let count @ 1.. = stream.read(&mut buffer)? {
            decoder.push(buffer.get(..count).unwrap_or_default());
            replies.clear();
            while let Some(Message { tag, unit, pdu }) = decoder.next_message()? {
                self.requests.fetch_add(1, Ordering::SeqCst);
                let mut memory = self.memory.lock().map_err(|_| anyhow!("the simulator failed"))?;
                thread::sleep(self.delay);
                let reply = memory.execute(&pdu);
                drop(memory);
                decoder.codec.encode(tag, unit, &reply, &mut replies);
            }
            stream.write_all(&replies)?;
        }
        Ok(())
    }
}
