use anyhow::Result;
use burn::tensor::Tensor;

use super::{Chip, Release, Simulator, Substrate};
use crate::config::{DeviceConfig, Measure};
use crate::kernels::Wiring;
use crate::kernels::simd::Instructions;
use crate::network::{Energy, Positions, Protocol};
use crate::random::{Key, Purpose};
use crate::sampling::{Leg, Wave};

/// The simulator behind flawed knobs and noisy instruments.
pub(super) struct Imperfect {
    ideal: Simulator,
    chip: Chip,
    wiring: Wiring,
    config: DeviceConfig,
}

impl Imperfect {
    pub fn new(wiring: &Wiring, kt: f64, config: &DeviceConfig) -> Self {
        Self {
            ideal: Simulator::new(wiring.clone(), kt * (1.0 + config.temperature_error)),
            chip: Chip::new(wiring.topology(), config),
            wiring: wiring.clone(),
            config: config.clone(),
        }
    }

    fn read(&self, truth: Tensor<2>, noise: f64, seed: u64) -> Tensor<2> {
        if noise == 0.0 {
            return truth;
        }
        let key = Key::new(seed).of(Purpose::Substrate);
        self.wiring.noise(key, 0..truth.dims()[1], 1).draw(0) * noise + truth
    }
}

impl Substrate for Imperfect {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.ideal.set(&self.chip.energy(knobs))
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>> {
        let force = self.ideal.clamp(at, measure, seed)?;
        Ok(self.read(force, self.config.force_noise, seed))
    }

    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        let displacement = self.ideal.release(from, release)?;
        Ok(self.read(displacement, self.config.position_noise, release.seed))
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.ideal.load(&self.chip.protocol(protocol))
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        self.ideal.run(leg, wave)?;
        if leg.read && self.config.position_noise > 0.0 {
            let sites = self.wiring.topology().oscillators();
            let errors =
                Instructions::best().normal(wave.key.of(Purpose::Substrate), sites, wave.columns());
            wave.x
                .iter_mut()
                .zip(errors)
                .for_each(|(x, error)| *x += self.config.position_noise as f32 * error);
        }
        Ok(())
    }

    fn realised(&self, knobs: &Energy) -> Energy {
        self.chip.energy(knobs)
    }
}
