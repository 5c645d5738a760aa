//! Any network whose slices share something: a static parameter, or lines. Each step takes a batch
//! at every slice, by the slice's own rule, so the substrate sees nothing but ordinary settings.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use burn::tensor::{Device, Tensor};
use nalgebra::DMatrix;

use super::lines::Lines;
use super::{Arrays, Learned, Reparameterisation, Rounds};
use crate::ground::random::{Key, Purpose};
use crate::ground::require;
use crate::ground::transfer::{download, download_f64, upload, view};
use crate::model::{Energy, EnergyMap, Mix, Parameter, Role, Topology, Window};
use crate::physics::rules::Batch;
use crate::work::config::{Config, Rule};
use crate::work::training::health::Losses;
use crate::work::training::learner::{Loss, Session};
use crate::work::training::optimiser::{Section, UNBOUNDED};
use crate::work::training::slice::{SliceTask, needs_projection};
use crate::work::training::{RunDir, SlicePlan, Trainer, checkpoint};

/// At each slice.
const VALIDATION_BATCH: usize = 128;
/// Factors on the rate. The slices have been fitted one by one already, and a step in a signal
/// moves all of its knobs together.
const KNOB_RATE: f64 = 0.3;
const SIGNAL_RATE: f64 = 0.1;

struct Shared {
    /// What does not learn keeps its value here.
    starts: Vec<Energy>,
    tasks: Vec<SliceTask>,
    /// Of each slice's loss.
    weights: Vec<f64>,
    blocks: Vec<Block>,
    config: Config,
}

/// One parameter's stretch of the array.
struct Block {
    parameter: Parameter,
    range: Range<usize>,
    form: Form,
}

enum Form {
    /// The values of each slice in turn or, if there is one bank, of all. A bank has its window, and
    /// what a 1 stands for.
    Banks(Vec<(Window, f32)>),
    Lines(Lines),
}

/// The lines of a parameter's knobs, if they are to be fewer than one each.
fn lines_of(parameter: &Parameter, topology: &Topology) -> Option<usize> {
    let is_pool = matches!(parameter.role, Role::Pool(_));
    if parameter.is_static() { Some(0) } else { topology.knob(parameter.name()).lines }
        .filter(|_| !is_pool)
}

/// Whether the visible terms need this stage. Fails if they cannot have it.
pub(in crate::work::training) fn is_needed(
    config: &Config,
    topology: &Topology,
    devices: usize,
) -> Result<bool> {
    let (plan, mut is_needed) = (SlicePlan::new(config, 1.0, 1.0), false);
    for parameter in topology.parameters() {
        let (name, learns) = (parameter.name(), plan.rate(parameter, topology) > 0.0);
        let lines = topology.knob(name).lines;
        require!(
            Config,
            lines.is_none() || learns && !parameter.is_static(),
            "knobs.{name}.lines is for a driven knob that learns with the visible terms, and this one does not"
        );
        is_needed |= learns && lines_of(parameter, topology).is_some();
    }
    require!(
        Config,
        !is_needed || devices == 1 && config.train.rule != Rule::Exact,
        "static knobs and shared lines learn on one device, and not by the exact rule"
    );
    Ok(is_needed)
}

/// Goes on from the nearest schedule to `starts` that the hardware can follow.
pub(in crate::work::training) fn train(
    trainer: &Trainer,
    run: &RunDir,
    starts: Vec<Energy>,
    show_progress: bool,
) -> Result<(Learned, BTreeMap<String, Mix>)> {
    let (config, topology) = (&trainer.config, trainer.kernels().topology());
    let (plans, times) = (
        Vec::from_iter((0..config.process.slices).map(|slice| trainer.plan(slice))),
        config.process.times(),
    );
    let learns = |parameter: &Parameter| plans[0].rate(parameter, topology) > 0.0;
    let session = trainer.session(learns);
    let (mut blocks, mut start) = (Vec::new(), Vec::new());
    for parameter in topology.parameters().iter().filter(|parameter| learns(parameter)) {
        let (form, values) = Form::new(parameter, &starts, &plans, config);
        blocks.push(Block {
            parameter: parameter.clone(),
            range: start.len()..start.len() + values.len(),
            form,
        });
        start.extend(values);
    }
    let weight =
        |plan: &SlicePlan| if config.train.scaled { plan.level.noise.powi(2) } else { 1.0 };
    let floored = Vec::from_iter(
        starts.iter().zip(&plans).map(|(slice, plan)| slice.with_gamma_floor(plan.gamma_floor())),
    );
    let starts = Energy::limited_in_turn(floored.iter().zip(&times), config.process.stretch());
    let form = Arc::new(Shared {
        starts: starts.iter().map(|slice| slice.moved_to(trainer.kernels().device())).collect(),
        tasks: plans.iter().map(|plan| trainer.task(plan, session.clone())).collect(),
        weights: plans.iter().map(weight).collect(),
        blocks,
        config: config.clone(),
    });
    let forward = |purpose: Purpose, batch: usize| {
        let levels = plans.iter().map(|plan| plan.level).collect();
        trainer.forward(levels, Key::new(config.train.seed).of(purpose), batch * plans.len())
    };
    let rounds = Rounds {
        is_external: trainer.external,
        form: form.clone(),
        session,
        examples: forward(Purpose::Training, config.train.batch),
        validation: forward(Purpose::Validation, VALIDATION_BATCH),
        steps: config.visible_steps(),
    };
    form.project(&mut start);
    let (values, _) = rounds.train(run, || start, &|_| Ok(()), show_progress)?;
    let values = view(values);
    let slices =
        Vec::from_iter(form.limited(&values).iter().map(|slice| slice.moved_to(&Device::flex())));
    let mix = |Block { parameter, range, form }: &Block| {
        let mix = match form {
            Form::Lines(lines) => lines.mix(&values[range.clone()]),
            Form::Banks(_) => topology
                .knob(parameter.name())
                .lines
                .map(|_| Mix(vec![view(slices[0].value(parameter.name())).to_vec()]))?,
        };
        Some((parameter.name().to_owned(), mix))
    };
    let mixes = form.blocks.iter().filter_map(mix).collect();
    Ok((Learned { slices, losses: form.losses(&values, rounds.validation.batch(0, 0))? }, mixes))
}

