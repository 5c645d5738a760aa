//! Training the pools, on the stacked network.

mod classes;
mod knobs;
mod preconditioning;
mod stored;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use burn::tensor::Device;

use super::all_times::{Learned, Rounds};
use super::health::Losses;
use super::{Forward, RunDir, Trainer, health};
use crate::ground::progress::notice;
use crate::ground::random::{Key, Purpose};
use crate::ground::require;
use crate::ground::transfer::download_f64;
use crate::kernels::Kernels;
use crate::kernels::pools::reparameterise::PoolKnobMap;
use crate::model::{ClassBias, Energy};
use crate::physics::rules::{Contrast, PoolRule, denoising_loss, hebbian};
use crate::work::config::{Config, Rule, Shape};
use knobs::PoolKnobs;
use preconditioning::Preconditioning;

const VALIDATION_BATCH: usize = 128;

pub(super) fn check(config: &Config, devices: usize, is_external: bool) -> Result<()> {
    if config.has_pools() {
        /// The drives' natural sizes grow as e^τ, and their gradients' squares must fit f32.
        const LONGEST_TAU: f64 = 20.0;
        require!(Config, devices == 1, "pools learn on one device");
        require!(
            Config,
            config.process.tau <= LONGEST_TAU,
            "pools diverge with a process.tau above {LONGEST_TAU}, where the data has faded beyond what f32 holds. It has faded enough by 5"
        );
        require!(
            Config,
            !is_external && config.device.is_ideal() || config.pools.nudge > 0.0,
            "on a device, pools learn by two clamps: set pools.nudge, to 0.1 for example"
        );
    }
    Ok(())
}

fn warn_of_uncovered(trainer: &Trainer) {
    let topology = trainer.kernels().topology();
    let mut is_covered = vec![false; topology.oscillators()];
    topology
        .pools()
        .iter()
        .flat_map(|group| group.all_sites())
        .for_each(|&site| is_covered[site as usize] = true);
    let bare = Vec::from_iter((0..is_covered.len()).filter(|&site| !is_covered[site]));
    if !bare.is_empty() && trainer.config.network.topology == Shape::None {
        let first = Vec::from_iter(
            bare.iter()
                .take(8)
                .map(|&site| format!("{site} (`{}`)", trainer.data.layout.column_name(site))),
        );
        notice(format!(
            "warning: no pool covers {} oscillators, such as {}. They share α and f_ext with all others, so their values will be wrong",
            bare.len(),
            first.join(", ")
        ));
    }
}

/// The pools on their way through the learner.
struct PoolTraining<'a> {
    /// On the stacked network.
    trainer: &'a Trainer,
    knobs: Arc<PoolKnobs>,
    rounds: Rounds,
    /// On the network of the pools alone.
    alone: Kernels,
    key: Key,
}

impl<'a> PoolTraining<'a> {
    fn new(trainer: &'a Trainer) -> Self {
        let (config, kernels) = (&trainer.config, trainer.kernels());
        let preconditioning = Preconditioning::new(config, &trainer.data, kernels.topology());
        let contrast = match config.pools.nudge {
            _ if config.train.rule == Rule::Autodiff => Contrast::Autodiff,
            0.0 => Contrast::Exact,
            nudge => Contrast::TwoClamps(nudge),
        };
        let (key, session) =
            (Key::new(config.train.seed).of(Purpose::Pools), trainer.session(|_| true));
        let forward = |purpose: Purpose, batch: usize| Forward {
            probabilities: Some(preconditioning.probabilities.clone()),
            ..trainer.forward(preconditioning.levels.clone(), key.of(purpose), batch)
        };
        let examples = forward(Purpose::Training, config.train.batch);
        let validation = forward(Purpose::Validation, VALIDATION_BATCH);
        let knobs = Arc::new(PoolKnobs {
            config: config.clone(),
            session: session.clone(),
            rule: PoolRule {
                weights: preconditioning.loss_weights(),
                measure: config.train.measure,
                contrast,
            },
            map: PoolKnobMap::new(kernels, preconditioning.natural_sizes()),
            preconditioning,
        });
        let rounds = Rounds {
            form: knobs.clone(),
            session,
            examples,
            validation,
            steps: config.train.steps,
        };
        let alone = Arc::new(kernels.topology().pools_alone());
        let alone = Kernels::on(alone, trainer.backend, kernels.device().clone());
        Self { trainer, knobs, rounds, alone, key }
    }

    fn start(&self) -> Vec<f32> {
        let example = |key: Key| self.knobs.preconditioning.example(&self.trainer.data, key);
        self.knobs.starting_at(hebbian::start(&self.alone, &example, self.key))
    }

    fn slices(&self, stacked: &Energy) -> Vec<Energy> {
        let on_host = stacked.moved_to(&Device::flex());
        self.knobs
            .preconditioning
            .slices()
            .map(|slice| on_host.unstacked(self.alone.topology(), slice))
            .collect()
    }
}

/// For benchmarks: one round with its checkpoint, which can be repeated, and the slices at its start.
pub(crate) fn benchmark_round(
    trainer: &Trainer,
) -> (impl Fn(usize, &Path) -> Result<()>, Vec<Energy>) {
    let pools = PoolTraining::new(trainer);
    let start = pools.start();
    let values = burn::Tensor::from_floats(&start[..], trainer.kernels().device());
    let slices = pools.slices(&pools.knobs.map.forward(values));
    (
        move |steps: usize, checkpoint: &Path| {
            pools.rounds.first_round(start.clone(), steps, checkpoint)
        },
        slices,
    )
}

/// `trainer` is on the stacked network, and the slices are on the network of the pools alone.
pub(super) fn train(
    trainer: &Trainer,
    run: &RunDir,
    show_progress: bool,
) -> Result<(Learned, Option<ClassBias>)> {
    let pools = PoolTraining::new(trainer);
    warn_of_uncovered(trainer);
    let (preconditioning, validation) = (&pools.knobs.preconditioning, &pools.rounds.validation);
    let (values, [before, after]) = pools.rounds.train(run, || pools.start(), show_progress)?;
    if !trainer.external {
        let losses = Losses { before, after, gaussian: preconditioning.loss_of_nothing() };
        let complaints =
            Vec::from_iter(losses.complaint().map(|what| format!("for the pools {what}")));
        health::warning(&complaints, &trainer.config.train).into_iter().for_each(notice);
    }
    let stacked = pools.knobs.map.forward(values);
    let realised = trainer.workers[0].substrate().realised(&stacked);
    let slice_loss = |slice: usize| {
        let key = validation.key.child(slice);
        let clean = validation.examples(key, 0..VALIDATION_BATCH);
        let batch = validation.at_slices(key, clean, vec![slice as u32; VALIDATION_BATCH]);
        let forces = trainer.kernels().force(&realised, &batch.at);
        download_f64(denoising_loss(
            forces,
            batch.epsilon,
            preconditioning.levels[slice].noise,
            preconditioning.kt,
        ))[0]
    };
    let learned = Learned {
        losses: preconditioning.slices().map(slice_loss).collect(),
        slices: pools.slices(&stacked),
    };
    Ok((learned, classes::bias(validation, preconditioning, &realised)))
}
