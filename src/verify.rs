//! Holds the hand-written gradients and the fast kernels against autodiff.

use std::sync::Arc;

use anyhow::{Result, ensure};
use burn::tensor::{DType, Device, Tensor, TensorData};
use rand::RngExt;
use serde::Serialize;

use crate::Backend;
use crate::config::Config;
use crate::kernels::Wiring;
use crate::kernels::simd::Instructions;
use crate::kernels::tensor::{Layout, MAX_ELEMENTS};
use crate::kernels::transfer::download_f64;
use crate::learning::{autodiff, cd1, fastest_rate, force_matching, released};
use crate::network::{Coefficients, Energy, Kind, Positions, Protocol, Topology};
use crate::random::Key;
use crate::substrate::{Release, Simulator, Substrate};
use crate::training::topology_without_training;

/// One comparison.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// What is compared with what.
    pub check: String,
    /// The kind of coefficient, or another word for the part compared.
    pub kind: String,
    /// `f32` or `f64`.
    pub precision: &'static str,
    /// The largest difference, relative to the size of the reference.
    pub error: f64,
    /// The standard error, where the result is an average over noise.
    pub sampling_error: Option<f64>,
    /// `None` for a row that only shows a trend.
    pub tolerance: Option<f64>,
    /// Whether the error is within the tolerance.
    pub passed: bool,
}

/// Coefficients and the positions at which to check them, on the host.
pub(crate) struct Subject {
    energy: Energy,
    x: Vec<f64>,
    modes: Vec<u32>,
    kt: f64,
}

/// A local rule: positions and forces in, gradient out.
type LocalRule<'a> = &'a dyn Fn(&Wiring, &Positions, Tensor<2>, f64) -> Coefficients;

/// Checks the local rules and the kernels at a trained protocol's coefficients.
pub fn verify(protocol: &Protocol, backend: Backend) -> Result<Vec<Check>> {
    Subject::of_protocol(protocol).check(backend, &force_matching)
}

/// An error that names every failed check, if there is one.
pub(crate) fn verdict(checks: &[Check]) -> Result<()> {
    let failed = checks.iter().filter(|check| !check.passed);
    let failed: Vec<String> = failed
        .map(|check| format!("{} ({}, {})", check.kind, check.check, check.precision))
        .collect();
    ensure!(failed.is_empty(), "mismatch in {}", failed.join("; "));
    Ok(())
}

/// The reference makes couplings × batch tensors, so a large network gets a small batch.
fn batch_for(topology: &Topology) -> usize {
    (400_000 / (topology.edges().len() + topology.oscillators())).clamp(5, 69)
}

impl Subject {
    /// Random coefficients on the network that a config describes.
    pub fn of_config(config: &Config) -> Result<Self> {
        Ok(Self::random(
            topology_without_training(config)?,
            config.process.kt,
            Key::new(config.train.seed),
        ))
    }

    pub fn random(topology: Topology, kt: f64, key: Key) -> Self {
        let (topology, mut rng) = (Arc::new(topology), key.rng());
        let batch = batch_for(&topology);
        let energy = Energy::from_fn(topology.clone(), |kind| {
            let size =
                if kind.is_pair() { topology.mean_degree().max(1.0).sqrt().recip() } else { 1.0 };
            let values: Vec<f64> =
                (0..topology.count(kind)).map(|_| rng.random_range(-size..size)).collect();
            tensor(&values, [values.len()], &Device::flex(), DType::F32)
        });
        let x = (0..topology.oscillators() * batch).map(|_| rng.random_range(-1.0..1.0)).collect();
        let modes = (0..batch).map(|_| rng.random_range(0..topology.modes() as u32)).collect();
        Self { energy, x, modes, kt }
    }

    /// The slice a quarter of the way from the data to the noise, where every term is at work, at
    /// positions of the size that it meets there.
    fn of_protocol(protocol: &Protocol) -> Self {
        let index = protocol.slices().len() / 4;
        let moment = crate::data::Moment::at(protocol.times()[index], protocol.kt());
        let random = Self::random((**protocol.topology()).clone(), protocol.kt(), Key::new(0));
        let x = random.x.iter().map(|x| x * (moment.signal + 2.0 * moment.noise)).collect();
        Self { energy: protocol.slices()[index].clone(), x, ..random }
    }

    fn on(&self, device: &Device, dtype: DType) -> (Energy, Positions) {
        let energy = self.energy.transformed(|_, values| {
            tensor(&download_f64(values.clone()), values.dims(), device, dtype)
        });
        let shape = [self.x.len() / self.modes.len(), self.modes.len()];
        (energy, Positions { x: tensor(&self.x, shape, device, dtype), modes: self.modes.clone() })
    }

