//! Training the pools: all times at once, in rounds that each end with a checkpoint.

mod batches;
mod classes;
mod knobs;
mod moments;
mod stored;
mod units;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use burn::tensor::Device;

use super::health::Losses;
use super::learner::Course;
use super::run_dir::RoundRow;
use super::{RunDir, Trainer, health};
use crate::ground::progress::{Progress, notice};
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::download_f64;
use crate::kernels::{Kernels, Tying};
use crate::model::{ClassBias, Energy};
use crate::physics::rules::{Contrast, PoolRule, denoising_loss, hebbian};
use crate::work::config::Rule;
use batches::AllTimes;
use knobs::{PoolKnobs, PoolTask};
use moments::Moments;
use units::Units;

/// Updates between checkpoints. The rate rises over the first round.
const ROUND: usize = 100;
const VALIDATION_BATCH: usize = 128;

/// What the pools have learned.
pub(super) struct Pooled {
    /// On the network of the pools alone.
    pub slices: Vec<Energy>,
    pub losses: Vec<f64>,
    pub class_bias: Option<ClassBias>,
}

/// The pools on their way through the learner.
pub(crate) struct Rounds<'a> {
    /// On the stacked network.
    trainer: &'a Trainer,
    task: Arc<PoolTask>,
    /// On the network of the pools alone.
    alone: Kernels,
    key: Key,
}

impl<'a> Rounds<'a> {
    pub fn new(trainer: &'a Trainer) -> Self {
        let (config, kernels) = (&trainer.config, trainer.kernels());
        let units = Arc::new(Units::new(config, &trainer.data, kernels.topology()));
        let contrast = match config.pools.nudge {
            _ if config.train.rule == Rule::Autodiff => Contrast::Autodiff,
            0.0 => Contrast::Exact,
            nudge => Contrast::TwoClamps(nudge),
        };
        let rule = PoolRule { times: units.times(), measure: config.train.measure, contrast };
        let alone = Arc::new(kernels.topology().pools_alone());
        let tying = Tying::new(kernels, units.natural_sizes());
        Self {
            trainer,
            task: Arc::new(PoolTask { session: trainer.session(Box::new(rule)), units, tying }),
            alone: Kernels::on(alone, trainer.backend, kernels.device().clone()),
            key: Key::new(config.train.seed).of(Purpose::Pools),
        }
    }

    fn batches(&self, purpose: Purpose, steps: Range<usize>, batch: usize) -> AllTimes {
        AllTimes {
            data: self.trainer.data.clone(),
            units: self.task.units.clone(),
            kernels: self.trainer.kernels().clone(),
            key: self.key.of(purpose),
            steps,
            batch,
        }
    }

    fn fresh(&self) -> AllTimes {
        self.batches(Purpose::Validation, 0..1, VALIDATION_BATCH)
    }

    fn start(&self) -> (PoolKnobs, Moments) {
        let example = |key: Key| self.task.units.example(&self.trainer.data, key);
        let start = hebbian::start(&self.alone, &example, self.key);
        (PoolKnobs::starting_at(&self.task, start), Moments::zeros(&self.task))
    }

    /// The knobs after these steps, and their loss.
    fn learn(
        &self,
        knobs: PoolKnobs,
        moments: &Moments,
        steps: Range<usize>,
        progress: &Arc<Progress>,
    ) -> Result<(PoolKnobs, f64)> {
        let config = &self.trainer.config;
        let falling = |step: usize| 1.0 - step as f64 / config.train.steps as f64;
        let warms_up = steps.start == 0 && steps.end < config.train.steps;
        let course = Course {
            examples: self.batches(Purpose::Training, steps.clone(), config.train.batch).loader(),
            fresh: self.fresh().loader(),
            rates: [if warms_up { 0.01 } else { falling(steps.start) }, falling(steps.end)],
            steps: steps.len(),
            batch: config.train.batch,
            checkpoint: None,
            progress,
        };
        let optimiser = moments.optimiser(&self.task, config, steps.start);
        self.task.session.launch(knobs, optimiser, course)
    }

