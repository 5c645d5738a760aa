//! The kinds of file that hold a table.

use std::path::Path;

use anyhow::{Result, ensure};

use super::cells::Cells;
use super::sheet::Sheet;
use super::table::TableSettings;
use super::{Header, delimited, extension, parquet, text, workbook};

pub(crate) enum Source {
    Delimited(String),
    Typed(Sheet),
}

/// Whether this is a Parquet file, or a folder of them.
pub(crate) fn is_parquet(path: &Path) -> bool {
    !parquet::files(path).is_empty()
}

impl Source {
    pub fn read(path: &Path, settings: &TableSettings) -> Result<Self> {
        if ["xlsx", "xlsm", "xlsb", "xls", "ods"].contains(&&*extension(path)) {
            return workbook::read(path, settings).map(Self::Typed);
        }
        ensure!(settings.sheet.is_empty(), "data.sheet is set, but this is no workbook");
        if is_parquet(path) {
            ensure!(
                settings.header != Header::Absent,
                "data.header is \"absent\", but this kind of file names its columns"
            );
            return parquet::read(path).map(Self::Typed);
        }
        text::read(path, &settings.encoding).map(Self::Delimited)
    }

    pub fn into_sheet(self, settings: &TableSettings) -> Result<Sheet> {
        match self {
            Self::Delimited(text) => delimited::sheet(&text, settings, settings.is_verbatim),
            Self::Typed(sheet) => Ok(sheet),
        }
    }

    /// Every row of a table that has these names as its header, or that has no header.
    pub fn verbatim(path: &Path, is_name: &dyn Fn(&str) -> bool) -> Result<Sheet> {
        let settings =
            TableSettings { is_verbatim: true, header: Header::Auto, ..Default::default() };
        let mut sheet = Self::read(path, &settings)?.into_sheet(&settings)?;
        let spelled = |row: usize| {
            Vec::from_iter(sheet.columns.iter().map(|column| column.get(row).spelled()))
        };
        let is_header = |row: &usize| spelled(*row).iter().any(|cell| is_name(cell));
        if let Some(row) =
            (0..sheet.rows.min(20)).find(is_header).filter(|_| sheet.names.is_empty())
        {
            sheet.names = spelled(row);
            sheet = sheet.below(row);
        }
        Ok(sheet)
    }
}

impl Sheet {
    /// Without this row and those above it.
    pub fn below(self, row: usize) -> Self {
        let rest = |column: &Cells| {
            Cells::of(&Vec::from_iter((row + 1..self.rows).map(|row| column.get(row))))
        };
        Self {
            columns: self.columns.iter().map(rest).collect(),
            rows: self.rows - row - 1,
            lines: self.lines.get(row + 1..).unwrap_or_default().to_vec(),
            ..self
        }
    }
}
