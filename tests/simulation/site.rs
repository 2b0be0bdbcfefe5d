//! What a schedule is run on: the kind of device, and the gateways' files.

use std::time::Duration;

use files::Source;
use keys::KeyType;

use crate::bus::{Bus, Wiring};
use crate::network::{PLC_PORT, time_of_day};
use crate::plc::{DEVICE_TIMEOUT, Device, Plc, Quirks};
use crate::wire::{BLOCK, Dialect, FORBIDDEN, VENDOR};

/// By policy: the cells that may be written, or `None` if the client is revoked.
pub const POLICIES: [Option<&[u8]>; 4] = [Some(&[10]), Some(&[10, 20]), None, Some(&[10, 20])];
pub const REVOKED: usize = 2;
/// The policy in which the client's only role ends at `ROLE_END`.
pub const TIMED: usize = 3;
pub const ROLE_END: Duration = Duration::from_secs(4);
pub const CELLS: [u8; 3] = [10, 20, FORBIDDEN];

/// The client's roles in each variant of a policy. Roles `a` and `b` allow the same, and `narrow` next to nothing.
pub const HOLDINGS: [&[&str]; 4] = [&["a"], &["b"], &["a", "narrow"], &["b", "narrow"]];

/// How the gateways stand to each other.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The server dials the client.
    pub dials_out: bool,
    /// The server knows no channels, as a released one.
    pub is_released: bool,
    /// How many routes lead to the device.
    pub routes: usize,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Kind {
    Modbus,
    ModbusByOrder,
    ModbusPerHmi,
    SerialPort,
    Converter,
    S7,
    FinsTcp,
    FinsUdp,
    ModbusUdp,
    Ascii,
    /// It comes back at either of two addresses.
    Redundant,
}

impl Kind {
    pub const ALL: &[Self] = &[
        Self::Modbus,
        Self::ModbusByOrder,
        Self::ModbusPerHmi,
        Self::SerialPort,
        Self::Converter,
        Self::S7,
        Self::FinsTcp,
        Self::FinsUdp,
        Self::ModbusUdp,
        Self::Ascii,
        Self::Redundant,
    ];

    pub fn dialect(self) -> Dialect {
        match self {
            Self::S7 => Dialect::S7,
            Self::FinsTcp => Dialect::FinsTcp,
            Self::FinsUdp => Dialect::FinsUdp,
            _ => Dialect::Modbus,
        }
    }

    pub fn is_bus(self) -> bool {
        matches!(self, Self::SerialPort | Self::Converter | Self::Ascii)
    }

    pub fn has_datagrams(self) -> bool {
        matches!(self, Self::FinsUdp | Self::ModbusUdp)
    }

    pub fn device(self, random: &mut fastrand::Rng, takes_one_connection: bool) -> Box<dyn Device> {
        if self.is_bus() {
            let (echoes, is_bytewise, adds_zeros) = (random.bool(), random.bool(), random.u8(..4) == 0);
            return Box::new(Bus::new(Wiring {
                echoes,
                is_bytewise,
                adds_zeros,
                is_ascii: self == Self::Ascii,
            }));
        }
        Box::new(Plc::new(
            self.dialect(),
            Quirks { forgets_ids: self == Self::ModbusByOrder, takes_one_connection },
        ))
    }

    fn route_protocol(self) -> &'static str {
        match self.dialect() {
            Dialect::Modbus => "modbus",
            Dialect::S7 => "s7",
            Dialect::FinsTcp => "fins-tcp",
            Dialect::FinsUdp => "fins-udp",
        }
    }

    fn device_settings(self, coin: bool) -> String {
        match self {
            Self::Modbus => format!("in_flight = {}", if coin { 1 } else { 4 }),
            Self::ModbusByOrder => "match_by = \"order\"\nbroadcast = true".to_owned(),
            Self::ModbusPerHmi => "connection = \"per-hmi\"".to_owned(),
            Self::SerialPort => "protocol = \"rtu\"".to_owned(),
            Self::Ascii => "protocol = \"ascii\"".to_owned(),
            Self::ModbusUdp => format!("protocol = \"modbus-udp\"\nin_flight = {}", if coin { 1 } else { 4 }),
            Self::Redundant => String::new(),
            Self::Converter => "protocol = \"rtu-over-tcp\"".to_owned(),
            _ => format!("protocol = \"{}\"", self.route_protocol()),
        }
    }
}

pub struct Files(tempfile::TempDir);

