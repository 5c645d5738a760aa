use super::{Flaw, Surroundings};

/// The bath is at kT · (1 + this).
pub(super) struct WarmBath(pub f64);

impl Flaw for WarmBath {
    fn surround(&self, surroundings: &mut Surroundings) {
        surroundings.kt *= 1.0 + self.0;
    }
}
