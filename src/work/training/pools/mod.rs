//! Training the pools: all times at once, in rounds that each end with a checkpoint.

mod batches;
mod classes;
mod knobs;
mod moments;
mod units;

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
use crate::kernels::Kernels;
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

/// `trainer` is on the stacked network.
pub(super) fn train(trainer: &Trainer, run: &RunDir, show_progress: bool) -> Result<Pooled> {
    let (config, kernels) = (&trainer.config, trainer.kernels());
    let (train, key) = (&config.train, Key::new(config.train.seed).of(Purpose::Pools));
    let units = Arc::new(Units::new(config, trainer.data.amplitude, kernels.topology()));
    let contrast = match config.pools.nudge {
        _ if train.rule == Rule::Autodiff => Contrast::Autodiff,
        0.0 => Contrast::Exact,
        nudge => Contrast::TwoClamps(nudge),
    };
    let rule = PoolRule { times: units.times(), measure: train.measure, contrast };
    let task =
        Arc::new(PoolTask { session: trainer.session(Box::new(rule)), units: units.clone() });
    let batches = |purpose: Purpose, steps: std::ops::Range<usize>, batch: usize| AllTimes {
        data: trainer.data.clone(),
        units: units.clone(),
        kernels: kernels.clone(),
        key: key.of(purpose),
        steps,
        batch,
    };
    let fresh = batches(Purpose::Validation, 0..1, VALIDATION_BATCH);
    let alone = Arc::new(kernels.topology().pools_alone());
    let alone = Kernels::on(alone, trainer.backend, kernels.device().clone());

    let mut rows = run.rounds();
    let (mut knobs, moments) = match restore(run, &mut rows, &task) {
        Some(state) => state,
        None => {
            let start = hebbian::start(&alone, &|key: Key| units.example(&trainer.data, key), key);
            let knobs = PoolKnobs::new(&task, start);
            let moments = Moments::of(&knobs);
            (knobs, moments)
        }
    };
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
        let falling = |step: usize| 1.0 - step as f64 / train.steps as f64;
        let warms_up = first == 0 && last < train.steps;
        let course = Course {
            examples: batches(Purpose::Training, first..last, train.batch).loader(),
            fresh: fresh.loader(),
            rates: [if warms_up { 0.01 } else { falling(first) }, falling(last)],
            steps: last - first,
            checkpoint: None,
            progress: &progress,
        };
        let optimiser = moments.optimiser(&knobs, config, first);
        let (learned, loss) = task.session.launch(knobs, optimiser, course)?;
        knobs = learned;
        let losses =
            Losses { before: units.loss_of_nothing(), after: loss, gaussian: f64::INFINITY };
        losses
            .check(&knobs.physical(), 0.0, train)
            .with_context(|| format!("step {last} of the pools"))?;
        let checksum = moments::save(&run.round_checkpoint(rows.len()), &knobs, &moments)?;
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
    let on_host = stacked.moved_to(&Device::flex());
    let slices = 0..units.moments.len();
    Ok(Pooled {
        losses: slices.clone().map(slice_loss).collect(),
        slices: slices.map(|slice| on_host.unstacked(alone.topology(), slice)).collect(),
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
        match moments::load(&path, task, &row.checksum) {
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
