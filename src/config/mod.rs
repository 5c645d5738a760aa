//! The settings of a run. docs/config.md describes each key.

mod defaults;
mod load;
mod shipped;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::network::Kind;
pub(crate) use load::Override;
pub(crate) use shipped::{SHIPPED, shipped};
pub(crate) use validate::MAX_SLICES;

/// A complete and valid set of settings. Its keys are the TOML file's, so it has no public fields:
/// change one with [`Config::with`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub(crate) data: DataConfig,
    pub(crate) network: NetworkConfig,
    pub(crate) process: ProcessConfig,
    pub(crate) train: TrainConfig,
    pub(crate) device: DeviceConfig,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DataConfig {
    pub source: Source,
    /// Empty if not given.
    pub path: PathBuf,
    pub holdout: usize,
    pub amplitude: f64,

    pub digits: Vec<u32>,
    pub side: usize,
    pub binary: bool,
    pub weights: Vec<f64>,
    pub means: Vec<Vec<f64>>,
    pub variances: Vec<f64>,
    pub columns: Vec<Column>,
    pub label: Column,
    pub header: Header,
    pub decimal: String,
    pub encoding: String,
    pub array: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Source {
    #[default]
    Mixture,
    Mnist,
    FashionMnist,
    File,
}

/// A column of a table, by its name or its number from 1. The empty name is no column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a column's name or number")]
pub(crate) enum Column {
    Number(usize),
    Name(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Header {
    Auto,
    Present,
    Absent,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NetworkConfig {
    pub topology: Shape,
    pub range: usize,
    pub degree: usize,
    pub edges: Vec<[u32; 2]>,
    pub edges_file: PathBuf,
    pub budget: usize,
    pub latent: usize,
    /// 0 chooses the number from the data.
    pub modes: usize,
    pub mode_offsets: Vec<Kind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Shape {
    Complete,
    Grid,
    Edges,
    Random,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ProcessConfig {
    #[serde(rename = "kT")]
    pub kt: f64,
    pub tau: f64,
    pub slices: usize,
    pub spacing: f64,
    pub earliest: f64,
}

impl ProcessConfig {
    /// The slices' times, rounded to f32 as the protocol file stores them.
    pub fn times(&self) -> Vec<f64> {
        let share = |slice: usize| (slice as f64 / (self.slices - 1) as f64).powf(self.spacing);
        (0..self.slices).map(|slice| f64::from((self.tau * share(slice)) as f32)).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TrainConfig {
    pub rule: Rule,
    pub steps: usize,
    pub batch: usize,
    pub seed: u64,
    pub direction: Direction,
    pub estimator: Estimator,
    pub measure: Measure,
    pub delta: f64,
    pub repeats: usize,
    pub paired: bool,
    pub rate: f64,
    pub scaled: bool,
    pub rescale: bool,
    pub weight_decay: f64,
    pub confinement: f64,
    pub relative_rates: BTreeMap<Kind, f64>,
    pub start: BTreeMap<Kind, f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Rule {
    ForceMatching,
    Cd1,
    Autodiff,
    Exact,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Direction {
    /// From t = 0 to τ, as in the paper.
    Forward,
    Backward,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Estimator {
    Laplacian,
    Denoising,
}

/// Which force a clamped network reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Measure {
    /// f̂ = −∇Ê.
    Direct,
    /// f = −∇E of the physical energy E = 2Ê − Σx²/2.
    Full,
}

/// The imperfections of a simulated device. The default has none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DeviceConfig {
    pub seed: u64,
    pub gain_mismatch: f64,
    pub offset_mismatch: f64,
    pub range: f64,
    pub bits: u32,
    pub force_noise: f64,
    pub position_noise: f64,
    pub dead_couplings: f64,
    pub temperature_error: f64,
    pub lag: f64,
    pub ranges: BTreeMap<Kind, f64>,
}

impl DeviceConfig {
    pub fn is_ideal(&self) -> bool {
        *self == Self { seed: self.seed, ..Self::default() }
    }

    /// The largest magnitude that a kind's knobs reach, if they have one.
    pub fn range_of(&self, kind: Kind) -> Option<f64> {
        [self.ranges[&kind], self.range].into_iter().find(|&range| range > 0.0)
    }
}
