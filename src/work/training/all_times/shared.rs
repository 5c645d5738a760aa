//! Any network whose slices share a parameter. Each step takes a batch at every slice, by the
//! slice's own rule, so the substrate sees nothing but ordinary settings.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use burn::tensor::{Device, Tensor};

use super::{Arrays, Learned, Reparameterisation, Rounds};
use crate::ground::random::{Key, Purpose};
use crate::ground::require;
use crate::ground::transfer::{download_f64, upload, view};
use crate::model::{Energy, Parameter};
use crate::physics::rules::Batch;
use crate::work::config::{Rule, TrainConfig};
use crate::work::training::health::Losses;
use crate::work::training::optimiser::{Section, UNBOUNDED};
use crate::work::training::slice::SliceTask;
use crate::work::training::{RunDir, SlicePlan, Trainer, checkpoint};

/// At each slice.
const VALIDATION_BATCH: usize = 128;

struct Shared {
    /// What does not learn keeps its value here.
    starts: Vec<Energy>,
    tasks: Vec<SliceTask>,
    /// Of each slice's loss.
    weights: Vec<f64>,
    blocks: Vec<Block>,
    train: TrainConfig,
}

/// One parameter's stretch of the array.
struct Block {
    parameter: Parameter,
    /// For each slice: where its values lie, and what a 1 there stands for.
    places: Vec<(Range<usize>, f32)>,
}

/// Each slice goes on from its entry in `starts`, if there are any.
pub(in crate::work::training) fn train(
    trainer: &Trainer,
    run: &RunDir,
    starts: Option<Vec<Energy>>,
    show_progress: bool,
) -> Result<Learned> {
    let (config, topology) = (&trainer.config, trainer.kernels().topology());
    require!(
        Config,
        trainer.workers.len() == 1 && config.train.rule != Rule::Exact,
        "knobs that the slices share learn on one device, and not by the exact rule"
    );
    let plans = Vec::from_iter((0..config.process.slices).map(|slice| trainer.plan(slice)));
    let learns = |parameter: &Parameter| plans[0].rate(parameter, topology) > 0.0;
    let session = trainer.session(learns);
    let (mut blocks, mut length) = (Vec::new(), 0);
    for parameter in topology.parameters().iter().filter(|parameter| learns(parameter)) {
        let count = parameter.count(topology);
        let place = |slice: usize| {
            let (bank, plan) =
                if parameter.is_static() { (0, plans.len() / 2) } else { (slice, slice) };
            let first = length + bank * count;
            (
                first..first + count,
                (plans[plan].rate(parameter, topology) / config.train.rate) as f32,
            )
        };
        let places = Vec::from_iter((0..plans.len()).map(place));
        length = places[plans.len() - 1].0.end;
        blocks.push(Block { parameter: parameter.clone(), places });
    }
    let weight =
        |plan: &SlicePlan| if config.train.scaled { plan.level.noise.powi(2) } else { 1.0 };
    let form = Arc::new(Shared {
        starts: starts.unwrap_or_else(|| vec![trainer.start(); plans.len()]),
        tasks: plans.iter().map(|plan| trainer.task(plan, session.clone())).collect(),
        weights: plans.iter().map(weight).collect(),
        blocks,
        train: config.train.clone(),
    });
    let forward = |purpose: Purpose, batch: usize| {
        let levels = plans.iter().map(|plan| plan.level).collect();
        trainer.forward(levels, Key::new(config.train.seed).of(purpose), batch * plans.len())
    };
    let rounds = Rounds {
        form: form.clone(),
        session,
        examples: forward(Purpose::Training, config.train.batch),
        validation: forward(Purpose::Validation, VALIDATION_BATCH),
        steps: config.visible_steps(),
    };
    let (values, _) = rounds.train(run, || form.start(length), show_progress)?;
    let values = view(values);
    let slices =
        (0..plans.len()).map(|slice| form.energy(&values, slice).moved_to(&Device::flex()));
    Ok(Learned {
        slices: slices.collect(),
        losses: form.losses(&values, rounds.validation.batch(0, 0)),
    })
}

