//! The pools' share of the kernels, on either kind of backend.

use burn::tensor::Tensor;

use super::simd::pools::{Circuit, Drives, GroupSums, PoolKernels, StaticValues};
use super::{Form, Kernels};
use crate::ground::transfer::{View, upload, view};
use crate::model::terms::Pools;
use crate::model::terms::pools::Part;
use crate::model::{Energy, Positions, Protocol, Term, Values};

impl Kernels {
    fn pools(&self) -> &Pools {
        self.topology.pool_term().expect("only a network with pools asks for them")
    }

    /// The same protocol, with the pools' static values where every run can read them as they are.
    pub(crate) fn resident(&self, protocol: &Protocol) -> Protocol {
        let Some(fused) = self.fused.as_ref().filter(|_| !self.topology.pools().is_empty()) else {
            return protocol.clone();
        };
        let statics = fused.statics(&protocol.slices()[0]);
        let share = |slice: &Energy| {
            slice.mapped(|parameter, own| statics.get(parameter.name()).cloned().unwrap_or(own))
        };
        let slices = protocol.slices().iter().map(share).collect();
        Protocol::assemble(slices, protocol.setting().clone())
    }

    pub(super) fn plus_pool_force(
        &self,
        base: Tensor<2>,
        energy: &Energy,
        at: &Positions,
    ) -> Tensor<2> {
        if let Some(fused) = self.fused_for(&at.x) {
            return fused.plus_pool_force(base, energy, at);
        }
        let force = match &*self.form {
            Form::Simd(_, pools) => {
                let force =
                    on_circuit(pools, energy, at, |circuit, x, drives| circuit.force(x, drives));
                upload(force, at.x.dims(), &self.device)
            }
            Form::Tensor(kernels) => kernels.in_pieces(energy, at, |at| self.pools().force(at)),
        };
        self.add_scaled(force, 1.0, base)
    }

    pub(super) fn pool_energy(&self, energy: &Energy, at: &Positions) -> Tensor<1> {
        if let Some(fused) = self.fused_for(&at.x) {
            return fused.pool_energy(energy, at);
        }
        match &*self.form {
            Form::Simd(_, pools) => {
                let energies =
                    on_circuit(pools, energy, at, |circuit, x, drives| circuit.energy(x, drives));
                upload(energies, [at.len()], &self.device)
            }
            Form::Tensor(kernels) => kernels.in_pieces(energy, at, |at| self.pools().energy(at)),
        }
    }

    /// For each group Σₖ hₖ Wₖ: `[oscillators, batch]`.
    pub(super) fn pool_pulls(&self, energy: &Energy, at: &Positions) -> Vec<Tensor<2>> {
        let [sites, batch] = at.x.dims();
        let stacked = match &*self.form {
            Form::Simd(_, pools) => {
                let pulls =
                    on_circuit(pools, energy, at, |circuit, x, drives| circuit.pulls(x, drives));
                upload(pulls, [self.pools().0.len() * sites, batch], &self.device)
            }
            Form::Tensor(kernels) => {
                kernels.in_pieces(energy, at, |at| Tensor::cat(self.pools().pulls(at), 0))
            }
        };
        stacked.split(sites, 0)
    }

    /// For each parameter θ of the pools, with φ = ∂Ê/∂θ: Σ_batch emphasis · φ or, given a nudge
    /// of the positions' shape, Σ_batch emphasis · nudge · ∇φ.
    pub(crate) fn pool_sums(
        &self,
        energy: &Energy,
        at: &Positions,
        nudge: Option<Tensor<2>>,
        emphasis: &[f32],
    ) -> Values {
        if let Some(fused) = self.fused_for(&at.x) {
            return fused.pool_sums(energy, at, nudge, emphasis);
        }
        let lines = if self.topology.is_stacked() { self.topology.modes() } else { 1 };
        let per_line = |per_state: Vec<f32>| {
            let mut sums = vec![0.0; lines];
            per_state
                .iter()
                .zip(&at.modes)
                .for_each(|(term, &mode)| sums[mode as usize % lines] += term);
            sums
        };
        let pools = match &*self.form {
            Form::Simd(_, pools) => pools,
            Form::Tensor(kernels) => {
                let emphasis =
                    upload(emphasis.to_vec(), [at.len()], &self.device).cast(at.x.dtype());
                return kernels.pool_sums(self.pools(), energy, at, nudge, emphasis);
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
            at.modes.iter().map(|&mode| lines[mode as usize % lines.len()]).collect()
        });
        Drives { gain, threshold, weight }
    });
    let circuit = kernels.circuit(&statics.collect::<Vec<_>>());
    work(&circuit, &view(at.x.clone()), &drives.collect::<Vec<_>>())
}
