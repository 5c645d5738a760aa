//! The energy itself, which only measurements of work need.

use burn::tensor::Tensor;

use super::Kernels;
use crate::model::{Energy, Inputs, Positions};

/// Nodes and weights on [0, 1] that integrate polynomials up to degree 5 exactly. Along a straight
/// line, every force of the paper's energy is one.
pub(crate) const GAUSS_LEGENDRE: [(f64, f64); 3] = {
    const HALF_ROOT_THREE_FIFTHS: f64 = 0.387_298_334_620_741_7;
    [
        (0.5 - HALF_ROOT_THREE_FIFTHS, 5.0 / 18.0),
        (0.5, 8.0 / 18.0),
        (0.5 + HALF_ROOT_THREE_FIFTHS, 5.0 / 18.0),
    ]
};

impl Kernels {
    /// Ê of each state: `[batch]`.
    pub(crate) fn energy(&self, energy: &Energy, at: &Positions) -> Tensor<1> {
        self.other_terms(energy, at)
            .fold(self.polynomial_energy(energy, at), |sum, term| sum + term)
    }

    /// Ê under `after` less Ê under `before`, without cancellation in the terms that are linear.
    pub(crate) fn energy_change(&self, [before, after]: [&Energy; 2], at: &Positions) -> Tensor<1> {
        let turn = after.combined(before, |after, before| after - before);
        let others = self.other_terms(after, at).zip(self.other_terms(before, at));
        others
            .fold(self.polynomial_energy(&turn, at), |sum, (after, before)| sum + (after - before))
    }

    /// The work done against the force on the straight way from the origin.
    fn polynomial_energy(&self, energy: &Energy, at: &Positions) -> Tensor<1> {
        let nodes = Tensor::cat(GAUSS_LEGENDRE.map(|(node, _)| at.x.clone() * node).into(), 1);
        let forces =
            self.polynomial_force(energy, &at.moved_to(nodes)).chunk(GAUSS_LEGENDRE.len(), 1);
        let weighted =
            forces.into_iter().zip(GAUSS_LEGENDRE).map(|(force, (_, weight))| force * -weight);
        let mean = weighted.fold(at.x.zeros_like(), |sum, force| sum + force);
        (mean * at.x.clone()).sum_dim(0).flatten(0, 1)
    }

    fn other_terms(&self, energy: &Energy, at: &Positions) -> impl Iterator<Item = Tensor<1>> {
        let inputs = Inputs::new(energy, at);
        let added: Vec<_> = self.topology.added().map(|term| term.energy(&inputs)).collect();
        let pools = self.topology.pool_term().map(|_| self.pool_energy(energy, at));
        added.into_iter().chain(pools)
    }
}
