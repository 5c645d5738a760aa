//! One sheet of an Excel or OpenDocument workbook.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use calamine::{Data, Reader};
use chrono::NaiveTime;

use super::sheet::Source;

pub(super) fn read(path: &Path, wanted: &str) -> Result<Source> {
    let bytes = super::read(path, 50.0)?;
    let mut book = calamine::open_workbook_auto_from_rs(std::io::Cursor::new(&bytes[..]))
        .context("this is not a whole workbook; it is cut short, locked or of another kind")?;
    let (names, mut sheets) = (book.sheet_names(), Vec::new());
    ensure!(
        wanted.is_empty() || names.iter().any(|name| name == wanted),
        "data.sheet: there is no sheet `{wanted}`; there are {}",
        names.join(", ")
    );
    for name in names.iter().filter(|name| wanted.is_empty() || *name == wanted) {
        let cells = book.worksheet_range(name).with_context(|| format!("the sheet `{name}`"))?;
        sheets.extend((!cells.is_empty()).then_some((name.as_str(), cells)));
    }
    let ((name, cells), others) = sheets.split_first().context("the sheet is empty")?;
    let others: Vec<&str> = others.iter().map(|(name, _)| *name).collect();
    let note = (!others.is_empty()).then(|| {
        format!(
            "note: reading the sheet `{name}`, and leaving out {} (data.sheet chooses)",
            others.join(", ")
        )
    });

    let has_times = |column: usize| {
        let mut dates = cells
            .rows()
            .filter_map(|row| calamine::DataType::get_datetime(&row[column])?.as_datetime());
        dates.any(|date| date.time() != NaiveTime::MIN)
    };
    let has_times: Vec<bool> = (0..cells.width()).map(has_times).collect();
    // So that a message's line is the sheet's row.
    let mut text = "\n".repeat(cells.start().map_or(0, |(row, _)| row as usize));
    for row in cells.rows() {
        Source::push_row(
            &mut text,
            row.iter().zip(&has_times).map(|(cell, &timed)| spelled(cell, timed)),
        );
    }
    Ok(Source { text, header: None, notes: note.into_iter().collect() })
}

fn spelled(cell: &Data, has_time: bool) -> String {
    let Data::DateTime(date) = cell else { return cell.to_string() };
    let pattern = match date.as_f64() {
        0.0..1.0 => "%H:%M:%S",
        // A day or more is no time of day, so it goes in hours.
        days if date.is_duration() => return format!("{} h", 24.0 * days),
        _ if has_time => "%Y-%m-%d %H:%M:%S%.f",
        _ => "%Y-%m-%d",
    };
    date.as_datetime().map_or_else(|| cell.to_string(), |date| date.format(pattern).to_string())
}
