//! How many time steps a protocol needs.

use burn::tensor::Device;

use super::clock::{clock, tick_length};
use super::integrators::Trap;
use super::{Integrator, Leg};
use crate::ground::progress::notice;
use crate::ground::random::Key;
use crate::ground::transfer::{upload, view};
use crate::kernels::simd::Instructions;
use crate::model::{Energy, Inputs, Kind, Positions, Protocol};

/// The force evaluations of a plain run on the ideal simulator.
pub(crate) fn usual_steps(protocol: &Protocol) -> usize {
    exponential_steps(protocol).unwrap_or_else(|| default_steps(protocol))
}

/// The exponential integrator's steps for a whole trajectory, if all that is stiff lies in the part
/// that it takes exactly. That holds for pools alone, whose own force is bounded.
pub(crate) fn exponential_steps(protocol: &Protocol) -> Option<usize> {
    /// For each e-fold of the noise. docs/performance.md arrives at it.
    const PER_TICK: f64 = 7.0;
    /// How much stiffer than the mean an oscillator may be.
    const SPREAD: f64 = 1.5;
    let topology = protocol.topology();
    if topology.pools().is_empty()
        || !topology.process().is_ornstein_uhlenbeck()
        || !topology.edges().is_empty()
        || topology.added().next().is_some()
    {
        return None;
    }
    let trap = Trap::of(protocol);
    let is_linear = |(slice, alpha): (&Energy, &f64)| {
        let wells = Wells::of(slice, &protocol.setting().modes.weights, 0.0);
        f64::from(wells.stiffest(TAILS * protocol.kt().sqrt() as f32)) <= SPREAD * alpha
    };
    let ticks = trap.clock(protocol.tau(), protocol.times()[0]).last()?[1];
    let steps = PER_TICK * ticks.max(2.0) * slowness(protocol);
    protocol.slices().iter().zip(&trap.alphas).all(is_linear).then(|| {
        doubled_until_exact(
            &trap,
            protocol,
            Integrator::Exponential,
            steps.ceil(),
            most_steps(protocol),
        )
    })
}

/// Over forward time, the learned force of a slow run is so much stronger.
fn slowness(protocol: &Protocol) -> f64 {
    (0.5 * (1.0 + protocol.setting().stretch)).max(1.0)
}

fn most_steps(protocol: &Protocol) -> f64 {
    (50_000.0 * slowness(protocol)).min(5e6)
}

/// Doubles the steps, up to `most`, until they follow the pools' pull.
fn doubled_until_exact(
    trap: &Trap,
    protocol: &Protocol,
    integrator: Integrator,
    mut steps: f64,
    most: f64,
) -> usize {
    const TOLERANCE: f64 = 0.01;
    loop {
        let leg =
            Leg::reverse(protocol.tau(), protocol.times()[0], steps.min(most) as usize, integrator)
                .stretched(protocol.setting().stretch);
        let stages = match integrator {
            Integrator::Exponential => trap.stages(&leg, protocol.kt()),
            _ => leg.stages(protocol, protocol.kt()),
        };
        let error = trap.error_of(&leg, &stages);
        if error > TOLERANCE && steps >= most {
            notice(format!(
                "warning: the pools' pull changes so abruptly that {} steps of the {integrator:?} integrator leave an error of about {:.0} % in the samples. More steps reduce it",
                leg.steps,
                100.0 * error
            ));
        }
        if error <= TOLERANCE || steps >= most {
            return leg.steps;
        }
        steps *= 2.0;
    }
}

/// In deviations of the noise.
const TAILS: f32 = 4.5;

