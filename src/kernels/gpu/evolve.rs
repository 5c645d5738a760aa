//! Integration. A stage is one launch: the interpolation, the force, the noise and the update.

use burn_cubecl::cubecl::{self, prelude::*};

use super::GpuKernels;
use super::card::{Buffer, row, tile_column, tiled_grid};
use super::force::{Field, forces_on};
use super::noise::{Stream, normal, stream};
use crate::ground::transfer::{download, view};
use crate::kernels::{Stage, Wave};
use crate::model::{Positions, Protocol};

pub(super) fn launch(kernels: &GpuKernels, protocol: &Protocol, stages: &[Stage], wave: &mut Wave) {
    let (card, shape) = (&kernels.card, [wave.oscillators(), wave.modes.len()]);
    let (mut x, modes) = (card.words(&wave.x), kernels.modes(&wave.modes));
    let [mut next, kept] = [(); 2].map(|()| card.empty(wave.x.len()));
    let (has_pools, mut pull) = (!kernels.topology.pools().is_empty(), card.empty(1));
    let circuit = kernels.circuit(&protocol.slices()[0]);
    let early = |stage: &Stage| protocol.locate(stage.time).0;
    for segment in stages.chunk_by(|a, b| early(a) == early(b)) {
        let mut knobs = Vec::new();
        for slice in &protocol.slices()[early(&segment[0])..][..2] {
            slice
                .coefficients()
                .into_values()
                .for_each(|kind| knobs.extend_from_slice(&view(kind)));
        }
        let knobs = card.words(&knobs);
        for stage in segment {
            if has_pools {
                let at = Positions { x: x.tensor(shape), modes: wave.modes.clone() };
                pull = Buffer::of(circuit.force(&protocol.energy_at(stage.time), &at));
            }
            let (count, dim) = tiled_grid(shape[0], shape[1]);
            let update = UpdateLaunch::new(
                stage.per_force,
                stage.per_position,
                stage.per_noise,
                stage.keep.unwrap_or_default(),
                stage.keep.is_some().into(),
                stage.from_kept.into(),
                has_pools,
            );
            advance::launch(
                &card.client,
                count,
                dim,
                kernels.field([&knobs, &modes, &x], shape[1], Some(protocol.locate(stage.time).1)),
                pull.arg(),
                kept.arg(),
                next.arg(),
                update,
                stream(wave.key.child(stage.draw), wave.first),
            );
            std::mem::swap(&mut x, &mut next);
        }
    }
    wave.x.copy_from_slice(&download(x.tensor(shape)));
}

/// A [`Stage`], which states the formulas.
#[derive(CubeType, CubeLaunch)]
struct Update {
    per_force: f32,
    per_position: f32,
    per_noise: f32,
    keep: f32,
    keeps: u32,
    from_kept: u32,
    #[cube(comptime)]
    has_pools: bool,
}

#[cube(launch)]
fn advance(
    field: &Field,
    pull: &[f32],
    kept: &mut [f32],
    next: &mut [f32],
    update: &Update,
    stream: &Stream,
) {
    let mut forces = Array::<f32>::new(field.tile);
    forces_on(field, row().min(field.sites - 1), &mut forces);
    #[unroll]
    for index in 0..field.tile {
        let column = tile_column(field.tile, index);
        if row() < field.sites && column < field.batch {
            let at = row() * field.batch + column;
            let mut force = forces[index];
            if comptime![update.has_pools] {
                force += pull[at];
            }
            let drift = update.per_force * force + update.per_position * field.x[at];
            let mut after = drift + select(update.from_kept == 1, kept[at], field.x[at]);
            if update.per_noise != 0.0 {
                after += update.per_noise * normal(stream, row(), column);
            }
            if update.keeps == 1 {
                kept[at] = after + update.keep * drift;
            }
            next[at] = after;
        }
    }
}