    /// For benchmarks: one round with its checkpoint, which can be repeated, and the slices at its start.
    pub fn rehearsal(&self) -> (impl Fn(usize, &Path) -> Result<()>, Vec<Energy>) {
        let (knobs, _) = self.start();
        let slices = self.slices(&knobs.physical());
        let round = move |steps: usize, checkpoint: &Path| {
            let (moments, progress) =
                (Moments::zeros(&self.task), Arc::new(Progress::new("", 0, false)));
            let (knobs, _) = self.learn(knobs.clone(), &moments, 0..steps, &progress)?;
            stored::save(checkpoint, &knobs, &moments).map(drop)
        };
        (round, slices)
    }

    fn slices(&self, stacked: &Energy) -> Vec<Energy> {
        let on_host = stacked.moved_to(&Device::flex());
        self.task
            .units
            .slices()
            .map(|slice| on_host.unstacked(self.alone.topology(), slice))
            .collect()
    }
}

/// `trainer` is on the stacked network.
pub(super) fn train(trainer: &Trainer, run: &RunDir, show_progress: bool) -> Result<Pooled> {
    let (config, kernels, rounds) = (&trainer.config, trainer.kernels(), Rounds::new(trainer));
    let (train, key, units, fresh) =
        (&config.train, rounds.key, &rounds.task.units, rounds.fresh());
    let mut rows = run.rounds();
    let (mut knobs, moments) =
        restore(run, &mut rows, &rounds.task).unwrap_or_else(|| rounds.start());
    let done = rows.last().map_or(0, |row| row.steps);
    if show_progress && done > 0 {
        notice(format!("resuming after {done} of {} steps of the pools", train.steps));
    }
    let progress = Arc::new(Progress::new(
        "training the pools",
        (train.steps - done) * train.batch,
        show_progress,
    ));
    for first in (done..train.steps).step_by(ROUND) {
        let last = train.steps.min(first + ROUND);
        progress
            .describe(rows.last().map_or(String::new(), |row| format!("loss {:.4e}", row.loss)));
        let (learned, loss) = rounds.learn(knobs, &moments, first..last, &progress)?;
        knobs = learned;
        let losses =
            Losses { before: units.loss_of_nothing(), after: loss, gaussian: f64::INFINITY };
        losses
            .check(&knobs.physical(), 0.0, train)
            .with_context(|| format!("step {last} of the pools"))?;
        let checksum = stored::save(&run.round_checkpoint(rows.len()), &knobs, &moments)?;
        rows.push(RoundRow { steps: last, loss, checksum });
        run.record_rounds(&rows)?;
        if let Some(old) = rows.len().checked_sub(3) {
            let _ = std::fs::remove_file(run.round_checkpoint(old));
        }
    }
    drop(progress);

    if let Some((first, last)) = rows.first().zip(rows.last()).filter(|_| !trainer.external) {
        let losses =
            Losses { before: first.loss, after: last.loss, gaussian: units.loss_of_nothing() };
        let complaints =
            Vec::from_iter(losses.complaint().map(|what| format!("for the pools {what}")));
        health::warning(&complaints, train).into_iter().for_each(notice);
    }
    let stacked = knobs.physical();
    let realised = trainer.workers[0].substrate().realised(&stacked);
    let slice_loss = |slice: usize| {
        let batch = fresh.at_slices(
            key.of(Purpose::Validation).child(slice),
            vec![slice as u32; VALIDATION_BATCH],
        );
        let forces = kernels.force(&realised, &batch.at);
        download_f64(denoising_loss(
            forces,
            batch.epsilon,
            units.moments[slice].noise,
            config.process.kt,
        ))[0]
    };
    Ok(Pooled {
        losses: units.slices().map(slice_loss).collect(),
        slices: rounds.slices(&stacked),
        class_bias: classes::bias(&fresh, &realised),
    })
}

/// The latest intact checkpoint. `rows` loses those after it.
fn restore(
    run: &RunDir,
    rows: &mut Vec<RoundRow>,
    task: &Arc<PoolTask>,
) -> Option<(PoolKnobs, Moments)> {
    // Only the last two are kept.
    for _ in 0..2 {
        let (row, path) = (rows.last()?, run.round_checkpoint(rows.len() - 1));
        match stored::load(&path, task, &row.checksum) {
            Ok(state) => return Some(state),
            Err(error) => notice(format!(
                "warning: {} is damaged ({error:#}); falling back to the checkpoint before it",
                path.display()
            )),
        }
        rows.pop();
    }
    rows.clear();
    None
}
