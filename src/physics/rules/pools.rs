//! The rule for a stacked network, whose pools learn over all times at once.
//!
//! Let r = f̂/kT + ε/σ be the error in the measured force. The loss is mean[ c |r|²/2 ], with an
//! emphasis c for each slice. With φ = ∂Ê/∂θ,
//!
//! ```text
//! dJ/dθ = −mean[ c r · ∇φ ] / kT = −mean[ c (φ(x + ηr) − φ(x − ηr)) ] / (2η kT)    as η → 0
//! ```

use anyhow::Result;
use burn::tensor::{Tensor, TensorData};

use super::force_matching::measured_force;
use super::{Apparatus, Batch, Rule, autodiff};

use crate::kernels::Projection;
use crate::model::{Positions, Values, by_name};
use crate::physics::dynamics::Measure;

/// σ and c of each slice.
#[derive(Clone)]
pub(crate) struct Times {
    pub sigma: Vec<f64>,
    pub emphasis: Vec<f64>,
}

/// How r · ∇φ is found.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Contrast {
    /// The limit, which only a simulator can take.
    Exact,
    /// By two more clamps, with η = this · σ². An error as large as the noise then moves the
    /// network by this share of the noise.
    TwoClamps(f64),
    /// By burn's derivative of the loss: a reference, and no local rule.
    Autodiff,
}

pub(crate) struct PoolRule {
    pub times: Times,
    pub measure: Measure,
    pub contrast: Contrast,
}

/// A value for each state, by its slice: `[1, batch]`.
fn row(at: &Positions, of_slice: impl Fn(usize) -> f64) -> Tensor<2> {
    let values: Vec<f64> = at.modes.iter().map(|&slice| of_slice(slice as usize)).collect();
    let (device, dtype) = (at.x.device().without_autodiff(), at.x.dtype());
    Tensor::from_data(TensorData::new(values, [1, at.len()]).convert_dtype(dtype), (&device, dtype))
}

fn per_state(at: &Positions, of_slice: impl Fn(usize) -> f64) -> Vec<f32> {
    at.modes.iter().map(|&slice| of_slice(slice as usize) as f32).collect()
}

impl Times {
    /// The loss, summed over the batch.
    pub fn loss(
        &self,
        at: &Positions,
        forces: Tensor<2>,
        epsilon: Tensor<2>,
        kt: f64,
    ) -> Tensor<1> {
        let errors = forces * kt.recip() + epsilon * row(at, |slice| self.sigma[slice].recip());
        let squares = errors.square().sum_dim(0);
        (squares * row(at, |slice| self.emphasis[slice])).sum() * 0.5
    }
}

impl Rule for PoolRule {
    fn gradient(
        &self,
        apparatus: Apparatus,
        Batch { at, epsilon, key, .. }: Batch,
    ) -> Result<Values> {
        let Apparatus { kernels, substrate, knobs, kt } = apparatus;
        let Times { sigma, emphasis } = &self.times;
        if self.contrast == Contrast::Autodiff {
            return Ok(autodiff::mean_gradient(knobs, &at, |tracked, piece, first| {
                let epsilon = epsilon.clone().narrow(1, first, piece.len());
                self.times.loss(piece, tracked.force(piece), epsilon, kt)
            }));
        }
        let forces = measured_force(substrate, &at, self.measure, key.seed())?;
        let noise = epsilon * row(&at, |slice| sigma[slice].recip());
        let errors = kernels.add_scaled(noise, kt.recip(), forces);
        let factor = -1.0 / (kt * at.len() as f64);
        let mut gradient = match self.contrast {
            Contrast::TwoClamps(share) => {
                let eta = |slice: usize| share * sigma[slice].powi(2);
                let nudge = errors.clone() * row(&at, eta);
                let both = Tensor::cat(vec![at.x.clone() + nudge.clone(), at.x.clone() - nudge], 1);
                let signed = [factor, -factor].map(|factor| {
                    per_state(&at, |slice| factor * emphasis[slice] / (2.0 * eta(slice)))
                });
                substrate.correlate(&at.moved_to(both), &signed.concat())?
            }
            _ => {
                let weights = per_state(&at, |slice| factor * emphasis[slice]);
                kernels.pool_sums(knobs, &at, Some(errors.clone()), &weights)
            }
        };
        let vectors = errors * row(&at, |slice| emphasis[slice]);
        gradient.extend(by_name(kernels.project(Projection { at, vectors, bath: 0.0, factor })));
        Ok(gradient)
    }
}
