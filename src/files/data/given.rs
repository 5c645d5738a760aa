//! Known values and their mask. Whatever has names goes by them.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{DataSettings, Split, pictures};
use crate::files::formats::cells::{Cell, Cells, Quantity};
use crate::files::formats::npy::{self, Array};
use crate::files::formats::number::{is_missing, is_number, parse, telling_mark, without_signs};
use crate::files::formats::sheet::Sheet;
use crate::files::formats::source::Source;
use crate::files::formats::table::chosen_columns;
use crate::files::formats::{extension, inert};
use crate::ground::progress::notice;
use crate::ground::{Classify, FailureKind};
use crate::model::Setting;
use crate::model::table::{ColumnReadout, Content};

/// Cases with a value for each of the model's columns, the label too, and NaN for those to be drawn.
type Cases = Vec<Vec<f64>>;

/// The model's columns, with the label in its place.
struct Columns<'a> {
    setting: &'a Setting,
    names: Vec<String>,
    typed: &'a [ColumnReadout],
    /// How training read its data.
    data: &'a DataSettings,
}

impl<'a> Columns<'a> {
    fn of(setting: &'a Setting, data: &'a DataSettings) -> Self {
        let typed = setting.layout.table.as_ref().map_or(&[][..], |table| &table.columns);
        let names = match typed {
            [] => (0..setting.width()).map(|index| setting.layout.column_name(index)).collect(),
            _ => typed.iter().map(|column| column.field.name.clone()).collect(),
        };
        Self { setting, names, typed, data }
    }

