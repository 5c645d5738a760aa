//! The slices in turn, from wherever a run directory left off, and the run's final outputs.

use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result};

use super::pools::Pooled;
use super::{LossRow, RunDir, SlicePlan, Trainer, checkpoint, health};
use crate::ground::FailureKind;
use crate::ground::progress::{Progress, notice};
use crate::model::{Energy, LearnedOn, Protocol, Setting};
use crate::physics::sampling::Sampler;
use crate::work::config::Direction;

/// `pooled` is what the pools have learned, if the network has any and the run is not finished.
pub(super) fn train(
    mut trainer: Trainer,
    run: &mut RunDir,
    pooled: Option<Pooled>,
    show_progress: bool,
) -> Result<Protocol> {
    let learned_on = match trainer.external {
        true => LearnedOn::External,
        false => LearnedOn::Simulator(trainer.config.device.clone()),
    };
    let protocol = if run.is_finished() {
        let terms = trainer.kernels().topology().shared_terms();
        Protocol::read(&run.protocol(), terms)?.changed(|setting| setting.learned_on = learned_on)
    } else {
        let slices = match &pooled {
            Some(pooled) => beside_pools(&mut trainer, run, pooled, show_progress)?,
            None => fit_slices(&mut trainer, run, None, show_progress)?,
        };
        let (config, data) = (&trainer.config, &trainer.data);
        health::warning(&trainer.complaints, &config.train).into_iter().for_each(notice);
        let setting = Setting {
            kt: config.process.kt,
            times: config.process.times(),
            readout: data.readout.clone(),
            modes: data.modes.clone(),
            layout: data.layout.clone(),
            config: Some(config.portable().to_toml()),
            learned_on,
            class_bias: pooled.and_then(|pooled| pooled.class_bias),
        };
        let protocol = Protocol::assemble(slices, setting);
        protocol.save(run.protocol())?;
        protocol
    };
    // The protocol is safe by now, and one that samples badly is still a result.
    if !run.picture().exists()
        && let Err(error) = draw_picture(trainer, &protocol, run, show_progress)
    {
        if FailureKind::of(&error) == Some(FailureKind::Interrupted) {
            return Err(error);
        }
        notice(format!("warning: there is no picture of samples: {error:#}"));
    }
    Ok(protocol)
}

/// The pools' slices, after any couplings and added terms have learned what the pools leave over.
fn beside_pools(
    trainer: &mut Trainer,
    run: &mut RunDir,
    pooled: &Pooled,
    show_progress: bool,
) -> Result<Vec<Energy>> {
    let (start, topology) = (trainer.start(), trainer.kernels().topology().clone());
    let widened = |slice: &Energy| {
        start.mapped(|parameter, start| {
            slice.named(parameter.name()).map_or(start, |param| param.val())
        })
    };
    let slices: Vec<Energy> = pooled.slices.iter().map(widened).collect();
    if topology.parameters().len() > pooled.slices[0].topology().parameters().len() {
        return fit_slices(trainer, run, Some(&slices), show_progress);
    }
    let times = trainer.config.process.times();
    let row = |(slice, &loss): (usize, &f64)| {
        let checksum = checkpoint::checksum(&slices[slice]);
        LossRow { slice, time: times[slice] as f32, loss, checksum }
    };
    run.record(&pooled.losses.iter().enumerate().map(row).collect::<Vec<_>>())?;
    Ok(slices)
}

/// Each slice goes on from its own entry in `starts` or, without those, from its neighbour's result.
fn fit_slices(
    trainer: &mut Trainer,
    run: &mut RunDir,
    starts: Option<&[Energy]>,
    show_progress: bool,
) -> Result<Vec<Energy>> {
    let (times, train) = (trainer.config.process.times(), trainer.config.train.clone());
    let mut order: Vec<usize> = (0..times.len()).collect();
    if train.direction == Direction::Backward {
        order.reverse();
    }
    let start = trainer.start();
    let (mut rows, mut slices) = restore(run, &order, &start);
    if show_progress && !slices.is_empty() {
        notice(format!("resuming after {} of {} slices", slices.len(), order.len()));
    }
    let remaining = (order.len() - slices.len()).saturating_mul(trainer.steps() * train.batch);
    let progress = Arc::new(Progress::new("training", remaining, show_progress));
    for &index in &order[slices.len()..] {
        let loss = rows.last().map_or(String::new(), |row| format!(", loss {:.4e}", row.loss));
        progress.describe(format!("slice {}/{}{loss}", slices.len() + 1, order.len()));
        let plan =
            |slice: usize| SlicePlan::new(&trainer.config, times[slice], trainer.data.amplitude);
        let inherited = match starts {
            Some(starts) => Some(starts[index].clone()),
            None => slices
                .last()
                .map(|result| plan(index).inherit(&plan(order[slices.len() - 1]), result)),
        };
        let (energy, loss) = trainer
            .fit(index, inherited.as_ref().unwrap_or(&start), &run.checkpoint(index), &progress)
            .with_context(|| format!("slice {index} (t = {:.3})", times[index]))?;
        rows.push(LossRow {
            slice: index,
            time: times[index] as f32,
            loss,
            checksum: checkpoint::checksum(&energy),
        });
        run.record(&rows)?;
        slices.push(energy);
    }
    if train.direction == Direction::Backward {
        slices.reverse();
    }
    Ok(slices)
}

/// The slices that are finished and intact, in training order.
fn restore(run: &RunDir, order: &[usize], like: &Energy) -> (Vec<LossRow>, Vec<Energy>) {
    let (mut rows, mut slices) = (run.losses(), Vec::new());
    for (row, &index) in rows.iter().zip(order) {
        let path = run.checkpoint(index);
        match checkpoint::load(&path, like, &row.checksum) {
            Ok(energy) => slices.push(energy),
            Err(error) => {
                notice(format!(
                    "warning: {} is damaged ({error:#}); falling back to the checkpoint before it",
                    path.display()
                ));
                break;
            }
        }
    }
    rows.truncate(slices.len());
    (rows, slices)
}

fn draw_picture(
    trainer: Trainer,
    protocol: &Protocol,
    run: &RunDir,
    show_progress: bool,
) -> Result<()> {
    let mut sampler = Sampler::for_run(protocol, &trainer.config).interrupt(&trainer.interrupt);
    let mut workers = trainer.workers;
    if trainer.external {
        let worker = Arc::get_mut(&mut workers)
            .and_then(<[_]>::first_mut)
            .context("the device is still in use")?;
        sampler = sampler
            .substrate(&mut **worker.substrate.get_mut().unwrap_or_else(PoisonError::into_inner));
    }
    let count = match protocol.setting().layout.image.map(|frame| frame.height.max(frame.width)) {
        Some(..=32) => 64,
        Some(_) => 16,
        None => 2000,
    };
    let tally = sampler.write(run.picture(), count)?;
    if show_progress {
        notice(format!("for the picture, {tally}"));
    }
    Ok(())
}
