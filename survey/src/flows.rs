//! Finds the conversations in a capture, and pairs each reply with its request.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use protocols::{Account, Decoder, Function, Message, Protocol, Tag, Variant, modbus};

use crate::capture::Frame;
use crate::packet::{self, Packet, Skipped};
use crate::stream::{Piece, Segment, Stream};
use crate::tally::{Pair, Remark, Tally};

const USUAL_PORTS: [u16; 3] = [502, 102, 9600];
/// Past this the half that has been quiet longest is let go.
const MAX_FLOWS: usize = 4096;
const MAX_UNANSWERED: usize = 64;

/// The two ends of a conversation, and its transport.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct FlowKey {
    master: SocketAddr,
    server: SocketAddr,
    is_tcp: bool,
}

/// The conversations that are under way, and the counts of all.
pub(crate) struct Flows {
    ports: Vec<u16>,
    flows: HashMap<FlowKey, Flow>,
    pub(crate) tally: Tally,
}

/// One conversation.
struct Flow {
    pair: Pair,
    to_server: Side,
    to_master: Side,
    unanswered: VecDeque<Asked>,
    last_packet: u64,
    first_sequence: Option<u32>,
}

/// One direction of a conversation.
struct Side {
    stream: Stream,
    decoder: Decoder,
}

/// A request that awaits its reply.
struct Asked {
    tag: Tag,
    time: f64,
    request: Message,
    account: Option<Account>,
    row: Option<usize>,
    /// Whether it goes beyond the specification. It is then counted when the device has shown whether it takes it.
    is_doubtful: bool,
}

impl Flows {
    pub(crate) fn new(ports: &[u16]) -> Self {
        Self { ports: [ports, &USUAL_PORTS].concat(), flows: HashMap::new(), tally: Tally::default() }
    }

    pub(crate) fn take(&mut self, frame: &Frame<'_>) {
        self.tally.packet(frame.time);
        match packet::parse(frame) {
            Ok(packet) => self.route(frame.time, &packet),
            Err(Skipped::UnknownLink) => self.tally.remark(Remark::UnknownLink),
            Err(Skipped::Fragment) => self.tally.remark(Remark::Fragment),
            Err(Skipped::Cut) => self.tally.remark(Remark::CutPacket),
            Err(Skipped::Irrelevant) => {}
        }
    }

    fn route(&mut self, time: f64, packet: &Packet<'_>) {
        let is_tcp = packet.tcp.is_some();
        let forward = FlowKey { master: packet.from, server: packet.to, is_tcp };
        let backward = FlowKey { master: packet.to, server: packet.from, is_tcp };
        if let Some(syn) = packet.tcp.filter(|tcp| tcp.is_syn && tcp.acknowledged.is_none())
            && self.flows.get(&forward).is_some_and(|flow| flow.first_sequence != Some(syn.sequence))
        {
            self.end(forward);
        }
        let known = [forward, backward].into_iter().find(|key| self.flows.contains_key(key));
        let Some(key) = known.or_else(|| self.discover(packet)) else {
            if packet.is_cut && [packet.from, packet.to].iter().any(|end| self.ports.contains(&end.port())) {
                self.tally.remark(Remark::CutPacket);
            }
            return;
        };
        let Some(flow) = self.flows.get_mut(&key) else { return };
        flow.last_packet = self.tally.packets;
        flow.take(&mut self.tally, key == forward, time, packet);
    }

    /// Starts a flow at the first packet that shows its protocol and which end is the server.
    fn discover(&mut self, packet: &Packet<'_>) -> Option<FlowKey> {
        let is_tcp = packet.tcp.is_some();
        let serves = |address: SocketAddr| self.ports.contains(&address.port());
        let is_named = serves(packet.to) || serves(packet.from);
        let (protocol, message) = match is_tcp {
            true => sniff(packet.payload, is_named)?,
            false if let Some(whole @ Some(_)) = first_message(Protocol::ModbusUdp, packet.payload) => {
                (Protocol::ModbusUdp, whole)
            }
            // Any twelve bytes pass for FINS, so only a port can vouch for it.
            false if is_named => (Protocol::FinsUdp, first_message(Protocol::FinsUdp, packet.payload)?),
            false => return None,
        };
        let is_request = message.as_ref().is_some_and(|message| is_known_request(protocol, message));
        let to_server = match (serves(packet.to), serves(packet.from)) {
            (true, false) => true,
            (false, true) => false,
            (false, false) if !is_request => return None,
            _ if message.is_some_and(|message| could_be_reply(protocol, &message)) => {
                packet.to.port() <= packet.from.port()
            }
            _ => is_request,
        };
        let (master, server) = if to_server { (packet.from, packet.to) } else { (packet.to, packet.from) };
        self.make_room();
        let side = || Side { stream: Stream::default(), decoder: protocol.decoder() };
        let flow = Flow {
            pair: Pair { master: master.ip(), server, protocol },
            to_server: side(),
            to_master: side(),
            unanswered: VecDeque::new(),
            last_packet: 0,
            first_sequence: if to_server { packet.tcp.map(|tcp| tcp.sequence.wrapping_sub(1)) } else { None },
        };
        let key = FlowKey { master, server, is_tcp };
        self.flows.insert(key, flow);
        Some(key)
    }

