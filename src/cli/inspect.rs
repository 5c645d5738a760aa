use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use super::output::{print, print_json, print_table};
use crate::kernels::transfer::download;
use crate::network::{Kind, Protocol};
use crate::sampling::default_steps;
use crate::table_row::{figure, row};
use crate::training::RunDir;

/// Describe a model
#[derive(Args)]
#[command(after_help = "Example:\n  oscillon inspect runs/digits --json")]
pub(super) struct Inspect {
    /// A run directory or a protocol file
    model: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Description {
    oscillators: usize,
    couplings: usize,
    most_couplings_per_oscillator: usize,
    modes: usize,
    classes: Vec<String>,
    slices: usize,
    parameters: usize,
    #[serde(rename = "kT")]
    kt: f64,
    tau: f64,
    values_per_sample: usize,
    image_side: Option<usize>,
    columns: Vec<String>,
    default_steps: usize,
    times: Vec<f64>,
    /// In the order of `times`; empty for a protocol file.
    losses: Vec<f64>,
    coefficients: BTreeMap<Kind, Extent>,
}

#[derive(Serialize)]
struct Extent {
    min: f32,
    max: f32,
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        let about = self.describe(&Protocol::load(&self.model)?);
        if self.json {
            return print_json(&about);
        }
        let sample = match about.image_side {
            Some(side) => format!("an image of {side} × {side}"),
            None => format!("{} values {}", about.values_per_sample, about.columns.join(", ")),
        };
        let classes = if about.classes.is_empty() {
            String::new()
        } else {
            format!(", in classes {}", about.classes.join(", "))
        };
        print_table([
            row!["oscillators", about.oscillators],
            row![
                "couplings",
                format!(
                    "{}, at most {} per oscillator",
                    about.couplings, about.most_couplings_per_oscillator
                )
            ],
            row!["modes", format!("{}{classes}", about.modes)],
            row!["slices", about.slices],
            row!["parameters", about.parameters],
            row!["kT", about.kt],
            row!["tau", about.tau],
            row!["sample", sample],
            row!["default steps", about.default_steps],
        ])?;
        print("")?;
        let extents = about.coefficients.iter().map(|(kind, extent)| {
            row![kind.name(), figure(extent.min.into()), figure(extent.max.into())]
        });
        print_table([row!["coefficient", "min", "max"]].into_iter().chain(extents))
    }

    fn describe(&self, protocol: &Protocol) -> Description {
        let (topology, setting) = (protocol.topology(), protocol.setting());
        let mut coefficients = BTreeMap::new();
        for (kind, values) in protocol.slices().iter().flat_map(|slice| slice.coefficients()) {
            let extent =
                coefficients.entry(kind).or_insert(Extent { min: f32::MAX, max: f32::MIN });
            for &value in download(values).iter() {
                *extent = Extent { min: extent.min.min(value), max: extent.max.max(value) };
            }
        }
        let mut losses = RunDir::losses_in(&self.model);
        losses.sort_by_key(|row| row.slice);
        let mut classes: Vec<String> = setting
            .modes
            .classes
            .iter()
            .flatten()
            .map(|&class| setting.meaning.class_name(class))
            .collect();
        classes.dedup();
        Description {
            oscillators: topology.oscillators(),
            couplings: topology.edges().len(),
            most_couplings_per_oscillator: topology.degrees().into_iter().max().unwrap_or(0),
            modes: topology.modes(),
            classes,
            slices: protocol.slices().len(),
            parameters: topology.coefficients() * protocol.slices().len(),
            kt: protocol.kt(),
            tau: protocol.tau(),
            values_per_sample: setting.readout.width(),
            image_side: setting.meaning.image_side,
            columns: setting.meaning.columns.clone(),
            default_steps: default_steps(protocol),
            times: protocol.times().to_vec(),
            losses: losses.into_iter().map(|row| row.loss).collect(),
            coefficients,
        }
    }
}
