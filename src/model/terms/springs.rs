use burn::tensor::Tensor;

use super::{Inputs, Term, per_state};
use crate::model::{Kind, Parameter};

/// A nonlinear spring on each coupling: κ d²/2 + λ d⁴/4, with d = xₙ − xₘ.
#[derive(Debug)]
pub(crate) struct Springs;

/// d, κ and λ.
fn symbols(inputs: &Inputs) -> [Tensor<2>; 3] {
    let [xn, xm] = inputs.ends();
    [xn - xm, inputs.parameter("kappa"), inputs.parameter("lambda")]
}

impl Term for Springs {
    fn name(&self) -> &str {
        "springs"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Kind::Kappa.into(), Kind::Lambda.into()]
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        let [d, kappa, lambda] = symbols(inputs);
        let d2 = d.square();
        per_state(d2.clone() * (kappa * 0.5 + d2 * lambda * 0.25))
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        let [d, kappa, lambda] = symbols(inputs);
        let tension = d.clone() * (d.square() * lambda + kappa);
        inputs.sum_at_ends([-tension.clone(), tension])
    }

    fn curvature(&self, inputs: &Inputs) -> Tensor<2> {
        let [d, kappa, lambda] = symbols(inputs);
        let stiffness = d.square() * lambda * 3 + kappa;
        inputs.sum_at_ends([stiffness.clone(), stiffness])
    }
}
