//! Authenticated connections, of either kind.

pub(crate) mod certificate;
mod link;
mod subscriptions;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use shared::host::{Host, Input};
use shared::link::Ending;
use shared::patience::Patience;
use shared::signer::Signer;

pub(crate) use self::link::LinkSession;
pub(crate) use self::tls::TlsSession;
use crate::dispatch::{Delivery, Dispatch};
use crate::request::{ChannelId, Identity, Sender};

/// One of a session's channels.
pub(crate) struct OpenChannel {
    pub(crate) id: ChannelId,
    pub(crate) sender: Arc<Sender>,
    /// How many of its requests have no answer yet.
    pub(crate) outstanding: usize,
}

/// An authenticated connection. An error from any method ends it.
pub(crate) trait Session {
    /// Returns who the peer is.
    fn identity(&self) -> &Identity;

    /// Returns its channels. A session that has none counts as one.
    fn channels(&self) -> Vec<OpenChannel>;

    /// Returns how long the two sides wait for each other.
    fn patience(&self) -> Patience {
        Patience::USUAL
    }

    /// Takes what has happened on its connection, and submits the requests in it.
    fn receive(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        input: Input<'_>,
    ) -> Result<(), Ending>;

    /// Takes what is due to one of its channels.
    fn deliver(&mut self, host: &mut dyn Host, channel: ChannelId, delivery: Delivery);

    /// Lets the peer know of what has changed without a reload: its devices' states, and the time of day.
    fn tell_news(&mut self, _: &dyn Host, _: &Dispatch) {}

    /// Does what is due, and says when more will be.
    fn poll(
        &mut self,
        host: &mut dyn Host,
        signer: &mut Signer,
        nothing_else_to_do: bool,
    ) -> Result<Option<Duration>, Ending>;

    /// Holds it to new settings or rights. Fails if those no longer let the peer in.
    fn review(&mut self, host: &mut dyn Host, dispatch: &mut Dispatch) -> Result<(), String>;

    /// Finishes its requests, and then ends.
    fn wind_down(&mut self, now: Duration);
}
