use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;

use super::require;

/// Stops training or sampling from another thread. Clones share one switch.
///
/// The work fails as [`Interrupted`](super::FailureKind::Interrupted), and a run can be resumed.
#[derive(Clone, Debug, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// Stops training after its current step, and sampling after its current wave.
    pub fn raise(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn check(&self) -> Result<()> {
        require!(Interrupted, !self.0.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }
}
