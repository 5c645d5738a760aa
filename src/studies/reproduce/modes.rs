//! Modes against the baselines that need no physics, and inpainting.

use anyhow::Result;

use serde_json::json;

use super::mnist::{neighbours, rows_of_images};
use super::report::{Figure, Findings};
use super::{IMAGES, Study};
use crate::work::figures::{Mosaic, mosaic, render};

pub(super) fn run(study: &Study) -> Result<Findings> {
    let config = study.config("mnist28-modes")?;
    let (judge, side) = (study.image_judge(&config)?, config.data.side);
    let protocol = study.train("mnist28-modes", &config)?;
    let samples = study.sampler(&protocol).draw(IMAGES)?;
    let report = judge.report(&protocol, &samples)?;

    let cases = judge.held_out.values.columns(0, judge.held_out.len().min(16)).into_owned();
    let known = |pixel: usize| pixel < side * (side / 2);
    let halves = cases.map_with_location(|pixel, _, ink| if known(pixel) { ink } else { f32::NAN });
    let given: Vec<Vec<f32>> = halves.column_iter().map(|case| case.as_slice().to_vec()).collect();
    let completed = |seed: u64| {
        anyhow::Ok(study.sampler(&protocol).seed(seed).given(&given)?.draw(given.len())?.values)
    };
    let rows = [
        ("Given", &halves),
        ("Completed", &completed(0)?),
        ("Completed again", &completed(1)?),
        ("The held-out digits", &cases),
    ];
    let sheet = render([1420, 570], |area| {
        mosaic(area, "Samples, with modes", Mosaic::first(&samples.values, side, [6, 16]))
    })?;
    Ok(Findings {
        title: "Modes".to_owned(),
        summary: format!(
            "An extension of the paper. One of {} clusters is drawn digitally before each run, and sets offsets to \
             the local coefficients. \"Cluster means\" is what that draw gives with no physics at all.",
            protocol.topology().modes()
        ),
        figures: vec![
            Figure::new("samples", "The first samples, unselected.", sheet),
            Figure::new(
                "nearest",
                "Each sample above its nearest training image.",
                neighbours(&judge, &samples, side)?,
            ),
            Figure::new(
                "inpainting",
                "The upper half is held while the lower half runs free.",
                rows_of_images(&rows, side)?,
            ),
        ],
        tables: vec![(
            format!("{IMAGES} samples of each. Shares are model-labelled."),
            report.table(),
        )],
        numbers: json!({ "mnist28-modes": report }),
        ..Findings::default()
    })
}
