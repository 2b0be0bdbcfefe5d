//! `modbus-s points import`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::bail;
use files::{FileError, Name, Source, printable};
use import::{
    Choices, ColumnChoice, Factor, Failure, Imported, Limits, Table, TypeChoice, WordOrder, Workbook,
};
use policy::Map;

use crate::site::{self, Location};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 2 if the sheet leaves something open. The message then names every flag that it needs."
)]
pub(crate) struct Arguments {
    /// A vendor's register list, an export of Kepware or CLICK, or a tag table of TIA Portal
    file: PathBuf,
    /// The device that it describes
    #[arg(long)]
    device: Name,
    /// Where the map goes; `-` prints it, and touches no site [default: DEVICE.csv beside the policy]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The sheet of a workbook [default: the only one with a register table]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The unit that the points lie in [default: every unit of the device]
    #[arg(long, value_name = "N")]
    unit_id: Option<u8>,
    /// The number that the sheet gives to the first address
    #[arg(long, value_name = "0|1", value_parser = clap::value_parser!(u8).range(0..=1))]
    base: Option<u8>,
    /// The table of the rows that name none
    #[arg(long, value_name = "holding|input|coil|discrete")]
    table: Option<Table>,
    /// Which register of a pair holds the upper half
    #[arg(long, value_name = "high-first|low-first")]
    word_order: Option<WordOrder>,
    /// What the sheet's factor does to a raw value
    #[arg(long, value_name = "multiplies|divides")]
    factor: Option<Factor>,
    /// What the sheet's limits are stated in
    #[arg(long, value_name = "raw|scaled|ignore")]
    limits: Option<Limits>,
    /// A column with an unusual title, such as name=Kennung; may be repeated
    #[arg(long, value_name = "OURS=THEIRS")]
    column: Vec<ColumnChoice>,
    /// An unusual type word, such as 2=i16*0.1; may be repeated
    #[arg(long = "type", value_name = "THEIRS=TYPE[*SCALE]")]
    types: Vec<TypeChoice>,
    #[command(flatten)]
    location: Location,
}

pub(crate) fn run(arguments: &Arguments) -> crate::Verdict {
    let Arguments { file, device, out, location, .. } = arguments;
    let Imported { map, points, bounded, skipped, notes } = convert(arguments)?;
    let mut errors = std::io::stderr();
    for note in notes {
        writeln!(errors, "note: {}", printable(&note))?;
    }
    let summary = format!("{points} point(s), {bounded} with bounds; {skipped} row(s) skipped");
    if out.as_deref() != Some(Path::new("-")) {
        return site::maps::put_in_force(
            location,
            device,
            site::maps::NewMap { text: map, out: out.as_deref(), sheet: file },
            &summary,
        );
    }
    for warning in Map::parse(device, Source::new(Path::new("the map"), &map))?.warnings() {
        crate::warn(warning);
    }
    std::io::stdout().write_all(map.as_bytes())?;
    writeln!(errors, "{summary}")?;
    Ok(true)
}

fn convert(arguments: &Arguments) -> anyhow::Result<Imported> {
    let Arguments { file, unit_id, base, table, word_order, factor, limits, .. } = arguments;
    let choices = Choices {
        sheet: arguments.sheet.clone(),
        unit_id: *unit_id,
        base: *base,
        table: *table,
        word_order: *word_order,
        factor: *factor,
        limits: *limits,
        columns: arguments.column.clone(),
        types: arguments.types.clone(),
    };
    match import::import(&Workbook::read(file)?, &choices) {
        Ok(imported) => Ok(imported),
        Err(Failure::Unusable(cause)) => Err(FileError::new(file, cause).into()),
        Err(Failure::MustBeTold(lines)) => {
            for line in lines {
                writeln!(std::io::stderr(), "{}", printable(&line))?;
            }
            bail!(
                "{} does not say, and a wrong guess would move a limit; run this again with your answers",
                file.display()
            )
        }
    }
}
