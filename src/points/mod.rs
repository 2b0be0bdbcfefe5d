//! `modbus-s points`: named points, from a vendor's sheet and from the live device.

mod import;
mod read;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a device's map from a CSV, TSV or XLSX table, and put it in force
    Import(Box<import::Arguments>),
    /// Show live values with their units, to check a map against its device
    Read(read::Arguments),
}

pub(crate) fn run(command: &Command) -> crate::Verdict {
    match command {
        Command::Import(arguments) => import::run(arguments),
        Command::Read(arguments) => read::run(arguments),
    }
}
