//! How fast must the hidden units be?

use anyhow::Result;
use serde_json::json;

use super::{Answer, Basis, Measure, scores_table};
use crate::studies::reproduce::report::Figure;
use crate::studies::reproduce::side_by_side;
use crate::work::evaluation::ImageScores;
use crate::work::figures::{Axis, Series, lines, render};

/// In units of the bare oscillators' relaxation time.
const LAGS: [f64; 6] = [0.0, 0.01, 0.03, 0.1, 0.3, 1.0];

pub(super) fn answer(basis: &Basis) -> Result<Answer> {
    let scores = side_by_side(&LAGS, |lag| {
        basis.score(&basis.protocol, &basis.config.with("device.hidden_lag", lag)?)
    })?;
    let figure = render([1500, 540], |area| {
        let measures: [Measure<ImageScores>; 2] = [
            ("share recognised", |scores| scores.recognised),
            ("Fréchet distance", |scores| scores.frechet),
        ];
        for (panel, (name, measure)) in area.split_evenly((1, 2)).iter().zip(measures) {
            let line = Series::new(
                "",
                scores.iter().enumerate().map(|(place, scores)| (place as f64, measure(scores))),
            );
            let lags = Axis::named(
                "the hidden units' time constant",
                LAGS.map(|lag| lag.to_string()).into(),
            );
            lines(panel, "", [lags, Axis::linear(name)], &[line])?;
        }
        Ok(())
    })?;
    let caption = "Hidden units with a time constant, in units of the bare oscillators' own. The protocol learned with instant ones.";
    Ok(Answer {
        figures: vec![Figure::new("speed", caption, figure)],
        table: scores_table(
            caption,
            LAGS.iter().map(|lag| format!("hidden_lag {lag}")).zip(&scores),
        ),
        numbers: json!({ "hidden_lag": LAGS, "scores": scores }),
    })
}
