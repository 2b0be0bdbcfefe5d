//! One end of an established link: both chains, its channels' frames in chain order, and keep-alives.

use std::collections::BTreeMap;
use std::time::Duration;

use keys::{PrivateKey, PublicKey};

use super::contexts::Contexts;
pub use super::ending::{Ending, SLOW_LINE};
use super::outbox::{Envelope, Failure, MAX_UNSENT_FRAMES, Outbox, Unsealed};
use super::signer::Signer;
use super::trial::Trial;
use super::turns::Turns;
use super::window::Window;
use crate::chain::{Chain, FrameKey, Syn};
use crate::channel::Channel;
#[allow(deprecated)]
pub use crate::compat::Terms;
use crate::control::Control;
use crate::frame::{self, CONTROL_PID, Direction, Fault, Header, SignMode, Synced, Tid, Verified};
use crate::host::{Handle, Host};
use crate::patience::Patience;
use crate::signal::Signal;

/// One link may have this many requests unanswered, and more are told "busy".
pub const MAX_OUTSTANDING: usize = 4096;
/// A server keeps this many bytes waiting for their turns. More are written all the same, where the host bounds them.
const MAX_WAITING_REPLIES: usize = 256 * 1024;

/// Whether one more request is too many, by the counts of those that are unanswered on its link and on its channel.
///
/// A channel with few gets in beyond the limit, so that another's flood cannot shut it out.
pub fn is_full(on_link: usize, on_channel: usize) -> bool {
    on_link >= 2 * MAX_OUTSTANDING || (on_link >= MAX_OUTSTANDING && on_channel >= Tid::PER_HMI.into())
}

/// All that key agreement settles.
pub struct LinkSetup {
    /// The direction of this side's frames.
    pub sends: Direction,
    /// The key that signs this side's frames.
    pub own_key: PrivateKey,
    /// The key that signs the other side's frames.
    pub peer_key: PublicKey,
    /// The device that the signatures name. On a link with channels it is empty, and each channel names its own.
    pub device: String,
    /// Which frames must be signed.
    pub mode: SignMode,
    /// The chain of the frames to the server.
    pub to_server: Chain,
    /// The chain of the frames to the client.
    pub to_client: Chain,
}

/// One end of an established link. It seals and signs what is sent, and checks what comes.
pub struct Link {
    connection: Handle,
    sends: Direction,
    peer_key: PublicKey,
    /// The contexts of the link itself, which stand for every channel that is not open.
    contexts: Contexts,
    /// The contexts of the open channels, or `None` if the link has no channels.
    channels: Option<BTreeMap<Channel, Contexts>>,
    mode: SignMode,
    receiving: Chain,
    /// The Syn and the key of the next frame that may come.
    expected: (Syn, FrameKey),
    inbox: Vec<u8>,
    consumed: usize,
    /// A frame passes these three in order, and waits in the first two only if it must.
    trial: Trial,
    turns: Turns,
    outbox: Outbox,
    window: Window,
    /// Whether both sides know batch signatures.
    takes_batches: bool,
    last_sent: Duration,
    last_heard: Duration,
    /// When this side last found that it had not run for longer than the silence limit.
    resumed: Option<Duration>,
    patience: Patience,
}

impl Link {
    /// Makes a link on a connection whose handshake is finished.
    pub fn new(connection: Handle, setup: LinkSetup, now: Duration) -> Self {
        let LinkSetup { sends, own_key, peer_key, device, mode, to_server, to_client } = setup;
        let (sending, mut receiving) = match sends {
            Direction::ToServer => (to_server, to_client),
            Direction::ToClient => (to_client, to_server),
        };
        Self {
            connection,
            sends,
            contexts: Contexts::new(sends, own_key.public(), &peer_key, &device),
            channels: None,
            peer_key,
            mode,
            expected: next_expected(&mut receiving),
            receiving,
            inbox: Vec::new(),
            consumed: 0,
            trial: Trial::default(),
            turns: Turns::default(),
            outbox: Outbox::new(connection, own_key, sending),
            window: Window::new(Patience::USUAL),
            takes_batches: false,
            last_sent: now,
            last_heard: now,
            resumed: None,
            patience: Patience::USUAL,
        }
    }

    /// Lets the link have channels. Both sides must have agreed on it.
    pub fn take_channels(&mut self) {
        self.channels.get_or_insert_default();
    }

    /// Whether the link has channels. Otherwise it leads to one device, by [`Channel::LINK`].
    pub fn has_channels(&self) -> bool {
        self.channels.is_some()
    }

    /// Ties a channel's signatures to a device.
    pub fn open_channel(&mut self, channel: Channel, device: &str) {
        if let Some(channels) = &mut self.channels {
            channels
                .insert(channel, Contexts::new(self.sends, self.outbox.key.public(), &self.peer_key, device));
        }
    }

    /// Forgets a channel's device. No later signature holds for it.
    pub fn close_channel(&mut self, channel: Channel) {
        if let Some(channels) = &mut self.channels {
            channels.remove(&channel);
        }
    }