impl Form {
    /// With its values at the start.
    fn new(
        parameter: &Parameter,
        starts: &[Energy],
        plans: &[SlicePlan],
        config: &Config,
    ) -> (Self, Vec<f32>) {
        let topology = starts[0].topology();
        let units = Vec::from_iter(
            plans.iter().map(|plan| (plan.rate(parameter, topology) / config.train.rate) as f32),
        );
        let windows = Vec::from_iter(plans.iter().map(|plan| plan.window(parameter, topology)));
        let values = starts.iter().flat_map(|slice| view(slice.value(parameter.name())).to_vec());
        let mut wanted = DMatrix::from_iterator(parameter.count(topology), starts.len(), values);
        match lines_of(parameter, topology) {
            None => {
                wanted.column_iter_mut().zip(&units).for_each(|(mut slice, unit)| slice /= *unit);
                (Self::Banks(windows.into_iter().zip(units).collect()), wanted.data.into())
            }
            Some(0) => {
                // The mean is weighted towards the slices that mind a difference most.
                let weights = nalgebra::DVector::from_iterator(
                    units.len(),
                    units.iter().map(|unit| unit.powi(-2)),
                );
                let (unit, low) = (
                    weights.mean().powf(-0.5),
                    windows.iter().map(|own| own.low).fold(f32::NEG_INFINITY, f32::max),
                );
                let mean = wanted * &weights / (weights.sum() * unit);
                (
                    Self::Banks(vec![(
                        Window { low, high: windows[0].high.max(low), ..windows[0] },
                        unit,
                    )]),
                    mean.data.into(),
                )
            }
            Some(lines) => {
                let (factor, offset) =
                    EnergyMap::stretched(config.process.stretch()).knob(parameter);
                let (lines, array) = Lines::new(
                    lines,
                    &wanted,
                    (-offset / factor) as f32,
                    units,
                    windows,
                    &config.process.times(),
                );
                (Self::Lines(lines), array)
            }
        }
    }
}

impl Block {
    /// Where a slice's values lie, with the bank's window and unit.
    fn bank(&self, banks: &[(Window, f32)], slice: usize) -> (Range<usize>, Window, f32) {
        let (bank, count) = (slice % banks.len(), self.range.len() / banks.len());
        let first = self.range.start + bank * count;
        (first..first + count, banks[bank].0, banks[bank].1)
    }

    fn knobs(&self, values: &[f32], slice: usize) -> Vec<f32> {
        match &self.form {
            Form::Lines(lines) => lines.knobs(&values[self.range.clone()], slice),
            Form::Banks(banks) => {
                let (place, _, unit) = self.bank(banks, slice);
                values[place].iter().map(|own| own * unit).collect()
            }
        }
    }
}

impl Shared {
    fn session(&self) -> &Session {
        &self.tasks[0].session
    }

    fn device(&self) -> &Device {
        self.session().kernels[0].device()
    }

    fn energy(&self, values: &[f32], slice: usize) -> Energy {
        self.starts[slice].mapped(|parameter, start| {
            match self.blocks.iter().find(|block| block.parameter == *parameter) {
                Some(block) => upload(block.knobs(values, slice), start.dims(), self.device()),
                None => start,
            }
        })
    }

    fn limited(&self, values: &[f32]) -> Vec<Energy> {
        let slices = Vec::from_iter((0..self.tasks.len()).map(|slice| self.energy(values, slice)));
        Energy::limited_in_turn(
            slices.iter().zip(&self.config.process.times()),
            self.config.process.stretch(),
        )
    }

