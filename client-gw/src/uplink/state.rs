//! What an uplink and its exchange both work on.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use shared::host::Handle;
use shared::signer::Signer;
use shared::status::Traffic;

use crate::board::StatusBoard;
use crate::hmi::Hmi;

/// What all uplinks of a gateway share.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) board: StatusBoard,
    pub(crate) signer: Signer,
    pub(crate) traffic: Traffic,
    /// Requests on all links.
    pub(crate) outstanding: usize,
    /// HMI connections that have been closed, for the gateway to forget.
    pub(crate) departed: Vec<(Handle, Option<SocketAddr>)>,
}

/// HMIs by connection, and which of them have something to do.
#[derive(Default)]
pub(super) struct Hmis {
    pub(super) all: BTreeMap<Handle, Hmi>,
    pub(super) pending: Vec<Handle>,
}
