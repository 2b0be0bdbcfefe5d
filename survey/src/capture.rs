//! The frames of a pcap or pcapng file.

use std::io::Read;

use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

/// The reader's buffer is four times the largest packet that capture tools store.
const BUFFER: usize = 1024 * 1024;
const MAX_INTERFACES: usize = 1024;

/// One packet as it was captured.
pub(crate) struct Frame<'a> {
    /// When it was captured, in seconds since 1970.
    pub(crate) time: f64,
    pub(crate) link: Linktype,
    pub(crate) bytes: &'a [u8],
}

/// A network interface that a capture describes.
struct Interface {
    link: Linktype,
    ticks_per_second: f64,
    offset: f64,
}

/// Whether a file that begins with these bytes is a pcap or a pcapng.
pub fn is_capture(start: &[u8]) -> bool {
    matches!(start, [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] | [0x0a, 0x0d, 0x0d, 0x0a, ..])
}

/// Hands each frame of a file to `take`. Returns what was wrong with the file's end, if anything was.
pub(crate) fn read(
    mut file: impl Read + Send,
    mut take: impl FnMut(Frame<'_>),
) -> Result<Option<&'static str>, String> {
    // The library wants the whole header from its first read, which a pipe does not promise.
    let mut start = Vec::new();
    (&mut file).take(64 * 1024).read_to_end(&mut start).map_err(|error| format!("cannot read: {error}"))?;
    let mut reader =
        pcap_parser::create_reader(BUFFER, start.as_slice().chain(file)).map_err(|_| {
            match start.as_slice() {
                [] => "the file is empty",
                [0x1f, 0x8b, ..] | [b'P', b'K', ..] | [0x28, 0xb5, ..] => {
                    "the file is compressed; unpack it first"
                }
                start if is_capture(start) => "the capture's header is cut off or damaged",
                _ => "not a pcap or pcapng file; Wireshark can save other formats as one",
            }
        })?;
    let mut interfaces = Vec::new();
    let mut time = 0.0;
    loop {
        match reader.next() {
            Ok((length, block)) => {
                if let Some(frame) = frame_of(&block, &mut interfaces, time) {
                    time = frame.time;
                    take(frame);
                }
                reader.consume_noshift(length);
            }
            Err(PcapError::Incomplete(_)) => {
                reader.refill().map_err(|_| "the file cannot be read to its end")?
            }
            Err(PcapError::Eof) => return Ok(None),
            Err(PcapError::UnexpectedEof) => return Ok(Some("The file is cut off in its last packet.")),
            Err(_) => return Ok(Some("The file is damaged; only the packets before the damage were read.")),
        }
    }
}

fn frame_of<'a>(block: &PcapBlockOwned<'a>, interfaces: &mut Vec<Interface>, last: f64) -> Option<Frame<'a>> {
    let (interface, seconds, ticks, bytes) = match block {
        PcapBlockOwned::LegacyHeader(header) => {
            let ticks_per_second = if header.is_nanosecond_precision() { 1e9 } else { 1e6 };
            // The upper bits tell of checksums.
            let link = Linktype(header.network.0 & 0xffff);
            *interfaces = vec![Interface { link, ticks_per_second, offset: 0.0 }];
            return None;
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            interfaces.clear();
            return None;
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(text)) if interfaces.len() < MAX_INTERFACES => {
            let base: f64 = if text.if_tsresol & 0x80 == 0 { 10.0 } else { 2.0 };
            let ticks_per_second = base.powi((text.if_tsresol & 0x7f).into());
            interfaces.push(Interface {
                link: text.linktype,
                ticks_per_second,
                offset: text.if_tsoffset as f64,
            });
            return None;
        }
        PcapBlockOwned::Legacy(packet) => (0, packet.ts_sec.into(), packet.ts_usec.into(), packet.data),
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
            (packet.if_id as usize, 0.0, ticks, packet.data.get(..packet.caplen as usize)?)
        }
        PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
            return Some(Frame { time: last, link: interfaces.first()?.link, bytes: packet.data });
        }
        PcapBlockOwned::NG(_) => return None,
    };
    let Interface { link, ticks_per_second, offset } = interfaces.get(interface)?;
    Some(Frame { time: offset + seconds + ticks as f64 / ticks_per_second, link: *link, bytes })
}
