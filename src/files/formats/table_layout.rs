//! Finding a table in a text file: its delimiter, its header and where the data starts.

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::number::{is_missing, is_number};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Header {
    #[default]
    Auto,
    Present,
    Absent,
}

/// How many rows the layout is judged by.
const SAMPLE: usize = 500;

/// A row that is not empty, with its cells trimmed and without empty cells at its end.
pub(super) struct Row {
    pub line: u64,
    pub cells: Vec<String>,
    /// How many cells it has with the empty ones.
    pub written: usize,
}

pub(super) struct Layout<'a> {
    text: &'a str,
    pub delimiter: u8,
    pub width: usize,
    /// Empty if there is no header.
    pub names: Vec<String>,
    /// The line of the first row of data.
    first_line: u64,
}

/// The csv crate leaves the quotes on a cell that a space precedes.
fn unquoted(cell: &str) -> &str {
    let cell = cell.trim();
    let inner = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}

pub(super) fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter).has_headers(false).flexible(true);
    // Reading from a string with no fixed width cannot fail.
    reader.from_reader(text.as_bytes()).into_records().flatten().filter_map(move |record| {
        // A record's position lies before the blank lines that precede it.
        let place = record.position()?;
        let blank = text.as_bytes()[place.byte() as usize..]
            .iter()
            .take_while(|&&byte| byte == b'\n')
            .count();
        let mut cells: Vec<String> = record.iter().map(|cell| unquoted(cell).to_owned()).collect();
        cells.retain(|cell| delimiter != b' ' || !cell.is_empty());
        let written = cells.len();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        Some(Row { line: place.line() + blank as u64, cells, written })
    })
}

/// The commonest number of cells; of two as common, the larger.
fn usual_width(rows: &[Row]) -> usize {
    let mut widths: Vec<usize> = rows.iter().map(|row| row.cells.len()).collect();
    widths.sort_unstable();
    widths.chunk_by(|a, b| a == b).max_by_key(|same| same.len()).map_or(0, |same| same[0])
}

pub(super) fn delimiter_of(text: &str) -> u8 {
    // Commas come after the others because they may be decimal marks.
    let splits = |&delimiter: &u8| {
        let sample: Vec<Row> = rows(text, delimiter).take(SAMPLE).collect();
        // A space also groups digits, as in 1 234.
        let groups_digits =
            delimiter == b' ' && sample.iter().skip(1).all(|row| is_number(&row.cells.join(" ")));
        usual_width(&sample) > 1 && !groups_digits
    };
    // If all that follows the first column is empty, the delimiter shows only at the ends of lines.
    let ends_lines = |&delimiter: &u8| {
        text.lines().take(SAMPLE).any(|line| line.ends_with(char::from(delimiter)))
    };
    let candidates = b"\t;,| ".iter().copied();
    candidates.clone().find(splits).or_else(|| candidates.take(3).find(ends_lines)).unwrap_or(b';')
}

impl<'a> Layout<'a> {
    pub fn find(text: &'a str, header: Header, decimal: &str) -> Result<Self> {
        let declared =
            text.strip_prefix("sep=").and_then(|rest| rest.bytes().next()).filter(u8::is_ascii);
        let delimiter = declared.unwrap_or_else(|| delimiter_of(text));
        Self::with_delimiter(text, delimiter, header, decimal)
    }

