use anyhow::Result;
use burn::tensor::Tensor;

use crate::config::Measure;
use crate::kernels::{Projection, Wiring};
use crate::network::{Coefficients, Positions};
use crate::substrate::Substrate;

/// The gradient of the score-matching loss, from positions and the forces f̂ measured there:
///
/// ```text
/// dJ/dθ = −mean[ ∇²φ / kT + ∇φ · f̂ / kT² ]
/// ```
///
/// where φ is the term of the energy that θ multiplies. With d = xₙ − xₘ:
///
/// | θ | ∇²φ | ∇φ · f̂ |
/// | --- | --- | --- |
/// | α, β, γ, f_ext | k xᵏ⁻¹ | xᵏ f̂, for k = 1, 3, 5, 0 |
/// | κ | 2 | d (f̂ₙ − f̂ₘ) |
/// | λ | 6 d² | d³ (f̂ₙ − f̂ₘ) |
/// | χ | 2 xₙ | xₘ² f̂ₙ + 2 xₙ xₘ f̂ₘ |
/// | ω | 2 xₘ | 2 xₙ xₘ f̂ₙ + xₙ² f̂ₘ |
///
/// ```
/// use burn::tensor::Tensor;
/// use oscillon::{Backend, Kind, Positions, Topology, Wiring, force_matching};
///
/// // One oscillator held at 2 pulls back with force 3. At kT = 1, dJ/dα = −(1 + 2 · −3).
/// let (wiring, device) = (Wiring::new(Topology::complete(1)?, Backend::Flex)?, Backend::Flex.device()?);
/// let at = Positions::new(Tensor::from_floats([[2.0]], &device));
/// let gradient = force_matching(&wiring, &at, Tensor::from_floats([[-3.0]], &device), 1.0);
/// assert_eq!(gradient[&Kind::Alpha].clone().into_scalar::<f32>(), 5.0);
/// # Ok::<(), oscillon::Error>(())
/// ```
pub fn force_matching(wiring: &Wiring, at: &Positions, forces: Tensor<2>, kt: f64) -> Coefficients {
    wiring.project(Projection {
        at,
        vectors: forces,
        bath: kt,
        factor: -1.0 / (kt * kt * at.len() as f64),
    })
}

/// Force matching with ∇²φ replaced by ∇φ · ε/σ, which has the same mean and far less noise.
/// The forward process added the noise σε.
pub(crate) fn denoising(
    wiring: &Wiring,
    at: &Positions,
    forces: Tensor<2>,
    epsilon: Tensor<2>,
    sigma: f64,
    kt: f64,
) -> Coefficients {
    let vectors = wiring.add_scaled(forces, kt / sigma, epsilon);
    wiring.project(Projection {
        at,
        vectors,
        bath: 0.0,
        factor: -1.0 / (kt * kt * at.len() as f64),
    })
}

/// f̂, whichever force the substrate can report.
pub(crate) fn measured_force(
    substrate: &mut dyn Substrate,
    at: &Positions,
    measure: Measure,
    seed: u64,
) -> Result<Tensor<2>> {
    let reading = substrate.clamp(at, measure, seed)?;
    Ok(match measure {
        Measure::Direct => reading,
        Measure::Full => (reading - at.x.clone()) / 2,
    })
}
