//! The force on a tile.
//!
//! With d = xₙ − xₘ, the cubic terms χ xₙ xₘ² + ω xₙ² xₘ equal
//! χ d³/3 + (χ + ω) xₙ² xₘ − χ (xₙ³ − xₘ³)/3. The first joins the springs' polynomial in d and the
//! last joins the local force, which leaves seven vector operations per pair.

use burn::tensor::Tensor;
use fearless_simd::{dispatch, prelude::*};

use super::plan::{MAX_RUN, Plan};
use super::tile::{Aligned, LINE, load, store, tiling};
use super::{SimdKernels, for_each};
use crate::kernels::transfer::{Host, download};
use crate::network::{Energy, Kind, Positions};

/// One slice's coefficients, in the order in which the kernel reads them.
pub(super) struct Packed {
    /// Per oscillator, the coefficients of 1, x, x², x³ and x⁵ in the force.
    local: Vec<[f32; 5]>,
    /// Per slot κ, χ, λ and χ + ω, then one spare line for the last vector load.
    pairs: Vec<f32>,
    /// The degree and the values of each mode kind.
    offsets: Vec<(i32, Host)>,
    modes: usize,
}

/// For each mode kind, its degree and the offset that each lane of a tile feels.
pub(super) type TileOffsets = Vec<(i32, Aligned)>;

impl Packed {
    pub fn offsets_of(&self, modes: &[u32], width: usize) -> TileOffsets {
        let spread = |values: &[f32]| {
            let value = |site: usize, lane: usize| values[site * self.modes + modes[lane] as usize];
            Aligned::tile(self.local.len(), width, &(0..modes.len()), value)
        };
        self.offsets.iter().map(|(degree, values)| (*degree, spread(values))).collect()
    }
}

/// The coefficients at a moment between two slices, as one tile feels them.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub plan: &'a Plan,
    pub slices: [&'a Packed; 2],
    pub offsets: [&'a TileOffsets; 2],
    /// 0 at the first slice and 1 at the second.
    pub weight: f32,
}

impl SimdKernels {
    pub(super) fn pack(&self, energy: &Energy) -> Packed {
        const SLOTS_PER_TASK: usize = 1 << 14;
        let coefficients = energy.coefficients();
        let fetch = |kind: Kind| coefficients.get(&kind).cloned().map(download);
        let local = Kind::LOCAL.map(fetch);
        let pairs = Kind::PAIR.map(fetch);
        let [alpha, beta, gamma, f_ext] =
            local.each_ref().map(|v| v.as_deref().unwrap_or_default());
        let [kappa, lambda, chi, omega] =
            pairs.each_ref().map(|v| v.as_deref().unwrap_or_default());

        let mut local: Vec<[f32; 5]> =
            (0..alpha.len()).map(|n| [-f_ext[n], -alpha[n], 0.0, -beta[n], -gamma[n]]).collect();
        let mut pairs = vec![0.0; 4 * kappa.len() + LINE];
        let tasks =
            pairs.chunks_mut(4 * SLOTS_PER_TASK).zip(self.plan.edge_in_slot.chunks(SLOTS_PER_TASK));
        for_each(tasks, 32 * kappa.len(), |(packed, edges)| {
            for (slot, &edge) in packed.chunks_exact_mut(4).zip(edges) {
                let edge = edge as usize;
                slot.copy_from_slice(&[
                    kappa[edge],
                    chi[edge],
                    lambda[edge],
                    chi[edge] + omega[edge],
                ]);
            }
        });
        for run in &self.plan.runs {
            let mut total = 0.0;
            for slot in run.slots() {
                total += pairs[4 * slot + 1];
                local[self.plan.partners[slot] as usize][2] -= pairs[4 * slot + 1];
            }
            local[run.owner as usize][2] += total;
        }
        let offsets = Kind::MODE.into_iter().filter_map(|kind| Some((kind.degree(), fetch(kind)?)));
        Packed { local, pairs, offsets: offsets.collect(), modes: self.topology.modes() }
    }

    pub fn force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        let (packed, batch) = (self.pack(energy), at.len());
        let mut values = download(at.x.clone());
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
                    slices: [&packed; 2],
                    offsets: [&offsets; 2],
                    weight: 0.0,
                };
                *force = Aligned::zeros(x.len());
                self.force_on_tile(field, *width, &x, force);
            },
        );
        for ((columns, width), force) in tiles.iter().zip(&forces) {
            force.paste(&mut values, batch, *width, columns);
        }
        values.upload(&at.x.device())
    }

    /// Roughly the arithmetic in one pass over the network.
    pub(super) fn operations(&self, batch: usize) -> usize {
        (8 * self.topology.edges().len() + 32 * self.topology.oscillators()) * batch
    }

    pub(super) fn force_on_tile(&self, field: Field, width: usize, x: &[f32], force: &mut [f32]) {
        let level = self.instructions.level;
        dispatch!(level, simd => local_force(simd, field, width, x, force));
        match width / self.instructions.lanes() {
            1 => dispatch!(level, simd => pair_force::<_, 1>(simd, field, x, force)),
            2 => dispatch!(level, simd => pair_force::<_, 2>(simd, field, x, force)),
            _ => dispatch!(level, simd => pair_force::<_, 4>(simd, field, x, force)),
        }
    }
}

