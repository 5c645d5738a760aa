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
    let slope = derivative(at, |at| energy.energy(at).sum());
    let error = relative_error(energy.force(at), -slope, 0.0);
    Check::new("force against autodiff of the energy", kind, at.x.dtype(), error)
}

pub(super) fn check(energy: &Energy, at: &Positions) -> [Check; 2] {
    // One pass gives one diagonal entry of the Hessian per column, so each takes another site.
    let [sites, batch] = at.x.dims();
    let mut chosen = vec![0.0; sites * batch];
    (0..batch).for_each(|column| chosen[column * sites / batch * batch + column] = 1.0);
    let chosen = tensor(&chosen, [sites, batch], &at.x.device(), at.x.dtype());
    let bend = derivative(at, |at| (energy.force(at) * chosen.clone()).sum()) * chosen.clone();
    let error = relative_error(energy.curvature(at) * chosen, -bend, 0.0);
    let laplacian =
        Check::new("Laplacian against autodiff of the force", "laplacian", at.x.dtype(), error);
    [force(energy, at, "force"), laplacian]
}
