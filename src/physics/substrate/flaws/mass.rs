use super::{Flaw, Surroundings};

/// Each oscillator has this mass, at a friction of 1.
pub(super) struct Mass(pub f64);

impl Flaw for Mass {
    fn surround(&self, surroundings: &mut Surroundings) {
        surroundings.mass = self.0;
    }
}
