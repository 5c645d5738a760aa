//! How probable the held-out data is under the model.

use std::fmt;

use anyhow::Result;
use nalgebra::DMatrix;
use serde::Serialize;

use super::images::some_of;
use crate::ground::FailureKind;
use crate::ground::cells::figure;
use crate::ground::statistics::{mean, standard_error};
use crate::model::Protocol;
use crate::physics::sampling::Sampler;

/// In nats per row, and in the data's units.
#[derive(Debug, Default, Serialize)]
pub(super) struct LikelihoodScores {
    /// −log p of continuous data under the probability flow, over the rows where p is above 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    nll: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_stderr: Option<f64>,
    /// The rows where it is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_impossible_rows: Option<usize>,
    /// An upper bound on −log p of binary pictures.
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_bound: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_bound_stderr: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_bound_cut: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_independent_pixels: Option<f64>,
    nll_rows: usize,
    /// Why there is no figure.
    #[serde(skip_serializing_if = "Option::is_none")]
    nll_left_out: Option<String>,
}

impl LikelihoodScores {
    /// `train` chooses a bound's cut. The rows are as many of `held_out` as take a few seconds.
    pub fn new(sampler: Sampler, train: &DMatrix<f32>, held_out: &DMatrix<f64>) -> Result<Self> {
        const VALIDATION: usize = 128;
        let count = rows_in_time(sampler.protocol);
        let (rows, validation) = (some_of(held_out, count), some_of(train, count.min(VALIDATION)));
        let logs = match sampler.log_probabilities(&rows, Some(&validation)) {
            Err(why)
                if matches!(
                    FailureKind::of(&why),
                    Some(FailureKind::Config | FailureKind::Data)
                ) =>
            {
                return Ok(Self { nll_left_out: Some(format!("{why:#}")), ..Self::default() });
            }
            logs => logs?,
        };
        let costs = Vec::from_iter(
            logs.values
                .iter()
                .map(|log| -log)
                .filter(|cost| cost.is_finite() || logs.cut.is_some()),
        );
        if costs.is_empty() {
            return Ok(Self {
                nll_left_out: Some(format!(
                    "the probability flow runs away from each of {} rows",
                    rows.ncols()
                )),
                ..Self::default()
            });
        }
        let (figure, error, bare) = (
            Some(mean(&costs)),
            Some(standard_error(&costs)),
            Self { nll_rows: rows.ncols(), ..Self::default() },
        );
        Ok(match logs.cut {
            None => Self {
                nll: figure,
                nll_stderr: error,
                nll_impossible_rows: Some(rows.ncols() - costs.len()),
                ..bare
            },
            cut => Self {
                nll_bound: figure,
                nll_bound_stderr: error,
                nll_bound_cut: cut,
                nll_independent_pixels: Some(independent(train, &rows)),
                ..bare
            },
        })
    }
}

fn rows_in_time(protocol: &Protocol) -> usize {
    /// In nanoseconds of one core, roughly.
    const BUDGET: usize = 10_000_000_000;
    let (topology, sites) = (protocol.topology(), protocol.topology().oscillators());
    let force =
        (topology.size() - topology.offsets().len() * sites * topology.modes()) / 50 + 25 * sites;
    let forces = if protocol.is_of_binary_pictures() { 64 } else { 1600 + 400 * sites.min(16) };
    (BUDGET / (force * forces * topology.modes())).clamp(16, 2000)
}

/// −log p if each pixel were drawn on its own, as often as in training.
fn independent(train: &DMatrix<f32>, rows: &DMatrix<f64>) -> f64 {
    let cost = |(inked, seen): (&f32, &f64)| {
        let chance = (f64::from(*inked) + 0.5) / (train.ncols() as f64 + 1.0);
        -seen * chance.ln() - (1.0 - seen) * (-chance).ln_1p()
    };
    train.column_sum().iter().zip(&rows.column_mean()).map(cost).sum()
}

impl fmt::Display for LikelihoodScores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.nll_rows;
        if let Some((nll, error)) = self.nll.zip(self.nll_stderr) {
            write!(
                f,
                "−log p under the probability flow: {} ± {} nats, on {rows} rows",
                figure(nll),
                figure(error)
            )?;
            return match self.nll_impossible_rows {
                Some(lost @ 1..) => write!(f, ", less {lost} to which the model gives no density."),
                _ => write!(f, "."),
            };
        }
        match self.nll_bound.zip(self.nll_bound_stderr).zip(self.nll_independent_pixels) {
            Some(((bound, error), plain)) => write!(
                f,
                "−log p is at most {bound:.1} ± {error:.1} nats, on {rows} pictures; independent pixels take {plain:.1}."
            ),
            None => {
                write!(f, "No likelihood: {}.", self.nll_left_out.as_deref().unwrap_or_default())
            }
        }
    }
}
