use burn::tensor::Tensor;

use crate::kernels::{Kernels, Projection};
use crate::model::{Energy, Inputs, Positions, Term};

/// The score-matching loss on the fast kernels. The paper's terms are linear in θ, so their
/// Laplacian is Σ θ ∇²φ.
pub(crate) fn loss(kernels: &Kernels, energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let (batch, coefficients) = (at.len() as f64, energy.coefficients());
    let factor = -1.0 / (kt * batch);
    let forces = kernels.force(energy, at).square().sum() / (2.0 * kt * kt * batch);
    let polynomial = kernels
        .project(Projection { at: at.clone(), vectors: at.x.zeros_like(), bath: 1.0, factor })
        .into_iter()
        .map(|(kind, sums)| (sums * coefficients[&kind].clone()).sum());
    let (topology, inputs) = (energy.topology(), Inputs::new(energy, at));
    let others = topology.added().chain(topology.pool_term().map(|pools| pools as &dyn Term));
    let others = others.map(|term| term.curvature(&inputs).without_autodiff().sum() * factor);
    polynomial.chain(others).fold(forces, |loss, part| loss + part)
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
