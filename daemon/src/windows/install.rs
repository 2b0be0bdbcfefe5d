//! Installing the service, and removing it.

use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use shared::gateway::Gateway;
use windows_service::service::{
    Service, ServiceAccess, ServiceAction, ServiceActionType, ServiceErrorControl, ServiceFailureActions,
    ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState, ServiceType,
};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};

use super::life::name;
use crate::report::event_log;
use crate::supervisor::service_manager::TIME_TO_CHANGE;

type Outcome = Result<(), Box<dyn Error>>;

fn manager() -> Result<ServiceManager, Box<dyn Error>> {
    let access = ServiceManagerAccess::CONNECT | ServiceManagerAccess::CREATE_SERVICE;
    ServiceManager::local_computer(None::<&str>, access).map_err(|_| "run this as an administrator".into())
}

pub(super) fn install<G: Gateway>(config: &Path) -> Outcome {
    let name = name::<G>();
    let program = std::env::current_exe()?;
    let config = std::path::absolute(config)?;
    let guarded = std::env::var("ProgramFiles").unwrap_or_default().to_lowercase();
    for path in [&program, &config]
        .into_iter()
        .filter(|path| !Path::new(&path.to_string_lossy().to_lowercase()).starts_with(&guarded))
    {
        let warning = "is not under Program Files; whoever can change its folder can act as the service";
        writeln!(std::io::stderr(), "warning: {} {warning}", path.display())?;
    }
    let details = ServiceInfo {
        name: name.clone().into(),
        display_name: format!("Modbus-S {}", G::NAME).into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: program,
        launch_arguments: vec!["--service".into(), "--config".into(), config.into()],
        dependencies: Vec::new(),
        account_name: None,
        account_password: None,
    };
    let manager = manager()?;
    event_log::register(&name)?;
    let service = manager.create_service(&details, ServiceAccess::ALL_ACCESS)?;
    service.set_description(G::ABOUT)?;
    // The last action is repeated for every further failure.
    service.update_failure_actions(ServiceFailureActions {
        reset_period: ServiceFailureResetPeriod::Never,
        reboot_msg: None,
        command: None,
        actions: Some(vec![ServiceAction {
            action_type: ServiceActionType::Restart,
            delay: Duration::from_secs(1),
        }]),
    })?;
    if service.set_failure_actions_on_non_crash_failures(true).is_err() {
        writeln!(std::io::stderr(), "warning: this system restarts the service only after a crash")?;
    }
    service.start::<&str>(&[])?;
    if settled_state(&service)? != ServiceState::Running {
        return Err("it is installed, but did not start; the Application log says why".into());
    }
    Ok(writeln!(
        std::io::stdout(),
        "Service {name} runs, and starts at boot. Its events are in the Application log."
    )?)
}

pub(super) fn remove<G: Gateway>() -> Outcome {
    let access = ServiceAccess::STOP | ServiceAccess::QUERY_STATUS | ServiceAccess::DELETE;
    let service = manager()?.open_service(name::<G>(), access)?;
    if settled_state(&service)? == ServiceState::Running {
        service.stop()?;
        await_state(&service, |state| state == ServiceState::Stopped)?;
    }
    service.delete()?;
    Ok(writeln!(std::io::stdout(), "Service {} is removed.", name::<G>())?)
}

fn settled_state(service: &Service) -> Result<ServiceState, Box<dyn Error>> {
    await_state(service, |state| matches!(state, ServiceState::Running | ServiceState::Stopped))
}

fn await_state(
    service: &Service,
    is_awaited: fn(ServiceState) -> bool,
) -> Result<ServiceState, Box<dyn Error>> {
    let limit = Instant::now() + TIME_TO_CHANGE;
    while Instant::now() < limit {
        let state = service.query_status()?.current_state;
        if is_awaited(state) {
            return Ok(state);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Err("it does not respond".into())
}
