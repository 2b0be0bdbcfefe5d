//! Other systems have no channel.

use std::io;

pub(super) fn listen(_: &str, _: impl Fn(tokio::net::TcpStream)) -> io::Result<()> {
    Ok(())
}

pub(super) async fn connect(_: &str, _: &std::path::Path) -> io::Result<Vec<tokio::net::TcpStream>> {
    Err(io::Error::other("on this system, send the gateway SIGHUP"))
}
