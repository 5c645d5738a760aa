//! What does each part bring?

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::{Answer, Basis, scores_table, ten_digits};
use crate::studies::reproduce::mnist::rows_of_images;
use crate::studies::reproduce::report::Figure;
use crate::work::config::Config;

pub(super) fn answer(basis: &Basis) -> Result<Answer> {
    let changed = |change: &dyn Fn(&mut Config)| {
        let mut config = basis.config.clone();
        change(&mut config);
        config
    };
    let relinked = |parent: Option<usize>| {
        changed(&|config| {
            config.pools.groups.iter_mut().for_each(|group| group.parent = group.parent.and(parent))
        })
    };
    let runs = [
        ("links to the top only", relinked(Some(0))),
        ("no links", relinked(None)),
        ("frozen wires", changed(&|config| config.pools.wire_rate = 0.0)),
        ("top pool alone", changed(&|config| config.pools.groups.truncate(1))),
        ("modes instead", {
            let mut modes = ten_digits(basis.study, "mnist12-modes")?;
            modes.pools = Default::default();
            modes
        }),
    ];
    let folders = runs.clone().map(|(name, config)| (name.replace(' ', "-"), config));
    let scored = basis.study.score_all(&basis.judge, &folders)?;
    let whole = basis.judge.score(&basis.samples);
    let others =
        runs.iter().zip(&scored).map(|((name, _), run)| (*name, &run.scores, &run.samples.values));
    let all: Vec<_> =
        [("the whole model", &whole, &basis.samples.values)].into_iter().chain(others).collect();
    let sheets: Vec<_> = all.iter().map(|&(name, _, images)| (name, images)).collect();
    Ok(Answer {
        figures: vec![Figure::new(
            "parts",
            "The first samples of each variant.",
            rows_of_images(&sheets, basis.config.data.side)?,
        )],
        table: scores_table(
            "What each part brings. Modes are drawn digitally.",
            all.iter().map(|&(name, scores, _)| (name.to_owned(), scores)),
        ),
        numbers: Value::Object(
            all.iter()
                .map(|&(name, scores, _)| (name.to_owned(), json!(scores)))
                .collect::<Map<_, _>>(),
        ),
    })
}
