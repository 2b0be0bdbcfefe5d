//! The channel on Windows: a named pipe. By default only its maker and administrators may write to one.

use std::io::{self, ErrorKind};
use std::os::windows::io::AsRawHandle;
use std::path::Path;

use tokio::net::windows::named_pipe::{ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions};
use tokio::time::sleep;
use windows_permissions::constants::{SeObjectType, SecurityInformation};
use windows_permissions::utilities::current_process_sid;
use windows_permissions::wrappers::GetSecurityInfo;

use super::ACCEPT_SPACING;

const ERROR_PIPE_BUSY: i32 = 231;
/// The system and the administrators.
const PRIVILEGED: [&str; 2] = ["S-1-5-18", "S-1-5-32-544"];

/// Returns the two paths that a name may have. Only privileged users can take the first, so nobody can take a
/// service's name before it.
fn paths(name: &str) -> [String; 2] {
    [format!(r"\\.\pipe\ProtectedPrefix\Administrators\{name}"), format!(r"\\.\pipe\{name}")]
}

/// Opens the channel under a name, and hands each visitor to `serve`.
pub(super) fn listen(name: &str, serve: impl Fn(NamedPipeServer) + Send + 'static) -> io::Result<()> {
    let create =
        |path: String| ServerOptions::new().first_pipe_instance(true).create(&path).map(|pipe| (pipe, path));
    let [protected, plain] = paths(name);
    let (mut pipe, path) = create(protected).or_else(|_| create(plain))?;
    tokio::spawn(async move {
        loop {
            // Anyone may connect for reading. Such a visitor cannot ask, and is soon dropped.
            drop(pipe.connect().await);
            if let Ok(next) = ServerOptions::new().create(&path) {
                serve(std::mem::replace(&mut pipe, next));
            }
            sleep(ACCEPT_SPACING).await;
        }
    });
    Ok(())
}

pub(super) async fn connect(name: &str, _: &Path) -> io::Result<Vec<NamedPipeClient>> {
    for path in paths(name) {
        if let Some(pipe) = open(&path).await? {
            let owner = owner_of(&pipe)?;
            if PRIVILEGED.contains(&&*owner)
                || owner == current_process_sid()?.to_string()
                || default_owner().is_ok_and(|own| own == owner)
            {
                return Ok(vec![pipe]);
            }
            return Err(io::Error::other(format!(
                "what answers is another user's ({owner}); ask as that user"
            )));
        }
    }
    Ok(Vec::new())
}

fn owner_of(pipe: &impl AsRawHandle) -> io::Result<String> {
    let descriptor = GetSecurityInfo(pipe, SeObjectType::SE_KERNEL_OBJECT, SecurityInformation::Owner)?;
    Ok(descriptor.owner().map(ToString::to_string).unwrap_or_default())
}

/// Returns who would own the pipe of a gateway that this user had started. Under Wine a pipe has no owner.
fn default_owner() -> io::Result<String> {
    let path = format!(r"\\.\pipe\modbus-s-owner-{}", std::process::id());
    owner_of(&ServerOptions::new().first_pipe_instance(true).create(path)?)
}

async fn open(path: &str) -> io::Result<Option<NamedPipeClient>> {
    loop {
        match ClientOptions::new().open(path) {
            Err(error) if error.raw_os_error() == Some(ERROR_PIPE_BUSY) => sleep(ACCEPT_SPACING).await,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(io::Error::other("only administrators and the gateway's own user may ask it"));
            }
            opened => return opened.map(Some),
        }
    }
}
