//! The slices in turn, from wherever a run directory left off, and the run's final outputs.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result};
use nalgebra::DMatrix;

use super::all_times::{self, Learned};
use super::{LossRow, RunDir, Trainer, checkpoint, curves, fidelity, health, pools};
use crate::files::formats::atomic;
use crate::ground::FailureKind;
use crate::ground::progress::{Progress, notice};
use crate::ground::random::{Key, Purpose};
use crate::model::{ClassBias, Energy, LearnedOn, Mix, Protocol, Role, Setting};
use crate::physics::sampling::{Sampler, Samples};
use crate::work::config::Direction;
use crate::work::figures;

impl Trainer {
    pub(super) fn setting(&self) -> Setting {
        let (config, data) = (&self.config, &self.data);
        Setting {
            kt: config.process.kt,
            times: config.process.times(),
            stretch: config.process.stretch(),
            mixes: BTreeMap::new(),
            readout: data.readout.clone(),
            modes: data.modes.clone(),
            layout: data.layout.clone(),
            config: Some(config.portable().to_toml()),
            learned_on: if self.external {
                LearnedOn::External
            } else {
                LearnedOn::Simulator(config.device.clone())
            },
            class_bias: None,
        }
    }
}

/// `pooled` is what the pools have learned, if the network has any and the run is not finished.
pub(super) fn train(
    mut trainer: Trainer,
    run: &RunDir,
    pooled: Option<(Learned, Option<ClassBias>)>,
    show_progress: bool,
) -> Result<Protocol> {
    let setting = trainer.setting();
    let protocol = if run.is_finished() {
        let terms = trainer.kernels().topology().shared_terms();
        Protocol::read(&run.protocol(), terms)?.changed(|own| own.learned_on = setting.learned_on)
    } else {
        let (pooled, class_bias) = pooled.unzip();
        let (slices, mixes) = visible_terms(&mut trainer, run, pooled, show_progress)?;
        health::warning(&trainer.complaints, &trainer.config.train).into_iter().for_each(notice);
        let protocol = Protocol::assemble(
            slices,
            Setting { mixes, class_bias: class_bias.flatten(), ..setting },
        );
        protocol.save(run.protocol())?;
        protocol
    };
    let _ = std::fs::remove_file(run.unfinished());
    if show_progress {
        protocol.at_limits().iter().for_each(|limit| notice(format!("note: {limit}")));
    }
    curves::finish(run.path())?;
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

/// The slices, once the visible terms have learned what any pools leave over.
fn visible_terms(
    trainer: &mut Trainer,
    run: &RunDir,
    pooled: Option<Learned>,
    show_progress: bool,
) -> Result<(Vec<Energy>, BTreeMap<String, Mix>)> {
    let (start, topology, warm) =
        (trainer.start(), trainer.kernels().topology().clone(), trainer.warm_slices());
    let is_warm = warm.is_some();
    // A warm start has its own visible terms already.
    let takes_visible = !is_warm || pools::are_alone(&topology);
    let widened = |(index, slice): (usize, &Energy)| {
        warm.as_ref().map_or(&start, |slices| &slices[index]).mapped(|parameter, start| {
            let pooled = slice
                .named(parameter.name())
                .filter(|_| takes_visible || matches!(parameter.role, Role::Pool(_)));
            pooled.map_or(start, |param| param.val())
        })
    };
    let starts = pooled
        .as_ref()
        .map(|pooled| Vec::from_iter(pooled.slices.iter().enumerate().map(widened)))
        .or(warm);
    let is_shared =
        all_times::shared::is_needed(&trainer.config, &topology, trainer.workers.len())?;
    let (Learned { slices, losses }, mixes) = match (pooled, starts) {
        (Some(pooled), Some(slices)) if pools::are_alone(&topology) => {
            (Learned { slices, ..pooled }, BTreeMap::new())
        }
        (_, Some(starts)) if is_shared && is_warm => {
            all_times::shared::train(trainer, run, starts, show_progress)?
        }
        (_, starts) => {
            // While one slice learns, the static mix can give it any setting.
            let slices = fit_slices(trainer, run, starts.as_deref(), show_progress)?;
            if !is_shared {
                return Ok((slices, BTreeMap::new()));
            }
            all_times::shared::train(trainer, run, slices, show_progress)?
        }
    };
    let (times, mut log) = (trainer.config.process.times(), run.losses());
    let row = |(slice, loss): (usize, f64)| {
        let checksum = checkpoint::checksum(&slices[slice]);
        LossRow { slice, time: times[slice] as f32, loss, checksum }
    };
    log.rows.clear();
    log.extend(losses.into_iter().enumerate().map(row))?;
    Ok((slices, mixes))
}

/// Each slice goes on from its own entry in `starts` or, without those, from its neighbour's result.
fn fit_slices(
    trainer: &mut Trainer,
    run: &RunDir,
    starts: Option<&[Energy]>,
    show_progress: bool,
) -> Result<Vec<Energy>> {
    let (times, train) = (trainer.config.process.times(), trainer.config.train.clone());
    let mut order: Vec<usize> = (0..times.len()).collect();
    if train.direction == Direction::Backward {
        order.reverse();
    }
    let start = trainer.start();
    let mut log = run.losses();
    log.rows.truncate(order.len());
    let load = |path: &_, row: &LossRow| checkpoint::load(path, &start, &row.checksum);
    let mut slices = log.restore([usize::MAX; 2], |index| run.checkpoint(order[index]), load);
    if show_progress && !slices.is_empty() {
        notice(format!("resuming after {} of {} slices", slices.len(), order.len()));
    }
    let remaining =
        (order.len() - slices.len()).saturating_mul(trainer.config.visible_steps() * train.batch);
    let progress = Arc::new(Progress::new("training", remaining, show_progress));
    for &index in &order[slices.len()..] {
        let loss = log.rows.last().map_or(String::new(), |row| format!(", loss {:.4e}", row.loss));
        progress.describe(format!("slice {}/{}{loss}", slices.len() + 1, order.len()));
        let plan = |slice: usize| trainer.plan(slice);
        let inherited = match starts {
            Some(starts) => Some(starts[index].clone()),
            None => slices
                .last()
                .map(|result| plan(index).inherit(&plan(order[slices.len() - 1]), result)),
        };
        let neighbour = slices.last().map(|result| (result, order[slices.len() - 1]));
        let (energy, loss) = trainer
            .fit(
                index,
                inherited.as_ref().unwrap_or(&start),
                neighbour,
                &run.checkpoint(index),
                &progress,
            )
            .with_context(|| format!("slice {index} (t = {:.3})", times[index]))?;
        curves::append(run.path(), ("slices", Some(index)), &trainer.curve)?;
        let checksum = checkpoint::checksum(&energy);
        log.extend([LossRow { slice: index, time: times[index] as f32, loss, checksum }])?;
        slices.push(energy);
    }
    if train.direction == Direction::Backward {
        slices.reverse();
    }
    Ok(slices)
}

/// Also warns of what the samples have lost of the data.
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
    let (setting, data) = (protocol.setting(), &trainer.data);
    let count = match setting.layout.image.map(|frame| frame.height.max(frame.width)) {
        Some(..=32) => 64,
        Some(_) => 16,
        None => ((1 << 22) / setting.width()).clamp(16, 2000),
    };
    let samples = sampler.draw(count)?;
    atomic::write(&run.picture(), figures::of_samples(&samples, &setting.layout)?)?;
    if show_progress {
        notice(format!("for the picture, {}", samples.tally));
    }
    // The examples pass through the same read-out.
    let mut rng = Key::new(0).of(Purpose::Evaluation).rng();
    let examples = (0..count).flat_map(|_| data.draw(&mut rng).0.into_owned());
    let examples =
        Samples::read(setting, DMatrix::from_iterator(data.oscillators(), count, examples))?;
    let tables = [&examples, &samples].map(|own| own.as_table(&setting.layout));
    fidelity::warnings(tables.each_ref(), data.rows.min(count), setting.layout.image.is_some())
        .into_iter()
        .for_each(notice);
    Ok(())
}
