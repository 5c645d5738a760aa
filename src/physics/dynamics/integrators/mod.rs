//! Ways to take a time step, one to a file.

mod euler;
mod heun;

use crate::kernels::Stage;

/// How a simulator steps through time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Integrator {
    /// Euler–Maruyama: weak order 1, one force evaluation a step
    Euler,
    /// Stochastic Heun: weak order 2, two force evaluations a step
    #[default]
    Heun,
}

/// An integrator, as the stages that it makes of one step.
pub(super) trait Scheme {
    /// The number of stages.
    fn evaluations(&self) -> usize;

    /// `whole` is a full step of drift and noise, and `span` its forward times, from and to.
    fn stages(&self, whole: Stage, span: [f64; 2]) -> Vec<Stage>;
}

impl Integrator {
    pub(super) fn scheme(self) -> &'static dyn Scheme {
        match self {
            Self::Euler => &euler::Euler,
            Self::Heun => &heun::Heun,
        }
    }

    /// Force evaluations per time step.
    pub(crate) fn evaluations(self) -> usize {
        self.scheme().evaluations()
    }
}
