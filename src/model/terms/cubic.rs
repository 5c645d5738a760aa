use burn::tensor::Tensor;

use super::{Inputs, Term, per_state};
use crate::model::{Kind, Parameter};

/// The cubic couplings of a pair n < m: χ xₙ xₘ² + ω xₙ² xₘ.
#[derive(Debug)]
pub(crate) struct Cubic;

impl Term for Cubic {
    fn name(&self) -> &str {
        "cubic"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Kind::Chi.into(), Kind::Omega.into()]
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        let [xn, xm] = inputs.ends();
        let product = xn.clone() * xm.clone();
        per_state(product * (xm * inputs.parameter("chi") + xn * inputs.parameter("omega")))
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        let [xn, xm] = inputs.ends();
        let chi_xm = xm.clone() * inputs.parameter("chi");
        let omega_xn = xn.clone() * inputs.parameter("omega");
        let on_n = xm * (chi_xm.clone() + omega_xn.clone() * 2);
        let on_m = xn * (chi_xm * 2 + omega_xn);
        -inputs.sum_at_ends([on_n, on_m])
    }

    fn curvature(&self, inputs: &Inputs) -> Tensor<2> {
        let [xn, xm] = inputs.ends();
        inputs.sum_at_ends([xm * inputs.parameter("omega"), xn * inputs.parameter("chi")]) * 2
    }
}
