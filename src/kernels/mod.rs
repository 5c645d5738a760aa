//! The arithmetic that takes the time: forces, the sums behind the local rules, noise and
//! integration. Each exists as SIMD code for the CPU, as fused kernels for a GPU, and as tensor code
//! for all else. A term that has none of them runs from its definition.

mod device_wave;
mod energy;
mod fused;
#[cfg(feature = "gpu-kernels")]
mod gpu;
mod hardware;
mod noise;
mod pools;
mod projection;
mod shelf;
pub(crate) mod simd;
mod stage;
mod stepwise;

pub(crate) mod tensor;
#[cfg(test)]
mod tests;
pub(crate) mod tying;
mod update;
mod wave;

use std::sync::Arc;

use anyhow::Result;
use burn::tensor::{DType, Device, Tensor};
use rayon::prelude::*;

use crate::ground::random::Key;
use crate::ground::transfer::{download, upload, view};
use crate::ground::{Backend, require};
use crate::model::{Energy, Inputs, Positions, Protocol, Topology};
pub(crate) use device_wave::DeviceWave;
pub(crate) use energy::GAUSS_LEGENDRE;
use fused::Fused;
pub(crate) use noise::{NoiseStream, reference_normal};
pub(crate) use projection::Projection;
pub(crate) use shelf::Shelf;
use simd::pools::PoolKernels;
use simd::{Instructions, SimdKernels};
pub(crate) use stage::Stage;
use tensor::{Layout, TensorKernels};
pub(crate) use tying::Tying;
pub use wave::Wave;

/// A network's layout, arranged for fast sums on one backend. It holds no coefficient.
#[derive(Clone)]
pub struct Kernels {
    topology: Arc<Topology>,
    device: Device,
    form: Arc<Form>,
    /// Goes before `form`, wherever it applies.
    fused: Option<Arc<dyn Fused>>,
    /// Whether projections must include χ and ω.
    cubic: bool,
}

enum Form {
    Simd(SimdKernels, Box<PoolKernels>),
    Tensor(TensorKernels),
}

impl Kernels {
    /// Prepares the fastest kernels for the backend.
    pub fn new(topology: impl Into<Arc<Topology>>, backend: Backend) -> Result<Self> {
        Ok(Self::on(topology.into(), backend, backend.device()?))
    }

    pub(crate) fn on(topology: Arc<Topology>, backend: Backend, device: Device) -> Self {
        if backend.is_cpu() {
            Self::simd(topology, device, Instructions::best())
        } else {
            let layout = Layout::suited_to(&topology);
            Self::tensor(topology, device, layout, tensor::MAX_ELEMENTS).with_fused()
        }
    }

    pub(crate) fn simd(
        topology: Arc<Topology>,
        device: Device,
        instructions: Instructions,
    ) -> Self {
        let pools = Box::new(PoolKernels::new(topology.pools(), instructions));
        let form = Form::Simd(SimdKernels::new(topology.clone(), instructions), pools);
        Self { topology, device, form: Arc::new(form), fused: None, cubic: true }
    }

    /// `limit` bounds the number of elements in any intermediate tensor.
    pub(crate) fn tensor(
        topology: Arc<Topology>,
        device: Device,
        layout: Layout,
        limit: usize,
    ) -> Self {
        let form = Form::Tensor(TensorKernels::new(topology.clone(), &device, layout, limit));
        Self { topology, device, form: Arc::new(form), fused: None, cubic: true }
    }

    /// With the GPU's own kernels, if the device is one and the network is within its limits.
    pub(crate) fn with_fused(self) -> Self {
        #[cfg(feature = "gpu-kernels")]
        if let Some(gpu) = gpu::GpuKernels::new(&self.topology, &self.device) {
            return Self { fused: Some(Arc::new(gpu)), ..self };
        }
        self
    }

    pub(crate) fn is_fused(&self) -> bool {
        self.fused.is_some()
    }

