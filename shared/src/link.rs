//! One end of an established link: both chains, frames in chain order, and keep-alives.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use keys::{KeyError, PrivateKey, PublicKey};

use crate::chain::{Chain, FrameKey, Syn};
use crate::control::Control;
use crate::event::{Event, Kind};
use crate::frame::{self, CONTROL_PID, Context, Direction, Fault, Header, SignMode, Synced, Tid, Verified};
use crate::host::{Done, Handle, Host, Lane};
use crate::notice::Notice;
use crate::patience::Patience;
use crate::signer::{self, Order, Place, Signature, Signer};
use crate::trial::{Trial, Unsealed};

/// Requests on one link that have no answer yet; more are told "busy".
pub const MAX_OUTSTANDING: usize = 4096;
const MAX_UNSENT_FRAMES: usize = 3 * MAX_OUTSTANDING;

pub const SLOW_LINE: &str = "if the line is slow or stalls, raise the route's `timeout`";

/// Why a link ends.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Ending {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error("nothing was heard for 4 s; {SLOW_LINE}")]
    Silence,
    #[error("frames could not be signed and sent as fast as they were made")]
    Overrun,
    #[error("{0}, in the middle of a frame")]
    CutOff(String),
    #[error("{0}")]
    Other(String),
}

impl Event {
    /// The events that tell of a link's end: an alert if a check failed, and the change of state.
    pub fn link_ended(ending: &Ending) -> impl Iterator<Item = Self> + use<> {
        let alert = match ending {
            Ending::Fault(fault) => Some(Self::from(*fault)),
            Ending::CutOff(_) => Some(Self { event: Kind::Warning, ..Fault::Incomplete.into() }),
            _ => None,
        };
        alert.into_iter().chain([Self::new(Kind::LinkDown, "", ending)])
    }
}

/// All that key agreement settles.
pub struct Terms {
    pub sends: Direction,
    pub own_key: PrivateKey,
    pub peer_key: PublicKey,
    pub device: String,
    pub mode: SignMode,
    pub to_server: Chain,
    pub to_client: Chain,
}

pub struct Link {
    connection: Handle,
    /// Signing threads hold it weakly, and so do no work for a link that has ended.
    own_key: Arc<PrivateKey>,
    peer_key: PublicKey,
    own_context: Context,
    peer_context: Context,
    mode: SignMode,
    sending: Chain,
    receiving: Chain,
    expected: (Syn, FrameKey),
    inbox: Vec<u8>,
    consumed: usize,
    outbox: VecDeque<Outgoing>,
    trial: Trial,
    /// How many frames have left the outbox, and how many a flush has seen.
    written: u64,
    flushed: u64,
    failure: Option<Ending>,
    /// Both sides know batch proofs.
    takes_batches: bool,
    last_sent: Duration,
    last_heard: Duration,
    /// When this side last found that it had not run for longer than the silence limit.
    resumed: Option<Duration>,
    patience: Patience,
}

struct Outgoing {
    frame: Vec<u8>,
    awaits_signature: bool,
}

impl Link {
    pub fn new(connection: Handle, terms: Terms, now: Duration) -> Self {
        let Terms { sends, own_key, peer_key, device, mode, to_server, to_client } = terms;
        let (client, server, hears, sending, mut receiving) = match sends {
            Direction::ToServer => (own_key.public(), &peer_key, Direction::ToClient, to_server, to_client),
            Direction::ToClient => (&peer_key, own_key.public(), Direction::ToServer, to_client, to_server),
        };
        Self {
            connection,
            own_context: Context::new(client, server, &device, sends),
            peer_context: Context::new(client, server, &device, hears),
            own_key: Arc::new(own_key),
            peer_key,
            mode,
            sending,
            expected: next_expected(&mut receiving),
            receiving,
            inbox: Vec::new(),
            consumed: 0,
            outbox: VecDeque::new(),
            trial: Trial::default(),
            written: 0,
            flushed: 0,
            failure: None,
            takes_batches: false,
            last_sent: now,
            last_heard: now,
            resumed: None,
            patience: Patience::USUAL,
        }
    }

