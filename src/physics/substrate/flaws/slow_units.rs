use super::{Flaw, Surroundings};
use crate::kernels::HiddenUnits;

/// During a run, hidden units approach their settled activities with this time constant.
pub(super) struct SlowUnits(pub f64);

impl Flaw for SlowUnits {
    fn surround(&self, surroundings: &mut Surroundings) {
        if self.0 > 0.0 {
            surroundings.units = HiddenUnits::Slow(self.0);
        }
    }
}
