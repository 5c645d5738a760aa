use anyhow::Result;
use burn::tensor::Tensor;

use super::flaws::Surroundings;
use super::{Chip, Release, Simulator, Substrate};
use crate::ground::random::{Key, Purpose};
use crate::ground::require;
use crate::kernels::simd::Instructions;
use crate::kernels::{HiddenUnits, Kernels, Variable, Wave};
use crate::model::{DeviceSettings, Energy, Positions, Protocol, Values};
use crate::physics::dynamics::{Leg, Measure};

/// The simulator behind flawed knobs and noisy instruments, if the device has any.
pub(crate) struct Imperfect {
    /// It holds the knobs and the schedule that the network feels.
    pub ideal: Simulator,
    chip: Chip,
    surroundings: Surroundings,
    /// A correlation has no seed of its own, and follows a clamp.
    last_clamp: Key,
}

impl Imperfect {
    pub fn new(kernels: &Kernels, kt: f64, settings: &DeviceSettings) -> Result<Self> {
        let chip = Chip::new(kernels.topology(), settings)?;
        let surroundings = chip.surroundings(kt);
        let mut ideal = Simulator::new(kernels.clone(), surroundings.kt);
        (ideal.units, ideal.mass) = (surroundings.units, surroundings.mass);
        ideal.cold_ending = surroundings.cold_ending;
        require!(
            Config,
            settings.hop_rate == 0.0 || kernels.instructions().is_some(),
            "pools hop on the CPU only; on a GPU, device.hop_rate = 0 gives their fast limit"
        );
        Ok(Self { ideal, chip, surroundings, last_clamp: Key::new(0) })
    }

    /// The attempts at a clamp, if the pools hop.
    fn attempts(&self) -> Option<usize> {
        matches!(self.ideal.units, HiddenUnits::Hopping(_))
            .then_some(self.surroundings.clamp_attempts.max(1))
    }

    fn read(&self, truth: Tensor<2>, noise: f64, seed: u64) -> Tensor<2> {
        if noise == 0.0 {
            return truth;
        }
        let key = Key::new(seed).of(Purpose::Substrate);
        self.ideal.kernels.normal(key.child(0), 0..truth.dims()[1]) * noise + truth
    }
}

impl Substrate for Imperfect {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.ideal.set(&self.chip.energy(knobs))
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>> {
        self.last_clamp = Key::new(seed).of(Purpose::Hops);
        let force = match self.attempts() {
            Some(attempts) => {
                let (knobs, at) = self.ideal.held_at(at)?;
                measure.map().force(
                    self.ideal.kernels.hopping_force(
                        knobs,
                        &at,
                        self.last_clamp.child(0),
                        attempts,
                    ),
                    at.x,
                )
            }
            None => self.ideal.clamp(at, measure, seed)?,
        };
        Ok(self.read(force, self.surroundings.force_noise, seed))
    }

    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        let displacement = self.ideal.release(from, release)?;
        Ok(self.read(displacement, self.surroundings.position_noise, release.seed))
    }

    fn correlate(&mut self, at: &Positions, emphasis: &[f32]) -> Result<Values> {
        let Some(attempts) = self.attempts() else { return self.ideal.correlate(at, emphasis) };
        let (knobs, at) = self.ideal.held_at(at)?;
        Ok(self.ideal.kernels.hopping_sums(
            knobs,
            &at,
            emphasis,
            self.last_clamp.child(1),
            attempts,
        ))
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.ideal.load(&self.chip.protocol(protocol))
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        self.ideal.run(leg, wave)?;
        let noise = self.surroundings.position_noise as f32;
        let readings = (leg.read && noise > 0.0).then(|| {
            let key = wave.key.of(Purpose::Substrate);
            let errors = Instructions::best().normal(key, wave.oscillators(), wave.columns());
            let x = wave.values(Variable::Position);
            x.iter().zip(errors).map(|(x, error)| x + noise * error).collect()
        });
        wave.set_values(Variable::Reading, readings);
        Ok(())
    }

    fn realised(&self, knobs: &Energy) -> Energy {
        self.chip.energy(knobs)
    }
}
