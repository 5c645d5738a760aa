//! A Parquet file.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use chrono::DateTime;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::schema::types::Type;

use super::Header;
use super::sheet::Source;
use crate::ground::limits::ensure_memory;

const DAMAGED: &str =
    "this is not a whole Parquet file; it is cut short, damaged or of another kind";

pub(super) fn read(path: &Path) -> Result<Source> {
    let file =
        std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let reader = SerializedFileReader::new(file).context(DAMAGED)?;
    let about = reader.metadata().file_metadata();
    let columns = about.schema().get_fields();
    ensure_memory(60.0 * about.num_rows() as f64 * columns.len() as f64, || {
        "the table".to_owned()
    })?;
    for column in about.schema_descr().columns() {
        // The crate's reader of rows panics on these.
        ensure!(
            column.converted_type() != ConvertedType::INTERVAL,
            "the column `{}` holds intervals; save them as numbers",
            column.name()
        );
    }
    let mut text = String::new();
    Source::push_row(&mut text, columns.iter().map(|column| column.name().to_owned()));
    for row in reader.get_row_iter(None).context(DAMAGED)? {
        let row = row.context(DAMAGED)?;
        let cells = row.get_column_iter().zip(columns);
        Source::push_row(&mut text, cells.map(|((_, cell), column)| spelled(cell, column)));
    }
    Ok(Source { text, header: Some(Header::Present), notes: Vec::new() })
}

fn spelled(cell: &Field, column: &Type) -> String {
    let logical = column.get_basic_info().logical_type_ref();
    let moment = |nanoseconds: i128, pattern: &str| {
        let (seconds, rest) =
            (nanoseconds.div_euclid(1_000_000_000), nanoseconds.rem_euclid(1_000_000_000));
        let date = DateTime::from_timestamp(seconds as i64, rest as u32);
        date.map_or("a date out of range".to_owned(), |date| date.format(pattern).to_string())
    };
    let stamp = match logical {
        Some(LogicalType::Timestamp(stamp)) if stamp.is_adjusted_to_u_t_c => {
            "%Y-%m-%d %H:%M:%S%.fZ"
        }
        _ => "%Y-%m-%d %H:%M:%S%.f",
    };
    const CLOCK: &str = "%H:%M:%S%.f";
    match (cell, logical) {
        (Field::Null, _) => String::new(),
        (Field::Str(text), _) => text.clone(),
        (Field::Bytes(bytes), _) => String::from_utf8_lossy(bytes.data()).into_owned(),
        (&Field::Date(days), _) => moment(i128::from(days) * 86_400_000_000_000, "%Y-%m-%d"),
        (&Field::TimeMillis(time), _) => moment(i128::from(time) * 1_000_000, CLOCK),
        (&Field::TimeMicros(time), _) => moment(i128::from(time) * 1000, CLOCK),
        (&Field::TimestampMillis(time), _) => moment(i128::from(time) * 1_000_000, stamp),
        (&Field::TimestampMicros(time), _) => moment(i128::from(time) * 1000, stamp),
        // Nanoseconds, which pandas writes, come as bare integers.
        (&Field::Long(time), Some(LogicalType::Timestamp(of))) if of.unit == TimeUnit::NANOS => {
            moment(time.into(), stamp)
        }
        (&Field::Long(time), Some(LogicalType::Time(_))) => moment(time.into(), CLOCK),
        _ => cell.to_string(),
    }
}
