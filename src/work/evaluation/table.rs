//! Samples against a table, column by column.

use serde::Serialize;

use crate::files::data::Examples;
use crate::ground::statistics::{deviation, ks_between, marginal, mean};
use crate::physics::sampling::Samples;

#[derive(Debug, Serialize)]
pub(crate) struct TableReport {
    pub samples: usize,
    pub escaped: f64,
    pub reference_rows: usize,
    pub columns: Vec<ColumnScores>,
}

#[derive(Debug, Serialize)]
pub(crate) struct ColumnScores {
    pub name: String,
    pub mean: f64,
    pub data_mean: f64,
    pub deviation: f64,
    pub data_deviation: f64,
    pub ks: f64,
}

impl TableReport {
    pub fn new(data: &Examples, samples: &Samples) -> Self {
        let of_column = |column: usize| {
            let (ours, theirs) =
                (marginal(&samples.values, column), marginal(&data.values, column));
            ColumnScores {
                name: data.layout.column_name(column),
                mean: mean(&ours),
                data_mean: mean(&theirs),
                deviation: deviation(&ours),
                data_deviation: deviation(&theirs),
                ks: ks_between(&ours, &theirs),
            }
        };
        Self {
            samples: samples.values.ncols(),
            escaped: samples.tally.escaped_share(),
            reference_rows: data.len(),
            columns: (0..data.values.nrows()).map(of_column).collect(),
        }
    }

    pub fn largest_ks(&self) -> f64 {
        self.columns.iter().map(|column| column.ks).fold(0.0, f64::max)
    }
}
