//! What may be done to a physical network. Local rules and sampling reach one only through
//! [`Substrate`].

mod chip;
mod imperfect;
mod lab;
mod lab_process;
mod simulator;
#[cfg(test)]
mod tests;

use anyhow::Result;
use burn::tensor::Tensor;

use crate::config::{DeviceConfig, Measure};
use crate::kernels::Wiring;
use crate::network::{Energy, Positions, Protocol};
use crate::sampling::{Leg, Wave};
pub(crate) use chip::Chip;
use imperfect::Imperfect;
pub(crate) use lab::Lab;
pub(crate) use lab_process::{LabCommand, stop_labs};
pub use simulator::Simulator;

/// A network that can be set, measured and driven: a simulator, or a link to hardware.
///
/// A `seed` is there for simulators, which should draw all their noise from it so that runs repeat.
pub trait Substrate: Send {
    /// Turns the knobs, for the clamps and releases that follow.
    fn set(&mut self, knobs: &Energy) -> Result<()>;

    /// Holds the network at each column of `at` and measures the force: `[oscillators, batch]`.
    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>>;

    /// Lets the network go from each column of `from`, under Ê, and reads how far each oscillator
    /// has moved: `[oscillators, batch]`.
    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>>;

    /// Stores a schedule, for the runs that follow.
    fn load(&mut self, protocol: &Protocol) -> Result<()>;

    /// Drives the wave's positions through one leg of the schedule.
    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()>;

    /// The energy that these knob settings really give, if that is known. It serves to report the
    /// loss; no rule sees it.
    fn realised(&self, knobs: &Energy) -> Energy {
        knobs.clone()
    }
}

/// One short release.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Release {
    /// δ, how long the network moves freely.
    pub duration: f64,
    /// Whether the second half of the batch gets the first half's noise with the sign reversed.
    /// Only a simulator can do that.
    pub paired: bool,
    /// Seeds the thermal noise.
    pub seed: u64,
}

/// The simulator of the device that a config describes.
pub(crate) fn simulated(wiring: &Wiring, kt: f64, device: &DeviceConfig) -> Box<dyn Substrate> {
    if device.is_ideal() {
        Box::new(Simulator::new(wiring.clone(), kt))
    } else {
        Box::new(Imperfect::new(wiring, kt, device))
    }
}