impl Shared {
    fn device(&self) -> &Device {
        self.tasks[0].session.kernels[0].device()
    }

    fn start(&self, length: usize) -> Vec<f32> {
        let mut values = vec![0.0; length];
        for Block { parameter, places } in &self.blocks {
            for ((place, unit), start) in places.iter().zip(&self.starts) {
                let start = view(start.value(parameter.name()));
                values[place.clone()]
                    .iter_mut()
                    .zip(start.iter())
                    .for_each(|(own, start)| *own = start / unit);
            }
        }
        values
    }

    fn energy(&self, values: &[f32], slice: usize) -> Energy {
        let energy = self.starts[slice].moved_to(self.device()).mapped(|parameter, start| {
            let Some(block) = self.blocks.iter().find(|block| block.parameter == *parameter) else {
                return start;
            };
            let (place, unit) = &block.places[slice];
            upload(values[place.clone()].to_vec(), [place.len()], self.device()) * *unit
        });
        energy.with_gamma_floor(self.tasks[slice].gamma_floor).mapped(|_, values| values)
    }

    fn by_slice(&self, batch: Batch) -> impl Iterator<Item = (usize, Batch)> {
        let width = batch.at.len() / self.tasks.len();
        (0..self.tasks.len()).map(move |slice| (slice, batch.columns(slice * width, width)))
    }

    fn losses(&self, values: &[f32], batch: Batch) -> Vec<f64> {
        let loss = |(slice, batch): (usize, Batch)| {
            self.tasks[slice].loss(&self.energy(values, slice), &batch)
        };
        self.by_slice(batch).flat_map(|own| download_f64(loss(own))).collect()
    }
}

impl Reparameterisation for Shared {
    fn name(&self) -> &'static str {
        "lines"
    }

    fn sections(&self) -> Vec<Section> {
        Section::whole(self.train.rate, UNBOUNDED)
    }

    fn gradient(&self, values: Tensor<1>, batch: Batch) -> Option<Tensor<1>> {
        let (shape, values) = (values.dims(), view(values));
        let mut total = vec![0.0; values.len()];
        for (slice, batch) in self.by_slice(batch) {
            let task = &self.tasks[slice];
            let gradient =
                task.session.gradient(&*task.rule, &self.energy(&values, slice), batch)?;
            for Block { parameter, places } in &self.blocks {
                let ((place, unit), own) =
                    (&places[slice], view(gradient[parameter.name()].clone()));
                let factor = unit * self.weights[slice] as f32;
                total[place.clone()]
                    .iter_mut()
                    .zip(own.iter())
                    .for_each(|(sum, own)| *sum += factor * own);
            }
        }
        Some(upload(total, shape, self.device()))
    }

    fn loss(&self, values: Tensor<1>, batch: Batch) -> Tensor<1> {
        let losses = self.losses(&view(values), batch).into_iter().zip(&self.weights);
        let mean =
            losses.map(|(loss, weight)| loss * weight).sum::<f64>() / self.tasks.len() as f64;
        upload(vec![mean as f32], [1], self.device())
    }

    fn check(&self, values: Tensor<1>, loss: f64) -> Result<()> {
        let energy = self.energy(&view(values), 0);
        let bath = energy.topology().oscillators() as f64 / self.tasks[0].session.kt;
        Losses { before: 0.0, after: loss, gaussian: f64::INFINITY }.check(
            &energy,
            bath,
            &self.train,
        )
    }

    fn save(&self, path: &Path, arrays: [&[f32]; 3]) -> Result<String> {
        checkpoint::save_arrays(path, arrays)
    }

    fn load(&self, path: &Path, checksum: &str) -> Result<Arrays> {
        let length =
            self.blocks.iter().flat_map(|block| block.places.last()).map(|(own, _)| own.end).max();
        checkpoint::load_arrays(path, length.unwrap_or(0), checksum)
    }
}
