//! A client with the genuine key that builds its own frames.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use keys::{PrivateKey, PublicKey};
use protocols::{Level, UnitId};
use shared::chain::Chain;
use shared::frame::{self, Context, Direction, Header, Tid};
use shared::handshake::{self, Agreed, Greeting, Lineage, Welcome};

use super::{PATIENCE, Pair};

pub const HONEST: Header = Header { level: Level(30), tid: Tid(16), pid: 0, unit: UnitId(1) };

pub struct Rogue {
    pub stream: TcpStream,
    pub key: PrivateKey,
    pub context: Context,
    chain: Chain,
    deadline: Duration,
}

impl Rogue {
    pub fn connect(pair: &Pair) -> Self {
        Self::over(TcpStream::connect(pair.link).unwrap(), pair, 0)
    }

    pub fn over(mut stream: TcpStream, pair: &Pair, attempt: u64) -> Self {
        let key = PrivateKey::load(&pair.site.path("hmi.key")).unwrap();
        let server = PublicKey::load(&pair.site.path("plant.pub")).unwrap();
        let config = handshake::client_config(&key, std::slice::from_ref(&server)).unwrap();
        let mut tls = rustls::ClientConnection::new(config, Ipv4Addr::UNSPECIFIED.into()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut inside = rustls::Stream::new(&mut tls, &mut stream);
        let greeting =
            Greeting { pid: 0, lineage: Lineage { id: 7, attempt }, device: "tank".parse().unwrap() }
                .encode();
        inside.write_all(&[&[0, greeting.len() as u8][..], &greeting].concat()).unwrap();
        let mut hello = [0; 512];
        let length = inside.read(&mut hello).unwrap();
        let deadline = Welcome::split(&hello[2..length]).unwrap().0.clock + PATIENCE;
        let (chain, _) = Agreed { tls: tls.into(), hello: Vec::new(), rest: Vec::new() }.chains().unwrap();
        Self {
            stream,
            context: Context::new(key.public(), &server, "tank", Direction::ToServer),
            key,
            chain,
            deadline,
        }
    }

    pub fn send(&mut self, header: Header, pdu: &[u8], signed: bool) {
        let length = if signed { self.key.public().signature_len() } else { 0 };
        let mut frame = frame::seal(self.chain.next_key(), header, self.deadline, pdu, length).unwrap();
        if signed {
            frame.extend(self.key.sign(&self.context.message(&frame)).unwrap());
        }
        drop(self.stream.write_all(&frame));
    }
}
