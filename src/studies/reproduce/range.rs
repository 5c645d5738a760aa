//! Quality against the range of the couplings, at 12 × 12.

use anyhow::Result;
use serde_json::json;

use super::couplings::{quality_figure, quality_table};
use super::report::{Claim, Figure, Findings};
use super::{IMAGES, Study};
use crate::work::figures::{Mosaic, mosaic, render};

pub(super) fn run(study: &Study) -> Result<Findings> {
    let config = study.config("mnist12")?;
    let runs =
        (1..=6).map(|range| Ok((format!("range-{range}"), config.with("network.range", range)?)));
    let runs = runs.collect::<Result<Vec<_>>>()?;
    let scored = study.score_all(&study.image_judge(&config)?, &runs)?;
    let recognised = |range: usize| scored[range - 1].scores.recognised;
    let (above, below) =
        ((recognised(6) - recognised(3)) / 3.0, (recognised(3) - recognised(1)) / 2.0);
    let claims = vec![
        Claim {
            paper: "Quality falls as the range shrinks",
            measured: format!(
                "Recognised: {:.2} at range 6, {:.2} at 3 and {:.2} at 1",
                recognised(6),
                recognised(3),
                recognised(1)
            ),
            criterion: "Falling in that order",
            agrees: recognised(6) > recognised(3) && recognised(3) > recognised(1),
        },
        Claim {
            paper: "It falls slowly at first, and sharply below range 3",
            measured: format!(
                "Each step of range costs {above:.3} of recognition from 6 to 3, and {below:.3} from 3 to 1"
            ),
            criterion: "At least twice as fast below 3",
            agrees: below >= 2.0 * above.max(0.0),
        },
    ];
    let sheets = render([1860, 1120], |area| {
        for (panel, (index, run)) in
            area.split_evenly((2, 3)).iter().zip(scored.iter().enumerate().rev())
        {
            let title = format!("Range {}: {} couplings", index + 1, run.couplings);
            mosaic(panel, &title, Mosaic::first(&run.samples.values, config.data.side, [8, 9]))?;
        }
        Ok(())
    })?;
    Ok(Findings {
        title: "The range of the couplings".to_owned(),
        summary: format!(
            "mnist12.toml at ranges 6 to 1. Scores are of {IMAGES} unselected samples, and model-labelled."
        ),
        claims,
        figures: vec![
            Figure::new("samples", "The first samples at each range.", sheets),
            Figure::new(
                "quality",
                "The points are ranges 1 to 6, from left to right.",
                quality_figure(&[("", vec![("", &scored)])])?,
            ),
        ],
        tables: vec![quality_table(&runs, &scored)],
        numbers: json!({ "ranges": (1..=6).collect::<Vec<_>>(), "runs": scored }),
    })
}
