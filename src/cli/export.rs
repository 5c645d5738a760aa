use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::options::{ending_in, positive};
use super::output::print;
use crate::files::formats::extension;
use crate::ground::progress::notice;
use crate::model::Protocol;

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
}

impl Export {
    pub fn run(self) -> Result<()> {
        let protocol = Protocol::load(&self.run)?;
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
        protocol.save(&self.out)?;
        print(format!("wrote {}", self.out.display()))
    }
}
