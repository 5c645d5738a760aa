//! Many runs: the product of some settings and seeds.

mod gather;
mod grid;
pub(crate) mod slurm;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::Backend;
use crate::config::{Config, Override};
use crate::evaluation::Judge;
use crate::formats::{self, atomic};
use crate::sampling::Sampler;
use crate::training::{RunDir, Training};
pub(crate) use grid::GridAxis;

/// All that a worker needs to do any one run. On a cluster it is passed as a file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sweep {
    folder: PathBuf,
    /// The TOML that every run starts from.
    base: String,
    /// The last is `train.seed`.
    axes: Vec<GridAxis>,
}

/// A finished run's figures. The first is a distance from the data.
type Figures = Vec<(String, f64)>;

impl Sweep {
    /// Fails, before any file is made, if no run at all has a valid config.
    pub fn new(folder: &Path, base: &Config, axes: Vec<GridAxis>) -> Result<Self> {
        let axes = grid::with_seeds_last(axes, base.train.seed)?;
        let sweep = Self { folder: std::path::absolute(folder)?, base: base.to_toml(), axes };
        if !(0..sweep.len()).any(|run| sweep.config(run).is_ok()) {
            sweep.config(0).context("--grid")?;
        }
        Ok(sweep)
    }

    pub fn read(path: &Path) -> Result<Self> {
        serde_json::from_slice(&formats::read(path, 2.0)?)
            .with_context(|| path.display().to_string())
    }

    pub fn len(&self) -> usize {
        self.axes.iter().map(|axis| axis.values.len()).product()
    }

    /// The value on each axis, with the last axis varying fastest.
    fn values(&self, mut run: usize) -> Vec<&str> {
        let mut values = Vec::new();
        for axis in self.axes.iter().rev() {
            values.insert(0, axis.values[run % axis.values.len()].as_str());
            run /= axis.values.len();
        }
        values
    }

    fn config(&self, run: usize) -> Result<Config> {
        let overrides = self
            .axes
            .iter()
            .zip(self.values(run))
            .map(|(axis, value)| Override::new(&axis.key, value));
        Config::parse(&self.base)?.overridden(&overrides.collect::<Vec<_>>())
    }

    /// It follows from the settings, so a grid that grows finds its earlier runs.
    pub fn name(&self, run: usize) -> String {
        grid::folder_name(self.axes.iter().map(|axis| axis.key.as_str()).zip(self.values(run)))
    }

    fn directory(&self, run: usize) -> PathBuf {
        self.folder.join("runs").join(self.name(run))
    }

    fn figures_file(&self, run: usize) -> PathBuf {
        self.directory(run).join("figures.json")
    }

    fn failure_file(&self, run: usize) -> PathBuf {
        self.folder.join("failures").join(format!("{}.txt", self.name(run)))
    }

    /// The figures, if the run has finished with these very settings.
    fn figures(&self, run: usize) -> Option<Figures> {
        let figures = serde_json::from_slice(&std::fs::read(self.figures_file(run)).ok()?).ok()?;
        let same = RunDir::config(&self.directory(run)).ok()? == self.config(run).ok()?;
        same.then_some(figures)
    }

    pub fn unfinished(&self) -> Vec<usize> {
        (0..self.len()).filter(|&run| self.figures(run).is_none()).collect()
    }

    /// Trains, or continues, and evaluates one run. A failure is recorded as well as returned.
    pub fn work(&self, run: usize, backend: Backend) -> Result<()> {
        anyhow::ensure!(run < self.len(), "the sweep has no run {run}");
        let _ = std::fs::remove_file(self.failure_file(run));
        self.train_and_score(run, backend).or_else(|error| {
            atomic::create_folder(&self.folder.join("failures"))?;
            atomic::write(&self.failure_file(run), format!("{error:#}"))?;
            Err(error)
        })
    }

    fn train_and_score(&self, run: usize, backend: Backend) -> Result<()> {
        let (config, directory) = (self.config(run)?, self.directory(run));
        let protocol = Training::new(config.clone())
            .backend(backend)
            .resume(true)
            .show_progress(true)
            .run(&directory)?;
        let judge = Judge::new(&config)?;
        let sampler = Sampler::for_run(&protocol, &config).backend(backend);
        let mut figures = judge.headline(&sampler.draw(judge.usual_count())?)?;
        let losses: Vec<f64> = RunDir::losses_in(&directory).iter().map(|row| row.loss).collect();
        figures.push(("mean_loss", crate::evaluation::statistics::mean(&losses)));
        // JSON has no NaN.
        figures.retain(|(_, value)| value.is_finite());
        atomic::write_json(&self.figures_file(run), &figures)
    }
}
