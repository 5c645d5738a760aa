use burn::tensor::Tensor;

use crate::kernels::Kernels;
use crate::model::{Energy, Positions};

/// The score-matching loss on the fast kernels.
pub(crate) fn loss(kernels: &Kernels, energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let forces = kernels.force(energy, at).square().sum() / (2.0 * kt);
    (forces - kernels.laplacian_sum(energy, at)) / (kt * at.len() as f64)
}

/// The same in the mean, with ∇²Ê replaced by ∇Ê · ε/σ. It needs no second derivative.
pub(crate) fn denoising_loss(
    forces: Tensor<2>,
    epsilon: Tensor<2>,
    sigma: f64,
    kt: f64,
) -> Tensor<1> {
    let (batch, score) = (forces.dims()[1] as f64, forces * kt.recip());
    (score.clone() * (score * 0.5 + epsilon * sigma.recip())).sum() * batch.recip()
}
