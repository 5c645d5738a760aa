use std::sync::Arc;

use burn::module::Module;
use nalgebra::DMatrix;

use super::{Energy, Readout, Topology};
use crate::data::Meaning;

/// The schedule of a network's coefficients over time: all that sampling needs.
#[derive(Module, Debug)]
pub struct Protocol {
    slices: Vec<Energy>,
    #[module(skip)]
    setting: Arc<Setting>,
}

/// The part of a protocol that is not learned.
#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub kt: f64,
    /// At least two forward times, ascending.
    pub times: Vec<f64>,
    pub readout: Readout,
    pub modes: Modes,
    pub meaning: Meaning,
    /// The TOML of the run that made the protocol, if known.
    pub config: Option<String>,
}

/// What is known of the clusters behind the modes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Modes {
    pub weights: Vec<f32>,
    /// The class of each mode, for labelled data.
    pub classes: Option<Vec<u32>>,
    /// The clusters' centres, oscillators × modes, and the mean squared deviation from them.
    pub centres: Option<(DMatrix<f32>, f32)>,
}

impl Modes {
    pub fn single() -> Self {
        Self { weights: vec![1.0], classes: None, centres: None }
    }
}

impl Protocol {
    pub(crate) fn new(slices: Vec<Energy>, setting: impl Into<Arc<Setting>>) -> Self {
        Self { slices, setting: setting.into() }
    }

    /// The energy at each of [`times`](Self::times).
    pub fn slices(&self) -> &[Energy] {
        &self.slices
    }

    /// The same schedule with other energies, one for each time and on the same network.
    pub fn with_slices(&self, slices: Vec<Energy>) -> anyhow::Result<Self> {
        let fits = slices.len() == self.slices.len()
            && slices.iter().all(|slice| slice.topology() == self.topology());
        anyhow::ensure!(fits, "a protocol needs one energy for each time, all on its own network");
        Ok(Self::new(slices, self.setting.clone()))
    }

    /// The forward times of the slices, ascending. Sampling runs through them backwards.
    pub fn times(&self) -> &[f64] {
        &self.setting.times
    }

    /// The temperature of the bath.
    pub fn kt(&self) -> f64 {
        self.setting.kt
    }

    /// Which coefficients the network has.
    pub fn topology(&self) -> &Arc<Topology> {
        self.slices[0].topology()
    }

    pub(crate) fn setting(&self) -> &Arc<Setting> {
        &self.setting
    }

    pub(crate) fn tau(&self) -> f64 {
        self.times()[self.times().len() - 1]
    }

    /// The slice at or before `time`, and how far `time` lies towards the next one, from 0 to 1.
    pub(crate) fn locate(&self, time: f64) -> (usize, f32) {
        let times = self.times();
        let early = times.partition_point(|&t| t <= time).clamp(1, times.len() - 1) - 1;
        let weight = (time - times[early]) / (times[early + 1] - times[early]);
        (early, weight.clamp(0.0, 1.0) as f32)
    }
}
