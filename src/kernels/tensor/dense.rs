//! Couplings as matrix products, for networks in which a good share of the pairs are coupled.

use burn::tensor::{Device, Int, Tensor};

use super::{Couplings, directed};
use crate::ground::transfer::upload_indices;
use crate::model::Topology;

pub(super) struct Dense {
    sites: usize,
    /// The directed edge at each entry of an N × N matrix.
    edge_at_entry: Tensor<1, Int>,
    /// Each edge's entries [n, m] and [m, n].
    entries: [Tensor<1, Int>; 2],
}

impl Dense {
    pub fn new(topology: &Topology, device: &Device) -> Self {
        let (sites, edges) = (topology.oscillators(), topology.edges());
        let entries = [0, 1]
            .map(|end| edges.iter().map(move |edge| edge[end] * sites as u32 + edge[1 - end]));
        let mut edge_at_entry = vec![2 * edges.len() as u32; sites * sites];
        for (edge, entry) in entries.clone().into_iter().flatten().enumerate() {
            edge_at_entry[entry as usize] = edge as u32;
        }
        Self {
            sites,
            edge_at_entry: upload_indices(edge_at_entry, device),
            entries: entries.map(|entries| upload_indices(entries, device)),
        }
    }

    fn matrix(&self, upper: &Tensor<1>, lower: &Tensor<1>) -> Tensor<2> {
        directed(upper, lower).select(0, self.edge_at_entry.clone()).reshape([self.sites; 2])
    }

    fn at_edges(&self, matrix: Tensor<2>) -> [Tensor<1>; 2] {
        let flat: Tensor<1> = matrix.flatten(0, 1);
        self.entries.clone().map(|entries| flat.clone().select(0, entries))
    }
}

impl Couplings for Dense {
    fn gradient(&self, [kappa, lambda, chi, omega]: [Tensor<1>; 4], x: Tensor<2>) -> Tensor<2> {
        let (linear, quartic) = (self.matrix(&kappa, &kappa), self.matrix(&lambda, &lambda));
        let cubic = self.matrix(&chi, &omega);
        let x2 = x.clone().square();
        let times = |matrix: &Tensor<2>, power: &Tensor<2>| matrix.clone().matmul(power.clone());
        // A cubic in each oscillator's own position, whose coefficients come from its neighbours.
        let c0 =
            times(&cubic, &x2) - times(&linear, &x) - times(&quartic, &(x2.clone() * x.clone()));
        let c1 = times(&quartic, &x2) * 3 + times(&cubic.transpose(), &x) * 2 + linear.sum_dim(1);
        let c2 = times(&quartic, &x) * -3;
        ((x.clone() * quartic.sum_dim(1) + c2) * x.clone() + c1) * x + c0
    }

    fn project(&self, x: Tensor<2>, v: Tensor<2>, bath: f64) -> [Tensor<1>; 4] {
        let outer =
            |rows: &Tensor<2>, other: &Tensor<2>| rows.clone().matmul(other.clone().transpose());
        let (x2, xv) = (x.clone().square(), x.clone() * v.clone());
        let x3 = x2.clone() * x.clone();
        // Entry [n, m] is oscillator n's half of the pair's sum.
        let linear = (xv.clone() + bath).sum_dim(1) - outer(&v, &x);
        let shifted = xv.clone() + bath;
        let quartic = (x2.clone() * (xv.clone() + 3.0 * bath)).sum_dim(1)
            - outer(&(x.clone() * (xv.clone() + 2.0 * bath)), &x) * 3
            + outer(&shifted, &x2) * 3
            - outer(&v, &x3);
        let [chi, omega] = self.at_edges(outer(&v, &x2) + outer(&x, &shifted) * 2);
        let [kappa, lambda] = [linear, quartic].map(|halves| {
            let [first, second] = self.at_edges(halves);
            first + second
        });
        [kappa, lambda, chi, omega]
    }
}
