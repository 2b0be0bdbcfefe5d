//! The daemon on the PLC side.

fn main() -> std::process::ExitCode {
    daemon::main::<server_gw::ServerGateway>()
}
