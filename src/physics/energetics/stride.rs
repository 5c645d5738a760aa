//! Measured steps that shorten where the energy is too stiff for them.
//!
//! About one trajectory in a thousand falls into a stray well, in which a step of the usual length
//! overshoots. It stays finite, but its heat is then off by more than that of all the others.

use super::meter::{Meter, Step};
use crate::kernels::DeviceWave;
use crate::physics::dynamics::{Integrator, Leg};

const PARTS: usize = 4;
const MOST_SPLITS: usize = 3;
/// A step is too rough above this many times the wave's median, and above 1 kT.
const ROUGH: f64 = 20.0;

pub(super) struct Strider {
    pub integrator: Integrator,
    pub meter: Meter,
    /// How many steps of single trajectories were taken again in parts.
    pub refined: usize,
}

impl Strider {
    /// Moves the wave from one forward time to another.
    pub fn stride(&mut self, wave: &mut DeviceWave, span: [f64; 2]) -> Vec<Step> {
        let before = wave.clone();
        let steps = self.measured(wave, span);
        let mut roughness: Vec<f64> = steps.iter().map(|step| step.roughness).collect();
        let (_, median, _) = roughness.select_nth_unstable_by(steps.len() / 2, f64::total_cmp);
        let limit = (ROUGH * *median).max(1.0);
        self.refine(&before, wave, span, steps, limit, MOST_SPLITS)
    }

    fn measured(&self, wave: &mut DeviceWave, [from, to]: [f64; 2]) -> Vec<Step> {
        let (before, integrator) = (self.meter.state(from, wave), self.integrator);
        self.meter.advance(&Leg::reverse(from, to, integrator.evaluations(), integrator), wave);
        self.meter.step(&before, &self.meter.state(to, wave))
    }

    fn refine(
        &mut self,
        before: &DeviceWave,
        after: &mut DeviceWave,
        [from, to]: [f64; 2],
        mut steps: Vec<Step>,
        limit: f64,
        splits_left: usize,
    ) -> Vec<Step> {
        let rough: Vec<usize> =
            (0..steps.len()).filter(|&index| steps[index].roughness > limit).collect();
        if rough.is_empty() || splits_left == 0 {
            return steps;
        }
        self.refined += rough.len();
        let mut part = before.select(&rough);
        part.key = after.key.child(1);
        rough.iter().for_each(|&index| steps[index] = Step::default());
        let time = |index: usize| from + (to - from) * index as f64 / PARTS as f64;
        for index in 0..PARTS {
            let (start, span) = (part.clone(), [time(index), time(index + 1).max(to)]);
            let taken = self.measured(&mut part, span);
            let taken = self.refine(&start, &mut part, span, taken, limit, splits_left - 1);
            for (&index, step) in rough.iter().zip(taken) {
                steps[index].work += step.work;
                steps[index].heat += step.heat;
            }
        }
        after.replace(&rough, part);
        steps
    }
}
