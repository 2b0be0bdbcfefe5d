//! Tells the service manager of Windows the state of the service.

use std::sync::OnceLock;
use std::time::Duration;

use windows_service::service::{
    ServiceControlAccept, ServiceExitCode, ServiceState, ServiceStatus, ServiceType,
};
use windows_service::service_control_handler::ServiceStatusHandle;

/// A start or a stop may take this long, which is more than a token may take to open, or the gateway to stop.
pub(crate) const TIME_TO_CHANGE: Duration = Duration::from_secs(40);

static MANAGER: OnceLock<ServiceStatusHandle> = OnceLock::new();

/// Notes that this process is a service, and how its manager is reached.
pub(crate) fn attach(manager: ServiceStatusHandle) {
    MANAGER.get_or_init(|| manager);
}

pub(crate) fn is_service() -> bool {
    MANAGER.get().is_some()
}

pub(super) fn report_running() {
    report(ServiceState::Running, ServiceExitCode::NO_ERROR);
}

pub(super) fn report_stopping() {
    report(ServiceState::StopPending, ServiceExitCode::NO_ERROR);
}

pub(crate) fn report(current_state: ServiceState, exit_code: ServiceExitCode) {
    let Some(manager) = MANAGER.get() else { return };
    let is_pending = matches!(current_state, ServiceState::StartPending | ServiceState::StopPending);
    let controls_accepted = match current_state {
        ServiceState::Running => {
            ServiceControlAccept::STOP | ServiceControlAccept::SHUTDOWN | ServiceControlAccept::PARAM_CHANGE
        }
        _ => ServiceControlAccept::empty(),
    };
    drop(manager.set_service_status(ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state,
        controls_accepted,
        exit_code,
        checkpoint: is_pending.into(),
        wait_hint: if is_pending { TIME_TO_CHANGE } else { Duration::ZERO },
        process_id: None,
    }));
}
