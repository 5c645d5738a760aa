use std::ops::Range;

use burn::tensor::{Device, Tensor};

use super::Wave;
use crate::ground::random::Key;
use crate::ground::transfer::{download, upload, upload_indices};
use crate::model::Positions;

/// A [`Wave`] whose positions stay on a device.
#[derive(Clone)]
pub(crate) struct DeviceWave {
    pub at: Positions,
    /// The number of the first trajectory, which selects its noise.
    pub first: usize,
    pub key: Key,
}

impl DeviceWave {
    pub fn of(wave: &Wave, device: &Device) -> Self {
        let x = upload(wave.x.clone(), [wave.oscillators(), wave.modes.len()], device);
        Self { at: Positions { x, modes: wave.modes.clone() }, first: wave.first, key: wave.key }
    }

    pub fn on_host(&self) -> Wave {
        Wave::at(download(self.at.x.clone()).to_vec(), self.at.modes.clone(), self.first, self.key)
    }

    pub fn columns(&self) -> Range<usize> {
        self.first..self.first + self.at.len()
    }

    /// These trajectories alone.
    pub fn select(&self, trajectories: &[usize]) -> Self {
        let modes = trajectories.iter().map(|&index| self.at.modes[index]).collect();
        Self { at: Positions { x: picked(self.at.x.clone(), trajectories), modes }, ..*self }
    }

    /// Puts back what [`select`](Self::select) took.
    pub fn replace(&mut self, trajectories: &[usize], part: Self) {
        let mut sources: Vec<usize> = (0..self.at.len()).collect();
        for (source, &index) in (self.at.len()..).zip(trajectories) {
            sources[index] = source;
        }
        self.at.x = picked(Tensor::cat(vec![self.at.x.clone(), part.at.x], 1), &sources);
    }
}

fn picked(x: Tensor<2>, columns: &[usize]) -> Tensor<2> {
    let indices = upload_indices(columns.iter().map(|&column| column as u32), &x.device());
    x.select(1, indices)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selected_trajectories_go_back_to_their_places() {
        let x = vec![1.0, f32::NAN, 3.0, 4.0, 5.0, 6.0];
        let mut wave = DeviceWave::of(&Wave::at(x, vec![7, 8, 9], 0, Key::new(0)), &Device::flex());
        let mut part = wave.select(&[2, 0]);
        assert_eq!(part.at.modes, [9, 7]);
        part.at.x = part.at.x * 10;
        wave.replace(&[2, 0], part);
        assert_eq!(format!("{:?}", wave.on_host().x), "[10.0, NaN, 30.0, 40.0, 5.0, 60.0]");
    }
}
