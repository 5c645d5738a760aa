use anyhow::Result;
use burn::tensor::Tensor;

use crate::ground::random::Key;
use crate::kernels::Kernels;
use crate::model::{Energy, Positions};

/// The score-matching loss on the fast kernels.
pub(crate) fn loss(kernels: &Kernels, energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let forces = kernels.force(energy, at).square().sum() / (2.0 * kt);
    (forces - kernels.laplacian_sum(energy, at)) / (kt * at.len() as f64)
}

/// The same from forces that `measure` finds on both sides of each position. Their difference gives
/// the Laplacian, and their product a square that the instruments' noise does not bias.
pub(crate) fn measured_loss(
    kernels: &Kernels,
    at: &Positions,
    [kt, step]: [f64; 2],
    key: Key,
    mut measure: impl FnMut(&Positions, u64) -> Result<Tensor<2>>,
) -> Result<Tensor<1>> {
    let signs = kernels.normal(key.child(0), 0..at.len()).sign();
    let mut on_side = |side: usize, step: f64| {
        measure(&at.moved_to(at.x.clone() + signs.clone() * step), key.child(side).seed())
    };
    let (ahead, behind) = (on_side(1, step)?, on_side(2, -step)?);
    let laplacian = ((behind.clone() - ahead.clone()) * signs).sum() / (2.0 * step);
    Ok(((ahead * behind).sum() / (2.0 * kt) - laplacian) / (kt * at.len() as f64))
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
