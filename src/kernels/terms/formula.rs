//! A formula's symbolic derivatives: compiled on the CPU, and as tensor code elsewhere.

use burn::tensor::Tensor;

use super::{Call, Projection, TermKernels};
use crate::kernels::simd::FormulaKernel;
use crate::kernels::tensor::join;
use crate::kernels::{Implementation, Kernels};
use crate::model::{Formula, Inputs, Positions, Term, Values};

impl Kernels {
    fn compiled(&self, formula: &Formula) -> Option<&FormulaKernel> {
        let Implementation::Simd(simd, _) = &*self.implementation else { return None };
        simd.formulas.iter().find(|kernel| kernel.name == formula.name())
    }

    /// Tensor code keeps every step of a formula at every coupling, so it takes few columns at once.
    fn pieces(&self, at: &Positions) -> impl Iterator<Item = Positions> {
        const ELEMENTS: usize = 1 << 21;
        at.split((ELEMENTS / self.topology.edges().len().max(self.topology.oscillators())).max(1))
    }
}

impl TermKernels for Formula {
    fn force(&self, Call { kernels, knobs, .. }: Call, at: &Positions) -> Tensor<2> {
        let of_piece =
            |piece: Positions| Term::force(self, &Inputs::new(knobs, &piece)).without_autodiff();
        match kernels.compiled(self) {
            Some(kernel) => kernel.force(knobs, at),
            None => join(kernels.pieces(at).map(of_piece).collect(), 1),
        }
    }

    fn energy(&self, Call { kernels, knobs, .. }: Call, at: &Positions) -> Tensor<1> {
        let of_piece =
            |piece: Positions| Term::energy(self, &Inputs::new(knobs, &piece)).without_autodiff();
        join(kernels.pieces(at).map(of_piece).collect(), 0)
    }

    fn laplacian_sum(&self, Call { kernels, knobs, .. }: Call, at: &Positions) -> Tensor<1> {
        if let Some(kernel) = kernels.compiled(self) {
            return kernel.laplacian_sum(knobs, at);
        }
        let of_piece =
            |piece: Positions| self.curvature(&Inputs::new(knobs, &piece)).without_autodiff().sum();
        join(kernels.pieces(at).map(of_piece).collect(), 0).sum()
    }

    fn gradient_sums(&self, Call { kernels, knobs, .. }: Call, projection: &Projection) -> Values {
        if let Some(kernel) = kernels.compiled(self) {
            return kernel.gradient_sums(knobs, projection);
        }
        let Projection { at, vectors, bath, factor } = projection;
        let (tape, vectors) =
            (&self.projections[usize::from(*bath != 0.0)], at.moved_to(vectors.clone()));
        let mut totals = Values::new();
        for (piece, vectors) in kernels.pieces(at).zip(kernels.pieces(&vectors)) {
            let rule = (&Inputs::new(knobs, &vectors), *bath);
            let terms = self.evaluate(tape, &Inputs::new(knobs, &piece), Some(rule));
            for (knob, term) in self.knobs.iter().zip(terms) {
                let sum = term.without_autodiff().sum_dim(1).flatten::<1>(0, 1) * *factor;
                let total = totals.remove(knob.name()).into_iter().fold(sum, |a, b| a + b);
                totals.insert(knob.name().to_owned(), total);
            }
        }
        totals
    }

    fn is_in_fused_runs(&self, kernels: &Kernels) -> bool {
        kernels.compiled(self).is_some()
    }
}
