use std::ops::Range;

use burn::tensor::Device;
use nalgebra::DMatrix;

use crate::kernels::transfer::upload;
use crate::network::Positions;
use crate::random::Key;

/// Trajectories that run together.
pub struct Wave {
    /// Oscillators × trajectories, row-major.
    pub(crate) x: Vec<f32>,
    pub(crate) modes: Vec<u32>,
    /// The number of the first trajectory, which selects its noise.
    pub(crate) first: usize,
    pub(crate) key: Key,
    /// Like `x`: the value that a held oscillator is led to, and NaN for a free one.
    pub(crate) held: Option<Vec<f32>>,
}

impl Wave {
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

    /// The current positions, as a batch on a device.
    pub(crate) fn on(&self, device: &Device) -> Positions {
        let shape = [self.x.len() / self.modes.len(), self.modes.len()];
        Positions { x: upload(self.x.clone(), shape, device), modes: self.modes.clone() }
    }

    /// One trajectory per column.
    pub(crate) fn positions(&self) -> DMatrix<f32> {
        DMatrix::from_row_slice(self.x.len() / self.modes.len(), self.modes.len(), &self.x)
    }
}