    fn with_delimiter(text: &'a str, delimiter: u8, header: Header, decimal: &str) -> Result<Self> {
        let declared = usize::from(text.starts_with("sep="));
        let sample: Vec<Row> = rows(text, delimiter).skip(declared).take(SAMPLE).collect();
        ensure!(!sample.is_empty(), "the file has no rows");
        let width = usual_width(&sample);
        let holds_numbers = |column: &usize| {
            let cells = sample.iter().filter_map(|row| row.cells.get(*column));
            2 * cells.clone().filter(|cell| is_number(cell)).count() >= cells.count()
        };
        let numeric: Vec<usize> = (0..width).filter(holds_numbers).collect();
        if numeric.is_empty() {
            return Self::of_words(text, delimiter, header, &sample);
        }
        let numbers = |row: &Row| {
            numeric
                .iter()
                .filter(|&&c| row.cells.get(c).is_some_and(|cell| is_number(cell)))
                .count()
        };
        let is_text =
            |row: &Row| numbers(row) == 0 && !row.cells.iter().all(|cell| is_missing(cell));
        let complete =
            sample.iter().position(|row| row.cells.len() >= width && numbers(row) == numeric.len());
        let above = &sample[..complete.unwrap_or(1)];

        let spans = |row: &Row| row.cells.len() >= width;
        let named = match header {
            Header::Absent => None,
            Header::Present => sample.iter().position(spans),
            // With one column a title spans the table too, so the header is the last such row.
            Header::Auto if width == 1 => above.iter().rposition(is_text),
            Header::Auto => above.iter().position(|row| spans(row) && is_text(row)),
        };
        let first = named.map_or_else(
            || above.iter().take_while(|row| !spans(row) && is_text(row)).count(),
            |row| row + 1,
        );
        let body = &sample[first..];
        ensure!(!body.is_empty(), "the file has no rows of numbers");

        let whole = |cell: &String| cell.parse::<i64>().is_ok();
        if let (None, Header::Auto, Some(title)) = (named, header, sample[..first].last()) {
            let (line, count) = (title.line, title.cells.len());
            ensure!(
                count == 1 || title.cells[0].starts_with('#') || delimiter == b' ',
                "line {line} has {count} names for {width} columns. If it is no header, set data.header = \"absent\""
            );
            if delimiter == b','
                && width == 2
                && body.iter().all(|row| row.cells.iter().all(whole))
                && decimal != "."
            {
                ensure!(
                    decimal == ",",
                    "line {}: this could be two columns, or one with decimal commas. Set data.decimal to \".\" or \",\"",
                    body[0].line
                );
                return Self::with_delimiter(text, b';', header, decimal);
            }
        }
        let counts_up = width > 1
            && body[0].cells.iter().enumerate().all(|(index, cell)| *cell == index.to_string());
        if header == Header::Auto
            && named.is_none()
            && counts_up
            && !body.iter().flat_map(|row| &row.cells).all(whole)
        {
            bail!(
                "line {}: 0, 1, … could be a header or data. Set data.header to \"present\" or \"absent\"",
                body[0].line
            );
        }
        let names = named.map_or(Vec::new(), |row| sample[row].cells.clone());
        Ok(Self { text, delimiter, width: width.max(names.len()), names, first_line: body[0].line })
    }

    /// Without numbers, a header shows only by not coming again in its columns.
    fn of_words(text: &'a str, delimiter: u8, header: Header, sample: &[Row]) -> Result<Self> {
        if delimiter == b' ' {
            return Self::with_delimiter(text, b';', header, "");
        }
        let width = usual_width(sample);
        let top = sample.iter().position(|row| row.cells.len() >= width).unwrap_or(0);
        let (first, rest) = (&sample[top], &sample[top + 1..]);
        let recurs =
            |column: usize| rest.iter().any(|row| row.cells.get(column) == first.cells.get(column));
        let starts_with_digit =
            |cell: &String| cell.starts_with(|letter: char| letter.is_ascii_digit());
        let is_named = match header {
            Header::Auto => !(0..width).all(recurs) && !first.cells.iter().any(starts_with_digit),
            _ => header == Header::Present,
        };
        let names = if is_named { first.cells.clone() } else { Vec::new() };
        let Some(start) = (if is_named { rest.first() } else { Some(first) }) else {
            bail!("the file has no rows of numbers, nor of anything else below its header");
        };
        Ok(Self { text, delimiter, width: width.max(names.len()), names, first_line: start.line })
    }

    pub fn body(&self) -> impl Iterator<Item = Row> {
        rows(self.text, self.delimiter).skip_while(|row| row.line < self.first_line)
    }
}
