//! Integration in tensor code, for any terms: each slice is uploaded once, and nothing is read back.

use std::collections::BTreeMap;

use super::{HiddenUnits, Inertia, Kernels, Memory, Stage, Variable, Wave};
use crate::model::{Energy, Protocol};

pub(super) fn integrate(
    kernels: &Kernels,
    protocol: &Protocol,
    stages: &[Stage],
    wave: &mut Wave,
    units: HiddenUnits,
) {
    let device = kernels.device();
    let mut at = wave.positions(device);
    let velocities = wave.tensor(Variable::Velocity, device);
    let (has_mass, mut kept) = (velocities.is_some(), velocities.unwrap_or_else(|| at.x.clone()));
    let mut resident: BTreeMap<usize, Energy> = BTreeMap::new();
    let interrupt = wave.interrupt.clone();
    for stage in stages.iter().take_while(|_| !interrupt.is_raised()) {
        let (early, weight) = protocol.locate(stage.time);
        resident.retain(|&index, _| index <= early + 1);
        for index in [early, early + 1] {
            resident.entry(index).or_insert_with(|| protocol.slices()[index].moved_to(device));
        }
        let energy = resident[&early].towards(&resident[&(early + 1)], weight);
        let memory = Memory { wave, units, elapsed: stage.elapsed };
        let force = kernels.force_in_run(&energy, &at, memory);
        let drift =
            kernels.add_scaled(force * stage.per_force, stage.per_position.into(), at.x.clone());
        let to_keep = stage.keep.map(|keep| (drift.clone(), keep));
        let base = if stage.from_kept || has_mass { kept.clone() } else { at.x.clone() };
        let retained = stage.inertia.map_or(1.0, |inertia| inertia.retained);
        let mut after = kernels.add_scaled(drift, retained.into(), base);
        if stage.per_noise != 0.0 {
            let kicks = kernels.normal(wave.key.child(stage.draw), wave.columns());
            after = kernels.add_scaled(after, stage.per_noise.into(), kicks);
        }
        if let Some((drift, [of_drift, of_position])) = to_keep {
            kept = drift * of_drift + after.clone() + at.x.clone() * of_position;
        }
        if let Some(Inertia { travel, .. }) = stage.inertia {
            (kept, after) = (after.clone(), kernels.add_scaled(at.x, travel.into(), after));
        }
        at.x = after;
    }
    if has_mass {
        wave.set_tensor(Variable::Velocity, kept);
    }
    wave.set_tensor(Variable::Position, at.x);
}