#[inline(always)]
fn local_force<S: Simd>(simd: S, field: Field, width: usize, x: &[f32], force: &mut [f32]) {
    let [early, late] = field.slices;
    for (site, (early, late)) in early.local.iter().zip(&late.local).enumerate() {
        let mut c = [S::f32s::splat(simd, 0.0); 5];
        for k in 0..5 {
            c[k] = S::f32s::splat(simd, early[k] + field.weight * (late[k] - early[k]));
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
#[inline(always)]
fn pair_force<S: Simd, const V: usize>(simd: S, field: Field, x: &[f32], force: &mut [f32]) {
    let lanes = S::f32s::LEN;
    let (width, zero) = (V * lanes, S::f32s::splat(simd, 0.0));
    let (early, late) = (&field.slices[0].pairs[..], &field.slices[1].pairs[..]);
    let force = &mut force[..x.len()];
    let mut blended = [0.0; 4 * MAX_RUN];
    for run in &field.plan.runs {
        let slots = run.slots();
        let coefficients = if field.weight == 0.0 {
            &early[4 * slots.start..4 * slots.end]
        } else {
            for at in (0..4 * slots.len()).step_by(lanes) {
                let from = load(simd, early, 4 * slots.start + at);
                let change = load(simd, late, 4 * slots.start + at) - from;
                store::<S>(change.mul_add(field.weight, from), &mut blended, at);
            }
            &blended[..4 * slots.len()]
        };

        let own = run.owner as usize * width;
        let (mut xn, mut minus_xn2, mut springs, mut cubic) =
            ([zero; V], [zero; V], [zero; V], [zero; V]);
        for v in 0..V {
            xn[v] = load(simd, &x[own..own + width], v * lanes);
            minus_xn2[v] = -(xn[v] * xn[v]);
        }
        for (&partner, c) in field.plan.partners[slots].iter().zip(coefficients.chunks_exact(4)) {
            let (kappa, chi) = (S::f32s::splat(simd, c[0]), S::f32s::splat(simd, c[1]));
            let (lambda, mixed) = (S::f32s::splat(simd, c[2]), S::f32s::splat(simd, c[3]));
            let row = partner as usize * width;
            let (positions, forces) = (&x[row..row + width], &mut force[row..row + width]);
            for v in 0..V {
                let xm = load(simd, positions, v * lanes);
                let d = xn[v] - xm;
                let stiffness = d.mul_add(lambda, chi).mul_add(d, kappa);
                springs[v] = d.mul_add(stiffness, springs[v]);
                cubic[v] = xm.mul_add(mixed, cubic[v]);
                let on_m = minus_xn2[v].mul_add(mixed, load(simd, forces, v * lanes));
                store::<S>(d.mul_add(stiffness, on_m), forces, v * lanes);
            }
        }
        let forces = &mut force[own..own + width];
        for v in 0..V {
            let pull = (xn[v] + xn[v]).mul_add(cubic[v], springs[v]);
            store::<S>(load(simd, forces, v * lanes) - pull, forces, v * lanes);
        }
    }
}
