//! How a sweep samples its runs, and what it reports of them.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Figures;
use crate::ground::{Backend, require};
use crate::model::Protocol;
use crate::physics::dynamics::Integrator;
use crate::physics::sampling::{Sampler, Start};
use crate::work::config::Config;
use crate::work::evaluation::Judge;

/// The default samples as `eval` does, and reports the scores alone.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scoring {
    pub count: Option<usize>,
    pub steps: Option<usize>,
    pub integrator: Option<Integrator>,
    pub start: Start,
    pub equilibrium: bool,
    pub class: Option<String>,
    /// Among [`REPORTS`].
    pub reports: Vec<String>,
}

pub(crate) const REPORTS: [&str; 5] = ["heat", "work", "couplings", "drive-lines", "static-wires"];

impl Scoring {
    fn wants(&self, report: &str) -> bool {
        self.reports.iter().any(|own| own == report)
    }

    pub(super) fn check(&self) -> Result<()> {
        let unknown = self.reports.iter().find(|own| !REPORTS.contains(&own.as_str()));
        require!(
            Config,
            unknown.is_none(),
            "a sweep can report {}, and not {:?}",
            REPORTS.join(", "),
            unknown.map_or("", |own| own)
        );
        require!(
            Config,
            !self.equilibrium || !self.wants("heat") && !self.wants("work"),
            "heat and work are those of the reverse process, and not of a chain"
        );
        require!(
            Config,
            self.count.is_none_or(|count| count >= 10),
            "an evaluation needs at least 10 samples"
        );
        Ok(())
    }

    /// The first is a distance from the data.
    pub(super) fn figures(
        &self,
        protocol: &Protocol,
        config: &Config,
        backend: Backend,
    ) -> Result<Figures> {
        const TRAJECTORIES: usize = 200;
        let judge = Judge::new(config)?;
        let sampler = || {
            let own = Sampler::for_run(protocol, config)
                .backend(backend)
                .steps(self.steps)
                .integrator_if_any(self.integrator);
            self.class
                .iter()
                .fold(own.start(self.start).equilibrium(self.equilibrium), Sampler::class)
        };
        let mut figures =
            judge.headline(&sampler().draw(self.count.unwrap_or(judge.usual_count()))?)?;
        if self.wants("heat") || self.wants("work") {
            let energetics = sampler().energetics(TRAJECTORIES).context("energetics")?;
            figures.extend(self.wants("heat").then_some(("heat_kT", energetics.heat)));
            figures.extend(self.wants("work").then_some(("work_kT", energetics.work)));
        }
        figures.extend(
            self.wants("couplings")
                .then_some(("couplings", protocol.topology().edges().len() as f64)),
        );
        if self.wants("drive-lines") || self.wants("static-wires") {
            let about = protocol.describe();
            figures.extend(
                self.wants("drive-lines").then_some(("drive_lines", about.drive_lines as f64)),
            );
            figures.extend(
                self.wants("static-wires").then_some(("static_wires", about.static_wires as f64)),
            );
        }
        Ok(figures.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
    }

    /// What a run's figures depend on, besides its config and its files. It is empty for the default.
    pub(super) fn mark(&self) -> String {
        if *self == Self::default() { String::new() } else { serde_json::json!(self).to_string() }
    }
}
