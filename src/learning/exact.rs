//! The loss's optimum by a linear solve. J = θᵀHθ/2 − bᵀθ, with H = mean[∇φ ∇φᵀ] and
//! b = kT mean[∇²φ], up to a factor.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use nalgebra::{DMatrix, DVector};

use crate::data::Mixture;
use crate::network::{Kind, Topology};

const MAX_COEFFICIENTS: usize = 2000;

pub(crate) fn ensure_small(topology: &Topology) -> Result<()> {
    let count = topology.coefficients();
    ensure!(
        count <= MAX_COEFFICIENTS,
        "train.rule = \"exact\" solves for at most {MAX_COEFFICIENTS} coefficients a slice, and this \
         network has {count}; use \"force-matching\""
    );
    Ok(())
}

pub(crate) struct Quadratic<'a> {
    topology: &'a Topology,
    /// Where each kind starts among the unknowns.
    starts: BTreeMap<Kind, usize>,
    curvature: DMatrix<f64>,
    laplacian: DVector<f64>,
}

impl<'a> Quadratic<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        let (mut starts, mut count) = (BTreeMap::new(), 0);
        for kind in topology.kinds() {
            starts.insert(kind, count);
            count += topology.count(kind);
        }
        Self {
            topology,
            starts,
            curvature: DMatrix::zeros(count, count),
            laplacian: DVector::zeros(count),
        }
    }

    pub fn add(&mut self, x: &[f64], mode: usize, weight: f64) {
        // For each oscillator n: the unknowns that act on it, with ∂φ/∂xₙ and ∂²φ/∂xₙ².
        let mut terms: Vec<Vec<(usize, f64, f64)>> = vec![Vec::new(); x.len()];
        for (&kind, &start) in self.starts.iter().filter(|(kind, _)| !kind.is_pair()) {
            let k = kind.degree();
            for (n, x) in x.iter().enumerate() {
                let index = if kind.is_mode() { n * self.topology.modes() + mode } else { n };
                terms[n].push((start + index, x.powi(k), f64::from(k) * x.powi((k - 1).max(0))));
            }
        }
        for (edge, ends) in self.topology.edges().iter().enumerate() {
            let [kappa, lambda, chi, omega] = Kind::PAIR.map(|kind| self.starts[&kind] + edge);
            let [n, m] = ends.map(|end| end as usize);
            for (own, other, linear_in_own, square_in_own) in
                [(n, m, chi, omega), (m, n, omega, chi)]
            {
                let d = x[own] - x[other];
                terms[own].extend([
                    (kappa, d, 1.0),
                    (lambda, d.powi(3), 3.0 * d * d),
                    (linear_in_own, x[other].powi(2), 0.0),
                    (square_in_own, 2.0 * x[own] * x[other], 2.0 * x[other]),
                ]);
            }
        }
        for site in &terms {
            for &(column, slope, bend) in site {
                self.laplacian[column] += weight * bend;
                site.iter().for_each(|&(row, other, _)| {
                    self.curvature[(row, column)] += weight * slope * other
                });
            }
        }
    }

    /// Adds a mixture by Gauss–Hermite quadrature, which is exact: no term exceeds degree 10.
    /// Returns false, having added nothing, if it has too many dimensions for that.
    pub fn add_mixture(&mut self, mixture: &Mixture) -> bool {
        const NODES: usize = 6;
        const MAX_DIMENSIONS: usize = 6;
        if mixture.dimensions() > MAX_DIMENSIONS {
            return false;
        }
        // Golub and Welsch: nodes and weights from the eigenvectors of the three-term recurrence.
        let recurrence = DMatrix::from_fn(NODES, NODES, |i, j| {
            if i.abs_diff(j) == 1 { (i.max(j) as f64).sqrt() } else { 0.0 }
        });
        let rule = recurrence.symmetric_eigen();
        for component in &mixture.components {
            for point in 0..NODES.pow(component.mean.len() as u32) {
                let (mut weight, mut x) = (component.weight, component.mean.clone());
                for (axis, x) in x.iter_mut().enumerate() {
                    let node = point / NODES.pow(axis as u32) % NODES;
                    *x += component.variance.sqrt() * rule.eigenvalues[node];
                    weight *= rule.eigenvectors[(0, node)].powi(2);
                }
                self.add(&x, 0, weight);
            }
        }
        true
    }

    /// The minimiser subject to γ ≥ `floor`, by Lawson and Hanson's active-set method.
    pub fn solve(&self, kt: f64, floor: f64) -> Result<BTreeMap<Kind, Vec<f64>>> {
        let count = self.laplacian.len();
        let bounded =
            self.starts[&Kind::Gamma]..self.starts[&Kind::Gamma] + self.topology.oscillators();
        let mut theta =
            DVector::from_fn(count, |index, _| if bounded.contains(&index) { floor } else { 0.0 });
        let mut pinned: Vec<usize> = Vec::new();
        let downhill = |theta: &DVector<f64>| &self.laplacian * kt - &self.curvature * theta;
        for _ in 0..10 * (bounded.len() + 1) {
            let step = self.newton_step(&downhill(&theta), &pinned)?;
            let crossing = bounded.clone().filter(|&index| theta[index] + step[index] < floor);
            let shares = crossing.map(|index| (index, (floor - theta[index]) / step[index]));
            if let Some((index, share)) = shares.min_by(|a, b| a.1.total_cmp(&b.1)) {
                theta += step * share;
                theta[index] = floor;
                pinned.push(index);
                continue;
            }
            theta += step;
            // A second step takes out the ridge's bias.
            theta += self.newton_step(&downhill(&theta), &pinned)?;
            bounded.clone().for_each(|index| theta[index] = theta[index].max(floor));
            let pull = downhill(&theta);
            let wants_up = |&index: &usize| pull[index] > 1e-9 * kt * self.laplacian[index].abs();
            let Some(place) = pinned.iter().position(wants_up) else {
                let of_kind = |(&kind, &start): (&Kind, &usize)| {
                    (kind, theta.as_slice()[start..][..self.topology.count(kind)].to_vec())
                };
                return Ok(self.starts.iter().map(of_kind).collect());
            };
            pinned.remove(place);
        }
        anyhow::bail!("the exact solve did not settle on which γ lie at their floor")
    }

    fn newton_step(&self, downhill: &DVector<f64>, pinned: &[usize]) -> Result<DVector<f64>> {
        // Terms can be redundant (a shared α beside each mode's own), which a slight ridge settles.
        const RIDGE: f64 = 1e-11;
        let scale =
            DVector::from_fn(downhill.len(), |index, _| match self.curvature[(index, index)] {
                diagonal if diagonal > 0.0 && !pinned.contains(&index) => diagonal.sqrt().recip(),
                _ => 0.0,
            });
        let mut scaled = self.curvature.component_mul(&(&scale * scale.transpose()));
        scaled.fill_diagonal(1.0 + RIDGE);
        let factors = scaled
            .cholesky()
            .context("the exact solve is singular; raise process.earliest or train.steps")?;
        Ok(factors.solve(&downhill.component_mul(&scale)).component_mul(&scale))
    }
}