    /// Returns the channel of a frame on this link.
    pub fn channel_of(&self, header: Header) -> Channel {
        if self.has_channels() { Channel::of(header) } else { Channel::LINK }
    }

    fn contexts_of(&self, channel: Channel) -> &Contexts {
        self.channels.as_ref().and_then(|channels| channels.get(&channel)).unwrap_or(&self.contexts)
    }

    /// Sets how long the two sides wait for each other. Both must have agreed on it.
    pub fn set_patience(&mut self, host: &mut dyn Host, patience: Patience) {
        self.patience = patience;
        self.window = Window::new(patience);
        if patience != Patience::USUAL {
            host.allow_silence(self.connection, patience.silence());
        }
    }

    /// Sets whether frames may be signed in batches. Both sides must have agreed on it.
    pub fn take_batches(&mut self, agreed: bool) {
        self.takes_batches = agreed;
    }

    /// Returns how long the two sides wait for each other.
    pub fn patience(&self) -> Patience {
        self.patience
    }

    /// Returns which frames must be signed.
    pub fn mode(&self) -> SignMode {
        self.mode
    }

    /// Returns this side's public key.
    pub fn own_key(&self) -> &PublicKey {
        self.outbox.key.public()
    }

    /// Returns the other side's public key.
    pub fn peer_key(&self) -> &PublicKey {
        &self.peer_key
    }

    /// Takes bytes from the connection. `next_frame` hands them on.
    pub fn receive(&mut self, bytes: &[u8]) {
        self.inbox.drain(..self.consumed);
        self.consumed = 0;
        self.inbox.extend_from_slice(bytes);
    }

    /// Runs the sync check on the next frame, if it is whole. The chain steps for every frame that passes, whatever
    /// becomes of the frame.
    pub fn next_frame(&mut self, now: Duration) -> Result<Option<Synced>, Fault> {
        let input = self.inbox.get(self.consumed..).unwrap_or_default();
        let signature_len = self.peer_key.signature_len();
        let Some(layout) = frame::find_layout(input, self.expected.0, signature_len, self.takes_batches)?
        else {
            return Ok(None);
        };
        let (_, key) = std::mem::replace(&mut self.expected, next_expected(&mut self.receiving));
        self.consumed += layout.length;
        if now >= self.last_heard + self.patience.silence() {
            self.resumed = Some(now);
        }
        self.last_heard = now;
        Ok(Some(Synced::new(input, &layout, key)))
    }

    /// Whether a frame that comes too late now can be put down to a slow line or a pause of this host.
    pub fn explains_delay(&self, now: Duration) -> bool {
        self.patience != Patience::USUAL
            || self.resumed.is_some_and(|resumed| now < resumed + self.patience.keep_alive())
    }

    /// Runs the signature check.
    pub fn verify(&self, frame: Synced) -> Result<Verified, Fault> {
        let context = self.contexts_of(self.channel_of(frame.header())).peer;
        frame.verify(&self.peer_key, &context, self.mode)
    }

    /// Queues a frame on the channel that its header names. It leaves at the next flush, or when its turn comes.
    pub fn send(&mut self, header: Header, time: Duration, pdu: &[u8], signed: bool) {
        let channel = self.channel_of(header);
        let context = if signed { Some(self.contexts_of(channel).own) } else { None };
        let envelope = Envelope { channel, header, time, context };
        let needs_trial = signed && self.mode == SignMode::Writes && self.outbox.key.is_in_token();
        if header.pid == CONTROL_PID && header.tid == Tid::NONE && channel == Channel::LINK {
            self.outbox.seal(envelope, pdu);
        } else if !needs_trial && !self.trial.holds(channel) {
            self.line_up(envelope, pdu);
        } else if self.trial.len() < MAX_UNSENT_FRAMES {
            self.trial.defer(Unsealed { envelope, pdu: pdu.to_vec() });
        } else {
            self.outbox.failure = Some(Failure::Overrun);
        }
    }

    /// Queues a control frame about the request or the HMI in `tid`, or with [`Tid::NONE`] about the channel.
    pub fn tell(&mut self, channel: Channel, tid: Tid, time: Duration, contents: &[u8]) {
        self.send(channel.control_header(tid), time, contents, false);
    }

    /// Seals a frame now if the line has room for it. Otherwise it waits for its channel's turn.
    fn line_up(&mut self, envelope: Envelope, pdu: &[u8]) {
        if self.turns.len() == 0 && self.has_room() {
            self.seal(envelope, pdu);
        } else {
            self.turns.push(Unsealed { envelope, pdu: pdu.to_vec() });
        }
    }

    /// Whether several channels share the line. One alone has nobody to take turns with, and needs no window.
    fn is_shared(&self) -> bool {
        self.channels.as_ref().is_some_and(|channels| channels.len() > 1)
    }

    fn has_room(&self) -> bool {
        let is_overflowing = self.sends == Direction::ToClient && self.turns.bytes() > MAX_WAITING_REPLIES;
        !self.is_shared() || self.window.has_room() || is_overflowing
    }

