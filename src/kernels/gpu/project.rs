//! The sums behind the local rules, for every kind in one launch.
//!
//! An item is an oscillator, an edge, or an oscillator in one mode, and has four sums. A few threads
//! share each item's batch, and join their parts in shared memory.

use burn_cubecl::cubecl::{self, prelude::*};

use super::GpuKernels;
use super::card::{ALIGNMENT, Buffer, LONGEST_LOOP, entry, line};
use crate::kernels::Projection;
use crate::model::{Coefficients, Kind};

const SHARERS: usize = 8;
const THREADS: usize = 64;

pub(super) fn launch(kernels: &GpuKernels, projection: Projection) -> Coefficients {
    let Projection { at, vectors, bath, factor } = projection;
    let (card, topology) = (&kernels.card, &kernels.topology);
    let in_modes = if topology.offsets().is_empty() { 0 } else { topology.modes() };
    let counts =
        [topology.oscillators(), topology.edges().len(), topology.oscillators() * in_modes];
    let [sites, edges, offsets] = counts.map(|count| count.next_multiple_of(ALIGNMENT));
    let (starts, items) = ([0, sites, sites + edges], sites + edges + offsets);
    let width = LONGEST_LOOP * SHARERS;
    let own_kinds = topology.kinds();
    let is_used = |kind: &Kind| own_kinds.contains(kind) && topology.count(*kind) > 0;
    let mut totals = Coefficients::new();
    for (index, piece) in at.split(width).enumerate() {
        let (sums, (count, dim)) = (card.empty(4 * items), line(items * SHARERS));
        let batch = BatchLaunch::new(
            Buffer::of(piece.x.clone()).arg(),
            Buffer::of(crate::model::columns(&vectors, index * width, piece.len())).arg(),
            kernels.modes(&piece.modes).arg(),
            piece.len(),
            bath as f32,
            factor as f32,
        );
        let network = ItemsLaunch::new(
            kernels.edges.arg(),
            counts[0],
            counts[1],
            in_modes,
            starts[1],
            starts[2],
        );
        project::launch(&card.client, count, dim, batch, network, sums.arg());
        for (kinds, start) in [Kind::LOCAL, Kind::PAIR, Kind::MODE].into_iter().zip(starts) {
            for (place, kind) in kinds.into_iter().enumerate().filter(|(_, kind)| is_used(kind)) {
                let sum = sums.part(place * items + start, [topology.count(kind)]);
                let total = totals.remove(&kind).into_iter().fold(sum, |a, b| a + b);
                totals.insert(kind, total);
            }
        }
    }
    totals
}

#[derive(CubeType, CubeLaunch)]
struct Batch {
    x: Box<[f32]>,
    v: Box<[f32]>,
    modes: Box<[u32]>,
    states: usize,
    bath: f32,
    factor: f32,
}

#[derive(CubeType, CubeLaunch)]
struct Items {
    ends: Box<[u32]>,
    sites: usize,
    edges: usize,
    modes: usize,
    first_edge: usize,
    first_offset: usize,
}

#[cube(launch)]
fn project(batch: &Batch, items: &Items, sums: &mut [f32]) {
    let (item, sharer) = (entry() / SHARERS, entry() % SHARERS);
    let mut own = Array::<f32>::new(4usize);
    #[unroll]
    for kind in 0..4usize {
        own[kind] = 0.0;
    }
    if item < items.sites {
        add_local(batch, item, sharer, 0usize, &mut own, false);
    } else if item >= items.first_offset {
        let offset = item - items.first_offset;
        if offset < items.sites * items.modes {
            add_local(batch, offset / items.modes, sharer, offset % items.modes, &mut own, true);
        }
    } else if item >= items.first_edge && item - items.first_edge < items.edges {
        let ends = 2 * (item - items.first_edge);
        add_pair(batch, items.ends[ends] as usize, items.ends[ends + 1] as usize, sharer, &mut own);
    }

    let mut parts = Shared::<[f32]>::new_slice(comptime![4 * THREADS]);
    let thread = UNIT_POS as usize;
    #[unroll]
    for kind in 0..4usize {
        parts[kind * THREADS + thread] = own[kind];
    }
    sync_cube();
    let stride = sums.len() / 4;
    if sharer < 4 && item < stride {
        let mut total = 0.0f32;
        #[unroll]
        for other in 0..SHARERS {
            total += parts[sharer * THREADS + thread - sharer + other];
        }
        sums[sharer * stride + item] = batch.factor * total;
    }
}

#[cube]
fn add_local(
    batch: &Batch,
    site: usize,
    sharer: usize,
    mode: usize,
    sums: &mut Array<f32>,
    #[comptime] in_mode: bool,
) {
    for state in range_stepped(sharer, batch.states, SHARERS) {
        let (x, v) = (batch.x[site * batch.states + state], batch.v[site * batch.states + state]);
        let mut counts = true;
        if in_mode {
            counts = batch.modes[state] as usize == mode;
        }
        if counts {
            sums[0] += x * v + batch.bath;
            sums[1] += x * x * (x * v + 3.0 * batch.bath);
            sums[2] += x * x * x * x * (x * v + 5.0 * batch.bath);
            sums[3] += v;
        }
    }
}

#[cube]
fn add_pair(batch: &Batch, n: usize, m: usize, sharer: usize, sums: &mut Array<f32>) {
    for state in range_stepped(sharer, batch.states, SHARERS) {
        let (xn, vn) = (batch.x[n * batch.states + state], batch.v[n * batch.states + state]);
        let (xm, vm) = (batch.x[m * batch.states + state], batch.v[m * batch.states + state]);
        let stretch = xn - xm;
        let work = stretch * (vn - vm);
        sums[0] += work + 2.0 * batch.bath;
        sums[1] += stretch * stretch * (work + 6.0 * batch.bath);
        sums[2] += xm * xm * vn + 2.0 * xn * (xm * vm + batch.bath);
        sums[3] += xn * xn * vm + 2.0 * xm * (xn * vn + batch.bath);
    }
}
