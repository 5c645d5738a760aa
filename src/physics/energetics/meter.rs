use anyhow::Result;
use burn::tensor::Tensor;

use crate::ground::require;
use crate::ground::transfer::download_f64;
use crate::kernels::{DeviceWave, Kernels, Wave};
use crate::model::{Energy, Positions, Protocol};
use crate::physics::dynamics::Leg;
use crate::physics::sampling::Rig;
use crate::physics::substrate::Chip;

/// Drives the network, and measures energies in kT, on the schedule that it feels. The positions
/// stay on the device, and only each trajectory's totals are read back.
pub(super) struct Meter {
    kernels: Kernels,
    felt: Protocol,
    /// The bath's true temperature.
    bath: f64,
}

/// A wave at one time.
pub(super) struct State {
    knobs: Energy,
    at: Positions,
}

/// What one step did to one trajectory, in kT.
#[derive(Clone, Copy, Default)]
pub(super) struct Step {
    pub work: f64,
    pub heat: f64,
    /// How much the heat would change if the force were taken halfway, instead of at both ends.
    pub roughness: f64,
}

impl Meter {
    pub fn new(rig: &Rig) -> Result<Self> {
        require!(
            Config,
            rig.device.hidden_lag == 0.0,
            "with slow hidden units the force on the oscillators has no energy to measure"
        );
        let topology = rig.protocol.topology();
        let kernels = Kernels::new(topology.clone(), rig.backend)?;
        let chip = Chip::new(topology, &rig.device)?;
        let felt = kernels.resident(&chip.protocol(&rig.protocol));
        Ok(Self { kernels, felt, bath: chip.surroundings(rig.protocol.kt()).kt })
    }

    pub fn take(&self, wave: &Wave) -> DeviceWave {
        DeviceWave::of(wave, self.kernels.device())
    }

    /// Runs one of several legs in a row, with noise of its own.
    pub fn advance(&self, leg: &Leg, wave: &mut DeviceWave) {
        wave.key = wave.key.child(0);
        wave.at.x = self.kernels.carry(&self.felt, &leg.stages(self.bath), wave, 0.0);
    }

    pub fn state(&self, time: f64, wave: &DeviceWave) -> State {
        let knobs = self.felt.energy_at(time).moved_to(self.kernels.device());
        State { knobs, at: wave.at.clone() }
    }

    /// E of each trajectory.
    pub fn energy(&self, State { knobs, at }: &State) -> Vec<f64> {
        let bare = at.x.clone().square().sum_dim(0).flatten(0, 1) / 2;
        self.in_kt(self.kernels.energy(knobs, at) * 2 - bare)
    }

    /// One step's work and heat, for each trajectory.
    pub fn step(&self, before: &State, after: &State) -> Vec<Step> {
        let (from, to) = (before.at.x.clone(), after.at.x.clone());
        let ends = before.at.moved_to(Tensor::cat(vec![from.clone(), to.clone()], 1));
        let halfway = before.at.moved_to((from.clone() + to.clone()) / 2);
        let batch = before.at.len();
        let over_ends =
            |both: Tensor<2>| (both.clone().narrow(1, 0, batch) + both.narrow(1, batch, batch)) / 2;
        let turned = self.kernels.energy_change([&before.knobs, &after.knobs], &ends);
        let work = over_ends(turned.unsqueeze()) * 2;
        let middle = before.knobs.towards(&after.knobs, 0.5);
        let force = |at: &Positions| self.kernels.force(&middle, at) * 2 + at.x.clone();
        let [heat, other_heat] = [over_ends(force(&ends)), force(&halfway)]
            .map(|force| (force * (to.clone() - from.clone())).sum_dim(0));
        let all = self.in_kt(Tensor::cat(vec![work, heat, other_heat], 1).flatten(0, 1));
        let step = |index: usize| {
            let [work, heat, other_heat] = [0, 1, 2].map(|row| all[row * batch + index]);
            Step { work, heat, roughness: (heat - other_heat).abs() }
        };
        (0..batch).map(step).collect()
    }

    fn in_kt(&self, energies: Tensor<1>) -> Vec<f64> {
        download_f64(energies).into_iter().map(|energy| energy / self.felt.kt()).collect()
    }
}