    fn project(&self, values: &mut [f32]) {
        let limited = needs_projection(self.starts[0].topology()).then(|| self.limited(values));
        for block in &self.blocks {
            match (&block.form, &limited) {
                (Form::Lines(lines), _) => lines.constrain(&mut values[block.range.clone()]),
                (Form::Banks(banks), Some(slices)) => {
                    for (slice, energy) in slices.iter().enumerate().take(banks.len()) {
                        let ((place, _, unit), own) =
                            (block.bank(banks, slice), view(energy.value(block.parameter.name())));
                        values[place]
                            .iter_mut()
                            .zip(own.iter())
                            .for_each(|(value, own)| *value = own / unit);
                    }
                }
                (Form::Banks(_), None) => {}
            }
        }
    }

    fn by_slice(&self, batch: Batch) -> impl Iterator<Item = (usize, Batch)> {
        let width = batch.at.len() / self.tasks.len();
        (0..self.tasks.len()).map(move |slice| (slice, batch.columns(slice * width, width)))
    }

    fn losses(&self, values: &[f32], batch: Batch) -> Result<Vec<f64>> {
        let loss = |(slice, batch): (usize, Batch)| {
            Ok(download_f64(self.tasks[slice].loss(&self.energy(values, slice), &batch)?)[0])
        };
        self.by_slice(batch).map(loss).collect()
    }
}

impl Reparameterisation for Shared {
    fn name(&self) -> &'static str {
        "lines"
    }

    fn sections(&self) -> Vec<Section> {
        let section = |range: Range<usize>, factor: f64, bounds: [f32; 2]| Section {
            range,
            rate: factor * self.config.train.rate,
            bounds,
        };
        let of_block = |block: &Block| match &block.form {
            Form::Lines(lines) => {
                let signals = block.range.start + lines.mix_length();
                vec![
                    section(block.range.start..signals, KNOB_RATE, UNBOUNDED),
                    section(signals..block.range.end, SIGNAL_RATE, UNBOUNDED),
                ]
            }
            Form::Banks(banks) => Vec::from_iter((0..banks.len()).map(|bank| {
                let (place, window, unit) = block.bank(banks, bank);
                section(place, KNOB_RATE, [window.low / unit, window.high / unit])
            })),
        };
        self.blocks.iter().flat_map(of_block).collect()
    }

    fn gradient(&self, values: Tensor<1>, batch: Batch) -> Option<Tensor<1>> {
        let (shape, values) = (values.dims(), view(values));
        let mut total = vec![0.0; values.len()];
        for (slice, batch) in self.by_slice(batch) {
            let (task, weight) = (&self.tasks[slice], self.weights[slice] as f32);
            let gradient =
                task.session.gradient(&*task.rule, &self.energy(&values, slice), batch)?;
            for block in &self.blocks {
                let (own, range) =
                    (view(gradient[block.parameter.name()].clone()), block.range.clone());
                match &block.form {
                    Form::Lines(lines) => lines.add_gradient(
                        &values[range.clone()],
                        slice,
                        &own,
                        weight,
                        &mut total[range],
                    ),
                    Form::Banks(banks) => {
                        let (place, _, unit) = block.bank(banks, slice);
                        total[place]
                            .iter_mut()
                            .zip(own.iter())
                            .for_each(|(sum, own)| *sum += unit * weight * own);
                    }
                }
            }
        }
        Some(upload(total, shape, self.device()))
    }

    fn loss(&self, values: Tensor<1>, batch: Batch) -> Loss {
        let mean = |losses: Vec<f64>| {
            let sum: f64 =
                losses.iter().zip(&self.weights).map(|(loss, weight)| loss * weight).sum();
            upload(vec![(sum / losses.len() as f64) as f32], [1], self.device())
        };
        self.session().reported(self.losses(&view(values), batch).map(mean))
    }

    fn constrain(&self, values: Tensor<1>) -> Tensor<1> {
        let mut values = download(values);
        self.project(&mut values);
        values.upload(self.device())
    }

    fn check(&self, values: Tensor<1>, loss: f64) -> Result<()> {
        let energy = self.energy(&view(values), 0);
        let bath = energy.topology().oscillators() as f64 / self.session().kt;
        Losses { before: 0.0, after: loss, gaussian: f64::INFINITY }.check(
            &energy,
            bath,
            &self.config.train,
        )
    }

    fn save(&self, path: &Path, arrays: [&[f32]; 3]) -> Result<String> {
        checkpoint::save_arrays(path, arrays)
    }

    fn load(&self, path: &Path, checksum: &str) -> Result<Arrays> {
        checkpoint::load_arrays(
            path,
            self.blocks.last().map_or(0, |block| block.range.end),
            checksum,
        )
    }
}
