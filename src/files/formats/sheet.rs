//! A table as the text of its cells, whichever kind of file it comes from.

use std::path::Path;

use anyhow::{Result, ensure};

use super::number::{is_missing, is_number};
use super::table::TableSettings;
use super::table_layout::{Header, Layout, Row, delimiter_of, rows};
use super::{extension, parquet, text, workbook};

/// A table file as delimited text.
pub(crate) struct Source {
    pub text: String,
    /// Set if the format settles it.
    pub header: Option<Header>,
    pub notes: Vec<String>,
}

impl Source {
    pub fn read(path: &Path, encoding: &str, sheet: &str) -> Result<Self> {
        let kind = extension(path);
        if ["xlsx", "xlsm", "xlsb", "xls", "ods"].contains(&&*kind) {
            return workbook::read(path, sheet);
        }
        ensure!(sheet.is_empty(), "data.sheet is set, but this is no workbook");
        match &*kind {
            "parquet" | "pq" => parquet::read(path),
            _ => Ok(Self { text: text::read(path, encoding)?, header: None, notes: Vec::new() }),
        }
    }

    /// Each line ends in a tab, so that even one column shows its delimiter.
    pub(super) fn push_row(text: &mut String, cells: impl Iterator<Item = String>) {
        for cell in cells {
            match cell.is_empty() || cell.parse::<f64>().is_ok() {
                true => text.push_str(&cell),
                false => text.push_str(&format!("\"{}\"", cell.replace('"', "\"\""))),
            }
            text.push('\t');
        }
        text.push('\n');
    }

    pub fn settings(&self, asked: TableSettings) -> Result<TableSettings> {
        ensure!(
            self.header.is_none() || asked.header != Header::Absent,
            "data.header is \"absent\", but this kind of file names its columns"
        );
        Ok(TableSettings { header: self.header.unwrap_or(asked.header), ..asked })
    }

    /// Every row that is not empty, with its line, and no guess at a header.
    pub fn rows(&self) -> impl Iterator<Item = (u64, Vec<String>)> {
        rows(&self.text, delimiter_of(&self.text)).map(|row| (row.line, row.cells))
    }
}

/// One column's cells, end to end in one string.
#[derive(Clone, Default)]
pub(crate) struct Cells {
    text: String,
    ends: Vec<usize>,
}

impl Cells {
    pub fn push(&mut self, cell: &str) {
        self.text.push_str(cell);
        self.ends.push(self.text.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> + Clone {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.text[start..end])
    }
}

pub(crate) struct Sheet {
    /// Empty if there is no header.
    pub names: Vec<String>,
    pub columns: Vec<Cells>,
    /// The line of each row.
    pub lines: Vec<u64>,
    /// The decimal mark that is usual with this delimiter.
    pub customary_mark: char,
    pub notes: Vec<String>,
}

impl Sheet {
    pub fn parse(text: &str, settings: &TableSettings) -> Result<Self> {
        let layout = Layout::find(text, settings.header, &settings.decimal)?;
        let (width, numeric) = (layout.width, numeric_columns(&layout));
        let mut sheet = Self {
            names: layout.names.clone(),
            columns: vec![Cells::default(); width],
            lines: Vec::new(),
            customary_mark: if layout.delimiter == b';' { ',' } else { '.' },
            notes: Vec::new(),
        };
        // Rows that are remarks if nothing follows them, and data otherwise.
        let (mut held, mut short) = (Vec::new(), Vec::new());
        for row in layout.body() {
            let (line, count) = (row.line, row.cells.len());
            ensure!(
                count <= width,
                "line {line} has {count} cells, but the table has {width} columns"
            );
            let is_words = row.cells.iter().all(|cell| !is_number(cell));
            let has_word =
                |&column: &usize| row.cells.get(column).is_some_and(|cell| !is_missing(cell));
            let is_lone = width > 1 && count == 1 && is_words;
            if row.cells == layout.names {
                sheet.leave_out(&row, "a second header");
            } else if is_lone && row.written == 1 && row.cells[0].starts_with('#') {
                sheet.leave_out(&row, "a comment");
            } else if sheet.lines.is_empty()
                && is_words
                && !layout.names.is_empty()
                && is_units(&row, &numeric)
            {
                sheet.leave_out(&row, "a row of units");
            } else if is_total(&row)
                || is_lone && (width > 2 || row.written == 1 || numeric.iter().any(has_word))
            {
                held.push(row);
            } else {
                for row in held.drain(..).chain([row]) {
                    short.extend((row.written < width).then_some(row.line));
                    sheet.push(&row);
                }
            }
        }
        held.iter().for_each(|row| sheet.leave_out(row, "a total or a remark below the table"));
        ensure!(!sheet.lines.is_empty(), "the file has no rows of data");
        if let Some(line) = short.first() {
            ensure!(
                short.len() > 1 && layout.delimiter != b' ',
                "line {line} has fewer cells than the table's {width} columns; is it cut short?"
            );
            sheet.notes.push(format!(
                "warning: {} rows, the first on line {line}, have fewer cells than the table; their last cells count as missing",
                short.len()
            ));
        }
        Ok(sheet)
    }

    fn push(&mut self, row: &Row) {
        // In a single column, a blank line is a missing cell.
        if let ([column], Some(&last)) = (&mut self.columns[..], self.lines.last()) {
            for line in last + 1..row.line {
                column.push("");
                self.lines.push(line);
            }
        }
        for (index, column) in self.columns.iter_mut().enumerate() {
            column.push(row.cells.get(index).map_or("", String::as_str));
        }
        self.lines.push(row.line);
    }

    fn leave_out(&mut self, row: &Row, what: &str) {
        self.notes.push(format!("note: line {} is left out as {what}", row.line));
    }
}

/// Those that start with mostly numbers.
fn numeric_columns(layout: &Layout) -> Vec<usize> {
    let sample: Vec<Row> = layout.body().take(200).collect();
    let is_numeric = |&column: &usize| {
        let cells =
            sample.iter().filter_map(|row| row.cells.get(column)).filter(|cell| !is_missing(cell));
        2 * cells.clone().filter(|cell| is_number(cell)).count() > cells.count()
    };
    (0..layout.width).filter(is_numeric).collect()
}

/// Whether at least half of the numeric columns have a word in this row, or it is all dashes,
/// which stand for no unit.
fn is_units(row: &Row, numeric: &[usize]) -> bool {
    let cells = numeric.iter().filter_map(|&column| row.cells.get(column));
    let has_words = 2 * cells.filter(|cell| !is_missing(cell)).count() >= numeric.len();
    let is_dashes =
        row.cells.len() > 1 && row.cells.iter().all(|cell| ["", "-"].contains(&cell.as_str()));
    !numeric.is_empty() && (has_words || is_dashes)
}

fn is_total(row: &Row) -> bool {
    const WORDS: [&str; 8] =
        ["total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean"];
    let first = row
        .cells
        .iter()
        .find(|cell| !cell.is_empty())
        .map_or("", |cell| cell.trim_end_matches(':'));
    row.cells.len() > 1 && WORDS.iter().any(|word| first.eq_ignore_ascii_case(word))
}
