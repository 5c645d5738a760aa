//! How probable data is under a model. Both forms need forces only, and so serve any energy.

mod bound;
mod flow;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result};
use burn::tensor::Tensor;

use super::sampling::{Sampler, SamplingContext, Start};
use crate::ground::{FailureKind, require};
use crate::kernels::Kernels;
use crate::model::{Energy, Positions, Protocol};

/// The schedule that the network feels, on which rows are weighed.
pub(crate) struct Likelihood<'a> {
    context: SamplingContext<'a>,
    kernels: Kernels,
    felt: Protocol,
    /// The force evaluations for each row, if the user has set them.
    steps: Option<usize>,
}

impl<'a> Likelihood<'a> {
    pub fn new(sampler: Sampler<'a>) -> Result<Self> {
        require!(
            Config,
            sampler.is_free_run()
                && sampler.integrator.is_none()
                && sampler.start == Start::Gaussian,
            "a likelihood runs no trajectories, so it takes no integrator, start, chain, or given or noisy values"
        );
        let (steps, context) = (sampler.steps, SamplingContext::new(sampler)?);
        let (kernels, felt) = context.felt_schedule().context(FailureKind::Config.because(
            "a likelihood needs the energy that the network feels, which only our simulators know",
        ))?;
        Ok(Self { context, kernels, felt, steps })
    }

    fn knobs_at(&self, time: f64) -> Energy {
        self.felt.energy_at(time).moved_to(self.kernels.device())
    }

    fn force(&self, knobs: &Energy, x: Tensor<2>, mode: usize) -> Tensor<2> {
        let banks = vec![mode as u32; x.dims()[1]];
        self.kernels.force(knobs, &Positions { x, banks })
    }

    /// Each mode that can be drawn, with the logarithm of its probability.
    fn modes(&self) -> Vec<(usize, f64)> {
        let weights = &self.context.protocol.setting().modes.weights;
        let total: f32 = weights.iter().sum();
        let logs = weights.iter().map(|weight| f64::from(weight / total).ln());
        logs.enumerate().filter(|(_, log)| log.is_finite()).collect()
    }
}

/// log(eᵃ + eᵇ), in which a `b` that is no number counts for nothing.
fn log_sum(a: f64, b: f64) -> f64 {
    if !b.is_finite() { a } else { a.max(b) + (-(a - b).abs()).exp().ln_1p() }
}
