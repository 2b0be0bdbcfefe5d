//! A relay on one of the demo's own links that can replay or alter a request.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::Context;
use shared::frame::{CONTROL_PID, HEADER_LEN};

use crate::lab::Hmi;

/// A relay between a client gateway and its server. Copies share it.
#[derive(Clone)]
pub(super) struct Intruder {
    pub(super) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    to_server: Option<TcpStream>,
    last_request: Vec<u8>,
    alters_next: bool,
}

impl Intruder {
    pub(super) fn start(server: SocketAddr, source: IpAddr) -> anyhow::Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?;
        let intruder = Self { address: port.local_addr()?, state: Arc::default() };
        let relay = intruder.clone();
        thread::spawn(move || {
            for client in port.incoming().flatten() {
                drop(relay.carry(client, server, source));
            }
        });
        Ok(intruder)
    }

    pub(super) fn replay(&self) -> anyhow::Result<()> {
        let state = self.state();
        Ok(state.to_server.as_ref().context("the link is down")?.write_all(&state.last_request)?)
    }

    pub(super) fn alter_next(&self) {
        self.state().alters_next = true;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn carry(&self, mut client: TcpStream, server: SocketAddr, source: IpAddr) -> anyhow::Result<()> {
        client.set_nodelay(true)?;
        let mut server = Hmi::connect(server, Some(source))?.stream;
        let mut from_server = server.try_clone()?;
        let mut to_client = client.try_clone()?;
        thread::spawn(move || {
            drop(std::io::copy(&mut from_server, &mut to_client));
            drop(to_client.shutdown(Shutdown::Both));
        });
        self.state().to_server = Some(server.try_clone()?);
        let mut buffer = [0; 16 * 1024];
        while let count @ 1.. = client.read(&mut buffer)? {
            let bytes = buffer.get_mut(..count).unwrap_or_default();
            let mut state = self.state();
            if let Some(frame) = modbus_frame(bytes) {
                state.last_request = frame.to_vec();
                // The first byte of the PDU comes after the time and the origin.
                if let Some(byte) = frame.get_mut(HEADER_LEN + 8 + 15)
                    && std::mem::take(&mut state.alters_next)
                {
                    *byte ^= 1;
                }
            }
            server.write_all(bytes)?;
        }
        Ok(server.shutdown(Shutdown::Both)?)
    }
}

/// Finds a request among keep-alives by the fields that travel in the clear.
fn modbus_frame(mut bytes: &mut [u8]) -> Option<&mut [u8]> {
    loop {
        let &[.., pid_high, pid_low, length_high, length_low] = bytes.first_chunk::<23>()?;
        let (frame, rest) =
            bytes.split_at_mut_checked(23 + usize::from(u16::from_be_bytes([length_high, length_low])))?;
        if u16::from_be_bytes([pid_high, pid_low]) != CONTROL_PID {
            return Some(frame);
        }
        bytes = rest;
    }
}