    fn make_room(&mut self) {
        if self.flows.len() >= MAX_FLOWS {
            for key in self.oldest_first().into_iter().take(MAX_FLOWS / 2) {
                self.end(key);
            }
        }
    }

    fn oldest_first(&self) -> Vec<FlowKey> {
        let mut keys: Vec<_> = self.flows.iter().map(|(key, flow)| (flow.last_packet, *key)).collect();
        keys.sort_unstable();
        keys.into_iter().map(|(_, key)| key).collect()
    }

    fn end(&mut self, key: FlowKey) {
        if let Some(mut flow) = self.flows.remove(&key) {
            for to_server in [true, false] {
                flow.drain(&mut self.tally, to_server, None, true);
            }
            flow.forget_unanswered(&mut self.tally, 0);
        }
    }

    pub(crate) fn finish(mut self) -> Tally {
        for key in self.oldest_first() {
            self.end(key);
        }
        self.tally
    }
}

/// Returns the first message in some bytes. `None` means that they are not the protocol's, and `Some(None)` that they
/// only begin a message.
fn first_message(protocol: Protocol, bytes: &[u8]) -> Option<Option<Message>> {
    let mut decoder = protocol.decoder();
    decoder.push(bytes);
    decoder.next_message().ok()
}

fn sniff(bytes: &[u8], is_named: bool) -> Option<(Protocol, Option<Message>)> {
    // A Modbus transaction id can look like a TPKT header, but the zeros after it are no TPKT length.
    let protocol = match bytes {
        [b'F', b'I', b'N', b'S', ..] => Protocol::FinsTcp,
        [_, _, 0, 0, ..] => Protocol::Modbus,
        [3, 0, _, _, ..] => Protocol::S7,
        _ => return None,
    };
    first_message(protocol, bytes)
        .filter(|message| is_named || message.is_some())
        .map(|first| (protocol, first))
}

fn is_known_request(protocol: Protocol, message: &Message) -> bool {
    protocol.dialect().parse(&Variant::STRICT, message.unit, &message.pdu).is_ok_and(|account| match account
        .function
    {
        Function::Modbus { code, .. } => modbus::is_public(code),
        Function::Named(operation) => !operation.is_opaque(),
    })
}

/// Whether a request could as well be a reply. Many Modbus replies echo their request.
fn could_be_reply(protocol: Protocol, Message { pdu, .. }: &Message) -> bool {
    protocol.hmi_side() == Protocol::Modbus
        && (protocol.dialect().check_reply_as(&Variant::STRICT, pdu, pdu).is_ok()
            || matches!(**pdu, [1 | 2, 3, _, _, _]))
}

impl Flow {
    fn side(&mut self, to_server: bool) -> &mut Side {
        if to_server { &mut self.to_server } else { &mut self.to_master }
    }

    fn take(&mut self, tally: &mut Tally, to_server: bool, time: f64, packet: &Packet<'_>) {
        if packet.is_cut {
            tally.remark(Remark::CutPacket);
        }
        let Some(tcp) = packet.tcp else { return self.decode(tally, to_server, time, packet.payload) };
        if tcp.is_reset {
            return;
        }
        self.drain(tally, !to_server, tcp.acknowledged, false);
        if let Some(acknowledged) = tcp.acknowledged {
            self.side(!to_server).stream.start_if_unknown(acknowledged);
        }
        let sequence = tcp.sequence.wrapping_add(tcp.is_syn.into());
        let segment = Segment { sequence, time, bytes: packet.payload.to_vec() };
        // A single old byte is a keep-alive.
        if !packet.payload.is_empty()
            && !self.side(to_server).stream.push(segment)
            && packet.payload.len() > 1
        {
            tally.remark(Remark::Retransmission);
        }
        self.drain(tally, to_server, None, false);
    }

