//! The step sizes and bounds of one slice.

use crate::config::Config;
use crate::data::Moment;
use crate::network::{Energy, GAMMA_FLOOR, Kind, Topology};

pub(crate) struct SlicePlan<'a> {
    config: &'a Config,
    /// The forward process at the time that the slice is fitted to.
    pub moment: Moment,
    /// s, the size of the positions at that time.
    size: f64,
}

impl<'a> SlicePlan<'a> {
    pub fn new(config: &'a Config, time: f64, amplitude: f64) -> Self {
        let moment = Moment::at(time.max(config.process.earliest), config.process.kt);
        Self { config, moment, size: (moment.signal * amplitude).hypot(moment.noise) }
    }

    /// The natural size of a coefficient of force degree k: kT/(σ² sᵏ⁻¹). Where the data is resolved,
    /// the score at one time is that at another with positions stretched by s and forces by s/σ².
    fn unit(&self, kind: Kind) -> f64 {
        self.config.process.kt / (self.moment.noise.powi(2) * self.size.powi(kind.degree() - 1))
    }

    /// A neighbouring slice's result as this slice's start. Carried over as it is towards t = 0, γ
    /// would be far too stiff.
    pub fn inherit(&self, neighbour: &SlicePlan, result: &Energy) -> Energy {
        result.transformed(|kind, values| match self.config.train.rescale {
            true => values * (self.unit(kind) / neighbour.unit(kind)),
            false => values,
        })
    }

    /// Adam's first step size. Scaled, it changes the force by a share of its typical size kT/σ.
    pub fn rate(&self, kind: Kind, topology: &Topology) -> f64 {
        /// Beyond this many, an oscillator's couplings share one step's worth of force.
        const FULL_RATE_DEGREE: f64 = 15.0;
        let share =
            if kind.is_pair() { (FULL_RATE_DEGREE / topology.mean_degree()).min(1.0) } else { 1.0 };
        self.config.train.rate
            * self.config.train.relative_rates[&kind]
            * share
            * if self.config.train.scaled {
                self.unit(kind) * self.moment.noise / self.size
            } else {
                1.0
            }
    }

    pub fn gamma_floor(&self) -> f64 {
        let confinement = self.config.train.confinement;
        if confinement > 0.0 {
            GAMMA_FLOOR.max(confinement * self.unit(Kind::Gamma))
        } else {
            GAMMA_FLOOR
        }
    }
}
