//! Integration in tensor code, for any terms: each slice is uploaded once, and nothing is read back.

use std::collections::BTreeMap;

use burn::tensor::Tensor;

use super::{DeviceWave, Kernels, Stage};
use crate::model::terms::Pools;
use crate::model::{Energy, Inputs, Positions, Protocol};

pub(super) fn carry(
    kernels: &Kernels,
    protocol: &Protocol,
    stages: &[Stage],
    wave: &DeviceWave,
    hidden_lag: f64,
) -> Tensor<2> {
    let device = kernels.device();
    let mut at = wave.at.clone();
    let draws = stages.last().map_or(0, |stage| stage.draw + 1);
    let mut noise = kernels.noise(wave.key, wave.columns(), draws);
    let mut kept = at.x.clone();
    let mut resident: BTreeMap<usize, Energy> = BTreeMap::new();
    let mut slow = SlowUnits { lag: hidden_lag, pulls: Vec::new() };

    for stage in stages {
        let (early, weight) = protocol.locate(stage.time);
        resident.retain(|&index, _| index <= early + 1);
        for index in [early, early + 1] {
            resident.entry(index).or_insert_with(|| protocol.slices()[index].moved_to(device));
        }
        let energy = resident[&early].towards(&resident[&(early + 1)], weight);
        let force = match hidden_lag > 0.0 {
            true => slow.force(kernels, &energy, &at, stage.elapsed),
            false => kernels.force(&energy, &at),
        };
        let drift =
            kernels.add_scaled(force * stage.per_force, stage.per_position.into(), at.x.clone());
        let to_keep = stage.keep.map(|keep| (drift.clone(), keep));
        let base = if stage.from_kept { kept.clone() } else { at.x.clone() };
        let mut after = kernels.add_scaled(drift, 1.0, base);
        if stage.per_noise != 0.0 {
            after = kernels.add_scaled(after, stage.per_noise.into(), noise.draw(stage.draw));
        }
        if let Some((drift, keep)) = to_keep {
            kept = drift * keep + after.clone();
        }
        at.x = after;
    }
    at.x
}

/// Hidden units that relax towards their settled activities: lag · dh/ds = settled − h. The wires
/// are static, so each group's pull Σ h W obeys the same equation, and stands in for its units.
struct SlowUnits {
    lag: f64,
    /// For each group, its settled and its actual pull at the last stage.
    pulls: Vec<[Tensor<2>; 2]>,
}

impl SlowUnits {
    fn force(
        &mut self,
        kernels: &Kernels,
        energy: &Energy,
        at: &Positions,
        elapsed: f64,
    ) -> Tensor<2> {
        // Exact for a settled pull that moves linearly between stages.
        let remembered = (-elapsed / self.lag).exp();
        let trailing = -(-elapsed / self.lag).exp_m1() * self.lag / elapsed.max(f64::MIN_POSITIVE);
        let mut earlier = std::mem::take(&mut self.pulls).into_iter();
        for settled in kernels.pool_pulls(energy, at) {
            let actual = earlier.next().map_or(settled.clone(), |[was_settled, was]| {
                let behind = (was - was_settled.clone()) * remembered;
                behind - (settled.clone() - was_settled) * trailing + settled.clone()
            });
            self.pulls.push([settled, actual]);
        }
        let pulls = self.pulls.iter().map(|[_, actual]| actual.clone()).collect();
        kernels.visible_force(energy, at) + Pools::force_of_pulls(&Inputs::new(energy, at), pulls)
    }
}
