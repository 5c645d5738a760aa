//! The terms' closed forms against autodiff.

use burn::tensor::Tensor;

use super::Check;
use super::check::{relative_error, tensor};
use crate::model::{Energy, Positions};

fn derivative(at: &Positions, scalar: impl Fn(&Positions) -> Tensor<1>) -> Tensor<2> {
    let x = at.x.clone().autodiff().require_grad();
    x.grad(&scalar(&at.moved_to(x.clone())).backward()).expect("the on-site term depends on x")
}

pub(super) fn force(energy: &Energy, at: &Positions, kind: &str) -> Check {
    let derivative = derivative(at, |at| energy.energy(at).sum());
    let error = relative_error(energy.force(at), -derivative, 0.0);
    Check::new("force against autodiff of the energy", kind, at.x.dtype(), error)
}

/// `curvature` gets a batch that is 1 at one site of each state, and need only be right there.
pub(super) fn laplacian(
    energy: &Energy,
    at: &Positions,
    kind: &str,
    curvature: impl Fn(Tensor<2>) -> Tensor<2>,
) -> Check {
    // One pass gives one diagonal entry of the Hessian per column, so each takes another site.
    let [sites, batch] = at.x.dims();
    let mut chosen = vec![0.0; sites * batch];
    (0..batch).for_each(|column| chosen[column * sites / batch * batch + column] = 1.0);
    let chosen = tensor(&chosen, [sites, batch], &at.x.device(), at.x.dtype());
    let reference =
        -derivative(at, |at| (energy.force(at) * chosen.clone()).sum()) * chosen.clone();
    let error = relative_error(curvature(chosen.clone()) * chosen, reference, 0.0);
    Check::new("Laplacian against autodiff of the force", kind, at.x.dtype(), error)
}

pub(super) fn check(energy: &Energy, at: &Positions) -> [Check; 2] {
    [force(energy, at, "force"), laplacian(energy, at, "laplacian", |_| energy.curvature(at))]
}
