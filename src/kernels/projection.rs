use burn::tensor::Tensor;

use super::{Form, Kernels};
use crate::model::{Coefficients, Energy, Inputs, Positions, Values, by_name};

/// Asks for `factor · Σ_batch (bath · ∇²φ + ∇φ · vectors)`, with φ = ∂Ê/∂θ for every parameter θ.
/// Every local rule is one such sum.
#[derive(Clone)]
pub(crate) struct Projection {
    pub at: Positions,
    /// `[oscillators, batch]`
    pub vectors: Tensor<2>,
    pub bath: f64,
    pub factor: f64,
}

impl Kernels {
    /// The sums of the paper's coefficients, whose φ hold no parameter.
    pub(crate) fn project(&self, projection: Projection) -> Coefficients {
        if let Some(fused) =
            self.fused_for(&projection.at.x).and(self.fused_for(&projection.vectors))
        {
            return fused.project(projection);
        }
        match &*self.form {
            Form::Simd(kernels, _) => kernels.project(projection, self.cubic),
            Form::Tensor(kernels) => kernels.project(projection),
        }
    }

    /// The sums of every term but the pools. `knobs` matter only to a term that is not linear in them.
    pub(crate) fn project_all(&self, knobs: &Energy, projection: Projection) -> Values {
        let mut sums = from_definition(knobs, &projection);
        sums.extend(by_name(self.project(projection)));
        sums
    }
}

/// For the added terms. The sum is the derivative in θ of bath · ∇²Ê − f̂ · vectors.
fn from_definition(knobs: &Energy, projection: &Projection) -> Values {
    let mut sums = Values::new();
    for term in knobs.topology().added() {
        let Projection { at, vectors, bath, factor } = projection;
        let tracked = knobs.mapped(|_, values| values.autodiff());
        let at = at.moved_to(at.x.clone().autodiff());
        let inputs = Inputs::new(&tracked, &at);
        let mut total = -(term.force(&inputs) * vectors.clone().autodiff()).sum();
        if *bath != 0.0 {
            total = total + term.curvature(&inputs).sum() * *bath;
        }
        let gradients = (total * *factor).backward();
        for name in term.parameters().iter().map(|parameter| parameter.name()) {
            let slope = tracked.named(name).and_then(|param| param.val().grad(&gradients));
            sums.insert(name.to_owned(), slope.unwrap_or_else(|| knobs.value(name).zeros_like()));
        }
    }
    sums
}
