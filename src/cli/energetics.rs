use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::model::{Dynamics, Model};
use super::options::{Compute, ending_in, positive};
use super::output::{print, print_json, print_table};

use crate::files::circuit::{Circuit, Netlist};
use crate::ground::cells::{figure, row};
use crate::physics::energetics::BOLTZMANN;

const SCOPE: &str = "This is the network's share only: it leaves out the control electronics, the read-out and the reset.";

/// Measure the work and heat of one sample
#[derive(Args)]
#[command(after_help = "Example:\n  oscillon energetics runs/digits -n 200 --plot energy.png")]
pub(super) struct Energetics {
    /// A run directory or a protocol file
    model: PathBuf,
    /// How many trajectories
    #[arg(short = 'n', long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(2..=10_000_000))]
    count: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The bath's temperature, for joules
    #[arg(long, value_name = "KELVIN", default_value_t = 300.0, value_parser = positive)]
    temperature: f64,
    /// Plot work and heat over time to this .png
    #[arg(long, visible_alias = "out", value_name = "FILE", value_parser = ending_in(&["png"]))]
    plot: Option<PathBuf>,
    /// With `parts`, also let ngspice measure what they draw from their supplies
    #[arg(long, value_name = "NETLIST", value_parser = ["parts"])]
    ngspice: Option<String>,
    #[command(flatten)]
    dynamics: Dynamics,
    #[command(flatten)]
    compute: Compute,
}

impl Energetics {
    pub fn run(self) -> Result<()> {
        let (backend, model) =
            (self.compute.start()?, Model::load(&self.model, self.dynamics.duration)?);
        let sampler = self
            .dynamics
            .options(&model, backend, None)?
            .sampler(&model, &["device", "circuit"])?;
        let netlist = if self.ngspice.is_some() { Netlist::Parts } else { Netlist::Ideal };
        let circuit = Circuit::new(&model.circuit(&self.dynamics.overrides)?, netlist);
        let energetics = sampler.energetics(self.count as usize)?;
        self.plot.as_ref().map(|path| energetics.plot(path)).transpose()?;
        let bill = circuit.bill(&model.protocol, &energetics)?;
        let joules = BOLTZMANN * self.temperature;
        if self.json {
            let mut report = json!(energetics);
            report["temperature_K"] = json!(self.temperature);
            report["work_J"] = json!(energetics.work * joules);
            report["heat_J"] = json!(energetics.heat * joules);
            report["bill"] = json!(bill);
            report["note"] = json!(SCOPE);
            return print_json(&report);
        }
        let rows = [
            ("work done on the network", energetics.work, energetics.work_error),
            ("heat given to the bath", energetics.heat, energetics.heat_error),
            ("change in energy", energetics.change, energetics.change_error),
            ("first law: work − heat − change", energetics.residual, energetics.residual_error),
        ];
        let kinetic = ("kinetic energy at the end", energetics.kinetic, energetics.kinetic_error);
        let hops =
            ("of the heat, by the pools' hops", energetics.hop_heat, energetics.hop_heat_error);
        let others = [
            (energetics.kinetic > 0.0).then_some(kinetic),
            (energetics.hop_attempts > 0.0).then_some(hops),
        ];
        let rows =
            rows.into_iter().chain(others.into_iter().flatten()).map(|(name, value, error)| {
                row![name, figure(value), figure(error), format!("{:.3e}", value * joules)]
            });
        print_table(
            [row![
                "per trajectory",
                "kT",
                "standard error",
                format!("J at {} K", self.temperature)
            ]]
            .into_iter()
            .chain(rows),
        )?;
        print(format!(
            "\n{} trajectories, and {} more that escaped. {SCOPE}\n\n{bill}",
            energetics.trajectories, energetics.escaped
        ))
    }
}
