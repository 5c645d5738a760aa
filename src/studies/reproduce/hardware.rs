//! Quality against the size of each imperfection, for a copied protocol and one learned in place.

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::json;

use super::report::{Figure, Findings};
use super::{Study, side_by_side};
use crate::ground::FailureKind;
use crate::ground::cells::{figure, row};
use crate::ground::progress::notice;
use crate::ground::statistics::mean;
use crate::ground::transfer::download;
use crate::model::Protocol;
use crate::physics::sampling::Sampler;
use crate::work::config::{Config, Override};
use crate::work::evaluation::Judge;
use crate::work::figures::{Axis, Series, lines, render};

const SEEDS: usize = 3;
const MOST_ESCAPES: f64 = 0.05;

struct Flaw {
    key: &'static str,
    /// From mild to severe, for the mixture and for the digits.
    sizes: [&'static [f64]; 2],
    acts: Acts,
}

#[derive(PartialEq)]
enum Acts {
    /// On the force, and differently from chip to chip.
    ByChip,
    OnForce,
    /// Force matching cannot feel it, so learning in place gives the copied protocol.
    OnRuns,
}

const FLAWS: [Flaw; 8] = [
    Flaw { key: "gain_mismatch", sizes: [&[0.02, 0.05, 0.2, 0.5]; 2], acts: Acts::ByChip },
    Flaw {
        key: "offset_mismatch",
        sizes: [&[0.01, 0.03, 0.1, 0.3], &[3e-4, 1e-3, 1e-2, 3e-2]],
        acts: Acts::ByChip,
    },
    Flaw {
        key: "bits",
        sizes: [&[8.0, 6.0, 4.0, 3.0], &[10.0, 8.0, 6.0, 4.0]],
        acts: Acts::OnForce,
    },
    Flaw {
        key: "force_noise",
        sizes: [&[0.1, 0.3, 1.0, 3.0], &[0.03, 0.1, 0.3, 1.0]],
        acts: Acts::OnForce,
    },
    Flaw {
        // The mixture has one coupling. At a smaller share it would mostly be the ideal device.
        key: "dead_couplings",
        sizes: [&[1.0], &[0.01, 0.03, 0.1, 0.3]],
        acts: Acts::ByChip,
    },
    Flaw {
        key: "position_noise",
        sizes: [&[0.01, 0.03, 0.1, 0.3], &[0.1, 0.2, 0.4, 0.8]],
        acts: Acts::OnRuns,
    },
    Flaw { key: "temperature_error", sizes: [&[0.03, 0.1, 0.3, 1.0]; 2], acts: Acts::OnRuns },
    Flaw { key: "lag", sizes: [&[0.01, 0.03, 0.1, 0.3]; 2], acts: Acts::OnRuns },
];

/// The distance from the data for each seed; `None` where training or sampling failed.
#[derive(Serialize)]
struct Point {
    size: f64,
    copied: Vec<Option<f64>>,
    in_place: Vec<Option<f64>>,
}

#[derive(Serialize)]
struct Task {
    config: &'static str,
    distance: &'static str,
    ideal: Vec<f64>,
    /// The mean distance that still counts as working.
    limit: f64,
    flaws: Vec<(&'static str, Vec<Point>)>,
}

pub(super) fn run(study: &Study) -> Result<Findings> {
    let tasks = [
        measure(study, 0, "mixture", "KS distance", |ideal| ideal + 0.02)?,
        measure(study, 1, "mnist12", "Fréchet distance", |ideal| 1.25 * ideal)?,
    ];
    let of_flaw = |(index, flaw): (usize, &Flaw)| {
        let cells = tasks
            .iter()
            .flat_map(|task| [false, true].map(|in_place| task.tolerance(index, in_place)));
        row![flaw.key].into_iter().chain(cells).collect()
    };
    let header = row![
        "device key",
        "mixture, copied",
        "mixture, in place",
        "digits, copied",
        "digits, in place"
    ];
    let caption = format!(
        "Tolerances: the worst size tried up to which every seed works and the mean distance stays at most {} for the \
         mixture (the ideal's + 0.02) and {} for the digits (1.25 times the ideal's). * marks the worst size tried.",
        figure(tasks[0].limit),
        figure(tasks[1].limit)
    );
    let about = "Means of three seeds, with bars over their range. A seed that loses over 5 % of its trajectories \
                 does not work, and is left out. Where two lines coincide, only one shows.";
    let benches = [super::bench::durations(study)?, super::bench::shared_lines(study)?];
    let numbers =
        json!({ "tasks": tasks, "durations": benches[0].numbers, "lines": benches[1].numbers });
    let mut findings = Findings {
        title: "How good must the parts be?".to_owned(),
        summary: "An extension of the paper. A protocol learned on the ideal model and copied to an imperfect device, \
                  against one learned on that device by force matching. Force matching cannot feel the bath, the lag or \
                  noise on final positions, so there the two are the same, and the lag is not made up for. For bits, each kind of knob spans the largest \
                  value that the ideal protocol gives it."
            .to_owned(),
        figures: vec![
            Figure::new("mixture", format!("The mixture. {about}"), tasks[0].figure()?),
            Figure::new("digits", format!("12 × 12 digits. {about}"), tasks[1].figure()?),
        ],
        tables: vec![(caption, [header].into_iter().chain(FLAWS.iter().enumerate().map(of_flaw)).collect())],
        numbers,
..Findings::default()
};
    findings.tables.extend(benches.into_iter().flat_map(|bench| bench.tables));
    Ok(findings)
}

fn measure(
    study: &Study,
    task: usize,
    name: &'static str,
    distance: &'static str,
    limit: fn(f64) -> f64,
) -> Result<Task> {
    let base = study.config(name)?;
    let judge = Judge::new(&base)?;
    let score = |protocol: &Protocol, config: &Config| {
        let sampler = Sampler::for_run(protocol, config).backend(study.backend);
        let samples = sampler.draw(judge.usual_count())?;
        // Redrawing would hide how badly such a device does.
        ensure!(
            samples.tally.escaped_share() <= MOST_ESCAPES,
            FailureKind::Unstable.because(samples.tally)
        );
        anyhow::Ok(judge.headline(&samples)?[0].1)
    };
    let ideals = side_by_side(&(0..SEEDS).collect::<Vec<_>>(), |seed| {
        let config = base.with("train.seed", seed)?;
        let protocol = study.train(&format!("{name}-ideal-{seed}"), &config)?;
        Ok((score(&protocol, &config)?, protocol, config))
    })?;
    let cases =
        FLAWS.iter().flat_map(|flaw| flaw.sizes[task].iter().map(move |&size| (flaw, size)));
    let jobs: Vec<_> = cases
        .clone()
        .flat_map(|(flaw, size)| (0..SEEDS).map(move |seed| (flaw, size, seed)))
        .collect();
    let outcomes = side_by_side(&jobs, |&(flaw, size, seed)| {
        let (_, ideal, config) = &ideals[seed];
        let mut changes = if flaw.key == "bits" { spanning(ideal) } else { Vec::new() };
        changes.push(Override::new(&format!("device.{}", flaw.key), &size.to_string()));
        if flaw.key == "lag" {
            changes.push(Override::new("device.compensate_lag", "false"));
        }
        if flaw.acts == Acts::ByChip {
            changes.push(Override::new("device.seed", &seed.to_string()));
        }
        let (config, run) =
            (config.overridden(&changes)?, format!("{name}-{}-{size}-{seed}", flaw.key));
        // A device too poor to work is a result. Any other failure is an error.
        let survived = |outcome: Result<f64>| match outcome {
            Err(error) if FailureKind::of(&error) == Some(FailureKind::Unstable) => {
                notice(format!(
                    "run {run} does not work: {}",
                    error.root_cause().to_string().split(". ").next().unwrap_or_default()
                ));
                Ok(None)
            }
            outcome => outcome.map(Some),
        };
        let copied = survived(score(ideal, &config))?;
        let learned =
            || survived(study.train(&run, &config).and_then(|protocol| score(&protocol, &config)));
        Ok((copied, if flaw.acts != Acts::OnRuns { learned()? } else { copied }))
    })?;

    let mut points = cases.zip(outcomes.chunks(SEEDS)).map(|((_, size), seeds)| {
        let (copied, in_place) = seeds.iter().copied().unzip();
        Point { size, copied, in_place }
    });
    let flaws = FLAWS
        .iter()
        .map(|flaw| (flaw.key, points.by_ref().take(flaw.sizes[task].len()).collect()))
        .collect();
    let ideal: Vec<f64> = ideals.iter().map(|(distance, ..)| *distance).collect();
    Ok(Task { config: name, distance, limit: limit(mean(&ideal)), ideal, flaws })
}

/// Knob ranges that just hold a protocol.
fn spanning(protocol: &Protocol) -> Vec<Override> {
    let of_kind = |kind: crate::model::Kind| {
        let values = protocol
            .slices()
            .iter()
            .flat_map(|slice| download(slice.coefficients()[&kind].clone()).to_vec());
        Override::new(
            &format!("device.ranges.{}", kind.name()),
            &values.map(f32::abs).fold(1e-6, f32::max).to_string(),
        )
    };
    protocol.topology().kinds().into_iter().map(of_kind).collect()
}

impl Point {
    fn distances(&self, in_place: bool) -> Vec<f64> {
        if in_place { &self.in_place } else { &self.copied }.iter().flatten().copied().collect()
    }
}

impl Task {
    fn tolerance(&self, flaw: usize, in_place: bool) -> String {
        let points = &self.flaws[flaw].1;
        let works = |point: &&Point| {
            let distances = point.distances(in_place);
            distances.len() == SEEDS && mean(&distances) <= self.limit
        };
        match points.iter().take_while(works).count() {
            0 => format!("fails at {}", points[0].size),
            count => format!(
                "{}{}",
                points[count - 1].size,
                if count == points.len() { " *" } else { "" }
            ),
        }
    }

    fn figure(&self) -> Result<Vec<u8>> {
        render([2200, 1000], |area| {
            for (panel, (key, points)) in area.split_evenly((2, 4)).iter().zip(&self.flaws) {
                let places = || (0..points.len()).map(|index| index as f64);
                let way = |name: &str, in_place: bool| {
                    Series::of_repeats(
                        name,
                        places().zip(points.iter().map(|point| point.distances(in_place))),
                    )
                };
                let series = [
                    way("copied", false),
                    way("in place", true),
                    Series::new("ideal device", places().map(|x| (x, mean(&self.ideal)))),
                ];
                let sizes =
                    Axis::named(key, points.iter().map(|point| point.size.to_string()).collect());
                lines(panel, "", [sizes, Axis::linear(self.distance)], &series)?;
            }
            Ok(())
        })
    }
}
