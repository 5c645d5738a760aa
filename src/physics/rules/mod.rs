//! Ways to lower the score-matching loss J = mean[ |∇Ê|² / (2 kT²) − ∇²Ê / kT ], one to a file.
//!
//! [`force_matching`], [`cd1`] and the pools' rules are local: they work from measurements.
//! [`autodiff`] and [`exact`] are the references that they are held against.

pub(crate) mod autodiff;
mod cd1;
pub(crate) mod exact;
mod force_matching;
pub(crate) mod hebbian;
mod loss;
mod pools;
mod saturation;
#[cfg(test)]
mod tests;

use anyhow::Result;
use burn::tensor::Tensor;

use super::substrate::Substrate;
use crate::ground::random::Key;
use crate::kernels::Kernels;
use crate::model::{Energy, Positions, Values, columns};
pub use cd1::cd1;
pub(crate) use cd1::{Cd1, fastest_rate};
pub use force_matching::force_matching;
pub(crate) use force_matching::{Estimator, ForceMatching, measured_force};
pub(crate) use loss::{denoising_loss, loss, measured_loss};
pub(crate) use pools::{Contrast, LossWeights, PoolRule};
pub(crate) use saturation::unwound;

/// A way to get the loss's gradient from a batch.
pub(crate) trait Rule: Send + Sync {
    fn gradient(&self, apparatus: Apparatus, batch: Batch) -> Result<Values>;

    /// f̂ as the rule's own instruments find it, if it has any.
    fn measure(
        &self,
        _substrate: &mut dyn Substrate,
        _at: &Positions,
        _seed: u64,
    ) -> Option<Result<Tensor<2>>> {
        None
    }

    /// Why the rule may have been biased at this energy, if there is a reason.
    fn bias_warning(
        &self,
        _kernels: &Kernels,
        _energy: &Energy,
        _at: &Positions,
    ) -> Option<String> {
        None
    }
}

/// A network with its knobs set.
pub(crate) struct Apparatus<'a> {
    pub kernels: &'a Kernels,
    pub substrate: &'a mut dyn Substrate,
    pub knobs: &'a Energy,
    pub kt: f64,
}

/// Noised examples, and the noise ε that was applied.
#[derive(Clone, Debug)]
pub(crate) struct Batch {
    pub at: Positions,
    pub epsilon: Tensor<2>,
    /// Which of the batcher's noise levels each example is at.
    pub slices: Vec<u32>,
    /// Seeds whatever else is random in this step.
    pub key: Key,
    /// Which device's share of the step this is.
    pub shard: usize,
}

impl Batch {
    /// Some of the examples.
    pub fn columns(&self, first: usize, count: usize) -> Self {
        let [x, epsilon] = [&self.at.x, &self.epsilon].map(|all| columns(all, first, count));
        let at = Positions { x, banks: self.at.banks[first..][..count].to_vec() };
        let slices = self.slices[first..][..count].to_vec();
        Self { at, epsilon, slices, key: self.key.child(first), shard: self.shard }
    }
}
