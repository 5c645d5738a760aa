//! How good a model's samples are.

mod classifier;
mod images;
mod mixture;
pub(crate) mod statistics;
mod table;
#[cfg(test)]
mod tests;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::config::{Config, Source};
use crate::data::{self, Mixture, Split};
use crate::network::Protocol;
use crate::sampling::Samples;
pub(crate) use images::{ImageJudge, ImageReport, ImageScores};
pub(crate) use mixture::{MixtureReport, MixtureScores};
pub(crate) use table::TableReport;

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Report {
    Mixture(MixtureReport),
    Images(ImageReport),
    Table(TableReport),
}

/// The data that samples are held against. Loading it once serves many models.
pub(crate) enum Judge {
    Mixture(Mixture),
    Images(Box<ImageJudge>),
    Table(data::Examples),
}

impl Judge {
    pub fn new(config: &Config) -> Result<Self> {
        if config.data.source == Source::Mixture {
            return Ok(Self::Mixture(Mixture::new(&config.data)));
        }
        let held_out = data::load(&config.data, Split::HeldOut)?;
        Ok(match held_out.meaning.image_side.is_some() && held_out.labels.is_some() {
            true => Self::Images(Box::new(ImageJudge::new(config, held_out)?)),
            false => Self::Table(held_out),
        })
    }

    /// How many samples a judgement takes unless the user says otherwise.
    pub fn usual_count(&self) -> usize {
        match self {
            Self::Mixture(_) => 20_000,
            Self::Images(_) => 1000,
            Self::Table(examples) => (2_000_000 / examples.values.nrows()).clamp(200, 10_000),
        }
    }

    fn check(&self, samples: &Samples) -> Result<()> {
        let expected = match self {
            Self::Mixture(mixture) => mixture.dimensions(),
            Self::Images(judge) => judge.train.values.nrows(),
            Self::Table(examples) => examples.values.nrows(),
        };
        let (width, count) = samples.values.shape();
        ensure!(
            width == expected,
            "the model's samples have {width} values, but the data has {expected}"
        );
        ensure!(count >= 10, "an evaluation needs at least 10 samples, not {count}");
        Ok(())
    }

    /// Every figure, with baselines.
    pub fn report(&self, protocol: &Protocol, samples: &Samples) -> Result<Report> {
        self.check(samples)?;
        Ok(match self {
            Self::Mixture(mixture) => {
                Report::Mixture(MixtureReport::new(mixture, protocol, samples))
            }
            Self::Images(judge) => Report::Images(judge.report(protocol, samples)?),
            Self::Table(examples) => Report::Table(TableReport::new(examples, samples)),
        })
    }

    /// The few figures that a study tabulates. The first is a distance: lower is better.
    pub fn headline(&self, samples: &Samples) -> Result<Vec<(&'static str, f64)>> {
        self.check(samples)?;
        let mut figures = match self {
            Self::Mixture(mixture) => {
                let scores = MixtureScores::new(mixture, samples);
                vec![("ks", scores.largest_ks()), ("first_mode_weight", scores.mode_weights[0])]
            }
            Self::Images(judge) => {
                let scores = judge.score(samples);
                vec![
                    ("frechet", scores.frechet),
                    ("recognised", scores.recognised),
                    ("spread", scores.spread),
                ]
            }
            Self::Table(examples) => vec![("ks", TableReport::new(examples, samples).largest_ks())],
        };
        figures.push(("escaped", samples.tally.escaped_share()));
        Ok(figures)
    }
}
