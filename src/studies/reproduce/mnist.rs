//! MNIST's 0 and 1 at 28 × 28, with the paper's settings and with ours.

use anyhow::Result;
use nalgebra::DMatrix;
use serde_json::json;

use super::report::{Claim, Figure, Findings};
use super::{IMAGES, Study};
use crate::files::data::nearest;
use crate::physics::sampling::Samples;
use crate::work::evaluation::ImageJudge;
use crate::work::figures::{Mosaic, mosaic, render};

pub(super) fn run(study: &Study) -> Result<Findings> {
    let configs = [study.config("mnist28-paper")?, study.config("mnist28")?];
    let (judge, side) = (study.image_judge(&configs[0])?, configs[0].data.side);
    let (paper, tuned) =
        (study.train("mnist28-paper", &configs[0])?, study.train("mnist28", &configs[1])?);
    let (first, second) =
        (study.sampler(&paper).draw(IMAGES)?, study.sampler(&tuned).draw(IMAGES)?);
    let reports = [judge.report(&paper, &first)?, judge.report(&tuned, &second)?];
    let (model, baselines) = (&reports[0].model, &reports[0].baselines);
    let (real, gaussian) = (&baselines["real_data"], &baselines["one_gaussian"]);
    let claims = vec![
        Claim {
            paper: "The network generates the digits 0 and 1",
            measured: format!(
                "With the paper's settings {:.2} of the samples are recognised; of real digits {:.2}, and of one Gaussian's {:.2}",
                model.recognised, real.recognised, gaussian.recognised
            ),
            criterion: "More than half, and more than one Gaussian's",
            agrees: model.recognised > gaussian.recognised.max(0.5),
        },
        Claim {
            paper: "Its samples look like the training images",
            measured: format!(
                "The Fréchet distance is {:.1} with the paper's settings and {:.1} with ours; for real digits {:.1}, and for one Gaussian {:.1}",
                model.frechet, reports[1].model.frechet, real.frechet, gaussian.frechet
            ),
            criterion: "With the paper's settings, nearer to real digits' figure than to one Gaussian's",
            agrees: 2.0 * model.frechet < real.frechet + gaussian.frechet,
        },
        Claim {
            paper: "Its samples are new",
            measured: format!(
                "The nearest training image is {} pixels away (median); from a held-out digit it is {}",
                model.nearest_train, real.nearest_train
            ),
            criterion: "At least half as far as for held-out digits",
            agrees: 2.0 * model.nearest_train >= real.nearest_train,
        },
    ];

    let sheets = [
        ("Training images", &judge.train.values),
        ("Samples, the paper's settings", &first.values),
        ("Samples, mnist28.toml", &second.values),
    ];
    let sheets = render([2160, 760], |area| {
        area.split_evenly((1, 3)).iter().zip(sheets).try_for_each(|(panel, (title, images))| {
            mosaic(panel, title, Mosaic::first(images, side, [8, 8]))
        })
    })?;
    let film = study.sampler(&tuned).film(1, 11)?;
    let film: Vec<_> = film.into_iter().map(|(time, frame)| (time, frame.values)).collect();
    let strip = render([1560, 175], |area| {
        for (panel, (time, frame)) in
            area.margin(10, 0, 0, 0).split_evenly((1, film.len())).iter().zip(&film)
        {
            // Early frames are faint, so each is stretched to its own range.
            let (low, high) = (frame.min(), frame.max());
            mosaic(
                panel,
                &format!("t = {time:.2}"),
                Mosaic::first(&frame.map(|x| (x - low) / (high - low)), side, [1, 1]),
            )?;
        }
        Ok(())
    })?;
    Ok(Findings {
        title: "MNIST's 0 and 1".to_owned(),
        summary: format!(
            "{} oscillators with {} couplings, one pairwise energy. Scores are of {IMAGES} unselected samples, and model-labelled.",
            paper.topology().oscillators(),
            paper.topology().edges().len()
        ),
        claims,
        figures: vec![
            Figure::new(
                "digits",
                "The first training images beside the first samples. MNIST is by LeCun, Cortes and Burges (CC BY-SA 3.0).",
                sheets,
            ),
            Figure::new(
                "nearest",
                "Samples from mnist28.toml, each above its nearest training image.",
                neighbours(&judge, &second, side)?,
            ),
            Figure::new(
                "trajectory",
                "One trajectory of mnist28.toml, from noise to image. Each frame has its own grey scale.",
                strip,
            ),
        ],
        tables: vec![
            ("The paper's settings.".to_owned(), reports[0].table()),
            ("mnist28.toml.".to_owned(), reports[1].table()),
        ],
        numbers: json!({ "mnist28-paper": reports[0], "mnist28": reports[1] }),
    })
}

pub(super) fn neighbours(judge: &ImageJudge, samples: &Samples, side: usize) -> Result<Vec<u8>> {
    const SHOWN: usize = 16;
    let shown = samples.values.columns(0, SHOWN).into_owned();
    let closest: Vec<usize> = nearest(&judge.cleaned(&shown), &judge.train.values, false)
        .into_iter()
        .map(|(index, _)| index)
        .collect();
    rows_of_images(
        &[
            ("Samples", &shown),
            ("Their nearest training images", &judge.train.values.select_columns(&closest)),
        ],
        side,
    )
}

/// One titled row of images under the other.
pub(super) fn rows_of_images(rows: &[(&str, &DMatrix<f32>)], side: usize) -> Result<Vec<u8>> {
    render([1420, 150 * rows.len() as u32], |area| {
        let mut panels = area.split_evenly((rows.len(), 1)).into_iter().zip(rows);
        panels.try_for_each(|(panel, (title, images))| {
            mosaic(&panel, title, Mosaic::first(images, side, [1, 16]))
        })
    })
}
