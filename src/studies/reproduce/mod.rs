//! Whole experiments: each trains, samples, and writes figures, numbers and a report.

mod bench;
mod circuit;
mod couplings;
mod hardware;
mod latent;
mod mixture;
mod mnist;
mod modes;
mod pools;
mod range;
mod report;
mod thermal;
mod tradeoff;

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::files::data::{self, Split};
use crate::ground::Backend;
use crate::ground::progress::notice;
use crate::ground::require;
use crate::model::Protocol;
use crate::physics::sampling::{Sampler, Samples};
use crate::work::config::{Config, Override, Source};
use crate::work::evaluation::{ImageJudge, ImageScores};
use crate::work::training::{Training, lock_folder};
pub use report::Findings;

/// What a [`Study`] can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Experiment {
    /// The paper: two Gaussians by force matching, against equilibrium sampling
    Mixture,
    /// The paper: the same by CD1
    Cd1,
    /// The paper: MNIST's 0 and 1 at 28 × 28
    Mnist,
    /// The paper: 12 × 12 digits at coupling ranges 6 to 1
    Range,
    /// Extension: modes against their baselines, and inpainting
    Modes,
    /// Extension: short-range, random and pruned couplings, with and without modes
    Wiring,
    /// Extension: a latent code against pixels, at equal numbers of couplings
    Latent,
    /// Extension: how imperfect a device may be
    Hardware,
    /// Extension: what each part of the pools brings, and what they need of a device
    Pools,
    /// Extension: the mixture from a circuit in ngspice, and its energy bill
    Circuit,
    /// Extension: quality and dissipation against duration, beside the speed limit
    Tradeoff,
    /// Extension: pools that hop in the bath, against their rate, their links and their heat
    Thermal,
}

/// Runs whole experiments, and leaves their figures, numbers and report in a folder.
pub struct Study {
    out: PathBuf,
    data: Option<PathBuf>,
    backend: Backend,
    /// The user's changes, to every config.
    pub(crate) overrides: Vec<Override>,
}

/// One trained network of a comparison.
#[derive(Serialize)]
struct Scored {
    couplings: usize,
    #[serde(flatten)]
    scores: ImageScores,
    #[serde(skip)]
    samples: Samples,
}

/// As many as the scores are quoted for: the Fréchet distance and the spread depend on the count.
const IMAGES: usize = 1000;

