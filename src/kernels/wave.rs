use std::ops::Range;

use anyhow::Result;
use burn::tensor::Device;
use nalgebra::DMatrix;

use crate::ground::random::Key;
use crate::ground::require;
use crate::ground::transfer::{download, upload};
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

    /// A wave of these trajectories alone.
    pub(crate) fn select(&self, trajectories: &[usize]) -> Self {
        let rows = self.x.chunks_exact(self.modes.len());
        let x = rows.flat_map(|row| trajectories.iter().map(|&index| row[index])).collect();
        let modes = trajectories.iter().map(|&index| self.modes[index]).collect();
        Self::at(x, modes, self.first, self.key)
    }

    /// Puts back what [`select`](Self::select) took.
    pub(crate) fn replace(&mut self, trajectories: &[usize], part: &Self) {
        let rows = self.x.chunks_exact_mut(self.modes.len());
        for (row, values) in rows.zip(part.x.chunks_exact(trajectories.len())) {
            trajectories.iter().zip(values).for_each(|(&index, &value)| row[index] = value);
        }
    }

    /// The current positions, as a batch on a device.
    pub(crate) fn on(&self, device: &Device) -> Positions {
        let shape = [self.oscillators(), self.modes.len()];
        Positions { x: upload(self.x.clone(), shape, device), modes: self.modes.clone() }
    }

    /// The positions as they are read, one trajectory per column.
    pub(crate) fn read(&self) -> DMatrix<f32> {
        let values = self.readings.as_ref().unwrap_or(&self.x);
        DMatrix::from_row_slice(self.oscillators(), self.modes.len(), values)
    }
}
