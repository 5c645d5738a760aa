//! The reverse process, from thermal noise to data.

use anyhow::Result;
use nalgebra::{DMatrix, DVector};

use super::rig::Emit;
use super::{Redraws, Rig, Sampler, Tally, has_escaped};
use crate::kernels::Wave;
use crate::physics::dynamics::{Leg, step_times};

/// Each trajectory's reading, unless it has escaped.
pub(super) fn survivors(wave: &Wave) -> Vec<Option<DVector<f32>>> {
    wave.read().column_iter().map(|end| (!has_escaped(end)).then(|| end.into_owned())).collect()
}

impl Rig<'_> {
    pub(super) fn reverse(&mut self, count: usize, emit: Emit) -> Result<Tally> {
        let (from, to) = (self.protocol.tau(), self.protocol.times()[0]);
        let leg = Leg::reverse(from, to, self.steps, self.integrator).then_read();
        let (mut redraws, size) = (Redraws::new(count, self.steps), self.wave_size());
        for start in (0..count).step_by(size) {
            self.report(start as f64, count)?;
            let ends = redraws.fill(start..count.min(start + size), |samples, first| {
                let mut wave = self.launch(self.modes_of(samples)?, first)?;
                self.substrate.run(&leg, &mut wave)?;
                Ok(survivors(&wave))
            })?;
            emit(DMatrix::from_columns(&ends))?;
        }
        Ok(redraws.tally)
    }
}

impl Sampler<'_> {
    /// One trajectory in the data's units at `frames + 1` forward times, from τ to 0.
    pub(crate) fn film(self, frames: usize) -> Result<Vec<(f64, DMatrix<f32>)>> {
        let (protocol, mut rig) = (self.protocol, Rig::new(self)?);
        let mut wave = rig.launch(rig.modes_of(&[0])?, 0)?;
        let times = step_times(protocol.tau(), protocol.times()[0], frames);
        let readout = &protocol.setting().readout;
        let mut film = vec![(times[0], readout.apply(wave.read()))];
        for span in times.windows(2) {
            let leg = Leg::reverse(span[0], span[1], rig.steps.div_ceil(frames), rig.integrator);
            rig.advance(&leg, &mut wave)?;
            film.push((span[1], readout.apply(wave.read())));
        }
        Ok(film)
    }
}
