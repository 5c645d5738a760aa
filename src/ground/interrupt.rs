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
    /// Stops training or sampling after its current step.
    pub fn raise(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn check(&self) -> Result<()> {
        require!(Interrupted, !self.is_raised(), "interrupted");
        Ok(())
    }
}
