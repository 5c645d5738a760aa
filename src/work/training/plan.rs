//! The step sizes and bounds of one slice.

use crate::work::config::Config;

use crate::model::{
    Energy, GAMMA_FLOOR, Kind, NoiseLevel, Parameter, Place, Role, Topology, Window,
};

pub(crate) struct SlicePlan<'a> {
    config: &'a Config,
    /// The forward process at the time that the slice is fitted to.
    pub level: NoiseLevel,
    /// s, the size of the positions at that time.
    size: f64,
}

impl<'a> SlicePlan<'a> {
    pub fn new(config: &'a Config, time: f64, amplitude: f64) -> Self {
        let level = NoiseLevel::at(time.max(config.process.earliest), config.process.kt);
        Self { config, level, size: (level.signal * amplitude).hypot(level.noise) }
    }

    /// The natural size of a coefficient of force degree k: kT/(σ² sᵏ⁻¹). Where the data is resolved,
    /// the score at one time is that at another with positions stretched by s and forces by s/σ².
    /// An added term's parameter is taken for a stiffness.
    fn unit(&self, kind: Option<Kind>) -> f64 {
        let degree = kind.map_or(1, Kind::degree);
        self.config.process.kt / (self.level.noise.powi(2) * self.size.powi(degree - 1))
    }

    /// A neighbouring slice's result as this slice's start. Carried over as it is towards t = 0, γ
    /// would be far too stiff.
    pub fn inherit(&self, neighbour: &SlicePlan, result: &Energy) -> Energy {
        let rescales = |parameter: &Parameter| {
            self.config.train.rescale
                && !parameter.is_static()
                && parameter.role != Role::Nonlinear
                && !result.topology().knob(parameter.name()).absent
                && (parameter.kind().is_some() || self.rate(parameter, result.topology()) > 0.0)
        };
        result.mapped(|parameter, values| match rescales(parameter) {
            true => values * (self.unit(parameter.kind()) / neighbour.unit(parameter.kind())),
            false => values,
        })
    }

    /// Adam's first step size. Scaled, it changes the force by a share of its typical size kT/σ.
    pub fn rate(&self, parameter: &Parameter, topology: &Topology) -> f64 {
        /// Beyond this many, an oscillator's couplings share one step's worth of force.
        const FULL_RATE_DEGREE: f64 = 15.0;
        let share = if parameter.place == Place::Coupling {
            (FULL_RATE_DEGREE / topology.mean_degree()).min(1.0)
        } else {
            1.0
        };
        let relative = match parameter.role {
            Role::Paper(kind) => self.config.train.relative_rates[&kind],
            // They have learned by then.
            Role::Pool(_) => 0.0,
            Role::Linear | Role::Nonlinear | Role::Other => parameter.relative_rate,
        };
        let knob = topology.knob(parameter.knob_name());
        self.config.train.rate
            * relative
            * if knob.absent { 0.0 } else { knob.rate.unwrap_or(1.0) }
            * share
            * if self.config.train.scaled && parameter.role != Role::Nonlinear {
                self.unit(parameter.kind()) * self.level.noise / self.size
            } else {
                1.0
            }
    }

    /// It gives way to the hardware's own limits.
    pub fn gamma_floor(&self) -> f64 {
        let confinement = self.config.train.confinement;
        let floor = if confinement > 0.0 {
            GAMMA_FLOOR.max(confinement * self.unit(Some(Kind::Gamma)))
        } else {
            GAMMA_FLOOR
        };
        let knob = self.config.knobs.get(Kind::Gamma.name()).copied().unwrap_or_default();
        floor.min(knob.window(&Kind::Gamma.into(), self.config.process.stretch()).high.into())
    }

    /// A knob's own limits, γ's floor, and the range of a simulated device, beyond which a setting
    /// would only wind up.
    pub fn window(&self, parameter: &Parameter, topology: &Topology) -> Window {
        let own = topology.knob(parameter.name()).window(parameter, self.config.process.stretch());
        let [least, most] =
            self.config.device.reach(parameter, topology, self.config.process.stretch());
        let floor =
            if parameter.kind() == Some(Kind::Gamma) { self.gamma_floor() as f32 } else { least };
        let [low, high] = [floor, most.max(floor)].map(|end| end.clamp(own.low, own.high));
        Window { low, high, ..own }
    }
}
