//! Clouds of points and their histograms.

use std::ops::Range;

use anyhow::Result;
use nalgebra::DMatrix;
use plotters::prelude::*;

use super::canvas::COLOURS;
use super::chart::{BOTTOM_LABELS, LEFT_LABELS, MARGIN, frame, legend, span, titled};
use super::{Area, Axis, render};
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
fn histogram(values: &[f64], range: &Range<f64>) -> Vec<[f64; 3]> {
    let (width, mut counts) = ((range.end - range.start) / BINS as f64, [0.0; BINS]);
    for value in values.iter().filter(|value| range.contains(value)) {
        counts[(((value - range.start) / width) as usize).min(BINS - 1)] += 1.0;
    }
    let edge = |bin: usize| range.start + bin as f64 * width;
    (0..BINS)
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
            let (range, bins) = (ranges[axis].clone(), histogram(&values[axis], &ranges[axis]));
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

/// A cloud for two columns. Otherwise the first few columns' histograms, and each pair's scatter.
pub(super) fn overview(samples: &DMatrix<f32>, layout: &SampleLayout) -> Result<Vec<u8>> {
    const MOST_COLUMNS: usize = 5;
    let title = format!("{} samples", samples.ncols());
    let cloud = Cloud { title: &title, samples, layout, truth: None, extent: None };
    if samples.nrows() == 2 {
        return render([760, 760], |area| cloud.draw(area));
    }
    let shown = samples.nrows().min(MOST_COLUMNS);
    let side = (400 * shown as u32).max(640);
    render([side, side], |area| {
        let range = |axis: usize| span(along(samples, axis).into_iter());
        for (index, panel) in titled(area, &title)?.split_evenly((shown, shown)).iter().enumerate()
        {
            let (row, column) = (index / shown, index % shown);
            if column < row {
                cloud.scatter(panel, [column, row], [range(column), range(row)])?;
            } else if column == row {
                let bins = histogram(&along(samples, row), &range(row));
                let axes = [&Axis::linear(&layout.column_name(row)), &Axis::linear("density")];
                let mut chart = frame(
                    panel,
                    axes,
                    [range(row), 0.0..1.05 * bins.iter().map(|bin| bin[2]).fold(0.0, f64::max)],
                )?;
                chart.draw_series(bins.iter().map(|&[low, high, height]| {
                    Rectangle::new([(low, 0.0), (high, height)], COLOURS[0].filled())
                }))?;
            }
        }
        Ok(())
    })
}
