//! A Parquet file, or a folder of them that is partitioned as `column=value`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_schema::{DataType, Schema};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};

use super::cells::{Cells, Texts};
use super::sheet::Sheet;
use super::{arrow, extension};

const DAMAGED: &str =
    "this is not a whole Parquet file; it is cut short, damaged or of another kind";
const BATCH: usize = 8192;

/// The Parquet files at a path, in the order of their names.
pub(super) fn files(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(path) else {
        return Vec::from_iter(
            ["parquet", "pq"].contains(&&*extension(path)).then(|| path.to_owned()),
        );
    };
    let mut paths = Vec::from_iter(entries.flatten().map(|entry| entry.path()));
    let is_part = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        !name.starts_with(['.', '_'])
            && (path.is_file() || name.contains('=') && !path.is_symlink())
    };
    paths.retain(is_part);
    paths.sort();
    paths.iter().flat_map(|path| files(path)).collect()
}

/// The columns and values that a file's folders name.
fn partitions(root: &Path, file: &Path) -> Vec<(String, String)> {
    let folders = file.strip_prefix(root).ok().and_then(Path::parent).into_iter().flatten();
    let of_folder = |folder: &std::ffi::OsStr| {
        let decoded = |text: &str| {
            percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
        };
        let (name, value) = folder.to_str()?.split_once('=')?;
        Some((decoded(name), decoded(value.trim_start_matches("__HIVE_DEFAULT_PARTITION__"))))
    };
    folders.filter_map(of_folder).collect()
}

/// With strings as views, so that one that the file shares is not copied for each row.
fn open(path: &Path) -> Result<ParquetRecordBatchReaderBuilder<File>> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let stored = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).context(DAMAGED)?;
    let viewed = stored.schema().fields().iter().map(|field| {
        field.as_ref().clone().with_data_type(match field.data_type() {
            DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
            DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
            other => other.clone(),
        })
    });
    let schema =
        Schema::new_with_metadata(Vec::from_iter(viewed), stored.schema().metadata().clone());
    let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
    let about =
        ArrowReaderMetadata::try_new(stored.metadata().clone(), options).context(DAMAGED)?;
    Ok(ParquetRecordBatchReaderBuilder::new_with_metadata(file, about).with_batch_size(BATCH))
}

pub(super) fn read(path: &Path) -> Result<Sheet> {
    let files = files(path);
    let schema = open(&files[0])?.schema().clone();
    let mut keys = Vec::from_iter(partitions(path, &files[0]).into_iter().map(|(name, _)| name));
    let (mut sheet, mut values) = (arrow::empty(&schema)?, vec![Texts::default(); keys.len()]);
    for file in &files {
        let (reader, before, folders) = (open(file)?, sheet.rows, partitions(path, file));
        let columns = |schema: &Schema| {
            Vec::from_iter(
                schema
                    .fields()
                    .iter()
                    .map(|field| (field.name().clone(), field.data_type().clone())),
            )
        };
        ensure!(
            columns(reader.schema()) == columns(&schema)
                && folders.iter().map(|(name, _)| name).eq(&keys),
            "{} has other columns than {}",
            file.display(),
            files[0].display()
        );
        let rows = reader.metadata().file_metadata().num_rows().max(1) as usize;
        Sheet::ensure_fits((before + rows) as f64 * sheet.columns.len() as f64, 0.0)?;
        arrow::append(&mut sheet, reader.build().context(DAMAGED)?, rows)?;
        for (column, (_, value)) in values.iter_mut().zip(folders) {
            (before..sheet.rows).for_each(|_| column.push(&value));
        }
    }
    ensure!(sheet.rows > 0, "the table has no rows");
    // A folder's name has no type. Some writers keep the column in the files too.
    for (name, column) in keys.drain(..).zip(values) {
        if !sheet.names.contains(&name) {
            sheet.names.push(name);
            sheet.columns.push(Cells::Written(column));
        }
    }
    Ok(arrow::without_row_numbers(sheet))
}
