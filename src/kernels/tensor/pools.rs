//! The pools in tensor code. Their force is the definition's, and their sums are written by hand.

use burn::tensor::{IndexingUpdateOp, Tensor};

use super::{TensorKernels, join};
use crate::ground::transfer::upload_indices;
use crate::model::terms::pools::Part;
use crate::model::terms::{Jet, Pools};
use crate::model::{Energy, Inputs, Positions, Values};

impl TensorKernels {
    /// Evaluates on a few columns at a time, and joins the results along their last axis.
    pub fn in_pieces<const D: usize>(
        &self,
        energy: &Energy,
        at: &Positions,
        evaluate: impl Fn(&Inputs) -> Tensor<D>,
    ) -> Tensor<D> {
        let pieces = at.split(self.width).map(|piece| evaluate(&Inputs::new(energy, &piece)));
        join(pieces.collect(), D - 1).without_autodiff()
    }

    pub fn pool_sums(
        &self,
        pools: &Pools,
        energy: &Energy,
        at: &Positions,
        nudge: Option<Tensor<2>>,
        emphasis: Tensor<1>,
    ) -> Values {
        let mut totals = Values::new();
        for (index, piece) in at.split(self.width).enumerate() {
            let (first, length) = (index * self.width, piece.len());
            let nudge = nudge.clone().map(|all| all.narrow(1, first, length));
            let emphasis = emphasis.clone().narrow(0, first, length).unsqueeze();
            for (name, sum) in sums(pools, &Inputs::new(energy, &piece), nudge, emphasis) {
                let total = totals.remove(&name).into_iter().fold(sum, |a, b| a + b);
                totals.insert(name, total.without_autodiff());
            }
        }
        totals
    }
}

fn sums(pools: &Pools, inputs: &Inputs, nudge: Option<Tensor<2>>, emphasis: Tensor<3>) -> Values {
    let groups = pools.settle(inputs, nudge);
    let outer = |a: &Jet, b: &Jet| a.product(b, |a, b| a.matmul(b.swap_dims(1, 2))).last();
    let per_state = |values: Jet| values.last().sum_dim(1).sum_dim(0);
    let per_line = |values: Tensor<3>| {
        if !inputs.topology().is_stacked() {
            return values.sum_dim(2);
        }
        let (device, modes) = (values.device(), inputs.topology().slices());
        let own = upload_indices(inputs.at.banks.clone(), &device);
        let none = Tensor::zeros([1, 1, modes], (&device, values.dtype()));
        none.select_assign(2, own, values, IndexingUpdateOp::Add)
    };
    let mut sums = Values::new();
    for (index, group) in groups.iter().enumerate() {
        let mut put = |part: Part, sum: Tensor<3>| sums.insert(part.of(index), sum.flatten(0, 2));
        let [gain, threshold, weight] = &group.drives;
        let weighted = -emphasis.clone() * weight.clone();
        let active = group.activity.scaled(&weighted);
        put(Part::Wires, outer(&active.scaled(gain), &group.patches));
        put(Part::Level, active.scaled(threshold).last().sum_dim(2));
        put(Part::Bias, active.clone().last().sum_dim(2));
        put(Part::Gain, per_line(per_state(active.times(&group.overlap))));
        put(Part::Threshold, per_line(per_state(active.scaled(&group.level))));
        let mut total = per_state(group.total.clone());
        if let Some(incoming) = &group.incoming {
            total = total - per_state(group.activity.times(incoming));
        }
        if let Some((link, parent)) = pools.link_of(&groups, index) {
            total = total + per_state(parent.times(&link.message.ln()));
            let wanted = parent.times(&link.message.recip()).scaled(&weighted);
            put(Part::Links, outer(&group.share, &wanted) * link.exp_links.clone());
        }
        put(Part::Weight, per_line(-total * emphasis.clone()));
    }
    sums
}
