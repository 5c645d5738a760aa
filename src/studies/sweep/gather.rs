//! A sweep's table and plot.

use anyhow::Result;

use super::{Figures, Sweep};
use crate::files::formats::atomic;
use crate::work::figures::{Axis, Series, lines, render};

impl Sweep {
    /// Writes results.csv and results.png, and returns the table with its header.
    pub fn gather(&self) -> Result<Vec<Vec<String>>> {
        let results: Vec<Option<Figures>> = (0..self.len()).map(|run| self.figures(run)).collect();
        let mut names: Vec<&String> = Vec::new();
        for (name, _) in results.iter().flatten().flatten() {
            names.extend((!names.contains(&name)).then_some(name));
        }
        let keys = self.axes.iter().map(|axis| axis.key.as_str());
        let header =
            keys.chain(["status"]).chain(names.iter().map(|name| name.as_str())).chain(["error"]);
        let of_run = |(run, figures): (usize, &Option<Figures>)| {
            let failure =
                std::fs::read_to_string(self.failure_file(run)).ok().filter(|_| figures.is_none());
            let status = if figures.is_some() {
                "ok"
            } else if failure.is_some() {
                "failed"
            } else {
                "unfinished"
            };
            let value = |name: &&String| {
                figures
                    .iter()
                    .flatten()
                    .find(|(known, _)| known == *name)
                    .map(|(_, value)| (*value as f32).to_string())
            };
            let settings = self.values(run).into_iter().chain([status]).map(str::to_owned);
            settings
                .chain(names.iter().map(value).chain([failure]).map(Option::unwrap_or_default))
                .collect()
        };
        let table: Vec<Vec<String>> = [header.map(str::to_owned).collect()]
            .into_iter()
            .chain(results.iter().enumerate().map(of_run))
            .collect();
        atomic::write_csv(&self.folder.join("results.csv"), table.clone())?;
        if let Some(distance) = names.first() {
            atomic::write(&self.folder.join("results.png"), self.plot(&results, distance)?)?;
        }
        Ok(table)
    }

    /// The first axis across, a line for each setting of the others, and bars over the seeds.
    fn plot(&self, results: &[Option<Figures>], distance: &str) -> Result<Vec<u8>> {
        let (across, last) = (&self.axes[0], self.axes.len() - 1);
        let seeds = if last == 0 { 1 } else { self.axes[last].values.len() };
        let per_place = self.len() / across.values.len();
        let line = |offset: usize| {
            let settings = self.axes.iter().zip(self.values(offset)).take(last).skip(1);
            let label: Vec<String> =
                settings.map(|(axis, value)| format!("{} = {value}", axis.key)).collect();
            let at = |place: usize| {
                let runs =
                    results[place * per_place + offset..][..seeds].iter().flatten().flatten();
                (
                    place as f64,
                    runs.filter(|(name, _)| name == distance).map(|(_, value)| *value).collect(),
                )
            };
            Series::of_repeats(label.join(", "), (0..across.values.len()).map(at))
        };
        let series: Vec<Series> = (0..per_place).step_by(seeds).map(line).collect();
        let axes = [Axis::named(&across.key, across.values.clone()), Axis::linear(distance)];
        let height = 640 + 24 * series.len().min(100) as u32;
        render([1100, height], |area| {
            lines(area, "Mean over the seeds, with their range", axes, &series)
        })
    }
}
