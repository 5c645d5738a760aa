//! Cells for the tables that commands print and reports hold.

/// A row of a table from anything that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

/// A header and the rows, from rows whose every cell comes with the title of its column.
pub(crate) fn titled<const N: usize>(
    rows: impl IntoIterator<Item = [(&'static str, String); N]>,
) -> Vec<Vec<String>> {
    let mut rows = rows.into_iter().peekable();
    let header = rows.peek().map(|row| row.iter().map(|(title, _)| title.to_string()).collect());
    header.into_iter().chain(rows.map(|row| row.map(|(_, cell)| cell).to_vec())).collect()
}

/// Four significant digits, in the notation that is easier to read.
pub(crate) fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        size @ 1e-3..1e6 => {
            format!("{value:.*}", (3 - size.log10().floor() as i32).clamp(0, 4) as usize)
        }
        _ => format!("{value:.3e}"),
    }
}

/// Rows of cells in aligned columns, with no line end after the last.
pub(crate) fn aligned(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let printable = |cell: String| cell.replace(char::is_control, " ");
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.into_iter().map(printable).collect()).collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect();
        cells.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
