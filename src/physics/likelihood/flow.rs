//! The density of the probability flow dx/dt = −x − f̂, which carries the forward process's densities:
//!
//! ```text
//! log p(x₀) = log N(x_τ; 0, kT) + ∫ (∇²Ê − N) dt
//! ```
//!
//! It is the sampler's own density only as far as the force is the score.

use std::f64::consts::TAU;

use anyhow::Result;
use burn::tensor::Tensor;
use nalgebra::DMatrix;

use super::{Likelihood, log_sum};
use crate::ground::random::Purpose;
use crate::ground::transfer::{download_f64, upload};
use crate::model::{Energy, NoiseLevel};
use crate::physics::dynamics::step_times;

/// Up to so many oscillators, ∇²Ê takes a difference of forces along each. Beyond, it takes one
/// along a random vector of signs, anew at each step: Hutchinson's estimate.
const MOST_EXACT: usize = 16;
/// The differences span this share of the noise.
const PROBE: f64 = 0.02;

impl Likelihood<'_> {
    /// The log-density of each column, in the oscillators' units. It is −∞ where the flow runs away.
    pub fn of_positions(&self, x: &DMatrix<f32>) -> Result<Vec<f64>> {
        let (sites, modes) = (x.nrows(), self.modes());
        let size = (self.context.wave_size() / if sites <= MOST_EXACT { sites } else { 1 }).max(16);
        let mut logs = vec![f64::NEG_INFINITY; x.ncols()];
        for (wave, logs) in logs.chunks_mut(size).enumerate() {
            let rows = x.columns(wave * size, logs.len()).transpose();
            let start =
                upload(rows.as_slice().to_vec(), [sites, logs.len()], self.kernels.device());
            for (rank, &(mode, prior)) in modes.iter().enumerate() {
                let done = |share: f64| {
                    (wave * size) as f64
                        + logs.len() as f64 * (rank as f64 + share) / modes.len() as f64
                };
                let own = self.flow(start.clone(), mode, wave * size, |share| {
                    self.context.report(done(share), x.ncols())
                })?;
                logs.iter_mut().zip(own).for_each(|(sum, own)| *sum = log_sum(*sum, own + prior));
            }
        }
        Ok(logs)
    }

    /// By the classical Runge–Kutta method. Simpson's rule takes the curvature at the ends and the middle.
    fn flow(
        &self,
        mut x: Tensor<2>,
        mode: usize,
        first: usize,
        report: impl Fn(f64) -> Result<()>,
    ) -> Result<Vec<f64>> {
        let (protocol, [sites, count]) = (&self.context.protocol, x.dims());
        let mut times =
            step_times(protocol.tau(), protocol.times()[0], self.context.steps.div_ceil(4));
        times.reverse();
        let mut curvature = Tensor::<1>::zeros([count], self.kernels.device());
        for (step, span) in times.windows(2).enumerate() {
            report(step as f64 / times.len() as f64)?;
            let (length, middle) = (span[1] - span[0], 0.5 * (span[0] + span[1]));
            let [early, between, late] = [span[0], middle, span[1]].map(|time| self.knobs_at(time));
            let drift =
                |knobs: &Energy, x: Tensor<2>| (self.force(knobs, x.clone(), mode) + x) * -length;
            let k1 = drift(&early, x.clone());
            let k2 = drift(&between, x.clone() + k1.clone() * 0.5);
            let k3 = drift(&between, x.clone() + k2.clone() * 0.5);
            let k4 = drift(&late, x.clone() + k3.clone());
            let halfway =
                x.clone() + (k1.clone() * 5 + (k2.clone() + k3.clone()) * 4 - k4.clone()) / 24;
            // A step's last point is the next one's first.
            let before = span[0] - times[step.saturating_sub(1)];
            let mut points = vec![
                (&early, span[0], x.clone(), before + length),
                (&between, middle, halfway, 4.0 * length),
            ];
            x = x + (k1 + (k2 + k3) * 2 + k4) / 6;
            points.extend((step + 2 == times.len()).then(|| (&late, span[1], x.clone(), length)));
            for (point, (knobs, time, x, share)) in points.into_iter().enumerate() {
                let own = self.laplacian(knobs, time, x, mode, [3 * step + point, first]);
                curvature = curvature + (own - sites as f64) * (share / 6.0);
            }
        }
        let kt = protocol.kt();
        let prior = x.square().sum_dim(0).flatten::<1>(0, 1) * (-0.5 / kt)
            - 0.5 * sites as f64 * (TAU * kt).ln();
        Ok(download_f64(prior + curvature))
    }

    /// `draw` and `first` select the random signs.
    fn laplacian(
        &self,
        knobs: &Energy,
        time: f64,
        x: Tensor<2>,
        mode: usize,
        [draw, first]: [usize; 2],
    ) -> Tensor<1> {
        let ([sites, count], kt) = (x.dims(), self.context.protocol.kt());
        let length = PROBE * NoiseLevel::at(time, kt).noise.max(0.1 * kt.sqrt());
        let (along, x) = if sites <= MOST_EXACT {
            let ones = (0..sites * sites * count)
                .map(|at| f32::from(at / (sites * count) == at / count % sites));
            (
                upload(ones.collect(), [sites, sites * count], &x.device()),
                Tensor::cat(vec![x; sites], 1),
            )
        } else {
            let key = self.context.key.of(Purpose::Evaluation).child(draw);
            (self.kernels.normal(key, first..first + count).sign(), x)
        };
        let [behind, ahead] =
            [-length, length].map(|own| self.force(knobs, x.clone() + along.clone() * own, mode));
        ((behind - ahead) * along).reshape([-1, count as i32]).sum_dim(0).flatten(0, 1)
            / (2.0 * length)
    }
}
