use std::fmt;

use anyhow::{Result, bail, ensure};
use rand::seq::SliceRandom;

use super::Kind;
use crate::random::Key;

const MAX_OSCILLATORS: usize = 1 << 22;
const MAX_COUPLINGS: usize = 1 << 27;

/// Which coefficients a network has: its oscillators, its coupled pairs and its modes.
#[derive(Clone, PartialEq, Eq)]
pub struct Topology {
    oscillators: usize,
    edges: Vec<[u32; 2]>,
    modes: usize,
    offsets: Vec<Kind>,
}

impl Topology {
    /// Couples the listed pairs n < m. Pair coefficients follow the order of the list.
    pub fn from_edges(oscillators: usize, edges: Vec<[u32; 2]>) -> Result<Self> {
        check_size(oscillators, edges.len())?;
        for (index, &[n, m]) in edges.iter().enumerate() {
            ensure!(
                (n.max(m) as usize) < oscillators,
                "edge {index} is [{n}, {m}], but the oscillators are numbered 0 to {}",
                oscillators - 1
            );
            ensure!(n < m, "edge {index} is [{n}, {m}], but a pair must have n < m");
        }
        let mut sorted = edges.clone();
        sorted.sort_unstable();
        if let Some(twice) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!("edge {:?} is listed twice", twice[0]);
        }
        Ok(Self { oscillators, edges, modes: 1, offsets: Vec::new() })
    }

    /// Couples every pair.
    pub fn complete(oscillators: usize) -> Result<Self> {
        check_size(oscillators, oscillators.saturating_mul(oscillators.saturating_sub(1)) / 2)?;
        let end = oscillators as u32;
        let edges = (0..end).flat_map(|n| (n + 1..end).map(move |m| [n, m]));
        Self::from_edges(oscillators, edges.collect())
    }

    /// Couples the pixels of a square image whose rows and columns both differ by at most `range`.
    ///
    /// ```
    /// assert_eq!(oscillon::Topology::grid(28, 14)?.edges().len(), 180_810);
    /// # Ok::<(), oscillon::Error>(())
    /// ```
    pub fn grid(side: usize, range: usize) -> Result<Self> {
        let oscillators = side.saturating_mul(side);
        check_size(oscillators, 0)?;
        check_size(oscillators, Self::grid_couplings(side, range))?;
        let near = |at: usize| at.saturating_sub(range)..side.min(at + range.min(side) + 1);
        let mut edges = Vec::new();
        for n in 0..oscillators {
            for row in near(n / side) {
                let partners = near(n % side).map(|column| row * side + column);
                edges.extend(partners.filter(|&m| m > n).map(|m| [n as u32, m as u32]));
            }
        }
        Self::from_edges(oscillators, edges)
    }

    pub(crate) fn grid_couplings(side: usize, range: usize) -> usize {
        let reach = range.min(side - 1);
        let per_axis = side * (2 * reach + 1) - reach * (reach + 1);
        (per_axis * per_axis - side * side) / 2
    }

    /// The union of `degree` random matchings, so no oscillator has more couplings than that.
    pub(crate) fn random(oscillators: usize, degree: usize, key: Key) -> Result<Self> {
        check_size(oscillators, oscillators.saturating_mul(degree) / 2)?;
        let (mut rng, mut edges) = (key.rng(), Vec::new());
        let mut order: Vec<u32> = (0..oscillators as u32).collect();
        for _ in 0..degree {
            order.shuffle(&mut rng);
            edges.extend(order.chunks_exact(2).map(|p| [p[0].min(p[1]), p[0].max(p[1])]));
        }
        edges.sort_unstable();
        edges.dedup();
        Self::from_edges(oscillators, edges)
    }

    /// Gives each of `modes` modes its own values of the mode kinds in `offsets`.
    pub(crate) fn with_modes(mut self, modes: usize, offsets: &[Kind]) -> Self {
        self.modes = modes;
        self.offsets = Kind::MODE.into_iter().filter(|kind| offsets.contains(kind)).collect();
        self
    }

    /// The same network with only the marked edges.
    pub(crate) fn keeping(&self, marked: &[bool]) -> Self {
        let edges = self.edges.iter().zip(marked).filter(|(_, kept)| **kept).map(|(edge, _)| *edge);
        Self { edges: edges.collect(), offsets: self.offsets.clone(), ..*self }
    }

    /// The number of oscillators, N.
    pub fn oscillators(&self) -> usize {
        self.oscillators
    }

    /// The coupled pairs.
    pub fn edges(&self) -> &[[u32; 2]] {
        &self.edges
    }

    /// The number of modes; 1 for the paper's model.
    pub fn modes(&self) -> usize {
        self.modes
    }

    pub(crate) fn offsets(&self) -> &[Kind] {
        &self.offsets
    }

    /// The kinds of which the network has at least one coefficient.
    pub fn kinds(&self) -> Vec<Kind> {
        let pairs = Kind::PAIR.into_iter().filter(|_| !self.edges.is_empty());
        Kind::LOCAL.into_iter().chain(pairs).chain(self.offsets.iter().copied()).collect()
    }

    /// How many coefficients of a kind one slice has.
    pub fn count(&self, kind: Kind) -> usize {
        match kind {
            _ if kind.is_pair() => self.edges.len(),
            _ if kind.is_mode() => self.oscillators * self.modes,
            _ => self.oscillators,
        }
    }

    pub(crate) fn coefficients(&self) -> usize {
        self.kinds().into_iter().map(|kind| self.count(kind)).sum()
    }

    pub(crate) fn degrees(&self) -> Vec<usize> {
        let mut degrees = vec![0; self.oscillators];
        self.edges.iter().flatten().for_each(|&site| degrees[site as usize] += 1);
        degrees
    }

    pub(crate) fn mean_degree(&self) -> f64 {
        2.0 * self.edges.len() as f64 / self.oscillators as f64
    }
}

impl fmt::Debug for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sites, edges, modes) = (self.oscillators, self.edges.len(), self.modes);
        write!(f, "Topology({sites} oscillators, {edges} couplings, {modes} modes)")
    }
}

fn check_size(oscillators: usize, couplings: usize) -> Result<()> {
    ensure!(
        (1..=MAX_OSCILLATORS).contains(&oscillators),
        "a network has 1 to {MAX_OSCILLATORS} oscillators, not {oscillators}"
    );
    ensure!(
        couplings <= MAX_COUPLINGS,
        "the network would have {couplings} couplings, and the limit is {MAX_COUPLINGS}"
    );
    Ok(())
}
