//! The `[moments]` table.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MomentsConfig {
    /// 0 leaves the stage out.
    pub rounds: usize,
    /// In each round.
    pub runs: usize,
    /// The share of a Newton step that the first round takes.
    pub rate: f64,
    /// Whether `train.rule` comes first even after a warm start.
    pub refit: bool,
}

impl Default for MomentsConfig {
    fn default() -> Self {
        Self { rounds: 0, runs: 128, rate: 0.4, refit: false }
    }
}

impl MomentsConfig {
    pub(super) fn validate(&self) -> Result<()> {
        let Self { rounds, runs, rate, .. } = *self;
        ensure!(rounds <= 1_000_000, "moments.rounds must be from 0 to 1000000, not {rounds}");
        ensure!((2..=65_536).contains(&runs), "moments.runs must be from 2 to 65536, not {runs}");
        ensure!(
            rate > 0.0 && rate <= 1.0,
            "moments.rate must be above 0 and at most 1, not {rate}"
        );
        Ok(())
    }
}
