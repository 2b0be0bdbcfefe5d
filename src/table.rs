//! Text in columns.

/// Sets rows in columns. The first row is the heading. Columns that hold only numbers are set flush right.
pub(crate) fn render(rows: &[Vec<String>]) -> String {
    let columns = rows.first().map_or(0, Vec::len);
    let cells = |column: usize| rows.iter().filter_map(move |row| row.get(column));
    let is_number =
        |cell: &String| cell.chars().all(|character| character.is_ascii_digit() || ".-+".contains(character));
    let layout: Vec<(usize, bool)> = (0..columns)
        .map(|column| {
            (
                cells(column).map(|cell| cell.chars().count()).max().unwrap_or(0),
                cells(column).skip(1).all(is_number),
            )
        })
        .collect();
    let line = |row: &Vec<String>| {
        let pad = |(cell, &(width, right)): (&String, _)| {
            if right { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
        };
        row.iter().zip(&layout).map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Makes a row from anything that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$(files::printable(&$cell.to_string())),*] };
}
pub(crate) use row;
