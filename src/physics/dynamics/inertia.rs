//! Time steps for m dv = −v ds + f ds + √(2kT) dw.
//!
//! Each is half a flight, then half a kick, the bath's exact action on the velocity, half a kick,
//! and half a flight. Flights and kicks are shortened by Sivak, Chodera and Crooks's factor (2014).
//! The variance in a harmonic well, the diffusion and the drift are then right however small the
//! mass is against the step.

use crate::kernels::{Inertia, Stage};

/// `steps` are whole overdamped steps, with the knobs at their middles.
pub(super) fn stages(steps: &[Stage], mass: f64, kt: f64) -> Vec<Stage> {
    let shortened =
        |step: &Stage| (2.0 * mass * step.elapsed * (0.5 * step.elapsed / mass).tanh()).sqrt();
    let first_flight = Stage {
        elapsed: 0.0,
        per_force: 0.0,
        per_position: 0.0,
        per_noise: 0.0,
        inertia: Some(Inertia { retained: 1.0, travel: (0.5 * shortened(&steps[0])) as f32 }),
        ..steps[0]
    };
    let stage = |(index, step): (usize, &Stage)| {
        let (lost, length) = (-(-step.elapsed / mass).exp_m1(), shortened(step));
        let kick =
            ((2.0 - lost) * length / (2.0 * mass * step.elapsed.max(f64::MIN_POSITIVE))) as f32;
        // A step's last flight and the next one's first are taken together.
        let travel = 0.5 * (length + steps.get(index + 1).map_or(0.0, shortened));
        Stage {
            per_force: kick * step.per_force,
            per_position: kick * step.per_position,
            per_noise: (lost * (2.0 - lost) * kt / mass).sqrt() as f32,
            inertia: Some(Inertia { retained: (1.0 - lost) as f32, travel: travel as f32 }),
            ..*step
        }
    };
    [first_flight].into_iter().chain(steps.iter().enumerate().map(stage)).collect()
}
