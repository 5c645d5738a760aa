use std::ops::Range;

use anyhow::Result;
use nalgebra::DMatrix;

use crate::ground::random::Key;
use crate::ground::require;
use crate::ground::transfer::download;
use crate::model::Positions;

/// Trajectories that run together.
#[derive(Clone)]
pub struct Wave {
    /// Oscillators × trajectories, row-major.
    pub(crate) x: Vec<f32>,
    pub(crate) modes: Vec<u32>,
    /// The number of the first trajectory, which selects its noise.
    pub(crate) first: usize,
    pub(crate) key: Key,
    /// Like `x`: what noisy instruments have read there. The oscillators themselves do not feel it.
    pub(crate) readings: Option<Vec<f32>>,
}

impl Wave {
    /// Trajectories that start at these positions. The seed selects their noise.
    pub fn new(start: &Positions, seed: u64) -> Result<Self> {
        require!(
            Config,
            !start.x.dims().contains(&0),
            "a wave needs an oscillator and a trajectory"
        );
        Ok(Self::at(download(start.x.clone()).to_vec(), start.modes.clone(), 0, Key::new(seed)))
    }

    pub(crate) fn at(x: Vec<f32>, modes: Vec<u32>, first: usize, key: Key) -> Self {
        Self { x, modes, first, key, readings: None }
    }

    pub(crate) fn oscillators(&self) -> usize {
        self.x.len() / self.modes.len()
    }

    /// The positions as `[oscillators, trajectories]` in row-major order. NaN marks a lost one.
    pub fn positions_mut(&mut self) -> &mut [f32] {
        &mut self.x
    }

    /// The mode of each trajectory.
    pub fn modes(&self) -> &[u32] {
        &self.modes
    }

    /// A seed for this wave's noise on this leg.
    pub fn seed(&self) -> u64 {
        self.key.child(self.first).seed()
    }

    pub(crate) fn columns(&self) -> Range<usize> {
        self.first..self.first + self.modes.len()
    }

    /// The positions as they are read, one trajectory per column.
    pub(crate) fn read(&self) -> DMatrix<f32> {
        let values = self.readings.as_ref().unwrap_or(&self.x);
        DMatrix::from_row_slice(self.oscillators(), self.modes.len(), values)
    }
}
