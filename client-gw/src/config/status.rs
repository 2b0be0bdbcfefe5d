//! A `[[route]]` with `status = true`, which the gateway answers itself.

use std::net::IpAddr;

use files::{FileError, Network, Place, Source};
use protocols::Protocol;
use shared::listeners::Port;

use super::RouteText;

/// A port on which HMIs read the gateway's own state.
pub(crate) struct StatusRoute {
    pub(crate) port: Port,
    pub(crate) place: Place,
    allow_from: Option<Vec<Network>>,
}

impl StatusRoute {
    pub(super) fn new(source: &Source, text: RouteText) -> Result<Self, FileError> {
        let leads_somewhere = text.device.is_some()
            || text.site.is_some()
            || text.server.is_some()
            || text.server_key.is_some();
        let is_tuned = text.level.is_some()
            || text.bind.is_some()
            || text.timeout.is_some()
            || text.protocol.is_some()
            || text.on_failure.is_some()
            || text.pipelining.is_some();
        let is_serial = text.baud.is_some()
            || text.parity.is_some()
            || text.stop_bits.is_some()
            || text.data_bits.is_some();
        if leads_somewhere || is_tuned || is_serial {
            return Err(source
                .error(&text.listen, "a route with `status = true` takes only `listen` and `allow_from`"));
        }
        text.check_combination(source, Protocol::Modbus)?;
        Ok(Self {
            port: text.port(source, Protocol::Modbus)?,
            place: source.place(&text.listen),
            allow_from: text.allow_from.map(|networks| networks.into_inner().into_values()),
        })
    }

    /// Whether an HMI may connect from this address.
    pub(crate) fn admits(&self, source: IpAddr) -> bool {
        super::admits(self.allow_from.as_deref(), source)
    }
}
