//! The daemon on the HMI side.

fn main() -> std::process::ExitCode {
    daemon::main::<client_gw::ClientGateway>()
}
