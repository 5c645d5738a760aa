//! The baseline: one chain in equilibrium under Ê at t = 0, read every τ.

use anyhow::Result;
use nalgebra::DMatrix;

use super::context::Emit;
use super::reverse::survivors;
use super::{Redraws, SamplingContext, Tally};
use crate::physics::dynamics::{Leg, Measure};

impl SamplingContext<'_> {
    pub(super) fn chain(&mut self, count: usize, emit: Emit) -> Result<Tally> {
        let time = self.protocol.times()[0];
        let leg = Leg::resting(
            time,
            self.protocol.duration(),
            Measure::Direct,
            self.steps,
            self.integrator,
        );
        let leg = leg.stretched(self.protocol.setting().stretch).then_read();
        let (mut redraws, mut alive) = (Redraws::new(count, self.steps), None);
        for read in 0..count {
            self.report(read as f64, count)?;
            let reading = redraws.fill(read..read + 1, |_, first| {
                let mut wave = match alive.take() {
                    Some(wave) => wave,
                    None => self.launch(self.modes_of(&[0])?, first)?,
                };
                wave.is_chain = true;
                self.advance(&leg, &mut wave)?;
                let reading = survivors(&wave);
                alive = reading[0].is_some().then_some(wave);
                Ok(reading)
            })?;
            emit(DMatrix::from_columns(&reading))?;
        }
        Ok(redraws.tally)
    }
}
