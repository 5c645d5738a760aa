//! Values that lie far outside a model's data, and so are probably in other units.

use anyhow::Result;

use crate::ground::require;
use crate::model::{Affine, Setting};

/// Where a column's data lies, and how far a value may pass that.
struct Range {
    low: f64,
    high: f64,
    slack: f64,
    name: String,
}

impl Setting {
    /// A table's read-out ends with its data. Elsewhere a value may pass the data by the data's own
    /// span, as samples do now and then.
    fn range(&self, index: usize, axis: Affine) -> Option<Range> {
        let layout = &self.layout;
        if let Some(table) = &layout.table {
            let column =
                table.columns.get(index).filter(|of| of.field.content.names().is_none())?;
            let (&low, &high) = column.knots.values.first().zip(column.knots.values.last())?;
            let name = format!("the column `{}`", column.field.name);
            return Some(Range { low, high, slack: 0.0, name });
        }
        // In its usual units, a picture is centred on one half.
        if layout.image.is_some() && axis.shift == 0.5 {
            return Some(Range { low: 0.0, high: 1.0, slack: 1.0, name: "a pixel".to_owned() });
        }
        let [first, last] = layout.extent?.map(|x| axis.value(x.into()));
        let slack = if axis.scale == 0.0 { 1e-6 * first.abs() } else { (last - first).abs() };
        let name = format!("the column `{}`", layout.column_name(index));
        Some(Range { low: first.min(last), high: first.max(last), slack, name })
    }

    /// `noise` is the deviation of any noise in the rows. A value that is NaN passes.
    pub(crate) fn check_range<'a>(
        &self,
        rows: impl Iterator<Item = &'a [f64]>,
        noise: f64,
    ) -> Result<()> {
        /// In deviations. Noise passes this once in 10¹⁵ values.
        const FARTHEST_NOISE: f64 = 8.0;
        let axes = self.axes().unwrap_or_default().into_iter().enumerate();
        let ranges = Vec::from_iter(axes.map(|(index, axis)| self.range(index, axis)));
        for (value, range) in rows.flat_map(|row| row.iter().zip(&ranges)) {
            let Some(Range { low, high, slack, name }) = range else { continue };
            let slack = slack + FARTHEST_NOISE * noise;
            require!(
                Data,
                value.is_nan() || (low - slack..=high + slack).contains(value),
                "the value {} given for {name} is none that the model can make{}: the data runs from {} to {}",
                shortest(*value),
                if noise > 0.0 { ", even with that noise" } else { "" },
                shortest(*low),
                shortest(*high)
            );
        }
        Ok(())
    }
}

/// Every digit, with an exponent where that is shorter.
fn shortest(value: f64) -> String {
    format!("{value:?}").trim_end_matches(".0").to_owned()
}