    pub fn check(&self, backend: Backend, rule: LocalRule) -> Result<Vec<Check>> {
        let (device, topology) = (backend.device()?, self.energy.topology());
        let usual = Wiring::on(topology.clone(), backend, device.clone());
        let tensors =
            |layout: Layout| Wiring::tensor(topology.clone(), device.clone(), layout, MAX_ELEMENTS);
        let mut checks = Vec::new();
        for dtype in
            [DType::F32, DType::F64].into_iter().filter(|&dtype| device.supports_dtype(dtype))
        {
            let (energy, at) = self.on(&device, dtype);
            let bench = Bench::new(energy, at, self.kt);
            // The SIMD kernels are f32 only.
            let wiring = if dtype == DType::F32 { usual.clone() } else { tensors(Layout::Gather) };
            for (kind, error) in bench.rule_errors(&wiring, rule) {
                checks.push(bench.row("local gradient against autodiff", kind.name(), error));
            }
            checks.extend(bench.closed_forms());
            if dtype == DType::F32 {
                let springs = bench.without_cubic_couplings();
                for instructions in Instructions::available() {
                    let wiring = Wiring::simd(topology.clone(), device.clone(), instructions);
                    checks.extend(bench.kernel(
                        &format!("SIMD {}", instructions.name()),
                        &wiring,
                        rule,
                    ));
                    checks.extend(springs.kernel(
                        &format!("SIMD {} springs-only", instructions.name()),
                        &wiring.for_springs_only(),
                        rule,
                    ));
                }
                checks.extend(bench.kernel("gather", &tensors(Layout::Gather), rule));
                if Layout::suited_to(topology) == Layout::Dense {
                    checks.extend(bench.kernel("matrix", &tensors(Layout::Dense), rule));
                }
                checks.extend(bench.cd1(&usual)?);
            }
        }
        Ok(checks)
    }
}

fn tensor<const D: usize>(
    values: &[f64],
    shape: [usize; D],
    device: &Device,
    dtype: DType,
) -> Tensor<D> {
    Tensor::from_data(TensorData::new(values.to_vec(), shape).convert_dtype(dtype), (device, dtype))
}

/// The larger, or NaN if either is, so that NaN fails every check.
fn worst(a: f64, b: f64) -> f64 {
    if a.is_nan() || a > b { a } else { b }
}

fn largest(values: &[f64]) -> f64 {
    values.iter().map(|value| value.abs()).fold(0.0, worst)
}

fn relative_error<const D: usize>(ours: Tensor<D>, reference: Tensor<D>, least_size: f64) -> f64 {
    let (ours, reference) = (download_f64(ours), download_f64(reference));
    let gaps: Vec<f64> = ours.iter().zip(&reference).map(|(a, b)| a - b).collect();
    largest(&gaps) / largest(&reference).max(least_size).max(f64::MIN_POSITIVE)
}

fn root_mean_square(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|value| value * value).sum::<f64>() / count).sqrt()
}

/// A subject on one device in one precision, with its references.
struct Bench {
    energy: Energy,
    at: Positions,
    kt: f64,
    force: Tensor<2>,
    gradient: Coefficients,
}

impl Bench {
    fn new(energy: Energy, at: Positions, kt: f64) -> Self {
        Self {
            force: energy.force(&at),
            gradient: autodiff::gradient(&energy, &at, kt),
            energy,
            at,
            kt,
        }
    }

    /// The CPU has shorter kernels for this case.
    fn without_cubic_couplings(&self) -> Self {
        let is_cubic = |kind: Kind| matches!(kind, Kind::Chi | Kind::Omega);
        let energy = self
            .energy
            .transformed(|kind, values| if is_cubic(kind) { values.zeros_like() } else { values });
        let mut bench = Self::new(energy, self.at.clone(), self.kt);
        bench.gradient.retain(|&kind, _| !is_cubic(kind));
        bench
    }

    fn row(&self, check: &str, kind: &str, error: f64) -> Check {
        let (precision, tolerance) =
            if self.at.x.dtype() == DType::F64 { ("f64", 1e-9) } else { ("f32", 5e-4) };
        let (check, kind) = (check.to_owned(), kind.to_owned());
        Check {
            check,
            kind,
            precision,
            error,
            sampling_error: None,
            tolerance: Some(tolerance),
            passed: error <= tolerance,
        }
    }

    /// How large a kind's gradient would be if its terms cancelled only by chance. A mean that
    /// happens to be near zero is judged against this.
    fn natural_size(&self, kind: Kind) -> f64 {
        let [x, force] = [&self.at.x, &self.force]
            .map(|values| root_mean_square(download_f64(values.clone()).into_iter()));
        x.powi(kind.degree()) * (force + self.kt / x)
            / (self.kt * self.kt * (self.at.len() as f64).sqrt())
    }

