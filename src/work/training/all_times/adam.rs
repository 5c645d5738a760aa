//! Adam's moments, which outlive each launch of the learner.
//!
//! burn would write them to a file of their own, and read them back onto its default device. Kept
//! here, they go into one atomic file with the knobs.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use burn::optim::{AdamState, AdaptiveMomentumState, LearningRate, ModuleOptimizer, Optimizer};
use burn::tensor::{Device, Tensor};

use crate::kernels::Kernels;
use crate::work::training::optimiser::{Pace, ScaledAdam, Section, reshaped};

/// The first and the second. An update takes them out, so that it can reuse their memory.
#[derive(Clone)]
pub(super) struct AdamMoments(Arc<Mutex<Vec<Tensor<1>>>>);

impl AdamMoments {
    pub fn new(both: [Tensor<1>; 2]) -> Self {
        Self(Arc::new(Mutex::new(both.into())))
    }

    pub fn lock(&self) -> MutexGuard<'_, Vec<Tensor<1>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An optimiser that goes on after `steps` updates.
    pub fn optimiser(
        &self,
        sections: Vec<Section>,
        betas: [f32; 2],
        kernels: &Kernels,
        steps: usize,
    ) -> ModuleOptimizer {
        ModuleOptimizer::from(LastingAdam {
            adam: ScaledAdam {
                sections,
                decay: 0.0,
                betas,
                pace: Pace::Falling,
                kernels: kernels.clone(),
            },
            moments: self.clone(),
            steps: Arc::new(Mutex::new(steps)),
        })
    }
}

#[derive(Clone)]
struct LastingAdam {
    adam: ScaledAdam,
    moments: AdamMoments,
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
        let (mut pair, shape) = (self.moments.lock(), tensor.dims());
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
