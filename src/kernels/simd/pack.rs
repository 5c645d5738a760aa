//! Coefficients in the order in which the force kernel reads them.
//!
//! With d = xₙ − xₘ, the cubic terms χ xₙ xₘ² + ω xₙ² xₘ equal
//! χ d³/3 + (χ + ω) xₙ² xₘ − χ (xₙ³ − xₘ³)/3. The first joins the springs' polynomial in d and the
//! last joins the local force, which leaves seven vector operations per pair. Springs alone take five.

use super::plan::BATCH;
use super::tile::{Aligned, LINE};
use super::{SimdKernels, for_each};
use crate::ground::transfer::{View, view};
use crate::model::{Energy, Kind};

/// How many coefficients ahead the kernel interpolates.
pub(super) const AHEAD: usize = 8 * LINE;

/// One slice, or the difference of two.
pub(super) struct Packed {
    /// Per oscillator, the coefficients of 1, x, x², x³ and x⁵ in the force.
    pub local: Vec<[f32; 5]>,
    /// Per slot κ and λ and, if `cubic`, χ and χ + ω. Spare slots at the end allow reading ahead.
    pub pairs: Vec<f32>,
    pub cubic: bool,
    /// The degree and the values of each mode kind.
    offsets: Vec<(i32, View)>,
    modes: usize,
}

/// For each mode kind, its degree and the offset that each lane of a tile feels.
pub(super) type TileOffsets = Vec<(i32, Aligned)>;

pub(super) fn has_cubic_couplings(energy: &Energy) -> bool {
    // Whole chunks are compared without a branch, which vectorises.
    let any_in = |chunk: &[f32]| chunk.iter().fold(false, |any, &value| any | (value != 0.0));
    let cubic = [Kind::Chi, Kind::Omega].into_iter().filter_map(|kind| energy.param(kind));
    cubic.into_iter().any(|param| view(param.val().without_autodiff()).chunks(1024).any(any_in))
}

impl Packed {
    pub fn offsets_of(&self, modes: &[u32], width: usize) -> TileOffsets {
        let spread = |values: &[f32]| {
            let value = |site: usize, lane: usize| values[site * self.modes + modes[lane] as usize];
            Aligned::tile(self.local.len(), width, &(0..modes.len()), value)
        };
        self.offsets.iter().map(|(degree, values)| (*degree, spread(values))).collect()
    }

    /// Turns the shared coefficients into their change since `start`. The offsets stay as they are.
    pub fn since(mut self, start: &Self) -> Self {
        let subtract = |values: &mut [f32], start: &[f32]| {
            values.iter_mut().zip(start).for_each(|(value, start)| *value -= start)
        };
        subtract(self.local.as_flattened_mut(), start.local.as_flattened());
        subtract(&mut self.pairs, &start.pairs);
        self
    }
}

impl SimdKernels {
    /// Without `cubic`, χ and ω must be zero.
    pub(super) fn pack(&self, energy: &Energy, cubic: bool) -> Packed {
        let coefficients = energy.coefficients();
        let fetch = |kind: Kind| coefficients.get(&kind).cloned().map(view);
        let (local, pairs) = (Kind::LOCAL.map(fetch), Kind::PAIR.map(fetch));
        let [alpha, beta, gamma, f_ext] =
            local.each_ref().map(|v| v.as_deref().unwrap_or_default());
        let pairs = pairs.each_ref().map(|v| self.plan.sorted(v.as_deref().unwrap_or_default()));
        let [kappa, lambda, chi, omega] = pairs.each_ref().map(|values| &values[..]);

        let (squares, pairs) = if cubic {
            let slots = || {
                self.slots(|edge| [kappa[edge], lambda[edge], chi[edge], chi[edge] + omega[edge]])
            };
            match self.is_large() {
                true => rayon::join(|| self.folded(chi), slots),
                false => (self.folded(chi), slots()),
            }
        } else {
            (vec![0.0; alpha.len()], self.slots(|edge| [kappa[edge], lambda[edge]]))
        };
        let local = (0..alpha.len())
            .map(|n| [-f_ext[n], -alpha[n], squares[n], -beta[n], -gamma[n]])
            .collect();
        let offsets = Kind::MODE.into_iter().filter_map(|kind| Some((kind.degree(), fetch(kind)?)));
        Packed { local, pairs, cubic, offsets: offsets.collect(), modes: self.topology.modes() }
    }

    fn is_large(&self) -> bool {
        self.plan.batches.len() >= 4
    }

    fn slots<const N: usize>(&self, of_edge: impl Fn(usize) -> [f32; N] + Sync) -> Vec<f32> {
        let edges = &self.plan.edge_in_slot;
        let spare = (AHEAD + LINE) / N;
        let mut slots = vec![0.0; N * (edges.len() + spare)];
        let tasks = slots.as_chunks_mut::<N>().0.chunks_mut(BATCH).zip(edges.chunks(BATCH));
        for_each(tasks, 16 * edges.len(), |(slots, edges)| {
            for (slot, &edge) in slots.iter_mut().zip(edges) {
                *slot = of_edge(edge as usize);
            }
        });
        slots
    }

    /// The coefficient of x² that the cubic couplings leave in each oscillator's own force.
    fn folded(&self, chi: &[f32]) -> Vec<f32> {
        let (mut squares, mut chi) = (vec![0.0; self.topology.oscillators()], chi.iter());
        for edges in self.plan.edges.chunk_by(|a, b| a[0] == b[0]) {
            let mut total = 0.0;
            for (&[_, m], chi) in edges.iter().zip(&mut chi) {
                total += chi;
                squares[m as usize] -= chi;
            }
            squares[edges[0][0] as usize] += total;
        }
        squares
    }
}
