//! The pools' share of the kernels, on either kind of backend.

mod cpu;
mod hopping;
mod layout;
pub(crate) mod reparameterise;

use burn::tensor::Tensor;

use super::simd::pools::Nudge;
use super::terms::{Call, TermKernels, sums_by_autodiff};
use super::{Form, HiddenUnits, Kernels, Memory, Projection, Variable};
use crate::ground::transfer::{upload, view};
use crate::model::terms::Pools;
use crate::model::{Energy, Inputs, Positions, Term, Values};
pub(super) use cpu::CpuPools;
#[cfg(feature = "gpu-kernels")]
pub(super) use layout::ALIGNMENT;
pub(crate) use layout::{ParameterLayout, Segment};

impl TermKernels for Pools {
    fn prepare(&self, Call { kernels, knobs, .. }: Call) -> Values {
        kernels.fused.as_ref().map(|fused| fused.statics(knobs)).unwrap_or_default()
    }

    fn force(&self, Call { kernels, knobs, .. }: Call, at: &Positions) -> Tensor<2> {
        match (kernels.fused_for(&at.x), &*kernels.form) {
            (Some(fused), _) => fused.pool_force(knobs, at),
            (_, Form::Simd(_, pools)) => {
                let force = pools.at(knobs, at, |circuit, x, drives| circuit.force(x, drives));
                upload(force, at.x.dims(), &kernels.device)
            }
            (_, Form::Tensor(own)) => own.in_pieces(knobs, at, |at| Term::force(self, at)),
        }
    }

    /// Slow units relax towards their settled activities: lag · dh/ds = settled − h. The wires are
    /// static, so each group's pull Σ h W obeys the same equation, and stands in for its units.
    fn force_in_run(&self, call: Call, at: &Positions, memory: &mut Memory) -> Tensor<2> {
        let (Call { kernels, knobs, .. }, [sites, batch]) = (call, at.x.dims());
        let lag = match memory.units {
            HiddenUnits::Settled => return TermKernels::force(self, call, at),
            HiddenUnits::Hopping(rate) => {
                return kernels.hop(knobs, at, memory.wave, rate * memory.elapsed);
            }
            HiddenUnits::Slow(lag) => lag,
        };
        let settled = match &*kernels.form {
            Form::Simd(_, pools) => {
                let pulls = pools.at(knobs, at, |circuit, x, drives| circuit.pulls(x, drives));
                upload(pulls, [self.0.len() * sites, batch], &kernels.device)
            }
            Form::Tensor(own) => {
                own.in_pieces(knobs, at, |at| Tensor::cat(self.pulls(at, None), 0))
            }
        };
        let [was, was_settled] = [Variable::Pull, Variable::SettledPull].map(|variable| {
            memory.wave.tensor(variable, &kernels.device).unwrap_or_else(|| settled.clone())
        });
        // Exact for a settled pull that moves linearly between stages.
        let lags = (memory.elapsed / lag).max(1e-12);
        let behind = (was - was_settled.clone()) * (-lags).exp();
        let pull =
            behind + (settled.clone() - was_settled) * ((-lags).exp_m1() / lags) + settled.clone();
        memory.wave.set_tensor(Variable::Pull, pull.clone());
        memory.wave.set_tensor(Variable::SettledPull, settled);
        Self::force_of_pulls(&Inputs::new(knobs, at), pull.split(sites, 0))
    }

    fn energy(&self, Call { kernels, knobs, .. }: Call, at: &Positions) -> Tensor<1> {
        match (kernels.fused_for(&at.x), &*kernels.form) {
            (Some(fused), _) => fused.pool_energy(knobs, at),
            (_, Form::Simd(_, pools)) => {
                let energies = pools.at(knobs, at, |circuit, x, drives| circuit.energy(x, drives));
                upload(energies, [at.len()], &kernels.device)
            }
            (_, Form::Tensor(own)) => own.in_pieces(knobs, at, |at| Term::energy(self, at)),
        }
    }

    fn gradient_sums(&self, call: Call, projection: &Projection) -> Values {
        let Projection { at, vectors, bath, factor } = projection;
        if *bath != 0.0 {
            return sums_by_autodiff(call, projection);
        }
        call.kernels.pool_sums(
            call.knobs,
            at,
            Some(vectors.clone()),
            &vec![*factor as f32; at.len()],
        )
    }

    fn is_in_fused_runs(&self, kernels: &Kernels) -> bool {
        kernels.is_fused() || kernels.instructions().is_some()
    }
}

impl Kernels {
    /// For each parameter θ of the pools, with φ = ∂Ê/∂θ: Σ_batch emphasis · φ or, given a nudge
    /// of the positions' shape, Σ_batch emphasis · nudge · ∇φ.
    pub(crate) fn pool_sums(
        &self,
        energy: &Energy,
        at: &Positions,
        nudge: Option<Tensor<2>>,
        emphasis: &[f32],
    ) -> Values {
        let Some(term) = self.topology.pool_term() else { return Values::new() };
        if let Some(fused) = self.fused_for(&at.x) {
            return fused.pool_sums(energy, at, nudge, emphasis);
        }
        let pools = match &*self.form {
            Form::Simd(_, pools) => pools,
            Form::Tensor(kernels) => {
                let emphasis =
                    upload(emphasis.to_vec(), [at.len()], &self.device).cast(at.x.dtype());
                return kernels.pool_sums(term, energy, at, nudge, emphasis);
            }
        };
        let nudge = nudge.map(view);
        let nudge = nudge.as_deref().map_or(Nudge::None, Nudge::Given);
        cpu::gathered(&self.topology, at, &self.device, |sums| {
            pools.at(energy, at, |circuit, x, drives| {
                circuit.correlate(x, nudge, drives, emphasis, sums).0
            })
        })
    }

    /// The nudge `rest + factor · f̂`, and the sums along it. On the CPU the pools settle once for both.
    pub(crate) fn pool_sums_along_force(
        &self,
        energy: &Energy,
        at: &Positions,
        (rest, factor): (Tensor<2>, f64),
        emphasis: &[f32],
    ) -> (Tensor<2>, Values) {
        let Form::Simd(_, pools) = &*self.form else {
            let nudge = self.add_scaled(rest, factor, self.force(energy, at));
            return (nudge.clone(), self.pool_sums(energy, at, Some(nudge), emphasis));
        };
        let (rest, mut nudge) =
            (view(self.add_scaled(rest, factor, self.visible_force(energy, at))), Vec::new());
        let sums = cpu::gathered(&self.topology, at, &self.device, |sums| {
            let of_drives;
            (of_drives, nudge) = pools.at(energy, at, |circuit, x, drives| {
                circuit.correlate(x, Nudge::WithForce(&rest, factor as f32), drives, emphasis, sums)
            });
            of_drives
        });
        (upload(nudge, at.x.dims(), &self.device), sums)
    }
}
