//! The Application log, where a service's events go in place of standard error.

use std::io;
use std::sync::OnceLock;

use shared::event::{Event, Kind};
use winsafe::{HEVENTLOG, HKEY, RegistryValue, co};

/// This part of Windows has, for the ids 1 to 1000, a message that is only the event's own text.
const MESSAGES: &str = r"%SystemRoot%\System32\EventCreate.exe";

static SOURCE: OnceLock<String> = OnceLock::new();

/// Makes a source known to the Application log.
pub(crate) fn register(source: &str) -> winsafe::SysResult<()> {
    let key = format!(r"SYSTEM\CurrentControlSet\Services\EventLog\Application\{source}");
    let set = |name, value| HKEY::LOCAL_MACHINE.RegSetKeyValue(Some(&key), Some(name), value);
    set("EventMessageFile", RegistryValue::ExpandSz(MESSAGES.to_owned()))?;
    set("TypesSupported", RegistryValue::Dword(7))
}

/// Sends later events to the Application log, under this source.
pub(crate) fn use_source(source: String) {
    SOURCE.get_or_init(|| source);
}

/// Writes an event to the Application log. Returns `None` unless this is a service.
pub(crate) fn log_event(event: &Event) -> Option<io::Result<()>> {
    let (kind, id) = match event.event {
        Kind::Alert => (co::EVENTLOG::WARNING_TYPE, 3),
        Kind::ReloadFailed => (co::EVENTLOG::ERROR_TYPE, 4),
        kind if kind.is_trouble() => (co::EVENTLOG::WARNING_TYPE, 2),
        _ => (co::EVENTLOG::INFORMATION_TYPE, 1),
    };
    write(kind, id, &event.to_string())
}

pub(crate) fn log_failure(cause: &str) {
    drop(write(co::EVENTLOG::ERROR_TYPE, 4, cause));
}

fn write(kind: co::EVENTLOG, id: u32, text: &str) -> Option<io::Result<()>> {
    // The viewer would expand `%1` and the like, and the log takes no text beyond 31,839 characters.
    let text: String = text.replace('%', "% ").chars().take(8000).collect();
    let log = HEVENTLOG::RegisterEventSource(None, SOURCE.get()?);
    Some(log.and_then(|log| log.ReportEvent(kind, 0, id, None, &[text], &[])).map_err(io::Error::other))
}