    fn drain(&mut self, tally: &mut Tally, to_server: bool, acknowledged: Option<u32>, is_over: bool) {
        while let Some(piece) = self.side(to_server).stream.next_piece(acknowledged, is_over) {
            match piece {
                Piece::Bytes(time, bytes) => self.decode(tally, to_server, time, &bytes),
                Piece::Gap => self.start_afresh(tally, to_server, Remark::Gap),
            }
        }
    }

    /// Drops a message that was begun. The next segment most likely starts with another.
    fn start_afresh(&mut self, tally: &mut Tally, to_server: bool, why: Remark) {
        self.side(to_server).decoder = self.pair.protocol.decoder();
        tally.remark(why);
    }

    fn decode(&mut self, tally: &mut Tally, to_server: bool, time: f64, bytes: &[u8]) {
        self.side(to_server).decoder.push(bytes);
        loop {
            match self.side(to_server).decoder.next_message() {
                Ok(None) => return,
                Ok(Some(message)) if to_server => self.request(tally, time, message),
                Ok(Some(message)) => self.reply(tally, time, &message),
                Err(_) => return self.start_afresh(tally, to_server, Remark::Unreadable),
            }
        }
    }

    fn request(&mut self, tally: &mut Tally, time: f64, request: Message) {
        let dialect = self.pair.protocol.dialect();
        let account = dialect.parse(&Variant::STRICT, request.unit, &request.pdu).ok();
        let tag = self.to_server.decoder.codec.reply_tag(request.tag.0 as u16, request.unit, &request.pdu);
        let Some(tag) = tag else {
            tally.request(self.pair, time, &request, account.as_ref(), false);
            return;
        };
        let is_doubtful =
            account.is_none() && dialect.missing_tolerance(&Variant::STRICT, &request.pdu, None).is_some();
        let row =
            if is_doubtful { None } else { tally.request(self.pair, time, &request, account.as_ref(), true) };
        self.unanswered.push_back(Asked { tag, time, request, account, row, is_doubtful });
        self.forget_unanswered(tally, MAX_UNANSWERED);
    }

    fn forget_unanswered(&mut self, tally: &mut Tally, kept: usize) {
        let forgotten = self.unanswered.drain(..self.unanswered.len().saturating_sub(kept));
        for asked in forgotten.filter(|asked| asked.is_doubtful) {
            tally.request(self.pair, asked.time, &asked.request, None, true);
        }
    }

    fn reply(&mut self, tally: &mut Tally, time: f64, reply: &Message) {
        // Where a master uses one tag throughout, the older requests with it went unanswered.
        let index = self.unanswered.iter().rposition(|asked| asked.tag == reply.tag);
        tally.replies += 1;
        let Some(mut asked) = index.and_then(|index| self.unanswered.remove(index)) else {
            return tally.remark(Remark::Unasked);
        };
        let dialect = self.pair.protocol.dialect();
        let error = dialect.error_code(&reply.pdu);
        let variant = match error {
            None => dialect.missing_tolerance(&Variant::STRICT, &asked.request.pdu, Some(&reply.pdu)),
            Some(_) => None,
        };
        if asked.is_doubtful {
            let Message { unit, pdu, .. } = &asked.request;
            asked.account = variant.as_ref().and_then(|variant| dialect.parse(variant, *unit, pdu).ok());
            asked.row = tally.request(self.pair, asked.time, &asked.request, asked.account.as_ref(), true);
        }
        tally.answer(asked.row, time - asked.time, error);
        if error.is_some() {
            return;
        }
        let Some(account) = asked.account else { return };
        if let Some(variant) = &variant {
            tally.needs(self.pair.server, variant);
        }
        // What a reply of another size holds, as an archive's record, is no register's value.
        let variant = variant.unwrap_or_default();
        if variant.takes_any_length
            || dialect.check_reply_as(&variant, &asked.request.pdu, &reply.pdu).is_err()
        {
            return;
        }
        for (region, words) in account.reads().zip(dialect.values_read(&account, &reply.pdu)) {
            let width = if variant.wide_bank(region.first).is_some() { 2 } else { 1 };
            let join = |words: &[u16]| words.iter().fold(0, |value, word| value << 16 | u32::from(*word));
            let values: Vec<u32> = words.chunks(width).map(join).collect();
            tally.values(self.pair, asked.request.unit, time, region, &values, false);
        }
    }
}
