//! Stretches of the dynamics, and their division into time steps.

use crate::config::Measure;
use crate::data::Moment;
use crate::kernels::transfer::{download, view};
use crate::network::{Kind, Protocol};

/// How a simulator steps through time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Integrator {
    /// Euler–Maruyama: weak order 1, one force evaluation a step
    Euler,
    /// Stochastic Heun: weak order 2, two force evaluations a step
    #[default]
    Heun,
}

impl Integrator {
    /// Force evaluations per time step.
    pub(crate) fn evaluations(self) -> usize {
        match self {
            Self::Euler => 1,
            Self::Heun => 2,
        }
    }
}

/// A stretch of dynamics, dx = f ds + √(2kT) dw, while the knobs move or stand still.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Leg {
    /// The forward time of the knobs at the start.
    pub from: f64,
    /// The same at the end: at most `from`.
    pub to: f64,
    /// Laboratory time. It is `from − to` if the knobs move.
    pub duration: f64,
    /// Which force f drives the network.
    pub measure: Measure,
    /// The force evaluations that a simulator should spend.
    pub steps: usize,
    pub(crate) integrator: Integrator,
    /// Whether the positions are read at the end.
    pub(crate) read: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Part {
    Euler,
    Predict,
    Correct,
}

/// One force evaluation and the update after it. With drift = per_force · f̂ + per_position · x:
///
/// ```text
/// Euler, Predict:  x ← x + drift + per_noise · w      (Predict keeps halfway = x − drift/2)
/// Correct:         x ← halfway + drift/2
/// held instead:    x ← bridge · (x, target, w)
/// ```
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stage {
    /// The forward time of the coefficients.
    pub time: f64,
    pub part: Part,
    pub per_force: f32,
    pub per_position: f32,
    pub per_noise: f32,
    /// Which draw of the noise w.
    pub draw: usize,
    pub bridge: [f32; 3],
}

/// The score of sharp data stiffens like 1/σ². The offset keeps steps at t = 0 finite.
const OFFSET: f64 = 0.02;

/// A clock that ticks at the rate 2kT/σ² of time t + OFFSET. Steps are even on it.
fn clock(time: f64) -> f64 {
    2.0 * (time + OFFSET) + (-(-2.0 * (time + OFFSET)).exp_m1()).ln()
}

/// `steps + 1` forward times from `from` down to `to`, closer together towards t = 0.
pub(crate) fn step_times(from: f64, to: f64, steps: usize) -> Vec<f64> {
    let time_at = |step: usize| {
        let tick = clock(from) + (clock(to) - clock(from)) * step as f64 / steps as f64;
        (0.5 * (tick.max(0.0) + (-tick.abs()).exp().ln_1p()) - OFFSET).clamp(to, from)
    };
    [from].into_iter().chain((1..steps).map(time_at)).chain([to]).collect()
}

/// Force evaluations for a whole trajectory: the number that docs/performance.md arrives at, or
/// more if the protocol is too stiff for it.
pub(crate) fn default_steps(protocol: &Protocol) -> usize {
    const USUAL: f64 = 400.0;
    const MOST: f64 = 50_000.0;
    /// Evaluations per relaxation time, at so many deviations of the noise from the origin. The
    /// bulk needs Heun's variance within 2 %, and the tails need only stability.
    const DEMANDS: [(f64, f32); 2] = [(8.0, 0.0), (1.5, 4.5)];
    let ticks = clock(protocol.tau()) - clock(protocol.times()[0]);
    let mut steps = USUAL;
    for (slice, &time) in protocol.slices().iter().zip(protocol.times()) {
        let coefficients = slice.coefficients();
        let [alpha, beta, gamma] = [Kind::Alpha, Kind::Beta, Kind::Gamma]
            .map(|kind| download(coefficients[&kind].clone()));
        let mut linear = alpha;
        if let Some(kappa) = coefficients.get(&Kind::Kappa) {
            for (ends, kappa) in slice.topology().edges().iter().zip(view(kappa.clone()).iter()) {
                ends.iter().for_each(|&end| linear[end as usize] += kappa);
            }
        }
        let time_per_tick = -0.5 * (-2.0 * (time + OFFSET)).exp_m1();
        for (resolution, deviations) in DEMANDS {
            let x2 = (deviations * Moment::at(time, protocol.kt()).noise as f32).powi(2);
            let stiffness =
                (0..linear.len()).map(|n| linear[n] + x2 * (3.0 * beta[n] + 5.0 * x2 * gamma[n]));
            let rate = 2.0 * f64::from(stiffness.fold(0.0, f32::max)) - 1.0;
            steps = steps.max(resolution * rate * time_per_tick * ticks);
        }
    }
    (steps.min(MOST) as usize).next_multiple_of(100)
}

impl Leg {
    /// The reverse process between two forward times.
    pub(crate) fn reverse(from: f64, to: f64, steps: usize, integrator: Integrator) -> Self {
        Self {
            from,
            to,
            duration: from - to,
            measure: Measure::Full,
            steps,
            integrator,
            read: false,
        }
    }

    /// The knobs stand still at forward time `time`.
    pub(crate) fn resting(
        time: f64,
        duration: f64,
        measure: Measure,
        steps: usize,
        integrator: Integrator,
    ) -> Self {
        Self { duration, measure, ..Self::reverse(time, time, steps, integrator) }
    }

    /// Exactly `steps` stages. If Heun's method has an odd number, the first step is Euler's.
    pub(crate) fn stages(&self, kt: f64) -> Vec<Stage> {
        let corrected = if self.integrator == Integrator::Heun { self.steps / 2 } else { 0 };
        let count = self.steps - corrected;
        let mut stages = Vec::with_capacity(self.steps);
        for (draw, span) in step_times(self.from, self.to, count).windows(2).enumerate() {
            let (from, to) = (span[0], span[1]);
            let length =
                if self.from == self.to { self.duration / count as f64 } else { from - to };
            let [per_force, per_position] = match self.measure {
                Measure::Direct => [length as f32, 0.0],
                Measure::Full => [2.0 * length as f32, length as f32],
            };
            let (per_noise, bridge) = ((2.0 * kt * length).sqrt() as f32, bridge(from, to, kt));
            let euler = Stage {
                time: 0.5 * (from + to),
                part: Part::Euler,
                per_force,
                per_position,
                per_noise,
                draw,
                bridge,
            };
            if draw < count - corrected {
                stages.push(euler);
            } else {
                stages.push(Stage { time: from, part: Part::Predict, ..euler });
                stages.push(Stage {
                    time: to,
                    part: Part::Correct,
                    bridge: [1.0, 0.0, 0.0],
                    ..euler
                });
            }
        }
        stages
    }
}

/// The forward process, known to start at a target and to be at x at time `from`, is at time `to`
/// distributed as keep · x + pull · target + spread · w.
fn bridge(from: f64, to: f64, kt: f64) -> [f32; 3] {
    let (late, early, fade) = (Moment::at(from, kt), Moment::at(to, kt), (to - from).exp());
    let keep = if late.noise > 0.0 { fade * (early.noise / late.noise).powi(2) } else { 1.0 };
    let spread = early.noise * (1.0 - fade * keep).max(0.0).sqrt();
    [keep, early.signal - keep * late.signal, spread].map(|value| value as f32)
}