    fn called(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|known| known == name || inert(known) == name)
    }

    /// The model's columns but for the label.
    fn values(&self) -> impl Iterator<Item = usize> {
        (0..self.names.len()).filter(|&index| Some(index) != self.setting.label())
    }

    /// Names count unless the model has none, and knows none of these.
    fn is_named(&self, sheet: &Sheet) -> bool {
        let has_names = !self.setting.layout.columns.is_empty();
        sheet.names.iter().any(|name| has_names || self.called(name).is_some())
    }

    /// The model's column for each of a sheet's. Without names they follow `order`, or the model's own.
    fn places(&self, sheet: &Sheet, order: &[Option<usize>]) -> Result<Vec<Option<usize>>> {
        let found = sheet.columns.len();
        if !self.is_named(sheet) || sheet.names == self.names {
            let order = if self.is_named(sheet) { &[] } else { order };
            let orders = [
                order.to_vec(),
                order.iter().copied().filter(Option::is_some).collect(),
                self.values().map(Some).collect(),
                (0..self.names.len()).map(Some).collect(),
            ];
            let width = self.setting.width();
            let fitting = orders.into_iter().find(|order| order.len() == found);
            return fitting.with_context(|| {
                format!("it has {found} values a row, but the model has {width}")
            });
        }
        let places = Vec::from_iter(sheet.names.iter().map(|name| self.called(name)));
        // Beside all of the model's columns, another is one that training left out, and no misspelling.
        let is_whole = self.values().all(|index| places.contains(&Some(index)));
        for (index, (name, place)) in sheet.names.iter().zip(&places).enumerate() {
            ensure!(
                place.is_none() || !places[..index].contains(place),
                "it has two columns `{name}`"
            );
            // A column with no name is a row index.
            ensure!(
                place.is_some() || is_whole || name.is_empty(),
                "the model has no column `{name}`; it has {}",
                self.names.join(", ")
            );
        }
        Ok(places)
    }

    /// The sheet if it has the model's columns, and otherwise those of its columns that training chose.
    fn chosen(&self, sheet: Sheet) -> Result<Sheet> {
        let Err(misfit) = self.places(&sheet, &[]) else { return Ok(sheet) };
        let chosen = chosen_columns(&self.data.table(), sheet.columns.len(), &sheet.names);
        let is_usable = |(indices, _): &(Vec<usize>, _)| {
            indices.len() == self.setting.width() && !self.is_named(&sheet)
        };
        let (indices, _) = chosen.ok().filter(is_usable).ok_or(misfit)?;
        let columns = indices.into_iter().map(|index| sheet.columns[index].clone()).collect();
        Ok(Sheet { columns, names: Vec::new(), ..sheet })
    }

    /// `mark` is the decimal mark, if it is known.
    fn value(&self, place: usize, cell: &Cell, mark: Option<char>) -> Result<f64> {
        let (column, name) = (self.typed.get(place), &self.names[place]);
        let is_numeric =
            column.is_none_or(|column| matches!(column.field.content, Content::Number { .. }));
        let value = match (column.and_then(|column| column.value_of(cell)), cell) {
            (Some(value), _) | (_, &Cell::Quantity(value, Quantity::Number)) if is_numeric => {
                Some(value)
            }
            (Some(value), _) => Some(value),
            (_, Cell::Text(text)) if is_missing(text) => Some(f64::NAN),
            (_, Cell::Text(text)) if is_numeric => {
                let (_, bare, _) = without_signs(text);
                match (parse(&bare, '.'), parse(&bare, ','), mark) {
                    (Some(_), Some(comma), Some(',')) => Some(comma),
                    (Some(point), Some(comma), None) if point != comma => {
                        bail!(
                            "{text:?} in the column `{name}` could be {point} or {comma}; write it with more or fewer decimals"
                        )
                    }
                    (point, comma, _) => point.or(comma),
                }
            }
            _ => None,
        };
        value.with_context(|| format!("the column `{name}` cannot be {:?}", cell.spelled()))
    }

    /// `known` says whether a row's cell in one of the model's columns is wanted.
    fn cases(&self, sheet: &Sheet, known: impl Fn(usize, usize) -> Option<bool>) -> Result<Cases> {
        let places = self.places(sheet, &[])?;
        let unknown = sheet
            .names
            .iter()
            .zip(&places)
            .filter(|(name, place)| !name.is_empty() && place.is_none());
        for (name, _) in unknown {
            notice(format!("note: the model has no column `{name}`, so it is left out"));
        }
        let is_numeric = |place: &Option<usize>| {
            place.is_some_and(|place| {
                self.typed.get(place).is_none_or(|column| column.field.content.names().is_none())
            })
        };
        let numeric = sheet.columns.iter().zip(&places).filter(|(_, place)| is_numeric(place));
        let texts = Vec::from_iter(numeric.flat_map(|(column, _)| {
            (0..sheet.rows).filter_map(|row| match column.get(row) {
                Cell::Text(text) => Some(text),
                _ => None,
            })
        }));
        // Our own samples have commas between cells and points in numbers, whatever the data had.
        let mark =
            telling_mark(texts.iter().map(String::as_str)).or(match self.setting.layout.decimal {
                Some(',') if sheet.delimiter == Some(b',') => None,
                None if !texts.iter().any(|text| text.contains(',')) => Some('.'),
                mark => mark,
            });
        let mut cases = vec![vec![f64::NAN; self.names.len()]; sheet.rows];
        for (row, case) in cases.iter_mut().enumerate() {
            for (column, place) in sheet
                .columns
                .iter()
                .zip(&places)
                .filter_map(|(column, place)| Some((column, (*place)?)))
            {
                let cell = column.get(row);
                if known(row, place) != Some(false) && cell != Cell::Missing {
                    case[place] =
                        self.value(place, &cell, mark).with_context(|| sheet.place(row))?;
                }
            }
            if let Some(place) = (0..case.len())
                .find(|&place| known(row, place) == Some(true) && !case[place].is_finite())
            {
                bail!(
                    "{}: the mask calls the column `{}` known, but the cell is missing",
                    sheet.place(row),
                    self.names[place]
                );
            }
        }
        Ok(cases)
    }

    /// A file is taken as it is if it has the model's columns, and is otherwise read as training would.
    fn read(&self, path: &Path) -> Result<Sheet> {
        // The file itself cannot show which sheet is meant, or that a row of numbers is its header.
        let names = &self.setting.layout.columns;
        let needs_settings = !self.data.sheet.is_empty()
            || !names.is_empty() && names.iter().all(|name| is_number(name));
        if needs_settings && let Ok(sheet) = self.read_as_trained(path) {
            return Ok(sheet);
        }
        match self.read_verbatim(path) {
            Ok(sheet) if self.places(&sheet, &[]).is_ok() => Ok(sheet),
            _ if path.is_dir() => self.read_as_trained(path),
            verbatim => self.read_as_trained(path).or(verbatim),
        }
    }

    fn read_as_trained(&self, path: &Path) -> Result<Sheet> {
        let data = self.data;
        self.chosen(match &*extension(path) {
            _ if self.setting.layout.image.is_some() => {
                let source = super::Source::File;
                let whole = DataSettings {
                    source,
                    path: path.into(),
                    holdout: 0,
                    limit: 0,
                    ..data.clone()
                };
                let pictures = super::load(&whole, Split::Train)?;
                pictures.notes.iter().for_each(notice);
                let values = pictures.as_table().cells.data.into();
                Array { shape: Vec::new(), values, is_single: false }
                    .sheet(pictures.values.nrows())?
            }
            "npy" | "npz" => {
                let array = npy::read(path, &data.array)?;
                array.sheet(array.values.len() / array.shape[0])?
            }
            _ => Source::read(path, &data.table())?.into_sheet(&data.table())?,
        })
    }

    /// The rows of a table, an array or one picture. One dimension is one row, and so is a square
    /// with one sample's values in all.
    fn read_verbatim(&self, path: &Path) -> Result<Sheet> {
        let (width, image) = (self.setting.width(), self.setting.layout.image);
        match &*extension(path) {
            "npy" | "npz" => {
                let array = npy::read(path, "")?;
                let Array { shape, values, .. } = &array;
                ensure!(
                    image.is_none_or(|frame| frame.channels == 1)
                        || shape.len() < 3
                        || shape.last() == Some(&3),
                    "it has shape {shape:?}, but the three channels must come last"
                );
                let is_one = values.len() == width || shape.len() == 1 && width > 1;
                let row = if is_one { values.len() } else { values.len() / shape[0] };
                array.sheet(row)
            }
            kind if pictures::EXTENSIONS.contains(&kind) => {
                let values =
                    Vec::from_iter(pictures::read_one(path, image)?.into_iter().map(f64::from));
                let length = values.len();
                Array { shape: vec![length], values, is_single: false }.sheet(length)
            }
            _ => {
                let mut sheet = Source::verbatim(path, &|cell| {
                    !is_number(cell) && self.called(cell).is_some()
                })?;
                let is_word = |(index, column): (usize, &Cells)| {
                    let cell = column.get(0);
                    let is_value = |column: &ColumnReadout| column.value_of(&cell).is_some();
                    matches!(&cell, Cell::Text(text) if !is_number(&without_signs(text).1) && !is_missing(text))
                        && !self.typed.iter().skip(index).take(2).any(is_value)
                };
                if sheet.names.is_empty()
                    && sheet.rows > 1
                    && sheet.columns.iter().enumerate().all(is_word)
                {
                    // A header with none of the model's names is an error, unless the model has no names.
                    if !self.setting.layout.columns.is_empty() {
                        sheet.names =
                            sheet.columns.iter().map(|column| column.get(0).spelled()).collect();
                    }
                    sheet = sheet.below(0);
                }
                if sheet.names.is_empty()
                    && sheet.rows > 1
                    && sheet.rows * sheet.columns.len() == width
                {
                    let cells = (0..sheet.rows).flat_map(|row| {
                        sheet.columns.iter().map(move |column| Cells::of(&[column.get(row)]))
                    });
                    sheet = Sheet { columns: cells.collect(), rows: 1, ..Sheet::default() };
                }
                ensure!(sheet.rows > 0, "it has no rows");
                Ok(sheet)
            }
        }
    }
}

