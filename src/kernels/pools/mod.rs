//! The pools' share of the kernels, on either kind of backend.

mod layout;
pub(crate) mod reparameterise;

use burn::tensor::Tensor;

use super::simd::pools::{Circuit, Drives, GroupSums, PoolKernels, StaticValues};
use super::terms::{Call, TermKernels, sums_by_autodiff};
use super::{Form, Kernels, Memory, Projection, Variable};
use crate::ground::transfer::{View, upload, view};
use crate::model::terms::Pools;
use crate::model::terms::pools::Part;
use crate::model::{Energy, Inputs, Positions, Term, Values};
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
                let force =
                    on_circuit(pools, knobs, at, |circuit, x, drives| circuit.force(x, drives));
                upload(force, at.x.dims(), &kernels.device)
            }
            (_, Form::Tensor(own)) => own.in_pieces(knobs, at, |at| Term::force(self, at)),
        }
    }

    /// Slow units relax towards their settled activities: lag · dh/ds = settled − h. The wires are
    /// static, so each group's pull Σ h W obeys the same equation, and stands in for its units.
    fn force_in_run(&self, call: Call, at: &Positions, memory: &mut Memory) -> Tensor<2> {
        let (Call { kernels, knobs, .. }, [sites, batch]) = (call, at.x.dims());
        if memory.hidden_lag == 0.0 {
            return TermKernels::force(self, call, at);
        }
        let settled = match &*kernels.form {
            Form::Simd(_, pools) => {
                let pulls =
                    on_circuit(pools, knobs, at, |circuit, x, drives| circuit.pulls(x, drives));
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
        let lags = (memory.elapsed / memory.hidden_lag).max(1e-12);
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
                let energies =
                    on_circuit(pools, knobs, at, |circuit, x, drives| circuit.energy(x, drives));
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
        kernels.is_fused()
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
        let lines = self.topology.slices();
        let per_line = |per_state: Vec<f32>| {
            let mut sums = vec![0.0; lines];
            per_state
                .iter()
                .zip(&at.banks)
                .for_each(|(term, &mode)| sums[mode as usize % lines] += term);
            sums
        };
        let pools = match &*self.form {
            Form::Simd(_, pools) => pools,
            Form::Tensor(kernels) => {
                let emphasis =
                    upload(emphasis.to_vec(), [at.len()], &self.device).cast(at.x.dtype());
                return kernels.pool_sums(term, energy, at, nudge, emphasis);
            }
        };
        let groups = on_circuit(pools, energy, at, |circuit, x, drives| match nudge.map(view) {
            Some(nudge) => circuit.correlate([x, &nudge], drives, emphasis),
            None => circuit.correlate([x], drives, emphasis),
        });
        let mut values = Values::new();
        for (index, GroupSums { wires, level, bias, links, drives }) in
            groups.into_iter().enumerate()
        {
            let driven = [drives.gain, drives.threshold, drives.weight].map(per_line);
            let sums = STATIC.into_iter().zip([wires, level, bias, links]);
            for (part, sums) in sums.chain(Part::DRIVES.into_iter().zip(driven)) {
                let count = sums.len();
                if count > 0 {
                    values.insert(part.of(index), upload(sums, [count], &self.device));
                }
            }
        }
        values
    }
}

const STATIC: [Part; 4] = [Part::Wires, Part::Level, Part::Bias, Part::Links];

fn on_circuit<T>(
    kernels: &PoolKernels,
    energy: &Energy,
    at: &Positions,
    work: impl FnOnce(&Circuit, &[f32], &[Drives]) -> T,
) -> T {
    let groups = 0..energy.topology().pools().len();
    let fetch = |part: Part, group: usize| {
        energy.named(&part.of(group)).map(|param| view(param.val().without_autodiff()))
    };
    let views: Vec<[Option<View>; 4]> =
        groups.clone().map(|group| STATIC.map(|part| fetch(part, group))).collect();
    let statics = views.iter().map(|views| {
        let [wires, level, bias, links] =
            views.each_ref().map(|v| v.as_deref().unwrap_or_default());
        StaticValues { wires, level, bias, links }
    });
    let drives = groups.map(|group| {
        let [gain, threshold, weight] = Part::DRIVES.map(|part| {
            let lines: &[f32] = &view(energy.value(&part.of(group)));
            at.banks.iter().map(|&mode| lines[mode as usize % lines.len()]).collect()
        });
        Drives { gain, threshold, weight }
    });
    let circuit = kernels.circuit(&statics.collect::<Vec<_>>());
    work(&circuit, &view(at.x.clone()), &drives.collect::<Vec<_>>())
}
