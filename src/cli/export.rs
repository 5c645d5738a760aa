use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::options::{ending_in, positive};
use super::output::print;
use crate::formats::{drive, extension};
use crate::network::Protocol;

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
    /// For .csv: rows per unit of laboratory time
    #[arg(long, default_value_t = 100.0, value_parser = positive)]
    rate: f64,
    /// For .csv: the mode whose offsets are added, from 0
    #[arg(long, value_name = "N")]
    mode: Option<usize>,
}

impl Export {
    pub fn run(self) -> Result<()> {
        let protocol = Protocol::load(&self.run)?;
        if extension(&self.out) == "csv" {
            let summary = drive::write(&self.out, &protocol, self.rate, self.mode)?;
            return print(format!(
                "wrote {}, and each knob's range and fastest slew to {}",
                self.out.display(),
                summary.display()
            ));
        }
        protocol.save(&self.out)?;
        print(format!("wrote {}", self.out.display()))
    }
}
