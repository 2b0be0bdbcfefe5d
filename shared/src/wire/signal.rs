//! The control frames of a link with channels.

use files::Name;
use protocols::{Level, LevelChoice};

use crate::facts::Facts;

const OPEN: u8 = 0x0a;
const CHOOSE: u8 = 0x0b;
const FACTS: u8 = 0x0c;
const CLOSE: u8 = 0x0d;
const SITE: u8 = 0x0e;
const MARK: u8 = 0x0f;
const RECEIPT: u8 = 0x10;
const WITH_UNITS: u8 = 1;
/// A reason is cut to this many characters, by its sender and again by its receiver.
const MAX_REASON_CHARACTERS: usize = 400;
const MAX_VERSION_CHARACTERS: usize = 40;

/// A control frame that opens, changes or closes a channel, or that tells of the link.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Signal {
    /// To the server: open the channel.
    Open(Purpose, LevelChoice),
    /// To the server: the channel's later requests act in this choice of role.
    Choose(LevelChoice),
    /// To the client: the channel is open, and these are its device's facts. It comes again when the units change.
    Facts(Facts),
    /// Either way: the sender's last frame on the channel. The server gives a reason if it refuses to open it.
    Close(String),
    /// To the client: what the site is, and which Levels the client holds now.
    Site(SiteNews),
    /// Either way: asks for a receipt.
    Mark,
    /// Either way: all up to the oldest unanswered mark has arrived.
    Receipt,
}

/// What a channel is for.
#[derive(Debug, Clone, PartialEq)]
pub struct Purpose {
    /// The device that it leads to.
    pub device: Name,
    /// The PID of the protocol that it carries.
    pub pid: u16,
    /// Whether the facts are to name the units that the channel may ask.
    pub wants_units: bool,
}

/// What a server tells of itself. All of it is a peer's word.
#[derive(Debug, Clone, PartialEq)]
pub struct SiteNews {
    /// Its time of day, in milliseconds since 1970.
    pub milliseconds: u64,
    /// The SHA-256 hash of its policy.
    pub policy: [u8; 32],
    /// The Levels that the client holds.
    pub levels: Vec<Level>,
    /// Its `name`, if it has one.
    pub name: Option<Name>,
    /// Its program's version.
    pub version: String,
}

impl Signal {
    /// Returns the frame's contents.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Open(Purpose { device, pid, wants_units }, choice) => {
                let flags = u8::from(*wants_units) * WITH_UNITS;
                [&[OPEN][..], &pid.to_be_bytes(), &encode_choice(*choice), &[flags], &counted(device)]
                    .concat()
            }
            Self::Choose(choice) => [&[CHOOSE][..], &encode_choice(*choice)].concat(),
            Self::Facts(facts) => [vec![FACTS], facts.encode()].concat(),
            Self::Close(reason) => [&[CLOSE], short_reason(reason.as_bytes()).as_bytes()].concat(),
            Self::Site(news) => news.encode(),
            Self::Mark => vec![MARK],
            Self::Receipt => vec![RECEIPT],
        }
    }

    /// Reads a control frame's contents. Returns `None` if they are no signal.
    pub fn decode(pdu: &[u8]) -> Option<Self> {
        match *pdu {
            [OPEN, high, low, kind, level, flags, ref rest @ ..] => {
                let device = split_counted(rest)?.0.parse().ok()?;
                let pid = u16::from_be_bytes([high, low]);
                let purpose = Purpose { device, pid, wants_units: flags & WITH_UNITS != 0 };
                Some(Self::Open(purpose, decode_choice(kind, level)))
            }
            [CHOOSE, kind, level, ..] => Some(Self::Choose(decode_choice(kind, level))),
            [FACTS, ref facts @ ..] => Facts::decode(facts).map(Self::Facts),
            [CLOSE, ref reason @ ..] => Some(Self::Close(short_reason(reason))),
            [SITE, ref news @ ..] => SiteNews::decode(news).map(Self::Site),
            [MARK, ..] => Some(Self::Mark),
            [RECEIPT, ..] => Some(Self::Receipt),
            _ => None,
        }
    }
}

impl SiteNews {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![SITE];
        bytes.extend(self.milliseconds.to_be_bytes());
        bytes.extend(self.policy);
        bytes.extend((self.levels.len() as u16).to_be_bytes());
        bytes.extend(self.levels.iter().map(|level| level.0));
        bytes.extend(counted(self.name.as_deref().unwrap_or_default()));
        bytes.extend(counted(&self.version));
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (time, rest) = bytes.split_first_chunk()?;
        let (policy, rest) = rest.split_first_chunk()?;
        let (count, rest) = rest.split_first_chunk()?;
        let (levels, rest) = rest.split_at_checked(u16::from_be_bytes(*count).into())?;
        let (name, rest) = split_counted(rest)?;
        let (version, _) = split_counted(rest)?;
        Some(Self {
            milliseconds: u64::from_be_bytes(*time),
            policy: *policy,
            levels: levels.iter().copied().map(Level).collect(),
            name: name.parse().ok(),
            version: version.chars().take(MAX_VERSION_CHARACTERS).collect(),
        })
    }
}

/// Returns a reason as text of a bounded length.
pub fn short_reason(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).chars().take(MAX_REASON_CHARACTERS).collect()
}

fn encode_choice(choice: LevelChoice) -> [u8; 2] {
    match choice {
        LevelChoice::Lowest => [1, 0],
        LevelChoice::Highest => [2, 0],
        LevelChoice::Any => [3, 0],
        fixed => [0, fixed.stated(std::iter::empty()).0],
    }
}

/// Reads a choice of role. One that a later version may add counts as a fixed Level, which is the narrowest.
fn decode_choice(kind: u8, level: u8) -> LevelChoice {
    match kind {
        1 => LevelChoice::Lowest,
        2 => LevelChoice::Highest,
        3 => LevelChoice::Any,
        _ => LevelChoice::Fixed(Level(level)),
    }
}

/// Returns a short text behind its length.
fn counted(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

fn split_counted(bytes: &[u8]) -> Option<(&str, &[u8])> {
    let (length, rest) = bytes.split_first()?;
    let (text, rest) = rest.split_at_checked((*length).into())?;
    Some((str::from_utf8(text).ok()?, rest))
}
