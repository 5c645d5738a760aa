//! How good a model's samples are.

mod classifier;
mod images;
mod mixture;
mod report;
mod table;
#[cfg(test)]
mod tests;

use anyhow::Result;

use crate::files::data::{self, Mixture, Split};
use crate::ground::progress::notice;
use crate::ground::require;
use crate::model::Protocol;
use crate::physics::sampling::Samples;
use crate::work::config::{Config, Source};
pub(crate) use images::{ImageJudge, ImageReport, ImageScores};
pub(crate) use mixture::{MixtureReport, MixtureScores};
pub use report::Report;
use report::Scores;
pub(crate) use table::TableReport;

/// The data that samples are held against. Loading it once serves many models.
pub struct Judge(Reference);

enum Reference {
    Mixture(Mixture),
    Images(Box<ImageJudge>),
    Table(data::Examples),
}

impl Judge {
    /// Loads the held-out part of a config's data. For labelled images it also trains a classifier,
    /// or finds one in the cache.
    pub fn new(config: &Config) -> Result<Self> {
        if config.data.source == Source::Mixture {
            return Ok(Self(Reference::Mixture(Mixture::new(&config.data))));
        }
        if config.data.source == Source::File && config.data.holdout == 0 {
            notice(
                "note: no rows were held out (data.holdout), so this compares with all of the file",
            );
        }
        let held_out = data::load(&config.data, Split::HeldOut)?;
        Ok(Self(match held_out.layout.image_side.is_some() && held_out.labels.is_some() {
            true => Reference::Images(Box::new(ImageJudge::new(config, held_out)?)),
            false => Reference::Table(held_out),
        }))
    }

    /// How many samples a judgement takes unless the user says otherwise.
    pub fn usual_count(&self) -> usize {
        match &self.0 {
            Reference::Mixture(_) => 20_000,
            Reference::Images(_) => 1000,
            Reference::Table(examples) => (2_000_000 / examples.values.nrows()).clamp(200, 10_000),
        }
    }

    fn check(&self, samples: &Samples) -> Result<()> {
        let expected = match &self.0 {
            Reference::Mixture(mixture) => mixture.dimensions(),
            Reference::Images(judge) => judge.train.values.nrows(),
            Reference::Table(examples) => examples.values.nrows(),
        };
        let (width, count) = samples.values.shape();
        require!(
            Data,
            width == expected,
            "the model's samples have {width} values, but the data has {expected}"
        );
        require!(Data, count >= 10, "an evaluation needs at least 10 samples, not {count}");
        Ok(())
    }

    /// Every figure, with baselines.
    pub fn report(&self, protocol: &Protocol, samples: &Samples) -> Result<Report> {
        self.check(samples)?;
        let scores = match &self.0 {
            Reference::Mixture(mixture) => {
                Scores::Mixture(MixtureReport::new(mixture, protocol, samples))
            }
            Reference::Images(judge) => Scores::Images(judge.report(protocol, samples)?),
            Reference::Table(examples) => Scores::Table(TableReport::new(examples, samples)),
        };
        Ok(Report { tally: samples.tally, scores })
    }

    /// The few figures that a study tabulates. The first is a distance: lower is better.
    pub(crate) fn headline(&self, samples: &Samples) -> Result<Vec<(&'static str, f64)>> {
        self.check(samples)?;
        let mut figures = match &self.0 {
            Reference::Mixture(mixture) => {
                let scores = MixtureScores::new(mixture, samples);
                vec![("ks", scores.largest_ks()), ("first_mode_weight", scores.mode_weights[0])]
            }
            Reference::Images(judge) => {
                let scores = judge.score(samples);
                vec![
                    ("frechet", scores.frechet),
                    ("recognised", scores.recognised),
                    ("spread", scores.spread),
                ]
            }
            Reference::Table(examples) => {
                vec![("ks", TableReport::new(examples, samples).largest_ks())]
            }
        };
        figures.push(("escaped", samples.tally.escaped_share()));
        Ok(figures)
    }
}