    fn seal(&mut self, envelope: Envelope, pdu: &[u8]) {
        let length = self.outbox.seal(envelope, pdu);
        if self.is_shared() {
            self.window.count(length);
        }
    }

    /// Seals the waiting frames that the line has room for, and asks for receipts.
    fn take_turns(&mut self, now: Duration) {
        loop {
            if self.window.take_mark(now) {
                self.tell(Channel::LINK, Tid::NONE, self.own_time(now), &Signal::Mark.encode());
            }
            let next = if self.has_room() { self.turns.pop() } else { None };
            let Some(Unsealed { mut envelope, pdu }) = next else { return };
            // The client sets all its deadlines by the last clock that it has seen, so that must not be an old one.
            if self.sends == Direction::ToClient {
                envelope.time = now;
            }
            self.seal(envelope, &pdu);
        }
    }

    /// Returns the time that this side's control frames carry.
    fn own_time(&self, now: Duration) -> Duration {
        if self.sends == Direction::ToClient { now } else { Duration::ZERO }
    }

    /// Answers the peer's [`Signal::Mark`].
    pub fn give_receipt(&mut self, now: Duration) {
        self.tell(Channel::LINK, Tid::NONE, self.own_time(now), &Signal::Receipt.encode());
    }

    /// Takes the peer's [`Signal::Receipt`], which makes room on the line.
    pub fn take_receipt(&mut self, now: Duration) {
        self.window.confirm(now, self.turns.len() > 0);
    }

    /// Returns the headers of frames that were never sent, because the token did not sign.
    pub fn take_unsigned(&mut self) -> Vec<Header> {
        self.trial.take_dropped()
    }

    /// Has the new frames signed, and writes those that are ready. If the peer takes batches, `signer` signs them.
    pub fn flush_to(
        &mut self,
        host: &mut dyn Host,
        signer: &mut Signer,
        nothing_else_to_do: bool,
    ) -> Result<(), Ending> {
        self.take_turns(host.now());
        if self.takes_batches {
            self.outbox.sign_in_batches(signer);
        }
        self.sign_singly_and_write(host, nothing_else_to_do)
    }

    pub(crate) fn sign_singly_and_write(
        &mut self,
        host: &mut dyn Host,
        nothing_else_to_do: bool,
    ) -> Result<(), Ending> {
        self.trial.start(host, self.connection, &self.outbox.key);
        self.outbox.sign_singly(host, nothing_else_to_do);
        match self.outbox.write_ready(host) {
            Ok(true) => self.last_sent = host.now(),
            Ok(false) => {}
            Err(Failure::Overrun) => return Err(Ending::Overrun),
            Err(Failure::Signing(error)) => {
                return Err(Ending::Other(format!("a frame could not be signed: {error}")));
            }
        }
        Ok(())
    }

    /// Takes the signatures that are ready. Call it when `Input::Done` has come for the link's connection.
    pub fn collect_signatures(&mut self) {
        for Unsealed { envelope, pdu } in self.trial.finish() {
            self.line_up(envelope, &pdu);
        }
        self.outbox.collect_signatures();
    }

    /// Returns how many of a channel's frames wait for room on the line.
    pub fn waiting_on(&self, channel: Channel) -> usize {
        self.turns.len_of(channel)
    }

    /// Returns how many frames are queued and not yet written.
    pub fn backlog(&self) -> usize {
        self.trial.len() + self.turns.len() + self.outbox.len()
    }

    /// Queues a keep-alive that carries `time` if one is due, and says when to call again.
    pub fn tend(&mut self, now: Duration, time: Duration) -> Result<Duration, Ending> {
        if now >= self.last_heard + self.patience.silence() {
            return Err(self.ending(match self.patience {
                Patience::USUAL => Ending::Silence,
                longer => Ending::Other(format!(
                    "nothing was heard for {} s; {SLOW_LINE}",
                    longer.silence().as_secs()
                )),
            }));
        }
        if now >= self.last_sent + self.patience.keep_alive() {
            self.tell(Channel::LINK, Tid::NONE, time, Control::KeepAlive.encode());
            self.last_sent = now;
        }
        Ok((self.last_sent + self.patience.keep_alive()).min(self.last_heard + self.patience.silence()))
    }

    /// Returns why the link ends if its connection is lost now.
    pub fn lost(&self, cause: &str) -> Ending {
        self.ending(Ending::Other(cause.to_owned()))
    }

    /// Returns `between_frames`, unless a frame has been begun. A line that fails cuts a frame off too, but only a
    /// frame that was altered has its successor inside it.
    fn ending(&self, between_frames: Ending) -> Ending {
        let unread = self.inbox.get(self.consumed..).unwrap_or_default();
        let next = self.receiving.peek_syn();
        match unread {
            [] => between_frames,
            _ if unread.windows(next.0.len()).any(|window| window == next.0) => Fault::Incomplete.into(),
            _ => Ending::CutOff(between_frames.to_string()),
        }
    }
}

fn next_expected(chain: &mut Chain) -> (Syn, FrameKey) {
    let key = chain.next_key();
    (key.syn(), key)
}
