//! Measured steps that shorten where the energy is too stiff for them.
//!
//! About one trajectory in a thousand falls into a stray well, in which a step of the usual length
//! overshoots. It stays finite, but its heat is then off by more than that of all the others.

use anyhow::Result;

use super::meter::{Meter, Step};
use crate::kernels::Wave;
use crate::physics::dynamics::Leg;
use crate::physics::sampling::Rig;

const PARTS: usize = 4;
const MOST_SPLITS: usize = 3;
/// A step is too rough above this many times the wave's median, and above 1 kT.
const ROUGH: f64 = 20.0;

pub(super) struct Strider<'a> {
    pub rig: Rig<'a>,
    pub meter: Meter,
    /// How many steps of single trajectories were taken again in parts.
    pub refined: usize,
}

impl Strider<'_> {
    /// Moves the wave from one forward time to another.
    pub fn stride(&mut self, wave: &mut Wave, span: [f64; 2]) -> Result<Vec<Step>> {
        let before = wave.clone();
        let steps = self.measured(wave, span)?;
        let mut roughness: Vec<f64> = steps.iter().map(|step| step.roughness).collect();
        let (_, median, _) = roughness.select_nth_unstable_by(steps.len() / 2, f64::total_cmp);
        let limit = (ROUGH * *median).max(1.0);
        self.refine(&before, wave, span, steps, limit, MOST_SPLITS)
    }

    fn measured(&mut self, wave: &mut Wave, [from, to]: [f64; 2]) -> Result<Vec<Step>> {
        let (before, integrator) = (self.meter.state(from, wave), self.rig.integrator);
        self.rig.advance(&Leg::reverse(from, to, integrator.evaluations(), integrator), wave)?;
        Ok(self.meter.step(&before, &self.meter.state(to, wave)))
    }

    fn refine(
        &mut self,
        before: &Wave,
        after: &mut Wave,
        [from, to]: [f64; 2],
        mut steps: Vec<Step>,
        limit: f64,
        splits_left: usize,
    ) -> Result<Vec<Step>> {
        let rough: Vec<usize> =
            (0..steps.len()).filter(|&index| steps[index].roughness > limit).collect();
        if rough.is_empty() || splits_left == 0 {
            return Ok(steps);
        }
        self.refined += rough.len();
        let mut part = before.select(&rough);
        part.key = after.key.child(1);
        rough.iter().for_each(|&index| steps[index] = Step::default());
        let time = |index: usize| from + (to - from) * index as f64 / PARTS as f64;
        for index in 0..PARTS {
            let (start, span) = (part.clone(), [time(index), time(index + 1).max(to)]);
            let taken = self.measured(&mut part, span)?;
            let taken = self.refine(&start, &mut part, span, taken, limit, splits_left - 1)?;
            for (&index, step) in rough.iter().zip(taken) {
                steps[index].work += step.work;
                steps[index].heat += step.heat;
            }
        }
        after.replace(&rough, &part);
        Ok(steps)
    }
}
