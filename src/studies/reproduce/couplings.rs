//! Quality against the number of couplings, for three ways of choosing them.

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::report::{Figure, Findings};
use super::{IMAGES, Scored, Study};
use crate::ground::cells::{figure, row};
use crate::work::config::Config;
use crate::work::figures::{Axis, Series, lines, render};

const SIZES: usize = 4;
const WAYS: [(&str, &str, [usize; SIZES]); 3] = [
    ("short range", "network.range", [1, 2, 3, 4]),
    ("random", "network.degree", [4, 8, 20, 44]),
    ("pruned", "network.budget", [4, 8, 20, 44]),
];

pub(super) fn run(study: &Study) -> Result<Findings> {
    let mut runs = Vec::new();
    for name in ["mnist12", "mnist12-modes"] {
        for (way, key, sizes) in WAYS {
            let base = match way {
                "random" => study.config(name)?.with("network.topology", "random")?,
                // Pruning may choose among all pairs.
                "pruned" => study.config(name)?.with("network.topology", "complete")?,
                _ => study.config(name)?,
            };
            for size in sizes {
                runs.push((
                    format!("{name}-{}-{size}", way.replace(' ', "-")),
                    base.with(key, size)?,
                ));
            }
        }
    }
    let scored = study.score_all(&study.image_judge(&runs[0].1)?, &runs)?;
    let halves = ["One mode", "With modes"].into_iter().zip(scored.chunks(SIZES * WAYS.len()));
    let groups: Vec<_> = halves
        .map(|(title, half)| {
            (title, WAYS.iter().map(|way| way.0).zip(half.chunks(SIZES)).collect())
        })
        .collect();
    Ok(Findings {
        title: "Few wires".to_owned(),
        summary: format!(
            "An extension of the paper. mnist12.toml and mnist12-modes.toml with short-range, random and pruned \
             couplings. Scores are of {IMAGES} unselected samples, and model-labelled."
        ),
        figures: vec![Figure::new(
            "quality",
            "Pruning starts from the complete network, and retrains what it keeps.",
            quality_figure(&groups)?,
        )],
        tables: vec![quality_table(&runs, &scored)],
        numbers: by_name(&runs, &scored),
        ..Findings::default()
    })
}

/// A title, and named series of runs.
type Group<'a> = (&'a str, Vec<(&'a str, &'a [Scored])>);

/// A row of two charts for each group.
pub(super) fn quality_figure(groups: &[Group]) -> Result<Vec<u8>> {
    render([1500, 540 * groups.len() as u32], |area| {
        for (panels, (title, series)) in area.split_evenly((groups.len(), 2)).chunks(2).zip(groups)
        {
            let chart = |score: fn(&Scored) -> f64| {
                let line = |(name, runs): &(&str, &[Scored])| {
                    Series::new(name, runs.iter().map(|run| (run.couplings as f64, score(run))))
                };
                series.iter().map(line).collect::<Vec<Series>>()
            };
            lines(
                &panels[0],
                title,
                [Axis::log("couplings"), Axis::linear("share recognised")],
                &chart(|run| run.scores.recognised),
            )?;
            lines(
                &panels[1],
                title,
                [Axis::log("couplings"), Axis::linear("Fréchet distance")],
                &chart(|run| run.scores.frechet),
            )?;
        }
        Ok(())
    })
}

pub(super) fn quality_table(
    runs: &[(String, Config)],
    scored: &[Scored],
) -> (String, Vec<Vec<String>>) {
    let of_run = |((name, _), Scored { couplings, scores, .. }): (&(String, Config), &Scored)| {
        row![
            name,
            couplings,
            figure(scores.recognised),
            figure(scores.frechet),
            scores.nearest_train,
            figure(scores.spread),
            figure(scores.escaped)
        ]
    };
    let header =
        row!["run", "couplings", "recognised", "frechet", "nearest_train", "spread", "escaped"];
    (
        "Every run.".to_owned(),
        [header].into_iter().chain(runs.iter().zip(scored).map(of_run)).collect(),
    )
}

pub(super) fn by_name(runs: &[(String, Config)], scored: &[Scored]) -> Value {
    json!({ "runs": runs.iter().zip(scored).map(|((name, _), run)| (name.clone(), json!(run))).collect::<Map<_, _>>() })
}
