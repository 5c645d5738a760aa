//! Where the time steps lie.

/// The score of sharp data stiffens like 1/σ². The offset keeps steps at t = 0 finite.
const OFFSET: f64 = 0.02;

/// A clock that ticks at the rate 2kT/σ² of time t + OFFSET. Steps are even on it.
pub(super) fn clock(time: f64) -> f64 {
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

/// The time that one tick takes.
pub(super) fn tick_length(time: f64) -> f64 {
    -0.5 * (-2.0 * (time + OFFSET)).exp_m1()
}
