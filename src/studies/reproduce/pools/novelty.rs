//! Does locality bring novelty?

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use super::{Answer, Basis, Measure, scores_table};
use crate::files::data::nearest;
use crate::ground::statistics::median;
use crate::studies::reproduce::report::Figure;
use crate::work::config::Config;
use crate::work::evaluation::ImageScores;
use crate::work::figures::{Axis, Series, lines, render};

/// 0 is all of them.
const IMAGES_SEEN: [usize; 3] = [100, 1000, 0];

#[derive(Serialize)]
struct Point {
    images: usize,
    /// The side of the largest patch.
    patch: usize,
    /// `nearest_train` is to the images that this run saw.
    #[serde(flatten)]
    scores: ImageScores,
}

/// Without the groups before `first`, which have the larger patches.
fn from_group(config: &Config, first: usize) -> Config {
    let mut config = config.clone();
    config.pools.groups.drain(..first);
    for group in &mut config.pools.groups {
        group.parent = group.parent.and_then(|parent| parent.checked_sub(first));
    }
    config
}

pub(super) fn answer(basis: &Basis) -> Result<Answer> {
    let (config, train) = (&basis.config, &basis.judge.train.values);
    let patch = |first: usize| config.pools.groups[first].size.unwrap_or(config.data.side);
    let firsts: Vec<usize> = (0..config.pools.groups.len())
        .rev()
        .filter(|&first| first == 0 || patch(first) > 1)
        .collect();
    let (mut runs, mut cases) = (Vec::new(), Vec::new());
    for limit in IMAGES_SEEN {
        for &first in &firsts {
            let is_whole = limit == 0 && first == 0;
            let name = if is_whole {
                "pools".to_owned()
            } else {
                format!("images-{limit}-from-group-{first}")
            };
            let limit = if limit == 0 { config.data.limit } else { limit };
            runs.push((name, from_group(config, first).with("data.limit", limit)?));
            cases.push((
                if limit == 0 { train.ncols() } else { limit.min(train.ncols()) },
                patch(first),
            ));
        }
    }
    let distance = |images: &nalgebra::DMatrix<f32>, seen: usize| {
        let gaps =
            nearest(&basis.judge.cleaned(images), &train.columns(0, seen).into_owned(), false);
        median(gaps.into_iter().map(|(_, gap)| f64::from(gap)))
    };
    let scored = basis.study.score_all(&basis.judge, &runs)?.into_iter().zip(cases);
    let points: Vec<Point> = scored
        .map(|(run, (images, patch))| {
            let scores =
                ImageScores { nearest_train: distance(&run.samples.values, images), ..run.scores };
            Point { images, patch, scores }
        })
        .collect();
    let by_size = || points.chunks(firsts.len());
    let held_out: Vec<f64> =
        by_size().map(|points| distance(&basis.judge.held_out.values, points[0].images)).collect();
    let figure = render([1500, 600], |area| {
        let line = |points: &[Point], across: fn(&Point) -> f64| {
            Series::new(
                format!("{} images", points[0].images),
                points.iter().map(|point| (across(point), point.scores.nearest_train)),
            )
        };
        let panels: [Measure<Point>; 2] = [
            ("side of the largest patch", |point| point.patch as f64),
            ("share recognised", |point| point.scores.recognised),
        ];
        for (panel, (name, across)) in area.split_evenly((1, 2)).iter().zip(panels) {
            let series: Vec<Series> = by_size().map(|points| line(points, across)).collect();
            lines(
                panel,
                "",
                [Axis::linear(name), Axis::linear("pixels from the nearest training image")],
                &series,
            )?;
        }
        Ok(())
    })?;
    let caption = format!(
        "Novelty as the patches grow. Held-out digits lie {held_out:?} pixels from the three training sets."
    );
    let rows = points.iter().map(|point| {
        (format!("{} images, patches up to {}", point.images, point.patch), &point.scores)
    });
    Ok(Answer {
        table: scores_table(&caption, rows),
        figures: vec![Figure::new("novelty", caption, figure)],
        numbers: json!({ "runs": points, "held_out_nearest_train": held_out }),
    })
}
