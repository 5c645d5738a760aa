//! The force on a tile.
//!
//! With d = xₙ − xₘ, the cubic terms χ xₙ xₘ² + ω xₙ² xₘ equal
//! χ d³/3 + (χ + ω) xₙ² xₘ − χ (xₙ³ − xₘ³)/3. The first joins the springs' polynomial in d and the
//! last joins the local force, which leaves seven vector operations per pair.

use burn::tensor::Tensor;
use fearless_simd::{dispatch, f32x4, prelude::*};
use rayon::prelude::*;

use super::plan::{BATCH, Plan};
use super::tile::{Aligned, load, store, tiling};
use super::{SimdKernels, for_each};
use crate::kernels::transfer::{View, upload, view};
use crate::network::{Energy, Kind, Positions};

/// One slice's coefficients, in the order in which the kernel reads them.
pub(super) struct Packed {
    /// Per oscillator, the coefficients of 1, x, x², x³ and x⁵ in the force.
    local: Vec<[f32; 5]>,
    /// Per slot κ, χ, λ and χ + ω.
    pairs: Vec<[f32; 4]>,
    /// The degree and the values of each mode kind.
    offsets: Vec<(i32, View)>,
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
        let coefficients = energy.coefficients();
        let fetch = |kind: Kind| coefficients.get(&kind).cloned().map(view);
        let (local, pairs) = (Kind::LOCAL.map(fetch), Kind::PAIR.map(fetch));
        let [alpha, beta, gamma, f_ext] =
            local.each_ref().map(|v| v.as_deref().unwrap_or_default());
        let pairs = pairs.each_ref().map(|v| self.plan.sorted(v.as_deref().unwrap_or_default()));
        let [kappa, lambda, chi, omega] = pairs.each_ref().map(|values| &values[..]);

        let fold_local = || {
            let mut squares = vec![0.0; alpha.len()];
            let mut chi = chi.iter();
            for edges in self.plan.edges.chunk_by(|a, b| a[0] == b[0]) {
                let mut total = 0.0;
                for (&[_, m], chi) in edges.iter().zip(&mut chi) {
                    total += chi;
                    squares[m as usize] -= chi;
                }
                squares[edges[0][0] as usize] += total;
            }
            (0..alpha.len())
                .map(|n| [-f_ext[n], -alpha[n], squares[n], -beta[n], -gamma[n]])
                .collect()
        };
        let of_edge = |&edge: &u32| {
            let edge = edge as usize;
            [kappa[edge], chi[edge], lambda[edge], chi[edge] + omega[edge]]
        };
        let slots = &self.plan.edge_in_slot;
        let (local, pairs) = match self.plan.batches.len() {
            ..4 => (fold_local(), slots.iter().map(of_edge).collect()),
            _ => rayon::join(fold_local, || {
                slots.par_iter().with_min_len(BATCH).map(of_edge).collect()
            }),
        };
        let offsets = Kind::MODE.into_iter().filter_map(|kind| Some((kind.degree(), fetch(kind)?)));
        Packed { local, pairs, offsets: offsets.collect(), modes: self.topology.modes() }
    }

    pub fn force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        let (packed, batch) = (self.pack(energy), at.len());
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
                    slices: [&packed; 2],
                    offsets: [&offsets; 2],
                    weight: 0.0,
                };
                *force = Aligned::zeros(x.len());
                self.force_on_tile(field, *width, &x, force);
            },
        );
        let mut rows = Vec::with_capacity(positions.len());
        for site in 0..self.topology.oscillators() {
            for ((columns, width), force) in tiles.iter().zip(&forces) {
                rows.extend_from_slice(&force[site * width..][..columns.len()]);
            }
        }
        upload(rows, at.x.dims(), &at.x.device())
    }

    /// Roughly the arithmetic in one pass over the network.
    pub(super) fn operations(&self, batch: usize) -> usize {
        (8 * self.topology.edges().len() + 32 * self.topology.oscillators()) * batch
    }

    pub(super) fn force_on_tile(&self, field: Field, width: usize, x: &[f32], force: &mut [f32]) {
        let level = self.instructions.level;
        dispatch!(level, simd => local_force(simd, field, width, x, force));
        match (width / self.instructions.lanes(), field.weight != 0.0) {
            (1, false) => {
                dispatch!(level, simd => pair_force::<_, 1, false>(simd, field, x, force))
            }
            (2, false) => {
                dispatch!(level, simd => pair_force::<_, 2, false>(simd, field, x, force))
            }
            (_, false) => {
                dispatch!(level, simd => pair_force::<_, 4, false>(simd, field, x, force))
            }
            (1, true) => dispatch!(level, simd => pair_force::<_, 1, true>(simd, field, x, force)),
            (2, true) => dispatch!(level, simd => pair_force::<_, 2, true>(simd, field, x, force)),
            (_, true) => dispatch!(level, simd => pair_force::<_, 4, true>(simd, field, x, force)),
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

#[inline(always)]
fn blend<S: Simd>(simd: S, [early, late]: [&[f32; 4]; 2], weight: f32x4<S>) -> [f32; 4] {
    let from = f32x4::load_array_ref(simd, early);
    (f32x4::load_array_ref(simd, late) - from).mul_add(weight, from).to_array()
}

/// Adds the couplings' force on a tile that is `V` vectors wide.
///
/// With `BLEND`, each slot interpolates the coefficients of a later one into a ring. The two slices
/// then stream from memory at an even pace, well before they are needed.
#[inline(always)]
fn pair_force<S: Simd, const V: usize, const BLEND: bool>(
    simd: S,
    field: Field,
    x: &[f32],
    force: &mut [f32],
) {
    const AHEAD: usize = 32;
    let lanes = S::f32s::LEN;
    let (width, zero, weight) =
        (V * lanes, S::f32s::splat(simd, 0.0), f32x4::splat(simd, field.weight));
    let partners = &field.plan.partners[..];
    let (early, late) =
        (&field.slices[0].pairs[..partners.len()], &field.slices[1].pairs[..partners.len()]);
    let force = &mut force[..x.len()];
    let mut ring = [[0.0; 4]; 2 * AHEAD];
    for slot in 0..AHEAD.min(partners.len()) {
        ring[slot] = blend(simd, [&early[slot], &late[slot]], weight);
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
            for slot in run.slots() {
                if BLEND && slot + AHEAD < partners.len() {
                    let later = slot + AHEAD;
                    ring[later % (2 * AHEAD)] = blend(simd, [&early[later], &late[later]], weight);
                }
                let c = if BLEND { &ring[slot % (2 * AHEAD)] } else { &early[slot] };
                let (kappa, chi) = (S::f32s::splat(simd, c[0]), S::f32s::splat(simd, c[1]));
                let (lambda, mixed) = (S::f32s::splat(simd, c[2]), S::f32s::splat(simd, c[3]));
                let row = partners[slot] as usize * width;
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
}
