use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::options::ending_in;
use super::output::{print, print_json};
use crate::model::Protocol;

/// Describe a model
#[derive(Args)]
#[command(after_help = "\
Examples:
  oscillon inspect runs/digits --json
  oscillon inspect runs/pools --plot wires.png")]
pub(super) struct Inspect {
    /// A run directory or a protocol file
    model: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw what the pools' wires have learned to this .png
    #[arg(long, visible_alias = "out", value_name = "FILE", value_parser = ending_in(&["png"]))]
    plot: Option<PathBuf>,
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        let protocol = Protocol::load(&self.model)?;
        self.plot.map(|path| protocol.draw_wires(path)).transpose()?;
        let description = protocol.describe().with_losses_of(&self.model);
        if self.json { print_json(&description) } else { print(description) }
    }
}
