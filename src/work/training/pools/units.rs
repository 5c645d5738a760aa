//! The natural size of each drive, and how much each time counts.
//!
//! In y = x eᵗ / (the data's size), an example is clean + s ε. There the network's estimate of the
//! clean example is linear · y + offset + Σ pull · Σₖ hₖ Wₖ, and all of these are of size 1.

use crate::ground::random::Key;
use crate::kernels::tying::NaturalSizes;
use crate::model::{Moment, Topology};
use crate::physics::rules::Times;
use crate::work::config::Config;
use crate::work::training::TrainingSet;

pub(super) struct Units {
    pub kt: f64,
    pub amplitude: f64,
    pub moments: Vec<Moment>,
    /// How often each slice is drawn. They sum to 1.
    pub odds: Vec<f64>,
    /// The number of sites of each group's pools, and how many of them an oscillator is in.
    groups: Vec<(f64, f64)>,
    oscillators: usize,
    emphasis: f64,
    finest: f64,
    /// The variance of data about even the best wires. Small patches of pictures have nearly none.
    least_scatter: f64,
}

impl Units {
    pub fn new(config: &Config, data: &TrainingSet, topology: &Topology) -> Self {
        /// Above this s, little is left to see.
        const COARSEST: f64 = 5.0;
        let (process, oscillators) = (&config.process, topology.oscillators());
        let moment = |time: f64| Moment::at(time.max(process.earliest), process.kt);
        let groups = topology.pools().iter().map(|group| {
            (group.width() as f64, group.all_sites().len() as f64 / oscillators as f64)
        });
        let mut units = Self {
            kt: process.kt,
            amplitude: data.amplitude.max(1e-6),
            moments: process.times().into_iter().map(moment).collect(),
            odds: Vec::new(),
            groups: groups.collect(),
            oscillators,
            emphasis: config.pools.emphasis,
            finest: config.pools.finest,
            least_scatter: if data.layout.image.is_some() { 0.0 } else { 0.03 },
        };
        let interest =
            |s: f64| (s / units.finest).powi(2).clamp(0.1, 1.0) * (COARSEST / s).clamp(0.1, 1.0);
        let interests: Vec<f64> =
            units.slices().map(|slice| interest(units.noise(slice))).collect();
        units.odds = interests.iter().map(|own| own / interests.iter().sum::<f64>()).collect();
        units
    }

    pub fn slices(&self) -> std::ops::Range<usize> {
        0..self.moments.len()
    }

    /// y over x.
    pub fn stretch(&self, slice: usize) -> f64 {
        (self.moments[slice].signal * self.amplitude).recip()
    }

    /// s
    pub fn noise(&self, slice: usize) -> f64 {
        self.moments[slice].noise * self.stretch(slice)
    }

    /// A clean example in y.
    pub fn example(&self, data: &TrainingSet, key: Key) -> Vec<f32> {
        data.draw(&mut key.rng()).0.iter().map(|x| x / self.amplitude as f32).collect()
    }

    /// The weight of the squared error of the clean estimate.
    fn weight(&self, slice: usize) -> f64 {
        (1.0 + self.noise(slice).max(0.7 * self.finest).powi(-2)).powf(self.emphasis)
    }

    pub fn times(&self) -> Times {
        let sigma: Vec<f64> = self.moments.iter().map(|moment| moment.noise).collect();
        let emphasis = self
            .slices()
            .map(|slice| self.weight(slice) * (sigma[slice] * self.noise(slice)).powi(2));
        Times { emphasis: emphasis.collect(), sigma }
    }

    /// The loss of a network that takes each oscillator for a Gaussian of the data's size.
    pub fn loss_of_nothing(&self) -> f64 {
        let error = |slice: usize| (1.0 + self.noise(slice).powi(-2)).recip();
        let mean: f64 =
            self.slices().map(|slice| self.odds[slice] * self.weight(slice) * error(slice)).sum();
        0.5 * mean * self.oscillators as f64
    }

    pub fn natural_sizes(&self) -> NaturalSizes {
        let line = |value: &dyn Fn(usize) -> f64| Vec::from_iter(self.slices().map(value));
        let variance = |slice: usize| self.noise(slice).powi(2);
        let of_group = |group: usize| {
            let gain = |slice: usize| self.gain(group, slice);
            [
                line(&|slice| gain(slice) * self.stretch(slice)),
                line(&gain),
                line(&|slice| self.kt * self.pull(group, slice) / (variance(slice) * gain(slice))),
            ]
        };
        let per_offset = |slice: usize| -self.kt * self.stretch(slice) / variance(slice);
        let per_linear =
            |slice: usize| per_offset(slice) * self.stretch(slice) / (1.0 + variance(slice));
        NaturalSizes {
            drives: (0..self.groups.len()).map(of_group).collect(),
            visible: [line(&per_linear), line(&per_offset)],
            alpha: line(&|slice| self.kt / self.moments[slice].noise.powi(2)),
        }
    }

    /// The gain of exact inference, if a large patch varies about its wires and a small one hardly does.
    fn gain(&self, group: usize, slice: usize) -> f64 {
        let scatter = 0.5 * (1.0 - 4.0 / self.groups[group].0).max(0.05).powi(2);
        (self.noise(slice).powi(2) + scatter.max(self.least_scatter)).recip()
    }

    /// The groups share the estimate: large patches at high noise, and small ones at low noise.
    fn pull(&self, group: usize, slice: usize) -> f64 {
        let s = self.noise(slice).clamp(0.25, 4.0);
        let claim = |&(width, _): &(f64, f64)| {
            (-(s / (0.14 * width.sqrt() + 0.1)).ln().powi(2)).exp() + 0.01
        };
        claim(&self.groups[group])
            / self.groups.iter().map(claim).sum::<f64>()
            / self.groups[group].1
    }
}
