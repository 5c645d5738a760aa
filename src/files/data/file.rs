//! A user's own data: a table, an array, or a folder of pictures.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nalgebra::DMatrix;

use super::{DataSettings, Examples, pictures, tables};
use crate::files::formats::npy::{self, Array};
use crate::files::formats::sheet::{Sheet, Source};
use crate::files::formats::table::{Table, TableSettings, chosen_columns, parse_table};
use crate::files::formats::{extension, text};
use crate::ground::{FailureKind, Remedy};
use crate::model::SampleLayout;

pub(super) fn load(data: &DataSettings) -> Result<Examples> {
    let path = &data.path;
    ensure!(
        !path.as_os_str().is_empty(),
        FailureKind::Config
            .because("data.source is \"file\", but data.path names no file or folder")
            .remedy(Remedy::NameData)
    );
    if path.is_dir() {
        return pictures::load_folder(data);
    }
    let examples = match &*extension(path) {
        "npy" | "npz" => from_array(&npy::read(path, &data.array)?, data),
        _ => Source::read(path, &data.encoding, &data.sheet)
            .and_then(|source| from_text(source, data)),
    };
    let is_named = |error: &anyhow::Error| error.to_string().contains(&*path.to_string_lossy());
    examples.map_err(|error| {
        if is_named(&error) { error } else { error.context(path.display().to_string()) }
    })
}

/// Rows of text that come from a file or from a program.
pub(crate) fn from_text(source: Source, data: &DataSettings) -> Result<Examples> {
    let settings = source.settings(data.table())?;
    let mut examples = match data.is_fitted() {
        true => tables::from_sheet(Sheet::parse(&source.text, &settings)?, data)?,
        false => from_table(parse_table(&source.text, &settings)?),
    };
    examples.notes.splice(..0, source.notes);
    Ok(examples)
}

pub(crate) fn from_array(array: &Array, data: &DataSettings) -> Result<Examples> {
    let Array { shape, values, .. } = array;
    if shape.len() > 2 {
        return pictures::from_array(array, data);
    }
    if data.is_fitted() {
        return tables::from_array(array, data);
    }
    let width = values.len() / shape[0];
    let rows = || values.chunks_exact(width);
    let (columns, label) = chosen_columns(&data.table(), width, &[])?;
    for (index, row) in rows().enumerate() {
        if let Some(column) =
            columns.iter().chain(&label).find(|&&column| !(row[column] as f32).is_finite())
        {
            bail!(
                "row {}, column {}: the value is missing or does not fit f32",
                index + 1,
                column + 1
            );
        }
    }
    Ok(from_table(Table {
        values: rows().flat_map(|row| columns.iter().map(|&column| row[column] as f32)).collect(),
        width: columns.len(),
        names: Vec::new(),
        labels: label.map(|label| rows().map(|row| (row[label] as f32).to_string()).collect()),
    }))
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
        layout: SampleLayout { columns: table.names, classes, ..SampleLayout::default() },
        ..Examples::default()
    }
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
