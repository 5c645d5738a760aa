//! How many bits and how much mismatch can the static wires take?

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use super::{Answer, Basis, scores_table};
use crate::studies::reproduce::report::Figure;
use crate::studies::reproduce::side_by_side;
use crate::work::evaluation::ImageScores;
use crate::work::figures::{Axis, Series, lines, render};

const SIZES: usize = 4;
/// From mild to severe.
const FLAWS: [(&str, [f64; SIZES]); 2] =
    [("wire_bits", [8.0, 6.0, 4.0, 3.0]), ("wire_mismatch", [0.03, 0.1, 0.2, 0.4])];

#[derive(Serialize)]
struct Point {
    flaw: &'static str,
    size: f64,
    copied: ImageScores,
    in_place: ImageScores,
}

pub(super) fn answer(basis: &Basis) -> Result<Answer> {
    let nudge = if basis.config.pools.nudge > 0.0 { basis.config.pools.nudge } else { 0.1 };
    let clamped = basis.config.with("pools.nudge", nudge)?;
    let ideal = basis.score(&basis.study.train("two-clamps", &clamped)?, &clamped)?;
    let jobs: Vec<_> =
        FLAWS.iter().flat_map(|&(flaw, sizes)| sizes.map(|size| (flaw, size))).collect();
    let points = side_by_side(&jobs, |&(flaw, size)| {
        let config = clamped.with(&format!("device.{flaw}"), size)?;
        let learned = basis.study.train(&format!("{flaw}-{size}"), &config)?;
        Ok(Point {
            flaw,
            size,
            copied: basis.score(&basis.protocol, &config)?,
            in_place: basis.score(&learned, &config)?,
        })
    })?;
    let figure = render([1500, 540], |area| {
        for (panel, points) in area.split_evenly((1, FLAWS.len())).iter().zip(points.chunks(SIZES))
        {
            let line = |name: &str, distance: &dyn Fn(&Point) -> f64| {
                Series::new(
                    name,
                    points.iter().enumerate().map(|(place, point)| (place as f64, distance(point))),
                )
            };
            let series = [
                line("copied", &|point| point.copied.frechet),
                line("in place", &|point| point.in_place.frechet),
                line("ideal device", &|_| ideal.frechet),
            ];
            let sizes = Axis::named(
                points[0].flaw,
                points.iter().map(|point| point.size.to_string()).collect(),
            );
            lines(panel, "", [sizes, Axis::log("Fréchet distance")], &series)?;
        }
        Ok(())
    })?;
    let rows = points.iter().flat_map(|Point { flaw, size, copied, in_place }| {
        [(format!("{flaw} {size}, copied"), copied), (format!("{flaw} {size}, in place"), in_place)]
    });
    let caption = "Imperfect wires and links: the ideal protocol copied over, against one learned in place by two clamps.";
    Ok(Answer {
        figures: vec![Figure::new("tolerance", caption, figure)],
        table: scores_table(
            caption,
            [("ideal device, two clamps".to_owned(), &ideal)].into_iter().chain(rows),
        ),
        numbers: json!({ "two_clamps": ideal, "flaws": points }),
    })
}
