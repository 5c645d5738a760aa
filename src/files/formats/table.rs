//! CSV and TSV tables of numbers.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::delimited::{laid_out, rows};
use super::number::{is_missing, parse};
use super::table_layout::{Header, Layout, Row, rows as split};

use crate::ground::progress::notice;

/// A column of a table, by its name or its number from 1. The empty name is no column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a column's name or number")]
pub(crate) enum Column {
    Number(usize),
    Name(String),
}

#[derive(Clone, Default)]
pub(crate) struct TableSettings {
    /// Empty for all.
    pub columns: Vec<Column>,
    pub label: Option<Column>,
    pub header: Header,
    /// These four are empty to detect them.
    pub decimal: String,
    pub delimiter: String,
    pub encoding: String,
    pub sheet: String,
    /// Whether every row is kept as data, a header too.
    pub is_verbatim: bool,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Table {
    /// Row by row.
    pub values: Vec<f32>,
    pub width: usize,
    /// Empty if there is no header.
    pub names: Vec<String>,
    /// Each row's label as it was written, if there is a label column.
    pub labels: Option<Vec<String>>,
    /// The decimal mark, if the numbers were text.
    pub decimal: Option<char>,
}

/// The index of the column that a config key names.
pub(crate) fn find_column(
    key: &str,
    column: &Column,
    width: usize,
    names: &[String],
) -> Result<usize> {
    match column {
        Column::Number(number) => {
            ensure!(
                (1..=width).contains(number),
                "{key}: there is no column {number}; they are numbered 1 to {width}"
            );
            Ok(number - 1)
        }
        Column::Name(name) => match (0..names.len())
            .filter(|&index| names[index] == *name)
            .collect::<Vec<_>>()[..]
        {
            [index] => Ok(index),
            [] if names.is_empty() => {
                bail!("{key}: the columns have no names, so choose `{name}` by its number")
            }
            [] => bail!("{key}: there is no column `{name}`; there are {}", names.join(", ")),
            _ => bail!("{key}: several columns are called `{name}`, so choose one by its number"),
        },
    }
}

/// The value columns and the label column that are asked for, from 0.
pub(crate) fn chosen_columns(
    data: &TableSettings,
    width: usize,
    names: &[String],
) -> Result<(Vec<usize>, Option<usize>)> {
    let find = |key: &str, column: &Column| find_column(key, column, width, names);
    let label = data.label.as_ref().map(|label| find("data.label", label)).transpose()?;
    let mut columns = data
        .columns
        .iter()
        .map(|column| find("data.columns", column))
        .collect::<Result<Vec<_>>>()?;
    ensure!(
        columns.iter().collect::<BTreeSet<_>>().len() == columns.len(),
        "data.columns names a column twice"
    );
    if columns.is_empty() {
        let unnamed_first = names.first().is_some_and(String::is_empty) && label != Some(0);
        if unnamed_first {
            notice(
                "note: the first column has no name, so it is left out as a row index (data.columns can choose it)",
            );
        }
        columns =
            (usize::from(unnamed_first)..width).filter(|&column| Some(column) != label).collect();
    }
    ensure!(!columns.is_empty(), "no column is left to train on");
    Ok((columns, label))
}

pub(crate) fn parse_table(text: &str, data: &TableSettings) -> Result<Table> {
    let (delimiter, all) = rows(text, data)?;
    let (layout, _, body) = laid_out(all, data)?;
    let (columns, label) = chosen_columns(data, layout.width, &layout.names)?;
    let decimal = data
        .decimal
        .chars()
        .next()
        .map_or_else(|| decimal_mark(text, delimiter, &layout, &columns), Ok)?;
    let (mut values, mut labels, mut last_line) = (Vec::new(), Vec::new(), None);
    for row in body {
        let (line, count) = (row.line, row.cells.len());
        ensure!(
            count <= layout.width,
            "line {line} has {count} cells, but the table has {} columns",
            layout.width
        );
        if let Some(last) =
            last_line.replace(line).filter(|last| layout.width == 1 && line > last + 1)
        {
            bail!("line {}, column 1: the value is missing", last + 1);
        }
        let present = |column: usize| {
            let cell = row.cells.get(column).map_or("", String::as_str);
            let missing = if Some(column) == label { cell.is_empty() } else { is_missing(cell) };
            ensure!(!missing, "{}: the value is missing", place(&layout, &row, column));
            Ok(cell)
        };
        for &column in &columns {
            let cell = present(column)?;
            let value =
                parse(cell, decimal).map(|value| value as f32).filter(|value| value.is_finite());
            values.push(value.with_context(|| {
                let hint = if layout.names.is_empty() && values.len() < columns.len() { ", and data.header = \"present\" declares a header" } else { "" };
                format!(
                    "{}: {cell:?} is not a number that fits f32, with `{decimal}` as the decimal mark. \
                     data.readout = \"fitted\" reads words and dates too, data.columns and data.label choose the columns{hint}",
                    place(&layout, &row, column)
                )
            })?);
        }
        labels.extend(label.map(present).transpose()?.map(str::to_owned));
    }
    let names = columns.iter().filter_map(|&column| layout.names.get(column).cloned()).collect();
    Ok(Table {
        values,
        width: columns.len(),
        names,
        labels: label.map(|_| labels),
        decimal: Some(decimal),
    })
}

fn place(layout: &Layout, row: &Row, column: usize) -> String {
    let name = layout.names.get(column).map_or(String::new(), |name| format!(" ({name})"));
    format!("line {}, column {}{name}", row.line, column + 1)
}

/// The mark that the first telling number shows. If none tells, as with 1,234, the delimiter may.
fn decimal_mark(text: &str, delimiter: u8, layout: &Layout, columns: &[usize]) -> Result<char> {
    let customary = if delimiter == b';' { ',' } else { '.' };
    let mut ambiguity = None;
    for row in split(text, delimiter).skip_while(|row| row.line < layout.first_line) {
        for (column, cell) in
            columns.iter().filter_map(|&column| Some((column, row.cells.get(column)?)))
        {
            match (parse(cell, '.'), parse(cell, ',')) {
                (Some(_), None) => return Ok('.'),
                (None, Some(_)) => return Ok(','),
                (Some(a), Some(b))
                    if a != b && !cell.contains(customary) && ambiguity.is_none() =>
                {
                    ambiguity = Some(format!(
                        "{}: {cell:?} could be {a} or {b}",
                        place(layout, &row, column)
                    ));
                }
                _ => {}
            }
        }
    }
    ambiguity
        .map_or(Ok(customary), |ambiguity| bail!("{ambiguity}. Set data.decimal to \".\" or \",\""))
}
