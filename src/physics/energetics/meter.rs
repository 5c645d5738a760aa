use anyhow::Result;
use burn::tensor::Tensor;

use crate::ground::require;
use crate::ground::transfer::download_f64;
use crate::kernels::{Kernels, Wave};
use crate::model::{Energy, Positions, Protocol};
use crate::physics::sampling::Rig;
use crate::physics::substrate::Chip;

/// Measures energies, in kT, on the schedule that the network feels.
pub(super) struct Meter {
    kernels: Kernels,
    felt: Protocol,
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
        let felt = Chip::new(topology, &rig.device)?.protocol(&rig.protocol);
        Ok(Self { kernels: Kernels::new(topology.clone(), rig.backend)?, felt })
    }

    pub fn state(&self, time: f64, wave: &Wave) -> State {
        let device = self.kernels.device();
        State { knobs: self.felt.energy_at(time).moved_to(device), at: wave.on(device) }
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
        let work = self.in_kt((over_ends(turned.unsqueeze()) * 2).flatten(0, 1));
        let middle = before.knobs.towards(&after.knobs, 0.5);
        let force = |at: &Positions| self.kernels.force(&middle, at) * 2 + at.x.clone();
        let [heat, other_heat] = [over_ends(force(&ends)), force(&halfway)].map(|force| {
            self.in_kt((force * (to.clone() - from.clone())).sum_dim(0).flatten(0, 1))
        });
        let step = |index: usize| Step {
            work: work[index],
            heat: heat[index],
            roughness: (heat[index] - other_heat[index]).abs(),
        };
        (0..batch).map(step).collect()
    }

    fn in_kt(&self, energies: Tensor<1>) -> Vec<f64> {
        download_f64(energies).into_iter().map(|energy| energy / self.felt.kt()).collect()
    }
}
