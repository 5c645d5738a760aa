//! Training the pools, on the stacked network.

mod classes;
pub(super) mod design;
mod knobs;
mod preconditioning;
mod stored;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::all_times::{Learned, Rounds};
use super::health::Losses;
use super::{Forward, RunDir, Trainer, health};
use crate::ground::progress::notice;
use crate::ground::random::{Key, Purpose};
use crate::ground::require;
use crate::ground::transfer::download_f64;
use crate::kernels::Kernels;
use crate::kernels::pools::reparameterise::PoolKnobMap;
use crate::model::terms::pools::Part;
use crate::model::{ClassBias, Energy, Kind, Protocol, Role, Topology};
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
            !is_external && config.has_ideal_clamps() || config.pools.nudge > 0.0,
            "on a device, pools learn by two clamps: set pools.nudge, to 0.1 for example"
        );
    }
    Ok(())
}

/// Whether the pools are all that learns. α and f_ext then have one line each, and β and γ stay at zero.
pub(super) fn are_alone(topology: &Topology) -> bool {
    !topology.pools().is_empty() && topology.edges().is_empty() && topology.added().next().is_none()
}

/// Refuses what the pools' own knobs cannot be told.
pub(super) fn check_knobs(topology: &Topology) -> Result<()> {
    for parameter in topology.parameters() {
        let (name, knob) = (parameter.name(), topology.knob(parameter.name()));
        let ([min, max], is_plain) =
            (knob.bounds(), knob.start.or(knob.rate).is_none() && knob.lines.is_none());
        let (is_possible, why) = match parameter.role {
            Role::Pool(Part::Level) => {
                (knob == Default::default(), "a level follows from its unit's wires")
            }
            Role::Pool(Part::Weight) if topology.is_thermal() => {
                (knob == Default::default(), "a thermal pool's weight is the bath's")
            }
            Role::Pool(Part::Gain | Part::Weight) => (
                is_plain && max > 0.0,
                "a pool's gain and weight take limits only, and stay above 0",
            ),
            Role::Pool(_) => (is_plain, "a pool's knobs take limits only"),
            Role::Paper(Kind::Alpha | Kind::FExt) if are_alone(topology) => {
                (is_plain, "beside pools alone it has one line, and takes limits only")
            }
            Role::Paper(_) if are_alone(topology) => {
                (is_plain && min <= 0.0 && max >= 0.0, "beside pools alone it stays at 0")
            }
            _ => continue,
        };
        require!(Config, is_possible, "knobs.{name} cannot be obeyed: {why}");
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
        let alone = Arc::new(kernels.topology().pools_alone());
        let knobs = Arc::new(PoolKnobs {
            alone: alone.clone(),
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
            is_external: trainer.external,
            form: knobs.clone(),
            session,
            examples,
            validation,
            steps: config.train.steps,
        };
        let alone = Kernels::on(alone, trainer.backend, kernels.device().clone());
        Self { trainer, knobs, rounds, alone, key }
    }

    fn start(&self) -> Vec<f32> {
        if let Some(origin) = &self.trainer.origin {
            let times = self.trainer.config.process.times();
            return self
                .knobs
                .map
                .inverse(&Vec::from_iter(times.into_iter().map(|time| origin.energy_at(time))));
        }
        let example = |key: Key| self.knobs.preconditioning.example(&self.trainer.data, key);
        self.knobs.starting_at(hebbian::start(&self.alone, &example, self.key))
    }
}

/// For benchmarks: one round with its checkpoint, which can be repeated, and the slices at its start.
pub(crate) fn benchmark_round(
    trainer: &Trainer,
) -> (impl Fn(usize, &Path) -> Result<()>, Vec<Energy>) {
    let pools = PoolTraining::new(trainer);
    let start = pools.start();
    let values = burn::Tensor::from_floats(&start[..], trainer.kernels().device());
    let slices = pools.knobs.slices(values);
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
    let so_far = |values| {
        Protocol::assemble(pools.knobs.slices(values), trainer.setting()).save(run.unfinished())
    };
    let (values, [before, after]) =
        pools.rounds.train(run, || pools.start(), &so_far, show_progress)?;
    let losses = Losses { before, after, gaussian: preconditioning.loss_of_nothing() };
    let complaints = Vec::from_iter(losses.complaint().map(|what| format!("for the pools {what}")));
    health::warning(&complaints, &trainer.config.train).into_iter().for_each(notice);
    let stacked = pools.knobs.map.forward(values.clone());
    let realised = trainer.workers[0].substrate().realised(&stacked);
    let slice_loss = |slice: usize| {
        let key = validation.key.child(slice);
        let clean = validation.examples(key, 0..VALIDATION_BATCH);
        let batch = validation.at_slices(key, clean, vec![slice as u32; VALIDATION_BATCH]);
        let forces = pools.rounds.session.forces(&stacked, &batch.at, key.seed())?;
        Ok(download_f64(denoising_loss(
            forces,
            batch.epsilon,
            preconditioning.levels[slice].noise,
            preconditioning.kt,
        ))[0])
    };
    let learned = Learned {
        losses: preconditioning.slices().map(slice_loss).collect::<Result<_>>()?,
        slices: pools.knobs.slices(values),
    };
    Ok((learned, classes::bias(validation, preconditioning, &realised)))
}
