use anyhow::{Context, Result};
use burn::tensor::Tensor;

use crate::ground::FailureKind;
use crate::ground::transfer::download_f64;
use crate::kernels::{Variable, Wave};
use crate::model::{Energy, EnergyMap, Positions, Protocol};
use crate::physics::sampling::SamplingContext;
use crate::physics::substrate::Simulator;

/// Measures energies in kT, on the schedule that the network feels. The positions stay on the
/// device, and only each trajectory's totals are read back.
pub(super) struct Meter {
    simulator: Simulator,
    felt: Protocol,
    map: EnergyMap,
}

/// A wave at one time.
pub(super) struct Snapshot {
    pub time: f64,
    knobs: Energy,
    at: Positions,
    /// Each trajectory's kinetic energy, in kT.
    pub kinetic: Vec<f64>,
    /// The part of the force that slow hidden units add, which has no energy. They do its work.
    lag_force: Option<Tensor<2>>,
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
    pub fn new(context: &SamplingContext) -> Result<Self> {
        let unknown =
            "energetics needs the energy that the network feels, which only our simulators know";
        let own =
            context.felt.as_ref().and_then(|felt| Some((felt.clone(), felt.protocol.clone()?)));
        let (simulator, felt) = own.context(FailureKind::Config.because(unknown))?;
        Ok(Self { simulator, map: EnergyMap::stretched(felt.setting().stretch), felt })
    }

    /// `elapsed` is the laboratory time from the wave's last force to its next.
    pub fn snapshot(&self, time: f64, wave: &Wave, elapsed: f64) -> Snapshot {
        let device = self.simulator.kernels.device();
        let knobs = self.felt.energy_at(time).moved_to(device);
        let lag_force = self.simulator.lag_force(&knobs, wave, elapsed);
        let kinetic = match wave.tensor(Variable::Velocity, device) {
            Some(v) => {
                self.in_kt(v.square().sum_dim(0).flatten::<1>(0, 1) * (0.5 * self.simulator.mass))
            }
            None => vec![0.0; wave.modes.len()],
        };
        Snapshot { time, knobs, at: wave.positions(device), kinetic, lag_force }
    }

    /// E of each trajectory, and its kinetic energy.
    pub fn energy(&self, Snapshot { knobs, at, kinetic, .. }: &Snapshot) -> Vec<f64> {
        let potential =
            self.in_kt(self.map.energy(self.simulator.kernels.energy(knobs, at), at.x.clone()));
        potential.iter().zip(kinetic).map(|(potential, kinetic)| potential + kinetic).collect()
    }

    /// One step's work and heat, for each trajectory.
    pub fn step(&self, before: &Snapshot, after: &Snapshot) -> Vec<Step> {
        let (kernels, batch) = (&self.simulator.kernels, before.at.len());
        let (from, to) = (before.at.x.clone(), after.at.x.clone());
        let ends = before.at.moved_to(Tensor::cat(vec![from.clone(), to.clone()], 1));
        let halfway = before.at.moved_to((from.clone() + to.clone()) / 2);
        let over_ends =
            |both: Tensor<2>| (both.clone().narrow(1, 0, batch) + both.narrow(1, batch, batch)) / 2;
        let along = |force: Tensor<2>| (force * (to.clone() - from.clone())).sum_dim(0);

        let turned = kernels.energy_change([&before.knobs, &after.knobs], &ends);
        let work = over_ends(turned.unsqueeze()) * self.map.learned;
        let middle = before.knobs.towards(&after.knobs, 0.5);
        let force = |at: &Positions| self.map.force(kernels.force(&middle, at), at.x.clone());
        let mut all =
            Tensor::cat(vec![work, along(over_ends(force(&ends))), along(force(&halfway))], 0);
        if let Some((first, second)) = before.lag_force.clone().zip(after.lag_force.clone()) {
            all = all + along(first + second) * (0.5 * self.map.learned);
        }
        let all = self.in_kt(all.flatten(0, 1));
        let step = |index: usize| {
            let [work, heat, other_heat] = [0, 1, 2].map(|row| all[row * batch + index]);
            // What the force gives the motion has not reached the bath yet.
            let stored = after.kinetic[index] - before.kinetic[index];
            Step { work, heat: heat - stored, roughness: (heat - other_heat).abs() }
        };
        (0..batch).map(step).collect()
    }

    fn in_kt(&self, energies: Tensor<1>) -> Vec<f64> {
        download_f64(energies).into_iter().map(|energy| energy / self.felt.kt()).collect()
    }
}
