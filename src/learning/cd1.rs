use anyhow::Result;
use burn::tensor::Tensor;

use super::GAUSS_LEGENDRE;
use crate::kernels::transfer::download_f64;
use crate::kernels::{Projection, Wiring};
use crate::network::{Coefficients, Energy, Positions};
use crate::random::Key;
use crate::substrate::{Release, Substrate};

/// The gradient of the score-matching loss, to first order in δ, from how far the network moved
/// when it was released at `from` for a time δ:
///
/// ```text
/// dJ/dθ ≈ −mean[ φ(x + Δ) − φ(x) ] / (δ kT²)
/// ```
///
/// That difference cancels badly in f32. It is computed as the integral of ∇φ · Δ along the line
/// from x to x + Δ, which three Gauss–Legendre nodes give exactly.
pub fn cd1(
    wiring: &Wiring,
    from: &Positions,
    displacements: Tensor<2>,
    delta: f64,
    kt: f64,
) -> Coefficients {
    let nodes = GAUSS_LEGENDRE.map(|(node, _)| from.x.clone() + displacements.clone() * node);
    let vectors = GAUSS_LEGENDRE.map(|(_, weight)| displacements.clone() * weight);
    wiring.project(Projection {
        at: &from.moved_to(Tensor::cat(nodes.into(), 1)),
        vectors: Tensor::cat(vectors.into(), 1),
        bath: 0.0,
        factor: -1.0 / (delta * kt * kt * from.len() as f64),
    })
}

/// Releases the network `repeats` times from each position. Returns the starts and displacements.
pub(crate) fn released(
    substrate: &mut dyn Substrate,
    at: &Positions,
    repeats: usize,
    release: Release,
) -> Result<(Positions, Tensor<2>)> {
    let starts = at.moved_to(at.x.clone().repeat_dim(1, repeats));
    let displacements = substrate.release(&starts, release)?;
    Ok((starts, displacements))
}

/// The inverse of the fastest relaxation time: the Hessian's largest eigenvalue in magnitude, by
/// power iteration, as the median over the positions.
pub(crate) fn fastest_rate(wiring: &Wiring, energy: &Energy, at: &Positions) -> f64 {
    const ITERATIONS: usize = 12;
    const NUDGE: f64 = 1e-2;
    let length = |v: &Tensor<2>| v.clone().square().sum_dim(0).sqrt().clamp_min(1e-20);
    let resting = wiring.force(energy, at);
    let mut direction = wiring.noise(Key::new(0), 0..at.len(), 1).draw(0).cast(at.x.dtype());
    for _ in 0..ITERATIONS {
        let nudged = at.moved_to(at.x.clone() + direction.clone() / length(&direction) * NUDGE);
        direction = (wiring.force(energy, &nudged) - resting.clone()) / NUDGE;
    }
    let mut rates = download_f64(length(&direction));
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}
