//! Integration on the device: one upload of the wave and of each slice, and one read at the end.

use std::collections::BTreeMap;

use crate::kernels::Wiring;
use crate::kernels::transfer::{download, upload};
use crate::network::{Energy, Protocol};
use crate::sampling::{Part, Stage, Wave};

pub(crate) fn evolve(wiring: &Wiring, protocol: &Protocol, stages: &[Stage], wave: &mut Wave) {
    let (device, batch) = (wiring.device(), wave.modes.len());
    let shape = [wiring.topology().oscillators(), batch];
    let mut at = wave.on(device);
    let held = wave.held.as_ref().map(|held| {
        // Shader compilers may assume that there is no NaN, so none is sent.
        let free =
            upload(held.iter().map(|value| f32::from(value.is_nan())).collect(), shape, device);
        let targets = held.iter().map(|&value| if value.is_nan() { 0.0 } else { value });
        (free.greater_elem(0.5), upload(targets.collect(), shape, device))
    });
    let draws = stages.last().map_or(0, |stage| stage.draw + 1);
    let mut noise = wiring.noise(wave.key, wave.first..wave.first + batch, draws);
    let mut halfway = at.x.clone();
    let mut resident: BTreeMap<usize, Energy> = BTreeMap::new();

    for stage in stages {
        let (early, weight) = protocol.locate(stage.time);
        resident.retain(|&index, _| index <= early + 1);
        for index in [early, early + 1] {
            resident.entry(index).or_insert_with(|| protocol.slices()[index].moved_to(device));
        }
        let energy = resident[&early].towards(&resident[&(early + 1)], weight);

        let before = at.x.clone();
        let drift =
            wiring.force(&energy, &at) * stage.per_force + before.clone() * stage.per_position;
        let kick = noise.draw(stage.draw);
        at.x = match stage.part {
            Part::Correct => halfway.clone() + drift.clone() * 0.5,
            _ => before.clone() + drift.clone() + kick.clone() * stage.per_noise,
        };
        if stage.part == Part::Predict {
            halfway = at.x.clone() - drift * 0.5;
        }
        if let Some((free, targets)) = &held {
            let [keep, pull, spread] = stage.bridge;
            let bridged = before * keep + targets.clone() * pull + kick * spread;
            at.x = bridged.mask_where(free.clone(), at.x);
        }
    }
    wave.x.copy_from_slice(&download(at.x));
}
