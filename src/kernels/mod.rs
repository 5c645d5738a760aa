//! The arithmetic that takes the time: forces, the sums behind the local rules, noise and
//! integration. Each exists as SIMD code for the CPU and as tensor code for a GPU.

mod noise;
pub(crate) mod simd;
pub(crate) mod tensor;
#[cfg(test)]
mod tests;
pub(crate) mod transfer;

use std::sync::Arc;

use anyhow::Result;
use burn::tensor::{Device, Tensor};
use rayon::prelude::*;

use crate::Backend;
use crate::network::{Coefficients, Energy, Positions, Protocol, Topology};
use crate::random::Key;
use crate::sampling::{Stage, Wave};
pub(crate) use noise::NoiseStream;
use simd::{Instructions, SimdKernels};
use tensor::{Layout, TensorKernels};
use transfer::{download, view};

/// A network's edge list, arranged for fast sums on one backend. It holds no coefficient.
#[derive(Clone)]
pub struct Wiring {
    topology: Arc<Topology>,
    device: Device,
    kernels: Arc<Kernels>,
    /// Whether projections must include χ and ω.
    cubic: bool,
}

enum Kernels {
    Simd(SimdKernels),
    Tensor(TensorKernels),
}

/// Asks for `factor · Σ_batch (bath · ∇²φ + ∇φ · vectors)` for every basis function φ of the
/// energy. Every local rule is one such sum.
pub(crate) struct Projection<'a> {
    pub at: &'a Positions,
    /// `[oscillators, batch]`
    pub vectors: Tensor<2>,
    pub bath: f64,
    pub factor: f64,
}

impl Wiring {
    /// Prepares the fastest kernels for the backend.
    pub fn new(topology: impl Into<Arc<Topology>>, backend: Backend) -> Result<Self> {
        Ok(Self::on(topology.into(), backend, backend.device()?))
    }

    pub(crate) fn on(topology: Arc<Topology>, backend: Backend, device: Device) -> Self {
        if backend.is_cpu() {
            Self::simd(topology, device, Instructions::best())
        } else {
            let layout = Layout::suited_to(&topology);
            Self::tensor(topology, device, layout, tensor::MAX_ELEMENTS)
        }
    }

    pub(crate) fn simd(
        topology: Arc<Topology>,
        device: Device,
        instructions: Instructions,
    ) -> Self {
        let kernels = Kernels::Simd(SimdKernels::new(topology.clone(), instructions));
        Self { topology, device, kernels: Arc::new(kernels), cubic: true }
    }

    /// `limit` bounds the number of elements in any intermediate tensor.
    pub(crate) fn tensor(
        topology: Arc<Topology>,
        device: Device,
        layout: Layout,
        limit: usize,
    ) -> Self {
        let kernels = Kernels::Tensor(TensorKernels::new(topology.clone(), &device, layout, limit));
        Self { topology, device, kernels: Arc::new(kernels), cubic: true }
    }

    /// The same wiring for a learner that leaves χ and ω alone. Its projections may omit them.
    pub(crate) fn for_springs_only(&self) -> Self {
        Self { cubic: false, ..self.clone() }
    }

    pub(crate) fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    pub(crate) fn device(&self) -> &Device {
        &self.device
    }

    pub(crate) fn instructions(&self) -> Option<Instructions> {
        match &*self.kernels {
            Kernels::Simd(kernels) => Some(kernels.instructions),
            Kernels::Tensor(_) => None,
        }
    }

    /// f̂ = −∇Ê: `[oscillators, batch]`.
    pub(crate) fn force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        match &*self.kernels {
            Kernels::Simd(kernels) => kernels.force(energy, at),
            Kernels::Tensor(kernels) => kernels.force(energy, at),
        }
    }

    pub(crate) fn project(&self, projection: Projection) -> Coefficients {
        match &*self.kernels {
            Kernels::Simd(kernels) => kernels.project(projection, self.cubic),
            Kernels::Tensor(kernels) => kernels.project(projection),
        }
    }

    /// `base + factor · other`. On the CPU it is one pass, in `base`'s own memory.
    pub(crate) fn add_scaled(&self, base: Tensor<2>, factor: f64, other: Tensor<2>) -> Tensor<2> {
        const PER_TASK: usize = 1 << 15;
        if self.instructions().is_none() {
            return base + other * factor;
        }
        let (mut sum, other, factor) = (download(base), view(other), factor as f32);
        sum.par_chunks_mut(PER_TASK).zip(other.par_chunks(PER_TASK)).for_each(|(sum, other)| {
            sum.iter_mut().zip(other).for_each(|(sum, other)| *sum += factor * other);
        });
        sum.upload(&self.device)
    }

    /// Carries a wave of trajectories through the stages, in place.
    pub(crate) fn evolve(&self, protocol: &Protocol, stages: &[Stage], wave: &mut Wave) {
        match &*self.kernels {
            Kernels::Simd(kernels) => kernels.evolve(protocol, stages, wave),
            Kernels::Tensor(_) => tensor::evolve(self, protocol, stages, wave),
        }
    }

    /// Standard normal numbers, `[oscillators, columns]`, for draws `0..draws`.
    pub(crate) fn noise(
        &self,
        key: Key,
        columns: std::ops::Range<usize>,
        draws: usize,
    ) -> NoiseStream {
        NoiseStream::new(self, key, columns, draws)
    }
}
