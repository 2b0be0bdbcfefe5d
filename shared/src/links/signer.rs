//! Signs a gateway's frames in batches, across its links.
//!
//! No frame waits for a batch to fill: a batch is what arrived while the key or the gateway was busy.

use std::collections::VecDeque;

use keys::{KeyError, PrivateKey, Trouble};

use crate::batch::{self, MAX_MESSAGES};
use crate::event::{Code, Event, Kind};
use crate::host::{Done, Handle, Host, Input, Lane};
use crate::work::{Outlet, Results, wake_up};

/// Input that has already arrived is read before a batch is closed, but a flood may not put that off for ever.
const MAX_DEFERRALS: u32 = 32;

/// A frame that waits for its signature.
pub(crate) struct SignRequest {
    pub(crate) connection: Handle,
    /// The frame's place on its link.
    pub(crate) position: u64,
    pub(crate) message: Vec<u8>,
    /// Where the link takes its signatures.
    pub(crate) outlet: Outlet<Signature>,
}

/// What a link is handed for the frame at `position`.
pub(crate) struct Signature {
    pub(crate) position: u64,
    pub(crate) proof: Result<Vec<u8>, KeyError>,
}

/// The work for one key.
struct Queue {
    key: PrivateKey,
    waiting: VecDeque<SignRequest>,
    /// Whether a batch is on a signing thread.
    is_busy: bool,
    /// The connections whose frames such a batch has signed.
    finished: Results<Vec<Handle>>,
    deferrals: u32,
}

/// Collects the frames of all links, and signs those that wait together as one batch.
#[derive(Default)]
pub struct Signer {
    /// There is one queue for each key that has work, so there are two while a key is replaced.
    queues: Vec<Queue>,
    /// The connections that have signatures to collect.
    signed: Vec<Handle>,
    /// The key in force, if it is in a token, and the trouble that was last reported.
    token: Option<(PrivateKey, Option<Trouble>)>,
}

/// Whether a signature with this key is quick enough for the thread that carries traffic.
pub(crate) fn is_quick(key: &PrivateKey, nothing_else_to_do: bool) -> bool {
    !key.is_in_token() && (nothing_else_to_do || !key.public().is_rsa())
}

/// Signs a batch, and hands each signature to its link. Returns the links' connections.
fn sign(key: &PrivateKey, requests: Vec<SignRequest>) -> Vec<Handle> {
    let messages: Vec<&[u8]> = requests.iter().map(|request| &request.message[..]).collect();
    let proofs: Vec<_> = match batch::sign(key, &messages) {
        Ok(proofs) => proofs.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error); requests.len()],
    };
    let mut connections = Vec::new();
    for (request, proof) in requests.into_iter().zip(proofs) {
        request.outlet.put(Signature { position: request.position, proof });
        connections.push(request.connection);
    }
    connections.dedup();
    connections
}

impl Signer {
    pub(crate) fn submit(&mut self, key: &PrivateKey, request: SignRequest) {
        match self.queues.iter_mut().find(|queue| queue.key == *key) {
            Some(queue) => queue.waiting.push_back(request),
            None => self.queues.push(Queue {
                key: key.clone(),
                waiting: [request].into(),
                is_busy: false,
                finished: Results::default(),
                deferrals: 0,
            }),
        }
    }

    /// Takes what has come for [`Handle::SIGNER`].
    pub fn handle(&mut self, _: Input<'_>) {
        for queue in &mut self.queues {
            if let Some(connections) = queue.finished.take() {
                queue.is_busy = false;
                self.signed.extend(connections);
            }
        }
    }

    /// Starts the batches that can be started. Returns an `Input::Done` for each connection whose link has signatures
    /// to collect.
    pub fn poll(&mut self, host: &mut dyn Host, nothing_else_to_do: bool) -> Vec<(Handle, Done)> {
        for queue in self.queues.iter_mut().filter(|queue| !queue.is_busy) {
            queue.waiting.retain(|request| request.outlet.is_wanted());
            let has_company = queue.waiting.len() > usize::from(nothing_else_to_do);
            if has_company && queue.deferrals < MAX_DEFERRALS && host.has_input() {
                queue.deferrals += 1;
                continue;
            }
            queue.deferrals = 0;
            let requests: Vec<_> = queue.waiting.drain(..queue.waiting.len().min(MAX_MESSAGES)).collect();
            if requests.is_empty() {
                continue;
            }
            if is_quick(&queue.key, nothing_else_to_do) {
                self.signed.extend(sign(&queue.key, requests));
            } else {
                let key = queue.key.clone();
                host.offload(Lane::Signing, Handle::SIGNER, queue.finished.job(move || sign(&key, requests)));
                queue.is_busy = true;
            }
        }
        self.queues.retain(|queue| queue.is_busy || !queue.waiting.is_empty());
        self.report_token(host);
        self.signed.drain(..).map(|connection| (connection, wake_up())).collect()
    }

    /// Names the key in force, whose token's troubles are to be reported.
    pub fn watch(&mut self, key: &PrivateKey) {
        let reported = self.token.take().and_then(|(_, reported)| reported);
        if key.is_in_token() {
            self.token = Some((key.clone(), reported));
        }
    }

    /// Returns why the key in force did not sign when it was last asked to, if it did not.
    pub fn failure(&self) -> Option<String> {
        let Trouble::Fails(cause) = self.token.as_ref()?.0.trouble()? else { return None };
        Some(cause)
    }

    fn report_token(&mut self, host: &mut dyn Host) {
        let Some((key, reported)) = &mut self.token else { return };
        let trouble = key.trouble();
        if trouble != *reported {
            let words = match &trouble {
                Some(Trouble::Slow(cause) | Trouble::Fails(cause)) => cause,
                None => "the token signs again",
            };
            host.emit(Event::new(Kind::Warning, Code::Token, words));
            *reported = trouble;
        }
    }
}
