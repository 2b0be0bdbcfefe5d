//! Public items that are superseded, and kept for programs written against an earlier release.
//!
//! The gateways use none of them.

#![allow(deprecated)]

use std::borrow::Cow;

/// Declares the superseded methods of `Dialect`. They must stay in the trait, where a program may implement them.
macro_rules! superseded_dialect_methods {
    () => {
        /// Parses a request strictly.
        #[deprecated(note = "use `parse`")]
        fn account(&self, unit: UnitId, request: &[u8]) -> Result<Account, Malformed> {
            self.parse(&Variant::STRICT, unit, request)
        }

        /// Checks strictly that a reply answers its request.
        #[deprecated(note = "use `check_reply_as`")]
        fn check_reply(&self, request: &[u8], reply: &[u8]) -> Result<(), Misfit> {
            self.check_reply_as(&Variant::STRICT, request, reply)
        }
    };
}
pub(crate) use superseded_dialect_methods;

/// A request, its reply, and as much noise again.
const MAX_HEARD: usize = 8192;
/// A line without bias adds a byte or so to a frame. The shortest frame has four.
const MAX_STRAYS: usize = 3;

/// Finds and strips a serial adapter's echo.
#[deprecated(note = "use `EchoFilter`")]
#[derive(Default)]
pub struct Echo {
    state: State,
    /// The settings say which it is.
    is_fixed: bool,
    heard: Vec<u8>,
}

enum State {
    /// `heard` is all since `telling` was sent, or without one since `last` was.
    Unknown { telling: Option<Vec<u8>>, last: Option<Vec<u8>> },
    /// `heard` is kept back until `due` is in it.
    Echoes { due: Option<Due> },
    /// `heard` is what has come since `watched`, a telling frame, was sent.
    Clean { watched: Option<Vec<u8>> },
}

struct Due {
    frame: Vec<u8>,
    is_telling: bool,
}

impl State {
    const CLEAN: Self = Self::Clean { watched: None };
}

impl Default for State {
    fn default() -> Self {
        Self::Unknown { telling: None, last: None }
    }
}

/// What [`Echo::hear`] makes of some bytes.
#[deprecated(note = "use `EchoFilter` and `Piece`")]
pub struct Heard<'a> {
    /// What others have sent.
    pub bytes: Cow<'a, [u8]>,
    /// The echo has just been found. Earlier bytes were part of it.
    pub is_discovery: bool,
}

/// What can be said of a reply that fits its request.
#[derive(Debug, PartialEq)]
#[deprecated(note = "use `EchoFilter` and `Piece`")]
pub enum Witness {
    /// The reply is the station's.
    Genuine,
    /// The reply is the station's, and the echo that has just been found came before it.
    AfterEcho,
    /// The reply may be the request's own echo.
    MayBeEcho,
}

/// What follows the first `part` in `whole`.
fn after<'a>(whole: &'a [u8], part: &[u8]) -> Option<&'a [u8]> {
    let start = whole.windows(part.len().max(1)).position(|window| window == part)?;
    whole.get(start + part.len()..)
}

/// A zero that `heard` begins with may be the last reply's, come late. It tells the framing what the line does.
fn with_stray(heard: &[u8], rest: &[u8]) -> Vec<u8> {
    [if heard.starts_with(&[0]) { &[0][..] } else { &[] }, rest].concat()
}

impl Echo {
    /// Makes a filter. `setting` says whether the line echoes, if that is known.
    pub fn new(setting: Option<bool>) -> Self {
        let state = match setting {
            None => State::default(),
            Some(true) => State::Echoes { due: None },
            Some(false) => State::CLEAN,
        };
        Self { state, is_fixed: setting.is_some(), heard: Vec::new() }
    }

    /// Whether the line is known not to echo.
    pub fn is_absent(&self) -> bool {
        matches!(self.state, State::Clean { .. })
    }

    /// Whether nothing that is heard now can be an echo.
    pub fn is_past(&self) -> bool {
        matches!(self.state, State::Clean { .. } | State::Echoes { due: None })
    }

    /// Whether a copy of a request that is sent now could be neither believed nor dismissed.
    pub fn needs_probe(&self) -> bool {
        matches!(&self.state, State::Unknown { telling, last } if telling.is_none() || last.is_some())
    }

    /// Notes a frame that is being sent.
    pub fn sent(&mut self, frame: &[u8], is_telling: bool) {
        match &mut self.state {
            State::Clean { watched } => {
                *watched = if is_telling && !self.is_fixed { Some(frame.to_vec()) } else { None };
                self.heard.clear();
            }
            State::Echoes { due } => {
                *due = Some(Due { frame: frame.to_vec(), is_telling });
                self.heard.clear();
            }
            State::Unknown { telling, last } if is_telling => {
                *telling = Some(frame.to_vec());
                *last = None;
                self.heard.clear();
            }
            State::Unknown { telling, last } => {
                // What an earlier request brought must not pass for this one's echo.
                if last.is_some() || telling.is_none() {
                    *telling = None;
                    self.heard.clear();
                }
                *last = Some(frame.to_vec());
            }
        }
    }

