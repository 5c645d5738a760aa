//! The force on a tile. [`pack`](super::pack) explains the form of the couplings.

use std::sync::PoisonError;

use burn::tensor::Tensor;
use fearless_simd::{dispatch, f32x16, prelude::*};

use super::noise::ROWS_AT_ONCE;
use super::pack::{AHEAD, Packed, TileOffsets, has_cubic_couplings};
use super::plan::Plan;
use super::tile::{Aligned, LINE, copy_lanes, load, store, tiling};
use super::{SimdKernels, for_each};
use crate::ground::transfer::{upload, view};
use crate::model::{Energy, Positions};

/// The coefficients at a moment between two slices, as one tile feels them.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub plan: &'a Plan,
    /// The coefficients are `start + weight · change`.
    pub start: &'a Packed,
    pub change: &'a Packed,
    pub weight: f32,
    /// At weights 0 and 1.
    pub offsets: [&'a TileOffsets; 2],
}

impl SimdKernels {
    pub fn force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        let room = || self.spare_slots.lock().unwrap_or_else(PoisonError::into_inner);
        let spare = std::mem::take(&mut *room());
        let (packed, batch) = (self.pack(energy, has_cubic_couplings(energy), spare), at.len());
        let values = view(at.x.clone());
        let tiles = tiling(batch, self.instructions);
        let mut forces = vec![Aligned::default(); tiles.len()];
        let positions: &[f32] = &values;
        for_each(
            tiles.iter().zip(&mut forces),
            self.operations(batch),
            |((columns, width), force)| {
                let x = Aligned::cut(positions, batch, *width, columns);
                let offsets = packed.offsets_of(&at.modes[columns.clone()], *width);
                let field = Field {
                    plan: &self.plan,
                    start: &packed,
                    change: &packed,
                    offsets: [&offsets; 2],
                    weight: 0.0,
                };
                *force = Aligned::zeros(x.len());
                self.force_on_tile(field, *width, &x, force);
            },
        );
        *room() = packed.pairs;
        let mut rows = vec![0.0; positions.len()];
        let blocks = rows.chunks_mut(ROWS_AT_ONCE * batch).enumerate();
        for_each(blocks, 16 * positions.len(), |(block, rows)| {
            for ((columns, width), force) in tiles.iter().zip(&forces) {
                let own = force[block * ROWS_AT_ONCE * width..].chunks_exact(*width);
                for (row, lanes) in rows.chunks_exact_mut(batch).zip(own) {
                    copy_lanes(&lanes[..columns.len()], &mut row[columns.start..]);
                }
            }
        });
        upload(rows, at.x.dims(), &at.x.device())
    }

    /// Roughly the arithmetic in one pass over the network.
    pub(super) fn operations(&self, batch: usize) -> usize {
        (8 * self.topology.edges().len() + 32 * self.topology.oscillators()) * batch
    }

    pub(super) fn force_on_tile(&self, field: Field, width: usize, x: &[f32], force: &mut [f32]) {
        let level = self.instructions.level;
        dispatch!(level, simd => local_force(simd, field, width, x, force));
        // Each form is a function of its own, so that its registers are allocated for its loop alone.
        macro_rules! pairs {
            ($blend:literal, $cubic:literal) => {
                match width / self.instructions.lanes() {
                    1 => dispatch!(level, simd => pair_force::<_, 1, $blend, $cubic>(simd, field, x, force)),
                    2 => dispatch!(level, simd => pair_force::<_, 2, $blend, $cubic>(simd, field, x, force)),
                    _ => dispatch!(level, simd => pair_force::<_, 4, $blend, $cubic>(simd, field, x, force)),
                }
            };
        }
        match (field.weight != 0.0, field.start.cubic) {
            (false, false) => pairs!(false, false),
            (false, true) => pairs!(false, true),
            (true, false) => pairs!(true, false),
            (true, true) => pairs!(true, true),
        }
    }
}

