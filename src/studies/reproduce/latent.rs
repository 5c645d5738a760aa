//! A fully coupled latent code against pruned pixels, at about equal numbers of couplings.

use anyhow::Result;

use super::couplings::{by_name, quality_figure, quality_table};
use super::mnist::rows_of_images;
use super::report::{Figure, Findings};
use super::{IMAGES, Study};

/// Couplings per pixel. One gives 28 × 28 pixels as many couplings as a code of 28 has.
const BUDGETS: [usize; 3] = [1, 2, 5];

pub(super) fn run(study: &Study) -> Result<Findings> {
    let latent = study.config("mnist28-latent")?;
    let pixels = study.config("mnist28-sparse")?.with("network.modes", latent.network.modes)?;
    let (side, mut runs) = (latent.data.side, Vec::new());
    for budget in BUDGETS {
        let size = ((side * side * budget) as f64).sqrt().round();
        runs.push((format!("latent-{size}"), latent.with("network.latent", size)?));
    }
    for budget in BUDGETS {
        runs.push((format!("pixels-{budget}"), pixels.with("network.budget", budget)?));
    }
    let scored = study.score_all(&study.image_judge(&latent)?, &runs)?;
    let (codes, images) = scored.split_at(BUDGETS.len());
    let titles: Vec<String> = runs
        .iter()
        .zip(&scored)
        .map(|((name, _), run)| format!("{name}: {} couplings", run.couplings))
        .collect();
    let sheets: Vec<_> = titles
        .iter()
        .zip(&scored)
        .map(|(title, run)| (title.as_str(), &run.samples.values))
        .collect();
    Ok(Findings {
        title: "Latent space against pixel space".to_owned(),
        summary: format!(
            "An extension of the paper. Both have {} modes. The read-out of a code is digital, and its \
             multiplications are not counted as couplings. Scores are of {IMAGES} unselected samples, and model-labelled.",
            latent.network.modes
        ),
        figures: vec![
            Figure::new(
                "quality",
                "Each code has about as many couplings as one of the pixel networks.",
                quality_figure(&[("", vec![("latent code", codes), ("pruned pixels", images)])])?,
            ),
            Figure::new(
                "samples",
                "The first samples of each network.",
                rows_of_images(&sheets, side)?,
            ),
        ],
        tables: vec![quality_table(&runs, &scored)],
        numbers: by_name(&runs, &scored),
        ..Findings::default()
    })
}
