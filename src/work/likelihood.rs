//! Log-probabilities of data in its own units.

use std::path::Path;

use anyhow::{Context, Result, bail};
use nalgebra::DMatrix;
use npyz::WriterBuilder;

use crate::files::formats::atomic;
use crate::ground::{FailureKind, require};
use crate::model::table::{ColumnReadout, Content};
use crate::model::{Affine, Protocol, Setting};
use crate::physics::likelihood::Likelihood;
use crate::physics::sampling::{Sampler, widened};

/// A value for each row, in nats.
pub(crate) struct LogProbabilities {
    pub values: Vec<f64>,
    /// For binary pictures the values are lower bounds, of a run that is cut at this noise over the ink's size.
    pub cut: Option<f64>,
}

impl Sampler<'_> {
    /// For each row of continuous data, the logarithm of its density under the probability flow, in
    /// the data's units. That is the sampler's own density as far as the force is the score. It is
    /// −∞ where the model has none. For a model of binary pictures, it is an estimate of a lower
    /// bound on the logarithm of each one's probability.
    ///
    /// The seed, steps, backend, class and device count. With pools that hop, it is of their fast limit.
    ///
    /// ```
    /// use oscillon::{Protocol, Sampler};
    ///
    /// let model = Protocol::load("two-gaussians")?;
    /// let logs = Sampler::new(&model).log_prob(&[vec![0.7, -0.7], vec![0.7, 0.7]])?;
    /// assert!(logs[0] > logs[1] + 5.0);
    /// # Ok::<(), oscillon::Error>(())
    /// ```
    pub fn log_prob(self, rows: &[Vec<f32>]) -> Result<Vec<f64>> {
        let values = self.protocol.setting().checked_rows(&widened(rows))?;
        Ok(self.log_probabilities(&values, None)?.values)
    }

    /// One row per column. A bound's cut is chosen on the `validation` pictures, or else on some of the model's own.
    pub(crate) fn log_probabilities(
        self,
        values: &DMatrix<f64>,
        validation: Option<&DMatrix<f32>>,
    ) -> Result<LogProbabilities> {
        const OWN_PICTURES: usize = 64;
        let setting = self.protocol.setting().clone();
        let axes = self.protocol.axes_for_likelihood()?;
        let (width, wanted) = (values.nrows(), setting.width());
        require!(Data, width == wanted, "a row has {width} values, but the model has {wanted}");
        if !self.protocol.is_of_binary_pictures() {
            let (x, stretches) = positions(&setting, values, &axes);
            let logs = Likelihood::new(self)?.of_positions(&x)?.into_iter().zip(stretches);
            let values = logs.map(|(log, stretch)| log + stretch).collect();
            return Ok(LogProbabilities { values, cut: None });
        }
        if let Some(other) = values.iter().find(|&&value| value != 0.0 && value != 1.0) {
            let message = format!(
                "the model is of binary pictures, so each pixel must be 0 or 1, not {other}"
            );
            bail!(FailureKind::Data.because(message));
        }
        let signs =
            |pictures: &DMatrix<f32>| pictures.map(|ink| if ink > 0.5 { 1.0 } else { -1.0 });
        let validation = match validation {
            Some(pictures) => signs(pictures),
            None => signs(&self.beside().draw(OWN_PICTURES)?.values),
        };
        let amplitude = 0.5 / axes[0].scale;
        let cut = Likelihood::new(self.beside().steps(self.steps))?
            .of_binary(&validation, amplitude)?
            .best_cut();
        let (cut, values) =
            Likelihood::new(self)?.of_binary(&signs(&values.clone().cast()), amplitude)?.at(cut);
        Ok(LogProbabilities { values, cut: Some(cut) })
    }
}

/// The most of a column's rows that may lie on repeated values, which have no density of their own.
const MOST_TIES: f64 = 0.05;

fn why_no_density(column: &ColumnReadout) -> Option<&'static str> {
    match column.field.content {
        Content::Number { .. } | Content::Date(_) if column.gap.is_some() => {
            Some("has missing cells")
        }
        Content::Number { .. } | Content::Date(_) => {
            (column.knots.share_of_ties() > MOST_TIES).then_some("repeats its values")
        }
        _ => Some("is no number"),
    }
}

impl Protocol {
    pub(crate) fn is_of_binary_pictures(&self) -> bool {
        let axes = self.setting().axes().unwrap_or_default();
        let is_centred = |axis: &Affine| axis.shift == 0.5 && axis.scale > 0.0;
        axes.first().is_some_and(is_centred)
            && axes.iter().all(|axis| *axis == axes[0])
            && self.setting().layout.image.is_some()
            && self.config().is_some_and(|config| config.data.binary)
    }

    /// What the positions stand for, if the model's samples have a density.
    pub(crate) fn axes_for_likelihood(&self) -> Result<Vec<Affine>> {
        let layout = &self.setting().layout;
        let message = "a latent model's samples lie in a subspace, so they have no density";
        let axes = self.setting().axes().context(FailureKind::Config.because(message))?;
        let mut columns = layout.table.iter().flat_map(|table| &table.columns);
        let typed = columns.find_map(|of| Some((of.field.name.clone(), why_no_density(of)?)));
        let constant = axes.iter().position(|axis| axis.scale == 0.0);
        let constant = constant.map(|site| (layout.column_name(site), "is constant"));
        let Some((name, why)) = typed.or(constant) else { return Ok(axes) };
        let message = format!("the column `{name}` {why}, so the model has no density");
        bail!(FailureKind::Config.because(message))
    }
}

/// The oscillators' positions for each row, and the logarithm of the Jacobian that leads there.
fn positions(
    setting: &Setting,
    values: &DMatrix<f64>,
    axes: &[Affine],
) -> (DMatrix<f32>, Vec<f64>) {
    let stretch = -axes.iter().map(|axis| axis.scale.abs().ln()).sum::<f64>();
    let mut stretches = vec![stretch; values.ncols()];
    let x = values.map_with_location(|site, row, value| {
        let (score, slope) = match &setting.layout.table {
            Some(table) => table.columns[site].knots.score_and_slope(value).unwrap_or((0.0, 0.0)),
            None => (value, 1.0),
        };
        stretches[row] += slope.ln();
        axes[site].position(score)
    });
    (x, stretches)
}

impl LogProbabilities {
    pub fn finite(&self) -> Vec<f64> {
        self.values.iter().copied().filter(|log| log.is_finite()).collect()
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        atomic::write_with(path, |file| {
            let shape = [self.values.len() as u64];
            let options = npyz::WriteOptions::<f64>::new().default_dtype().shape(&shape);
            let mut npy = options.writer(file).begin_nd()?;
            npy.extend(self.values.iter().copied())?;
            Ok(npy.finish()?)
        })
    }
}
