//! Integration. A tile runs through every stage between two slices on its own, staying in cache.

use std::ops::Range;

use fearless_simd::{dispatch, prelude::*};

use super::force::Field;
use super::noise::{ROWS_AT_ONCE, fill_normal};
use super::pack::{Packed, TileOffsets, has_cubic_couplings};
use super::tile::{Aligned, LINE, load, store, tiling};
use super::{SimdKernels, for_each};
use crate::ground::random::Key;
use crate::kernels::{Stage, Wave};
use crate::model::Protocol;

struct Tile {
    columns: Range<usize>,
    width: usize,
    x: Aligned,
    force: Aligned,
    kept: Aligned,
    /// The offsets at the early end of the last segment, and that slice's index.
    offsets: Option<(usize, TileOffsets)>,
}

impl SimdKernels {
    pub fn evolve(&self, protocol: &Protocol, stages: &[Stage], wave: &mut Wave) {
        let (batch, sites) = (wave.modes.len(), self.topology.oscillators());
        let keeps = stages.iter().any(|stage| stage.keep.is_some());
        let new_tile = |(columns, width): (Range<usize>, usize)| Tile {
            x: Aligned::cut(&wave.x, batch, width, &columns),
            force: Aligned::zeros(sites * width),
            kept: Aligned::zeros(if keeps { sites * width } else { 0 }),
            offsets: None,
            columns,
            width,
        };
        let mut tiles: Vec<Tile> =
            tiling(batch, self.instructions).into_iter().map(new_tile).collect();

        let (Some(first), Some(last)) = (stages.first(), stages.last()) else { return };
        let met = protocol.locate(last.time).0..=protocol.locate(first.time).0 + 1;
        let cubic = protocol.slices()[met].iter().any(has_cubic_couplings);
        let mut previous: Option<(usize, Packed)> = None;
        for segment in
            stages.chunk_by(|a, b| protocol.locate(a.time).0 == protocol.locate(b.time).0)
        {
            let index = protocol.locate(segment[0].time).0;
            let early = self.pack(&protocol.slices()[index], cubic, Vec::new());
            let late = reuse(&mut previous, index + 1)
                .unwrap_or_else(|| self.pack(&protocol.slices()[index + 1], cubic, Vec::new()));
            let change = late.since(&early);
            for_each(
                tiles.iter_mut(),
                self.operations(batch).saturating_mul(segment.len()),
                |tile| {
                    let modes = &wave.modes[tile.columns.clone()];
                    let early_offsets = early.offsets_of(modes, tile.width);
                    let late_offsets = reuse(&mut tile.offsets, index + 1)
                        .unwrap_or_else(|| change.offsets_of(modes, tile.width));
                    let mut noise = Aligned::zeros(ROWS_AT_ONCE * 4 * LINE);
                    for stage in segment {
                        let field = Field {
                            plan: &self.plan,
                            start: &early,
                            change: &change,
                            offsets: [&early_offsets, &late_offsets],
                            weight: protocol.locate(stage.time).1,
                        };
                        self.force_on_tile(field, tile.width, &tile.x, &mut tile.force);
                        let (key, first) =
                            (wave.key.child(stage.draw), wave.first + tile.columns.start);
                        dispatch!(self.instructions.level, simd => advance(simd, tile, stage, key, first, &mut noise));
                    }
                    tile.offsets = Some((index, early_offsets));
                },
            );
            previous = Some((index, early));
        }
        for tile in &tiles {
            tile.x.paste(&mut wave.x, batch, tile.width, &tile.columns);
        }
    }
}

/// Time runs backwards, so a segment's late end is usually the last segment's early end.
fn reuse<T>(kept: &mut Option<(usize, T)>, slice: usize) -> Option<T> {
    kept.take().filter(|(index, _)| *index == slice).map(|(_, value)| value)
}

/// Applies one stage, given the force. [`Stage`] states the formulas.
#[inline(always)]
fn advance<S: Simd>(
    simd: S,
    tile: &mut Tile,
    stage: &Stage,
    key: Key,
    first_column: usize,
    noise: &mut [f32],
) {
    let (x, force, kept): (&mut [f32], &[f32], &mut [f32]) =
        (&mut tile.x, &tile.force, &mut tile.kept);
    let block = ROWS_AT_ONCE * tile.width;
    for start in (0..x.len()).step_by(block) {
        let length = block.min(x.len() - start);
        if stage.per_noise != 0.0 {
            let rows = &mut noise[..length.next_multiple_of(2 * tile.width)];
            fill_normal(simd, key, [start / tile.width, first_column], tile.width, rows);
        }
        for at in (start..start + length).step_by(S::f32s::LEN) {
            let before = load(simd, x, at);
            let drift = load(simd, force, at).mul_add(stage.per_force, before * stage.per_position);
            let kick = load(simd, noise, at - start);
            let base = if stage.from_kept { load(simd, kept, at) } else { before };
            let after = kick.mul_add(stage.per_noise, base + drift);
            if let Some(keep) = stage.keep {
                store::<S>(drift.mul_add(keep, after), kept, at);
            }
            store::<S>(after, x, at);
        }
    }
}
