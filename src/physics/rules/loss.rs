use anyhow::Result;
use burn::tensor::Tensor;

use super::{Apparatus, Batch};
use crate::kernels::Kernels;
use crate::model::{Energy, Formula, Positions};

/// The score-matching loss of a batch at one slice, in the form that the network and its instruments allow.
pub(crate) fn slice_loss(mut apparatus: Apparatus, batch: &Batch) -> Result<Tensor<1>> {
    let Apparatus { kernels, knobs, kt, .. } = apparatus;
    let sigma = batch.sigma();
    let topology = knobs.topology();
    if topology.hidden_units() > 0 || sigma > 0.0 && topology.formulas().any(Formula::has_kink) {
        let forces = apparatus.forces(&batch.at, batch.key.seed())?;
        Ok(denoising_loss(forces, batch.epsilon.clone(), sigma, kt))
    } else if apparatus.measure.is_some() {
        measured_loss(apparatus, batch)
    } else {
        Ok(loss(kernels, &apparatus.substrate.realised(knobs), &batch.at, kt))
    }
}

/// The score-matching loss on the fast kernels.
pub(crate) fn loss(kernels: &Kernels, energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let forces = kernels.force(energy, at).square().sum() / (2.0 * kt);
    (forces - kernels.laplacian_sum(energy, at)) / (kt * at.len() as f64)
}

/// The same from forces that are measured on both sides of each position. Their difference gives
/// the Laplacian, and their product a square that the instruments' noise does not bias.
fn measured_loss(mut apparatus: Apparatus, batch: &Batch) -> Result<Tensor<1>> {
    let (Batch { at, key, .. }, kt) = (batch, apparatus.kt);
    // Short against the noise, and against the bath's own width where there is none yet.
    let step = 0.1 * batch.sigma().max(0.3 * kt.sqrt());
    let signs = apparatus.kernels.normal(key.child(0), 0..at.len()).sign();
    let mut on_side = |side: usize, step: f64| {
        apparatus.forces(&at.moved_to(at.x.clone() + signs.clone() * step), key.child(side).seed())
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
