//! The fixed words by which programs tell events of one kind apart.

/// Declares `Code`, with the word of each variant.
macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident = $word:literal,)*) => {
        /// The `code` field of an event.
        ///
        /// The whitelist, the link and the handshake name their refusals themselves: see `Denial`, `Fault` and
        /// `HandshakeError`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $variant,)*
        }

        impl From<Code> for &'static str {
            fn from(code: Code) -> Self {
                match code {
                    $(Code::$variant => $word,)*
                }
            }
        }
    };
}

codes! {
    /// The event's kind says all.
    None = "",
    /// A port cannot take a connection.
    Accept = "accept",
    /// Something else has changed the audit log.
    Altered = "altered",
    /// The audit log works again, or has trouble that loses no record.
    Audit = "audit",
    /// A request has waited long for its turn.
    Backlog = "backlog",
    /// The broadcast address was to be read.
    Broadcast = "broadcast",
    /// A server gateway's own connection to a client gateway has become a link, or has ended.
    Call = "call",
    /// New settings give a queued request another meaning.
    Changed = "changed",
    /// A device has closed its connection during a request.
    Closed = "closed",
    /// The limit on HMI connections is reached.
    Connections = "connections",
    /// `modbus-s reload` cannot reach the gateway.
    Control = "control",
    /// One unit is silent while others answer.
    DeadUnit = "dead_unit",
    /// The server gateway has refused a request, and has told the client gateway why.
    Denied = "denied",
    /// A link asks for a device that the server does not have.
    Device = "device",
    /// The limit on HMIs' own connections to a device is reached.
    DeviceConnections = "device_connections",
    /// A serial line hands back what is sent, or may.
    Echo = "echo",
    /// A timed role has run out.
    Expired = "expired",
    /// A device's next address is tried.
    Failover = "failover",
    /// A device has sent something unreadable.
    Garbage = "garbage",
    /// An HMI has asked again without waiting for its answer.
    GaveUp = "gave_up",
    /// A timed role has begun.
    Granted = "granted",
    /// The limit on handshakes is reached.
    Handshakes = "handshakes",
    /// An HMI's answers have waited behind a slow one.
    HeldBack = "held_back",
    /// An HMI has sent something unreadable.
    Hmi = "hmi",
    /// A request or a reply has come past its deadline.
    Late = "late",
    /// The limit on one link's requests is reached.
    Link = "link",
    /// The limit on links is reached.
    Links = "links",
    /// A port cannot be opened again.
    Listen = "listen",
    /// An output for events fails.
    Log = "log",
    /// A request does not parse.
    Malformed = "malformed",
    /// A device's reply does not fit its request.
    Misfit = "misfit",
    /// A client gateway is too old for its device's settings.
    OldClient = "old_client",
    /// A server gateway has returned with a policy that it had replaced.
    OldPolicy = "old_policy",
    /// A server gateway is too old for a route's settings.
    OldServer = "old_server",
    /// The limit on one HMI's requests is reached.
    Pipeline = "pipeline",
    /// A route's serial port has failed, or is open again.
    Port = "port",
    /// A serial port has not taken all its settings.
    PortSettings = "port_settings",
    /// A device's queue is full, or too slow.
    Queue = "queue",
    /// A route takes no connection until its device is back.
    Refusing = "refusing",
    /// A request's device is no longer configured.
    Removed = "removed",
    /// A reply that came over a link does not fit its request.
    Reply = "reply",
    /// A client or a timed role has been taken away.
    Revoked = "revoked",
    /// A certificate names no role that its port takes.
    Role = "role",
    /// A setting is valid, and probably not meant.
    Settings = "settings",
    /// `share_reads` would spare the device work.
    ShareReads = "share_reads",
    /// An HMI is not in its route's `allow_from`.
    Source = "source",
    /// A device has sent a reply that answers nothing.
    Stray = "stray",
    /// A device has not replied in time.
    Timeout = "timeout",
    /// A TLS client's session has failed.
    Tls = "tls",
    /// The key's token is slow, fails, or works again.
    Token = "token",
    /// A reply bears a transaction id that was not asked.
    TransactionId = "transaction_id",
    /// A unit is not in the device's `unit_map`.
    UnitMap = "unit_map",
    /// A serial route takes requests for every unit.
    Units = "units",
    /// The other gateway cannot be reached.
    Unreachable = "unreachable",
    /// The audit log cannot be written.
    Write = "write",
}
