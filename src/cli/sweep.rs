use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::options::{Compute, from_one_to};
use super::output::{print, print_table};
use crate::physics::dynamics::Integrator;
use crate::physics::sampling::Start;
use crate::work::config::{Config, Override};

use crate::studies::sweep::{self, GridAxis, Scoring};

/// Train and score every combination of some settings, here or on Slurm
#[derive(Args)]
#[command(after_help = "\
Given again, the command skips finished runs and continues the others.

Examples:
  oscillon sweep mixture --out study --grid process.kT=0.01,0.1 --grid train.rule=cd1,exact --seeds 0,1
  oscillon sweep mnist12 --out study --grid network.range=2,4,6 --slurm --sbatch=--time=30")]
pub(super) struct Sweep {
    /// A TOML file, or a built-in config
    config: PathBuf,
    /// A key and its values
    #[arg(long, value_name = "KEY=A,B,C", num_args = 1.., required_unless_present_any = ["seeds", "duration"])]
    grid: Vec<GridAxis>,
    /// The values of train.seed [default: the config's]
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    seeds: Vec<u64>,
    /// The values of process.duration
    #[arg(long, value_name = "A,B,C")]
    duration: Option<String>,
    /// The folder for the runs, results.csv and results.png
    #[arg(long, value_name = "DIR", default_value = "sweep")]
    out: PathBuf,
    /// A data file, or a folder of IDX files or pictures
    #[arg(long, value_name = "PATH")]
    data: Option<PathBuf>,
    /// Override one key in every run
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    /// More columns for the table; heat and work are measured on 200 trajectories
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = sweep::REPORTS)]
    report: Vec<String>,
    /// How many samples each run is scored on [default: as for `eval`]
    #[arg(short = 'n', long, value_parser = from_one_to(1_000_000))]
    count: Option<usize>,
    /// Force evaluations per trajectory
    #[arg(long, value_name = "N", value_parser = from_one_to(10_000_000))]
    steps: Option<usize>,
    /// How to step through time
    #[arg(long, value_enum)]
    integrator: Option<Integrator>,
    /// Where trajectories begin
    #[arg(long, value_enum, default_value_t)]
    start: Start,
    /// Score the equilibrium chain instead of the reverse process
    #[arg(long)]
    equilibrium: bool,
    /// Draw from one class only
    #[arg(long)]
    class: Option<String>,
    /// Submit the runs as a Slurm job array, and wait for it
    #[arg(long)]
    slurm: bool,
    /// An option for sbatch, such as --sbatch=--partition=short
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true)]
    sbatch: Vec<String>,
    #[command(flatten)]
    compute: Compute,
}

impl Sweep {
    pub fn run(mut self, program: Option<PathBuf>) -> Result<()> {
        let base =
            Config::load_with(&self.config, &self.overrides)?.with_data(self.data.as_deref())?;
        let durations =
            self.duration.map(|values| format!("process.duration={values}").parse::<GridAxis>());
        self.grid.extend(durations.transpose().map_err(anyhow::Error::msg)?);
        self.grid.extend((!self.seeds.is_empty()).then(|| GridAxis::seeds(&self.seeds)));
        let Self { count, steps, integrator, start, equilibrium, class, report: reports, .. } =
            self;
        let scoring = Scoring { count, steps, integrator, start, equilibrium, class, reports };
        let sweep = sweep::Sweep::over(&self.out, &base, self.grid)?.scored_by(scoring)?;
        // A login node need not have the GPU that the jobs will.
        if self.slurm {
            let Compute { backend, threads } = self.compute;
            sweep.run_on_slurm(
                &program.map_or_else(std::env::current_exe, Ok)?,
                backend,
                threads,
                &self.sbatch,
            )?;
        } else {
            sweep.run(self.compute.start()?)?;
        }
        let without_error = |mut row: Vec<String>| row.drain(..row.len() - 1).collect();
        print_table(sweep.gather()?.into_iter().map(without_error))?;
        let (table, missing) = (self.out.join("results.csv"), sweep.unfinished().len());
        print(format!("\ntable: {}", table.display()))?;
        ensure!(
            missing == 0,
            "{missing} of {} runs did not finish; {} says why. The same command tries them again",
            sweep.len(),
            table.display()
        );
        Ok(())
    }
}

/// Do one run of a sweep; Slurm's jobs call this
#[derive(Args)]
#[command(hide = true)]
pub(super) struct SweepRun {
    plan: PathBuf,
    run: usize,
    #[command(flatten)]
    compute: Compute,
}

impl SweepRun {
    pub fn run(self) -> Result<()> {
        sweep::Sweep::read(&self.plan)?.work(self.run, self.compute.start()?)
    }
}
