//! The slices in turn, from wherever a run directory left off, and the run's final outputs.

use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result};

use super::{LossRow, RunDir, SlicePlan, Trainer, checkpoint};
use crate::config::Direction;
use crate::formats::samples;
use crate::network::{Energy, Protocol, Setting};
use crate::progress::{Progress, notice};
use crate::sampling::Sampler;

pub(super) fn train(
    mut trainer: Trainer,
    run: &mut RunDir,
    show_progress: bool,
) -> Result<Protocol> {
    let protocol = if run.is_finished() {
        Protocol::load(run.protocol())?
    } else {
        let slices = fit_slices(&mut trainer, run, show_progress)?;
        let (config, data) = (&trainer.config, &trainer.data);
        let setting = Setting {
            kt: config.process.kt,
            times: config.process.times(),
            readout: data.readout.clone(),
            modes: data.modes.clone(),
            meaning: data.meaning.clone(),
            config: Some(config.portable().to_toml()),
        };
        let protocol = Protocol::new(slices, setting);
        protocol.save(run.protocol())?;
        protocol
    };
    // The protocol is safe by now, and one that samples badly is still a result.
    if !run.picture().exists()
        && let Err(error) = draw_picture(trainer, &protocol, run, show_progress)
    {
        notice(format!("warning: there is no picture of samples: {error:#}"));
    }
    Ok(protocol)
}

fn fit_slices(trainer: &mut Trainer, run: &mut RunDir, show_progress: bool) -> Result<Vec<Energy>> {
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
    let remaining = (order.len() - slices.len()).saturating_mul(train.steps * train.batch);
    let progress = Arc::new(Progress::new("training", remaining, show_progress));
    for &index in &order[slices.len()..] {
        let loss = rows.last().map_or(String::new(), |row| format!(", loss {:.4e}", row.loss));
        progress.describe(format!("slice {}/{}{loss}", slices.len() + 1, order.len()));
        let plan =
            |slice: usize| SlicePlan::new(&trainer.config, times[slice], trainer.data.amplitude);
        let inherited =
            slices.last().map(|result| plan(index).inherit(&plan(order[slices.len() - 1]), result));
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
    let mut sampler = Sampler::for_run(protocol, &trainer.config);
    let mut workers = trainer.workers;
    if trainer.external {
        let worker = Arc::get_mut(&mut workers)
            .and_then(<[_]>::first_mut)
            .context("the device is still in use")?;
        sampler = sampler
            .substrate(&mut **worker.substrate.get_mut().unwrap_or_else(PoisonError::into_inner));
    }
    let count = match protocol.setting().meaning.image_side {
        Some(..=32) => 64,
        Some(_) => 16,
        None => 2000,
    };
    let tally = samples::write(&run.picture(), protocol, sampler, count)?;
    if show_progress {
        notice(format!("for the picture, {tally}"));
    }
    Ok(())
}
