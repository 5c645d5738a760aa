//! The axes of a sweep.

use std::str::FromStr;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::ground::random::fingerprint;

const SEED: &str = "train.seed";
const MAX_RUNS: f64 = 100_000.0;

/// One `KEY=A,B,C`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GridAxis {
    pub(super) key: String,
    pub(super) values: Vec<String>,
}

impl GridAxis {
    pub fn seeds(seeds: &[u64]) -> Self {
        Self { key: SEED.to_owned(), values: seeds.iter().map(u64::to_string).collect() }
    }
}

impl FromStr for GridAxis {
    type Err = &'static str;

    /// Commas inside brackets or quotes belong to their value.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected KEY=A,B,C, such as train.rate=0.01,0.1";
        let (key, list) = text.split_once('=').ok_or(EXPECTED)?;
        let (mut depth, mut quoted) = (0, false);
        let separates = |letter: char| {
            quoted ^= letter == '"';
            depth += i32::from(letter == '[' && !quoted) - i32::from(letter == ']' && !quoted);
            letter == ',' && depth == 0 && !quoted
        };
        let values: Vec<String> =
            list.split(separates).map(|value| value.trim().to_owned()).collect();
        if key.trim().is_empty() || values.iter().any(String::is_empty) {
            return Err(EXPECTED);
        }
        Ok(Self { key: key.trim().to_owned(), values })
    }
}

pub(super) fn with_seeds_last(mut axes: Vec<GridAxis>, seed: u64) -> Result<Vec<GridAxis>> {
    for (index, GridAxis { key, values }) in axes.iter().enumerate() {
        ensure!(
            axes[..index].iter().all(|earlier| earlier.key != *key),
            "the grid has {key} twice"
        );
        let distinct: std::collections::BTreeSet<_> = values.iter().collect();
        ensure!(distinct.len() == values.len(), "the grid has a value of {key} twice");
    }
    let runs: f64 = axes.iter().map(|axis| axis.values.len() as f64).product();
    ensure!(runs <= MAX_RUNS, "the grid has {runs} runs, and the limit is {MAX_RUNS}");
    let seeds = axes.iter().position(|axis| axis.key == SEED).map(|index| axes.remove(index));
    axes.push(seeds.unwrap_or_else(|| GridAxis::seeds(&[seed])));
    Ok(axes)
}

/// Readable, safe on any file system, and different for different settings.
pub(super) fn folder_name<'a>(settings: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    const LONGEST: usize = 120;
    let exact = settings.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",");
    let safe = |letter: char| letter.is_ascii_alphanumeric() || "._-=,".contains(letter);
    if exact.len() <= LONGEST && exact.chars().all(safe) {
        return exact;
    }
    let kept: String =
        exact.chars().map(|letter| if safe(letter) { letter } else { '_' }).take(LONGEST).collect();
    format!("{kept}-{}", &fingerprint(exact.bytes().map(f32::from))[..8])
}
