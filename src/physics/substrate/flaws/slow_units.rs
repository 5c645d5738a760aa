use super::{Flaw, Surroundings};

/// During a run, hidden units approach their settled activities with this time constant.
pub(super) struct SlowUnits(pub f64);

impl Flaw for SlowUnits {
    fn surround(&self, surroundings: &mut Surroundings) {
        surroundings.hidden_lag = self.0;
    }
}
