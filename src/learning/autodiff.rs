//! The gradient of the loss by burn's autodiff.

use burn::tensor::Tensor;

use crate::network::{Coefficients, Energy, Positions};

/// The loss of each state. burn differentiates once only, so the force and the Laplacian are the
/// closed forms, which `verify` checks against autodiff in turn.
pub(crate) fn losses(energy: &Energy, at: &Positions, kt: f64) -> Tensor<1> {
    let squares = energy.force(at).square().sum_dim(0).reshape([at.len()]);
    // burn differentiates a division by a scalar in f32, whatever the tensor's precision.
    squares * (0.5 / (kt * kt)) - energy.laplacian(at) * kt.recip()
}

pub(crate) fn gradient(energy: &Energy, at: &Positions, kt: f64) -> Coefficients {
    // The graph keeps some dozens of couplings × batch tensors alive.
    const ELEMENTS: usize = 1 << 20;
    let topology = energy.topology();
    let width = (ELEMENTS / (topology.edges().len() + topology.oscillators())).max(1);
    let mut totals = Coefficients::new();
    for piece in at.split(width) {
        let tracked = energy.transformed(|_, values| values.autodiff());
        let piece = piece.moved_to(piece.x.clone().autodiff());
        let gradients = (losses(&tracked, &piece, kt).sum() * (at.len() as f64).recip()).backward();
        for (kind, param) in tracked.params() {
            let slope = param.val().grad(&gradients).expect("every coefficient enters the loss");
            let total = totals.remove(&kind).into_iter().fold(slope, |a, b| a + b);
            totals.insert(kind, total);
        }
    }
    totals
}
