use burn::tensor::Tensor;

use crate::kernels::{Projection, Wiring};
use crate::network::{Energy, Positions};

/// The score-matching loss on the fast kernels. Ê is linear in θ, so ∇²Ê = Σ θ ∇²φ.
pub(crate) fn loss(wiring: &Wiring, energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let (batch, coefficients) = (at.len() as f64, energy.coefficients());
    let forces = wiring.force(energy, at).square().sum() / (2.0 * kt * kt * batch);
    let curvatures = wiring.project(Projection {
        at,
        vectors: at.x.zeros_like(),
        bath: 1.0,
        factor: -1.0 / (kt * batch),
    });
    curvatures
        .into_iter()
        .fold(forces, |loss, (kind, sums)| loss + (sums * coefficients[&kind].clone()).sum())
}