/// From a frame, in which every cell that is not missing is known.
#[cfg(feature = "python")]
pub(crate) fn given_cases(sheet: Sheet, setting: &Setting, data: &DataSettings) -> Result<Cases> {
    let columns = Columns::of(setting, data);
    columns
        .chosen(sheet)
        .and_then(|sheet| columns.cases(&sheet, |_, _| None))
        .classify(FailureKind::Data)
}

/// From a file in the model's own units and columns, or one like its training data, which `data`
/// describes. A missing cell is NaN.
pub(crate) fn read_rows(path: &Path, setting: &Setting, data: &DataSettings) -> Result<Cases> {
    let columns = Columns::of(setting, data);
    let rows = columns.read(path).and_then(|sheet| columns.cases(&sheet, |_, _| None));
    rows.with_context(|| path.display().to_string()).classify(FailureKind::Data)
}

/// From files. The mask has one row, or one per case.
pub(crate) fn read_given(
    values: &Path,
    mask: &Path,
    setting: &Setting,
    data: &DataSettings,
) -> Result<Cases> {
    let columns = Columns::of(setting, data);
    let [of_values, of_mask] = [values, mask].map(|path| move || path.display().to_string());
    let read = || {
        let given = columns.read(values).with_context(of_values)?;
        let order = columns.places(&given, &[]).with_context(of_values)?;
        let sheet = columns.read(mask).with_context(of_mask)?;
        let places = columns.places(&sheet, &order).with_context(of_mask)?;
        let (rows, cases, mask) = (sheet.rows, given.rows, of_mask());
        ensure!(
            [1, cases].contains(&rows),
            "{mask} has {rows} rows; it needs 1, or the {cases} of the given values"
        );
        let mut known = vec![vec![false; columns.names.len()]; rows];
        for (column, place) in
            sheet.columns.iter().zip(places).filter_map(|(column, place)| Some((column, place?)))
        {
            for (row, known) in known.iter_mut().enumerate() {
                let text = column.get(row).spelled().to_lowercase();
                let value = text
                    .parse::<bool>()
                    .ok()
                    .map(f64::from)
                    .or_else(|| parse(&text.replace(',', "."), '.'));
                ensure!(
                    [Some(0.0), Some(1.0)].contains(&value),
                    "{mask} must hold only 1 (known) and 0 (free)"
                );
                known[place] = value == Some(1.0);
            }
        }
        columns.cases(&given, |row, place| Some(known[row % rows][place])).with_context(of_values)
    };
    read().classify(FailureKind::Data)
}
