//! The force of the paper's terms. A slice is packed into one buffer, kind after kind.

use burn::tensor::Tensor;
use burn_cubecl::cubecl::{self, prelude::*};

use super::card::{Buffer, row, tile_column, tile_width, tiled_grid};
use super::{GpuKernels, elementwise, listed};
use crate::model::{Energy, Kind, Positions, Topology};

pub(super) fn neighbours(topology: &Topology) -> Vec<u32> {
    let mut lists = vec![Vec::new(); topology.oscillators()];
    for (edge, &[n, m]) in (0..).zip(topology.edges()) {
        lists[n as usize].extend([m, edge]);
        lists[m as usize].extend([n, edge]);
    }
    listed(&lists)
}

/// The network, its coefficients and a batch.
#[derive(CubeType, CubeLaunch)]
pub(super) struct Field {
    /// One slice or, if they are blended, two.
    knobs: Box<[f32]>,
    neighbours: Box<[u32]>,
    modes: Box<[u32]>,
    pub x: Box<[f32]>,
    pub sites: usize,
    pub batch: usize,
    edges: usize,
    mode_count: usize,
    /// The second slice's share.
    weight: f32,
    #[cube(comptime)]
    blends: bool,
    /// Whether the network has each of [`Kind::MODE`].
    #[cube(comptime)]
    offsets: [bool; 4],
    /// The columns of one thread.
    #[cube(comptime)]
    pub tile: usize,
}

impl GpuKernels {
    pub(super) fn field(
        &self,
        [knobs, modes, x]: [&Buffer; 3],
        batch: usize,
        weight: Option<f32>,
    ) -> FieldLaunch {
        let topology = &self.topology;
        FieldLaunch::new(
            knobs.arg(),
            self.neighbours.arg(),
            modes.arg(),
            x.arg(),
            topology.oscillators(),
            batch,
            topology.edges().len(),
            topology.modes(),
            weight.unwrap_or_default(),
            weight.is_some(),
            Kind::MODE.map(|kind| topology.offsets().contains(&kind)),
            tile_width(batch),
        )
    }
}

pub(super) fn launch(kernels: &GpuKernels, energy: &Energy, at: &Positions) -> Tensor<2> {
    let (card, topology, [sites, batch]) = (&kernels.card, &kernels.topology, at.x.dims());
    let mut coefficients = energy.coefficients();
    let knobs = card.empty(coefficients.keys().map(|&kind| topology.count(kind)).sum());
    let mut start = 0;
    for kinds in [Kind::LOCAL, Kind::PAIR, Kind::MODE] {
        let arrays: Vec<_> = kinds.iter().filter_map(|kind| coefficients.remove(kind)).collect();
        let length: usize = arrays.iter().map(|array| array.dims()[0]).sum();
        elementwise::pack(card, arrays, &knobs, start);
        start += length;
    }
    let field =
        kernels.field([&knobs, &kernels.modes(&at.modes), &Buffer::of(at.x.clone())], batch, None);
    let (force, (count, dim)) = (card.empty(sites * batch), tiled_grid(sites, batch));
    polynomial_force::launch(&card.client, count, dim, field, force.arg());
    force.tensor([sites, batch])
}

#[cube(launch)]
fn polynomial_force(field: &Field, force: &mut [f32]) {
    let mut own = Array::<f32>::new(field.tile);
    forces_on(field, row().min(field.sites - 1), &mut own);
    #[unroll]
    for index in 0..field.tile {
        let column = tile_column(field.tile, index);
        if row() < field.sites && column < field.batch {
            force[row() * field.batch + column] = own[index];
        }
    }
}

#[cube]
fn knob(field: &Field, at: usize) -> f32 {
    let early = field.knobs[at];
    if comptime![field.blends] {
        early + field.weight * (field.knobs[at + field.knobs.len() / 2] - early)
    } else {
        early
    }
}

/// One of [`Kind::LOCAL`], with the offset of the state's mode.
#[cube]
fn local(field: &Field, site: usize, state: usize, #[comptime] kind: usize) -> f32 {
    let mut value = knob(field, kind * field.sites + site);
    if comptime![field.offsets[kind]] {
        let earlier = comptime![field.offsets[..kind].iter().filter(|&&has| has).count()];
        let own = (earlier * field.sites + site) * field.mode_count + field.modes[state] as usize;
        value += knob(field, 4 * (field.sites + field.edges) + own);
    }
    value
}

/// The force in each of the thread's columns. All threads of a cube call this together, so that a
/// driver sees their loop to be the same.
#[cube]
pub(super) fn forces_on(field: &Field, site: usize, forces: &mut Array<f32>) {
    let mut states = Array::<usize>::new(field.tile);
    let mut own = Array::<f32>::new(field.tile);
    #[unroll]
    for index in 0..field.tile {
        let state = tile_column(field.tile, index).min(field.batch - 1);
        let x = field.x[site * field.batch + state];
        let quartic = local(field, site, state, 2usize) * x * x + local(field, site, state, 1usize);
        let slope = (quartic * x * x + local(field, site, state, 0usize)) * x
            + local(field, site, state, 3usize);
        states[index] = state;
        own[index] = x;
        forces[index] = -slope;
    }
    let first = field.neighbours[site] as usize;
    for neighbour in 0..(field.neighbours[site + 1] as usize - first) / 2 {
        let partner = field.neighbours[first + 2 * neighbour] as usize;
        let at = 4 * field.sites + field.neighbours[first + 2 * neighbour + 1] as usize;
        let (kappa, lambda) = (knob(field, at), knob(field, at + field.edges));
        // Seen from a pair's second oscillator, χ and ω swap.
        let chi = knob(field, at + select(site < partner, 2usize, 3usize) * field.edges);
        let omega = knob(field, at + select(site < partner, 3usize, 2usize) * field.edges);
        #[unroll]
        for index in 0..field.tile {
            let (x, other) = (own[index], field.x[partner * field.batch + states[index]]);
            let stretch = x - other;
            forces[index] -= (lambda * stretch * stretch + kappa) * stretch;
            forces[index] -= (chi * other + 2.0 * omega * x) * other;
        }
    }
}
