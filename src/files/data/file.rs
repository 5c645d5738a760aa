//! A user's own data: a table, an array, or a folder of pictures.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nalgebra::DMatrix;

use super::{DataSettings, Examples, images};
use crate::ground::{Classify, FailureKind, Remedy};
use crate::model::SampleLayout;

use crate::files::formats::npy::{self, Array};
use crate::files::formats::table::{Table, TableSettings, chosen_columns, parse_table};
use crate::files::formats::{extension, text};

pub(super) fn load(data: &DataSettings) -> Result<Examples> {
    let path = &data.path;
    ensure!(
        !path.as_os_str().is_empty(),
        FailureKind::Config
            .because("data.source is \"file\", but data.path names no file or folder")
            .remedy(Remedy::NameData)
    );
    if path.is_dir() {
        return images::load_folder(data);
    }
    let examples = match &*extension(path) {
        "npy" | "npz" => from_array(npy::read(path, &data.array)?, data),
        "xlsx" | "xls" | "ods" => Err(anyhow::anyhow!("save the sheet as CSV first")),
        _ => parse_table(&text::read(path, &data.encoding)?, &data.table()).map(from_table),
    };
    examples.with_context(|| path.display().to_string())
}

fn from_array(Array { shape, values }: Array, data: &DataSettings) -> Result<Examples> {
    let width = values.len() / shape[0];
    let ensure_finite = |columns: &[usize]| {
        let cells = (0..shape[0]).flat_map(|row| columns.iter().map(move |&column| (row, column)));
        match cells.into_iter().find(|(row, column)| !values[row * width + column].is_finite()) {
            Some((row, column)) => bail!(
                "row {}, column {}: the value is missing or does not fit f32",
                row + 1,
                column + 1
            ),
            None => Ok(()),
        }
    };
    match shape[..] {
        [_] | [_, _] => {
            let (columns, label) = chosen_columns(&data.table(), width, &[])?;
            ensure_finite(&columns.iter().copied().chain(label).collect::<Vec<_>>())?;
            let rows = || values.chunks_exact(width);
            Ok(from_table(Table {
                values: rows().flat_map(|row| columns.iter().map(|&column| row[column])).collect(),
                width: columns.len(),
                names: Vec::new(),
                labels: label.map(|label| rows().map(|row| row[label].to_string()).collect()),
            }))
        }
        [count, height, breadth] => {
            ensure!(
                values.iter().all(|x| (0.0..=255.0).contains(x)),
                "an array of images must lie in 0 to 1, or 0 to 255"
            );
            images::ensure_fits(count, data.side)?;
            let gain = if values.iter().all(|&x| x <= 1.0) { 255.0 } else { 1.0 };
            let pixels: Vec<u8> = values.iter().map(|x| (x * gain).round() as u8).collect();
            let resize = images::Resize::new([height, breadth], data);
            Ok(images::examples(
                pixels.chunks(width).flat_map(|image| resize.apply(image)).collect(),
                None,
                data.side,
            ))
        }
        _ => bail!("the array has shape {shape:?}; expected rows of values, or grey images"),
    }
}

fn from_table(table: Table) -> Examples {
    let mut classes: Vec<String> = table.labels.clone().unwrap_or_default();
    // By length first, so that 10 comes after 9.
    classes.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
    classes.dedup();
    let numbers: BTreeMap<&String, u32> = classes.iter().zip(0..).collect();
    let labels = table.labels.map(|labels| labels.iter().map(|label| numbers[label]).collect());
    let values = DMatrix::from_vec(table.width, table.values.len() / table.width, table.values);
    Examples {
        values,
        labels,
        layout: SampleLayout { image_side: None, columns: table.names, classes },
    }
}

/// Cases of `width` values, with NaN wherever the mask is 0. The mask has one row, or one per case.
pub(crate) fn read_given(values: &Path, mask: &Path, width: usize) -> Result<Vec<Vec<f32>>> {
    let read = || {
        let [given, known] = [values, mask].map(|path| {
            let rows = read_rows(path, width)?;
            let (found, path) = (rows.nrows(), path.display());
            ensure!(found == width, "{path} has {found} values a row, but the model has {width}");
            Ok(rows)
        });
        let (given, known, mask) = (given?, known?, mask.display());
        let (cases, rows) = (given.ncols(), known.ncols());
        ensure!(
            [1, cases].contains(&rows),
            "{mask} has {rows} rows; it needs 1, or the {cases} of the given values"
        );
        ensure!(
            known.iter().all(|&m| m == 0.0 || m == 1.0),
            "{mask} must hold only 1 (known) and 0 (free)"
        );
        let cell = |case: usize, column: usize| {
            let (value, is_known) = (given[(column, case)], known[(column, case % rows)] == 1.0);
            ensure!(
                !is_known || value.is_finite(),
                "{} has {value} in row {}, column {}, which {mask} calls known",
                values.display(),
                case + 1,
                column + 1
            );
            Ok(if is_known { value } else { f32::NAN })
        };
        (0..cases).map(|case| (0..width).map(|column| cell(case, column)).collect()).collect()
    };
    Result::classify(read(), FailureKind::Data)
}

/// The rows of a table, an array or one picture, unscaled, as the columns of a matrix. One
/// dimension is one row, and so is a square array with `width` values in all.
fn read_rows(path: &Path, width: usize) -> Result<DMatrix<f32>> {
    let (values, row) = match &*extension(path) {
        "npy" | "npz" => {
            let Array { shape, values } = npy::read(path, "")?;
            let row = if values.len() == width || shape.len() == 1 {
                values.len()
            } else {
                values.len() / shape[0]
            };
            (values, row)
        }
        "png" | "jpg" | "jpeg" => {
            let picture = images::read_picture(path)?;
            (picture.iter().map(|&level| f32::from(level) / 255.0).collect(), picture.len())
        }
        _ => {
            let table = parse_table(&text::read(path, "")?, &TableSettings::default())
                .with_context(|| path.display().to_string())?;
            let row = if table.values.len() == width { width } else { table.width };
            (table.values, row)
        }
    };
    Ok(DMatrix::from_vec(row, values.len() / row, values))
}

/// Pairs of oscillators, numbered from 0, from a table of two columns.
pub(crate) fn read_edges(path: &Path) -> Result<Vec<[u32; 2]>> {
    let read = |text: &str| {
        let table = parse_table(
            text,
            &TableSettings { decimal: ".".to_owned(), ..TableSettings::default() },
        )?;
        ensure!(table.width == 2, "an edge list has two columns, not {}", table.width);
        let edge = |(row, pair): (usize, &[f32])| {
            ensure!(
                pair.iter().all(|&end| end >= 0.0 && end.fract() == 0.0),
                "row {}: {pair:?} is no pair of oscillator numbers",
                row + 1
            );
            Ok([pair[0] as u32, pair[1] as u32])
        };
        table.values.chunks(2).enumerate().map(edge).collect::<Result<_>>()
    };
    read(&text::read(path, "")?).with_context(|| FailureKind::Data.because(path.display()))
}
