//! One end of an established link: both chains, frames in chain order, and keep-alives.

use std::collections::VecDeque;
use std::time::Duration;

use keys::{KeyError, PrivateKey, PublicKey};

use super::signer::{self, SignRequest, Signature, Signer};
use super::trial::{Trial, Unsealed};
use crate::advisory::Advisory;
use crate::chain::{Chain, FrameKey, Syn};
#[allow(deprecated)]
pub use crate::compat::Terms;
use crate::control::Control;
use crate::event::{Event, Kind};
use crate::frame::{self, CONTROL_PID, Context, Direction, Fault, Header, SignMode, Synced, Tid, Verified};
use crate::host::{Handle, Host, Lane};
use crate::patience::Patience;
use crate::work::Results;

/// One link may have this many requests unanswered, and more are told "busy".
pub const MAX_OUTSTANDING: usize = 4096;
const MAX_UNSENT_FRAMES: usize = 3 * MAX_OUTSTANDING;

/// The advice that goes with every time-out of a link.
pub const SLOW_LINE: &str = "if the line is slow or stalls, raise the route's `timeout`";

/// Why a link ends.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Ending {
    /// A frame has broken the link's rules.
    #[error(transparent)]
    Fault(#[from] Fault),
    /// The peer has been silent for the usual limit.
    #[error("nothing was heard for 4 s; {SLOW_LINE}")]
    Silence,
    /// Too many frames wait to be signed.
    #[error("frames could not be signed and sent as fast as they were made")]
    Overrun,
    /// The connection has ended within a frame, for this reason.
    #[error("{0}, in the middle of a frame")]
    CutOff(String),
    /// The link ends for some other reason.
    #[error("{0}")]
    Other(String),
}

impl Event {
    /// Returns the events that tell of a link's end: an alert if a check failed, and the change of state.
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
pub struct LinkSetup {
    /// The direction of this side's frames.
    pub sends: Direction,
    /// The key that signs this side's frames.
    pub own_key: PrivateKey,
    /// The key that signs the other side's frames.
    pub peer_key: PublicKey,
    /// The device that the signatures name.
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
    own_key: PrivateKey,
    peer_key: PublicKey,
    own_context: Context,
    peer_context: Context,
    mode: SignMode,
    sending: Chain,
    receiving: Chain,
    /// The Syn and the key of the next frame that may come.
    expected: (Syn, FrameKey),
    inbox: Vec<u8>,
    consumed: usize,
    outbox: VecDeque<Outgoing>,
    signatures: Results<Signature>,
    trial: Trial,
    /// How many frames have left the outbox.
    written: u64,
    /// How many frames a flush has seen.
    flushed: u64,
    failure: Option<Ending>,
    /// Whether both sides know batch signatures.
    takes_batches: bool,
    last_sent: Duration,
    last_heard: Duration,
    /// When this side last found that it had not run for longer than the silence limit.
    resumed: Option<Duration>,
    patience: Patience,
}

/// A sealed frame that has not been written yet.
struct Outgoing {
    frame: Vec<u8>,
    awaits_signature: bool,
}

impl Link {
    /// Makes a link on a connection whose handshake is finished.
    pub fn new(connection: Handle, setup: LinkSetup, now: Duration) -> Self {
        let LinkSetup { sends, own_key, peer_key, device, mode, to_server, to_client } = setup;
        let (client, server, hears, sending, mut receiving) = match sends {
            Direction::ToServer => (own_key.public(), &peer_key, Direction::ToClient, to_server, to_client),
            Direction::ToClient => (&peer_key, own_key.public(), Direction::ToServer, to_client, to_server),
        };
        Self {
            connection,
            own_context: Context::new(client, server, &device, sends),
            peer_context: Context::new(client, server, &device, hears),
            own_key,
            peer_key,
            mode,
            sending,
            expected: next_expected(&mut receiving),
            receiving,
            inbox: Vec::new(),
            consumed: 0,
            outbox: VecDeque::new(),
            signatures: Results::default(),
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

    /// Sets how long the two sides wait for each other. Both must have agreed on it.
    pub fn set_patience(&mut self, host: &mut dyn Host, patience: Patience) {
        self.patience = patience;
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
        self.own_key.public()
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

    /// Queues a control frame about the request or the HMI in `tid`.
    pub fn send_control(&mut self, tid: Tid, time: Duration, control: Control) {
        self.send(Header { tid, pid: CONTROL_PID, ..Header::default() }, time, control.encode(), false);
    }

    /// Queues an advisory about the request or the HMI in `tid`.
    pub fn send_advisory(&mut self, tid: Tid, time: Duration, advisory: Advisory) {
        self.send(Header { tid, pid: CONTROL_PID, ..Header::default() }, time, &advisory.encode(), false);
    }

    /// Has the new frames signed, and writes those that are ready. If the peer takes batches, `signer` signs them.
    pub fn flush_to(
        &mut self,
        host: &mut dyn Host,
        signer: &mut Signer,
        nothing_else_to_do: bool,
    ) -> Result<(), Ending> {
        while self.takes_batches
            && let Some(request) = self.next_to_sign()
        {
            signer.submit(&self.own_key, request);
        }
        self.sign_singly(host, nothing_else_to_do);
        self.write_ready(host)
    }

    /// Has each new frame signed by itself. An RSA signature would stall every other request, so it goes to a signing
    /// thread unless the gateway has `nothing_else_to_do`.
    pub(crate) fn sign_singly(&mut self, host: &mut dyn Host, nothing_else_to_do: bool) {
        self.trial.start(host, self.connection, &self.own_key);
        while let Some(SignRequest { position, message, .. }) = self.next_to_sign() {
            let key = self.own_key.clone();
            let sign = move || Signature { position, proof: key.sign(&message) };
            if signer::is_quick(&self.own_key, nothing_else_to_do) {
                self.attach(sign());
            } else {
                host.offload(Lane::Signing, self.connection, self.signatures.job(sign));
            }
        }
    }

    /// Returns the next frame that needs a signature, and that no flush has seen.
    fn next_to_sign(&mut self) -> Option<SignRequest> {
        loop {
            let position = self.flushed;
            let outgoing = self.outbox.get((position - self.written) as usize)?;
            self.flushed += 1;
            if outgoing.awaits_signature {
                let message = self.own_context.message(&outgoing.frame);
                return Some(SignRequest {
                    connection: self.connection,
                    position,
                    message,
                    outlet: self.signatures.outlet(),
                });
            }
        }
    }

    /// Writes the frames up to the first that still awaits its signature.
    pub(crate) fn write_ready(&mut self, host: &mut dyn Host) -> Result<(), Ending> {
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

    /// Takes the signatures that are ready. Call it when `Input::Done` has come for the link's connection.
    pub fn collect_signatures(&mut self) {
        for Unsealed { header, time, pdu, signed } in self.trial.finish() {
            self.seal(header, time, &pdu, signed);
        }
        while let Some(signature) = self.signatures.take() {
            self.attach(signature);
        }
    }

    fn attach(&mut self, signature: Signature) {
        if let Some(index) = signature.position.checked_sub(self.written)
            && let Some(outgoing) = self.outbox.get_mut(index as usize)
            && let Err(error) = outgoing.complete(signature.proof)
        {
            self.failure = Some(Ending::Other(format!("a frame could not be signed: {error}")));
        }
    }

    /// Returns how many frames are queued and not yet written.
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