impl Files {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, kind) in [
            ("s0", KeyType::Ed25519),
            ("s1", KeyType::Rsa2048),
            ("c0", KeyType::Ed25519),
            ("c1", KeyType::Rsa2048),
            ("x", KeyType::Ed25519),
        ] {
            kind.generate().unwrap().save(folder.path(), name).unwrap();
        }
        for (number, writable) in POLICIES.iter().enumerate() {
            let (keys, writable) =
                writable.map_or((r#""x.pub""#, &CELLS[..]), |cells| (r#"["c0.pub", "c1.pub"]"#, cells));
            let areas = |cell: &u8| {
                [
                    format!("holding:{cell}"),
                    format!("dm:{cell}"),
                    format!("db1:{}-{}", 2 * cell, 2 * cell + 1),
                ]
            };
            let areas: Vec<String> = writable.iter().flat_map(areas).collect();
            let until = humantime::format_rfc3339(time_of_day(ROLE_END));
            let rules = format!(
                "allow = [{{ functions = [\"read\", {VENDOR}] }}, {{ functions = 16, addresses = \"{BLOCK}-110\" }}, \
                 {{ functions = [6, \"s7.write\", \"fins.write\"], areas = {areas:?} }}]"
            );
            for (holding, held) in HOLDINGS.iter().enumerate() {
                let roles = if number == TIMED {
                    format!("[{{ role = \"a\", until = {until} }}]")
                } else {
                    format!("{held:?}")
                };
                let text = format!(
                    "[client.a]\nkey = {keys}\nroles = {roles}\n[role.a]\nlevel = 1\n{rules}\n[role.b]\nlevel = 2\n{rules}\n\
                     [role.narrow]\nlevel = 9\nallow = [{{ functions = 7 }}]"
                );
                std::fs::write(folder.path().join(format!("policy{number}-{holding}.toml")), text).unwrap();
            }
        }
        let open = "[client.a]\nkey = \"c0.pub\"\nroles = \"a\"\n[role.a]\nlevel = 1\nallow = [{ functions = [3, 6] }]";
        std::fs::write(folder.path().join("open.toml"), open).unwrap();
        std::fs::write(folder.path().join("rules.toml"), crate::process_rules::POLICY).unwrap();
        std::fs::write(folder.path().join("rules.csv"), crate::process_rules::MAP).unwrap();
        Self(folder)
    }

    pub fn source(&self, text: &str) -> Source {
        Source::new(&self.0.path().join("config.toml"), text)
    }

    pub fn client(&self, kind: Kind, shape: Shape, key: u8, timeout: Duration) -> Source {
        let way = if shape.dials_out {
            "listen_for_sites = \"127.0.0.1:501\"\n[site.s]"
        } else {
            "[site.s]\nserver = \"127.0.0.1:501\""
        };
        let mut text = format!(
            "key = \"c{key}.key\"\n{way}\nserver_key = [\"s0.pub\", \"s1.pub\"]\ntimeout = \"{timeout:?}\"\n"
        );
        for port in (5020..).take(shape.routes) {
            text += &format!(
                "[[route]]\nlisten = \"127.0.0.1:{port}\"\nsite = \"s\"\ndevice = \"tank\"\nlevel = \"any\"\nprotocol = \"{}\"\n{}\n",
                kind.route_protocol(),
                // These HMIs ask at any time, and never give up.
                if kind.dialect() == Dialect::Modbus { "pipelining = true" } else { "" },
            );
        }
        self.source(&text)
    }

    pub fn server(
        &self,
        kind: Kind,
        shape: Shape,
        key: u8,
        policy: usize,
        random: &mut fastrand::Rng,
    ) -> Source {
        let way = if shape.dials_out { "connect_to" } else { "listen" };
        let ports = PLC_PORT..=PLC_PORT + u16::from(kind == Kind::Redundant);
        let addresses: Vec<_> = ports.map(|port| format!("127.0.0.1:{port}")).collect();
        self.source(&format!(
            "{way} = \"127.0.0.1:501\"\nkey = \"s{key}.key\"\npolicy = \"policy{policy}-0.toml\"\nsign = \"{}\"\n\
             [device.tank]\naddress = {addresses:?}\ntimeout = \"{DEVICE_TIMEOUT:?}\"\n{}",
            if random.u8(..4) == 0 { "all" } else { "writes" },
            kind.device_settings(random.bool()),
        ))
    }
}
