//! What mass and lag ask of a run's duration, and how few drive lines will do.

use anyhow::Result;
use serde_json::json;

use super::report::Findings;
use super::{Study, side_by_side};
use crate::ground::FailureKind;
use crate::ground::cells::{figure, row};
use crate::model::{Kind, Protocol};
use crate::work::config::Config;
use crate::work::evaluation::Judge;

/// The distance from the data; `None` if the run is unstable.
fn distance(
    study: &Study,
    judge: &Judge,
    protocol: &Protocol,
    device: &Config,
) -> Result<Option<f64>> {
    match study.sampler(protocol).device(device).draw(judge.usual_count()) {
        Err(error) if FailureKind::of(&error) == Some(FailureKind::Unstable) => Ok(None),
        samples => Ok(Some(judge.headline(&samples?)?[0].1)),
    }
}

fn cell(distance: &Option<f64>) -> String {
    distance.map_or("unstable".to_owned(), figure)
}

pub(super) fn durations(study: &Study) -> Result<Findings> {
    const STRETCHES: [f64; 4] = [0.1, 1.0, 4.0, 16.0];
    const DEVICES: [(&str, &str); 6] = [
        ("ideal", "{}"),
        ("mass 0.1", "{ mass = 0.1 }"),
        ("mass 1", "{ mass = 1 }"),
        ("mass 10", "{ mass = 10 }"),
        ("lag 0.3", "{ lag = 0.3, compensate_lag = false }"),
        ("lag 0.3, made up for", "{ lag = 0.3 }"),
    ];
    let config = study.config("mixture")?.with("train.seed", 0)?;
    let (judge, protocol) = (Judge::new(&config)?, study.train("mixture-ideal-0", &config)?);
    let distances = side_by_side(&DEVICES, |(_, keys)| {
        let device = Config::default().with("device", keys)?;
        let at = |stretch: &f64| {
            distance(study, &judge, &protocol.with_duration(stretch * protocol.tau())?, &device)
        };
        STRETCHES.iter().map(at).collect::<Result<Vec<_>>>()
    })?;
    let named = || DEVICES.iter().map(|(name, _)| *name).zip(&distances);
    let header =
        row!["device"].into_iter().chain(STRETCHES.map(|own| format!("η = {own}"))).collect();
    let rows =
        named().map(|(name, own)| row![name].into_iter().chain(own.iter().map(cell)).collect());
    let caption = "The mixture's KS distance when one protocol runs for η times τ. One seed.";
    Ok(Findings {
        tables: vec![(caption.to_owned(), [header].into_iter().chain(rows).collect())],
        numbers: json!({ "stretches": STRETCHES, "ks": named().collect::<std::collections::BTreeMap<_, _>>() }),
        ..Findings::default()
    })
}

pub(super) fn shared_lines(study: &Study) -> Result<Findings> {
    const LINES: [Option<usize>; 4] = [Some(2), Some(4), Some(8), None];
    let base = study.config("mnist12")?.with("train.seed", 0)?;
    let judge = Judge::new(&base)?;
    let results = side_by_side(&LINES, |lines| {
        let mut learned = Kind::LOCAL
            .into_iter()
            .chain(Kind::PAIR)
            .filter(|kind| base.train.relative_rates[kind] > 0.0);
        let protocol = match lines {
            Some(lines) => {
                let config = learned.try_fold(base.clone(), |config, kind| {
                    config.with(&format!("knobs.{}.lines", kind.name()), lines)
                })?;
                study.train(&format!("mnist12-lines-{lines}"), &config)?
            }
            None => study.train("mnist12-ideal-0", &base)?,
        };
        Ok((protocol.describe().drive_lines, distance(study, &judge, &protocol, &base)?))
    })?;
    let rows = LINES.iter().zip(&results).map(|(lines, (all, own))| {
        row![
            lines.map_or("one for each knob".to_owned(), |lines| lines.to_string()),
            all,
            cell(own)
        ]
    });
    let table = [row!["lines of each kind", "drive lines", "Fréchet distance"]]
        .into_iter()
        .chain(rows)
        .collect();
    Ok(Findings {
        tables: vec![("12 × 12 digits from shared lines. One seed.".to_owned(), table)],
        numbers: json!(results),
        ..Findings::default()
    })
}
