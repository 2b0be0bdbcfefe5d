//! Serial ports, on Unix.

use std::io;
use std::path::Path;

use mio::{Registry, Token};
use shared::host::Parity;

pub(super) type SerialPort = std::fs::File;

/// The shape of one character on the line.
#[derive(Clone, Copy)]
#[cfg_attr(not(unix), expect(dead_code))]
pub(super) struct Character {
    pub(super) has_seven_bits: bool,
    pub(super) parity: Parity,
    pub(super) stop_bits: u8,
}

/// A port that has just been opened.
pub(super) struct Opened {
    pub(super) port: SerialPort,
    /// Whether the port has taken the speed, the data bits, the parity and the stop bits.
    pub(super) is_as_asked: bool,
}

#[cfg(unix)]
pub(super) fn open(
    path: &Path,
    baud: u32,
    Character { has_seven_bits, parity, stop_bits }: Character,
    registry: &Registry,
    token: Token,
) -> io::Result<Opened> {
    use std::os::fd::AsRawFd;

    use rustix::fs::{Mode, OFlags};
    use rustix::termios::{
        Action, ControlModes, InputModes, LocalModes, OptionalActions, OutputModes, SpecialCodeIndex, tcflow,
        tcgetattr, tcsetattr,
    };

    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let port = SerialPort::from(rustix::fs::open(path, flags, Mode::empty())?);
    // Two masters on one line would take each other's replies.
    port.try_lock().map_err(|_| io::Error::other("another program has the port"))?;
    let mut settings = tcgetattr(&port)?;
    // Every mode is set, since the last program may have left any.
    let either = |is_on: bool, mode| if is_on { mode } else { ControlModes::empty() };
    settings.input_modes = if parity == Parity::None { InputModes::empty() } else { InputModes::INPCK };
    settings.output_modes = OutputModes::empty();
    settings.local_modes = LocalModes::empty();
    settings.control_modes = ControlModes::CLOCAL
        | ControlModes::CREAD
        | if has_seven_bits { ControlModes::CS7 } else { ControlModes::CS8 }
        | either(parity != Parity::None, ControlModes::PARENB)
        | either(parity == Parity::Odd, ControlModes::PARODD)
        | either(stop_bits == 2, ControlModes::CSTOPB);
    settings.special_codes[SpecialCodeIndex::VMIN] = 1;
    settings.special_codes[SpecialCodeIndex::VTIME] = 0;
    settings.set_speed(baud)?;
    tcsetattr(&port, OptionalActions::Now, &settings)?;
    // The call succeeds if any one of the changes took.
    let found = tcgetattr(&port)?;
    let shape = ControlModes::CSIZE | ControlModes::PARENB | ControlModes::PARODD | ControlModes::CSTOPB;
    // A driver reports the nearest speed that it can make, and 3% off still works.
    let has_speed = found.output_speed().abs_diff(baud) <= baud / 33;
    let is_as_asked = has_speed && found.control_modes & shape == settings.control_modes & shape;
    // The lock above binds only programs that ask for it. This binds all but root.
    rustix::termios::ioctl_tiocexcl(&port)?;
    discard(&port);
    // Output may have been suspended.
    let _ = tcflow(&port, Action::OOn);
    registry.register(&mut mio::unix::SourceFd(&port.as_raw_fd()), token, mio::Interest::READABLE)?;
    Ok(Opened { port, is_as_asked })
}

/// Lets other programs open the port again. A pseudo-terminal would stay shut to them after it is closed.
#[cfg(unix)]
pub(super) fn release(port: &SerialPort) {
    let _ = rustix::termios::ioctl_tiocnxcl(port);
}

#[cfg(not(unix))]
pub(super) fn release(_: &SerialPort) {}

/// Drops what has not been sent or read.
#[cfg(unix)]
pub(super) fn discard(port: &SerialPort) {
    let _ = rustix::termios::tcflush(port, rustix::termios::QueueSelector::IOFlush);
}

#[cfg(not(unix))]
pub(super) fn open(_: &Path, _: u32, _: Character, _: &Registry, _: Token) -> io::Result<Opened> {
    Err(io::Error::other("serial ports are supported on Unix only"))
}

#[cfg(not(unix))]
pub(super) fn discard(_: &SerialPort) {}
