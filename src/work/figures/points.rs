//! Clouds of points and their histograms.

use std::ops::Range;

use anyhow::Result;
use nalgebra::DMatrix;
use plotters::prelude::*;

use super::canvas::COLOURS;
use super::chart::{BOTTOM_LABELS, LEFT_LABELS, MARGIN, frame, legend, span, titled};
use super::{Area, Axis};
use crate::files::data::Mixture;
use crate::model::SampleLayout;

const BINS: usize = 60;

/// Two coordinates of some samples, with a histogram along each.
pub(crate) struct Cloud<'a> {
    pub title: &'a str,
    pub samples: &'a DMatrix<f32>,
    pub layout: &'a SampleLayout,
    /// Its marginals are drawn over the histograms.
    pub truth: Option<&'a Mixture>,
    /// Both axes run over ±this; `None` fits them to the samples.
    pub extent: Option<f64>,
}

fn along(samples: &DMatrix<f32>, axis: usize) -> Vec<f64> {
    samples.row(axis).iter().map(|&x| f64::from(x)).collect()
}

/// Each bin's two edges and its density.
pub(super) fn histogram(values: &[f64], range: &Range<f64>, bins: usize) -> Vec<[f64; 3]> {
    let (width, mut counts) = ((range.end - range.start) / bins as f64, vec![0.0; bins]);
    for value in values.iter().filter(|value| range.contains(value)) {
        counts[(((value - range.start) / width) as usize).min(bins - 1)] += 1.0;
    }
    let edge = |bin: usize| range.start + bin as f64 * width;
    (0..bins)
        .map(|bin| [edge(bin), edge(bin + 1), counts[bin] / (values.len() as f64 * width)])
        .collect()
}

impl Cloud<'_> {
    pub fn draw(&self, area: &Area) -> Result<()> {
        const STRIP: u32 = 90;
        let entries =
            [("samples".to_owned(), COLOURS[0]), ("exact marginal".to_owned(), COLOURS[1])];
        let area =
            legend(&titled(area, self.title)?, if self.truth.is_some() { &entries } else { &[] })?;
        let parts = area.split_by_breakpoints([area.dim_in_pixel().0 - STRIP], [STRIP]);
        let values = [0, 1].map(|axis| along(self.samples, axis));
        let ranges = values.each_ref().map(|values| {
            self.extent.map_or_else(|| span(values.iter().copied()), |most| -most..most)
        });
        self.scatter(&parts[2], [0, 1], ranges.clone())?;

        let strips = [
            parts[0].margin(MARGIN, 0, MARGIN + LEFT_LABELS, MARGIN),
            parts[3].margin(MARGIN, MARGIN + BOTTOM_LABELS, 0, MARGIN),
        ];
        for (axis, strip) in strips.iter().enumerate() {
            let (range, bins) =
                (ranges[axis].clone(), histogram(&values[axis], &ranges[axis], BINS));
            let grid = (0..=300)
                .map(|step| range.start + (range.end - range.start) * f64::from(step) / 300.0);
            let exact = self.truth.map(|truth| truth.marginal(&[axis]));
            let curve: Vec<(f64, f64)> = exact
                .iter()
                .flat_map(|exact| grid.clone().map(|x| (x, exact.density(&[x]))))
                .collect();
            let heights = bins.iter().map(|bin| bin[2]).chain(curve.iter().map(|point| point.1));
            let density = 0.0..heights.fold(f64::MIN_POSITIVE, f64::max);
            let turned =
                |(x, height): (f64, f64)| if axis == 0 { (x, height) } else { (height, x) };
            let (across, up) = if axis == 0 { (range, density) } else { (density, range) };
            let mut chart = ChartBuilder::on(strip).build_cartesian_2d(across, up)?;
            let bar = |&[low, high, height]: &[f64; 3]| {
                Rectangle::new(
                    [(low, 0.0), (high, height)].map(turned),
                    COLOURS[0].mix(0.6).filled(),
                )
            };
            chart.draw_series(bins.iter().filter(|bin| bin[2] > 0.0).map(bar))?;
            chart.draw_series([PathElement::new(
                curve.into_iter().map(turned).collect::<Vec<_>>(),
                COLOURS[1].stroke_width(2),
            )])?;
        }
        Ok(())
    }

    fn scatter(&self, area: &Area, axes: [usize; 2], ranges: [Range<f64>; 2]) -> Result<()> {
        const MOST_DRAWN: usize = 5000;
        let [x, y] = axes.map(|axis| Axis::linear(&self.layout.column_name(axis)));
        let points = along(self.samples, axes[0]).into_iter().zip(along(self.samples, axes[1]));
        let visible =
            points.filter(|(x, y)| ranges[0].contains(x) && ranges[1].contains(y)).take(MOST_DRAWN);
        frame(area, [&x, &y], ranges.clone())?.draw_series(
            visible.map(|point| Circle::new(point, 2, COLOURS[0].mix(0.35).filled())),
        )?;
        Ok(())
    }
}
