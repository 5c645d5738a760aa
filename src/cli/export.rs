use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::model::Model;
use super::options::{ending_in, positive};
use super::output::print;
use crate::files::formats::extension;
use crate::ground::progress::notice;
use crate::work::config::Override;

/// Write a protocol file, or the drive signals for a device
#[derive(Args)]
#[command(after_help = "\
Examples:
  oscillon export runs/digits --out digits.safetensors
  oscillon export runs/mixture --out drive.csv --rate 200")]
pub(super) struct Export {
    /// A run directory or a protocol file
    run: PathBuf,
    /// A .safetensors protocol file, or a .csv of the physical coefficients over laboratory time
    #[arg(long, value_name = "FILE", value_parser = ending_in(&["safetensors", "csv"]))]
    out: PathBuf,
    /// For .csv: rows per unit of laboratory time [default: 100]
    #[arg(long, value_parser = positive)]
    rate: Option<f64>,
    /// For .csv: the mode whose offsets are added, from 0
    #[arg(long, value_name = "N")]
    mode: Option<usize>,
    /// The laboratory time of a run [default: the model's own]
    #[arg(long, value_name = "TIME", value_parser = positive)]
    duration: Option<f64>,
    /// For .csv: override a key of the device that the drives are for, such as device.lag=0.1
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
}

impl Export {
    pub fn run(self) -> Result<()> {
        let model = Model::load(&self.run, self.duration)?;
        for Override { key, .. } in &self.overrides {
            ensure!(
                key.starts_with("device.") && extension(&self.out) != "safetensors",
                "--set {key}: export takes only keys of [device], and not for a protocol file"
            );
        }
        let protocol = match self.overrides.is_empty() {
            true => model.protocol,
            false => model.protocol.for_device(&model.host(None, &self.overrides)?),
        };
        if extension(&self.out) == "csv" {
            let beside = protocol.export_drive(&self.out, self.rate.unwrap_or(100.0), self.mode)?;
            let (drive, summary) = (self.out.display(), beside[0].display());
            print(format!("wrote {drive}, and each knob's range and fastest slew to {summary}"))?;
            return beside[1..].iter().try_for_each(|path| {
                print(format!("wrote the static wires to {}", path.display()))
            });
        }
        if self.rate.is_some() || self.mode.is_some() {
            notice(
                "warning: --rate and --mode have no effect, because a protocol file holds every slice and mode",
            );
        }
        if let Err(broken) = protocol.check_limits() {
            notice(format!("warning: {broken}"));
        }
        protocol.save(&self.out)?;
        print(format!("wrote {}", self.out.display()))
    }
}
