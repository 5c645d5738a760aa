//! Checks a network's formulas before training writes anything.

use std::sync::Arc;

use anyhow::Result;

use super::trainer::start_of;
use crate::ground::FailureKind;
use crate::ground::progress::notice;
use crate::model::Topology;
use crate::physics::dynamics::{unconfined_term, undefined_term};
use crate::work::config::Config;

/// At their starting values, before anything is written.
pub(super) fn check(config: &Config, topology: &Topology, amplitude: f64) -> Result<()> {
    if topology.formulas().next().is_none() {
        return Ok(());
    }
    let start =
        start_of(config, &Arc::new(topology.clone())).limited(config.process.stretch(), None);
    if let Some(name) = undefined_term(&start, amplitude.max(config.kt().sqrt())) {
        anyhow::bail!(FailureKind::Config.because(format!("term `{name}` is no finite number at its knobs' start. It must be defined at every position, of either sign")));
    }
    if let Some(name) = unconfined_term(&start) {
        notice(format!(
            "warning: term `{name}` does not confine at its knobs' start: far from the origin it pushes outwards"
        ));
    }
    Ok(())
}
