//! Known values, on which samples are conditioned.

use std::sync::Arc;

use anyhow::{Context, Result};

use crate::ground::random::Key;
use crate::ground::{FailureKind, require};
use crate::model::table::{Table, TableReadout};
use crate::model::{Affine, Protocol, Setting};

/// Known oscillators and their positions.
pub(super) type Held = Vec<(usize, f32)>;

#[derive(Clone)]
pub(crate) struct Given {
    /// A value for each column, the label too, and NaN for one that is to be drawn.
    cases: Vec<Vec<f64>>,
    table: Option<Arc<TableReadout>>,
    axes: Vec<Affine>,
}

/// A table's read-out ends with its data. Elsewhere a value may pass the data by the data's own span,
/// as samples do now and then.
fn check_range(cases: &[Vec<f64>], setting: &Setting, axes: &[Affine]) -> Result<()> {
    let layout = &setting.layout;
    for (index, value) in cases.iter().flat_map(|case| case.iter().enumerate()) {
        let (ends, slack, name) = match (&layout.table, layout.extent) {
            (Some(table), _) if table.columns[index].field.content.names().is_some() => continue,
            (Some(table), _) => {
                let (column, values) = (&table.columns[index], &table.columns[index].knots.values);
                let Some((&low, &high)) = values.first().zip(values.last()) else { continue };
                ([low, high], 0.0, format!("the column `{}`", column.field.name))
            }
            // In its usual units, a picture is centred on one half.
            _ if layout.image.is_some() && axes[index].shift == 0.5 => {
                ([0.0, 1.0], 1.0, "a pixel".to_owned())
            }
            (_, Some(extent)) => {
                let ends = extent.map(|x| axes[index].value(x.into()));
                (
                    ends,
                    ends[1] - ends[0] + 1e-6 * ends[0].abs(),
                    format!("the column `{}`", layout.column_name(index)),
                )
            }
            _ => continue,
        };
        let [low, high] = ends;
        require!(
            Data,
            value.is_nan() || (low - slack..=high + slack).contains(value),
            "the value {value} given for {name} is none that the model can make: the data runs from {low} to {high}"
        );
    }
    Ok(())
}

impl Given {
    pub(super) fn new(protocol: &Protocol, mut cases: Vec<Vec<f64>>) -> Result<Self> {
        let setting = protocol.setting();
        let message = "a latent model's oscillators are not pixels, so none can be held";
        let axes = setting.axes().context(FailureKind::Config.because(message))?;
        require!(Data, !cases.is_empty(), "there is no case of given values");
        let (table, width) = (setting.layout.table.clone(), setting.width());
        let label = table.as_ref().and_then(|of| of.columns.iter().position(|c| c.field.is_label));
        for (index, case) in cases.iter_mut().enumerate() {
            if let Some(label) = label.filter(|_| case.len() == width) {
                case.insert(label, f64::NAN);
            }
            require!(
                Data,
                case.len() == width + usize::from(label.is_some()),
                "row {} of the given values has {} values, but the model has {width}",
                index + 1,
                case.len()
            );
        }
        check_range(&cases, setting, &axes)?;
        let given = Self { cases, table, axes };
        (0..given.cases.len()).try_for_each(|case| given.of_sample(case, Key::new(0)).map(drop))?;
        Ok(given)
    }

    /// Samples take the cases in turn. Where many positions are read as one value, each sample
    /// draws its own.
    pub(super) fn of_sample(&self, sample: usize, key: Key) -> Result<Held> {
        let (row, mut rng) = (sample % self.cases.len(), key.child(sample).rng());
        let mut held = Held::new();
        for (index, &value) in self.cases[row].iter().enumerate().filter(|(_, x)| !x.is_nan()) {
            let place = match self.table.as_ref().map(|table| &table.columns[index]) {
                Some(column) => {
                    // Columns may share a gap.
                    let gap =
                        column.gap.filter(|gap| held.iter().all(|(site, _)| *site != gap.site));
                    held.extend(
                        gap.and_then(|gap| self.position(gap.site, gap.score_of(false, &mut rng))),
                    );
                    let score = column.score_of(value, &mut rng);
                    score.and_then(|score| self.position(column.site, score))
                }
                None => self.position(index, value),
            };
            held.push(place.with_context(|| {
                FailureKind::Data.because(format!(
                    "the value {value} given in row {}, column {} is none that the model can make",
                    row + 1,
                    index + 1
                ))
            })?);
        }
        Ok(held)
    }

    fn position(&self, site: usize, value: f64) -> Option<(usize, f32)> {
        let axis = self.axes[site];
        let is_possible = axis.scale != 0.0 || value as f32 == axis.shift as f32;
        Some((site, axis.position(value))).filter(|(_, x)| is_possible && x.is_finite())
    }

    /// Gives the known cells of samples `first..` all their digits back.
    pub(super) fn restore(&self, table: &mut Table, first: usize) {
        for (index, mut row) in table.cells.column_iter_mut().enumerate() {
            let case = &self.cases[(first + index) % self.cases.len()];
            row.iter_mut().zip(case).filter(|(_, x)| !x.is_nan()).for_each(|(cell, x)| *cell = *x);
        }
    }
}