impl Study {
    /// A study in this folder, on the default backend.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { out: folder.into(), data: None, backend: Backend::default(), overrides: Vec::new() }
    }

    /// Where to compute.
    pub fn backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// MNIST's folder, if it is not in the usual place.
    pub fn data(self, data: Option<PathBuf>) -> Self {
        Self { data, ..self }
    }

    /// Changes one key in every config of the experiment.
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.overrides.push(Override::new(key, &value.to_string()));
        self
    }

    /// Runs that are already in the folder are continued or reused.
    pub fn run(&self, experiment: Experiment) -> Result<Findings> {
        // A mistaken change should leave no folder behind.
        let first = match experiment {
            Experiment::Mixture | Experiment::Cd1 | Experiment::Hardware | Experiment::Circuit => {
                "mixture"
            }
            Experiment::Pools | Experiment::Tradeoff => "mnist12-pools",
            Experiment::Thermal => "mnist12-thermal",
            _ => "mnist12",
        };
        let config = self.config(first)?;
        if experiment == Experiment::Circuit {
            circuit::check(&config)?;
        } else if matches!(experiment, Experiment::Mixture | Experiment::Cd1) {
            mixture::check(self, &config)?;
        } else if experiment != Experiment::Hardware {
            require!(
                Config,
                config.data.source != Source::Mixture,
                "this experiment draws images, so data.source cannot be a mixture"
            );
        }
        if experiment == Experiment::Tradeoff {
            tradeoff::check(&config)?;
        }
        let _lock = lock_folder(&self.out)?;
        let findings = match experiment {
            Experiment::Mixture => mixture::force_matching(self),
            Experiment::Cd1 => mixture::cd1(self),
            Experiment::Mnist => mnist::run(self),
            Experiment::Range => range::run(self),
            Experiment::Modes => modes::run(self),
            Experiment::Pools => pools::run(self),
            Experiment::Wiring => couplings::run(self),
            Experiment::Latent => latent::run(self),
            Experiment::Hardware => hardware::run(self),
            Experiment::Circuit => circuit::run(self),
            Experiment::Tradeoff => tradeoff::run(self),
            Experiment::Thermal => thermal::run(self),
        }?;
        findings.write(&self.out, &self.overrides)?;
        Ok(findings)
    }

    fn config(&self, name: &str) -> Result<Config> {
        let config =
            Config::parse(&crate::work::config::shipped(name)?)?.overridden(&self.overrides)?;
        let data: Option<&Path> =
            self.data.as_deref().filter(|_| config.data.source != Source::Mixture);
        config.with_data(data)
    }

    fn train(&self, name: &str, config: &Config) -> Result<Protocol> {
        notice(format!("run {name}"));
        let training = Training::new(config.clone()).backend(self.backend).resume(true);
        let alone = rayon::current_num_threads() > 1;
        training
            .show_progress(alone)
            .run(self.out.join("runs").join(name))
            .with_context(|| format!("run {name}"))
    }

    fn sampler<'a>(&self, protocol: &'a Protocol) -> Sampler<'a> {
        Sampler::new(protocol).backend(self.backend)
    }

    fn image_judge(&self, config: &Config) -> Result<ImageJudge> {
        ImageJudge::new(config, data::load(&config.data, Split::HeldOut)?)
    }

    /// Trains and scores each named config.
    fn score_all(&self, judge: &ImageJudge, runs: &[(String, Config)]) -> Result<Vec<Scored>> {
        side_by_side(runs, |(name, config)| {
            let protocol = self.train(name, config)?;
            let samples =
                self.sampler(&protocol).draw(IMAGES).with_context(|| format!("run {name}"))?;
            Ok(Scored {
                couplings: protocol.topology().edges().len(),
                scores: judge.score(&samples),
                samples,
            })
        })
    }
}

/// 0 and 1 are too easy at 12 × 12 to tell models apart.
fn ten_digits(study: &Study, name: &str) -> Result<Config> {
    let config = Config::parse(&crate::work::config::shipped(name)?)?
        .with("data.digits", "[0, 1, 2, 3, 4, 5, 6, 7, 8, 9]")?;
    config.overridden(&study.overrides)?.with_data(study.data.as_deref())
}

/// Does the jobs one to a thread: small networks use threads better apart than together.
fn side_by_side<J: Sync, T: Send>(
    jobs: &[J],
    work: impl Fn(&J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let queue = Mutex::new(jobs.iter().enumerate());
    let lane = || {
        let (pool, mut done) =
            (rayon::ThreadPoolBuilder::new().num_threads(1).build()?, Vec::new());
        while let Some((index, job)) = queue.lock().ok().and_then(|mut queue| queue.next()) {
            // After a failure the other lanes find the queue empty.
            let outcome = pool
                .install(|| work(job))
                .inspect_err(|_| drop(queue.lock().map(|mut queue| queue.by_ref().count())));
            done.push((index, outcome?));
        }
        anyhow::Ok(done)
    };
    let mut done = Vec::new();
    std::thread::scope(|scope| {
        let lanes: Vec<_> =
            (0..rayon::current_num_threads().min(jobs.len())).map(|_| scope.spawn(lane)).collect();
        lanes.into_iter().try_for_each(|lane| {
            done.extend(lane.join().ok().context("a run failed")??);
            anyhow::Ok(())
        })
    })?;
    done.sort_by_key(|(index, _)| *index);
    Ok(done.into_iter().map(|(_, value)| value).collect())
}