    fn rule_errors(&self, wiring: &Wiring, rule: LocalRule) -> Vec<(Kind, f64)> {
        let local = rule(wiring, &self.at, wiring.force(&self.energy, &self.at), self.kt);
        let error = |(&kind, reference): (&Kind, &Tensor<1>)| {
            (kind, relative_error(local[&kind].clone(), reference.clone(), self.natural_size(kind)))
        };
        self.gradient.iter().map(error).collect()
    }

    fn kernel(&self, name: &str, wiring: &Wiring, rule: LocalRule) -> [Check; 2] {
        let force = relative_error(wiring.force(&self.energy, &self.at), self.force.clone(), 0.0);
        let gradient =
            self.rule_errors(wiring, rule).into_iter().map(|(_, error)| error).fold(0.0, worst);
        let check = format!("{name} kernel against tensor code");
        [self.row(&check, "force", force), self.row(&check, "gradient", gradient)]
    }

    fn closed_forms(&self) -> [Check; 2] {
        let derivative = |scalar: &dyn Fn(&Positions) -> Tensor<1>| {
            let x = self.at.x.clone().autodiff().require_grad();
            x.grad(&scalar(&self.at.moved_to(x.clone())).backward())
                .expect("the scalar depends on x")
        };
        let slope = derivative(&|at| self.energy.energy(at).sum());
        // One pass gives one diagonal entry of the Hessian per column, so each takes another site.
        let [sites, batch] = self.at.x.dims();
        let mut chosen = vec![0.0; sites * batch];
        (0..batch).for_each(|column| chosen[column * sites / batch * batch + column] = 1.0);
        let chosen = tensor(&chosen, [sites, batch], &self.at.x.device(), self.at.x.dtype());
        let bend =
            derivative(&|at| (self.energy.force(at) * chosen.clone()).sum()) * chosen.clone();
        [
            self.row(
                "force against autodiff of the energy",
                "force",
                relative_error(self.force.clone(), -slope, 0.0),
            ),
            self.row(
                "Laplacian against autodiff of the force",
                "laplacian",
                relative_error(self.energy.curvature(&self.at) * chosen, -bend, 0.0),
            ),
        ]
    }

    /// CD1 at three release times, each averaged over independent groups of releases.
    fn cd1(&self, wiring: &Wiring) -> Result<Vec<Check>> {
        const GROUPS: usize = 12;
        const BIAS_ALLOWED: f64 = 0.02;
        let topology = self.energy.topology();
        let repeats = (1_000_000 / (topology.coefficients() * self.at.len())).clamp(1, 256) * 2;
        let mut simulator = Simulator::new(wiring.clone(), self.kt);
        simulator.set(&self.energy)?;
        let relaxation = fastest_rate(wiring, &self.energy, &self.at).max(1.0).recip();
        let mut checks = Vec::new();
        for (share, judged) in [(0.3, false), (0.03, false), (0.001, true)] {
            let mut estimates = Vec::new();
            for group in 0..GROUPS {
                let release =
                    Release { duration: share * relaxation, paired: true, seed: group as u64 };
                let (starts, moves) = released(&mut simulator, &self.at, repeats, release)?;
                estimates.push(cd1(wiring, &starts, moves, release.duration, self.kt));
            }
            let (mut errors, mut noises) = (Vec::new(), Vec::new());
            for (kind, reference) in &self.gradient {
                let reference = download_f64(reference.clone());
                let groups: Vec<Vec<f64>> =
                    estimates.iter().map(|estimate| download_f64(estimate[kind].clone())).collect();
                let means: Vec<f64> = (0..reference.len())
                    .map(|i| groups.iter().map(|g| g[i]).sum::<f64>() / GROUPS as f64)
                    .collect();
                let gap =
                    |a: &[f64], b: &[f64]| root_mean_square(a.iter().zip(b).map(|(a, b)| a - b));
                let size =
                    root_mean_square(reference.iter().copied()).max(self.natural_size(*kind));
                errors.push(gap(&means, &reference) / size);
                noises.push(
                    root_mean_square(groups.iter().map(|group| gap(group, &means)))
                        / ((GROUPS - 1) as f64).sqrt()
                        / size,
                );
            }
            let (error, noise) =
                (root_mean_square(errors.into_iter()), root_mean_square(noises.into_iter()));
            let tolerance = judged.then_some(BIAS_ALLOWED + 5.0 * noise);
            let row = self.row(
                "CD1 against autodiff",
                &format!("delta {:.1e}", share * relaxation),
                error,
            );
            checks.push(Check {
                sampling_error: Some(noise),
                tolerance,
                passed: tolerance.is_none_or(|most| error <= most),
                ..row
            });
        }
        Ok(checks)
    }
}
