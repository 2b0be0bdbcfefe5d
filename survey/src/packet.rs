//! From a captured frame to its TCP segment or UDP datagram.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_parser::Linktype;

use crate::capture::Frame;

/// A TCP segment or a UDP datagram.
pub(crate) struct Packet<'a> {
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    /// The TCP header, or `None` for UDP.
    pub(crate) tcp: Option<Tcp>,
    pub(crate) payload: &'a [u8],
    /// Whether the capture kept only its start.
    pub(crate) is_cut: bool,
}

/// The fields of a TCP header that put a stream in order.
#[derive(Clone, Copy)]
pub(crate) struct Tcp {
    pub(crate) sequence: u32,
    pub(crate) acknowledged: Option<u32>,
    pub(crate) is_syn: bool,
    pub(crate) is_reset: bool,
}

/// Why a frame gives no packet.
pub(crate) enum Skipped {
    Irrelevant,
    UnknownLink,
    Fragment,
    /// It was cut before the end of its TCP header.
    Cut,
}

pub(crate) fn parse<'a>(frame: &Frame<'a>) -> Result<Packet<'a>, Skipped> {
    let ip_at = |offset: usize| LaxSlicedPacket::from_ip(frame.bytes.get(offset..)?).ok();
    let cooked = |type_at: usize, length: usize| {
        let kind = u16::from_be_bytes(*frame.bytes.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(kind), frame.bytes.get(length..)?))
    };
    let sliced = match frame.link {
        Linktype::ETHERNET => LaxSlicedPacket::from_ethernet(frame.bytes).ok(),
        Linktype::NULL | Linktype::LOOP => ip_at(4),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 => ip_at(0),
        Linktype::LINUX_SLL => cooked(14, 16),
        Linktype::LINUX_SLL2 => cooked(0, 20),
        _ => return Err(Skipped::UnknownLink),
    };
    let sliced = sliced.ok_or(Skipped::Irrelevant)?;
    let (from, to, ip): (IpAddr, IpAddr, _) = match &sliced.net {
        Some(LaxNetSlice::Ipv4(ip)) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
        }
        Some(LaxNetSlice::Ipv6(ip)) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
        }
        _ => return Err(Skipped::Irrelevant),
    };
    let (from_port, to_port, tcp, payload) = match &sliced.transport {
        Some(TransportSlice::Tcp(tcp)) => {
            let flags = Tcp {
                sequence: tcp.sequence_number(),
                acknowledged: if tcp.ack() { Some(tcp.acknowledgment_number()) } else { None },
                is_syn: tcp.syn(),
                is_reset: tcp.rst(),
            };
            (tcp.source_port(), tcp.destination_port(), Some(flags), tcp.payload())
        }
        Some(TransportSlice::Udp(udp)) => (udp.source_port(), udp.destination_port(), None, udp.payload()),
        _ if ip.fragmented => return Err(Skipped::Fragment),
        None if ip.incomplete && ip.ip_number == etherparse::IpNumber::TCP => return Err(Skipped::Cut),
        _ => return Err(Skipped::Irrelevant),
    };
    Ok(Packet {
        from: (from, from_port).into(),
        to: (to, to_port).into(),
        tcp,
        payload,
        is_cut: ip.incomplete,
    })
}
