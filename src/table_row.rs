//! Cells for the tables that commands print and reports hold.

/// A row of a table from anything that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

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
