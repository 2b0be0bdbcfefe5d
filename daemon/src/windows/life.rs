//! Runs a gateway under the service manager, and takes that manager's controls.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use shared::gateway::Gateway;
use windows_service::service::{ServiceControl, ServiceExitCode, ServiceState};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult};
use windows_service::service_dispatcher;

use crate::report::event_log;
use crate::signals::{Signal, TAKE_CONTROL};
use crate::supervisor::service_manager::{self, report};

static CONFIG: OnceLock<PathBuf> = OnceLock::new();

/// Returns the service's name, which is that of the systemd unit. It is the source in the Event Log too.
pub(super) fn name<G: Gateway>() -> String {
    format!("modbus-s-{}", G::NAME.trim_end_matches("-gw"))
}

pub(super) fn run<G: Gateway>(config: &Path) -> windows_service::Result<()> {
    CONFIG.get_or_init(|| config.to_owned());
    service_dispatcher::start(name::<G>(), main::<G>)
}

extern "system" fn main<G: Gateway>(_: u32, _: *mut *mut u16) {
    event_log::use_source(name::<G>());
    let Some(config) = CONFIG.get() else { return };
    let Ok(manager) = service_control_handler::register(name::<G>(), obey) else { return };
    service_manager::attach(manager);
    report(ServiceState::StartPending, ServiceExitCode::NO_ERROR);
    let result =
        crate::service::run::<G>(config).inspect_err(|error| event_log::log_failure(&error.to_string()));
    // Only a failure is restarted, and each start would spend another try of a rejected PIN.
    let has_failed = result.is_err() && !keys::has_rejected_pin();
    report(
        ServiceState::Stopped,
        if has_failed { ServiceExitCode::ServiceSpecific(1) } else { ServiceExitCode::NO_ERROR },
    );
}

fn obey(control: ServiceControl) -> ServiceControlHandlerResult {
    match (control, TAKE_CONTROL.get()) {
        (ServiceControl::Stop | ServiceControl::Shutdown, Some(take)) => take(Signal::Stop),
        (ServiceControl::ParamChange, Some(take)) => take(Signal::Hangup),
        (ServiceControl::Interrogate, _) => {}
        _ => return ServiceControlHandlerResult::NotImplemented,
    }
    ServiceControlHandlerResult::NoError
}
