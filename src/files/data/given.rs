//! Known values and their mask, from files.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::pictures;
use crate::files::formats::extension;
use crate::files::formats::npy::{self, Array};
use crate::files::formats::number::{is_missing, is_number};
use crate::files::formats::sheet::Source;
use crate::files::formats::table::{TableSettings, parse_table};
use crate::ground::{Classify, FailureKind};
use crate::model::Setting;
use crate::model::table::{ColumnReadout, TableReadout};

type Rows = Vec<Vec<f64>>;

/// Cases with NaN wherever the mask is 0. The mask has one row, or one per case.
pub(crate) fn read_given(values: &Path, mask: &Path, setting: &Setting) -> Result<Rows> {
    let read = || {
        let width = setting.width();
        let with_label = setting.layout.table.as_ref().map_or(width, |table| table.columns.len());
        let [given, known] = [(values, true), (mask, false)].map(|(path, has_cells)| {
            let rows = read_rows(path, setting, has_cells)?;
            let (found, path) = (rows.first().map_or(0, Vec::len), path.display());
            ensure!(
                [width, with_label].contains(&found),
                "{path} has {found} values a row, but the model has {width}"
            );
            Ok(rows)
        });
        let (mut given, known, mask) = (given?, known?, mask.display());
        let (cases, rows) = (given.len(), known.len());
        ensure!(
            [1, cases].contains(&rows),
            "{mask} has {rows} rows; it needs 1, or the {cases} of the given values"
        );
        ensure!(
            given[0].len() == known[0].len(),
            "{mask} and the given values must both have the label column, or neither"
        );
        ensure!(
            known.iter().flatten().all(|&m| m == 0.0 || m == 1.0),
            "{mask} must hold only 1 (known) and 0 (free)"
        );
        for (case, row) in given.iter_mut().enumerate() {
            for (column, (value, &known)) in row.iter_mut().zip(&known[case % rows]).enumerate() {
                ensure!(
                    known == 0.0 || value.is_finite(),
                    "{} has {value} in row {}, column {}, which {mask} calls known: the cell is missing, or none that the model can make",
                    values.display(),
                    case + 1,
                    column + 1
                );
                *value = if known == 1.0 { *value } else { f64::NAN };
            }
        }
        Ok(given)
    };
    Result::classify(read(), FailureKind::Data)
}

/// The rows of a table, an array or one picture. One dimension is one row, and so is a square
/// array with one sample's values in all.
fn read_rows(path: &Path, setting: &Setting, has_cells: bool) -> Result<Rows> {
    let (width, shown) = (setting.width(), || path.display().to_string());
    let (values, row) = match &*extension(path) {
        "npy" | "npz" => {
            let array = npy::read(path, "")?;
            let Array { shape, values, .. } = &array;
            let is_colour = setting.layout.image.is_some_and(|frame| frame.channels == 3);
            ensure!(
                !is_colour || shape.len() < 3 || shape.last() == Some(&3),
                "{} has shape {shape:?}, but the three channels must come last",
                shown()
            );
            let is_one = values.len() == width || shape.len() == 1;
            let row = if is_one { values.len() } else { values.len() / shape[0] };
            (values.iter().map(|&value| array.as_written(value)).collect(), row)
        }
        kind if pictures::EXTENSIONS.contains(&kind) => {
            let values = pictures::read_one(path, setting.layout.image).with_context(shown)?;
            return Ok(vec![values.into_iter().map(f64::from).collect()]);
        }
        _ => {
            let source = Source::read(path, "", "")?;
            if let Some(table) = setting.layout.table.as_ref().filter(|_| has_cells)
                && let Some(rows) = read_cells(&source, table).with_context(shown)?
            {
                return Ok(rows);
            }
            let table = parse_table(&source.text, &source.settings(TableSettings::default())?)
                .with_context(shown)?;
            let row = if table.values.len() == width { width } else { table.width };
            let array = Array { shape: Vec::new(), values: Vec::new(), is_single: true };
            (
                table
                    .values
                    .iter()
                    .map(|&value| array.as_written(value.into()))
                    .collect::<Vec<f64>>(),
                row,
            )
        }
    };
    Ok(values.chunks(row).map(<[f64]>::to_vec).collect())
}

/// Cells in the spelling of the model's table, with NaN for any that it cannot read. `None` if the
/// file has another shape than the table.
fn read_cells(source: &Source, table: &TableReadout) -> Result<Option<Rows>> {
    let mut rows: Vec<Vec<String>> = source.rows().map(|(_, cells)| cells).collect();
    let width = rows.iter().map(Vec::len).max().unwrap_or(0);
    let has_label = width == table.columns.len();
    let columns: Vec<&ColumnReadout> =
        table.columns.iter().filter(|column| has_label || !column.field.is_label).collect();
    if width > columns.len()
        || width < columns.len() && rows.iter().flatten().all(|cell| is_number(cell))
    {
        return Ok(None);
    }
    let is_word = |(cell, column): (&String, &&ColumnReadout)| {
        !is_missing(cell) && column.parse(cell).is_none()
    };
    if rows.first().is_some_and(|first| first.iter().zip(&columns).all(is_word)) {
        for (index, name) in rows.remove(0).iter().enumerate() {
            let expected = &columns[index].field.name;
            if name != expected && table.columns.iter().any(|column| column.field.name == *name) {
                bail!("column {} is `{name}`, but the model has `{expected}` there", index + 1);
            }
        }
    }
    let of_row = |row: &Vec<String>| {
        let cell = |(index, column): (usize, &&ColumnReadout)| {
            column.parse(row.get(index).map_or("", String::as_str))
        };
        columns.iter().enumerate().map(|entry| cell(entry).unwrap_or(f64::NAN)).collect()
    };
    Ok(Some(rows.iter().map(of_row).collect()))
}
