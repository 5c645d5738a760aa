//! Thermal pools that hop. They have kernels for the CPU only.

use burn::tensor::Tensor;

use super::cpu::{CpuPools, gathered};
use crate::ground::random::{Key, Purpose};
use crate::ground::transfer::upload;
use crate::kernels::simd::pools::{Attempts, Hopped};
use crate::kernels::{Implementation, Kernels, Variable, Wave};
use crate::model::{Energy, Positions, Values};

/// The attempts at one clamp, which start from random states.
fn at_clamp(key: Key, count: usize) -> Attempts {
    /// The share that is left to settle in.
    const SETTLING: usize = 8;
    Attempts { key, first_column: 0, settling: count / SETTLING, count }
}

impl Kernels {
    fn hopping(&self) -> &CpuPools {
        match &*self.implementation {
            Implementation::Simd(_, pools) => pools,
            Implementation::Tensor(_) => {
                unreachable!("a simulator refuses pools that hop on a GPU")
            }
        }
    }

    /// Gives a wave's pools random states, unless they have some.
    pub(crate) fn start_hopping(&self, knobs: &Energy, wave: &mut Wave) {
        if !wave.has(Variable::State) {
            let key = wave.key.of(Purpose::Hops).of(Purpose::Start);
            let states = self
                .hopping()
                .with_pools(knobs, |driven| driven.random_states(key, wave.columns()));
            wave.set_values(Variable::State, Some(states));
        }
    }

    /// Makes the attempts that fall within `due` more of the waits between them, at these positions.
    /// Returns the pools' mean force meanwhile.
    pub(crate) fn hop(
        &self,
        knobs: &Energy,
        at: &Positions,
        wave: &mut Wave,
        due: f64,
    ) -> Tensor<2> {
        self.start_hopping(knobs, wave);
        // Attempts lie in the middles of their waits, so that steps of one wait get one each.
        let made = wave.attempts.round() as usize;
        wave.attempts += due;
        let (key, count) =
            (wave.key.of(Purpose::Hops).child(made), wave.attempts.round() as usize - made);
        let (attempts, counts_heat) = (
            Attempts { key, first_column: wave.first, settling: 0, count },
            wave.has(Variable::HopHeat),
        );
        let Hopped { force, states, heat } = self.hopping().at(knobs, at, |driven, x, drives| {
            driven.hop([x, &wave.values(Variable::State)], drives, attempts, counts_heat)
        });
        wave.set_values(Variable::State, Some(states));
        wave.values_mut(Variable::HopHeat).iter_mut().zip(heat).for_each(|(sum, own)| *sum += own);
        if counts_heat && count > 0 {
            wave.set_tensor(Variable::HopPosition, at.x.clone());
        }
        upload(force, at.x.dims(), &self.device)
    }

    /// The pools' part of f̂, in a wave's states. It is the same at all positions.
    pub(crate) fn force_in_states(&self, knobs: &Energy, wave: &Wave) -> Tensor<2> {
        self.hop(knobs, &wave.positions(&self.device), &mut wave.clone(), 0.0)
    }

    /// The pools' part of Ê, at a wave's positions and in its states.
    pub(crate) fn energy_in_states(&self, knobs: &Energy, wave: &Wave) -> Vec<f64> {
        self.hopping().at(knobs, &wave.positions(&self.device), |driven, x, drives| {
            driven.energy_in([x, &wave.values(Variable::State)], drives)
        })
    }

    /// f̂ at a clamp, as a mean over so many attempts.
    pub(crate) fn hopping_force(
        &self,
        knobs: &Energy,
        at: &Positions,
        key: Key,
        attempts: usize,
    ) -> Tensor<2> {
        let force = self.hopping().at(knobs, at, |driven, x, drives| {
            let states = driven.random_states(key.child(attempts), 0..at.len());
            driven.hop([x, &states], drives, at_clamp(key, attempts), false).force
        });
        self.add_scaled(
            upload(force, at.x.dims(), &self.device),
            1.0,
            self.visible_force(knobs, at),
        )
    }

    /// The same for [`pool_sums`](Self::pool_sums) with no nudge.
    pub(crate) fn hopping_sums(
        &self,
        knobs: &Energy,
        at: &Positions,
        loss_weights: &[f32],
        key: Key,
        attempts: usize,
    ) -> Values {
        gathered(self, at, |sums| {
            self.hopping().at(knobs, at, |driven, x, drives| {
                driven.correlate_hops(x, at_clamp(key, attempts), drives, loss_weights, sums)
            })
        })
    }
}
