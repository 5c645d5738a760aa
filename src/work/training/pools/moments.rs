//! Adam's moments, which outlive each launch of the learner, and the checkpoint that holds them.
//!
//! burn would write them to a file of their own, and read them back onto its default device. Kept
//! here, they go into one atomic file with the knobs.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use burn::module::{Module, Param, ParamGroup};
use burn::optim::{AdamState, AdaptiveMomentumState, LearningRate, ModuleOptimizer, Optimizer};
use burn::tensor::{Device, Tensor};

use super::knobs::{PoolKnobs, PoolTask};
use crate::ground::random::fingerprint;
use crate::ground::transfer::download;
use crate::model::Values;
use crate::work::config::{Config, PoolsConfig};
use crate::work::training::checkpoint;
use crate::work::training::optimiser::{ScaledAdam, UNBOUNDED, reshaped};

/// The second is short, because a unit's gradient changes as it finds its place.
const BETAS: [f32; 2] = [0.9, 0.99];

/// One parameter's first and second moments.
#[derive(Clone)]
struct Slot(Arc<Mutex<Vec<Tensor<1>>>>);

impl Slot {
    fn lock(&self) -> MutexGuard<'_, Vec<Tensor<1>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// In the order of [`PoolKnobs::params`].
pub(super) struct Moments(Vec<Slot>);

impl Moments {
    pub fn of(knobs: &PoolKnobs) -> Self {
        let zeros = |param: &Param<Tensor<1>>| Tensor::zeros(param.val().dims(), knobs.device());
        Self::from_pairs(params(knobs).map(|param| vec![zeros(param), zeros(param)]))
    }

    fn from_pairs(pairs: impl Iterator<Item = Vec<Tensor<1>>>) -> Self {
        Self(pairs.map(|pair| Slot(Arc::new(Mutex::new(pair)))).collect())
    }

    /// An optimiser that goes on after `steps` updates.
    pub fn optimiser(&self, knobs: &PoolKnobs, config: &Config, steps: usize) -> ModuleOptimizer {
        let kernels = &knobs.task.session.workers[0].kernels;
        let adam = |factor: f64| ScaledAdam {
            rate: config.train.rate * factor,
            decay: 0.0,
            betas: BETAS,
            bounds: UNBOUNDED,
            kernels: kernels.clone(),
        };
        let params = knobs.params(&config.pools).into_iter().zip(&self.0);
        params.fold(ModuleOptimizer::from(adam(0.0)), |optimiser, ((param, factor), slot)| {
            let lasting = LastingAdam {
                adam: ScaledAdam { bounds: knobs.bounds(param), ..adam(factor) },
                slot: slot.clone(),
                steps: Arc::new(Mutex::new(steps)),
            };
            optimiser.with_group(ParamGroup::from_ids(vec![param.id]), lasting, None)
        })
    }
}

fn params(knobs: &PoolKnobs) -> impl Iterator<Item = &Param<Tensor<1>>> {
    knobs.params(&PoolsConfig::default()).into_iter().map(|(param, _)| param)
}

#[derive(Clone)]
struct LastingAdam {
    adam: ScaledAdam,
    slot: Slot,
    steps: Arc<Mutex<usize>>,
}

impl Optimizer for LastingAdam {
    type State<const D: usize> = AdamState<D>;

    fn step<const D: usize>(
        &self,
        rate: LearningRate,
        tensor: Tensor<D>,
        grad: Tensor<D>,
        _: Option<AdamState<D>>,
    ) -> (Tensor<D>, Option<AdamState<D>>) {
        let (mut pair, shape) = (self.slot.lock(), tensor.dims());
        let mut steps = self.steps.lock().unwrap_or_else(PoisonError::into_inner);
        let state = pair.pop().zip(pair.pop()).map(|(second, first)| AdamState {
            momentum: AdaptiveMomentumState::new(
                *steps,
                reshaped(first, shape),
                reshaped(second, shape),
            ),
        });
        let (tensor, state) = self.adam.step(rate, tensor, grad, state);
        let moments = state
            .into_iter()
            .flat_map(|AdamState { momentum }| [momentum.moment_1, momentum.moment_2]);
        pair.extend(moments.map(|moment| reshaped(moment, [shape.iter().product()])));
        *steps += 1;
        (tensor, None)
    }

    fn to_device<const D: usize>(state: AdamState<D>, device: &Device) -> AdamState<D> {
        ScaledAdam::to_device(state, device)
    }
}

#[derive(Module, Debug)]
struct Stored {
    knobs: PoolKnobs,
    moments: Vec<Param<Tensor<1>>>,
}

impl Stored {
    fn new(knobs: &PoolKnobs, moments: &Moments) -> Self {
        let moments = moments.0.iter().flat_map(|slot| slot.lock().clone());
        Self { knobs: knobs.clone(), moments: moments.map(Param::from_tensor).collect() }
    }

    fn checksum(&self) -> String {
        fingerprint(
            params(&self.knobs)
                .chain(&self.moments)
                .flat_map(|param| download(param.val()).to_vec()),
        )
    }
}

/// Returns the checksum.
pub(super) fn save(path: &Path, knobs: &PoolKnobs, moments: &Moments) -> Result<String> {
    let stored = Stored::new(knobs, moments);
    let checksum = stored.checksum();
    checkpoint::write(path, stored.into_record())?;
    Ok(checksum)
}

pub(super) fn load(
    path: &Path,
    task: &Arc<PoolTask>,
    checksum: &str,
) -> Result<(PoolKnobs, Moments)> {
    let like = PoolKnobs::new(task, Values::new());
    let stored =
        Stored::new(&like, &Moments::of(&like)).try_load_record(checkpoint::read(path)?)?;
    ensure!(stored.checksum() == checksum, "its checksum is wrong");
    let pairs = stored
        .moments
        .chunks(2)
        .map(|pair| pair.iter().map(|param| param.val().without_autodiff()).collect());
    let moments = Moments::from_pairs(pairs);
    Ok((stored.knobs, moments))
}
