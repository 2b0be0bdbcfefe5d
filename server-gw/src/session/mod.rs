//! Authenticated connections, of either kind.

pub(crate) mod certificate;
mod link;
mod subscriptions;
mod tls;

use std::time::Duration;

use shared::host::{Host, Input};
use shared::link::Ending;
use shared::signer::Signer;

pub(crate) use self::link::LinkSession;
pub(crate) use self::tls::TlsSession;
use crate::config::Settings;
use crate::device::Devices;
use crate::dispatch::{Delivery, Dispatch};
use crate::request::Sender;

/// An authenticated connection. An error from any method ends it.
pub(crate) trait Session {
    /// Returns who the peer is.
    fn sender(&self) -> &Sender;

    /// Returns how many of its requests have no answer yet.
    fn outstanding(&self) -> usize;

    /// Takes what has happened on its connection, and submits the requests in it.
    fn receive(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        input: Input<'_>,
    ) -> Result<(), Ending>;

    /// Takes what is due to the peer.
    fn deliver(&mut self, host: &mut dyn Host, delivery: Delivery);

    /// Lets the peer know if its device has gone down or come back.
    fn tell_device_state(&mut self, _now: Duration, _: &Devices) {}

    /// Does what is due, and says when more will be.
    fn poll(
        &mut self,
        host: &mut dyn Host,
        signer: &mut Signer,
        nothing_else_to_do: bool,
    ) -> Result<Option<Duration>, Ending>;

    /// Fails if new settings no longer let the peer in.
    fn review(&mut self, host: &mut dyn Host, settings: &Settings) -> Result<(), String>;

    /// Finishes its requests, and then ends.
    fn wind_down(&mut self, now: Duration);
}