#[inline(always)]
fn local_force<S: Simd>(simd: S, field: Field, width: usize, x: &[f32], force: &mut [f32]) {
    for (site, (start, change)) in field.start.local.iter().zip(&field.change.local).enumerate() {
        let mut c = [S::f32s::splat(simd, 0.0); 5];
        for k in 0..5 {
            c[k] = S::f32s::splat(simd, start[k] + field.weight * change[k]);
        }
        for at in (site * width..(site + 1) * width).step_by(S::f32s::LEN) {
            let x = load(simd, x, at);
            let value =
                (x * x).mul_add(c[4], c[3]).mul_add(x, c[2]).mul_add(x, c[1]).mul_add(x, c[0]);
            store::<S>(value, force, at);
        }
    }
    for ((degree, early), (_, late)) in field.offsets[0].iter().zip(field.offsets[1]) {
        let (early, late): (&[f32], &[f32]) = (early, late);
        for at in (0..x.len()).step_by(S::f32s::LEN) {
            let (from, x) = (load(simd, early, at), load(simd, x, at));
            let mut term = (load(simd, late, at) - from).mul_add(field.weight, from);
            for _ in 0..*degree {
                term *= x;
            }
            store::<S>(load(simd, force, at) - term, force, at);
        }
    }
}

/// Adds the couplings' force on a tile that is `V` vectors wide.
///
/// With `BLEND`, the coefficients of later slots are interpolated into a ring, a line at a time. They
/// then stream from memory at an even pace, well before they are needed.
#[inline(always)]
fn pair_force<S: Simd, const V: usize, const BLEND: bool, const CUBIC: bool>(
    simd: S,
    field: Field,
    x: &[f32],
    force: &mut [f32],
) {
    let (lanes, stride) = (S::f32s::LEN, if CUBIC { 4 } else { 2 });
    let (width, zero, weight) =
        (V * lanes, S::f32s::splat(simd, 0.0), f32x16::splat(simd, field.weight));
    let (partners, start) = (&field.plan.partners[..], &field.start.pairs[..]);
    let (change, force) = (&field.change.pairs[..start.len()], &mut force[..x.len()]);
    // The spare line lets a slot of two be read as four.
    let mut ring = [0.0; 2 * AHEAD + LINE];
    for at in (0..AHEAD).step_by(LINE) {
        blend(simd, start, change, weight, at).store_slice(&mut ring[at..at + LINE]);
    }
    for runs in &field.plan.batches {
        for run in runs {
            let own = run.owner as usize * width;
            let (mut xn, mut minus_xn2, mut springs, mut cubic) =
                ([zero; V], [zero; V], [zero; V], [zero; V]);
            for v in 0..V {
                xn[v] = load(simd, &x[own..own + width], v * lanes);
                minus_xn2[v] = -(xn[v] * xn[v]);
            }
            for (slot, &partner) in run.slots().zip(&partners[run.slots()]) {
                let at = slot * stride;
                if BLEND && at.is_multiple_of(LINE) {
                    let place = (at + AHEAD) % (2 * AHEAD);
                    blend(simd, start, change, weight, at + AHEAD)
                        .store_slice(&mut ring[place..place + LINE]);
                }
                let c = if BLEND { &ring[at % (2 * AHEAD)..][..4] } else { &start[at..at + 4] };
                let (kappa, lambda) = (S::f32s::splat(simd, c[0]), S::f32s::splat(simd, c[1]));
                let (chi, mixed) = (S::f32s::splat(simd, c[2]), S::f32s::splat(simd, c[3]));
                let row = partner as usize * width;
                let (positions, forces) = (&x[row..row + width], &mut force[row..row + width]);
                for v in 0..V {
                    let (xm, mut on_m) =
                        (load(simd, positions, v * lanes), load(simd, forces, v * lanes));
                    let d = xn[v] - xm;
                    let stiffness =
                        if CUBIC { d.mul_add(lambda, chi) } else { d * lambda }.mul_add(d, kappa);
                    springs[v] = d.mul_add(stiffness, springs[v]);
                    if CUBIC {
                        cubic[v] = xm.mul_add(mixed, cubic[v]);
                        on_m = minus_xn2[v].mul_add(mixed, on_m);
                    }
                    store::<S>(d.mul_add(stiffness, on_m), forces, v * lanes);
                }
            }
            let forces = &mut force[own..own + width];
            for v in 0..V {
                let pull =
                    if CUBIC { (xn[v] + xn[v]).mul_add(cubic[v], springs[v]) } else { springs[v] };
                store::<S>(load(simd, forces, v * lanes) - pull, forces, v * lanes);
            }
        }
    }
}

#[inline(always)]
fn blend<S: Simd>(
    simd: S,
    start: &[f32],
    change: &[f32],
    weight: f32x16<S>,
    at: usize,
) -> f32x16<S> {
    f32x16::from_slice(simd, &change[at..at + LINE])
        .mul_add(weight, f32x16::from_slice(simd, &start[at..at + LINE]))
}
