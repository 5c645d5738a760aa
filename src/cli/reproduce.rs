use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::options::Compute;
use super::output::print;
use crate::studies::reproduce::{Experiment, Study};
use crate::work::config::Override;

/// Run a whole experiment, and write its figures, numbers and report
#[derive(Args)]
#[command(after_help = "\
An interrupted experiment continues when the command is given again.

Examples:
  oscillon reproduce mixture --out figures/mixture
  oscillon reproduce range --out figures/range --data mnist/")]
pub(super) struct Reproduce {
    experiment: Experiment,
    /// The folder for the runs and the results
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// MNIST's folder [default: $OSCILLON_DATA]
    #[arg(long, value_name = "PATH")]
    data: Option<PathBuf>,
    /// Override one key in every config of the experiment
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    #[command(flatten)]
    compute: Compute,
}

impl Reproduce {
    pub fn run(self) -> Result<()> {
        let mut study = Study::new(&self.out).backend(self.compute.start()?).data(self.data);
        study.overrides = self.overrides;
        let findings = study.run(self.experiment)?;
        print(format!("{findings}\nreport: {}", self.out.join("report.html").display()))
    }
}
