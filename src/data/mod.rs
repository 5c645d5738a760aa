//! Data: where it comes from, how it is put in the oscillators' units, and the forward process.

mod clusters;
mod download;
mod file;
mod forward;
mod idx;
mod images;
mod mixture;
mod scaling;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail, ensure};
use nalgebra::DMatrix;
use rand::{Rng, RngExt};

use crate::config::{Config, DataConfig, Source};
use crate::network::{Modes, Readout};
use crate::random::{Key, Purpose, fingerprint};
pub(crate) use clusters::{Clusters, nearest};
pub(crate) use download::cache_folder;
pub(crate) use file::{read_edges, read_rows};
pub(crate) use forward::{Batch, Forward, Moment};
pub(crate) use mixture::{Component, Mixture};
pub(crate) use scaling::covariance;

/// Examples in the data's own units.
#[derive(Clone, Debug, Default)]
pub(crate) struct Examples {
    /// One example per column.
    pub values: DMatrix<f32>,
    pub labels: Option<Vec<u32>>,
    pub meaning: Meaning,
}

/// What the values of a sample stand for.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Meaning {
    /// Set for square images, with ink 1 and paper 0.
    pub image_side: Option<usize>,
    /// Empty if the columns have no names.
    pub columns: Vec<String>,
    /// The name of each class; empty if classes are known by their numbers.
    pub classes: Vec<String>,
}

impl Meaning {
    pub fn column_name(&self, index: usize) -> String {
        self.columns.get(index).cloned().unwrap_or_else(|| format!("x{index}"))
    }

    pub fn class_name(&self, class: u32) -> String {
        self.classes.get(class as usize).cloned().unwrap_or_else(|| class.to_string())
    }
}

impl Examples {
    pub fn len(&self) -> usize {
        self.values.ncols()
    }

    pub fn select(&self, keep: impl Fn(usize) -> bool) -> Self {
        let kept: Vec<usize> = (0..self.len()).filter(|&index| keep(index)).collect();
        Self {
            values: self.values.select_columns(&kept),
            labels: self
                .labels
                .as_ref()
                .map(|labels| kept.iter().map(|&index| labels[index]).collect()),
            meaning: self.meaning.clone(),
        }
    }
}

/// A part of a data set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Split {
    Train,
    /// The last `data.holdout` examples or, without those, an IDX folder's test set.
    HeldOut,
}

/// Loads one split. IDX data is limited to `data.digits`, unless that is empty.
pub(crate) fn load(data: &DataConfig, split: Split) -> Result<Examples> {
    match data.source {
        Source::Mixture => {
            const COUNT: usize = 50_000;
            let key = Key::new(split as u64).of(Purpose::Examples);
            Ok(Examples { values: Mixture::new(data).draw_many(key, COUNT), ..Examples::default() })
        }
        Source::Mnist | Source::FashionMnist => idx::load(data, split),
        Source::File if idx::is_folder(&data.path) => idx::load(data, split),
        Source::File => {
            let all = file::load(data)?;
            let span = span_of(split, all.len(), data.holdout)?;
            Ok(if span.len() == all.len() {
                all
            } else {
                all.select(|index| span.contains(&index))
            })
        }
    }
}

fn span_of(split: Split, count: usize, holdout: usize) -> Result<std::ops::Range<usize>> {
    ensure!(holdout < count, "data.holdout is {holdout}, but there are only {count} examples");
    Ok(match split {
        Split::HeldOut if holdout > 0 => count - holdout..count,
        _ => 0..count - holdout,
    })
}

/// What training draws from, in the oscillators' units.
pub(crate) struct TrainingSet {
    pub population: Population,
    pub readout: Readout,
    pub modes: Modes,
    pub meaning: Meaning,
    /// The size of the positions. For examples it is the tenth root of the mean of x¹⁰, because
    /// the outliers set how far the coefficient of x⁵ may move.
    pub amplitude: f64,
}

pub(crate) enum Population {
    Mixture(Mixture),
    /// One example per column, and the mode of each.
    Points(DMatrix<f32>, Vec<u32>),
}

impl TrainingSet {
    /// `None` stands for the config's mixture.
    pub fn new(config: &Config, examples: Option<Examples>) -> Result<Self> {
        let Some(examples) = examples else {
            let mixture = Mixture::new(&config.data);
            return Ok(Self {
                readout: Readout::uniform(mixture.dimensions(), 0.0, 1.0),
                modes: Modes::single(),
                meaning: Meaning::default(),
                amplitude: mixture.amplitude(),
                population: Population::Mixture(mixture),
            });
        };
        let (count, wanted) = (examples.len(), config.network.modes);
        ensure!(count >= 2, "training needs at least two examples, and the data has {count}");
        if wanted > count {
            bail!("network.modes is {wanted}, but there are only {count} examples");
        }
        let Examples { values, labels, meaning } = examples;
        let (x, readout, metric) =
            scaling::to_positions(config, values, meaning.image_side.is_some())?;
        let key = Key::new(config.train.seed).of(Purpose::Clusters);
        let clusters = match &metric {
            Some(metric) => Clusters::find(&(metric * &x), labels.as_deref(), wanted, key)?,
            None => Clusters::find(&x, labels.as_deref(), wanted, key)?,
        };

        let powers: f64 = x.iter().map(|&x| f64::from(x).powi(10)).sum();

        Ok(Self {
            amplitude: (powers / x.len() as f64).powf(0.1),
            modes: clusters.describe(&x),
            population: Population::Points(x, clusters.members),
            readout,
            meaning,
        })
    }

    /// The examples that a config names, or `None` for a mixture that can be drawn afresh.
    pub fn examples(config: &Config) -> Result<Option<Examples>> {
        let network = &config.network;
        let fresh =
            config.data.source == Source::Mixture && network.modes == 1 && network.latent == 0;
        (!fresh).then(|| load(&config.data, Split::Train)).transpose()
    }

    pub fn oscillators(&self) -> usize {
        match &self.population {
            Population::Mixture(mixture) => mixture.dimensions(),
            Population::Points(x, _) => x.nrows(),
        }
    }

    /// One clean example and its mode.
    pub fn draw(&self, rng: &mut impl Rng) -> (Vec<f32>, u32) {
        match &self.population {
            Population::Mixture(mixture) => (mixture.draw(rng), 0),
            Population::Points(x, modes) => {
                let index = rng.random_range(0..modes.len());
                (x.column(index).as_slice().to_vec(), modes[index])
            }
        }
    }
}

impl Examples {
    pub fn fingerprint(&self) -> String {
        let labels = self.labels.iter().flatten().map(|&label| label as f32);
        fingerprint(self.values.iter().copied().chain(labels))
    }
}
