//! A device that records all that reaches it, and behaves as a test says.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use super::{Framing, mbap, wait_for};

type Behaviour = Arc<dyn Fn(&Asked) + Send + Sync>;

pub struct Plc {
    pub address: SocketAddr,
    framing: Framing,
    port: Option<TcpListener>,
    state: Arc<Mutex<State>>,
}

struct State {
    behaviour: Behaviour,
    bytes: Vec<u8>,
    requests: Vec<Asked>,
    connections: Vec<Arc<TcpStream>>,
    open: usize,
    overlaps: usize,
    is_recording: bool,
}

#[derive(Clone)]
pub struct Asked {
    pub bytes: Vec<u8>,
    pub connection: usize,
    pub connected: Instant,
    pub at: Instant,
    /// More bytes came in the same read.
    pub is_followed: bool,
    stream: Arc<TcpStream>,
}

impl Asked {
    pub fn id(&self) -> u16 {
        u16::from_be_bytes([self.bytes[0], self.bytes[1]])
    }

    pub fn unit(&self) -> u8 {
        self.bytes[6]
    }

    pub fn pdu(&self) -> &[u8] {
        &self.bytes[7..]
    }

    pub fn send(&self, bytes: &[u8]) {
        drop((&*self.stream).write_all(bytes));
    }

    pub fn reply(&self, pdu: &[u8]) {
        self.send(&mbap(self.id(), self.unit(), pdu));
    }

    pub fn answer(&self) {
        self.reply(&proper_reply(self.pdu()));
    }

    pub fn hang_up(&self) {
        drop(self.stream.shutdown(Shutdown::Both));
    }
}

/// Register n holds n; anything but a register read is echoed.
pub fn proper_reply(pdu: &[u8]) -> Vec<u8> {
    match *pdu {
        [code @ (3 | 4 | 23), high, low, _, count, ..] => {
            let values = (0..count)
                .flat_map(|index| u16::from_be_bytes([high, low]).wrapping_add(index.into()).to_be_bytes());
            [code, count * 2].into_iter().chain(values).collect()
        }
        [15 | 16, ..] => pdu[..5].to_vec(),
        _ => pdu.to_vec(),
    }
}

impl Plc {
    pub fn start(address: SocketAddr, framing: Framing) -> Self {
        let (bytes, requests, connections) = Default::default();
        let state = State {
            behaviour: Arc::new(Asked::answer),
            bytes,
            requests,
            connections,
            open: 0,
            overlaps: 0,
            is_recording: true,
        };
        let mut plc = Self { address, framing, port: None, state: Arc::new(Mutex::new(state)) };
        plc.switch_on();
        plc
    }

    pub fn behave(&self, behaviour: impl Fn(&Asked) + Send + Sync + 'static) {
        self.state.lock().unwrap().behaviour = Arc::new(behaviour);
    }

    /// The test answers, or nobody does.
    pub fn hold(&self) {
        self.behave(|_| {});
    }

    pub fn stop_recording(&self) {
        self.state.lock().unwrap().is_recording = false;
    }

    pub fn switch_on(&mut self) {
        let port = wait_for("the PLC's port", || TcpListener::bind(self.address).ok());
        self.address = port.local_addr().unwrap();
        self.port = Some(port.try_clone().unwrap());
        let (state, framing) = (self.state.clone(), self.framing);
        thread::spawn(move || {
            while let Ok((stream, _)) = port.accept() {
                stream.set_nodelay(true).unwrap();
                let (stream, state) = (Arc::new(stream), state.clone());
                let connection = {
                    let mut state = state.lock().unwrap();
                    state.open += 1;
                    state.overlaps +=
                        usize::from(state.connections.last().is_some_and(|old| !has_ended(old)));
                    state.connections.push(stream.clone());
                    state.connections.len() - 1
                };
                thread::spawn(move || serve(&state, framing, &stream, connection));
            }
        });
    }

    /// Takes no new connections, and keeps those that it has.
    pub fn stop_listening(&mut self) {
        if let Some(port) = self.port.take() {
            drop(socket2::SockRef::from(&port).shutdown(Shutdown::Both));
        }
    }

    pub fn switch_off(&mut self) {
        self.stop_listening();
        self.state
            .lock()
            .unwrap()
            .connections
            .iter()
            .for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.state.lock().unwrap().bytes.clone()
    }

    pub fn requests(&self) -> Vec<Asked> {
        self.state.lock().unwrap().requests.clone()
    }

    pub fn pdus(&self) -> Vec<Vec<u8>> {
        self.requests().iter().map(|asked| asked.pdu().to_vec()).collect()
    }

    /// All but the reads of register 0, with which tests wait for service.
    pub fn commands(&self) -> Vec<Vec<u8>> {
        self.pdus().into_iter().filter(|pdu| *pdu != super::read(0)).collect()
    }

    /// Waits for the request with this zero-based number.
    #[track_caller]
    pub fn request(&self, number: usize) -> Asked {
        wait_for("a request at the PLC", || self.state.lock().unwrap().requests.get(number).cloned())
    }

    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections.len()
    }

    /// How many connections were accepted before the peer had closed the one before.
    pub fn overlaps(&self) -> usize {
        self.state.lock().unwrap().overlaps
    }

    pub fn open_connections(&self) -> usize {
        self.state.lock().unwrap().open
    }
}

fn has_ended(stream: &TcpStream) -> bool {
    let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
    !matches!(rustix::net::recv(stream, &mut [0], flags), Ok((1, _)) | Err(rustix::io::Errno::AGAIN))
}

fn serve(state: &Mutex<State>, framing: Framing, stream: &Arc<TcpStream>, connection: usize) {
    let (connected, mut buffer, mut chunk) = (Instant::now(), Vec::new(), [0; 8192]);
    while let Ok(count @ 1..) = (&**stream).read(&mut chunk) {
        buffer.extend(&chunk[..count]);
        let (behaviour, is_recording) = {
            let mut state = state.lock().unwrap();
            if state.is_recording {
                state.bytes.extend(&chunk[..count]);
            }
            (state.behaviour.clone(), state.is_recording)
        };
        while let Some(bytes) = framing.take(&mut buffer) {
            let is_followed = !buffer.is_empty();
            let asked = Asked {
                bytes,
                connection,
                connected,
                at: Instant::now(),
                is_followed,
                stream: stream.clone(),
            };
            state.lock().unwrap().requests.extend(is_recording.then(|| asked.clone()));
            behaviour(&asked);
        }
    }
    state.lock().unwrap().open -= 1;
}

impl Drop for Plc {
    fn drop(&mut self) {
        self.switch_off();
    }
}
