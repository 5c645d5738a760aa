//! The gradient of the loss by burn's autodiff.

use anyhow::Result;
use burn::tensor::Tensor;

use super::{Apparatus, Batch, Rule};
use crate::model::terms::{Pools, downcast};
use crate::model::{Energy, Positions, Values};

/// The loss of each state. burn differentiates once only, so the force and the Laplacian are the
/// closed forms, which `verify` checks against autodiff in turn. The pools' Laplacian is left out:
/// it is constant in every parameter that this loss trains.
pub(crate) fn losses(energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let curvature = energy.sum(at, |term, inputs| match downcast::<Pools>(term).is_some() {
        true => inputs.x().zeros_like(),
        false => term.curvature(inputs),
    });
    // burn differentiates a division by a scalar in f32, whatever the tensor's precision.
    let each = energy.force(at).square() * (0.5 / (kt * kt)) - curvature * kt.recip();
    each.sum_dim(0).reshape([at.len()])
}

pub(crate) fn gradient(energy: &Energy, at: &Positions, kt: f64) -> Values {
    mean_gradient(energy, at, |tracked, piece, _| losses(tracked, piece, kt).sum())
}

/// The gradient, in every parameter, of the mean over the batch of some quantity. `sum` adds that
/// up over a piece of the batch, which starts at the column given.
pub(crate) fn mean_gradient(
    energy: &Energy,
    at: &Positions,
    sum: impl Fn(&Energy, &Positions, usize) -> Tensor<1>,
) -> Values {
    // The graph keeps some dozens of couplings × batch tensors alive.
    const ELEMENTS: usize = 1 << 20;
    let topology = energy.topology();
    let units = topology.hidden_units();
    let width = (ELEMENTS / (topology.edges().len() + topology.oscillators() + units)).max(1);
    let mut totals = Values::new();
    for (index, piece) in at.split(width).enumerate() {
        let tracked = energy.mapped(|_, values| values.autodiff());
        let piece = piece.moved_to(piece.x.clone().autodiff());
        let gradients =
            (sum(&tracked, &piece, index * width) * (at.len() as f64).recip()).backward();
        for (parameter, param) in tracked.params() {
            let name = parameter.name();
            let derivative =
                param.val().grad(&gradients).unwrap_or_else(|| energy.value(name).zeros_like());
            let total = totals.remove(name).into_iter().fold(derivative, |a, b| a + b);
            totals.insert(name.to_owned(), total);
        }
    }
    totals
}

/// Reads the knobs and measures nothing, so it is no local rule.
pub(crate) struct Autodiff;

impl Rule for Autodiff {
    fn gradient(&mut self, apparatus: Apparatus, batch: Batch) -> Result<Values> {
        Ok(gradient(apparatus.knobs, &batch.at, apparatus.kt))
    }
}