    /// Forgets that frames failed to come back. After some time that proves nothing, since the line may have been
    /// dead.
    pub fn forget_old_evidence(&mut self) {
        if let State::Unknown { .. } = self.state {
            self.state = State::default();
        }
    }

    /// A line that was clean begins to echo when its adapter is changed. Returns what follows the echo.
    fn watch(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let State::Clean { watched: Some(frame) } = &self.state else { return None };
        self.heard.extend_from_slice(bytes);
        // Further on it would be a reply's data.
        let strays = self.heard.iter().take(MAX_STRAYS).take_while(|byte| matches!(byte, 0 | 0xff)).count();
        let rest = (0..=strays).find_map(|start| self.heard.get(start..)?.strip_prefix(&frame[..]));
        let rest = rest.map(|rest| with_stray(&self.heard, rest));
        if rest.is_some() {
            self.state = State::Echoes { due: None };
        } else if self.heard.len() >= frame.len() + MAX_STRAYS {
            self.state = State::CLEAN;
        }
        rest
    }

    /// Takes bytes from the line, and returns those that are no echo.
    pub fn hear<'a>(&mut self, bytes: &'a [u8]) -> Heard<'a> {
        if let Some(rest) = self.watch(bytes) {
            return Heard { bytes: rest.into(), is_discovery: true };
        }
        if self.is_past() {
            return Heard { bytes: bytes.into(), is_discovery: false };
        }
        self.heard.extend_from_slice(bytes);
        self.heard.drain(..self.heard.len().saturating_sub(MAX_HEARD));
        let mut is_discovery = false;
        if let State::Unknown { telling, last } = &mut self.state {
            let Some(rest) = telling.as_ref().and_then(|frame| after(&self.heard, frame)) else {
                return Heard { bytes: bytes.into(), is_discovery };
            };
            self.heard = with_stray(&self.heard, rest);
            self.state = State::Echoes { due: last.take().map(|frame| Due { frame, is_telling: false }) };
            is_discovery = true;
        }
        let rest = match &self.state {
            State::Echoes { due: Some(due) } => {
                after(&self.heard, &due.frame).map(|rest| with_stray(&self.heard, rest))
            }
            _ => Some(self.heard.clone()),
        };
        let Some(rest) = rest else {
            return Heard { bytes: Cow::default(), is_discovery };
        };
        self.state = State::Echoes { due: None };
        self.heard.clear();
        Heard { bytes: rest.into(), is_discovery }
    }

    /// The line is silent. If the echo was damaged or never came, returns what was kept back for it.
    pub fn give_up_waiting(&mut self) -> Option<Vec<u8>> {
        let State::Echoes { due: Some(Due { frame, is_telling: true }) } = &self.state else { return None };
        let may_yet_come = (0..self.heard.len().min(MAX_STRAYS + 1))
            .filter_map(|start| self.heard.get(start..))
            .any(|rest| frame.starts_with(rest));
        if self.heard.len() <= MAX_STRAYS || may_yet_come {
            return None;
        }
        self.state = if self.is_fixed { State::Echoes { due: None } } else { State::default() };
        Some(std::mem::take(&mut self.heard))
    }

    /// Sets aside another station's sound frame. It is no damaged echo, so it does not speak against a clean line.
    pub fn discount(&mut self, frame: &[u8]) {
        let State::Unknown { telling, last } = &self.state else { return };
        let is_ours = [telling, last].into_iter().flatten().any(|sent| after(sent, frame).is_some());
        if let (Some(rest), false) = (after(&self.heard, frame), is_ours) {
            let end = self.heard.len() - rest.len();
            self.heard.drain(end - frame.len()..end);
        }
    }

    /// Judges a reply that fits the last request. `frame` gives it as it stood on the line.
    pub fn examine(&mut self, frame: impl FnOnce() -> Vec<u8>) -> Witness {
        let State::Unknown { telling, last } = &self.state else { return Witness::Genuine };
        let reply = frame();
        let request = last.as_deref().unwrap_or_default();
        if after(&self.heard, request).is_some_and(|rest| after(rest, &reply).is_some()) {
            self.state = State::Echoes { due: None };
            return Witness::AfterEcho;
        }
        let is_alone = self.heard.len() <= reply.len() + MAX_STRAYS;
        let is_copy = after(&[request, &[0; MAX_STRAYS]].concat(), &reply).is_some();
        if is_copy && !(is_alone && telling.is_some()) {
            return Witness::MayBeEcho;
        }
        let was_listening = telling.is_some() || last.is_some();
        self.state = if is_alone && was_listening { State::CLEAN } else { State::default() };
        Witness::Genuine
    }

    /// A telling frame has had time to come back. Says whether the line has proved clean.
    pub fn end_probe(&mut self) -> bool {
        if matches!(self.state, State::Unknown { telling: Some(_), .. }) && self.heard.len() <= MAX_STRAYS {
            self.state = State::CLEAN;
        }
        self.is_absent()
    }
}
