//! The loss's optimum by a linear solve. J = θᵀHθ/2 − bᵀθ, with H = mean[∇φ ∇φᵀ] and
//! b = kT mean[∇²φ], up to a factor.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use burn::tensor::{DType, Device, Tensor, TensorData};
use nalgebra::{DMatrix, DVector};

use crate::ground::transfer::download_f64;
use crate::ground::{FailureKind, require};
use crate::model::{Energy, Kind, Positions, Topology};

const MAX_COEFFICIENTS: usize = 2000;

pub(crate) fn ensure_small(topology: &Topology) -> Result<()> {
    let count = topology.coefficients();
    require!(
        Config,
        count <= MAX_COEFFICIENTS,
        "the exact rule solves for at most {MAX_COEFFICIENTS} coefficients a slice, and this network \
         has {count}; use force matching"
    );
    require!(Config, topology.is_polynomial(), "the exact rule solves for the paper's terms only");
    Ok(())
}

/// An unknown that acts on an oscillator n, with its ∂φ/∂xₙ and ∂²φ/∂xₙ².
type Effect = (usize, f64, f64);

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

    /// Adds states, given one after the other, each with its mode and its weight.
    pub fn add(&mut self, states: &[f64], modes: &[u32], weights: &[f64]) -> Result<()> {
        let (sites, edges) = (self.topology.oscillators(), self.topology.edges());
        // An oscillator on its own, and a pair on its own, show what each kind's term does.
        let local: Vec<_> = Kind::LOCAL
            .into_iter()
            .map(|kind| derivatives(kind, [states.to_vec()]))
            .collect::<Result<_>>()?;
        let at_end = |end: usize| {
            let of_state =
                |x: &[f64]| edges.iter().map(|edge| x[edge[end] as usize]).collect::<Vec<_>>();
            states.chunks(sites).flat_map(of_state).collect()
        };
        let pair_kinds = Kind::PAIR.into_iter().filter(|_| !edges.is_empty());
        let pairs: Vec<_> =
            pair_kinds.map(|kind| derivatives(kind, [0, 1].map(at_end))).collect::<Result<_>>()?;

        for (state, (&mode, &weight)) in modes.iter().zip(weights).enumerate() {
            let mut terms: Vec<Vec<Effect>> = vec![Vec::new(); sites];
            for (kind, [effects]) in Kind::LOCAL.into_iter().zip(&local) {
                let offsets = kind.offset().and_then(|offset| self.starts.get(&offset));
                for (n, &(first_derivative, second_derivative)) in
                    effects[state * sites..][..sites].iter().enumerate()
                {
                    let in_mode =
                        offsets.map(|start| start + n * self.topology.modes() + mode as usize);
                    let unknowns = [self.starts[&kind] + n].into_iter().chain(in_mode);
                    terms[n].extend(
                        unknowns.map(|unknown| (unknown, first_derivative, second_derivative)),
                    );
                }
            }
            for (kind, by_end) in Kind::PAIR.into_iter().zip(&pairs) {
                for (edge, ends) in edges.iter().enumerate() {
                    for (&site, effects) in ends.iter().zip(by_end) {
                        let (first_derivative, second_derivative) =
                            effects[state * edges.len() + edge];
                        terms[site as usize].push((
                            self.starts[&kind] + edge,
                            first_derivative,
                            second_derivative,
                        ));
                    }
                }
            }
            self.accumulate(&terms, weight);
        }
        Ok(())
    }

    fn accumulate(&mut self, terms: &[Vec<Effect>], weight: f64) {
        for site in terms {
            for &(column, first_derivative, second_derivative) in site {
                self.laplacian[column] += weight * second_derivative;
                site.iter().for_each(|&(row, other, _)| {
                    self.curvature[(row, column)] += weight * first_derivative * other
                });
            }
        }
    }

    /// The minimiser with each value within its `bounds`, by Lawson and Hanson's active-set method.
    pub fn solve(
        &self,
        kt: f64,
        bounds: impl Fn(Kind, usize) -> [f64; 2],
    ) -> Result<BTreeMap<Kind, Vec<f64>>> {
        let mut all = vec![[0.0; 2]; self.laplacian.len()];
        for (&kind, &start) in &self.starts {
            (0..self.topology.count(kind))
                .for_each(|index| all[start + index] = bounds(kind, index));
        }
        let within = |theta: DVector<f64>| {
            theta.map_with_location(|index, _, value| value.max(all[index][0]).min(all[index][1]))
        };
        let mut theta = within(DVector::zeros(all.len()));
        let fixed = Vec::from_iter((0..all.len()).filter(|&index| all[index][0] == all[index][1]));
        let bounded = all.iter().filter(|ends| ends.iter().any(|end| end.is_finite())).count();
        // With the way in which each is free to move.
        let mut pinned: Vec<(usize, f64)> = Vec::new();
        let downhill = |theta: &DVector<f64>| &self.laplacian * kt - &self.curvature * theta;
        for _ in 0..10 * (bounded + 1) {
            let held =
                Vec::from_iter(fixed.iter().copied().chain(pinned.iter().map(|(index, _)| *index)));
            let step = self.newton_step(&downhill(&theta), &held)?;
            let wall = |index: usize| all[index][usize::from(step[index] > 0.0)];
            let shares = (0..all.len())
                .filter(|&index| step[index] != 0.0)
                .map(|index| (index, (wall(index) - theta[index]) / step[index]));
            if let Some((index, share)) =
                shares.filter(|(_, share)| *share < 1.0).min_by(|a, b| a.1.total_cmp(&b.1))
            {
                theta += &step * share;
                theta[index] = wall(index);
                pinned.push((index, -step[index].signum()));
                continue;
            }
            theta += step;
            // A second step takes out the ridge's bias.
            theta = within(&theta + self.newton_step(&downhill(&theta), &held)?);
            let pull = downhill(&theta);
            let wants_off = |&(index, way): &(usize, f64)| {
                way * pull[index]
                    > 1e-9
                        * (kt * self.laplacian[index].abs())
                            .max(1e-3 * self.curvature[(index, index)])
            };
            let Some(place) = pinned.iter().position(wants_off) else {
                let of_kind = |(&kind, &start): (&Kind, &usize)| {
                    (kind, theta.as_slice()[start..][..self.topology.count(kind)].to_vec())
                };
                return Ok(self.starts.iter().map(of_kind).collect());
            };
            pinned.remove(place);
        }
        Err(FailureKind::Unstable
            .because("the exact solve did not settle on which knobs lie at their limits")
            .into())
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
        let factors = scaled.cholesky().context(
            FailureKind::Unstable
                .because("the exact solve is singular: it needs more examples, or noisier ones"),
        )?;
        Ok(factors.solve(&downhill.component_mul(&scale)).component_mul(&scale))
    }
}

/// From the term's definition, the first and the second derivative of a kind's φ at each of its `N` oscillators,
/// for each of the positions listed.
fn derivatives<const N: usize>(kind: Kind, x: [Vec<f64>; N]) -> Result<[Vec<(f64, f64)>; N]> {
    let (device, count) = (Device::flex(), x[0].len());
    let topology = Arc::new(Topology::complete(N)?);
    let alone = Energy::build(topology.clone(), |parameter| {
        let value = f64::from(parameter.kind() == Some(kind));
        Tensor::full([parameter.count(&topology)], value, (&device, DType::F64))
    });
    let x = Tensor::from_data(TensorData::new(x.concat(), [N, count]), (&device, DType::F64));
    let at = Positions::new(x);
    let mut both =
        download_f64(-alone.force(&at)).into_iter().zip(download_f64(alone.curvature(&at)));
    Ok(std::array::from_fn(|_| both.by_ref().take(count).collect()))
}