    fn fused_for<const D: usize>(&self, tensor: &Tensor<D>) -> Option<&dyn Fused> {
        let is_ours =
            || tensor.dtype() == DType::F32 && tensor.device().without_autodiff() == self.device;
        self.fused.as_deref().filter(|_| is_ours())
    }

    /// The same kernels for a learner that leaves χ and ω alone. Their projections may omit them.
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
        match &*self.form {
            Form::Simd(kernels, _) => Some(kernels.instructions),
            Form::Tensor(_) => None,
        }
    }

    pub(crate) fn check_network(&self, other: &Arc<Topology>) -> Result<()> {
        let own = &self.topology;
        require!(
            Config,
            Arc::ptr_eq(own, other) || own == other,
            "the kernels are for {own:?}, and the energy is on another network: {other:?}"
        );
        Ok(())
    }

    /// f̂ = −∇Ê: `[oscillators, batch]`.
    pub(crate) fn force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        let force = self.visible_force(energy, at);
        match self.topology.pools() {
            [] => force,
            _ => self.plus_pool_force(force, energy, at),
        }
    }

    /// The force of every term but the pools.
    fn visible_force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        let inputs = Inputs::new(energy, at);
        self.topology.added().fold(self.polynomial_force(energy, at), |force, term| {
            force
                + term.fast_force(&inputs).unwrap_or_else(|| term.force(&inputs)).without_autodiff()
        })
    }

    fn polynomial_force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        if let Some(fused) = self.fused_for(&at.x) {
            return fused.polynomial_force(energy, at);
        }
        match &*self.form {
            Form::Simd(kernels, _) => kernels.force(energy, at),
            Form::Tensor(kernels) => kernels.force(energy, at),
        }
    }

    /// `base + factor · other`. On the CPU it is one pass, in `base`'s own memory.
    pub(crate) fn add_scaled(&self, base: Tensor<2>, factor: f64, other: Tensor<2>) -> Tensor<2> {
        const PER_TASK: usize = 1 << 15;
        if let Some(fused) = self.fused_for(&base) {
            return fused.add_scaled(base, factor as f32, other);
        }
        if self.instructions().is_none() {
            return base + other * factor;
        }
        let (mut sum, other, factor) = (download(base), view(other), factor as f32);
        sum.par_chunks_mut(PER_TASK).zip(other.par_chunks(PER_TASK)).for_each(|(sum, other)| {
            sum.iter_mut().zip(other).for_each(|(sum, other)| *sum += factor * other);
        });
        sum.upload(&self.device)
    }

    /// Carries a wave of trajectories through the stages, in place. Hidden units follow their
    /// settled activities with the time constant `hidden_lag`.
    pub(crate) fn evolve(
        &self,
        protocol: &Protocol,
        stages: &[Stage],
        wave: &mut Wave,
        hidden_lag: f64,
    ) {
        if let Some(kernels) = self.simd_for_runs() {
            return kernels.evolve(protocol, stages, wave);
        }
        let end = self.carry(protocol, stages, &DeviceWave::of(wave, &self.device), hidden_lag);
        wave.x.copy_from_slice(&download(end));
    }

    /// The same for positions that stay on the device. It returns where they end.
    pub(crate) fn carry(
        &self,
        protocol: &Protocol,
        stages: &[Stage],
        wave: &DeviceWave,
        hidden_lag: f64,
    ) -> Tensor<2> {
        let has_kernels = self.topology.added().next().is_none() && hidden_lag == 0.0;
        if let Some(fused) = self.fused.as_ref().filter(|_| has_kernels) {
            return fused.carry(protocol, stages, wave);
        }
        let Some(kernels) = self.simd_for_runs() else {
            return stepwise::carry(self, protocol, stages, wave, hidden_lag);
        };
        let mut on_host = wave.on_host();
        kernels.evolve(protocol, stages, &mut on_host);
        upload(on_host.x, wave.at.x.dims(), &self.device)
    }

    fn simd_for_runs(&self) -> Option<&SimdKernels> {
        match &*self.form {
            Form::Simd(kernels, _) if self.topology.is_polynomial() => Some(kernels),
            _ => None,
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