    /// Both sides must have agreed on it.
    pub fn set_patience(&mut self, host: &mut dyn Host, patience: Patience) {
        self.patience = patience;
        if patience != Patience::USUAL {
            host.allow_silence(self.connection, patience.silence());
        }
    }

    /// Both sides must have agreed on it.
    pub fn take_batches(&mut self, agreed: bool) {
        self.takes_batches = agreed;
    }

    pub fn patience(&self) -> Patience {
        self.patience
    }

    pub fn mode(&self) -> SignMode {
        self.mode
    }

    pub fn own_key(&self) -> &PublicKey {
        self.own_key.public()
    }

    pub fn peer_key(&self) -> &PublicKey {
        &self.peer_key
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.inbox.drain(..self.consumed);
        self.consumed = 0;
        self.inbox.extend_from_slice(bytes);
    }

    /// The sync check. The chain steps for every frame that passes it, whatever becomes of the frame.
    pub fn next_frame(&mut self, now: Duration) -> Result<Option<Synced>, Fault> {
        let input = self.inbox.get(self.consumed..).unwrap_or_default();
        let signature_len = self.peer_key.signature_len();
        let Some(layout) = frame::measure_with(input, self.expected.0, signature_len, self.takes_batches)?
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

    /// The signature check.
    pub fn verify(&self, frame: Synced) -> Result<Verified, Fault> {
        frame.verify(&self.peer_key, &self.peer_context, self.mode)
    }

    /// Seals a PDU now, which fixes its place in the chain. It leaves at the next flush.
    pub fn send(&mut self, header: Header, time: Duration, pdu: &[u8], signed: bool) {
        let needs_trial = signed && self.mode == SignMode::Writes && self.own_key.is_in_token();
        let is_about_link = header.pid == CONTROL_PID && header.tid == Tid::NONE;
        if !needs_trial && (self.trial.len() == 0 || is_about_link) {
            return self.seal(header, time, pdu, signed);
        }
        if self.trial.len() >= MAX_UNSENT_FRAMES {
            self.failure = Some(Ending::Overrun);
            return;
        }
        self.trial.defer(Unsealed { header, time, pdu: pdu.to_vec(), signed });
    }

    /// Returns the headers of frames that were never sent, because the token did not sign.
    pub fn take_unsigned(&mut self) -> Vec<Header> {
        self.trial.take_dropped()
    }

    fn seal(&mut self, header: Header, time: Duration, pdu: &[u8], signed: bool) {
        let signature_len = if signed { self.own_key().signature_len() } else { 0 };
        match frame::seal(self.sending.next_key(), header, time, pdu, signature_len) {
            Some(frame) if self.outbox.len() < MAX_UNSENT_FRAMES => {
                self.outbox.push_back(Outgoing { frame, awaits_signature: signed });
            }
            _ => self.failure = Some(Ending::Overrun),
        }
    }

    pub fn send_control(&mut self, tid: Tid, time: Duration, control: Control) {
        self.send(Header { tid, pid: CONTROL_PID, ..Header::default() }, time, control.encode(), false);
    }

    /// Sends a notice about the request or the HMI in `tid`.
    pub fn send_notice(&mut self, tid: Tid, time: Duration, notice: Notice) {
        self.send(Header { tid, pid: CONTROL_PID, ..Header::default() }, time, &notice.encode(), false);
    }

    /// Signs what is new, frame by frame, and writes what is ready. An RSA signature would stall
    /// every other request, so it goes to a signing thread unless the gateway has `nothing_else_to_do`.
    pub fn flush(&mut self, host: &mut dyn Host, nothing_else_to_do: bool) -> Result<(), Ending> {
        self.trial.start(host, self.connection, &self.own_key);
        while let Some(Order { place: Place { connection, position }, message, key }) = self.next_order() {
            let sign = move || match key.upgrade() {
                Some(key) => Box::new(Signature { position, proof: key.sign(&message) }) as Done,
                None => Box::new(()),
            };
            if signer::is_quick(&self.own_key, nothing_else_to_do) {
                self.take_signature(sign());
            } else {
                host.offload(Lane::Signing, connection, Box::new(sign));
            }
        }
        self.write_ready(host)
    }

    /// As `flush`, but if the peer takes batches, what is new goes to `signer`.
    pub fn flush_to(
        &mut self,
        host: &mut dyn Host,
        signer: &mut Signer,
        nothing_else_to_do: bool,
    ) -> Result<(), Ending> {
        while self.takes_batches
            && let Some(order) = self.next_order()
        {
            signer.submit(&self.own_key, order);
        }
        self.flush(host, nothing_else_to_do)
    }

    fn next_order(&mut self) -> Option<Order> {
        loop {
            let (position, outgoing) =
                (self.flushed, self.outbox.get((self.flushed - self.written) as usize)?);
            self.flushed += 1;
            if outgoing.awaits_signature {
                let (message, key) =
                    (self.own_context.message(&outgoing.frame), Arc::downgrade(&self.own_key));
                return Some(Order { place: Place { connection: self.connection, position }, message, key });
            }
        }
    }

    fn write_ready(&mut self, host: &mut dyn Host) -> Result<(), Ending> {
        if let Some(ending) = self.failure.clone() {
            return Err(ending);
        }
        let before = self.written;
        while let Some(outgoing) = self.outbox.pop_front_if(|outgoing| !outgoing.awaits_signature) {
            host.send(self.connection, &outgoing.frame);
            self.written += 1;
        }
        if self.written != before {
            host.flush(self.connection);
            self.last_sent = host.now();
        }
        Ok(())
    }

    pub fn take_signature(&mut self, done: Done) {
        let signature = match done.downcast::<Signature>() {
            Ok(signature) => signature,
            Err(other) => {
                for Unsealed { header, time, pdu, signed } in self.trial.finish(other) {
                    self.seal(header, time, &pdu, signed);
                }
                return;
            }
        };
        let index = signature.position.checked_sub(self.written);
        let outgoing = index.and_then(|index| self.outbox.get_mut(index as usize));
        if let Some(Err(error)) = outgoing.map(|outgoing| outgoing.complete(signature.proof)) {
            self.failure = Some(Ending::Other(format!("a frame could not be signed: {error}")));
        }
    }

    /// Frames that are sealed and not yet written.
    pub fn backlog(&self) -> usize {
        self.outbox.len() + self.trial.len()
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
            self.send_control(Tid::NONE, time, Control::KeepAlive);
            self.last_sent = now;
        }
        Ok((self.last_sent + self.patience.keep_alive()).min(self.last_heard + self.patience.silence()))
    }

    /// Why the link ends if its connection is lost now.
    pub fn lost(&self, cause: &str) -> Ending {
        self.ending(Ending::Other(cause.to_owned()))
    }

    /// A line that fails cuts a frame off too. But only one that was altered has its successor inside it.
    fn ending(&self, between_frames: Ending) -> Ending {
        let (unread, next) = (self.inbox.get(self.consumed..).unwrap_or_default(), self.receiving.peek_syn());
        match unread {
            [] => between_frames,
            _ if unread.windows(next.0.len()).any(|window| window == next.0) => Fault::Incomplete.into(),
            _ => Ending::CutOff(between_frames.to_string()),
        }
    }
}

impl Outgoing {
    fn complete(&mut self, proof: Result<Vec<u8>, KeyError>) -> Result<(), KeyError> {
        self.frame.extend(proof?);
        let length = self.frame.len();
        frame::state_length(&mut self.frame, length);
        self.awaits_signature = false;
        Ok(())
    }
}

fn next_expected(chain: &mut Chain) -> (Syn, FrameKey) {
    let key = chain.next_key();
    (key.syn(), key)
}