/// Heun's or Euler's force evaluations for a whole trajectory: the number that docs/performance.md arrives at, or
/// more if the protocol is too stiff for it.
pub(crate) fn default_steps(protocol: &Protocol) -> usize {
    const USUAL: f64 = 400.0;
    /// Evaluations per relaxation time, at so many deviations of the noise from the origin. The
    /// bulk needs Heun's variance within 2 %, and the tails need only stability.
    const DEMANDS: [(f64, f32); 2] = [(8.0, 0.0), (1.5, TAILS)];
    let ticks = clock(protocol.tau()) - clock(protocol.times()[0]);
    let stretch = protocol.setting().stretch;
    let mut steps = USUAL * slowness(protocol);
    for (slice, &time) in protocol.slices().iter().zip(protocol.times()) {
        let noise = protocol.level_at(time).noise as f32;
        let wells = Wells::of(slice, &protocol.setting().modes.weights, noise);
        for (resolution, deviations) in DEMANDS {
            let rate = stretch
                * protocol.energy_map().stiffness(wells.stiffest(deviations * noise).into());
            steps = steps.max(resolution * rate * tick_length(time) * ticks);
        }
    }
    let most = most_steps(protocol);
    let mut steps = (steps.min(most) as usize).next_multiple_of(100);
    if !protocol.topology().pools().is_empty() {
        steps = doubled_until_exact(
            &Trap::of(protocol),
            protocol,
            Integrator::Heun,
            steps as f64,
            most,
        );
    }
    steps
}

/// The coefficients of 1, x² and x⁴ in ∂²Ê/∂x² of each oscillator in each mode that can be drawn,
/// while it moves and the others rest. Pools only soften a well.
struct Wells(Vec<[f32; 3]>);

impl Wells {
    fn of(slice: &Energy, mode_weights: &[f32], noise: f32) -> Self {
        let (topology, coefficients) = (slice.topology(), slice.coefficients());
        let fetch = |kind: Kind| coefficients.get(&kind).cloned().map(view);
        let mut shared: Vec<[f32; 3]> =
            added_curvature(slice, noise).map(|c| [c, 0.0, 0.0]).collect();
        for (power, kind) in [Kind::Kappa, Kind::Lambda].into_iter().enumerate() {
            let Some(values) = fetch(kind) else { continue };
            for (ends, value) in topology.edges().iter().zip(values.iter()) {
                ends.iter()
                    .for_each(|&end| shared[end as usize][power] += kind.degree() as f32 * value);
            }
        }
        let kinds = [Kind::Alpha, Kind::Beta, Kind::Gamma];
        let local = kinds.map(fetch);
        let offsets = kinds.map(|kind| kind.offset().and_then(fetch));
        let mut wells = Vec::new();
        for (site, shared) in shared.into_iter().enumerate() {
            for mode in (0..topology.modes()).filter(|&mode| mode_weights[mode] > 0.0) {
                wells.push(std::array::from_fn(|power| {
                    let base = local[power].as_ref().map_or(0.0, |all| all[site]);
                    let offset = offsets[power]
                        .as_ref()
                        .map_or(0.0, |all| all[site * topology.modes() + mode]);
                    shared[power] + kinds[power].degree() as f32 * (base + offset)
                }));
            }
        }
        Self(wells)
    }

    fn stiffest(&self, x: f32) -> f32 {
        self.0.iter().map(|[c0, c2, c4]| c0 + x * x * (c2 + x * x * c4)).fold(0.0, f32::max)
    }
}

/// Each oscillator's largest curvature from the added terms, over a few states of the size of the noise.
fn added_curvature(slice: &Energy, noise: f32) -> impl Iterator<Item = f32> {
    const STATES: usize = 16;
    let sites = slice.topology().oscillators();
    let mut largest = vec![0.0; sites];
    for term in slice.topology().added() {
        let x = Instructions::best().normal(Key::new(0), sites, 0..STATES);
        let at = Positions::new(upload(x, [sites, STATES], &Device::flex()) * noise);
        let curvature =
            view(term.curvature(&Inputs::new(&slice.moved_to(&Device::flex()), &at)).max_dim(1));
        largest.iter_mut().zip(curvature.iter()).for_each(|(sum, term)| *sum += term);
    }
    largest.into_iter()
}
