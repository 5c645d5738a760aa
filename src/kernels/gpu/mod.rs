//! GPU kernels in CubeCL, burn's kernel language.
//!
//! Neighbouring threads take neighbouring columns of the batch, so their reads coalesce and they
//! share each coefficient. No kernel binds more than seven buffers, of at most 128 MB each, which
//! every WebGPU device allows.

mod card;
mod elementwise;
mod evolve;
mod force;
mod noise;
mod pools;
mod project;
#[cfg(all(test, feature = "wgpu"))]
mod tests;
mod tile;

use std::ops::Range;
use std::sync::{Arc, Mutex};

use burn::tensor::{Device, Tensor};

use super::simd::AdamStep;
use super::{DeviceWave, Fused, Projection, Stage};
use crate::ground::random::Key;
use crate::model::{Coefficients, Energy, Kind, Positions, Protocol, Topology, Values};
use card::{Buffer, Card, LARGEST_BUFFER, LONGEST_LOOP};
use pools::Forest;

pub(super) struct GpuKernels {
    card: Card,
    topology: Arc<Topology>,
    /// These two are [`force::neighbours`].
    neighbours: Buffer,
    ends: Buffer,
    /// The two ends of each edge.
    edges: Buffer,
    forest: Forest,
    /// The pools' static values at the last call, and the form in which the kernels read them.
    last_prepared: Mutex<Option<[Buffer; 2]>>,
}

impl GpuKernels {
    /// `None` if the device is no GPU, or if the network passes its limits.
    pub fn new(topology: &Arc<Topology>, device: &Device) -> Option<Self> {
        let slice: usize = Kind::all().map(|kind| topology.count(kind)).sum();
        let busiest = topology.degrees().into_iter().max().unwrap_or(0);
        if 2 * slice > LARGEST_BUFFER || busiest > LONGEST_LOOP {
            return None;
        }
        let card = Card::of(device)?;
        let [neighbours, ends] = force::neighbours(topology).map(|words| card.words(&words));
        Some(Self {
            neighbours,
            ends,
            edges: card.words(topology.edges().as_flattened()),
            forest: Forest::new(topology, &card)?,
            last_prepared: Mutex::default(),
            topology: topology.clone(),
            card,
        })
    }

    /// With one mode no kernel reads them, so nothing is uploaded.
    fn modes(&self, modes: &[u32]) -> Buffer {
        if self.topology.offsets().is_empty() { self.edges.clone() } else { self.card.words(modes) }
    }
}

impl Fused for GpuKernels {
    fn polynomial_force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        force::launch(self, energy, at)
    }

    fn project(&self, projection: Projection) -> Coefficients {
        project::launch(self, projection)
    }

    fn plus_pool_force(&self, base: Tensor<2>, energy: &Energy, at: &Positions) -> Tensor<2> {
        let [x, base] = [at.x.clone(), base].map(Buffer::of);
        let force = self.card.empty(x.len());
        self.circuit(energy, &at.modes, &[]).force(&x, 0.0, Some(&base), &force);
        force.tensor(at.x.dims())
    }

    fn pool_energy(&self, energy: &Energy, at: &Positions) -> Tensor<1> {
        self.circuit(energy, &at.modes, &[]).energy(at)
    }

    fn pool_sums(
        &self,
        energy: &Energy,
        at: &Positions,
        nudge: Option<Tensor<2>>,
        emphasis: &[f32],
    ) -> Values {
        self.circuit(energy, &at.modes, emphasis).sums(at, nudge)
    }

    fn statics(&self, energy: &Energy) -> Values {
        self.static_views(energy)
    }

    fn untie(&self, knobs: Tensor<1>, natural: Tensor<1>) -> Values {
        self.untied(knobs, natural)
    }

    fn pull_back(&self, knobs: Tensor<1>, natural: Tensor<1>, gradient: &Values) -> Tensor<1> {
        self.pulled_back(knobs, natural, gradient)
    }

    fn carry(&self, protocol: &Protocol, stages: &[Stage], wave: &DeviceWave) -> Tensor<2> {
        evolve::launch(self, protocol, stages, wave)
    }

    fn normal(&self, key: Key, rows: usize, columns: Range<usize>) -> Tensor<2> {
        noise::launch(&self.card, key, rows, columns)
    }

    fn add_scaled(&self, base: Tensor<2>, factor: f32, other: Tensor<2>) -> Tensor<2> {
        elementwise::add_scaled(&self.card, base, factor, other)
    }

    fn adam(&self, sections: &[(usize, AdamStep)], arrays: [Tensor<1>; 4]) -> [Tensor<1>; 3] {
        elementwise::adam(&self.card, sections, arrays)
    }
}

/// Lists as one array: where each starts, where the last ends, and then their entries.
fn listed(lists: &[Vec<u32>]) -> Vec<u32> {
    let mut table = vec![lists.len() as u32 + 1];
    for list in lists {
        table.push(table[table.len() - 1] + list.len() as u32);
    }
    table.extend(lists.iter().flatten());
    table
}
