//! What each part of the pools brings, and what they need of a device.

mod novelty;
mod parts;
mod speed;
mod wires;

use anyhow::Result;
use serde_json::{Value, json};

use super::report::{Figure, Findings};
use super::{IMAGES, Study, ten_digits};
use crate::ground::cells::{figure, row};
use crate::model::Protocol;
use crate::physics::sampling::Samples;
use crate::work::config::Config;
use crate::work::evaluation::{ImageJudge, ImageScores};

/// What the four questions share.
struct Basis<'a> {
    study: &'a Study,
    config: Config,
    judge: ImageJudge,
    /// The whole model, trained on the ideal device.
    protocol: Protocol,
    samples: Samples,
}

/// The name of an axis, and how to place a result on it.
type Measure<T> = (&'static str, fn(&T) -> f64);

/// One question's share of the findings.
struct Answer {
    figures: Vec<Figure>,
    table: (String, Vec<Vec<String>>),
    numbers: Value,
}

pub(super) fn run(study: &Study) -> Result<Findings> {
    let config = ten_digits(study, "mnist12-pools")?;
    let (judge, protocol) = (study.image_judge(&config)?, study.train("pools", &config)?);
    let samples = study.sampler(&protocol).draw(IMAGES)?;
    let mut findings = Findings {
        title: "Hidden pools".to_owned(),
        summary: format!(
            "An extension of the paper. mnist12-pools.toml on the digits {:?} at {1} × {1}, with no mode drawn and the \
             bath at its true temperature. Scores are of {IMAGES} unselected samples from one seed, and model-labelled.",
            config.data.digits, config.data.side
        ),
        figures: vec![Figure::new(
            "wires",
            "What the static wires have learned.",
            protocol.wires_figure()?,
        )],
        numbers: json!({}),
        ..Findings::default()
    };
    let basis = Basis { study, config, judge, protocol, samples };
    for (key, answer) in [
        ("parts", parts::answer(&basis)?),
        ("speed", speed::answer(&basis)?),
        ("wires", wires::answer(&basis)?),
        ("novelty", novelty::answer(&basis)?),
    ] {
        findings.figures.extend(answer.figures);
        findings.tables.push(answer.table);
        findings.numbers[key] = answer.numbers;
    }
    Ok(findings)
}

impl Basis<'_> {
    /// The scores of a protocol on the device of a config.
    fn score(&self, protocol: &Protocol, device: &Config) -> Result<ImageScores> {
        let sampler = self.study.sampler(protocol).device(device);
        Ok(self.judge.score(&sampler.draw(IMAGES)?))
    }
}

fn scores_table<'a>(
    caption: &str,
    rows: impl Iterator<Item = (String, &'a ImageScores)>,
) -> (String, Vec<Vec<String>>) {
    let header = row!["", "recognised", "frechet", "edge", "nearest_train"];
    let of_run = |(name, scores): (String, &ImageScores)| {
        row![
            name,
            figure(scores.recognised),
            figure(scores.frechet),
            figure(scores.edge),
            scores.nearest_train
        ]
    };
    (caption.to_owned(), [header].into_iter().chain(rows.map(of_run)).collect())
}
